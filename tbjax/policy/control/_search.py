"""The search for the best point of a control problem, which is compiled once for every choice of controls."""

import math
import warnings
from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._errors import ParameterError, SolveError, TbjaxWarning
from ...core._field import count_layout
from ...core._model import layout_of
from ...core._status import Status, StatusCode
from ...numerics._types import Vector
from ...solve._run import Run
from .._changes import is_number
from ._descent import minimise_in_box
from ._quadrature import Measure, error_of, use_of
from ._steering import Steering

_MOST_FORWARD = 64  # unknowns; beyond this reverse mode is faster
_WORTH_REFINING, _WORTH_A_WARNING = 1e-3, 5e-3  # the relative error of a sum over times
_LEAST_SLOPE = 1e-6  # as a share of the objective

ControlPoint = Float[np.ndarray, " entry"]


class Aim(NamedTuple):
    """Minimise the objective plus any running cost, with any constraint at or below its limit."""

    objective: Measure | None
    constraint: Measure | None = None
    limit: float | None = None
    flow: str | None = None  # to count in place of infections

    def scores(self, run: Run, values: dict[str, Array]) -> Float[Array, "2"]:
        measures = self.objective, self.constraint
        scores = [jnp.asarray(measure(run, values) if measure else 0.0, float) for measure in measures]
        if any(score.ndim for score in scores):
            raise ParameterError("The objective, the cost and the outcome must each give one number.")
        return jnp.stack(scores)


class _Outcome(NamedTuple):
    """Means over the draws."""

    scores: Float[Array, "2"]  # the objective and the constraint
    spending: Float[Array, ""]
    events: Float[Array, ""]
    status: StatusCode


class ControlOptimum(NamedTuple):
    u: ControlPoint
    objective: float
    constraint: float
    spending: float
    events: float  # infections, or the count of the aim's flow
    feasible: bool
    converged: bool


class ControlSearch:
    """`written` are the measures that the user wrote, whose sums over time are checked."""

    def __init__(self, steering: Steering, aim: Aim, iterations: int, written: list[Measure]):
        if aim.constraint and not is_number(aim.limit):
            raise ParameterError(f"The budget or limit must be one finite number, not {aim.limit!r}.")
        if not (isinstance(iterations, int | np.integer) and iterations >= 0):
            raise ParameterError(f"max_iterations must be a whole number, not {iterations!r}.")
        self._steering, self._aim, self._iterations = steering, aim, iterations
        self._uses = [(measure, use_of(measure, *_arbitrary_run(steering))) for measure in written]
        self._finely = False
        differentiate: Callable = jax.jacfwd if math.prod(steering.shape) <= _MOST_FORWARD else jax.jacrev
        self._slopes_and_outcome = jax.jit(differentiate(self._outcome, has_aux=True), static_argnums=2)

    def best(
        self, controls: Collection[str] | None = None, start: ControlPoint | None = None
    ) -> ControlOptimum:
        """With only these controls switched on, or with all."""
        is_on = np.array([controls is None or name in controls for name in self._steering.controls])
        optimum = self._optimise(is_on, start)
        if self._finely or not any(use.sums_over_times for _, use in self._uses):
            return optimum
        error, can_refine = self._quadrature_error(optimum.u, is_on)
        if error > _WORTH_REFINING and can_refine:
            self._finely = True
            return self._optimise(is_on, start)
        if error > _WORTH_A_WARNING:
            warnings.warn(
                f"A running cost summed over these {len(self._steering.ts)} times is {error:.1%} off its integral. "
                "Give it as running_cost=, which the solver integrates, or write it as jnp.trapezoid(..., run.ts), "
                "which is then taken on finer times.",
                TbjaxWarning,
                stacklevel=4,
            )
        return optimum

    def _outcome(self, u: Vector, is_on: Bool[Array, " control"], finely: bool) -> tuple[Array, _Outcome]:
        aim, (runs, values, totals) = self._aim, self._steering.runs(u, is_on, finely)
        scores = jax.vmap(aim.scores, (0, None))(runs, values).mean(0).at[0].add(totals.running_cost.mean())
        events = totals.infections if aim.flow is None else runs.counts(aim.flow)
        spending = (totals.spending - totals.unsteered).mean()
        outcome = _Outcome(scores, spending, events.sum() / len(events), runs.status.max())
        return scores[: 2 if aim.constraint else 1], outcome

    def _quadrature_error(self, u: ControlPoint, is_on: Bool[np.ndarray, " control"]) -> tuple[float, bool]:
        """The largest relative error of a sum over times, and whether finer times would mend it and no more."""
        runs, values, _ = jax.jit(self._steering.runs, static_argnums=2)(u, is_on, True)
        found = [error_of(measure, use, runs, values, self._steering.stride) for measure, use in self._uses]
        return max(error for error, _ in found), all(can_refine for _, can_refine in found)

    def _optimise(self, is_on: Bool[np.ndarray, " control"], start: ControlPoint | None) -> ControlOptimum:
        aim, free = self._aim, np.repeat(is_on, self._steering.shape[1])

        def whole(part: ControlPoint) -> ControlPoint:
            u = np.full(len(free), 0.5)
            u[free] = part
            return u

        def evaluated(part: ControlPoint) -> tuple[np.ndarray, _Outcome]:
            slopes, outcome = jax.device_get(self._slopes_and_outcome(whole(part), is_on, self._finely))
            return slopes[[0, -1]][:, free], outcome

        u = np.full(free.sum(), 0.5)
        slopes, outcome = evaluated(u)
        self._require_numbers(
            slopes, outcome, "midway between the bounds" if free.any() else "without control"
        )
        sizes, shift = np.abs(slopes).sum(1), np.array([0.0, aim.limit or 0.0])
        # If the start is already the optimum, its slopes are rounding errors and no scale to go by.
        sizes[0] = max(sizes[0], _LEAST_SLOPE * abs(outcome.scores[0]))
        sizes = np.where(sizes > 0, sizes, 1.0)

        def normalised(u: ControlPoint) -> tuple[np.ndarray, np.ndarray]:
            slopes, outcome = evaluated(u)
            return (np.asarray(outcome.scores) - shift) / sizes, slopes / sizes[:, None]

        def constraint_first(u: ControlPoint) -> tuple[np.ndarray, np.ndarray]:
            scores, slopes = normalised(u)
            return scores[::-1], slopes[::-1]

        is_constrained = aim.constraint is not None
        feasible, converged, first = True, True, u if start is None else start[free]
        if is_constrained and outcome.scores[1] > shift[1]:  # first see whether the limit can be met at all
            u, converged = minimise_in_box(constraint_first, first, False, self._iterations)
            feasible = bool(normalised(u)[0][1] <= 0)
        if feasible and free.any():
            u, converged = minimise_in_box(normalised, first, is_constrained, self._iterations)

        _, ((objective, constraint), spending, events, _) = evaluated(u)
        return ControlOptimum(
            whole(u), float(objective), float(constraint), float(spending), float(events), feasible, converged
        )

    def _require_numbers(self, slopes: np.ndarray, outcome: _Outcome, where: str) -> None:
        if np.isfinite(outcome.scores).all() and np.isfinite(slopes).all():
            return
        status = Status(int(outcome.status))
        why = status.message if status else "the objective or its gradient is not a number"
        hint = " Check too that the running cost is always finite." if self._steering.costing else ""
        raise SolveError(f"The control problem fails {where}: {why}.{hint}")


def _arbitrary_run(steering: Steering) -> tuple[Run, dict[str, Array]]:
    """Random numbers in the shape of a run and its controls, to see which of them a measure reads."""
    random, ts = np.random.default_rng(0), steering.ts
    compartments, flows = layout_of(steering.model), count_layout(steering.model)
    ys, counts = (
        random.uniform(1, 2, (len(ts), compartments.size)),
        random.uniform(1, 2, (len(ts) - 1, flows.size)),
    )
    ts, ys, status, counts = jax.device_put((ts, ys, np.int32(Status.OK), counts))
    return Run(ts, ys, status, counts, compartments, flows), jax.device_put(
        steering.values(random.random(math.prod(steering.shape)))
    )
