"""Bring a model to the size of a real population."""

import math
from typing import Any

import numpy as np

from ..core._errors import DataError
from ..core._model import Model
from ..core._people import require_people
from ..core._schedules import PiecewiseLinear
from ..data._series import Series
from ..models._natural_history import NaturalHistory

_AHEAD = np.array([2.0, 5, 10, 20, 35, 50])  # years past the data


def follow_population(
    model: Model, population: Any, t0: float, end: float, longest: float
) -> tuple[Model, PiecewiseLinear | None, tuple[str, ...]]:
    """A model whose births follow the population, or else that population and the compartments that stand for it."""
    times = np.append(np.linspace(t0, end, math.ceil(longest - 1e-9) + 1), end + _AHEAD)
    if isinstance(model, NaturalHistory):
        return model._following(times, lambda times: sizes_at(population, times)), None, ()
    return model, PiecewiseLinear(times, sizes_at(population, times)), require_people(model)


def sizes_at(population: Any, times: np.ndarray) -> np.ndarray:
    """Beyond its ends, a series goes on at the growth of its nearest five years, which fades over 30."""
    if not isinstance(population, Series):
        if not (isinstance(population, int | float | np.number) and 0 < population < math.inf):
            raise DataError(f"The population must be a positive number or a series, not {population!r}.")
        return np.full(len(times), float(population))
    known = population.middle[~np.isnan(population.value)]
    inside = np.clip(times, known[0], known[-1])
    inward = np.clip(inside + 5 * np.sign(inside - times), known[0], known[-1])
    sizes, further_in = population._sizes_at(inside), population._sizes_at(inward)
    growth = np.log(sizes / further_in) / np.maximum(np.abs(inside - inward), 1e-9)
    return sizes * np.exp(-30 * growth * np.expm1(-np.abs(times - inside) / 30))
