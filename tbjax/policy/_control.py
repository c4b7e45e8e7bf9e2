"""The best bounded schedules for chosen parameters, by differentiating through the solve."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core._errors import ParameterError, SolveError, TbjaxWarning
from ..core._field import count_layout
from ..core._model import Model, require_model
from ..core._parameters import check_range
from ..core._paths import assign, parameter_of
from ..core._schedules import PiecewiseLinear, Product, shape_of, value_at
from ..core._status import Status
from ..inference._forecast import continued
from ..inference._result import Fit
from ..solve._blocks import flatten_draws
from ..solve._ensemble import ensemble, solve_members
from ..solve._run import Run
from ..solve._system import Problem, Settings, as_times
from ._descent import minimise_in_box
from ._quadrature import Measure, error_of, finer_times, use_of

if TYPE_CHECKING:
    import pandas as pd

_FIT_DRAWS = 16
_MOST_FORWARD = 64  # unknowns; beyond this reverse mode is faster
_WORTH_REFINING, _WORTH_A_WARNING = 1e-3, 5e-3  # the relative error of a running cost


@dataclasses.dataclass(frozen=True)
class Control:
    """Bounds on a parameter or, if `relative`, on a factor that multiplies whatever it would have been."""

    low: float
    high: float
    relative: bool = False


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """`controls[name]` are values at `ts`, joined by straight lines. `model` follows them from `ts[0]`.

    `constraint` is the budget spent or the outcome reached. If it cannot be kept within its limit, `feasible`
    is false, and the policy is the one that comes nearest.
    """

    ts: np.ndarray
    controls: dict[str, np.ndarray]
    objective: float
    constraint: float | None
    limit: float | None
    feasible: bool
    converged: bool
    model: Model

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.controls, pd.Index(self.ts, name="time"))

    def __repr__(self) -> str:
        limited = (
            "" if self.limit is None else f"; {self.constraint:.6g} against the limit of {self.limit:.6g}"
        )
        head = (
            f"Objective {self.objective:.6g}{limited}"
            if self.feasible
            else f"No policy within the bounds meets the limit; the best gives{limited[1:]}"
        )
        return f"{head}{'' if self.converged else ' (NOT converged)'}\n{self.to_frame().round(4)}"


class _Task:
    """Maps a point of the unit box to schedules, and those to measures averaged over the draws."""

    def __init__(
        self,
        source: Model | Fit,
        controls: Mapping[str, Any],
        ts: Any,
        y0: Any,
        draws: Any,
        constant: bool,
        stiff: bool,
    ):
        self.ts, self.stiff = np.asarray(as_times(ts)), stiff
        self.fine = finer_times(self.ts)
        self.stride = (len(self.fine) - 1) // (len(self.ts) - 1)
        self.people: Any = None  # [draw, fine time]: that one unit of a rescaled model stands for
        if isinstance(source, Fit):
            self.model, draws = self._from_fit(source, y0, _FIT_DRAWS if draws is None else draws)
        else:
            require_model(source, "a control problem")
            self.model = source if y0 is None else source.with_initial(y0)
        if not isinstance(controls, Mapping) or not controls:
            raise ParameterError('controls maps parameters to bounds, such as {"detection": (0.5, 3)}.')
        self.controls = {name: self._checked(name, given) for name, given in controls.items()}
        self.shape = len(controls), 1 if constant else len(self.ts)
        draws = {} if draws is None else flatten_draws(self.model, self.model._initial_array(), draws)[0]
        self.draws = {
            path: v
            for path, v in draws.items()
            if getattr(self.controls.get(parameter_of(path)), "relative", True)
        }

    def _from_fit(self, fit: Fit, y0: Any, count: Any) -> tuple[Model, dict[str, Any]]:
        if y0 is not None or not isinstance(count, int) or count < 1 or self.ts[0] <= fit.t0:
            raise ParameterError(
                f"With a fit, ts must start after {fit.t0:g}, draws is how many to use, and there is no y0."
            )
        model, draws = continued(fit, self.ts[-1])
        draws = {path: values[:count] for path, values in draws.items()}
        states = np.maximum(ensemble(model, draws, [fit.t0, self.ts[0]], stiff=self.stiff).ys[:, -1], 0)
        if np.isnan(states).any():
            raise SolveError(f"Some of the fit's draws cannot be simulated to {self.ts[0]:g}.")
        if fit._setup.people is not None:
            baseline = ensemble(model, draws, [fit.t0, *self.fine], stiff=self.stiff).ys[:, 1:]
            people = fit._setup.people_at(self.fine) / fit._setup.posterior.heads(baseline, False)
            self.people = np.broadcast_to(people, baseline.shape[:2])
        return model.with_initial(np.median(states, 0)), draws | {
            name: size.T for name, size in model._layout.split(states.T).items()
        }

    def _checked(self, name: str, given: Any) -> Control:
        self.model._require_parameter(name)
        control = (
            given if isinstance(given, Control) else Control(*given) if np.shape(given) == (2,) else None
        )
        if control is None or not -math.inf < control.low < control.high < math.inf:
            raise ParameterError(
                f"The bounds of {name!r} must be (low, high), finite and with low below high."
            )
        if not control.relative:
            if shape_of(self.model.parameters[name]):
                raise ParameterError(
                    f"{name!r} has a value for each group, so control it with relative=True."
                )
            check_range(
                f"One bound of {name!r}", self.model.parameter_info[name].kind, [control.low, control.high]
            )
        return control

    def present(self) -> np.ndarray:
        """No change, as a point that may lie outside the box."""
        now = [
            1.0 if c.relative else float(value_at(self.model.parameters[n], self.ts[0]))
            for n, c in self.controls.items()
        ]
        return np.repeat(
            [(value - c.low) / (c.high - c.low) for value, c in zip(now, self.controls.values())],
            self.shape[1],
        )

    def values(self, u: Any) -> dict[str, Any]:
        rows = zip(self.controls.items(), u.reshape(self.shape))
        return {name: c.low + (c.high - c.low) * row * np.ones(len(self.ts)) for (name, c), row in rows}

    def steered(self, model: Model, values: dict[str, Any]) -> Model:
        schedules: dict[str, Any] = {name: PiecewiseLinear(self.ts, row) for name, row in values.items()}
        return model._with(
            {
                n: Product(model.parameters[n], s) if self.controls[n].relative else s
                for n, s in schedules.items()
            }
        )

    def runs(self, u: jax.Array, finely: bool) -> tuple[Run, dict[str, jax.Array]]:
        """A run for each draw, in people, and the controls at its times."""
        (bare, y0), values, flows = self.model._split(), self.values(u), count_layout(self.model)
        ts = jnp.asarray(self.fine if finely else self.ts)

        def member(draw: dict[str, Any]) -> Problem:
            model, start = assign(bare, y0, draw)
            return Problem(self.steered(model, values), jnp.asarray(start), ts, jnp.asarray(1e-9))

        count = max(map(len, self.draws.values()), default=1)
        (ys, counts), status = solve_members(
            jax.vmap(member, axis_size=count)(self.draws), Settings(flows.names, stiff=self.stiff)
        )
        if self.people is not None:
            people = self.people[:, :: 1 if finely else self.stride, None]
            ys, counts = ys * people, counts * (people[:, 1:] + people[:, :-1]) / 2
        runs = Run(jnp.broadcast_to(ts, (count, len(ts))), ys, status, counts, bare._layout, flows)
        return runs, {name: jnp.interp(ts, self.ts, row) if finely else row for name, row in values.items()}

    def solve(
        self,
        objective: Measure,
        constraint: Measure | None,
        limit: Any,
        iterations: int,
        checked: list[Measure],
    ) -> Policy:
        """`checked` are the measures that the user wrote."""
        u, policy = self._optimise(objective, constraint, limit, iterations, finely=False)
        error, can_refine = self._quadrature_error(u, checked)
        if error > _WORTH_REFINING and can_refine:
            _, policy = self._optimise(objective, constraint, limit, iterations, finely=True)
        elif error > _WORTH_A_WARNING:
            warnings.warn(
                f"A running cost summed over these {len(self.ts)} times is {error:.1%} off its integral. Write it "
                "as jnp.trapezoid(..., run.ts), which is then taken on finer times, or give more times.",
                TbjaxWarning,
                stacklevel=3,
            )
        if not policy.converged:
            warnings.warn(
                "The control problem did not converge. Raise max_iterations.", TbjaxWarning, stacklevel=3
            )
        return policy

    def _quadrature_error(self, u: np.ndarray, measures: list[Measure]) -> tuple[float, bool]:
        """The largest relative error of a sum over times, and whether finer times would mend it and no more."""
        random, layouts = np.random.default_rng(0), (self.model._layout, count_layout(self.model))
        ys, counts = (random.uniform(1, 2, (len(self.ts) - k, one.size)) for k, one in enumerate(layouts))
        generic = Run(self.ts, ys, np.int32(Status.OK), counts, *layouts), self.values(random.random(len(u)))  # type: ignore[arg-type]
        uses = [use_of(measure, *generic) for measure in measures]
        if not any(use.sums_over_times for use in uses):
            return 0.0, False
        runs, values = jax.jit(self.runs, static_argnums=1)(u, True)
        errors, can_refine = zip(
            *(error_of(*pair, runs, values, self.stride) for pair in zip(measures, uses))
        )
        return max(errors), all(can_refine)

    def _optimise(
        self, objective: Measure, constraint: Measure | None, limit: Any, iterations: int, finely: bool
    ) -> tuple[np.ndarray, Policy]:
        def score(run: Run, values: dict[str, jax.Array]) -> jax.Array:
            scores = [
                jnp.asarray(measure(run, values) if measure else 0.0, float)
                for measure in (objective, constraint)
            ]
            if any(one.ndim for one in scores):
                raise ParameterError("The objective, the cost and the outcome must each give one number.")
            return jnp.stack(scores)

        def both(u: jax.Array) -> Any:
            runs, values = self.runs(u, finely)
            scores = jax.vmap(score, (0, None))(runs, values).mean(0)
            return scores, (scores, runs.status.max())

        start = np.full(math.prod(self.shape), 0.5)
        compiled = jax.jit((jax.jacfwd if len(start) <= _MOST_FORWARD else jax.jacrev)(both, has_aux=True))
        slopes, (scores, status) = compiled(start)
        if not (np.isfinite(scores).all() and np.isfinite(slopes).all()):
            why = Status(int(status)).message if status else "the objective or its gradient is not a number"
            raise SolveError(f"The control problem fails midway between the bounds: {why}.")
        sizes, shift = np.abs(np.asarray(slopes)).sum(1), np.array([0.0, limit or 0.0])
        sizes = np.where(sizes > 0, sizes, 1.0)

        def function(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            slopes, (scores, _) = compiled(u)
            return (np.asarray(scores) - shift) / sizes, np.asarray(slopes) / sizes[:, None]

        def constraint_first(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            scores, slopes = function(u)
            return scores[::-1], slopes[::-1]

        feasible, converged, u = True, True, start
        if constraint is not None and scores[1] > limit:
            u, converged = minimise_in_box(constraint_first, start, False, iterations)
            feasible = bool(function(u)[0][1] <= 0)
        if feasible:
            u, converged = minimise_in_box(function, start, constraint is not None, iterations)
        scores, values = compiled(u)[1][0], self.values(u)
        reached = None if constraint is None else float(scores[1])
        return u, Policy(
            self.ts,
            values,
            float(scores[0]),
            reached,
            limit,
            feasible,
            converged,
            self.steered(self.model, values),
        )


def optimal_control(
    model: Model | Fit,
    controls: Mapping[str, Any],
    ts: Any,
    objective: Measure,
    *,
    cost: Measure | None = None,
    budget: float | None = None,
    y0: Any = None,
    draws: Any = None,
    stiff: bool = False,
    max_iterations: int = 400,
) -> Policy:
    """The schedules, with a knot at each of `ts`, that minimise `objective(run, controls)`.

    `controls` maps parameters to `(low, high)` or a `Control`. With `cost` and `budget`, the cost stays within the
    budget. Both are averaged over `draws`: as in `ensemble` for a model, or how many posterior draws for a fit.
    """
    if (cost is None) != (budget is None):
        raise ParameterError("Give both cost and budget, or neither.")
    task, measures = _Task(model, controls, ts, y0, draws, False, stiff), [objective, *filter(None, [cost])]
    return task.solve(objective, cost, budget, max_iterations, measures)


def smallest_change(
    model: Model | Fit,
    controls: Mapping[str, Any],
    ts: Any,
    outcome: Callable[[Run], Any],
    at_most: float,
    *,
    constant: bool = True,
    y0: Any = None,
    draws: Any = None,
    stiff: bool = False,
    max_iterations: int = 400,
) -> Policy:
    """The least change from `ts[0]` on that brings `outcome(run)` down to `at_most`; `feasible` says if any does.

    Its size is the mean square of each control's change as a share of its range. Unless `constant`, the controls
    may vary over `ts`. Other arguments are as in `optimal_control`.
    """
    task = _Task(model, controls, ts, y0, draws, constant, stiff)
    present = task.values(task.present())

    def effort(_: Run, values: dict[str, jax.Array]) -> Any:
        at_knots = {name: row[:: (len(row) - 1) // (len(task.ts) - 1)] for name, row in values.items()}
        return sum(
            jnp.mean(((at_knots[name] - present[name]) / (c.high - c.low)) ** 2)
            for name, c in task.controls.items()
        )

    def reached(run: Run, _: dict[str, jax.Array]) -> Any:
        return outcome(run)

    return task.solve(effort, reached, at_most, max_iterations, [reached])
