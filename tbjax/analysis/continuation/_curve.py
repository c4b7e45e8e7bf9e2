"""The curve of equilibria in u = (state, parameter): its scales, and the corrector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...core._linalg import eliminate_with_pivots
from ...core._paths import assign
from .._newton import value_and_jacobian
from .._steady import Steady, steady_residual
from ._spectrum import spectrum

FOLD, BRANCH, HOPF = range(3)  # the test functions


def curve_residual(steady: Steady, parameter: str) -> Callable[[jax.Array], jax.Array]:
    return lambda u: steady_residual(
        u[:-1], steady._replace(model=assign(steady.model, None, {parameter: u[-1]})[0])
    )


class Curve(NamedTuple):
    """Two sets of scales: `fine` ones control the error, and `coarse` ones how far apart the points lie."""

    residual: Callable[[jax.Array], jax.Array]
    low: jax.Array
    high: jax.Array
    typical: jax.Array  # of each compartment, or zero where that is unknown
    rate: jax.Array
    finest: jax.Array  # below this size the parameter is resolved in even steps, and above it by ratios

    @property
    def largest(self) -> jax.Array:
        return jnp.where(self.typical.max() > 0, self.typical.max(), 1.0)

    def fine(self, u: jax.Array, peak: Any = 0.0) -> jax.Array:
        floor = jnp.maximum(
            jnp.where(self.typical > 0, 1e-3 * self.typical, 1e-7 * self.largest), 1e-3 * peak
        )
        width = self.high - self.low
        return jnp.append(jnp.abs(u[:-1]) + floor, jnp.minimum(jnp.abs(u[-1]) + self.finest, width))

    def coarse(self, u: jax.Array) -> jax.Array:
        floor = jnp.where(self.typical > 0, self.typical, 0.1 * self.largest)
        return jnp.append(jnp.maximum(4 * jnp.abs(u[:-1]), floor), self.reach(u[-1]))

    def reach(self, value: jax.Array) -> jax.Array:
        """The width of the range, or of the three decades of it that lie next to this value."""
        return jnp.minimum(1e3 * (jnp.abs(value) + self.finest), self.high - self.low)


class Point(NamedTuple):
    u: jax.Array
    tangent: jax.Array  # unscaled
    signs: jax.Array  # of the test functions; zero where unknown
    logs: jax.Array  # of their sizes
    unstable: jax.Array
    frequency_squared: jax.Array


def length(v: jax.Array) -> jax.Array:
    return jnp.sqrt((v * v).sum())


def correct(
    curve: Curve, guess: jax.Array, normal: jax.Array, scale: jax.Array, goal: Any
) -> tuple[Point, jax.Array]:
    """Newton's method across the curve, in the plane with this scaled normal. Also says if it converged fast.

    The test functions come from the last Jacobian, so they are only as accurate as `goal`.
    """
    n = len(guess) - 1

    def improve(carry: Any) -> Any:
        u, last_size, _, count, *_ = carry
        value, jacobian = value_and_jacobian(curve.residual, u)
        scaled = jacobian * scale
        weights = jnp.abs(scaled).max(1, keepdims=True) + 1e-290
        right = jnp.stack([jnp.append(-value / weights[:, 0], 0.0), jnp.eye(n + 1)[n]], 1)
        solution, pivots = eliminate_with_pivots(jnp.concatenate([scaled / weights, normal[None]]), right)
        size = jnp.abs(solution[:, 0]).max()
        hopeful = size < 0.4 * last_size
        return u + scale * solution[:, 0], size, hopeful, count + 1, jacobian, solution[:, 1], pivots, weights

    start = (guess, 2.0, True, 0, jnp.zeros((n, n + 1)), guess, guess, jnp.zeros((n, 1)))
    done = lax.while_loop(lambda c: (c[1] > goal) & c[2] & (c[3] < 8), improve, start)
    u, size, _, _, jacobian, direction, pivots, weights = done
    # So that empty compartments stay empty, also near a branch point, which magnifies rounding errors.
    u = jnp.where(jnp.abs(u) < jnp.where(guess == 0, 1e-7, 1e-10) * scale, 0.0, u)
    is_noise = (u == 0) & (jnp.arange(n + 1) < n) & (jnp.abs(direction) < 1e-7)
    direction = jnp.where(is_noise, 0.0, direction)
    tangent, coarse = direction * scale, curve.coarse(u)
    stretch = length(tangent / coarse)
    stability = spectrum(jacobian[:, :-1] * (scale[:-1] / scale[:-1, None]), curve.rate)
    # The determinant of the bordered Jacobian, with its scaling undone, changes sign at a branch point.
    determinant = jnp.log(jnp.abs(pivots) * jnp.append(weights[:, 0] / curve.rate, stretch) / scale).sum()
    signs = jnp.stack([jnp.sign(tangent[-1]), jnp.sign(pivots).prod(), stability.sign])
    logs = jnp.stack([jnp.log(jnp.abs(tangent[-1]) / stretch), determinant, stability.log_size])
    regular = jnp.abs(pivots).min() > 1e-14
    point = Point(u, tangent, signs, logs, stability.unstable, stability.frequency_squared)
    return point, (size <= jnp.maximum(goal, 1e-10)) & jnp.isfinite(stretch + u.sum()) & regular


def locate(
    curve: Curve, left: Point, right: Point, scale: jax.Array, test: Callable[[Point], jax.Array]
) -> tuple[Point, jax.Array]:
    """The zero of `test` between two points, by secant steps that each end in Newton's method."""
    normal = left.tangent / scale / length(left.tangent / scale)

    def position(point: Point) -> jax.Array:
        return (normal * (point.u - left.u) / scale).sum()

    def improve(carry: Any) -> Any:
        latest, (before, value_before), (low, high), _, _, count = carry
        here, value = position(latest), test(latest)
        aim = jnp.where(value == 0, here, here - value * (here - before) / (value - value_before))
        slack = 1e-4 * position(right)
        aim = jnp.where((aim >= low - slack) & (aim <= high + slack), aim, (low + high) / 2)
        guess = latest.u + (aim - here) * latest.tangent / (normal * latest.tangent / scale).sum()
        point, converged = correct(curve, guess, normal, scale, 1e-13)
        past = test(point) * test(left) <= 0
        bracket = jnp.where(past, low, aim), jnp.where(past, aim, high)
        return point, (here, value), bracket, jnp.abs(aim - here), converged, count + 1

    zero = jnp.zeros(())
    start = (right, (zero, test(left)), (zero, position(right)), 1.0, True, 0)
    point, _, _, change, converged, _ = lax.while_loop(
        lambda c: (c[3] > 1e-11) & c[4] & (c[5] < 60), improve, start
    )
    return point, jnp.logical_and(converged, change < 1e-8)
