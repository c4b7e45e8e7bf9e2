"""Iterations that find a steady state, and a test of its stability. None may be differentiated through."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..core._linalg import eliminate, eliminate_with_pivots, matmul

Residual = Callable[[jax.Array], jax.Array]

_RUNAWAY = 1e14  # times the population. That far out, births and other small flows are lost to rounding.
_MOST_CHANGE = 0.15  # of a compartment in one step of `follow`


def tolerance(in_64_bits: float) -> float:
    """The tolerance that asks for the same share of the digits that JAX now computes with."""
    return in_64_bits ** (math.log(jnp.finfo(jnp.result_type(float)).eps) / math.log(np.finfo(float).eps))


def value_and_jacobian(function: Residual, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    basis = np.eye(len(x))
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), 1, (None, -1))(basis)


def without_dust(y: jax.Array, total: Any = None) -> jax.Array:
    """Rounding leaves specks in compartments that should be exactly empty."""
    return jnp.where(
        jnp.abs(y) <= 2 * tolerance(1e-14) * (jnp.abs(y).sum() if total is None else total), 0.0, y
    )


def _is_small(step: jax.Array, x: jax.Array, total: jax.Array) -> jax.Array:
    return (jnp.abs(step) <= tolerance(1e-8) * jnp.abs(x) + tolerance(1e-14) * total).all()


def newton(
    residual: Residual,
    x: jax.Array,
    scale: jax.Array,
    *,
    positive: bool,
    people: slice = slice(None),
    repel: Any = None,
    conserved: jax.Array | None = None,
    iterations: Any = 60,
) -> tuple[jax.Array, jax.Array]:
    """A root near `x`, and whether the iteration converged. `scale` is the size of the population.

    With `positive`, no entry falls by more than 95% in one step. `repel` weights a sum of entries whose zero
    is deflated away, so that the search cannot fall into the disease-free state. That leaves alone the part of a step
    which restores the `conserved` totals, whose error would otherwise never die down.
    """

    def improve(carry: Any) -> Any:
        x, _, count = carry
        value, jacobian = value_and_jacobian(residual, x)
        total = jnp.abs(x[people]).sum()
        step = jnp.where((value == 0).all(), 0.0, -eliminate(jacobian, value))
        # A state that has run away dwarfs its small compartments, and its steps look small although their
        # equations are not met. So each equation is held to its own terms, with a floor that cannot grow.
        terms = (jnp.abs(jacobian) * (jnp.abs(x) + 1e-6 * jnp.minimum(total, scale))).sum(1)
        is_met = ((jnp.abs(value) <= tolerance(1e-6) * terms) & (terms < jnp.inf) | (value == 0)).all()
        size = jnp.abs(step)
        if repel is not None:
            weight = (repel * x).sum()
            restoring = 0.0 if conserved is None else matmul(conserved, step)
            step = restoring + (step - restoring) / jnp.where(
                weight > 0, 1 + (repel * step).sum() / weight, 1.0
            )
        done = is_met & _is_small(jnp.maximum(size, jnp.abs(step)), x, total) & (total < _RUNAWAY * scale)
        return (
            jnp.maximum(x + step, jnp.where(done, 0.0, 0.05 * x)) if positive else x + step,
            done,
            count + 1,
        )

    def unfinished(carry: Any) -> jax.Array:
        x, converged, count = carry
        return ~converged & (count < iterations) & jnp.isfinite(x).all()

    x, converged, _ = lax.while_loop(unfinished, improve, (x, False, 0))
    return x, converged & jnp.isfinite(x).all()


def follow(
    residual: Residual, x: jax.Array, scale: jax.Array, rate: jax.Array
) -> tuple[jax.Array, jax.Array, Any]:
    """Where dx/dt = `residual(x)` comes to rest, the Jacobian there, and whether it does.

    Implicit Euler steps lengthen until they are Newton's, which alone would leap to any root, stable or not.
    `rate` is typical of the fastest change.
    """
    eye, longest = jnp.eye(len(x)), 1 / (tolerance(1e-16) * rate)

    def advance(carry: Any) -> Any:
        x, _, span, _, count = carry
        value, jacobian = value_and_jacobian(residual, x)
        step, pivots = eliminate_with_pivots(eye / span - jacobian, value)
        change = (jnp.abs(step) / (jnp.abs(x) + 1e-3 * scale)).max() / _MOST_CHANGE
        # A step that outlasts some growth turns the determinant's sign, and would go against the flow.
        accept = (change <= 1) & ((jnp.sign(pivots).prod() > 0) | (value == 0).all())
        done = accept & (span >= longest) & _is_small(step, x, scale)
        span = jnp.minimum(span * jnp.where(accept, jnp.minimum(0.7 / change, 100.0), 0.25), longest)
        return jnp.where(accept, x + step, x), jacobian, span, done, count + 1

    def unfinished(carry: Any) -> jax.Array:
        x, jacobian, _, done, count = carry
        return ~done & (count < 3000) & (jnp.abs(x).sum() < _RUNAWAY * scale) & jnp.isfinite(jacobian).all()

    x, jacobian, _, done, _ = lax.while_loop(unfinished, advance, (x, eye, 0.1 / rate, False, 0))
    return without_dust(x, jnp.maximum(jnp.abs(x).sum(), scale)), jacobian, done


def decays(jacobian: jax.Array) -> jax.Array:
    """Stability without an eigensolver: do the powers of the Cayley transform vanish?"""
    scaled, eye = jacobian / jnp.abs(jacobian).max(), jnp.eye(len(jacobian))

    def undecided(carry: Any) -> jax.Array:
        size = jnp.abs(carry[0]).sum()
        return (size > 0.5) & (size < 1 / tolerance(1e-80)) & (carry[1] < 50)

    cayley = eliminate(eye - scaled, eye + scaled)
    power, _ = lax.while_loop(undecided, lambda c: (matmul(c[0], c[0]), c[1] + 1), (cayley, 0))
    return jnp.abs(power).sum() <= 0.5
