"""The disease-free state."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..core._derivatives import implicit_root, shield
from ..core._errors import EquilibriumError, ModelError, TbjaxWarning
from ..core._linalg import matmul
from ..core._model import Model, require_model
from ..core._status import Status, eager_failure, first_failure
from ..core._structure import structure_of
from ..solve._diagnosis import counter_in_a_rate, undefined_flow
from ._cure import cured
from ._equilibrium import Equilibrium, equilibrium_at
from ._newton import decays, follow, newton, tolerance, without_dust
from ._steady import Steady, embed, gains_and_losses, pull_back, steady_problem
from ._units import find_units, infected_mask

_IN_32_BITS = "JAX is in 32-bit mode, where slow flows beside fast ones are lost. Unset JAX_ENABLE_X64"


class DiseaseFree(NamedTuple):
    z: jax.Array
    status: jax.Array
    steady: Steady  # of the uninfected compartments alone


def disease_free(model: Model, y0: Any = None) -> Equilibrium:
    """The stable state at which the population settles, from its start, with nobody infected.

    A closed population takes its totals from the initial state, with the infected and the recovered counted
    as susceptible again. Traceable, and differentiable in the parameters and `y0`.
    """
    model, y0 = prepare(model, y0, "disease_free")
    result = disease_free_or_nan(model, y0)
    raise_on_failure(model, y0, result.status, f"{model._name} has no disease-free state")
    return result


def has_infection(model: Model) -> bool:
    return 0 < len(model.infected) < len(model.compartments)


def prepare(model: Model, y0: Any, verb: str, needs_infection: bool = True) -> tuple[Model, Any]:
    require_model(model, verb)
    if needs_infection and not has_infection(model):
        raise ModelError(
            f"{verb} needs some, but not all, compartments of {model._name} to be listed in `infected`."
        )
    return model._constant(verb)._split(y0)


def warn_of_32_bits(verb: str) -> None:
    if jnp.result_type(float) != np.float64:
        warnings.warn(f"{verb} is unreliable: {_IN_32_BITS}.", TbjaxWarning, stacklevel=3)


def raise_on_failure(model: Model, y0: Any, status: jax.Array, headline: str) -> None:
    failure = eager_failure(status)
    if failure is None:
        return
    reason = failure.message
    if undefined := undefined_flow(model, y0) or undefined_flow(model, cured(model, y0)):
        reason = undefined
    elif failure == Status.INFECTION_WITHOUT_CONTACT:
        z, _, steady = find_disease_free(model, y0)
        leaks = [
            flow._label
            for flow in steady.units.flows(model, z)
            if flow.target in model.infected and np.any(flow.rate != 0)
        ]
        reason += f", through {', '.join(leaks)}. Set the rate of such flows to zero to get a threshold"
    elif failure == Status.NO_STEADY_POPULATION and (counter := counter_in_a_rate(model)):
        reason = counter
    elif jnp.result_type(float) != np.float64:
        reason = f"{_IN_32_BITS}. If that does not help: {reason}"
    raise EquilibriumError(f"{headline}: {reason}.")


@jax.jit
def disease_free_or_nan(model: Model, y0: jax.Array) -> Equilibrium:
    z, status, steady = find_disease_free(model, y0)
    infected = infected_mask(model)
    spread = jnp.asarray(np.eye(len(z))[:, ~infected])
    conserved = matmul(matmul(spread, steady.conserved), spread.T) + jnp.diag(infected & ~steady.units.active)
    return equilibrium_at(z, steady._replace(conserved=conserved), status, (model, y0))


def _residual(x: jax.Array, steady: Steady) -> jax.Array:
    healthy = ~infected_mask(steady.model)
    change = steady.units.field(steady.model, embed(x, healthy))[np.flatnonzero(healthy)]
    return change - pull_back(steady, x - steady.z0[np.flatnonzero(healthy)])


def find_disease_free(model: Model, y0: jax.Array) -> DiseaseFree:
    x, status, steady = _search(*lax.stop_gradient((model, y0)))
    model, y0 = shield((model, y0), status == Status.OK)
    steady = steady._replace(model=model, y0=cured(model, y0))
    return DiseaseFree(embed(implicit_root(_residual, x, steady), ~infected_mask(model)), status, steady)


def _search(model: Model, y0: jax.Array) -> tuple[jax.Array, jax.Array, Steady]:
    healthy = ~infected_mask(model)
    steady = steady_problem(model, cured(model, y0), find_units(model, y0), healthy)
    start = steady.z0[np.flatnonzero(healthy)]
    stable: Any = True
    if structure_of(model).is_passive_without_infection:
        x, found = newton(lambda x: _residual(x, steady), start, steady.scale, positive=False)
        x = without_dust(x)
    else:
        x, jacobian, found = follow(lambda x: _residual(x, steady), start, steady.scale, steady.pull)
        stable = decays(jacobian - tolerance(1e-11) * steady.pull * jnp.eye(len(x)))  # neutral will do
    if model.nonnegative:
        found &= (x >= 0).all() & (x.sum() > tolerance(1e-14) * steady.scale)
    gains, losses = gains_and_losses(model, steady.units, embed(x, healthy))
    sealed = (healthy | (jnp.abs(gains - losses) <= tolerance(1e-14) * jnp.abs(gains))).all()
    status = first_failure(
        (model._valid(y0), Status.INVALID_INPUT),
        (found, Status.NO_STEADY_POPULATION),
        (sealed, Status.INFECTION_WITHOUT_CONTACT),
        (stable, Status.UNSTABLE_POPULATION),
    )
    return x, status, steady
