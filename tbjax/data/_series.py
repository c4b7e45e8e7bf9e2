"""Observations over time."""

import dataclasses
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..core._errors import DataError
from ..core._times import decimal_years
from ._who import meaning_of

if TYPE_CHECKING:
    import pandas as pd

_TIMES = ("start", "end")
_ARRAYS = (*_TIMES, "value", "lo", "hi")
SAME_TIME = 1e-9
PER = {"per_100k": 1e5, "per_1000": 1e3, "per_million": 1e6, "percent": 1e2}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Series:
    """One value for each period from `start` to `end`, in time order. NaN is a gap.

    `lo` and `hi` are a 95% interval, or None. For a measurement at an instant, `end` equals `start`.
    `unit` is "count", a rate such as "per_100k", "ratio" or "unknown". `notes`, `file` and `sha256` say what was read.
    """

    start: Any
    end: Any
    value: Any
    lo: Any = None
    hi: Any = None
    name: str = ""
    unit: str = "count"
    notes: tuple[str, ...] = ()
    file: str = ""
    sha256: str = ""

    def __post_init__(self) -> None:
        if (self.lo is None) != (self.hi is None):
            raise DataError("A series needs both lo and hi, or neither.")
        arrays = {}
        for name, given in self._arrays().items():
            try:
                given = decimal_years(given) if name in _TIMES else given
                if np.asarray(given).dtype.kind in "mM":
                    raise TypeError
                arrays[name] = np.array(given, dtype=float)
            except (TypeError, ValueError):
                raise DataError(
                    f"The series' {name} must be numbers{' or dates' * (name in _TIMES)}."
                ) from None
        if len({array.shape for array in arrays.values()}) > 1 or arrays["start"].ndim != 1:
            shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
            raise DataError(f"A series needs lists of one length, but has {shapes}.")
        order = np.argsort(arrays["start"], kind="stable")
        for name, array in arrays.items():
            array = array[order]
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        self._check()

    def _check(self) -> None:
        if not len(self):
            raise DataError("The series is empty.")
        clash = (self.start[1:] < self.end[:-1] - SAME_TIME) | (np.diff(self.start) == 0)
        problems = {
            "has no finite start and end": ~np.isfinite(self.start + self.end),
            "ends before it starts": self.end < self.start,
            "overlaps the one before": np.append(False, clash),
            "has an infinite value": np.isinf(self.value),
            "has lo above hi": self.lo > self.hi if self.lo is not None else [],
        }
        for problem, where in problems.items():
            for index in np.flatnonzero(where):
                raise DataError(f"In series {self.name!r}, the period from {self.start[index]:g} {problem}.")

    def _arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _ARRAYS[: 3 if self.lo is None else 5]}

    @classmethod
    def annual(cls, years: Any, value: Any, **more: Any) -> Self:
        """A value a year: the year 2020 is the period from 2020.0 to 2021.0. A date stands for its year."""
        converted = decimal_years(years)
        years = years if converted is years else np.floor(converted)
        return cls(years, np.asarray(years) + 1, value, **more)

    @property
    def middle(self) -> np.ndarray:
        return (self.start + self.end) / 2

    def between(self, start: float = -np.inf, end: float = np.inf) -> Self:
        """The periods that lie wholly from `start` to `end`."""
        start, end = decimal_years(start), decimal_years(end)
        keep = (self.start >= start - SAME_TIME) & (self.end <= end + SAME_TIME)
        if not keep.any():
            raise DataError(
                f"Series {self.name!r} runs from {self.start[0]:g} to {self.end[-1]:g}, "
                f"and has nothing from {start:g} to {end:g}."
            )
        return dataclasses.replace(self, **{name: array[keep] for name, array in self._arrays().items()})

    def to_counts(self, population: "Series | float") -> Self:
        """A rate as counts. A population series is read at the middle of each period."""
        if self.unit == "count":
            return self
        if meaning_of(self.name) == "ratio":
            raise DataError(
                f"{self.name!r} is a ratio, which no population turns into cases or deaths. Choose a count."
            )
        if self.unit not in PER:
            raise DataError(
                f"{self.name!r} could be counts or a rate. Say which with --unit count or --unit per_100k "
                "(in Python, unit=)."
            )
        people = population._sizes_at(self.middle) if isinstance(population, Series) else population
        scaled = {
            name: array * people / PER[self.unit]
            for name, array in self._arrays().items()
            if name in _ARRAYS[2:]
        }
        return dataclasses.replace(self, **scaled, unit="count")

    def in_days(self, origin: float | None = None) -> Self:
        """With time in days since the decimal year `origin`, by default the series' start."""

        def days(times: Any) -> np.ndarray:
            years = np.floor(times).astype(int)
            first, following = (
                (years + k - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(float)
                for k in (0, 1)
            )
            return np.round(first + (times - years) * (following - first), 6)

        zero = days(np.array([self.start[0] if origin is None else decimal_years(origin)]))
        return dataclasses.replace(self, start=days(self.start) - zero, end=days(self.end) - zero)

    def _sizes_at(self, times: np.ndarray) -> np.ndarray:
        """As a population: joined by straight lines, and level for up to five years beyond its ends."""
        known = ~np.isnan(self.value)
        if self.unit != "count" or not known.any() or (self.value <= 0).any():
            raise DataError(f"The population {self.name!r} must be a positive count of people.")
        first, last = self.start[known][0], self.end[known][-1]
        if np.min(times) < first - 5 or np.max(times) > last + 5:
            raise DataError(
                f"The population covers {first:g} to {last:g}, but the data run from {np.min(times):.0f} "
                f"to {np.max(times):.0f}. Give a longer one, or fewer years."
            )
        return np.interp(times, self.middle[known], self.value[known])

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self._arrays())

    def __len__(self) -> int:
        return len(self.start)

    def __repr__(self) -> str:
        return (
            f"Series {self.name!r} ({self.unit}): {len(self)} periods from {self.start[0]:g} to {self.end[-1]:g}, "
            f"{np.isnan(self.value).sum()} missing"
        )
