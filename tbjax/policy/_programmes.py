"""Interventions for the country model, stated as the people that they reach."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import ParameterError
from ..core.schedules._times import decimal_year
from ..models._country import ADULTS, CHILDREN, GROUPS, ON_ART
from ..models._country_programmes import CountryProgrammes
from ..numerics._types import AnyArray
from ._changes import Among, AssumedEffect, Charge, Edit, Price, Scales
from ._phases import Phases, Share, product, share_at, stopping, within
from ._programme import Programme, Reach, between, effect, most_of, reach

# A campaign reaches each place on some day. Spread over months, its rate would also find those who fall ill later.
_ROUND = 0.02  # years
_MOST_ROUNDS = 100
# Beyond these, a number was probably meant as a percentage.
_LIKELY_SPEED_UP, _LIKELY_FALSE_POSITIVES = 3, 0.2


class _FromDates(int):
    """A number of rounds that was not given, and so follows the dates in a changed copy too."""


def _hazard_for_each(coverage: AnyArray, success: float | Array = 1.0) -> Array:
    """A campaign reaches nobody twice, so it finds more for its size than chance encounters would."""
    reached = jnp.maximum(coverage, 1e-9)
    return -jnp.log1p(-reached * success * (1 - 1e-9)) / reached


def _from_each(starts: Float[np.ndarray, " start"], values: Float[Array, " start"]) -> Phases:
    return Phases(starts, jnp.pad(values, (1, 0), "edge"))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Screening(Programme):
    """Rounds of testing for disease, whatever the symptoms. Those found start treatment and are notified.

    Args:
        start: When the first round is.
        end: When a smooth scale-up is complete. A round has the level of half-way to the next.
        stop: There is no round from then on.
        groups: Who is tested: some of the model's groups, "children", "adults" or "with_hiv". By default adults.
        cost: For each person screened: a number, or a 95% interval.
        coverage: The share of people tested in each round, or that by year, as in `{2027: 0.2, 2028: 0.4}`.
        rounds: How many there are. By default one, or as many as `stop`, `end` or the years of `coverage` need.
        every: The years between them.
        sensitivity_asymptomatic: The share of tested people with disease and no symptoms who start treatment.
        sensitivity_symptomatic: The same with symptoms.
        false_positives: The share of people screened who are wrongly positive.
        false_positive_cost: For each of those.
        second_tests: The share of people screened who have a second test, such as a molecular one after an X-ray.
        second_test_cost: For each of those.

    Raises:
        ParameterError: If a number is out of its range.

    Examples:
        >>> tb.Screening(start=2027, stop=2030, coverage={2027: 0.3, 2028: 0.6}, cost=1.7).rounds
        3
    """

    groups: Sequence[str] = GROUPS[2:]
    cost: Price
    coverage: Reach = reach(0.8)
    rounds: int = between(None, 1, _MOST_ROUNDS)
    every: float = between(1.0, 0.1, 100)
    sensitivity_asymptomatic: float = effect(0.77, 0, 1)
    sensitivity_symptomatic: float = effect(0.9, 0, 1)
    false_positives: float = between(0.005, 0, 1)
    false_positive_cost: Price = 0.0
    second_tests: float = between(0.0, 0, 1)
    second_test_cost: Price = 0.0

    def _complete(self) -> None:
        if self.rounds is None or isinstance(self.rounds, _FromDates):
            last_year = max(self.coverage) + 1 if isinstance(self.coverage, Mapping) else self._first
            scaled_up = self._first if self.end is None else decimal_year(self.end) + self.every
            last = max(last_year, scaled_up) if self.stop is None else decimal_year(self.stop)
            if (rounds := (last - self._first) / self.every) > _MOST_ROUNDS:
                raise ParameterError(f"Screening would have more than {_MOST_ROUNDS} rounds before it stops.")
            object.__setattr__(self, "rounds", _FromDates(max(math.ceil(rounds - 1e-9), 1)))
        if self.rounds % 1:
            raise ParameterError("Screening.rounds must be a whole number.")

    def _doubts(self) -> Iterator[str]:
        if not (self._reaches_anyone and (self.sensitivity_asymptomatic or self.sensitivity_symptomatic)):
            yield "finds nobody, since its coverage or both its sensitivities are 0"
        if self.rounds == 1 and self.every != 1:
            yield f"has every = {self.every:g}, but only one round. Give rounds too"
        if isinstance(self.coverage, Mapping) and max(self.coverage) > self._starts[-1]:
            yield f"has a coverage for {max(self.coverage)}, but its last round is before that"
        if self.second_test_cost and not self.second_tests:
            yield "has a second_test_cost, but no second_tests"
        if self.false_positives >= _LIKELY_FALSE_POSITIVES:
            yield (
                f"is wrongly positive in {self.false_positives:.0%} of tests. "
                f"For {self.false_positives:g}%, write false_positives = {self.false_positives / 100:g}"
            )

    @property
    def _starts(self) -> Float[np.ndarray, " round"]:
        return (self._first + self.every * np.arange(self.rounds)).round(9)

    def _edits(self, share: Share, scales: Scales) -> list[Edit]:
        starts, among = self._starts, self._among
        coverage = share_at(self._course(self.coverage, share), starts)
        if self.end is not None:
            done = np.minimum(
                (starts + self.every / 2 - self._first) / (decimal_year(self.end) - self._first), 1
            )
            coverage = coverage * done**2 * (3 - 2 * done)
        edges = np.column_stack([starts, starts + _ROUND]).ravel()
        rounds = within(edges, jnp.kron(coverage, np.array([1.0, 0.0]))[:-1])
        hidden, overt = (
            self._scaled(f"sensitivity_{kind}", scales) for kind in ("asymptomatic", "symptomatic")
        )
        # The yields make up for the cases that a round has already found, whose contacts are traced only once.
        sensitivity = jnp.maximum((hidden + overt) / 2, 1e-9)
        traced = jnp.minimum(sensitivity / _hazard_for_each(coverage, sensitivity), 1.0)
        return [
            Edit("screening", self.start, None, 1.0, among / _ROUND, rounds, among),
            *self._set(
                among,
                asymptomatic_yield=_from_each(starts, _hazard_for_each(coverage, hidden)),
                symptomatic_yield=_from_each(starts, _hazard_for_each(coverage, overt)),
                tracing_yield=_from_each(starts, traced),
            ),
        ]

    def _charges(self) -> list[Charge]:
        prices = {
            "cost": (1.0, {"screened": 1.0, "tests": 1.0}),
            "second_test_cost": (self.second_tests, {"tests": 1.0}),
            "false_positive_cost": (self.false_positives, {}),
        }
        return [
            Charge(
                "screened_by_group",
                getattr(self, name),
                self._first,
                share,
                self._among,
                name,
                counts,
                "screening",
            )
            for name, (share, counts) in prices.items()
        ]


@dataclasses.dataclass(frozen=True, kw_only=True)
class PreventiveTreatment(Programme):
    """Courses that clear an infection, beyond those given today.

    `contacts`, `on_art`, `adults` and `coverage` add up. Each may be given by year, as in `{2027: 0.2, 2028: 0.4}`.

    Args:
        start: When they begin.
        end: When a smooth scale-up is complete. Without it the start is sudden.
        stop: When they end. Without it they go on.
        groups: Only these are treated: some of the model's groups, "children", "adults" or "with_hiv".
        cost: For each course begun: a number, or a 95% interval.
        contacts: How many household contacts are treated for each notified case, of the four that it has. With
            `groups`, it is that share of the contacts in them, so 4 is all of those.
        on_art: The share of people on ART who are treated each year.
        adults: The share of all adults who are treated each year.
        coverage: The share of everyone in `groups` who is treated each year.
        completion: The share who complete the course.
        efficacy: The share of those whose infection is cleared.

    Raises:
        ParameterError: If a number is out of its range.

    Examples:
        >>> tb.PreventiveTreatment(start=2027, stop=2030, contacts=3, groups=["children"], cost=25).completion
        0.7
    """

    cost: Price
    contacts: Reach = reach(0.0, 4)
    on_art: Reach = reach(0.0)
    adults: Reach = reach(0.0)
    coverage: Reach = reach(0.0)
    completion: float = effect(0.7, 0, 1)
    efficacy: float = effect(0.7, 0, 1)

    @property
    def _routes(self) -> list[tuple[str, Reach, Among]]:
        """Each way in use of reaching people: its parameter, its level and its groups."""
        routes: list[tuple[str, Reach, Among]] = [
            ("contacts_treated", self.contacts, self._among),
            ("preventive_treatment", self.on_art, self._among * ON_ART),
            ("preventive_treatment", self.adults, self._among * ADULTS),
            ("preventive_treatment", self.coverage, self._among),
        ]
        return [(name, level, among) for name, level, among in routes if most_of(level)]

    def _doubts(self) -> Iterator[str]:
        if not self._reaches_anyone:
            yield "reaches nobody. Give contacts, on_art, adults or coverage"
        if not all(np.any(among) for *_, among in self._routes):
            yield "has on_art or adults, but none of those are in its groups"
        if not (self.completion and self.efficacy):
            yield "has no effect, since its completion or its efficacy is 0"

    def _effects(self) -> dict[str, AssumedEffect]:
        at_home = float(CountryProgrammes.household_share)
        traced = {"household_share": AssumedEffect(f"{at_home:g}")} if most_of(self.contacts) else {}
        return super()._effects() | traced

    def _edits(self, share: Share, scales: Scales) -> list[Edit]:
        edits = [
            Edit(name, self.start, self.end, 1.0, among, self._course(level, share), among)
            for name, level, among in self._routes
        ]
        # Both are schedules, whichever is in use.
        unused = {"contacts_treated", "preventive_treatment"} - {edit.parameter for edit in edits}
        edits += [Edit(name, self.start, self.end, 1.0, 0.0, 1.0, groups=0.0) for name in sorted(unused)]
        if "household_share" in scales:
            factor = 1 + (scales["household_share"] - 1) * self._among
            edits.append(Edit("household_share", self.start, None, factor, 0.0, 1.0))
        cleared = self._scaled("completion", scales) * self._scaled("efficacy", scales)
        return edits + self._set(self._among, preventive_effect=cleared)

    def _charges(self) -> list[Charge]:
        found = []
        for item, rate in (
            ("contact_courses", "contacts_treated"),
            ("other_courses", "preventive_treatment"),
        ):
            groups = np.minimum(sum(among for name, _, among in self._routes if name == rate), 1.0)
            found.append(
                Charge(item, self.cost, self._first, groups=groups, counts={"courses": 1}, rate=rate)
            )
        return found


@dataclasses.dataclass(frozen=True, kw_only=True)
class Vaccine(Programme):
    """A vaccine against disease, given at age 15 from `start` on, and to adults in one campaign.

    Args:
        start: When both begin.
        end: When the campaign ends, and routine coverage is reached. By default a year later.
        stop: When all vaccination ends, even before `end`. Those vaccinated stay protected.
        groups: Whom the campaign reaches: some of the model's groups of adults, or "with_hiv". By default all adults.
        cost: For each person vaccinated, with all their doses: a number, or a 95% interval.
        routine: The share vaccinated on turning 15, or that by year, as in `{2030: 0.4, 2031: 0.8}`.
        campaign: The share of `groups` vaccinated in the campaign, or in each year of it.
        efficacy: By how much it lowers the risk of disease.
        years: How long that lasts, on average.
        in_uninfected: Whether it also works in those who are uninfected when vaccinated.
        doses: How many each person has.

    Raises:
        ParameterError: If a number is out of its range.

    Examples:
        >>> tb.Vaccine(start=2030, end=2035, routine=0.8, campaign=0.5, cost=10).efficacy
        0.5
    """

    groups: Sequence[str] = GROUPS[2:]
    cost: Price
    routine: Reach = reach(0.0)
    campaign: Reach = reach(0.0)
    efficacy: float = effect(0.5, 0, 1)
    years: float = effect(10.0, 0.1, math.inf)
    in_uninfected: bool = True
    doses: float = between(1, 1, 10)

    def _complete(self) -> None:
        if not isinstance(self.in_uninfected, bool):
            raise ParameterError("Vaccine.in_uninfected must be true or false.")
        if np.any(self._among * CHILDREN):
            raise ParameterError(
                "Vaccine.groups must be adults. The model has no vaccine for children but BCG."
            )
        if isinstance(self.campaign, Mapping) and sum(self.campaign.values()) > 1 + 1e-9:
            raise ParameterError(
                "Vaccine.campaign reaches nobody twice, so its years may add up to 1 at most."
            )

    def _doubts(self) -> Iterator[str]:
        if not self._reaches_anyone:
            yield "reaches nobody. Give routine or campaign"
        if not self.efficacy:
            yield "has no effect, since its efficacy is 0"

    @property
    def _last(self) -> float:
        return self._first + 1 if self.end is None else decimal_year(self.end)

    @property
    def _campaign_rate(self) -> Phases:
        """The share reached a year."""
        if not isinstance(self.campaign, Mapping):
            return within(
                np.array([self._first, self._last]), np.array([self.campaign / (self._last - self._first)])
            )
        years = np.arange(math.floor(self._first), max(self.campaign) + 1)
        edges = np.append(np.maximum(years, self._first), years[-1] + 1)
        return within(
            edges, np.array([self.campaign.get(year, 0.0) for year in years.tolist()]) / np.diff(edges)
        )

    def _edits(self, share: Share, scales: Scales) -> list[Edit]:
        rate = product(self._campaign_rate, stopping(self.stop), share)  # type: ignore[arg-type]
        assert isinstance(rate, Phases)
        reached = rate.values[1:-1] * np.diff(rate.times)
        left = jnp.maximum(1 - jnp.cumsum(reached) + reached, 1e-9)
        hazards = _hazard_for_each(jnp.minimum(reached / left, 1.0)) / left
        scaled_up = None if isinstance(self.routine, Mapping) and self.end is None else self._last
        most = most_of(self.routine)
        routine = product(self._course(self.routine, share), 1 / (most or 1))
        return [
            Edit("vaccination", self.start, None, 1.0, self._among, rate),
            Edit("routine_vaccination", self.start, scaled_up, 0.0, most, routine),
            *self._set(
                1.0,
                vaccination_yield=_from_each(rate.times[:-1], hazards),
                vaccine_efficacy=self._scaled("efficacy", scales),
                vaccine_waning=1 / self._scaled("years", scales),
                vaccine_in_uninfected=float(self.in_uninfected),
            ),
        ]

    def _charges(self) -> list[Charge]:
        return [Charge("vaccinated", self.cost, self._first, counts={"doses": self.doses})]


@dataclasses.dataclass(frozen=True, kw_only=True)
class BetterCare(Programme):
    """Earlier diagnosis and better treatment for some of those who seek care.

    Args:
        start: When it begins.
        end: When a smooth scale-up is complete. Without it the start is sudden.
        stop: When it and its cost end. Without it they go on.
        groups: Only patients in these: some of the model's groups, "children", "adults" or "with_hiv".
        cost: For each notified patient whom it reaches: a number, or a 95% interval. The whole `coverage` is paid
            for from `start` on, during a scale-up to `end` too.
        coverage: The share of patients whom it reaches, or that by year, as in `{2027: 0.4, 2028: 0.8}`.
        detection: What multiplies their rate of starting treatment.
        deaths: What multiplies their risk of death on treatment.
        losses: What multiplies their risk of being lost from it.
        second_line: The share of those with rifampicin resistance who get a regimen that works, if that changes.

    Raises:
        ParameterError: If a number is out of its range.

    Examples:
        >>> tb.BetterCare(start=2027, end=2030, detection=1.3, losses=0.5, cost=120).coverage
        1.0
    """

    cost: Price
    coverage: Reach = reach(1.0)
    detection: float = effect(1.0, 1, 20, none=1)
    deaths: float = effect(1.0, 0, 1, none=1)
    losses: float = effect(1.0, 0, 1, none=1)
    second_line: float | None = between(None, 0, 1)

    def _doubts(self) -> Iterator[str]:
        if not self._reaches_anyone:
            yield "reaches nobody, since its coverage is 0"
        if self.detection == self.deaths == self.losses == 1 and self.second_line is None:
            yield "has no effect, but is paid for. Give detection, deaths, losses or second_line"
        if self.detection > _LIKELY_SPEED_UP:
            yield (
                f"makes detection {self.detection:g} times as fast. "
                f"For {self.detection:g}% faster, write detection = {1 + self.detection / 100:g}"
            )

    def _effects(self) -> dict[str, AssumedEffect]:
        regimen = {} if self.second_line is None else {"second_line": AssumedEffect(f"{self.second_line:g}")}
        return super()._effects() | regimen

    def _edits(self, share: Share, scales: Scales) -> list[Edit]:
        multiplied = {
            "detection": ("detection",),
            "deaths": ("treatment_death", "hiv_treatment_death", "resistant_death"),
            "losses": ("treatment_loss", "resistant_loss"),
        }
        sizes: dict[str, tuple[float | Array, float | Array]] = {
            name: (self._scaled(field, scales), 0.0)
            for field, names in multiplied.items()
            for name in names
            if getattr(self, field) != 1
        }
        if self.second_line is not None:  # whose effect is the way from the baseline's value
            part = scales.get("second_line", 1.0)
            sizes["second_line"] = 1 - part, part * self.second_line
        among, course = self._among, self._course(self.coverage, share)
        return [
            Edit(name, self.start, self.end, 1 - among + among * factor, among * offset, course, among)
            for name, (factor, offset) in sizes.items()
        ]

    def _charges(self) -> list[Charge]:
        reached = self._course(self.coverage)
        return [Charge("notification", self.cost, self._first, reached, self._among, counts={"patients": 1})]


PROGRAMMES: dict[str, type[Programme]] = {
    "screening": Screening,
    "preventive_treatment": PreventiveTreatment,
    "vaccine": Vaccine,
    "better_care": BetterCare,
}
