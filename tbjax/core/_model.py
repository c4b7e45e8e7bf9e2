"""The base class of all models."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ._errors import ModelError, ParameterError, unknown
from ._field import rates_of_change
from ._flows import Flow
from ._parameters import ParameterInfo, as_array, as_numbers, check_range, within
from ._schedules import Schedule, extremes, shape_of, value_at
from ._state import Layout, State, show
from ._status import is_traced

M = TypeVar("M", bound="Model")


class Model(eqx.Module):
    """A compartmental model. Subclasses name their compartments, declare parameters and list flows.

    >>> class SIR(tb.Model):
    ...     compartments = {"S": 762, "I": 1, "R": 0}
    ...     infected = ("I",)
    ...     beta: jax.Array = tb.rate(1.7, "transmission rate")
    ...     gamma: jax.Array = tb.rate(0.5, "recovery rate")
    ...
    ...     def flows(self, y):
    ...         return [
    ...             tb.Infection("infection", "S", "I", self.beta * y.S * y.I / y.N),
    ...             tb.Flow("recovery", "I", "R", self.gamma * y.I),
    ...         ]
    """

    compartments: ClassVar[Mapping[str, Any]] = {}
    infected: ClassVar[Sequence[str]] = ()
    groups: ClassVar[Sequence[str]] = ()
    nonnegative: ClassVar[bool] = True
    varying: ClassVar[Sequence[str]] = ()  # parameters that a default fit lets change over time
    # Not annotated, or it would take the place of a model's own parameter of this name.
    people = ()  # type: Any

    # Static, because the array leaves are exactly the parameters. Verbs drop it before compiling.
    _initial: tuple[float, ...] | None = eqx.field(static=True, default=None, kw_only=True, repr=False)

    def __new__(cls, *args: Any, **values: Any) -> Self:
        if getattr(cls, "__dataclass_params__").init:  # noqa: B009
            known = [field.name for field in dataclasses.fields(cls)]
            for name in values.keys() - known:
                raise unknown("parameter", name, (k for k in known if k != "_initial"), cls.__name__)
        return super().__new__(cls)

    def __check_init__(self) -> None:
        self._check_definition()
        self._store({name: self._checked(name, value) for name, value in self.parameters.items()})

    def flows(self, y: State) -> Sequence[Flow]:
        """Every flow at the state `y`. Schedules are already evaluated, so time never appears."""
        raise ModelError(f"{self._name} must define flows(self, y).")

    @property
    def parameter_info(self) -> dict[str, ParameterInfo]:
        """Each parameter's kind, description, default prior interval and source."""
        return {
            field.name: field.metadata.get("tbjax", ParameterInfo())
            for field in dataclasses.fields(self)
            if not field.metadata.get("static")
        }

    @property
    def parameters(self) -> dict[str, Any]:
        """Name to value: an array or a schedule."""
        return {name: getattr(self, name) for name in self.parameter_info}

    @property
    def initial_state(self) -> State:
        """Where a simulation starts unless it is given `y0`."""
        return State._of(self._layout, jnp.asarray(self._initial_array()))

    def replace(self, /, **values: Any) -> Self:
        """A copy with some parameters changed."""
        current = self.parameters
        for name in values:
            if name in self.compartments and name not in current:
                raise ParameterError(f"{name!r} is a compartment: set it with y0= or with_initial().")
            self._require_parameter(name)
            values[name] = self._checked(name, values[name])
            old, new = shape_of(current[name]), shape_of(values[name])
            if old != new and {old, new} != {(), max(self._layout.shapes)}:
                raise ParameterError(
                    f"Parameter {name!r} has shape {old}, not {new}. "
                    "To try many values, use tb.ensemble or tb.sweep."
                )
        return self._with(values)

    def with_initial(self, y0: Any) -> Self:
        """A copy that starts from `y0`. Compartments that a mapping leaves out keep their sizes."""
        sizes = self._initial_array(y0)
        if is_traced(sizes):
            raise ParameterError("with_initial needs known sizes. Under jit, vmap or grad, pass y0= instead.")
        model = _copy(self)
        object.__setattr__(model, "_initial", tuple(sizes.tolist()))
        return model

    def at(self, t: Any) -> Self:
        """A copy in which every schedule is replaced by its value at time `t`."""
        if np.ndim(t):
            raise ParameterError("at() takes one time. For many, use jax.vmap(model.at).")
        return self._with({name: value_at(value, t) for name, value in self._schedules.items()})

    def vector_field(self, y: Any, t: Any = None) -> jax.Array:
        """dy/dt as a flat array, for other solvers. `t` is needed only if there are schedules."""
        model = self._constant("vector_field without t") if t is None else self.at(t)
        return rates_of_change(model, self._initial_array(y, check=False))[0]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or hasattr(type(self), name):
            return object.__getattribute__(self, name)
        raise unknown("parameter", name, self.parameter_info, self._name)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={show(value)}" for name, value in self.parameters.items())
        return f"{self._name}({values})"

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _layout(self) -> Layout:
        shapes = tuple(np.shape(size) for size in self.compartments.values())
        return Layout("compartment", tuple(self.compartments), shapes, tuple(self.groups))

    @property
    def _schedules(self) -> dict[str, Schedule]:
        return {name: value for name, value in self.parameters.items() if isinstance(value, Schedule)}

    @property
    def _declared_people(self) -> tuple[str, ...]:
        """The compartments that hold living people, or none if the model does not say."""
        names = (self.people,) if isinstance(self.people, str) else self.people
        is_list = isinstance(names, tuple | list) and all(isinstance(name, str) for name in names)
        return tuple(names) if is_list else ()

    @property
    def _state_kind(self) -> str:
        return "rate" if self.nonnegative else "real"

    def _store(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _with(self, values: Mapping[str, Any]) -> Self:
        """`replace` without its checks."""
        model = _copy(self)
        model._store(values)
        return model

    def _require_parameter(self, name: str) -> None:
        if name not in self.parameter_info:
            raise unknown("parameter", name, self.parameter_info, self._name)

    def _checked(self, name: str, value: Any) -> Any:
        kind = self.parameter_info[name].kind
        if not isinstance(value, Schedule):
            value = as_array(value, f"Parameter {name!r}")
            check_range(f"Parameter {name!r}", kind, value)
        elif not is_traced(value):
            with jax.ensure_compile_time_eval():
                check_range(f"At some time, parameter {name!r}", kind, extremes(value))
        return value

    def _check_definition(self) -> None:
        if not isinstance(self.compartments, Mapping) or not self.compartments:
            raise ModelError(f'{self._name} needs compartments = {{"S": 999, "I": 1, ...}}: names and sizes.')
        if isinstance(self.infected, str):
            raise ModelError(f'infected must be a tuple of names, such as ("{self.infected}",).')
        for role, names in (("infected", self.infected), ("people", self._declared_people)):
            for name in names:
                if name not in self.compartments:
                    raise unknown("compartment", name, self.compartments, f"{self._name}.{role}")
            if len(set(names)) < len(names):
                raise ModelError(f"{self._name}.{role} names a compartment twice.")
        for name, shape in zip(self._layout.names, self._layout.shapes):
            if len(shape) > 1 or (shape and self.groups and shape != (len(self.groups),)):
                raise ModelError(f"Compartment {name!r} must be a number, or a list with one size a group.")
        self._initial_array()

    def _initial_array(self, y0: Any = None, check: bool = True) -> Any:
        """The flat initial state, with `y0` laid over the defaults."""
        layout = self._layout
        y0 = getattr(y0, "state", y0) if not isinstance(y0, Mapping) else y0
        if y0 is None or hasattr(y0, "items"):
            defaults = self.compartments if self._initial is None else layout.split(np.array(self._initial))
            sizes = {**defaults, **dict({} if y0 is None else y0.items())}
            for name in sizes.keys() - layout.names:
                raise unknown("compartment", name, layout.names, self._name)
            parts = [as_numbers(sizes[name], f"The size of {name!r}") for name in layout.names]
            for name, part, shape in zip(layout.names, parts, layout.shapes):
                if part.shape != shape:
                    raise ParameterError(f"The size of {name!r} must have shape {shape}, not {part.shape}.")
            flat = layout.join(parts) if is_traced(parts) else np.concatenate([p.ravel() for p in parts])
        else:
            flat = as_numbers(y0, "y0")
            if flat.shape != (layout.size,):
                raise ParameterError(f"y0 must hold {layout.size} sizes: {', '.join(layout.names)}.")
        if check and not is_traced(flat):
            for index in np.flatnonzero(~within(self._state_kind, flat)):
                rule = "finite and not negative" if self.nonnegative else "finite"
                raise ParameterError(
                    f"The initial size of {layout.labels[index]!r} is {flat[index]:g}, but it must be {rule}."
                )
        return flat

    def _split(self, y0: Any = None) -> tuple[Self, Any]:
        """The model without its static initial state, and that state as an array: neither recompiles."""
        return self._without_initial(), self._initial_array(y0)

    def _without_initial(self) -> Self:
        bare = _copy(self)
        object.__setattr__(bare, "_initial", None)
        return bare

    def _valid(self, y0: Any = None) -> jax.Array:
        """The traced form of the checks made on construction."""
        info = self.parameter_info
        checks = [within(info[name].kind, extremes(value)).all() for name, value in self.parameters.items()]
        checks += [schedule._well_formed() for schedule in self._schedules.values()]
        valid = jnp.asarray(True) if y0 is None else within(self._state_kind, y0).all()
        for check in checks:
            valid &= check
        return valid

    def _jumps(self) -> jax.Array:
        return jnp.concatenate([jnp.zeros(0), *(schedule.jumps for schedule in self._schedules.values())])

    def _with_dates(self, change: Callable[[Any], Any], lengths_too: bool = False) -> Self:
        return self._with({n: s._with_dates(change, lengths_too) for n, s in self._schedules.items()})

    def _constant(self, verb: str) -> Self:
        for name in self._schedules:
            raise ModelError(
                f"{verb} needs constant parameters, but {name!r} follows a schedule. "
                "Pass model.at(t) for the time you mean."
            )
        return self


def _copy(model: M) -> M:
    copy = object.__new__(type(model))
    copy.__dict__.update(model.__dict__)
    return copy


def require_model(model: Any, verb: str) -> None:
    if not isinstance(model, Model):
        hint = " Call the class to make one." if isinstance(model, type) else ""
        raise ModelError(f"{verb} takes a model, not {repr(model)[:60]}.{hint}")
