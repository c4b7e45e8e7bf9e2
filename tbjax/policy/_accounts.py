"""The costs and DALYs of a run, for any model."""

import itertools
import math
import warnings
import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._errors import ParameterError, TbjaxWarning, unknown
from ..core._field import count_layout, flow_outline
from ..core._model import Model, hints_of, jumps_of, layout_of, name_of
from ..core._outputs import reported_layout
from ..core._people import known_people
from ..core.schedules._schedule import Schedule, Value, value_at
from ..core.schedules._times import decimal_year
from ..inference.problem._priors import Z95
from ..inference.problem._setup import Setup
from ..models._country_programmes import PART_OF
from ..numerics._types import AnyArray
from ..solve._run import Run
from ._changes import Action, Charge, Price, edits_of, title_of
from ._phases import Share, share_at
from ._scenario import Scenario, applied, charges, start_of

_PARTS_OF_A_YEAR = 4
_SAME = 1e-3  # relative; a factor of 1.3 is undone by one of 0.769
_USUAL_YEARS_LOST, _USUAL_DISABILITY = 30.0, 0.333  # for a model that has none of its own

T = TypeVar("T")
Amounts = Float[Array, "draw interval"]
UNDISCOUNTED, DISCOUNTED = 0, 1  # along the axis `rate`


class Line(NamedTuple):
    """One charge of one scenario. `programme` tells its step from the scenario's others, if it has any."""

    scenario: int
    programme: str
    charge: Charge
    is_due: Bool[np.ndarray, " interval"]


class Ledger(NamedTuple):
    """What a run is to be priced by: the items of each line and of each cost of care, and the DALYs of each weight."""

    bought: Float[AnyArray, "draw rate line year"]
    care: Float[AnyArray, "draw rate price year"]
    dalys: Float[AnyArray, "draw rate weight year"]


class Prices(NamedTuple):
    lines: Float[AnyArray, "draw line"]
    care: Float[AnyArray, "draw price"]


class Costed(NamedTuple):
    """A run against the baseline. In a year, each item of care is either extra or saved."""

    spending: Float[AnyArray, "draw rate line year"]
    extra_care: Float[AnyArray, "draw rate year"]
    care_saved: Float[AnyArray, "draw rate year"]
    dalys_averted: Float[AnyArray, "draw rate weight year"]

    @property
    def gross_spending(self) -> Float[AnyArray, "draw rate year"]:
        """A grant must treat those whom it finds, and cannot spend what it saves."""
        return self.spending.sum(2) + self.extra_care

    def totals(self, rate: int) -> tuple[Float[AnyArray, " draw"], ...]:
        """The scenarios' own spending, the net cost and the DALYs averted."""
        spent = self.spending[:, rate].sum((1, 2))
        care = (self.extra_care - self.care_saved)[:, rate].sum(1)
        return spent, spent + care, self.dalys_averted[:, rate].sum((1, 2))


def costed(ledger: Ledger, baseline: Ledger, prices: Prices) -> Costed:
    more_care = (ledger.care - baseline.care) * prices.care[:, None, :, None]
    extra = more_care * (more_care > 0)
    spending = ledger.bought * prices.lines[:, None, :, None]
    return Costed(spending, extra.sum(2), (extra - more_care).sum(2), baseline.dalys - ledger.dalys)


def has_accounts(scenarios: Iterable[Scenario]) -> bool:
    return any(scenario.costs or scenario.dalys or charges(scenario) for scenario in scenarios)


class Accounts:
    """They run from the first change to `end`, and are discounted to that first change.

    A run to be counted must be saved at all of `ts`, and count the flows in `counted`. `lines` has all that
    the scenarios pay for.
    """

    def __init__(
        self, model: Model, setup: Setup, scenarios: Sequence[Scenario], end: float, discount: float
    ):
        changed = [applied(scenario, model) for scenario in scenarios]
        self.start = min(map(start_of, scenarios))
        if not (isinstance(discount, int | float | np.number) and 0 <= discount < 0.5):
            raise ParameterError(f"discount is a share a year, such as 0.03, not {discount!r}.")
        if not setup.t0 <= self.start < end:
            raise ParameterError(
                f"To be costed, a scenario needs a change that starts from {setup.t0:g} to before {end:g}."
            )
        self._model, self._setup, self.discount = model, setup, float(discount)
        self.prices = _agreed("cost", [scenario.costs for scenario in scenarios])
        self.weights = _usual_dalys(model, self.start) | _agreed(
            "DALYs", [scenario.dalys for scenario in scenarios]
        )
        flows, states = count_layout(model), reported_layout(model)
        charged = [charge.item for scenario in scenarios for _, charge in charges(scenario)]
        for item in (items := [*self.prices, *self.weights, *charged]):
            if not (flows.knows(item) or states.knows(item) or item in ("N", "year")):
                raise unknown(
                    "thing to count", item, [*flows.names, *states.names, "N", "year"], name_of(model)
                )
        self._flows = {*flows.names, *flows.labels, *filter(flows.knows, items)}
        for item, weight in self.weights.items():
            if item not in self._flows and np.max(weight) > 1:
                warnings.warn(
                    f"A year in {item} counts as {_span(weight)} DALYs. A disability weight is a share, such as 0.333.",
                    TbjaxWarning,
                    stacklevel=3,
                )
        self.counted = tuple(dict.fromkeys(item.partition("[")[0] for item in items if item in self._flows))
        # Every jump is an edge, so that the middle of an interval stands for it.
        jumps = np.setdiff1d(np.concatenate([jumps_of(one) for one in changed]), jumps_of(model))
        regular = (
            np.arange(math.floor(self.start) * _PARTS_OF_A_YEAR, end * _PARTS_OF_A_YEAR + 1)
            / _PARTS_OF_A_YEAR
        )
        starts = [start_of(scenario) for scenario in scenarios]
        edges = np.unique(np.concatenate([regular, jumps, starts]).round(9))
        self._edges = edges[(edges >= round(self.start, 9)) & (edges <= end)]
        self._middles = (self._edges[1:] + self._edges[:-1]) / 2
        self.ts = np.union1d(self._edges, self._middles)
        self.years = np.arange(math.floor(self.start), math.ceil(end))
        self.lines = [
            Line(
                place,
                _programme_name(step, scenario),
                charge,
                (self._middles > charge.start) & ~self._is_undone(step, scenario, whole),
            )
            for place, (scenario, whole) in enumerate(zip(scenarios, changed))
            for step, charge in charges(scenario)
        ]

    def _is_undone(self, step: Action, scenario: Scenario, whole: Model) -> Bool[np.ndarray, " interval"]:
        """Where later changes have put all that a step changes back as it is in the baseline."""
        names = {edit.parameter for edit in edits_of(step)}
        is_later = [decimal_year(one.start) > decimal_year(step.start) for one in scenario.changes]
        later = itertools.compress(scenario.changes, is_later)
        if not any(edit.parameter in names for one in later for edit in edits_of(one)):
            return np.zeros(len(self._middles), bool)

        def course(value: Value) -> Float[np.ndarray, "#interval entry"]:
            if isinstance(value, Schedule):
                return np.reshape(value(self._middles), (len(self._middles), -1))
            return np.reshape(value, (1, -1))

        def is_as_baseline(model: Model) -> Bool[np.ndarray, " interval"]:
            pairs = ((course(model.parameters[name]), course(self._model.parameters[name])) for name in names)
            return np.all([np.isclose(own, usual, _SAME, 1e-15).all(1) for own, usual in pairs], 0)

        so_far = Scenario([one for one, comes_later in zip(scenario.changes, is_later) if not comes_later])
        return is_as_baseline(whole) & ~is_as_baseline(applied(so_far, self._model))

    def people(self, baseline: Run) -> Float[AnyArray, "#draw interval"]:
        """How many real people one of the model's stands for. The lives that a scenario saves add to the baseline's."""
        real = self._setup.people_at(self._middles)
        return real / self._sizes(baseline, "N")[..., 0] if self._setup.living else real[None]

    def drawn_prices(self, count: int) -> Prices:
        priced = (
            [(PART_OF.get(line.charge.item, line.charge.item), line.charge.price) for line in self.lines],
            self.prices.items(),
        )
        return Prices(
            *(
                np.reshape([_drawn(price, item, count) for item, price in own], (-1, count)).T
                for own in priced
            )
        )

    def new_items(self, baseline: Run, people: AnyArray) -> frozenset[str]:
        """What the baseline has none of, such as tests. That grows with a scenario's share by itself."""
        items = {line.charge.item for line in self.lines}
        return frozenset(item for item in items if not (self.amounts(baseline, people, item) > 0).any())

    def ledger(
        self, run: Run, people: AnyArray, shares: Sequence[Share], is_on: AnyArray, new_items: Collection[str]
    ) -> Ledger:
        """`shares` and `is_on` go by scenario. Life lost counts in full, with each of its years discounted."""

        def bought(line: Line) -> Amounts:
            item, own = line.charge.item, share_at(line.charge.share, self._middles)
            part = 1.0 if item in new_items else share_at(shares[line.scenario], self._middles)
            return self.amounts(run, people, item, line.charge.groups) * (
                line.is_due * own * part * is_on[line.scenario]
            )

        def dalys(item: str, weight: np.ndarray | float, discount: float) -> Amounts:
            if item in self._flows and discount:
                weight = (1 - (1 + discount) ** -weight) / math.log1p(discount)
            return self.amounts(run, people, item, weight)

        def by_year(amounts: list[Amounts], discount: float) -> Float[Array, "draw item year"]:
            worth = (np.floor(self._middles) == self.years[:, None]) * (1 + discount) ** (
                self.start - self._middles
            )
            stacked = jnp.stack(amounts, 1) if amounts else jnp.zeros((len(run.ys), 0, len(self._middles)))
            return stacked @ worth.T

        lines, care = list(map(bought, self.lines)), [self.amounts(run, people, item) for item in self.prices]
        at_each_rate = [
            [
                by_year(part, rate)
                for part in (lines, care, [dalys(*pair, rate) for pair in self.weights.items()])
            ]
            for rate in (0.0, self.discount)
        ]
        return Ledger(*(jnp.stack(parts, 1) for parts in zip(*at_each_rate)))

    def amounts(self, run: Run, people: AnyArray, item: str, weight: np.ndarray | float = 1.0) -> Amounts:
        """People through a flow, or person-years. `weight` may have an entry for each group."""
        lengths = np.diff(self._edges)
        if item == "year":
            return jnp.broadcast_to(weight * lengths, (len(run.ys), len(lengths)))
        if item not in self._flows:
            return (self._sizes(run, item) * weight).sum(-1) * lengths * people
        counts = run.counts(item).reshape(len(run.ys), run.ys.shape[1] - 1, -1)
        halves = (counts[:, -2 * len(lengths) :] * weight).sum(-1)
        return (halves[:, ::2] + halves[:, 1::2]) * people

    @property
    def basis(self) -> str:
        """What was counted, in words."""
        weights = [
            f"{_span(weight)} years for each {item}"
            if item in self._flows
            else f"{_span(weight)} a year in {item}"
            for item, weight in self.weights.items()
        ]
        prices = [f"{item} at {_span(np.array(price))}" for item, price in self.prices.items()]
        return (
            f"Discounted at {self.discount:.3g} a year to {self.start:g}. DALYs: {'; '.join(weights) or 'none'}. "
            f"Costs in every scenario: {'; '.join(prices) or 'none'}."
        )

    def _sizes(self, run: Run, item: str) -> Float[Array, "draw interval group"]:
        if item == "N" and item not in run.compartments:
            sizes = run.ys[..., layout_of(self._model).indices(known_people(self._model))].sum(-1)
        else:
            sizes = run[item]
        return sizes.reshape(*run.ys.shape[:2], -1)[:, -2 * len(self._middles) :: 2]


def _programme_name(step: Action, scenario: Scenario) -> str:
    steps = list({id(own): own for own, _ in charges(scenario)}.values())
    titles = list(map(title_of, steps))
    if len(steps) == 1:
        return scenario.name
    number = 1 + next(place for place, own in enumerate(steps) if own is step)
    return f"{scenario.name}: {title_of(step)}" + f" ({number})" * (titles.count(title_of(step)) > 1)


def _agreed(what: str, tables: Iterable[Mapping[str, T]]) -> dict[str, T]:
    found: dict[str, T] = {}
    for table in tables:
        for item, value in table.items():
            if found.setdefault(item, value) != value:
                raise ParameterError(
                    f"Two scenarios give {item!r} different {what}: {found[item]} and {value}. These hold in all "
                    "scenarios alike. Put what one scenario adds on its own change or programme."
                )
    return found


def _usual_dalys(model: Model, time: float) -> dict[str, np.ndarray | float]:
    if declared := hints_of(model).dalys:
        return {item: np.asarray(value_at(model.parameters[name], time)) for item, name in declared.items()}
    flows, people = flow_outline(model), known_people(model)
    ill = [flow.target for flow in flows if "incidence" in flow.names and flow.target in people]
    deaths = ["tb_death" for flow in flows if "tb_death" in flow.names]
    return {**dict.fromkeys(deaths, _USUAL_YEARS_LOST), **dict.fromkeys(map(str, ill), _USUAL_DISABILITY)}


def _drawn(price: Price, item: str, count: int) -> Float[np.ndarray, " draw"]:
    """Lognormal. One price of one item has the same draws wherever it is paid."""
    if not isinstance(price, tuple):
        return np.full(count, price)
    low, high = np.log(price)
    noise = np.random.default_rng(zlib.crc32(f"{item} {price}".encode())).standard_normal(count)
    return np.exp((low + high) / 2 + noise * (high - low) / (2 * Z95))


def _span(values: np.ndarray | float) -> str:
    return " to ".join(dict.fromkeys(f"{float(f'{end:.3g}'):g}" for end in (np.min(values), np.max(values))))
