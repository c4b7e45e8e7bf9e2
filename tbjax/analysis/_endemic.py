"""Equilibria with infection."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..core._derivatives import implicit_root, shield
from ..core._errors import EquilibriumError
from ..core._flows import Infection
from ..core._kernel import one_kernel
from ..core._linalg import eliminate
from ..core._model import Model
from ..core._people import known_people
from ..core._status import Status, eager_failure, first_failure
from ..solve._diagnosis import counter_in_a_rate, undefined_flow
from ._disease_free import prepare, warn_of_32_bits
from ._equilibrium import Equilibrium, equilibrium_at
from ._newton import decays, newton, value_and_jacobian
from ._r0 import r0_and_status
from ._steady import Steady, steady_problem, steady_residual, without_specks
from ._units import infected_mask, mask_of

RELAXATION = 300  # steps
# Shares of the population infected, from which the search starts in turn.
_SHARES = np.array([0.9, 0.9, 0.6, 0.3, 0.99, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6])


def endemic(model: Model, y0: Any = None) -> Equilibrium:
    """An equilibrium with infection: a stable one if there is one, searching from high prevalence down.

    Traceable and differentiable. Where there is none this raises `EquilibriumError`, or gives NaN if traced.
    `y0` sets any conserved totals.
    """
    model, y0 = prepare(model, y0, "endemic")
    warn_of_32_bits("endemic")
    result = _endemic(model, y0)
    if failure := eager_failure(result.status):
        if undefined := undefined_flow(model, y0) or counter_in_a_rate(model):
            raise EquilibriumError(f"{model._name} has no endemic state: {undefined}.")
        value, status = r0_and_status(model, y0)
        why = f" R0 is {value:.6g}." if status == Status.OK else ""
        raise EquilibriumError(f"{model._name}: {failure.message}.{why}")
    return result


@jax.jit
def _endemic(model: Model, y0: jax.Array) -> Equilibrium:
    return equilibrium_at(*find_endemic(model, y0), (model, y0))


def find_endemic(model: Model, y0: jax.Array) -> tuple[jax.Array, Steady, jax.Array]:
    """The scaled state, the equations that it solves, and its status."""
    z, found, *rest = _search(*lax.stop_gradient((model, y0)))
    status = first_failure((model._valid(y0), Status.INVALID_INPUT), (found, Status.NO_ENDEMIC_STATE))
    steady = Steady(*shield((model, y0), status == Status.OK), *rest)
    return implicit_root(steady_residual, z, steady), steady, status


def find_sustained(model: Model, y0: jax.Array, share: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The equilibrium with this share of people infected, under whatever multiple of transmission sustains it."""
    x, found, *rest = _search_sustained(*lax.stop_gradient((model, y0, share)))
    found &= model._valid(y0)
    model, y0, share = shield((model, y0, share), found)
    steady = Steady(model, y0, *rest)
    return steady.state(implicit_root(_sustained_residual, x, (steady, share, _heads(steady)))[:-1]), found


def _heads(steady: Steady) -> Any:
    """How many people, in proportion, one scaled unit of each compartment stands for."""
    heads = steady.units.unscaled(1.0 * mask_of(steady.model, known_people(steady.model)))
    return heads / heads.max()


def _sustained_residual(x: jax.Array, args: tuple[Steady, jax.Array, Any]) -> jax.Array:
    (steady, share, heads), z, multiple = args, x[:-1], x[-1]
    model, units = steady.model, steady.units
    infections = [flow for flow in units.flows(model, z) if isinstance(flow, Infection)]
    change = steady_residual(z, steady) + (multiple - 1) * units.change(model, infections)
    return jnp.append(change, steady.pull * ((infected_mask(model) - share) * heads * z).sum())


def seed_state(steady: Steady, share: Any, weights: Any = 1.0) -> jax.Array:
    """A state with this share infected, spread over compartments in proportion to `weights`."""
    infected, weights = infected_mask(steady.model), weights * steady.units.active
    sick, healthy = weights * infected, weights * ~infected
    return steady.scale * (share * sick / sick.sum() + (1 - share) * healthy / healthy.sum())


def sustain(
    steady: Steady, y: jax.Array, share: jax.Array, iterations: Any = 60, heads: Any = 1.0
) -> tuple[jax.Array, jax.Array]:
    """Newton's method for the state followed by the multiple of transmission."""

    def residual(x: jax.Array) -> jax.Array:
        return _sustained_residual(x, (steady, share, heads))

    return newton(
        residual, jnp.append(y, 1.0), steady.scale, positive=True, people=slice(-1), iterations=iterations
    )


def relax(steady: Steady, y: jax.Array, iterations: Any) -> jax.Array:
    """Follow the dynamics roughly, in ever longer implicit steps, towards a stable state.

    In logarithms, and with a trickle into every compartment, a strain that can invade does so.
    """
    trickle = 1e-12 * steady.pull * y.sum()

    def advance(carry: Any) -> Any:
        logs, span, count = carry
        growth, jacobian = value_and_jacobian(
            lambda z: (steady_residual(jnp.exp(z), steady) + trickle) / jnp.exp(z), logs
        )
        step = eliminate(jnp.eye(len(y)) / span - jacobian, growth)
        size = jnp.abs(step).max()
        return (
            jnp.where(size < 2, logs + step, logs),
            span * jnp.where(size < 2, jnp.minimum(0.8 / size, 1.5), 0.3),
            count + 1,
        )

    start = (jnp.log(y + 1e-12 * y.sum()), 0.1 / steady.pull, 0)
    logs, *_ = lax.while_loop(lambda c: (c[2] < iterations) & (c[1] * steady.pull < 1e7), advance, start)
    return jnp.where((iterations > 0) & steady.units.active, jnp.exp(logs), y)


def settle(
    steady: Steady, y: jax.Array, share: jax.Array, iterations: Any = (0, 25, 60)
) -> tuple[jax.Array, jax.Array]:
    """An equilibrium with infection. `iterations` are spent on `relax`, on `sustain`, and on Newton's method."""
    infected = infected_mask(steady.model)
    z, _ = sustain(steady, relax(steady, y, iterations[0]), share, iterations[1])
    y = jnp.where(jnp.isfinite(z).all(), z[:-1], y)
    y, converged = newton(
        lambda y: steady_residual(y, steady),
        y,
        steady.scale,
        positive=True,
        repel=1.0 * infected,
        conserved=steady.conserved,
        iterations=iterations[2],
    )
    y, converged = without_specks(steady, y, converged)
    return y, converged & ((infected * y).sum() > 1e-12 * y.sum())


@one_kernel
def _search_sustained(model: Model, y0: jax.Array, share: jax.Array) -> tuple[Any, ...]:
    steady = steady_problem(model, y0)
    z, found = sustain(steady, seed_state(steady, share), share, heads=_heads(steady))
    return z, found & (z[-1] > 1e-9), *steady[2:]


@one_kernel
def _search(model: Model, y0: jax.Array) -> tuple[Any, ...]:
    steady = steady_problem(model, y0)
    infected = infected_mask(model)
    # First with every strain present evenly, then with one compartment after another in the lead.
    leads = np.where(np.eye(len(y0), dtype=bool)[infected][:8] | ~infected, 1.0, 1e-4)
    weights = np.concatenate([np.ones((len(_SHARES), len(y0))), np.repeat(leads, 2, 0)])
    shares = np.concatenate([_SHARES, np.tile([0.5, 0.01], len(leads))])

    def attempt(carry: Any) -> Any:
        best, found, _, index = carry
        share = jnp.asarray(shares)[index]
        effort = RELAXATION * (index == 1), 25 * (index != 1), 60
        y, converged = settle(steady, seed_state(steady, share, jnp.asarray(weights)[index]), share, effort)
        stable = converged & decays(jax.jacfwd(steady_residual)(y, steady))
        better = stable | (converged & (~found | ((infected * (y - best)).sum() > 0)))
        return jnp.where(better, y, best), found | converged, stable, index + 1

    start = (seed_state(steady, 0.5), False, False, 0)
    y, found, _, _ = lax.while_loop(lambda c: ~c[2] & (c[3] < len(shares)), attempt, start)
    return y, found, *steady[2:]
