"""A model whose derivatives are Caputo's. Its order is a parameter, so it can be drawn, fitted and differentiated."""

from collections.abc import Mapping

from jaxtyping import Array
from numpy.typing import ArrayLike

from ..._errors import ParameterError
from ...numerics._tracing import is_traced
from .._flows import Flow
from .._model import (
    Model,
    derived_sizes,
    name_of,
    order_of,
    outputs_at,
    own_initial_sizes,
    require_model,
    require_no_events,
    unpacked,
    without_initial,
)
from .._parameters import ParameterInfo, as_array, describe
from .._state import State
from ..schedules._schedule import Schedule, Value, ValueLike
from ._derived import Derived, of_the_base

ORDER = "order"
_INFO = ParameterInfo("fraction", "the order of the Caputo derivative")


class Fractional(Derived):
    _caputo_order: Array

    compartments = of_the_base("compartments")
    infected = of_the_base("infected")
    groups = of_the_base("groups")

    @property
    def parameter_info(self) -> dict[str, ParameterInfo]:
        return super().parameter_info | {ORDER: _INFO}

    @property
    def parameters(self) -> dict[str, Value]:
        return self._base.parameters | {ORDER: self._caputo_order}

    @property
    def _order(self) -> Array:
        return self._caputo_order

    def flows(self, y: State) -> list[Flow]:
        return list(self._base.flows(y))

    def _outputs_at(self, y: State) -> list[Array]:
        return outputs_at(self._base, y)

    def _derived_sizes(self) -> dict[str, Array]:
        return derived_sizes(self._base)

    def _store(self, values: Mapping[str, Value]) -> None:
        object.__setattr__(self, "_caputo_order", values.get(ORDER, self._caputo_order))
        super()._store({name: value for name, value in values.items() if name != ORDER})

    def _checked(self, name: str, value: ValueLike) -> Value:
        return _checked_order(value) if name == ORDER else super()._checked(name, value)


def _checked_order(given: ValueLike) -> Array:
    if isinstance(given, Schedule) or (order := as_array(given, "order")).ndim:
        raise ParameterError("order must be one number. For many, put it among the draws of tb.ensemble.")
    if not is_traced(order) and not 0 < float(order) <= 1:
        raise ParameterError(f"order must be above 0 and at most 1, not {describe(float(order))}.")
    return order


def with_order(model: Model, order: ArrayLike | None, verb: str, varied: object = ()) -> Model:
    """The Caputo system of that order, or the model as it is. `varied` may name the order among other unknowns."""
    require_model(model, verb)
    names = [varied] if isinstance(varied, str) else varied if hasattr(varied, "__iter__") else ()
    is_varied = ORDER in names and ORDER not in (*model.parameter_info, *model.compartments)  # type: ignore[operator]
    if order_of(model) is not None:
        return model if order is None else model.replace(order=order)
    if order is None and not is_varied:
        return model
    order = _checked_order(0.9 if order is None else order)
    if not (is_varied or is_traced(order)) and float(order) == 1:
        return model
    if ORDER in (*model.parameter_info, *model.compartments):
        raise ParameterError(
            f"{name_of(model)} has its own {ORDER!r}. Rename that, to give it a fractional order."
        )
    model, sizes = unpacked(require_no_events(model, "A fractional order")), own_initial_sizes(model)
    fractional: Model = Fractional(without_initial(model), order)  # type: ignore[misc]
    return fractional.with_initial(sizes) if sizes else fractional
