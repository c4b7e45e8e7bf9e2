"""What a model that is made from another takes from it."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..._errors import ModelError
from .._flows import Event, Flow, Reaction, checked_events
from .._hints import FitHints
from .._model import (
    WEIGHTS,
    Model,
    assumptions_of,
    declared_people,
    evaluate_flows,
    events_at,
    has_events,
    hints_of,
    layout_of,
    name_of,
    output_names,
    reactions_of,
    with_values,
)
from .._parameters import ParameterInfo
from .._state import State, Wholes
from ..arguments._modules import forms_of, is_module
from ..schedules._schedule import Value
from ._per_head import FlowsOf


def of_the_base(name: str) -> Any:
    return property(lambda self: getattr(self._base, name))


class Derived(Model):
    """A subclass says how any flows of the base become its own."""

    _base: Model  # without initial sizes of its own

    nonnegative = of_the_base("nonnegative")
    varying = of_the_base("varying")

    @property
    def parameter_info(self) -> dict[str, ParameterInfo]:
        return self._base.parameter_info | dict.fromkeys(forms_of(self), WEIGHTS)

    @property
    def parameters(self) -> dict[str, Value]:
        return self._base.parameters

    @property
    def people(self) -> Value | tuple[str, ...]:  # type: ignore[override]
        return self.parameters.get("people", self._declared_people)

    def __getattr__(self, name: str) -> Value:
        if not name.startswith("_") and name in self.parameter_info:
            return self.parameters[name]
        return super().__getattr__(name)

    def flows(self, y: State) -> list[Flow]:
        return self._shared_out(evaluate_flows, y)

    def _shared_out(self, flows_of: FlowsOf, y: State) -> list[Flow]:
        raise NotImplementedError

    def _base_at(self, y: State) -> tuple[Model, dict[str, Array]]:
        """The base with values of its own shapes, and its sizes."""
        raise NotImplementedError

    def _events_at(self, y: State) -> list[Event]:
        return [
            Event(event.at, self._shared_out(lambda *given, i=i: list(_events(*given)[i].flows), y))  # type: ignore[misc]
            for i, event in enumerate(_events(*self._base_at(y)))
        ]

    def _store(self, values: Mapping[str, Value]) -> None:
        object.__setattr__(self, "_base", with_values(self._base, values))

    def _holds_module(self, name: str) -> bool:
        return name in forms_of(self) or is_module(self.parameters[name])

    @property
    def _declared_people(self) -> tuple[str, ...]:
        return declared_people(self._base)

    @property
    def _wholes(self) -> Wholes:
        return layout_of(self._base).wholes

    @property
    def _reactions(self) -> Mapping[int, Reaction]:
        marks = reactions_of(self._base).values()
        if any(mark.size != 1 or len(mark.names) > 1 for mark in marks) or len(set(marks)) < len(marks):
            raise ModelError(
                f"Strata and stages cannot keep the flows of one reaction of {self._name} together."
            )
        return {}

    @property
    def _name(self) -> str:
        return name_of(self._base)

    @property
    def _fit_hints(self) -> FitHints:  # type: ignore[override]
        return hints_of(self._base)

    @property
    def _has_events(self) -> bool:
        return has_events(self._base)

    @property
    def _output_names(self) -> tuple[str, ...]:
        return output_names(self._base)

    @property
    def _assumptions(self) -> str:
        return assumptions_of(self._base)


def _events(model: Model, sizes: dict[str, Array]) -> list[Event]:
    return checked_events(lambda y: events_at(model, y), layout_of(model), sizes, name_of(model))


def base_of(model: Derived) -> Model:
    return model._base


def added(parts: list[Array]) -> Array:
    return sum(parts[1:], jnp.asarray(parts[0]))
