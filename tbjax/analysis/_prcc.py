"""Partial rank correlation over a Latin hypercube."""

import warnings
from typing import Any

import numpy as np
from scipy import stats

from ..core._errors import ModelError, TbjaxWarning
from ..core._model import Model
from ._designs import Output, check_samples, distributions, latin_hypercube, outputs, title
from ._indices import Indices
from ._r0 import r0

_GROUPS = 25  # that the jackknife leaves out in turn


def prcc(
    model: Model, ranges: Any = 0.2, of: Output = r0, *, ts: Any = None, samples: int = 2000, seed: int = 0
) -> Indices:
    """Partial rank correlation coefficients, with 95% intervals and `p_values`.

    `ranges` is a relative spread for all parameters, or maps names to `(low, high)` or SciPy distributions.
    `of` is a function of the model, or the name of a compartment or flow to follow over `ts`.
    """
    inputs = distributions(model, ranges, "prcc")
    check_samples(samples, len(inputs) + 4)
    design, draws = latin_hypercube(inputs, samples, seed)
    values, ts = outputs(model, of, draws, ts)
    usable = np.isfinite(values.reshape(samples, -1)).all(1)
    if usable.sum() < len(inputs) + 4:
        raise ModelError(
            f"The output is undefined at {(~usable).sum()} of {samples} samples. Narrow the ranges."
        )
    if not usable.all():
        warnings.warn(
            f"The output is undefined at {(~usable).sum()} of {samples} samples, which are left out.",
            TbjaxWarning,
            stacklevel=2,
        )
    design, shape = design[usable], (len(inputs), *values.shape[1:])
    values = values[usable].reshape(len(design), -1)
    coefficients, freedom = _partial_correlations(design, values), len(design) - len(inputs) - 1
    with np.errstate(divide="ignore"):
        p_values = 2 * stats.t.sf(np.abs(coefficients) * np.sqrt(freedom / (1 - coefficients**2)), freedom)
    intervals = _intervals(design, values, coefficients).reshape(shape[0], 2, *shape[1:])
    return Indices(
        tuple(coefficients.reshape(shape)),
        tuple(intervals),
        ts,
        tuple(inputs),
        title("PRCC", of),
        _p_values=tuple(p_values.reshape(shape)),
    )


def _intervals(inputs: np.ndarray, values: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """[input, end, output], by a jackknife on Fisher's scale.

    Fisher's own variance holds for normal data with a linear trend, and is far too small for a smooth model.
    """
    groups = min(_GROUPS, len(inputs))
    left_out = np.arange(len(inputs)) % groups
    partial = [_partial_correlations(inputs[left_out != k], values[left_out != k]) for k in range(groups)]
    whole, parts = (np.arctanh(np.clip(r, -1 + 1e-16, 1 - 1e-16)) for r in (coefficients, np.array(partial)))
    margin = stats.t.ppf(0.975, groups - 1) * np.sqrt(groups - 1) * parts.std(0)
    return np.tanh(np.stack([whole - margin, whole + margin], 1))


def _partial_correlations(inputs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """[input, output], from one regression of the ranks. NaN for an output that does not vary."""
    x, y = (
        ranks - ranks.mean(0) for ranks in (stats.rankdata(inputs, axis=0), stats.rankdata(values, axis=0))
    )
    inverse = np.linalg.inv(x.T @ x)
    slopes = inverse @ (x.T @ y)
    unexplained = ((y - x @ slopes) ** 2).sum(0) + 1e-14 * (y**2).sum(0)  # an exact fit would give 0 / 0
    varies = np.ptp(values, axis=0) > 1e-13 * np.abs(values).max(0)
    with np.errstate(invalid="ignore"):
        return np.where(varies, slopes / np.sqrt(slopes**2 + np.outer(np.diag(inverse), unexplained)), np.nan)
