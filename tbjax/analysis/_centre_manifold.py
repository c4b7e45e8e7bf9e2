"""The direction of the bifurcation at R0 = 1 (Castillo-Chavez and Song 2004)."""

import functools
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core._derivatives import mark_failed, shield
from ..core._errors import EquilibriumError
from ..core._linalg import solve
from ..core._model import Model
from ..core._paths import assign, scalar_parameter
from ..core._state import Layout, State, show
from ..core._status import Status, eager_failure, first_failure, is_traced
from ._disease_free import find_disease_free, prepare, warn_of_32_bits
from ._r0 import linearise_infection
from ._steady import embed, steady_problem, steady_residual
from ._threshold import explain_missing_threshold, threshold_and_status
from ._units import Units, infected_mask

if TYPE_CHECKING:
    import pandas as pd


class CentreManifold(eqx.Module):
    """`a` = v·f_xx(w, w) and `b` = v·f_xp w at the `threshold`, where J w = 0 and v J = 0.

    The infectious entries of `w` add up to 1, and v·w = 1.
    """

    a: jax.Array
    b: jax.Array
    threshold: jax.Array
    _vectors: jax.Array
    status: jax.Array
    parameter: str = eqx.field(static=True)
    _layout: Layout = eqx.field(static=True)

    @property
    def w(self) -> State:
        return State._of(self._layout, self._vectors[..., 0, :])

    @property
    def v(self) -> State:
        return State._of(self._layout, self._vectors[..., 1, :])

    @property
    def ok(self) -> jax.Array:
        return self.status == Status.OK

    @property
    def backward(self) -> Any:
        """Whether the endemic branch sets off into R0 < 1. In a batch, false also where `ok` is."""
        return self.a > 0 if is_traced(self.a) or self.a.ndim else bool(self.a > 0)

    @property
    def direction(self) -> str:
        return "backward" if self.a > 0 else "forward" if self.a < 0 else "undecided"

    @property
    def branch_slope(self) -> jax.Array:
        """The number infectious on the endemic branch, per unit of the parameter."""
        return -2 * self.b / self.a

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns = ("threshold", "a", "b", "branch_slope", "backward")
        return pd.DataFrame({name: np.ravel(getattr(self, name)) for name in columns})

    def __repr__(self) -> str:
        if is_traced(self) or self.a.ndim:
            return f"CentreManifold(a={show(self.a)}, b={show(self.b)})"
        return (
            f"{self.direction.capitalize()} bifurcation at {self.parameter} = {self.threshold:.9g}: "
            f"a = {self.a:.6g}, b = {self.b:.6g}"
        )


def centre_manifold(model: Model, parameter: str, y0: Any = None) -> CentreManifold:
    """Castillo-Chavez and Song's a and b, where `parameter` brings R0 to 1. Traceable and differentiable.

    The infectious compartments are those that cause new infections. `b` follows the disease-free state if the
    parameter moves it, as a vaccination rate does.
    """
    model, y0 = prepare(model, y0, "centre_manifold")
    scalar_parameter(model, parameter)
    warn_of_32_bits("centre_manifold")
    value, status, nearest = threshold_and_status(model, y0, parameter)
    explain_missing_threshold(model, y0, parameter, status, nearest)
    result = _centre_manifold(model, y0, value, status, parameter)
    if failure := eager_failure(result.status):
        raise EquilibriumError(
            f"The centre-manifold theorem does not apply to {model._name}: {failure.message}."
        )
    return result


@functools.partial(jax.jit, static_argnums=4)
def _centre_manifold(
    model: Model, y0: jax.Array, value: jax.Array, status: jax.Array, parameter: str
) -> CentreManifold:
    inputs = model, y0
    model, y0, value = shield((model, y0, value), status == Status.OK)

    def critical(value: jax.Array) -> tuple[tuple[Model, jax.Array], Units]:
        changed, _ = assign(model, y0, {parameter: value})
        z, _, steady = find_disease_free(changed, y0)
        return (changed, z), steady.units

    (at, z), along, units = jax.jvp(critical, (value,), (jnp.ones_like(value),), has_aux=True)
    infected = infected_mask(model)
    new, transitions, _ = linearise_infection(at, z, units)
    infectious = units.unscaled(embed(1.0 * (new != 0).any(0), infected))
    jacobian = jax.jacfwd(steady_residual)(z, steady_problem(at, y0, units))
    w = _null_vector(jacobian, 1.0 * (infected & units.active), infectious)
    ones = np.ones(len(new))
    v = embed(_null_vector((new - transitions).T, ones, ones), infected)
    v /= (v * w).sum()

    def growth(model: Model, z: jax.Array) -> jax.Array:
        return (v * jax.jvp(lambda z: units.field(model, z), (z,), (w,))[1]).sum()

    a = jax.jvp(lambda z: growth(at, z), (z,), (w,))[1]
    b = jax.jvp(growth, (at, z), along)[1]
    simple = jnp.isfinite(a + b) & (jnp.abs(w).max() * infectious.max() < 1e12)
    vectors = jnp.stack([units.unscaled(w), units.scaled(v)])
    status = first_failure((status == Status.OK, status), (simple, Status.NOT_SIMPLE))
    a, b, value, vectors = mark_failed((a, b, value, vectors), status == Status.OK, inputs)
    return CentreManifold(a, b, value, vectors, status, parameter, model._layout)


def _null_vector(matrix: jax.Array, outside_range: Any, weights: Any) -> jax.Array:
    """x with `matrix` x = 0 and `weights`·x = 1."""
    bordered = jnp.block([[matrix, outside_range[:, None]], [weights[None], jnp.zeros((1, 1))]])
    return solve(bordered, jnp.eye(len(bordered))[-1])[:-1]
