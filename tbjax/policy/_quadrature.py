"""Whether a cost that is summed over a run's times comes near the integral that it stands for."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..solve._run import Run

Measure = Callable[[Run, dict[str, jax.Array]], jax.typing.ArrayLike]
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


def _with(run: Run, ts: jax.Array, ys: jax.Array, counts: jax.Array) -> Run:
    return Run(ts, ys, run.status, counts, run._compartments, run._flows)


def _thinned(run: Run, values: dict[str, jax.Array], stride: int) -> tuple[Run, dict[str, jax.Array]]:
    counts = run._counts.reshape(len(run._counts) // stride, stride, run._counts.shape[-1]).sum(1)
    thin = _with(run, run.ts[::stride], run.ys[::stride], counts)
    return thin, {name: row[::stride] for name, row in values.items()}


def use_of(measure: Measure, run: Run, values: dict[str, jax.Array]) -> Use:
    def score(ts: jax.Array, ys: jax.Array, values: dict[str, jax.Array]) -> jax.Array:
        return jnp.asarray(measure(_with(run, ts, ys, run._counts), values), float)

    by_time, by_state, by_control = jax.device_get(
        jax.jit(jax.grad(score, (0, 1, 2)))(run.ts, run.ys, values)
    )
    matters = (np.column_stack([by_state, *by_control.values()]) != 0).any(1)
    return Use(bool(matters.all()), bool(by_time.any()))


def _over_cells(measure: Measure, run: Run, values: dict[str, jax.Array], stride: int) -> jax.Array:
    """The measure on every `stride`-th time, with each time's term averaged over the span that it stands for.

    For a trapezoid that is the integral, even if the measure holds its own copy of the times.
    """
    coarse, _ = _thinned(run, values, stride)
    edges = jnp.concatenate([coarse.ts[:1], (coarse.ts[1:] + coarse.ts[:-1]) / 2, coarse.ts[-1:]])

    def at(share: jax.Array) -> jax.Array:
        def sampled(column: jax.Array) -> jax.Array:
            return jnp.interp(edges[:-1] + share * jnp.diff(edges), run.ts, column)

        moved = _with(run, coarse.ts, jax.vmap(sampled, 1, 1)(run.ys), coarse._counts)
        return jnp.asarray(measure(moved, jax.tree.map(sampled, values)), float)

    return jax.vmap(at)((jnp.arange(_SAMPLES_A_CELL) + 0.5) / _SAMPLES_A_CELL).mean()


def error_of(
    measure: Measure, use: Use, runs: Run, values: dict[str, jax.Array], stride: int
) -> tuple[float, bool]:
    """The relative error from using only every `stride`-th time, and whether all of them may be used instead."""

    def mean(score: Callable[[Run], jax.typing.ArrayLike]) -> float:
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
