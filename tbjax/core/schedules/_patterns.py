"""Schedules given by a few numbers: ramps, seasons, campaigns and interventions."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..._errors import ParameterError
from ...numerics._derivatives import Take, take_row
from ...numerics._types import Flag, Scalar
from ._schedule import (
    Schedule,
    Value,
    ValueLike,
    extreme_products,
    extremes,
    near,
    unchecked_copy,
    unit_interval,
    value_at,
)
from ._times import Moment, Times

_MOST_ROUNDS = 10_000


def smooth_step(x: Scalar) -> Scalar:
    x = unit_interval(x)
    return x * x * (3 - 2 * x)


class Ramp(Schedule):
    """A smooth S-shaped change.

    Args:
        start: When it begins.
        end: When it is complete.
        before: The value, or schedule, until `start`.
        after: The value, or schedule, from `end`.

    Raises:
        ParameterError: If `end` does not come after `start`.

    Examples:
        >>> print(tb.Ramp(2026, 2030, before=1, after=3)([2026, 2028, 2030]))
        [1. 2. 3.]
    """

    start: Scalar
    end: Scalar
    before: Value
    after: Value

    _dates = ("start", "end")

    if TYPE_CHECKING:  # what it takes, and converts

        def __init__(self, start: Moment, end: Moment, before: ValueLike, after: ValueLike): ...

    def _check_shapes(self) -> None:
        if np.ndim(self.start) or np.ndim(self.end):
            raise ParameterError("Ramp: start and end must be single times.")

    def _conditions(self) -> list[tuple[Flag, str]]:
        return [(jnp.all(self.end > self.start), "end must come after start; use Steps for a sudden change")]

    def _own_jumps(self) -> Float[Array, " jump"]:
        return jnp.stack([self.start, self.end])

    def _extremes(self) -> Float[Array, " n"]:
        return jnp.concatenate([extremes(self.before), extremes(self.after)])

    def _at(self, t: Scalar) -> Float[Array, "..."]:
        before, after = value_at(self.before, t), value_at(self.after, t)
        return before + (after - before) * smooth_step((t - self.start) / (self.end - self.start))


class Seasonal(Schedule):
    """`mean * (1 + amplitude * cos(2 pi (t - peak) / period))`.

    Args:
        mean: A value or a schedule.
        amplitude: As a share of the mean.
        peak: A time at which it is highest.
        period: The time between peaks.

    Raises:
        ParameterError: If the period is not positive.

    Examples:
        >>> print(tb.Seasonal(10, amplitude=0.2)([0.0, 0.5]))
        [12.  8.]
    """

    mean: Value
    amplitude: Float[Array, "..."]
    peak: Float[Array, "..."] = 0.0  # type: ignore[assignment]
    period: Float[Array, "..."] = 1.0  # type: ignore[assignment]

    _dates = ("peak",)

    if TYPE_CHECKING:  # what it takes, and converts

        def __init__(
            self,
            mean: ValueLike,
            amplitude: ArrayLike,
            peak: Moment | ArrayLike = 0.0,
            period: ArrayLike = 1.0,
        ): ...

    def _conditions(self) -> list[tuple[Flag, str]]:
        return [(jnp.all(self.period > 0), "period must be positive")]

    def _extremes(self) -> Float[Array, " n"]:
        swing = jnp.max(jnp.abs(self.amplitude))
        return extreme_products(extremes(self.mean), jnp.stack([1 - swing, 1 + swing]))

    def _at(self, t: Scalar) -> Float[Array, "..."]:
        wave = jnp.cos(2 * jnp.pi * (t - self.peak) / self.period)
        return value_at(self.mean, t) * (1 + self.amplitude * wave)


class Campaign(Schedule):
    """Rounds of an activity, such as screening.

    Args:
        start: When the first round begins.
        duration: How long each lasts.
        value: The value, or schedule, during a round.
        every: The time from the start of one round to that of the next.
        rounds: How many there are.
        base: The value, or schedule, outside the rounds.

    Raises:
        ParameterError: If the rounds overlap, or have no length.

    Examples:
        >>> screening = tb.Campaign(start=2026, duration=0.25, value=6.0, every=2, rounds=5)
        >>> print(screening([2026.1, 2027, 2028.1]))
        [6. 0. 6.]
    """

    start: Scalar
    duration: Scalar
    value: Value
    every: Scalar = 1.0  # type: ignore[assignment]
    rounds: int = eqx.field(static=True, default=1)
    base: Value = 0.0  # type: ignore[assignment]

    _dates, _lengths = ("start",), ("duration", "every")

    if TYPE_CHECKING:  # what it takes, and converts

        def __init__(
            self,
            start: Moment,
            duration: ArrayLike,
            value: ValueLike,
            every: ArrayLike = 1.0,
            rounds: int = 1,
            base: ValueLike = 0.0,
        ): ...

    def _check_shapes(self) -> None:
        if np.ndim(self.start) or np.ndim(self.duration) or np.ndim(self.every):
            raise ParameterError("Campaign: start, duration and every must be single numbers.")
        if not (isinstance(self.rounds, int | np.integer) and 1 <= self.rounds <= _MOST_ROUNDS):
            raise ParameterError(f"Campaign: rounds must be a whole number from 1 to {_MOST_ROUNDS}.")

    def _conditions(self) -> list[tuple[Flag, str]]:
        apart = (self.every > self.duration) | (self.rounds == 1)
        return [
            (self.duration > 0, "duration must be positive"),
            (apart, "every must be longer than duration"),
        ]

    def _own_jumps(self) -> Float[Array, " jump"]:
        starts = self.start + self.every * np.arange(self.rounds)
        return jnp.concatenate([starts, starts + self.duration])

    def _extremes(self) -> Float[Array, " n"]:
        return jnp.concatenate([extremes(self.base), extremes(self.value)])

    def _at(self, t: Scalar) -> Float[Array, "..."]:
        running = jnp.sum(t >= self._own_jumps()) % 2 == 1
        return jnp.where(running, value_at(self.value, t), value_at(self.base, t))


class Intervention(Schedule):
    """`base` until `start`, and `base * factor + offset` from `end`.

    With `times`, `factor` and `offset` change at those, and have a first axis as the values of `Steps` do.
    """

    base: Value
    start: Scalar
    end: Scalar
    factor: Float[Array, "..."]
    offset: Float[Array, "..."]
    sudden: bool = eqx.field(static=True)
    times: Float[Array, " time"] = ()  # type: ignore[assignment]

    _dates = ("start", "end", "times")

    if TYPE_CHECKING:  # what it takes, and converts

        def __init__(
            self,
            base: ValueLike,
            start: Moment,
            end: Moment,
            factor: ArrayLike,
            offset: ArrayLike,
            sudden: bool,
            times: Times = (),
        ): ...

    def _check_shapes(self) -> None:
        rows = {size.shape[:1] for size in (self.factor, self.offset)}
        if self.times.ndim != 1 or (self.times.size and rows != {(self.times.size + 1,)}):
            raise ParameterError("Intervention: factor and offset need one more entry than there are times.")

    def _conditions(self) -> list[tuple[Flag, str]]:
        ordered = [(jnp.all(jnp.diff(self.times) > 0), "times must increase")] if self.times.size > 1 else []
        return ordered if self.sudden else [*ordered, (self.end > self.start, "end must come after start")]

    def _own_jumps(self) -> Float[Array, " jump"]:
        return jnp.append(self.start[None] if self.sudden else jnp.stack([self.start, self.end]), self.times)

    def _extremes(self) -> Float[Array, " n"]:
        before = self.base
        if isinstance(before, Schedule):  # each of its extremes goes with the change in every group
            ends = jnp.stack([(values := extremes(before)).min(), values.max()])
            before = ends.reshape(-1, *(1,) * max(self.factor.ndim, self.offset.ndim))
        elif self.times.size:
            rows = [before * factor + offset for factor, offset in zip(self.factor, self.offset)]
            return jnp.concatenate([row.ravel() for row in (before, *rows)])
        return jnp.concatenate([before.ravel(), (before * self.factor + self.offset).ravel()])

    def _near(self, t: Scalar, take: Take) -> "Intervention":
        factor, offset = self._sizes_at(t, take)
        base = near(self.base, t, take)
        return unchecked_copy(self, base=base, factor=factor, offset=offset, times=jnp.zeros(0))

    def _sizes_at(self, t: Scalar, take: Take) -> tuple[Array, Array]:
        if not self.times.size:
            return self.factor, self.offset
        row = jnp.sum(t >= self.times)
        return take(self.factor, row), take(self.offset, row)

    def _at(self, t: Scalar) -> Float[Array, "..."]:
        before, (factor, offset) = value_at(self.base, t), self._sizes_at(t, take_row)
        share = (
            1.0 * (t >= self.start)
            if self.sudden
            else smooth_step((t - self.start) / (self.end - self.start))
        )
        return (1 - share) * before + share * (before * factor + offset)


class Clock(Schedule):
    """The time since `start`, for a model from a format whose rates may name the time."""

    start: Scalar = 0.0  # type: ignore[assignment]

    _dates = ("start",)

    def _extremes(self) -> Float[Array, " n"]:
        return jnp.finfo(self.start.dtype).max ** 0.5 * jnp.array([-1.0, 1.0])

    def _at(self, t: Scalar) -> Scalar:
        return t - self.start
