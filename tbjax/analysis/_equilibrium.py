"""An equilibrium and its linear stability."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core._derivatives import mark_failed, shield
from ..core._state import Layout, State
from ..core._status import Status, is_traced
from ._hurwitz import hurwitz_determinants
from ._newton import tolerance
from ._steady import Steady

if TYPE_CHECKING:
    import pandas as pd


class Equilibrium(eqx.Module):
    """A steady state. `equilibrium["I"]` is short for `equilibrium.state["I"]`."""

    y: jax.Array
    jacobian: jax.Array
    status: jax.Array
    _conserved: jax.Array
    _layout: Layout = eqx.field(static=True)
    _units: jax.Array | None = None  # of each compartment in `_conserved`

    @property
    def state(self) -> State:
        return State._of(self._layout, self.y)

    @property
    def ok(self) -> jax.Array:
        return self.status == Status.OK

    def __getitem__(self, name: str) -> jax.Array:
        return self.state[name]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.y, dtype=dtype)

    @property
    def eigenvalues(self) -> jax.Array:
        """Ascending by real part, without the zero that each conserved total adds.

        Traced or batched, the length is fixed, and NaN stands first in the place of each one removed.
        """
        values, removed, _ = _spectrum(self.jacobian, self._conserved, self._units)
        return values if is_traced(values) or values.ndim > 1 else values[int(removed) :]

    @property
    def stable(self) -> Any:
        """Whether every eigenvalue has a negative real part."""
        values, _, margin = _spectrum(self.jacobian, self._conserved, self._units)
        stable = self.ok & ~(values.real >= -margin[..., None]).any(-1)
        return stable if is_traced(stable) or stable.ndim else bool(stable)

    @property
    def characteristic_polynomial(self) -> np.ndarray:
        """[1, a1, ..., an] in x^n + a1 x^(n-1) + ... + an, whose roots are `eigenvalues`."""
        return np.atleast_1d(np.poly(np.asarray(self.eigenvalues)).real)

    @property
    def routh_hurwitz(self) -> np.ndarray:
        """The Hurwitz determinants a1, a1 a2 - a3, ... The equilibrium is stable exactly if all are positive."""
        return hurwitz_determinants(np.asarray(self.eigenvalues))

    def to_frame(self) -> "pd.DataFrame":
        """One row for each equilibrium: the compartments, and `stable`."""
        import pandas as pd

        frame = pd.DataFrame(np.reshape(self.y, (-1, self._layout.size)), columns=self._layout.labels)
        frame.insert(len(frame.columns), "stable", np.ravel(self.stable), allow_duplicates=True)
        return frame

    def __repr__(self) -> str:
        if is_traced(self) or self.y.ndim > 1:
            return f"Equilibrium(y of shape {self.y.shape})"
        if not self.ok:
            return f"No equilibrium: {Status(int(self.status)).message}"
        return f"{'Stable' if self.stable else 'Unstable'} equilibrium at {self.state}"


def equilibrium_at(z: jax.Array, steady: Steady, status: jax.Array, inputs: Any) -> Equilibrium:
    """NaN unless the status is OK, also in its derivatives with respect to `inputs`."""
    ok, units = status == Status.OK, steady.units
    jacobian = units.unscaled_matrix(jax.jacfwd(units.field, 1)(shield(steady.model, ok), z))
    y, jacobian = mark_failed((steady.state(z), jacobian), ok, inputs)
    return Equilibrium(y, jacobian, status, steady.conserved, steady.model._layout, units.divisor)


@jax.jit
def _spectrum(jacobian: jax.Array, conserved: jax.Array, units: jax.Array | None) -> tuple[jax.Array, ...]:
    """The eigenvalues, how many are removed, and the size below which a real part is rounding."""
    if units is not None:
        jacobian = jacobian * units[..., None, :] / units[..., None]
    # Pulling on the conserved totals moves their zeros to the far left and leaves the rest as they are.
    pull = 2 * jnp.abs(jacobian).sum(-1, keepdims=True).max(-2, keepdims=True)
    shifted = jacobian - jnp.where(pull > 0, pull, 1.0) * conserved
    known = jnp.isfinite(shifted).all((-2, -1))[..., None]
    values = jnp.sort(jnp.linalg.eigvals(jnp.where(known[..., None], shifted, 0.0)))
    removed = jnp.round(jnp.trace(conserved, axis1=-2, axis2=-1))
    values = jnp.where(known & (jnp.arange(values.shape[-1]) >= removed[..., None]), values, jnp.nan)
    return values, removed, tolerance(1e-13) * jnp.abs(jacobian).max((-2, -1))
