"""The next-generation matrices themselves."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from scipy.sparse import csgraph

from ..core._derivatives import mark_failed
from ..core._model import Model
from ..core._status import Status, first_failure, is_traced
from ._disease_free import prepare
from ._perron import perron_root
from ._r0 import linearise_at_disease_free, next_generation_matrix, raise_unless_defined
from ._units import infected_mask

if TYPE_CHECKING:
    import pandas as pd


class NextGeneration(eqx.Module):
    """`K` = `F` `V`^-1. K[i, j] is the new infections in compartment i from one person who enters j."""

    F: jax.Array
    V: jax.Array
    K: jax.Array
    r0: jax.Array
    status: jax.Array
    compartments: tuple[str, ...] = eqx.field(static=True)

    @property
    def strains(self) -> dict[tuple[str, ...], float]:
        """The reproduction number of each set of compartments that sustains its own infection."""
        new, transitions, matrix = map(np.asarray, (self.F, self.V, self.K))
        _, part = csgraph.connected_components((new != 0) | (transitions != 0), connection="strong")
        strains = {}
        for label in dict.fromkeys(part):
            members = np.flatnonzero(part == label)
            if new[np.ix_(members, members)].any():
                radius = np.abs(np.linalg.eigvals(matrix[np.ix_(members, members)])).max()
                strains[tuple(self.compartments[i] for i in members)] = float(radius)
        return strains

    def to_frame(self) -> "pd.DataFrame":
        """K, labelled."""
        import pandas as pd

        return pd.DataFrame(
            np.asarray(self.K), index=list(self.compartments), columns=list(self.compartments)
        )

    def __repr__(self) -> str:
        if is_traced(self) or self.r0.ndim:
            return f"NextGeneration(K of shape {self.K.shape})"
        return f"Next-generation matrix, R0 = {self.r0:.9g}\n{self.to_frame()}"


def next_generation(model: Model, y0: Any = None) -> NextGeneration:
    """F, V and K over the infected compartments at the disease-free state. Traceable and differentiable."""
    model, y0 = prepare(model, y0, "next_generation")
    result = _next_generation(model, y0)
    raise_unless_defined(model, y0, result.status, f"R0 of {model._name} is undefined")
    return result


@jax.jit
def _next_generation(model: Model, y0: jax.Array) -> NextGeneration:
    new, transitions, status, units = linearise_at_disease_free(model, y0)
    matrix, sound = next_generation_matrix(new, transitions)
    status = first_failure((status == Status.OK, status), (sound, Status.BAD_NEXT_GENERATION))
    infected = np.flatnonzero(infected_mask(model))
    matrices = [units.unscaled_matrix(one, infected) for one in (new, transitions, matrix)]
    parts = mark_failed((*matrices, perron_root(matrix)), status == Status.OK, (model, y0))
    labels = tuple(label for label, infected in zip(model._layout.labels, infected_mask(model)) if infected)
    return NextGeneration(parts[0], parts[1], parts[2], parts[3], status, labels)
