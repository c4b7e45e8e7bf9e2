"""A funding plan, and how it is told."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from ..._notebook import AsTable
from ..._printable import rounded, with_interval
from ...inference import _saving
from .._accounts import UNDISCOUNTED
from .._comparison import REACHED, summarised
from .._goals import REFERENCE_YEAR, Goal
from .._projection import Projection, comparison_of, in_year
from .._scenario import BASELINE
from ._grant import Grant

if TYPE_CHECKING:
    import pandas as pd

PLAN = "plan"
_UNSPENT = 0.01  # the share of a budget that is worth a remark


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FundingPlan(AsTable):
    """What to buy in each year, what that averts, and how sure it is.

    Attributes:
        years: Those that are paid for.
        shares: For each scenario, how much of its stated reach to buy in each of those years, from 0 to 1.
        projection: Of the scenario "plan" and, for scale, of each scenario alone and in full in those years.
        chance_bought: For each scenario, the share of draws whose own best mix has some of it.
        share_of_best: For each of those draws, how well the plan does against that mix, from 0 to 1.
        reaches_target: Whether the mean does, or None without a target. If not, the plan comes as near as any.
    """

    years: Int[np.ndarray, " year"]
    shares: dict[str, Float[np.ndarray, " year"]]
    projection: Projection
    chance_bought: dict[str, float]
    share_of_best: Float[np.ndarray, " draw"]
    reaches_target: bool | None
    _grant: Grant
    _goal: Goal | None

    def to_frame(self) -> "pd.DataFrame":
        """A row for each scenario and year: its `share`, its `cost` and the people reached, and `chance_bought`.

        Each amount has the columns `_mean`, `_lo` and `_hi`. Costs are not discounted.
        """
        import pandas as pd

        parts = []
        for name, shares in self.shares.items():
            columns = {"scenario": name, "year": self.years, "share": shares}
            for key, draws in purchases(self, name).items():
                columns |= summarised(key, draws)
            parts.append(pd.DataFrame(columns | {"chance_bought": self.chance_bought[name]}))
        return pd.concat(parts, ignore_index=True)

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
        table = shopping_list(self).to_string(index=False)
        return "\n".join([question(self), table, *what_it_averts(self), *how_sure(self)])


def grant_of(plan: FundingPlan) -> Grant:
    return plan._grant


def purchases(plan: FundingPlan, scenario: str) -> dict[str, Float[np.ndarray, "draw year"]]:
    """Its "cost", and the people that it reaches."""
    compared, place = comparison_of(plan.projection), list(plan.shares).index(scenario)
    accounts = compared.simulator.priced
    is_own = np.array([line.scenario == place for line in accounts.lines])
    cost = np.asarray(compared.costs[PLAN].spending)[:, UNDISCOUNTED][:, is_own].sum(1)
    found = {"cost": cost} | compared.reached(PLAN, place)
    return {key: draws[:, np.isin(accounts.years, plan.years)] for key, draws in found.items()}


def in_its_years(plan: FundingPlan, quantity: str) -> Float[np.ndarray, "draw year"]:
    compared = comparison_of(plan.projection)
    return compared.quantities(PLAN)[quantity][:, np.isin(compared.shown_years, plan.years)]


def mean_and_interval(draws: Float[np.ndarray, " draw"]) -> str:
    mean, low, high = map(float, summarised("", draws).values())
    return with_interval(mean, low, high) if rounded(low) != rounded(high) else rounded(mean)


def question(plan: FundingPlan) -> str:
    grant, goal = plan._grant, plan._goal
    if grant.caps is None:
        terms = f"in {grant.span}" + ", at one level throughout," * (len(grant.periods) <= len(grant.years))
    elif len(set(grant.caps)) == 1:
        terms = f"with {rounded(grant.caps[0])} a year in {grant.span}"
    else:
        terms = "with " + ", ".join(f"{rounded(cap)} in {year}" for year, cap in zip(grant.years, grant.caps))
    if goal is None:
        return f"What to buy {terms}, to avert the most DALYs by {plan.projection.years[-1]}."
    if plan.reaches_target:
        return f"The cheapest mix {terms} that brings {goal.label}."
    return f"No mix {terms} brings {goal.label}. This one comes nearest."


def shopping_list(plan: FundingPlan) -> "pd.DataFrame":
    """As it is read: a row for each scenario, with its mean cost in each year."""
    import pandas as pd

    def row(title: str, cells: list[str], reached: str = "", chance: str = "") -> list[str]:
        return [title, *cells, reached, chance]

    rows = []
    for name, shares in plan.shares.items():
        bought = {key: draws.mean(0) for key, draws in purchases(plan, name).items()}
        is_active = np.any(list(bought.values()), 0)
        cells = [
            f"{rounded(cost)} ({100 * share:.3g}%)" if does_any else "-"
            for cost, share, does_any in zip(bought["cost"], shares, is_active)
        ]
        totals = [f"{rounded(bought[key].sum())} {key}" for key in REACHED if np.any(bought.get(key, 0))]
        rows.append(row(name, cells, ", ".join(totals), f"{plan.chance_bought[name]:.0%}"))
    committed = plan._grant.committed
    if (extra := in_its_years(plan, "extra_care").mean(0)).any():
        rows.append(row("extra care that these bring", list(map(rounded, extra))))
    if committed:
        rows.append(row("today's services", [rounded(committed)] * len(plan.years)))
    rows.append(row("total", list(map(rounded, in_its_years(plan, "gross_spending").mean(0) + committed))))
    heads = ["mean cost (share of its stated reach)", *map(str, plan.years), "in all", "worth buying in"]
    return pd.DataFrame(rows, columns=heads)


def averts(projection: Projection, name: str) -> str:
    """Its effects in one sentence."""
    own = comparison_of(projection).quantities(name)
    titles = {
        "cases_averted": "cases",
        "deaths_averted": "deaths",
        "dalys_averted_discounted": "discounted DALYs",
    }
    *first, last = [
        f"{mean_and_interval(own[key].sum(1))} {title}" for key, title in titles.items() if key in own
    ]
    listed = f"{', '.join(first)} and {last}" if first else last
    return f"By {projection.years[-1]} it averts {listed}. These are means, with 95% intervals."


def what_it_averts(plan: FundingPlan) -> list[str]:
    grant, projection = plan._grant, plan.projection
    own = comparison_of(projection).quantities(PLAN)
    gross, net = (own[key].sum(1) for key in ("gross_spending", "net_cost_discounted"))
    if not any(shares.any() for shares in plan.shares.values()):
        lines = ["Buy nothing more."]
    else:
        row = projection.economics.to_frame().loc[PLAN]  # type: ignore[union-attr]
        each = with_interval(row.cost_per_daly, row.cost_per_daly_lo, row.cost_per_daly_hi)
        ratio = f", or {each} for each DALY" * bool(row.cost_per_daly > 0)
        lines = [
            averts(projection, PLAN),
            f"It costs {mean_and_interval(gross)} in all. Discounted, and less the care that it saves, that is "
            f"{mean_and_interval(net)}{ratio}.",
        ]
    if (goal := plan._goal) is not None:
        first = in_year(projection, goal.measure, BASELINE, REFERENCE_YEAR)
        with_it, without = (
            100 - 100 * in_year(projection, goal.measure, one, goal.year) / first for one in (PLAN, BASELINE)
        )
        lines.append(
            f"From {REFERENCE_YEAR} to {goal.year}, the percentage fall in {goal.measure} is "
            f"{mean_and_interval(with_it)} with it, and {mean_and_interval(without)} without. "
            f"It meets the target in {np.mean(with_it >= 100 * goal.fall):.0%} of draws."
        )
    elif grant.caps is not None:
        left = grant.caps - grant.committed - in_its_years(plan, "gross_spending").mean(0)
        if (left > _UNSPENT * grant.caps).any():
            lines.append(
                f"It leaves {rounded(left.sum())} unspent, as these scenarios have no more that is of use."
            )
    return lines


def how_sure(plan: FundingPlan) -> list[str]:
    if not any(shares.any() for shares in plan.shares.values()):
        return []
    agreeing = {name: p if plan.shares[name].any() else 1 - p for name, p in plan.chance_bought.items()}
    close = [f"{name} ({plan.chance_bought[name]:.0%})" for name, p in agreeing.items() if p < 0.9]
    against = "That mix costs {} of the plan" if plan._goal else "The plan achieves {} of what that mix does"
    lines = [
        'Each draw of the fit and the prices has its own best mix, and "worth buying in" counts those. '
        f"{against.format(f'{plan.share_of_best.mean():.0%}')} on average, "
        f"and at least {np.quantile(plan.share_of_best, 0.05):.0%} in 19 draws of 20.",
        f"In doubt: {', '.join(close)}."
        if close
        else "Each choice to buy or not holds in at least 9 draws of 10.",
    ]
    if (grant := plan._grant).caps is not None:
        gross = in_its_years(plan, "gross_spending") + grant.committed
        worst = np.argmax(np.quantile(gross, 0.975, axis=0) / grant.caps)
        lines.append(
            f"The cap holds for the mean. At these quantities, {plan.years[worst]} would cost "
            f"{mean_and_interval(gross[:, worst])}."
        )
    return lines
