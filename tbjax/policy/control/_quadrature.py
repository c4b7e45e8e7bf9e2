"""Whether a cost that is summed over a run's times comes near the integral that it stands for."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ...numerics._types import Scalar
from ...solve._run import Run, all_counts, with_arrays

Measure = Callable[[Run, dict[str, Array]], ArrayLike]
"""One number from a run, and from each control's values at the run's times."""

_LEAST_INTERVALS = 256
_SAMPLES_A_CELL = 16
_SETTLED = 5e-3  # the relative change of an integral from halving the finer times


class Use(NamedTuple):
    """What a measure makes of a run."""

    sums_over_times: bool
    reads_times: bool


def finer_times(ts: np.ndarray) -> np.ndarray:
    """With an even number of steps in each interval."""
    steps = 2 * max(-(-_LEAST_INTERVALS // (2 * len(ts) - 2)), 2)
    return np.append(np.linspace(ts[:-1], ts[1:], steps, endpoint=False, axis=1), ts[-1])


def _thinned(run: Run, values: dict[str, Array], stride: int) -> tuple[Run, dict[str, Array]]:
    counts = all_counts(run).reshape(len(all_counts(run)) // stride, stride, all_counts(run).shape[-1]).sum(1)
    thin = with_arrays(run, run.ts[::stride], run.ys[::stride], counts)
    return thin, {name: row[::stride] for name, row in values.items()}


def use_of(measure: Measure, run: Run, values: dict[str, Array]) -> Use:
    def score(
        ts: Float[Array, " time"], ys: Float[Array, "time compartment"], values: dict[str, Array]
    ) -> Scalar:
        return jnp.asarray(measure(with_arrays(run, ts, ys, all_counts(run)), values), float)

    by_time, by_state, by_control = jax.device_get(
        jax.jit(jax.grad(score, (0, 1, 2)))(run.ts, run.ys, values)
    )
    matters = (np.column_stack([by_state, *by_control.values()]) != 0).any(1)
    return Use(bool(matters.all()), bool(by_time.any()))


def _over_cells(measure: Measure, run: Run, values: dict[str, Array], stride: int) -> Scalar:
    """The measure on every `stride`-th time, with each time's term averaged over the span that it stands for.

    For a trapezoid that is the integral, even if the measure holds its own copy of the times.
    """
    coarse, _ = _thinned(run, values, stride)
    edges = jnp.concatenate([coarse.ts[:1], (coarse.ts[1:] + coarse.ts[:-1]) / 2, coarse.ts[-1:]])

    def at(share: Scalar) -> Scalar:
        def sampled(column: Float[Array, " time"]) -> Float[Array, " knot"]:
            return jnp.interp(edges[:-1] + share * jnp.diff(edges), run.ts, column)

        moved = with_arrays(run, coarse.ts, jax.vmap(sampled, 1, 1)(run.ys), all_counts(coarse))
        return jnp.asarray(measure(moved, jax.tree.map(sampled, values)), float)

    return jax.vmap(at)((jnp.arange(_SAMPLES_A_CELL) + 0.5) / _SAMPLES_A_CELL).mean()


def error_of(
    measure: Measure, use: Use, runs: Run, values: dict[str, Array], stride: int
) -> tuple[float, bool]:
    """The relative error from using only every `stride`-th time, and whether all of them may be used instead."""

    def mean(score: Callable[[Run], ArrayLike]) -> float:
        return float(np.mean(jax.jit(jax.vmap(score))(runs)))

    def on_every(stride: int) -> float:
        return mean(lambda run: measure(*_thinned(run, values, stride)))

    coarse = on_every(stride)
    try:
        fine, nearly = on_every(1), on_every(2)
    except (TypeError, ValueError):  # it holds arrays as long as the knots
        fine = nearly = math.nan
    if use.sums_over_times and use.reads_times and math.isclose(fine, nearly, rel_tol=_SETTLED):
        return abs(coarse - fine) / (abs(fine) or 1.0), True
    integral = mean(lambda run: _over_cells(measure, run, values, stride)) if use.sums_over_times else coarse
    return abs(coarse - integral) / (abs(integral) or 1.0), math.isclose(coarse, fine, rel_tol=1e-6)
