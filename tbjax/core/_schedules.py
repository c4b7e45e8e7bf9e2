"""Parameters that change over time."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ._errors import ParameterError
from ._parameters import as_array, check_range
from ._status import is_traced
from ._times import decimal_years

_MOST_ROUNDS = 10_000


class Schedule(eqx.Module):
    """A value that depends on time. Any parameter may hold one; call it to evaluate it."""

    _dates: ClassVar[tuple[str, ...]] = ()  # the fields that are moments in time
    _lengths: ClassVar[tuple[str, ...]] = ()  # and the lengths of time that place its jumps

    def __call__(self, t: Any) -> jax.Array:
        t = jnp.asarray(decimal_years(t), dtype=float)
        return jax.vmap(self.__call__)(t) if t.ndim else self._at(t)

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if not isinstance(value, Schedule) and not field.metadata.get("static"):
                what = f"{type(self).__name__}.{field.name}"
                value = decimal_years(value) if field.name in self._dates else value
                object.__setattr__(self, field.name, as_array(value, what))
                check_range(what, "real", getattr(self, field.name))
        self._check_shapes()
        if not is_traced(self):
            with jax.ensure_compile_time_eval():
                for holds, complaint in self._conditions():
                    if not holds:
                        raise ParameterError(f"{type(self).__name__}: {complaint}.")

    def __mul__(self, other: Any) -> "Product":
        return Product(self, other)

    def __rmul__(self, other: Any) -> "Product":
        return Product(other, self)

    __array_ufunc__ = None  # so that an array times a schedule comes here

    @property
    def jumps(self) -> jax.Array:
        """The times at which the value or its slope jumps. Solvers step exactly to them."""
        return jnp.concatenate([self._own_jumps(), *(inner.jumps for inner in self._inner())])

    @abc.abstractmethod
    def _at(self, t: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def _extremes(self) -> jax.Array:
        """Values between whose least and greatest the schedule always stays."""

    def _own_jumps(self) -> jax.Array:
        return jnp.zeros(0)

    def _check_shapes(self) -> None:
        pass

    def _conditions(self) -> list[tuple[Any, str]]:
        return []

    def _inner(self) -> list["Schedule"]:
        values = (getattr(self, field.name) for field in dataclasses.fields(self))
        return [value for value in values if isinstance(value, Schedule)]

    def _with_dates(self, change: Callable[[Any], Any], lengths_too: bool = False) -> Self:
        """A copy with `change` applied to each array of dates, in this schedule and those within it."""
        copy = object.__new__(type(self))
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, Schedule):
                value = value._with_dates(change, lengths_too)
            elif field.name in self._dates + self._lengths * lengths_too:
                value = change(value)
            object.__setattr__(copy, field.name, value)
        return copy

    def _well_formed(self) -> jax.Array:
        checks = [holds for holds, _ in self._conditions()]
        checks += [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(self)]
        return jnp.stack(checks + [inner._well_formed() for inner in self._inner()]).all()


def value_at(value: Any, t: Any) -> jax.Array:
    return value(t) if isinstance(value, Schedule) else value


def extremes(value: Any) -> jax.Array:
    return value._extremes() if isinstance(value, Schedule) else jnp.ravel(value)


def shape_of(value: Any) -> tuple[int, ...]:
    return (
        jax.eval_shape(type(value)._at, value, 0.0).shape if isinstance(value, Schedule) else np.shape(value)
    )


def _products(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.outer(jnp.stack([a.min(), a.max()]), jnp.stack([b.min(), b.max()])).ravel()


class _Table(Schedule):
    times: Any
    values: Any

    _dates = ("times",)

    def _own_jumps(self) -> jax.Array:
        return self.times

    def _extremes(self) -> jax.Array:
        return self.values.ravel()

    def _conditions(self) -> list[tuple[Any, str]]:
        return [(jnp.all(jnp.diff(self.times) > 0), "times must increase")]

    def _require_values(self, extra: int, rule: str) -> None:
        if self.times.ndim != 1 or self.times.size == 0:
            raise ParameterError(f"{type(self).__name__}: times must be a list of at least one time.")
        if self.values.shape[:1] != (self.times.size + extra,):
            raise ParameterError(
                f"{type(self).__name__} needs {rule}: it has {self.times.size} times "
                f"and values of shape {self.values.shape}."
            )


class Steps(_Table):
    """`values[0]` before `times[0]`, then `values[i + 1]` from `times[i]` on.

    >>> Steps(times=[2020], values=[0.3, 0.1])
    """

    def _check_shapes(self) -> None:
        self._require_values(1, "one more value than times (the first holds before the first time)")

    def _at(self, t: jax.Array) -> jax.Array:
        return jnp.take(self.values, jnp.sum(t >= self.times), axis=0, mode="clip")


class PiecewiseLinear(_Table):
    """Straight lines through `(times[i], values[i])`, level before the first and after the last."""

    def _check_shapes(self) -> None:
        self._require_values(0, "one value for each time")

    def _at(self, t: jax.Array) -> jax.Array:
        return interpolate(self.times, self.values, t)


def interpolate(times: jax.Array, values: jax.Array, t: jax.Array) -> jax.Array:
    if times.size == 1:
        return values[0]
    left = jnp.sum(t >= times[1:-1])
    t0, t1, v0, v1 = (
        jnp.take(column, left + offset, axis=0, mode="clip")
        for column in (times, values)
        for offset in (0, 1)
    )
    return v0 + (v1 - v0) * _unit_interval((t - t0) / (t1 - t0))


def _unit_interval(x: jax.Array) -> jax.Array:
    # Unlike clip, this gives the whole slope at a knot rather than half of it.
    return jnp.where(x < 0, 0.0, jnp.where(x > 1, 1.0, x))


def smooth_step(x: jax.Array) -> jax.Array:
    x = _unit_interval(x)
    return x * x * (3 - 2 * x)


class Ramp(Schedule):
    """A smooth S-shaped change from `before` at `start` to `after` at `end`. Both may be schedules."""

    start: Any
    end: Any
    before: Any
    after: Any

    _dates = ("start", "end")

    def _check_shapes(self) -> None:
        if np.ndim(self.start) or np.ndim(self.end):
            raise ParameterError("Ramp: start and end must be single times.")

    def _conditions(self) -> list[tuple[Any, str]]:
        return [(jnp.all(self.end > self.start), "end must come after start; use Steps for a sudden change")]

    def _own_jumps(self) -> jax.Array:
        return jnp.stack([self.start, self.end])

    def _extremes(self) -> jax.Array:
        return jnp.concatenate([extremes(self.before), extremes(self.after)])

    def _at(self, t: jax.Array) -> jax.Array:
        before, after = value_at(self.before, t), value_at(self.after, t)
        return before + (after - before) * smooth_step((t - self.start) / (self.end - self.start))


class Seasonal(Schedule):
    """`mean * (1 + amplitude * cos(2 pi (t - peak) / period))`. `mean` may be a schedule."""

    mean: Any
    amplitude: Any
    peak: Any = 0.0
    period: Any = 1.0

    _dates = ("peak",)

    def _conditions(self) -> list[tuple[Any, str]]:
        return [(jnp.all(self.period > 0), "period must be positive")]

    def _extremes(self) -> jax.Array:
        swing = jnp.max(jnp.abs(self.amplitude))
        return _products(extremes(self.mean), jnp.stack([1 - swing, 1 + swing]))

    def _at(self, t: jax.Array) -> jax.Array:
        wave = jnp.cos(2 * jnp.pi * (t - self.peak) / self.period)
        return value_at(self.mean, t) * (1 + self.amplitude * wave)


class Campaign(Schedule):
    """`value` for `duration` from `start`, again `every` so long for `rounds` in all, and `base` in between.

    `value` and `base` may be schedules.

    >>> Campaign(start=2026, duration=1 / 12, value=6.0, every=2, rounds=5)
    """

    start: Any
    duration: Any
    value: Any
    every: Any = 1.0
    rounds: int = eqx.field(static=True, default=1)
    base: Any = 0.0

    _dates, _lengths = ("start",), ("duration", "every")

    def _check_shapes(self) -> None:
        if np.ndim(self.start) or np.ndim(self.duration) or np.ndim(self.every):
            raise ParameterError("Campaign: start, duration and every must be single numbers.")
        if not (isinstance(self.rounds, int | np.integer) and 1 <= self.rounds <= _MOST_ROUNDS):
            raise ParameterError(f"Campaign: rounds must be a whole number from 1 to {_MOST_ROUNDS}.")

    def _conditions(self) -> list[tuple[Any, str]]:
        apart = (self.every > self.duration) | (self.rounds == 1)
        return [
            (self.duration > 0, "duration must be positive"),
            (apart, "every must be longer than duration"),
        ]

    def _own_jumps(self) -> jax.Array:
        starts = self.start + self.every * np.arange(self.rounds)
        return jnp.concatenate([starts, starts + self.duration])

    def _extremes(self) -> jax.Array:
        return jnp.concatenate([extremes(self.base), extremes(self.value)])

    def _at(self, t: jax.Array) -> jax.Array:
        running = jnp.sum(t >= self._own_jumps()) % 2 == 1
        return jnp.where(running, value_at(self.value, t), value_at(self.base, t))


class Intervention(Schedule):
    """`base` until `start`, and `base * factor + offset` from `end`."""

    base: Any
    start: Any
    end: Any
    factor: Any
    offset: Any
    sudden: bool = eqx.field(static=True)

    _dates = ("start", "end")

    def _conditions(self) -> list[tuple[Any, str]]:
        return [] if self.sudden else [(self.end > self.start, "end must come after start")]

    def _own_jumps(self) -> jax.Array:
        return self.start[None] if self.sudden else jnp.stack([self.start, self.end])

    def _extremes(self) -> jax.Array:
        before = extremes(self.base) if isinstance(self.base, Schedule) else self.base
        before = (
            before.reshape(-1, *(1,) * max(self.factor.ndim, self.offset.ndim))
            if isinstance(self.base, Schedule)
            else before
        )
        return jnp.concatenate([before.ravel(), (before * self.factor + self.offset).ravel()])

    def _at(self, t: jax.Array) -> jax.Array:
        before = value_at(self.base, t)
        share = (
            1.0 * (t >= self.start)
            if self.sudden
            else smooth_step((t - self.start) / (self.end - self.start))
        )
        return (1 - share) * before + share * (before * self.factor + self.offset)


class Product(Schedule):
    """What `schedule * factor` gives. The factor may be a schedule too."""

    base: Any
    factor: Any

    def _extremes(self) -> jax.Array:
        return _products(extremes(self.base), extremes(self.factor))

    def _at(self, t: jax.Array) -> jax.Array:
        return value_at(self.base, t) * value_at(self.factor, t)
