"""A grant's terms: its years, a cap on each, and floors for what must go on."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._errors import ParameterError, unknown
from ..._printable import rounded
from .._changes import is_number
from .._scenario import BASELINE, Scenario, clash, start_of

Budget = float | Mapping[int, float]
Floor = float | Mapping[str, float]


class Grant(NamedTuple):
    """`committed` goes each year to today's services, and at least its entry of `floors` to each scenario."""

    years: Int[np.ndarray, " year"]
    caps: Float[np.ndarray, " year"] | None
    committed: float
    floors: Float[np.ndarray, " scenario"]

    @property
    def periods(self) -> Float[np.ndarray, " edge"]:
        """The times at which shares may change. With no yearly limit, one share holds for all years."""
        edges = np.append(self.years, self.years[-1] + 1.0)
        return edges if self.caps is not None or self.floors.any() else edges[[0, -1]]

    @property
    def span(self) -> str:
        return "-".join(dict.fromkeys(f"{year:d}" for year in self.years[[0, -1]]))


def checked_grant(
    scenarios: Sequence[Scenario],
    budget: Budget | None,
    years: Sequence[int] | None,
    floor: Floor,
    until: int,
    usual_last: int,
) -> Grant:
    by_year = dict(budget.items()) if hasattr(budget, "items") else None  # type: ignore[union-attr]
    if years is None:
        known = by_year and all(map(is_number, by_year))
        years = (min(by_year), max(by_year)) if known else (min(map(start_of, scenarios)) // 1, usual_last)  # type: ignore[arg-type, assignment]
    paid = _checked_years(years, until)  # type: ignore[arg-type]
    if by_year is not None and set(by_year) != set(paid.tolist()):
        raise ParameterError(f"A budget by year needs each year from {paid[0]} to {paid[-1]}, and no other.")
    amounts = [budget if by_year is None else by_year[year] for year in paid.tolist()]
    if budget is not None and not all(is_number(amount) and amount > 0 for amount in amounts):  # type: ignore[operator]
        raise ParameterError(
            f"A yearly budget must be a positive number, or one for each year, not {budget!r}."
        )
    floors = _checked_floors(scenarios, floor)
    if budget is not None and sum(floors.values()) > min(amounts):  # type: ignore[type-var, operator]
        raise ParameterError(
            f"The floors add up to {rounded(sum(floors.values()))} a year, which is over the budget."
        )
    caps = None if budget is None else np.array(amounts, float)
    return Grant(paid, caps, floors[BASELINE], np.array([floors[scenario.name] for scenario in scenarios]))


def _checked_years(years: Sequence[int], until: int) -> Int[np.ndarray, " year"]:
    given = list(years) if np.ndim(years) == 1 else []
    is_whole = given and all(is_number(year) and year == math.floor(year) for year in given)
    if not is_whole or given[0] > given[-1] or (len(given) > 2 and (np.diff(given) != 1).any()):
        raise ParameterError(
            f"years are the first and the last that are paid for, such as (2027, 2029), not {years!r}."
        )
    if given[-1] > until:
        raise ParameterError(f"The grant runs through {given[-1]:g}, so until must be no earlier.")
    return np.arange(int(given[0]), int(given[-1]) + 1)


def _checked_floors(scenarios: Sequence[Scenario], floor: Floor) -> dict[str, float]:
    floors = dict.fromkeys([BASELINE, *(scenario.name for scenario in scenarios)], 0.0)
    for name, amount in floor.items() if hasattr(floor, "items") else [(BASELINE, floor)]:
        if name not in floors:
            raise unknown("scenario", str(name), floors)
        if not (is_number(amount) and amount >= 0):
            raise ParameterError(f"A floor is a sum a year that is not negative, not {amount!r}.")
        floors[name] = float(amount)
    for first, second in itertools.combinations([own for own in scenarios if floors[own.name]], 2):
        if reason := clash(first.changes, second.changes):
            raise ParameterError(
                f"{first.name!r} and {second.name!r} {reason}, so only one can have a floor."
            )
    return floors
