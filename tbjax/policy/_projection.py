"""Scenarios against the baseline, on the same posterior draws."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..core._errors import ModelError, ParameterError, SolveError, TbjaxWarning, unknown
from ..core._field import count_layout
from ..core._people import known_people
from ..core._status import Status
from ..core._times import decimal_years
from ..inference._forecast import continued
from ..inference._result import Fit
from ..solve._ensemble import ensemble
from ._scenario import Scenario

if TYPE_CHECKING:
    import pandas as pd

BASELINE = "baseline"
REFERENCE_YEAR = 2015


class Goal(NamedTuple):
    measure: str
    year: int
    fall: float

    @property
    def label(self) -> str:
        return f"{self.measure} down {self.fall:.0%} by {self.year}"


END_TB = (
    Goal("incidence", 2030, 0.8),
    Goal("deaths", 2030, 0.9),
    Goal("incidence", 2035, 0.9),
    Goal("deaths", 2035, 0.95),
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Projection:
    """By scenario, arrays [draw, year]: `cases` and `deaths` in each year, and `incidence` per 100,000."""

    years: np.ndarray
    cases: dict[str, np.ndarray]
    deaths: dict[str, np.ndarray]
    incidence: dict[str, np.ndarray]
    data_end: float
    _starts: dict[str, float]

    def averted(self, scenario: str, measure: str = "cases") -> np.ndarray:
        """For each draw, the baseline's "cases" or "deaths" less the scenario's."""
        if scenario not in self.cases:
            raise unknown("scenario", scenario, self.cases)
        if measure not in ("cases", "deaths"):
            raise unknown("measure", measure, ("cases", "deaths"))
        counts = getattr(self, measure)
        return (counts[BASELINE] - counts[scenario])[:, self.years + 1 > self._starts[scenario]].sum(1)

    def _in_year(self, measure: str, scenario: str, year: int) -> np.ndarray:
        values = getattr(self, measure)[scenario]
        return values[:, self.years == year].ravel() if year in self.years else np.full(len(values), np.nan)

    def probabilities(self, scenario: str = BASELINE) -> dict[str, float]:
        """Of meeting each End TB target, against each draw's own 2015. NaN if the years do not cover it."""
        chances = {}
        for goal in END_TB:
            ratios = self._in_year(goal.measure, scenario, goal.year) / self._in_year(
                goal.measure, BASELINE, REFERENCE_YEAR
            )
            chances[goal.label] = (
                math.nan if np.isnan(ratios).all() else float(np.mean(ratios <= 1 - goal.fall))
            )
        return chances

    def to_frame(self) -> "pd.DataFrame":
        """A row for each scenario: medians with 95% intervals, and the probabilities."""
        import pandas as pd

        rows = {}
        for name in self.cases:
            outcomes = {
                "final_incidence": self.incidence[name][:, -1],
                "final_deaths": self.deaths[name][:, -1],
            }
            outcomes |= {f"{measure}_averted": self.averted(name, measure) for measure in ("cases", "deaths")}
            rows[name] = {
                key + end: float(np.quantile(values, level))
                for key, values in outcomes.items()
                for end, level in (("", 0.5), ("_lo", 0.025), ("_hi", 0.975))
            } | self.probabilities(name)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")

    def __repr__(self) -> str:
        def rounded(value: float) -> str:
            return "n/a" if math.isnan(value) else f"{float(f'{value:.3g}'):,.10g}"

        table, last = self.to_frame(), f"{self.years[-1]:g}"
        titles = {"final_incidence": f"incidence per 100,000 in {last}", "final_deaths": f"deaths in {last}"}
        titles |= {"cases_averted": f"cases averted by {last}", "deaths_averted": f"deaths averted by {last}"}
        shown = {
            title: [
                "{} ({} to {})".format(*(rounded(row[key + end]) for end in ("", "_lo", "_hi")))
                for _, row in table.iterrows()
            ]
            for key, title in titles.items()
        }
        shown |= {
            f"chance: {goal.label}": ["n/a" if math.isnan(p) else f"{p:.0%}" for p in table[goal.label]]
            for goal in END_TB
        }
        text = table[[]].assign(**shown).T.to_string(index_names=False)
        return f"Medians and 95% intervals over {len(self.cases[BASELINE])} draws; targets are against 2015\n{text}"


def project(fit: Fit, until: float, scenarios: Sequence[Scenario] | Scenario = ()) -> Projection:
    """The fit's baseline and each scenario, year by year through `until`, on the same draws.

    >>> tb.project(fit, 2035, tb.Scenario([tb.Change("detection", 2026, 2030, multiply=2)]))
    """
    if not isinstance(fit, Fit):
        raise ParameterError("project takes a fit. For a model, simulate scenario.apply(model).")
    scenarios = [Scenario((), BASELINE), *([scenarios] if isinstance(scenarios, Scenario) else scenarios)]
    if len({scenario.name for scenario in scenarios}) < len(scenarios):
        raise ParameterError(f"Each scenario needs a name of its own, other than {BASELINE!r}.")
    until = decimal_years(until)
    first = math.ceil(min(target.series.start[0] for target in fit.targets) - 1e-9)
    data_end = max(target.series.end[-1] for target in fit.targets)
    if not first <= until < data_end + 200:
        raise ParameterError(
            f"until must be a year from {first} on, within 200 of the data; it is {until:g}."
        )
    flows = count_layout(fit.model).names
    if "incidence" not in flows:
        raise ModelError(f"A projection counts the flows named 'incidence', and {fit.model._name} has none.")
    years = np.arange(first, math.floor(until) + 1)
    ts = np.unique([fit.t0, *years, years[-1] + 1])
    if until > data_end + 15:
        warnings.warn(
            f"The data end in {data_end:g}, so this projection is mostly the trends' prior.",
            TbjaxWarning,
            stacklevel=2,
        )
    model, draws = continued(fit, ts[-1])
    counted = [name for name in ("incidence", "tb_death") if name in flows]
    living = model._layout.indices(known_people(model))

    def outcome(scenario: Scenario) -> np.ndarray:
        runs = ensemble(
            scenario.apply(model),
            scenario._redirect(draws),
            ts,
            counts=counted,
            stiff=fit._setup.settings.stiff,
        )
        if scenario.changes and (invalid := int((runs.status == Status.INVALID_INPUT).sum())):
            raise ParameterError(
                f"Scenario {scenario.name!r} takes a parameter out of its range at {invalid} draws."
            )
        counts = {
            name: np.reshape(runs.counts(name), (len(runs.ys), len(ts) - 1, -1)).sum(-1)[:, -len(years) :]
            for name in counted
        }
        sizes = np.asarray(runs.ys)[..., living].sum(-1)[:, -len(years) - 1 :]
        cases, deaths = (
            np.asarray(counts["incidence"]),
            np.asarray(counts.get("tb_death", counts["incidence"] * np.nan)),
        )
        return np.stack([cases, deaths, (sizes[:, 1:] + sizes[:, :-1]) / 2])

    results = np.array([outcome(scenario) for scenario in scenarios])
    # The population is the baseline's, so that the lives that a scenario saves add to it.
    people = fit._setup.people_at(years + 0.5) / (results[0, 2] if fit._setup.living else 1.0)
    cases, deaths, sizes = results.swapaxes(0, 1)
    results = np.stack([cases * people, deaths * people, 1e5 * cases / sizes], 1)
    solved = np.isfinite(results[:, 0]).all((0, 2))
    if not solved.any():
        raise SolveError("The projection failed at every draw. A rate in a scenario may be far too large.")
    if not solved.all():
        warnings.warn(
            f"{(~solved).sum()} draws failed, and are left out of every scenario.", TbjaxWarning, stacklevel=2
        )
    names = [scenario.name for scenario in scenarios]
    parts: Any = [dict(zip(names, results[:, index][:, solved])) for index in range(3)]
    starts = {s.name: min((float(change.start) for change in s.changes), default=math.inf) for s in scenarios}
    return Projection(years, parts[0], parts[1], parts[2], data_end, starts)
