"""Posterior draws, and the intervals that come from them."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ._batch import Batch
from ._identifiability import against_the_prior, poor_approximation, probes, undetermined
from ._laplace import approximate, bend, gaussian_draws
from ._likelihoods import LIKELIHOODS
from ._posterior import Prediction
from ._priors import Z95
from ._search import ROUGH_RTOL, prior_precision
from ._setup import Setup

TAILS = [0.025, 0.975]
_PREDICTIVE_SAMPLES = 8000
_IMPLAUSIBLE = 30.0  # in log posterior, beyond four times the usual drop of half a unit for each unknown


@dataclasses.dataclass(frozen=True, eq=False)
class Uncertainty:
    method: str
    covariance: np.ndarray  # of the Laplace approximation, in unconstrained space
    effective: np.ndarray  # how much of each unknown the data determine, from 0 to 1
    intervals: dict[str, np.ndarray]  # [2, ...]
    values: dict[str, np.ndarray]  # [draw, ...]
    y0: np.ndarray
    bands: list[
        np.ndarray
    ]  # for each target, [4, period]: the interval of the mean, then of a new observation
    findings: list[str]
    warnings: list[str]
    diagnostics: dict[str, Any]


def by_target(batch: Batch, setup: Setup, array: np.ndarray) -> list[np.ndarray]:
    """Cut the last axis, where the targets lie end to end, and drop the padding."""
    parts = np.split(array, np.cumsum([len(observed.value) for observed in batch.cases[0].observed])[:-1], -1)
    return [part[..., : len(target.series)] for part, target in zip(parts, setup.targets)]


def predictive_quantiles(
    likelihood: str, means: np.ndarray, dispersions: np.ndarray, levels: Any, seed: int
) -> np.ndarray:
    """Of a new observation, given draws [draw, period] of its mean and dispersion."""
    repeats = (-(-_PREDICTIVE_SAMPLES // len(means)), 1)
    means, dispersions = np.tile(means, repeats), np.tile(np.broadcast_to(dispersions, means.shape), repeats)
    return np.quantile(
        LIKELIHOODS[likelihood].sample(np.random.default_rng([seed, 2]), means, dispersions), levels, axis=0
    )


def bands(batch: Batch, setup: Setup, drawn: Prediction, seed: int) -> list[np.ndarray]:
    parts = zip(
        setup.targets, by_target(batch, setup, drawn.means), by_target(batch, setup, drawn.dispersions)
    )
    return [
        np.concatenate(
            [
                np.quantile(means, TAILS, axis=0),
                predictive_quantiles(target.likelihood, means, spreads, TAILS, seed),
            ]
        )
        for target, means, spreads in parts
    ]


def laplace_uncertainty(
    batch: Batch,
    case: int,
    setup: Setup,
    mode: np.ndarray,
    best: Prediction,
    prior_draws: np.ndarray,
    count: int,
    seed: int,
) -> Uncertainty | None:
    """None if the model fails at nearly every draw."""
    laplace = approximate(batch, case, mode, prior_precision(prior_draws))
    checks, margin = probes(setup, laplace), Z95 * np.sqrt(np.diag(laplace.covariance))
    points = np.concatenate([gaussian_draws(laplace, count, seed), checks])
    bent, drawn = bend(batch.loosened(ROUGH_RTOL / 10), case, laplace, points)
    warnings = poor_approximation(setup, laplace, bent[count:], drawn.loss[count:] - best.loss)
    solved = np.flatnonzero(np.isfinite(drawn.loss[:count]))
    if len(solved) < max(count // 10, 2):
        return None
    if len(solved) < 0.99 * count:
        warnings.append(
            f"The model failed at {count - len(solved)} of {count} draws, which the bands leave out."
        )
    # A draw that could not be brought back to the ridge has no posterior weight, and would only widen the bands.
    rises, limit = drawn.loss[solved] - best.loss, _IMPLAUSIBLE + 2 * len(mode)
    if (rises > limit).mean() > 0.1:
        warnings.append(
            f"{(rises > limit).mean():.0%} of the Laplace draws miss the data, so the bands are rough. Use NUTS."
        )
    kept = solved[rises <= max(limit, np.median(rises))]
    drawn = jax.tree.map(lambda array: array[kept], drawn)
    ends = _constrain(batch.cases[case].priors, np.stack([mode - margin, mode + margin]))
    return Uncertainty(
        method="laplace",
        covariance=laplace.covariance,
        effective=np.diag(
            np.linalg.solve(laplace.information + laplace.prior_precision, laplace.information)
        ),
        intervals={name: np.sort(ends[name], 0) for name in setup.priors},
        values={name: drawn.values[name] for name in setup.priors},
        y0=drawn.y0,
        bands=bands(batch, setup, drawn, seed),
        findings=undetermined(setup, laplace, bent[kept]),
        warnings=against_the_prior(setup, mode, best.values, prior_draws) + warnings,
        diagnostics={},
    )


@jax.jit
def _constrain(priors: Any, x: jax.Array) -> dict[str, jax.Array]:
    return jax.vmap(priors.constrain)(x)
