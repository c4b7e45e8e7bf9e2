"""What all programmes of the country model have: dates, whom they reach, and checks of their numbers."""

import abc
import dataclasses
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from .._errors import ParameterError, unknown
from ..core.schedules._times import Moment, decimal_year
from ..models._country import ADULTS, CHILDREN, GROUPS, WITH_HIV
from ._changes import Action, Among, AssumedEffect, Edit, Scales, checked_price, checked_time, warn
from ._phases import Share, by_year, product, stopping

Reach = float | Mapping[int, float]
"""A number, or one for each year from which it holds."""

_NAMED_GROUPS = dict(zip(GROUPS, np.eye(len(GROUPS)))) | {
    "children": CHILDREN,
    "adults": ADULTS,
    "with_hiv": WITH_HIV,
}


def between(default: float | None, low: float, high: float) -> Any:
    return dataclasses.field(default=default, metadata={"range": (low, high)})


def reach(default: float, most: float = 1) -> Any:
    """How many are reached, which may be given by year."""
    return dataclasses.field(default=default, hash=False, metadata={"range": (0, most), "is_reach": True})


def effect(default: float, low: float, high: float, none: float = 0) -> Any:
    """An assumption of how well a programme works. At the value `none` it does nothing."""
    return dataclasses.field(default=default, metadata={"range": (low, high), "none": none})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Programme(Action):
    """Its fields are checked by their names and their metadata."""

    start: Moment
    end: Moment | None = None
    stop: Moment | None = None
    groups: Sequence[str] = GROUPS

    def __post_init__(self) -> None:
        kind = type(self).__name__
        for field in dataclasses.fields(self):
            value, what = getattr(self, field.name), f"{kind}.{field.name}"
            if value is None and field.default is None:
                continue
            if field.name in ("start", "end", "stop"):
                value = float(checked_time(value, what))
                if field.name != "start" and not value > self._first:
                    raise ParameterError(f"{what} must come after its start.")
            elif field.name.endswith("cost"):
                value = checked_price(value, what)
            elif field.metadata.get("is_reach") and hasattr(value, "items"):
                value = self._checked_years(value, what, *field.metadata["range"])
            elif "range" in field.metadata:
                _check_range(value, what, *field.metadata["range"])
            object.__setattr__(self, field.name, value)
        if not isinstance(self.groups, list | tuple) or not self.groups:
            raise ParameterError(f"{kind}.groups must be a list of some of: {', '.join(_NAMED_GROUPS)}.")
        for name in self.groups:
            if not (isinstance(name, str) and name in _NAMED_GROUPS):
                raise unknown("group", str(name), _NAMED_GROUPS)
        self._complete()
        for doubt in self._doubts():
            warn(f"{kind} {doubt}.")

    def _checked_years(
        self, table: Mapping[object, float], what: str, low: float, high: float
    ) -> dict[int, float]:
        found, last = {}, math.inf if self.stop is None else decimal_year(self.stop)
        for year, value in table.items():
            if not (re.fullmatch(r"\d+", str(year)) and math.floor(self._first) <= int(str(year)) < last):
                raise ParameterError(
                    f"{what} has the year {year!r}. Give whole years from its start to its stop."
                )
            _check_range(value, f"{what} in {year}", low, high)
            found[int(str(year))] = float(value)
        if not found:
            raise ParameterError(
                f"{what} needs a number, or one for each year, such as {{2027: 0.2, 2028: 0.4}}."
            )
        return dict(sorted(found.items()))

    def _complete(self) -> None:
        """Any further checks, and the defaults that follow from other fields."""

    @abc.abstractmethod
    def _doubts(self) -> Iterator[str]:
        """What is allowed, but more likely a slip."""

    @property
    def _first(self) -> float:
        return decimal_year(self.start)

    @property
    def _title(self) -> str:
        kind = re.sub(r"(?<=.)([A-Z])", r" \1", type(self).__name__).lower()
        return kind if tuple(self.groups) == type(self).groups else f"{kind} of {', '.join(self.groups)}"

    @property
    def _reaches_anyone(self) -> bool:
        fields = dataclasses.fields(self)
        return any(most_of(getattr(self, field.name)) for field in fields if field.metadata.get("is_reach"))

    @property
    def _among(self) -> Among:
        chosen = np.max([_NAMED_GROUPS[name] for name in self.groups], 0)
        return 1.0 if chosen.all() else chosen

    def _course(self, level: Reach, share: Share = 1.0) -> Share:
        return product(by_year(level), stopping(self.stop), share)  # type: ignore[arg-type]

    def _effects(self) -> dict[str, AssumedEffect]:
        found = {}
        for field in dataclasses.fields(self):
            value, none = getattr(self, field.name), field.metadata.get("none")
            if none is not None and value not in (none, math.inf):
                limit = field.metadata["range"][value > none]
                found[field.name] = AssumedEffect(f"{value:g}", (limit - none) / (value - none))
        return found

    def _scaled(self, name: str, scales: Scales) -> float | Array:
        value = getattr(self, name)
        if name not in scales:
            return value
        none = next(field.metadata["none"] for field in dataclasses.fields(self) if field.name == name)
        return none + scales[name] * (value - none)

    def _set(self, among: Among, **values: Share) -> list[Edit]:
        return [
            Edit(name, self.start, None, 1 - among, among, value, among, True)
            for name, value in values.items()
        ]


def _check_range(value: object, what: str, low: float, high: float) -> None:
    if isinstance(value, bool) or not (isinstance(value, int | float | np.number) and low <= value <= high):
        raise ParameterError(f"{what} must be a number from {low:g} to {high:g}, not {value!r}.")


def most_of(level: Reach) -> float:
    return max(level.values()) if isinstance(level, Mapping) else level


def reaches_nobody(action: Action) -> bool:
    return isinstance(action, Programme) and not action._reaches_anyone
