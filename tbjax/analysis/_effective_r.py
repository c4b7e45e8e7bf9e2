"""The effective reproduction number along a trajectory."""

import jax
import jax.numpy as jnp
import numpy as np

from ..core._errors import EquilibriumError, ModelError
from ..core._field import channel_rates, channels
from ..core._linalg import matmul
from ..core._model import Model, require_model
from ..core._status import is_traced
from ..solve._run import Run
from ._disease_free import prepare
from ._perron import perron_root
from ._r0 import check_marking, next_generation_matrix
from ._units import Units, find_units, infected_mask


def effective_r(model: Model, run: Run) -> jax.Array:
    """The infections that one infection would cause if all per-capita rates stayed as at each time of `run`.

    It is R0 at the disease-free state and exactly 1 at an endemic one. For an SIR model it is R0 S / N.
    """
    require_model(model, "effective_r")
    prepare(model.at(0.0), None, "effective_r")
    if not isinstance(run, Run) or run.ys.ndim != 2 or run._compartments != model._layout:
        raise ModelError("effective_r takes a model and one run of that model, from tb.simulate.")
    values = _along(model._split()[0], run.ts, run.ys)
    if not is_traced(values) and np.isnan(values).any():
        raise EquilibriumError(
            f"The effective reproduction number is undefined at time {run.ts[np.isnan(values).argmax()]:g}: "
            "a flow is negative, or an infected compartment cannot be left."
        )
    return values


@jax.jit
def _along(model: Model, ts: jax.Array, ys: jax.Array) -> jax.Array:
    check_marking(model)
    units = find_units(model.at(ts[0]), ys[-1])
    return jax.lax.map(lambda point: _at_state(model.at(point[0]), point[1], units), (ts, ys))


def _at_state(model: Model, y: jax.Array, units: Units) -> jax.Array:
    mask, parts = infected_mask(model), channels(model)
    infected = np.flatnonzero(mask)
    y = jnp.where(mask, jnp.maximum(y, 1e-8 * units.margin), y)  # per-capita rates need somebody there
    is_empty = y[infected] == 0
    sizes, rates = y[infected] + is_empty, channel_rates(model, y)
    leaves, enters = (1.0 * (end[:, None] == infected) for end in (parts.source, parts.target))
    # A transfer is due to its source. Any other gain is shared among the compartments that drive it.
    drive = jnp.maximum(jax.jacfwd(channel_rates, 1)(model, y)[:, infected] * y[infected], 0.0) * (1 - leaves)
    total = drive.sum(1, keepdims=True)
    is_transfer = (leaves.any(1) & ~parts.is_infection)[:, None]
    cause = jnp.where(is_transfer, leaves, drive / jnp.where(total > 0, total, 1.0)) * rates[:, None] / sizes
    new = matmul((enters * parts.is_infection[:, None]).T, cause)
    transitions = jnp.diag(matmul(leaves.T, rates) / sizes + is_empty)
    transitions -= matmul((enters * ~parts.is_infection[:, None]).T, cause)
    matrix, sound = next_generation_matrix(new, transitions)
    return jnp.where(sound, perron_root(matrix), jnp.nan)
