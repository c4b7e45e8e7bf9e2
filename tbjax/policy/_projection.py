"""Scenarios against the baseline, on the same posterior draws."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from .._errors import ModelError, ParameterError, TbjaxWarning, unknown
from .._notebook import AsTable
from .._printable import with_interval
from ..core._field import count_layout
from ..core._model import name_of
from ..core.schedules._times import Moment
from ..inference import _saving
from ..inference._result import Fit
from ..numerics.xla._compiling import announced
from ._accounts import DISCOUNTED, UNDISCOUNTED
from ._comparison import Comparison
from ._economics import Balance, CostEffectiveness, checked_thresholds, side_by_side, usual_thresholds
from ._goals import END_TB, REFERENCE_YEAR
from ._packages import compatible_sets, package_mixes
from ._scenario import BASELINE, Scenario, charges, with_baseline
from ._simulator import Mix, Simulator, data_end, years_until
from ._tornado import tornado_table

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Projection(AsTable):
    """By scenario, arrays [draw, year]: `cases` and `deaths` in each year, and `incidence` per 100,000.

    `economics` has the costs and DALYs, if any scenario has a price.
    """

    years: Int[np.ndarray, " year"]
    cases: dict[str, Float[np.ndarray, "draw year"]]
    deaths: dict[str, Float[np.ndarray, "draw year"]]
    incidence: dict[str, Float[np.ndarray, "draw year"]]
    data_end: float
    _starts: dict[str, float]
    economics: CostEffectiveness | None = None
    _comparison: Comparison | None = None

    def averted(self, scenario: str, measure: str = "cases") -> Float[np.ndarray, " draw"]:
        """For each draw, the baseline's "cases" or "deaths" less the scenario's."""
        if scenario not in self.cases:
            raise unknown("scenario", scenario, self.cases)
        if measure not in ("cases", "deaths"):
            raise unknown("measure", measure, ("cases", "deaths"))
        counts = getattr(self, measure)
        return (counts[BASELINE] - counts[scenario])[:, self.years + 1 > self._starts[scenario]].sum(1)

    def probabilities(self, scenario: str = BASELINE) -> dict[str, float]:
        """Of meeting each End TB target, against each draw's own 2015. NaN if the years do not cover it."""
        if scenario not in self.cases:
            raise unknown("scenario", scenario, self.cases)
        chances = {}
        for goal in END_TB:
            ratios = in_year(self, goal.measure, scenario, goal.year) / in_year(
                self, goal.measure, BASELINE, REFERENCE_YEAR
            )
            chances[goal.label] = (
                math.nan if np.isnan(ratios).all() else float(np.mean(ratios <= 1 - goal.fall))
            )
        return chances

    def to_frame(self) -> "pd.DataFrame":
        """A row for each scenario: the effects with 95% intervals, the probabilities, and the table of `economics`.

        Each effect has its `_mean` and its `_median`. Under its bare name is the median of a count of cases or deaths,
        and the mean of money or DALYs.
        """
        import pandas as pd

        rows, averages = {}, {}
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
            outcomes |= self.economics.discounted[name]._asdict() if self.economics else {}
            averages[name] = {
                f"{key}_{average.__name__}": float(average(values))
                for key, values in outcomes.items()
                for average in (np.mean, np.median)
            }
        table, marked = (pd.DataFrame.from_dict(own, orient="index") for own in (rows, averages))
        table = table.join(self.economics.to_frame()) if self.economics else table
        return table.join(marked).rename_axis("scenario")

    def yearly(self) -> "pd.DataFrame":
        """A row for each scenario and year, from the first change on.

        Each quantity has the columns `_mean`, `_lo` and `_hi`. Means add up across years and across costs. There are
        cases, deaths, notifications and those averted. With prices there are also the people screened, tests,
        courses, doses, DALYs averted and the cost of each programme, with and without discounting.
        """
        return comparison_of(self).yearly_table()

    @announced
    def tornado(self, scenario: str | None = None) -> "pd.DataFrame":
        """What a scenario's result depends on most. `tb.plot(projection, show="tornado")` draws it.

        The result is the DALYs averted for the same gross spending or, without prices, the cases averted.

        Args:
            scenario: By default the one that a report recommends.

        Returns:
            A row for each assumption, the weightiest first: its `kind`, its `low` and `high` values, the `result`, and
            that result `at_low` and `at_high`.

        Raises:
            ParameterError: If the scenario changes nothing.
        """
        name = recommended(self) if scenario is None else scenario
        if name not in self.cases:
            raise unknown("scenario", name, self.cases)
        found = comparison_of(self).tornadoes
        if name not in found:
            found[name] = tornado_table(comparison_of(self), name)
        return found[name].copy()

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write report.html, the tables as CSV and as one Excel workbook, and the pictures, whole or not at all.

        Args:
            folder: It is made if need be.
            overwrite: Whether to replace an earlier projection there. Other files are never replaced.

        Raises:
            TbjaxError: If files are in the way.
        """
        _saving.write_projection(self, Path(folder), overwrite)

    def __repr__(self) -> str:
        table, last = self.to_frame(), f"{self.years[-1]:g}"
        titles = {"final_incidence": f"incidence per 100,000 in {last}", "final_deaths": f"deaths in {last}"}
        titles |= {"cases_averted": f"cases averted by {last}", "deaths_averted": f"deaths averted by {last}"}
        shown = {
            title: [
                with_interval(*(row[key + end] for end in ("", "_lo", "_hi"))) for _, row in table.iterrows()
            ]
            for key, title in titles.items()
        }
        shown |= {
            f"chance: {goal.label}": ["n/a" if math.isnan(p) else f"{p:.0%}" for p in table[goal.label]]
            for goal in END_TB
        }
        text = side_by_side(table[[]].assign(**shown), [titles["cases_averted"], titles["deaths_averted"]])
        title = f"Medians and 95% intervals over {len(self.cases[BASELINE])} draws; targets are against 2015"
        if not self.economics:
            return f"{title}\n{text}"
        return "\n".join(filter(None, [f"{title}\n{text}\n\n{self.economics}", packages_remark(self)]))


def comparison_of(projection: Projection) -> Comparison:
    if projection._comparison is None:
        raise ParameterError("Only a projection from tb.project has this.")
    return projection._comparison


def packages_remark(projection: Projection) -> str:
    """Where ICERs treat scenarios as alternatives, though they are not."""
    if (own := projection._comparison) is None or any(mix.is_on.sum() > 1 for mix in own.mixes.values()):
        return ""
    if not any(len(chosen) > 1 for chosen in compatible_sets(own.simulator.scenarios, most=2)):
        return ""
    return (
        "These ICERs treat the scenarios as alternatives, but some can run together. "
        "To compare their packages, give --packages (packages=True)."
    )


def recommended(projection: Projection) -> str:
    """The best at the highest threshold, if that is not the baseline. Otherwise the best value, or the most averted."""
    names = [name for name, mix in comparison_of(projection).mixes.items() if mix.is_on.any()]
    if not names:
        return BASELINE
    if (economics := projection.economics) is None:
        return max(names, key=lambda name: projection.averted(name).mean())
    benefits, ratios = economics.net_benefit(max(economics.thresholds)), economics.to_frame().cost_per_daly
    best = max(names, key=lambda name: benefits[name].mean())
    return best if benefits[best].mean() > 0 else min(names, key=ratios.fillna(math.inf).get)


def in_year(projection: Projection, measure: str, scenario: str, year: int) -> Float[np.ndarray, " draw"]:
    """NaN if the projection does not cover that year."""
    values, years = getattr(projection, measure)[scenario], projection.years
    return values[:, years == year].ravel() if year in years else np.full(len(values), np.nan)


@announced
def project(
    fit: Fit,
    until: Moment,
    scenarios: Sequence[Scenario] | Scenario = (),
    *,
    discount: float = 0.03,
    thresholds: Sequence[float] = (),
    packages: bool = False,
) -> Projection:
    """Carry a fit forward year by year, with each scenario on the baseline's own posterior draws.

    Args:
        fit: A fit with draws, of a model with flows named "incidence" and, for deaths, "tb_death".
        until: The last year.
        scenarios: Each needs a name of its own.
        discount: The yearly rate at which costs and DALYs are discounted.
        thresholds: Values of a DALY, at which to give net benefits. By default, round ones about the ICERs.
        packages: Whether to add every set of scenarios that can run together, under names such as "a + b". Without
            it, ICERs treat the scenarios as alternatives.

    Returns:
        Cases, deaths and incidence for each scenario, draw and year, and from them what is `averted`. If any
        scenario has a price, also its `economics`.

    Raises:
        ModelError: If the model has no "incidence".
        ParameterError: If a scenario takes a parameter out of its range, or there are too many packages.
        SolveError: If every draw fails.

    Examples:
        >>> model = tb.get_model("sli_treatment")
        >>> cases = tb.Series.annual(range(2010, 2016), [1.2, 1.4, 1.5, 1.9, 2.1, 2.5])
        >>> fit = tb.fit(model, tb.Target(cases, "incidence", "lognormal", 0.1), ["beta"], starts=4, draws=100)
        >>> faster = tb.Scenario([tb.Change("r_2", 2016, multiply=2)], "faster treatment")
        >>> print((tb.project(fit, 2025, faster).averted("faster treatment") > 0).all())
        True
    """
    options, values = with_baseline(scenarios)[1:], checked_thresholds(thresholds)
    years, mixes = years_until(fit, until), package_mixes(options, packages)
    require_incidence(fit)
    simulator = Simulator(fit, years, options, discount, are_mixed=packages)
    for scenario in options:
        if simulator.accounts and scenario.changes and not charges(scenario):
            message = f"No change of {scenario.name!r} has a cost, so it counts as free."
            warnings.warn(message, TbjaxWarning, stacklevel=2)
    return projection_of(simulator, mixes, values)


def require_incidence(fit: Fit) -> None:
    if "incidence" not in count_layout(fit.model).names:
        raise ModelError(
            f"A projection counts the flows named 'incidence', and {name_of(fit.model)} has none."
        )


def projection_of(
    simulator: Simulator, mixes: Mapping[str, Mix], thresholds: Float[np.ndarray, " threshold"]
) -> Projection:
    compared = Comparison(simulator, mixes)
    cases, deaths, incidence = (
        {name: compared.counts[name][measure] for name in compared.mixes}
        for measure in ("cases", "deaths", "incidence")
    )
    starts = {name: simulator.start_of(mix) for name, mix in compared.mixes.items()}
    economics = _economics(compared, thresholds) if simulator.accounts else None
    return Projection(
        simulator.years, cases, deaths, incidence, data_end(simulator.fit), starts, economics, compared
    )


def _economics(compared: Comparison, thresholds: Float[np.ndarray, " threshold"]) -> CostEffectiveness:
    def balances(rate: int) -> dict[str, Balance]:
        return {name: Balance(*map(np.asarray, own.totals(rate))) for name, own in compared.costs.items()}

    discounted = balances(DISCOUNTED)
    values = tuple(np.unique(thresholds).tolist()) or usual_thresholds(discounted)
    return CostEffectiveness(discounted, balances(UNDISCOUNTED), values, compared.simulator.priced.basis)
