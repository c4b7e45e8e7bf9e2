"""Costs per unit time, which the solver integrates with the state as if they were flows."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..._errors import ModelError, ParameterError, unknown
from ...core._events import evaluate_events
from ...core._flows import Event, Flow, Infection
from ...core._model import (
    Model,
    definitions_at,
    evaluate_flows,
    for_compiling,
    has_events,
    layout_of,
    name_of,
    require_ordinary,
    with_values,
)
from ...core._parameters import ParameterInfo
from ...core._state import State
from ...core.schedules._schedule import Value
from ...language._expressions import Program, evaluate, names_in, parse
from ...numerics._types import Scalar

RunningCost = str | Callable[[Model, State], ArrayLike]
"""Text in the language of model files, or a function of the model at one time and its state."""

# A model file cannot give these names, so they do not clash with a model's own.
_LEDGER, _PEOPLE, _OWN, _IS_ON = "<ledger>", "<people>", "<own {}>", "<{} is on>"


class Totals(NamedTuple):
    """What is integrated. The last three are only for comparing strategies, and are otherwise zero."""

    running_cost: Array
    spending: Array
    unsteered: Array  # the part of `spending` that is not due to the controls
    infections: Array


COST_INTEGRALS = tuple(f"<{name}>" for name in Totals._fields)


class Rate:
    """A running cost, checked. It is compared by identity, so a function need not be hashable."""

    def __init__(self, given: RunningCost, what: str):
        self._what = what
        if not isinstance(given, str) and not callable(given):
            raise ParameterError(
                f'The {what} must be text such as "I + 10 * u^2", or a function of (model, y), not {given!r}.'
            )
        try:
            self._rule = parse(given) if isinstance(given, str) else given
        except ModelError as error:
            raise ParameterError(f"In the {what}: {error}") from None

    def __call__(self, model: Model, y: State) -> Scalar:
        try:
            value = self._rule(model, y) if callable(self._rule) else self._of_text(self._rule, model, y)
            value = jnp.asarray(value, float)
        except jax.errors.JAXTypeError:
            raise  # plain Python on a traced number, which the check of flows explains
        except (TypeError, ValueError, IndexError) as error:
            hint = " It takes (model, y), as `flows` does." if callable(self._rule) else ""
            reason = str(error).partition("\n")[0].rstrip(".")
            raise ParameterError(f"The {self._what} cannot be evaluated: {reason}.{hint}") from error
        if value.ndim:
            raise ParameterError(
                f"The {self._what} must be one number, but has shape {value.shape}. Add up the groups with sum()."
            )
        return value

    def _of_text(self, program: Program, model: Model, y: State) -> Array:
        values = {"pi": jnp.asarray(math.pi), "N": y["N"], **y, **cast(dict[str, Array], model.parameters)}
        values |= definitions_at(model, y)
        for name in names_in(program):
            if name not in values:
                raise unknown("name", name[:60], values, f"the {self._what}")
        return evaluate(program, values)


@dataclasses.dataclass(frozen=True)
class Costing:
    """With `compares`, each control can be switched off, and spending and infections are integrated too."""

    running_cost: Rate
    spending: Rate | None = None
    compares: bool = False


def _of_the_model(name: str) -> Any:
    return property(lambda self: getattr(self._model, name))


class Costed(Model):
    """A model with one more, last compartment: a ledger, with a flow from itself to itself for each total.

    Such a flow is counted under error control but moves nobody, so a cost may be negative and in any unit.
    """

    _model: Model
    _extras: dict[str, Value]
    _costing: Costing = eqx.field(static=True)
    _optional: tuple[str, ...] = eqx.field(static=True)  # the controls that can be switched off

    infected = _of_the_model("infected")
    groups = _of_the_model("groups")
    nonnegative = _of_the_model("nonnegative")

    @property
    def compartments(self) -> dict[str, ArrayLike]:  # type: ignore[override]
        return {**self._model.compartments, _LEDGER: 1.0}

    @property
    def parameter_info(self) -> dict[str, ParameterInfo]:
        return self._model.parameter_info | {name: ParameterInfo("real") for name in sorted(self._extras)}

    @property
    def parameters(self) -> dict[str, Value]:
        return self._model.parameters | dict(sorted(self._extras.items()))

    @property
    def _name(self) -> str:
        return name_of(self._model)

    def _store(self, values: Mapping[str, Value]) -> None:
        extras = {name: value for name, value in values.items() if name in self._extras}
        own = {name: value for name, value in values.items() if name not in extras}
        object.__setattr__(self, "_model", with_values(self._model, own))
        object.__setattr__(self, "_extras", self._extras | extras)

    @property
    def _order(self) -> None:
        require_ordinary(self._model, "Optimal control")

    @property
    def _has_events(self) -> bool:
        return has_events(self._model)

    def _events_at(self, y: State) -> list[Event]:
        return evaluate_events(self._chosen()[0], {name: y[name] for name in self._model.compartments})

    def _chosen(self) -> tuple[Model, dict[str, Array]]:
        """The model with the controls that are switched on, and the own values of all those that can be."""
        extras = cast(dict[str, Array], self._extras)  # schedules are already evaluated
        steered = cast(dict[str, Array], self._model.parameters)
        own = {name: extras[_OWN.format(name)] for name in self._optional}
        chosen = {name: jnp.where(extras[_IS_ON.format(name)] > 0, steered[name], own[name]) for name in own}
        return with_values(self._model, chosen), own

    def flows(self, y: State) -> list[Flow]:
        (model, own), layout = self._chosen(), layout_of(self._model)
        extras = cast(dict[str, Array], self._extras)
        flows = evaluate_flows(model, {name: y[name] for name in layout.names})

        people = State(layout, {name: y[name] * extras[_PEOPLE] for name in layout.names})
        costing, zero = self._costing, jnp.zeros(())
        rates = Totals(costing.running_cost(model, people), zero, zero, zero)
        if costing.compares:
            infections = sum((flow.rate.sum() for flow in flows if isinstance(flow, Infection)), zero)
            rates = rates._replace(infections=infections * extras[_PEOPLE])
            if costing.spending:
                rates = rates._replace(spending=costing.spending(model, people))
            else:  # integrated apart, since the difference of the two may be mere rounding error
                unsteered = costing.running_cost(with_values(model, own), people)
                rates = rates._replace(spending=rates.running_cost, unsteered=unsteered)
        return flows + [Flow(name, _LEDGER, _LEDGER, rate) for name, rate in zip(COST_INTEGRALS, rates)]


def _extras(own: Model, is_on: Mapping[str, Value], people: Value) -> dict[str, Value]:
    switches = {_IS_ON.format(name): value for name, value in is_on.items()}
    return {_PEOPLE: people} | switches | {_OWN.format(name): own.parameters[name] for name in is_on}


def with_costs(model: Model, costing: Costing, controls: tuple[str, ...]) -> Costed:
    optional, one = controls if costing.compares else (), jnp.ones(())
    extras = _extras(model, dict.fromkeys(optional, one), one)
    return Costed(for_compiling(model), extras, costing, optional)  # type: ignore[misc]


def filled_in(
    costed: Costed, steered: Model, own: Model, is_on: Mapping[str, Value], people: Value
) -> Costed:
    """A control that is off takes its value from `own`. One unit of a compartment stands for `people`."""
    return with_values(costed, steered.parameters | _extras(own, is_on, people))
