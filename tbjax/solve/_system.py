"""The differential equations that both solvers integrate: compartments, flow counts and a derivative probe."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..core._errors import ParameterError
from ..core._field import evaluate_flows, flow_totals, net_changes
from ..core._flows import Flow, with_rates
from ..core._inside import rates_on_the_side_of
from ..core._model import Model
from ..core._parameters import as_numbers
from ..core._schedules import value_at
from ..core._status import is_traced
from ..core._structure import structure_of
from ..core._times import decimal_years

OVERFLOW = 1e100
_NEXT_TO_NOTHING = 1e-30


class Problem(NamedTuple):
    """The array inputs of a solve. In lanes, every leaf has one more last axis."""

    model: Model
    y0: jax.Array
    ts: Any
    rtol: Any


class Solution(NamedTuple):
    ys: jax.Array  # [time, compartment, *lanes]
    counts: jax.Array  # [interval, flow, *lanes]


class Point(NamedTuple):
    """What is integrated. `probe` is y plus its derivative in one direction, or None."""

    y: jax.Array
    counts: jax.Array
    probe: Any


@dataclasses.dataclass(frozen=True)
class Settings:
    counted: tuple[str, ...] = ()
    atol: float | None = None
    max_steps: int = 100_000
    stiff: bool = False
    origin: float = 0.0  # from which the problem's times count, but not its schedules' dates

    def __post_init__(self) -> None:
        if self.atol is not None:
            _check_option("atol", self.atol, np.inf)
        _check_option("max_steps", self.max_steps, 2**31)
        object.__setattr__(self, "max_steps", int(self.max_steps))


def _check_option(name: str, value: Any, most: float) -> None:
    if not (isinstance(value, int | float | np.number) and 0 < value < most):
        raise ParameterError(f"{name} must be a plain number above 0 and below {most}, not {value!r}.")


def make_problem(model: Model, y0: Any, ts: Any, rtol: float) -> Problem:
    _check_option("rtol", rtol, 1)
    return Problem(*model._split(y0), as_times(ts), np.float64(rtol))


def from_origin(problem: Problem) -> tuple[Problem, float]:
    """In JAX's 32-bit mode, calendar times keep their days only if counted from the first year."""
    if jnp.result_type(float) == np.float64 or is_traced(problem.ts):
        return problem, 0.0
    origin = float(np.trunc(problem.ts[0]))
    return problem._replace(ts=problem.ts - origin), origin


def as_times(ts: Any) -> Any:
    ts = as_numbers(decimal_years(ts), "ts")
    if ts.ndim != 1 or ts.size < 2:
        raise ParameterError("ts must list at least two times: the start, and those to report.")
    if not is_traced(ts) and not (np.isfinite(ts).all() and (np.diff(ts) > 0).all()):
        raise ParameterError("ts must be finite and strictly increasing.")
    return ts


def is_valid(problem: Problem) -> jax.Array:
    if problem.y0.ndim > 1:
        return jax.vmap(is_valid, -1)(problem)
    model, y0, ts, _ = problem
    return model._valid(y0) & jnp.isfinite(ts).all() & (jnp.diff(ts) > 0).all()


def population_scale(y0: jax.Array) -> jax.Array:
    total = jnp.abs(lax.stop_gradient(y0)).sum(0)
    return jnp.where(total > 0, total, 1.0)


def shortest_step(ts: jax.Array) -> jax.Array:
    """A few units in the last place. Such a step is always taken, so a flow may switch on abruptly."""
    return 16 * jnp.finfo(ts.dtype).eps * lax.stop_gradient(jnp.maximum(jnp.abs(ts[0]), jnp.abs(ts[-1])))


def probe_direction(problem: Problem, moving: list[bool]) -> Problem:
    """A fixed, generic direction among the inputs being differentiated.

    At or near an equilibrium the state alone allows steps so long that its derivatives are wrong. Putting the
    derivative in this direction under error control prevents that.
    """
    leaves, structure = jax.tree.flatten(lax.stop_gradient(problem))
    lanes = problem.y0.ndim - 1
    random = np.random.default_rng(0)
    direction = []
    for leaf, moves in zip(leaves, moving):
        shape = leaf.shape[: leaf.ndim - lanes]
        weights = random.uniform(0.1, 0.5, shape + (1,) * lanes).astype(leaf.dtype)
        direction.append(jnp.where(leaf == 0, 1e-3, leaf) * weights if moves else jnp.zeros_like(leaf))
    result = jax.tree.unflatten(structure, direction)
    empty = (problem.y0 == 0) * population_scale(problem.y0)
    return result._replace(y0=result.y0 * jnp.where(empty > 0, empty, 1.0))


class Equations:
    """The right-hand side, in two parts so that a solver can evaluate schedules for many times at once."""

    def __init__(self, problem: Problem, settings: Settings, direction: Problem | None, reverse: bool):
        self._problem, self._settings, self._direction, self._reverse = problem, settings, direction, reverse
        self._lanes = problem.y0.shape[1:]
        self.structure = structure_of(problem.model, len(self._lanes))
        self.field = jax.jit(self._field)  # traced once, however often a solver calls it

    def start(self) -> Point:
        model, y0, ts, _ = self._problem
        counts = jax.eval_shape(lambda: self._rates(model._with(self._scheduled(model, ts[0])), y0))[1]
        probe = None if self._direction is None else lax.stop_gradient(y0) + self._direction.y0
        return Point(y0, jnp.zeros(counts.shape, counts.dtype), probe)

    def forcing(self, t: Any) -> Any:
        """The scheduled parameters at time `t`, and their derivatives along the probe."""
        model = self._problem.model
        if self._direction is None:
            return self._scheduled(model, t), None
        fixed_model, fixed_t = lax.stop_gradient((model, t))
        _, turn = jax.jvp(
            lambda model: self._scheduled(model, fixed_t), (fixed_model,), (self._direction.model,)
        )
        return self._scheduled(model, t), turn

    def _field(self, forcing: Any, point: Point) -> Point:
        model = self._problem.model._with(forcing[0])
        changes, totals = (self._guarded_rates if self._reverse else self._rates)(model, point.y)
        if self._direction is None:
            return Point(changes, totals, None)
        # The stiff solver needs the probe's Jacobian; otherwise nothing depends on it.
        model, (y, _, probe) = (
            lax.stop_gradient(model),
            point if self._settings.stiff else lax.stop_gradient(point),
        )
        along = self._direction.model._with(forcing[1]), probe - y
        slope, turn = jax.jvp(lambda model, y: self._rates(model, y)[0], (model, y), along)
        return Point(changes, totals, jnp.where(jnp.isfinite(turn), slope + turn, slope))

    def each_lane(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(function, -1, -1) if self._lanes else function

    def _scheduled(self, model: Model, t: jax.Array) -> dict[str, jax.Array]:
        at, dtype = self.each_lane(value_at), self._problem.y0.dtype
        return {name: at(schedule, t).astype(dtype) for name, schedule in model._schedules.items()}

    def _rates(self, model: Model, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        layout = model._layout

        def one_member(model: Model, sizes: dict[str, Any]) -> Any:
            sizes = {name: sizes[name] for name in layout.names}
            guarded = self._direction is not None and model.nonnegative and self.structure.has_kink_at_zero
            flows = _flows_with_inner_slopes(model, sizes) if guarded else evaluate_flows(model, sizes)
            return net_changes(flows, layout), flow_totals(flows, self._settings.counted)

        # Split and join outside vmap, which would move the lanes off the last, contiguous axis.
        changes, totals = self.each_lane(one_member)(model, layout.split(y))
        return layout.join(changes, self._lanes).astype(y.dtype), layout.join(totals, self._lanes).astype(
            y.dtype
        )

    def _guarded_rates(self, model: Model, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Reverse mode multiplies a rejected step's NaN by zero, so such a step must never hold one."""
        trial, _ = self._rates(*lax.stop_gradient((model, y)))
        sane = (jnp.abs(trial) < OVERFLOW).all(0)
        changes, totals = self._rates(model, jnp.where(sane, y, population_scale(self._problem.y0) / len(y)))
        return jnp.where(sane, changes, OVERFLOW), jnp.where(sane, totals, 0.0)


def _flows_with_inner_slopes(model: Model, sizes: dict[str, jax.Array]) -> list[Flow]:
    """For derivatives along a boundary. A guard that changes a rate there is a real switch, and is left alone."""
    structure, join = structure_of(model), model._layout.join
    y = join(sizes.values())
    inside = jnp.where(y == 0, _NEXT_TO_NOTHING, y)
    fixed = lax.stop_gradient((model, y))
    plain = join(flow.rate for flow in evaluate_flows(*fixed))
    harmless = jnp.allclose(join(rates_on_the_side_of(*fixed, inside)), plain, rtol=1e-5, atol=0)
    return with_rates(structure.flows, rates_on_the_side_of(model, y, jnp.where(harmless, inside, y)))
