"""Many trajectories, on the tuned path."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core._errors import ParameterError
from ..core._field import count_layout
from ..core._kernel import on_cpu
from ..core._model import Model, require_model
from ..core._paths import assign
from ..core._status import Status
from ._blocks import (
    Progress,
    Spread,
    blank_unless,
    flatten_draws,
    join_function,
    map_blocks,
    restore_batch,
    split_function,
)
from ._devices import accelerator_block
from ._differentiable import solve_differentiably
from ._lanes import solve_in_lanes
from ._run import Run
from ._simulate import solve_with_diffrax
from ._system import Problem, Settings, Solution, from_origin, make_problem

_CPU_LANES = 128
_ACCELERATOR_LANES = 16384
_ACCELERATOR_BYTES = 2**32


class Ensemble(Run):
    """A `Run` with a leading axis of draws."""

    _problem: Problem
    _draws: dict[str, Any]
    _settings: Settings = eqx.field(static=True)
    _block: int = eqx.field(static=True)

    def counts(self, flow: str) -> jax.Array:
        """As `Run.counts`. A flow that was not named in `counts=` costs another solve."""
        name = flow if flow in self._flows.names else flow.partition("[")[0]
        if name in self._flows.names:
            return super().counts(flow)
        settings = dataclasses.replace(self._settings, counted=(name,))
        return _ensemble(self._problem, self._draws, self.status.shape, settings, Spread(self._block)).counts(
            flow
        )


def ensemble(
    model: Model,
    draws: Mapping[str, Any],
    ts: Any,
    y0: Any = None,
    *,
    counts: Sequence[str] | str = (),
    reduce: Callable[[Run], Any] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    stiff: bool = False,
    max_steps: int = 100_000,
    dtype: Any = float,
    block: int | None = None,
    executor: Any = None,
    progress: Progress | None = None,
) -> Any:
    """Simulate once for each draw, giving a `Run` with `ys[draw, time, compartment]`.

    `draws` maps parameters, schedule fields (`"beta.values"`) or compartments (their initial sizes) to arrays
    with a leading axis of draws. `counts` names flows to count in the same pass. A draw that is out of range or
    fails is NaN with `ok` false, and changes no other.

    With `reduce`, only `reduce(run)` is kept of each draw, and that is returned. `rtol` is 1e-8, or 1e-5 with
    `dtype="float32"`. `block`, `executor` and `progress` are as in `sweep`.

    >>> runs = tb.ensemble(model, {"beta": np.linspace(0.1, 0.5, 1000)}, ts, counts="incidence")
    """
    require_model(model, "ensemble")
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    single = dtype == np.float32
    if dtype not in (np.float32, np.float64) or (single and (stiff or (rtol or 1) < 1e-6)):
        raise ParameterError(
            'dtype must be "float64", or "float32" with rtol of at least 1e-6 and without stiff.'
        )
    problem, origin = from_origin(
        make_problem(model, y0, ts, (1e-5 if single else 1e-8) if rtol is None else rtol)
    )
    flat, batch = flatten_draws(problem.model, problem.y0, draws)
    if single:
        problem, flat = _in_single_precision(problem, flat)
    settings = Settings(
        (counts,) if isinstance(counts, str) else tuple(dict.fromkeys(counts)), atol, max_steps, stiff, origin
    )
    spread = Spread(_lanes(problem, math.prod(batch)) if block is None else block, executor, progress)
    if reduce is None:
        return _ensemble(problem, flat, batch, settings, spread)
    static, arrays = split_function(reduce)
    return restore_batch(
        map_blocks(_reduce_block, (settings, static), (problem, arrays), flat, spread), batch
    )


def _lanes(problem: Problem, count: int) -> int:
    if on_cpu():
        return _CPU_LANES
    # Reverse mode and the copy to the draws' axis hold each member's trajectory several times over.
    fitting = _ACCELERATOR_BYTES // (8 * problem.y0.dtype.itemsize * problem.y0.size * len(problem.ts))
    return accelerator_block(count, min(max(fitting, 1), _ACCELERATOR_LANES))


def _in_single_precision(problem: Problem, draws: dict[str, Any]) -> tuple[Problem, dict[str, Any]]:
    """Times and schedules stay as they are: in float32, a day of the year 2020 has barely two digits."""
    model, y0, ts, rtol = problem
    constants = {n: v.astype(np.float32) for n, v in model.parameters.items() if n not in model._schedules}
    draws = {
        path: values if "." in path.partition("[")[0] else values.astype(np.float32)
        for path, values in draws.items()
    }
    return Problem(model._with(constants), y0.astype(np.float32), ts, np.float32(rtol)), draws


def _ensemble(
    problem: Problem, draws: dict[str, Any], batch: tuple[int, ...], settings: Settings, spread: Spread
) -> Ensemble:
    flows = count_layout(problem.model, settings.counted)
    (ys, counts), status = restore_batch(map_blocks(_solve_block, settings, problem, draws, spread), batch)
    return Ensemble(
        jnp.asarray(problem.ts + settings.origin),
        ys,
        status,
        counts,
        problem.model._layout,
        flows,
        problem,
        draws,
        settings,
        spread.block,
    )


def _solve_block(settings: Settings, shared: Problem, draws: dict[str, Any]) -> tuple[Solution, jax.Array]:
    def member(draw: dict[str, Any]) -> Problem:
        return Problem(*assign(shared.model, shared.y0, draw), shared.ts, shared.rtol)

    return solve_members(jax.vmap(member)(draws), settings)


def _reduce_block(static: Any, shared: tuple[Problem, Any], draws: dict[str, Any]) -> Any:
    (settings, function), (problem, arrays) = static, shared
    layouts = problem.model._layout, count_layout(problem.model, settings.counted)

    def member(solution: Solution, status: jax.Array) -> Any:
        summary = join_function(function, arrays)(
            Run(problem.ts + settings.origin, solution.ys, status, solution.counts, *layouts)
        )
        return blank_unless(status == Status.OK, summary)

    return jax.vmap(member)(*_solve_block(settings, problem, draws))


def solve_members(problems: Problem, settings: Settings) -> tuple[Solution, jax.Array]:
    """Solve problems that are stacked along a leading axis."""
    if settings.stiff:
        return jax.vmap(lambda problem: solve_differentiably(solve_with_diffrax, problem, settings))(problems)
    lanes = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), problems)
    return jax.tree.map(
        lambda x: jnp.moveaxis(x, -1, 0), solve_differentiably(solve_in_lanes, lanes, settings)
    )
