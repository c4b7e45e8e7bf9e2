"""The steps of a scenario: what each does to a model's parameters, and what it costs."""

import abc
import contextlib
import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from .._errors import ParameterError, TbjaxWarning
from ..core._parameters import as_numbers
from ..core.schedules._patterns import Intervention
from ..core.schedules._schedule import Value, by_group, unchecked_copy
from ..core.schedules._times import Moment, decimal_year, decimal_years
from ..numerics._tracing import is_traced
from ._phases import Phases, Share, product, stopping

KINDS_OF_CHANGE = ("to", "multiply", "add")

Price = float | tuple[float, float]
"""A number, or a 95% interval."""
Among = Float[np.ndarray, " group"] | float
"""1 in the groups that are meant, and 0 in the others. The number 1 means everyone."""
Scales = Mapping[str, float | Array]
"""By the name of an assumed effect, what multiplies it."""


class Edit(NamedTuple):
    """From `start`, and fully from `end`, `parameter` goes `share` of the way to its value * `factor` + `offset`.

    A setting describes a tool, and does nothing until people are reached. Its `share` scales only its `offset`.
    """

    parameter: str
    start: Moment
    end: Moment | None
    factor: ArrayLike
    offset: ArrayLike
    share: Share
    groups: Among = 1.0
    is_setting: bool = False

    def schedule(self, base: Value, groups: Sequence[str], is_on: float | Array = 1.0) -> Intervention:
        """It keeps its form when it is off, so that both share one compiled program."""
        end = self.start if self.end is None else self.end
        whole = by_group(
            Intervention(base, self.start, end, self.factor, self.offset, self.end is None), groups
        )
        factor, offset = jnp.broadcast_arrays(whole.factor, whole.offset)
        if isinstance(self.share, Phases):
            share = jnp.reshape(self.share.values, (-1, *[1] * factor.ndim))
            times = jnp.asarray(self.share.times)
        else:
            share, times = jnp.asarray(self.share), whole.times
        moved = is_on * (share * 0 + 1 if self.is_setting else share)
        return unchecked_copy(
            whole, factor=1 - moved + moved * factor, offset=is_on * share * offset, times=times
        )


class Charge(NamedTuple):
    """From `start`, `price` is paid for this share of each `item` in these groups.

    `name` is that of the price. Each item adds its `counts` to the people reached, such as two "doses".
    `rate` is the parameter, if any, that says how many items there are.
    """

    item: str
    price: Price
    start: float
    share: Share = 1.0
    groups: Among = 1.0
    name: str = "cost"
    counts: Mapping[str, float] = {}
    rate: str = ""


class AssumedEffect(NamedTuple):
    """As it is shown, and how many times as large it could be at most."""

    value: str
    most: float = math.inf


class Action(abc.ABC):
    """A `Change`, or a programme of the country model."""

    start: Moment

    @abc.abstractmethod
    def _edits(self, share: Share, scales: Scales) -> list[Edit]: ...

    @abc.abstractmethod
    def _charges(self) -> list[Charge]: ...

    @abc.abstractmethod
    def _effects(self) -> dict[str, AssumedEffect]: ...

    @property
    @abc.abstractmethod
    def _title(self) -> str: ...


def edits_of(action: Action, share: Share = 1.0, scales: Scales | None = None) -> list[Edit]:
    return action._edits(share, scales or {})


def charges_of(action: Action) -> list[Charge]:
    return action._charges()


def effects_of(action: Action) -> dict[str, AssumedEffect]:
    return action._effects()


def title_of(action: Action) -> str:
    return action._title


@dataclasses.dataclass(frozen=True)
class Change(Action):
    """A change to one parameter, on top of whatever it would have done. Give one of `to`, `multiply` and
    `add`.

    Args:
        parameter: Its name.
        start: When the change begins.
        end: When a smooth scale-up is complete. Without it the change is sudden.
        to: The new value.
        multiply: A factor.
        add: An amount. Each of these three may have an entry for each group, in order or as a labelled Series.
        cost: What the change costs from `start` on: a number, or a 95% interval.
        per: What that is paid for: each "year", each person through a flow, or each person-year in a compartment
            or in "N".
        stop: When the change and its cost end. Without it they go on.

    Raises:
        ParameterError: Unless exactly one of the three is given, or if the cost is negative.

    Examples:
        >>> tb.Change("detection", 2026, 2030, multiply=2, cost=150, per="notification").end
        2030
    """

    parameter: str
    start: Moment
    end: Moment | None = None
    to: ArrayLike | None = dataclasses.field(default=None, kw_only=True)
    multiply: ArrayLike | None = dataclasses.field(default=None, kw_only=True)
    add: ArrayLike | None = dataclasses.field(default=None, kw_only=True)
    cost: Price | None = dataclasses.field(default=None, kw_only=True)
    per: str = dataclasses.field(default="year", kw_only=True)
    stop: Moment | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("start", "end") if self.end is not None else ("start",):
            if not is_traced(date := getattr(self, name)):
                what = f"The {name} of the change to {self.parameter!r}"
                object.__setattr__(self, name, checked_time(date, what))
        if self.stop is not None:
            what = f"The stop of the change to {self.parameter!r}"
            object.__setattr__(self, "stop", stop := checked_time(self.stop, what))
            if not (is_traced(self.start) or stop > self.start):  # type: ignore[operator]
                raise ParameterError(f"{what} must come after its start.")
        if sum(getattr(self, size) is not None for size in KINDS_OF_CHANGE) != 1:
            raise ParameterError(
                f"A change to {self.parameter!r} needs exactly one of: {', '.join(KINDS_OF_CHANGE)}."
            )
        if self.cost is not None:
            object.__setattr__(self, "cost", checked_price(self.cost, f"the change to {self.parameter!r}"))
        elif self.per != "year":
            warn(f"The change to {self.parameter!r} is paid per {self.per!r}, but has no cost.")

    def _edits(self, share: Share, scales: Scales) -> list[Edit]:
        factor = 0.0 if self.to is not None else 1.0 if self.multiply is None else self.multiply
        offset = next((size for size in (self.to, self.add) if size is not None), 0.0)
        share = product(share, stopping(self.stop), scales.get("effect", 1.0))  # type: ignore[arg-type]
        return [Edit(self.parameter, self.start, self.end, factor, offset, share)]

    def _charges(self) -> list[Charge]:
        if self.cost is None:
            return []
        return [Charge(self.per, self.cost, decimal_year(self.start), stopping(self.stop))]  # type: ignore[arg-type]

    def _effects(self) -> dict[str, AssumedEffect]:
        kind = next(kind for kind in KINDS_OF_CHANGE if getattr(self, kind) is not None)
        return {"effect": AssumedEffect(f"{kind} {np.asarray(getattr(self, kind)).tolist()}")}

    @property
    def _title(self) -> str:
        return self.parameter


def warn(message: str) -> None:
    """Of a likely slip in a scenario, which the message must name."""
    warnings.warn(message, TbjaxWarning, stacklevel=4)


def checked_time(moment: Moment, what: str) -> float:
    """A year, or a date as one. Text may hold either."""
    with contextlib.suppress(TypeError, ValueError):
        year = np.asarray(decimal_years(moment))
        if (
            year.shape == ()
            and year.dtype != bool
            and not np.ma.is_masked(moment)
            and not math.isnan(float(year))
        ):
            return year.item() if year.dtype.kind == "i" else float(year)
    raise ParameterError(f"{what} must be one year or date, such as 2027 or 2027-07-01, not {moment!r}.")


def is_number(value: object) -> bool:
    """One finite number, and not text or a masked value."""
    array: np.ma.MaskedArray = np.ma.asarray(value)
    return array.shape == () and array.dtype.kind in "iuf" and not array.mask and math.isfinite(array)


def checked_amounts(values: object, what: str) -> Float[np.ndarray, " amount"]:
    """One or several sums of money."""
    with contextlib.suppress(TypeError, ValueError):
        amounts: np.ndarray = np.atleast_1d(np.ma.filled(np.ma.asarray(values, float), np.nan))
        if amounts.ndim == 1 and ((amounts >= 0) & (amounts < math.inf)).all():
            return amounts
    raise ParameterError(f"{what}, not {values!r}.")


def checked_price(price: object, what: str) -> Price:
    with contextlib.suppress(ParameterError):
        ends = np.asarray(as_numbers(price, what))
        if ends.shape == () and 0 <= ends < math.inf and not isinstance(price, bool):
            return float(ends)
        if ends.shape == (2,) and 0 < ends[0] <= ends[1] < math.inf:
            low, high = ends.tolist()
            if low % 1 == 0 and max(100, 10 * low + 1) <= high < 1000:
                warn(
                    f"The cost of {what} is read as an interval from {low:g} to {high:g}. "
                    f"If you mean {1000 * low + high:g}, write it without a comma."
                )
            return low, high
    raise ParameterError(
        f"The cost of {what} must be a number that is not negative, or an interval [low, high] above 0, not {price!r}."
    )
