"""How much of a step is carried out, where that changes from one date to the next."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics._types import AnyArray


class Phases(NamedTuple):
    """As `Steps`, but with times that are known even where the values are traced."""

    times: Float[np.ndarray, " time"]
    values: Float[AnyArray, " time+1"]


Share = float | Array | Phases
"""How much of a step is carried out, from 0 to 1."""


def share_at(share: Share, times: Float[np.ndarray, " time"]) -> Float[AnyArray, " time"]:
    if isinstance(share, Phases):
        return share.values[np.searchsorted(share.times, times, "right")]
    return share * np.ones(len(times))


def product(*shares: Share) -> Share:
    times = np.unique([time for share in shares if isinstance(share, Phases) for time in share.times])
    if not times.size:
        return math.prod(shares)  # type: ignore[type-var, return-value]
    return Phases(times, math.prod(share_at(share, np.append(-math.inf, times)) for share in shares))  # type: ignore[arg-type]


def stopping(stop: float | None) -> Share:
    return 1.0 if stop in (None, math.inf) else Phases(np.array([stop], float), np.array([1.0, 0.0]))


def by_year(level: float | Mapping[int, float]) -> Share:
    """Each year's level holds until the next that is given."""
    if not isinstance(level, Mapping):
        return level
    return Phases(np.array(list(level), float), np.array([0.0, *level.values()]))


def within(edges: Float[np.ndarray, " edge"], values: Float[AnyArray, " edge-1"]) -> Phases:
    """Nothing before the first edge, or after the last."""
    return Phases(edges, (np if isinstance(values, np.ndarray) else jnp).pad(values, 1))
