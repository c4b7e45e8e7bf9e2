"""Targets for incidence and deaths, against 2015."""

from typing import NamedTuple

from .._errors import ParameterError, unknown
from ._changes import is_number

REFERENCE_YEAR = 2015


class Goal(NamedTuple):
    measure: str
    year: int
    fall: float

    @property
    def label(self) -> str:
        return f"{self.measure} down {100 * self.fall:.3g}% by {self.year}"


END_TB = (
    Goal("incidence", 2030, 0.8),
    Goal("deaths", 2030, 0.9),
    Goal("incidence", 2035, 0.9),
    Goal("deaths", 2035, 0.95),
)


def checked_goal(given: object) -> Goal:
    """A measure and a year, and the fall unless it is End TB's."""
    if not (isinstance(given, tuple | list) and len(given) in (2, 3) and all(map(is_number, given[1:]))):
        raise ParameterError(
            f'A target is such as ("incidence", 2030) or ("deaths", 2030, 0.5), not {given!r}.'
        )
    measure, year, *fall = given
    if measure not in ("incidence", "deaths"):
        raise unknown("measure", str(measure), ("incidence", "deaths"))
    fall = fall or [goal.fall for goal in END_TB if goal[:2] == (measure, year)]
    if not fall:
        raise ParameterError(f"End TB has targets for 2030 and 2035. For {year:g}, give the fall too.")
    if year % 1 or not 0 < fall[0] < 1:
        raise ParameterError(f"A target needs a whole year, and a fall between 0 and 1, not {given!r}.")
    return Goal(measure, int(year), float(fall[0]))
