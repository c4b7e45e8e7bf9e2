"""Which scenarios are worth their cost."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._notebook import AsTable
from .._printable import rounded, with_interval
from ._changes import checked_amounts

if TYPE_CHECKING:
    import pandas as pd

_MOST_SIDE_BY_SIDE = 7


class Balance(NamedTuple):
    """Of a scenario against the baseline. The cost is its own spending, and what it adds to or saves of care."""

    spending: Float[np.ndarray, " draw"]
    cost: Float[np.ndarray, " draw"]
    dalys_averted: Float[np.ndarray, " draw"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CostEffectiveness(AsTable):
    """Costs and DALYs against the baseline, draw by draw. `tb.plot` gives the plane and the acceptability curves.

    Attributes:
        discounted: For each scenario, its `spending`, net `cost` and `dalys_averted`.
        undiscounted: The same without discounting.
        thresholds: The values of a DALY at which it is printed.
        basis: What was counted, in words.
    """

    discounted: dict[str, Balance]
    undiscounted: dict[str, Balance]
    thresholds: tuple[float, ...]
    basis: str

    def net_benefit(self, threshold: float) -> dict[str, Float[np.ndarray, " draw"]]:
        """For each scenario, the DALYs averted at this value each, less the cost."""
        return {name: threshold * own.dalys_averted - own.cost for name, own in self.discounted.items()}

    def acceptability(self, thresholds: Sequence[float] | np.ndarray) -> "pd.DataFrame":
        """For each threshold, the share of draws in which each scenario has the highest net benefit."""
        import pandas as pd

        thresholds = checked_thresholds(thresholds)
        best = np.array([np.argmax(list(self.net_benefit(value).values()), 0) for value in thresholds])
        chances = {name: (best == index).mean(1) for index, name in enumerate(self.discounted)}
        return pd.DataFrame(chances, pd.Index(thresholds, name="threshold"))

    def to_frame(self) -> "pd.DataFrame":
        """A row for each scenario, by cost: means with 95% intervals, and the ratios of the means.

        `cost_per_daly` is against the baseline, and `icer` against the next cheaper scenario that is not dominated.
        The first has an interval if DALYs are averted in every draw.
        """
        import pandas as pd

        rows, verdicts = {}, verdicts_on(self.discounted)
        chances = self.acceptability(self.thresholds)
        for name, (icer, verdict) in verdicts.items():
            row: dict[str, float | str] = {}
            for key, values in self.discounted[name]._asdict().items():
                row |= {key: values.mean()} | interval_of(key, values)
            row |= {"cost_per_daly": _ratio(self.discounted[name]), "icer": icer, "dominance": verdict}
            row["cost_per_daly_undiscounted"] = _ratio(self.undiscounted[name])
            for value in self.thresholds:
                row[f"net_benefit_at_{value:.10g}"] = self.net_benefit(value)[name].mean()
                row[f"chance_best_at_{value:.10g}"] = chances.loc[value, name]
            own = self.discounted[name]
            ratios = own.cost / own.dalys_averted if (own.dalys_averted > 0).all() else np.array([np.nan])
            row |= interval_of("cost_per_daly", ratios)
            for value in self.thresholds:
                row |= interval_of(f"net_benefit_at_{value:.10g}", self.net_benefit(value)[name])
            rows[name] = row
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")

    def __repr__(self) -> str:
        table = self.to_frame()
        shown = {
            title: list(map(with_interval, table[key], table[f"{key}_lo"], table[f"{key}_hi"]))
            for key, title in (
                ("spending", "spending"),
                ("cost", "net cost"),
                ("dalys_averted", "DALYs averted"),
                ("cost_per_daly", "cost per DALY, against the baseline"),
            )
        }
        shown["the same, undiscounted"] = list(map(rounded, table.cost_per_daly_undiscounted))
        shown["ICER"] = [verdict or rounded(icer) for verdict, icer in zip(table.dominance, table.icer)]
        for value in self.thresholds:
            nets = (table[f"net_benefit_at_{value:.10g}{end}"] for end in ("", "_lo", "_hi"))
            shown[f"net benefit at {rounded(value)} a DALY"] = list(map(with_interval, *nets))
            shown[f"chance best at {rounded(value)}"] = [
                f"{p:.0%}" for p in table[f"chance_best_at_{value:.10g}"]
            ]
        main = [
            "net cost",
            "DALYs averted",
            "ICER",
            *(title for title in shown if title.startswith("chance")),
        ]
        text = side_by_side(table[[]].assign(**shown), main)
        return f"Cost-effectiveness: means and 95% intervals, against the baseline\n{text}\n{self.basis}"


def interval_of(key: str, draws: Float[np.ndarray, "draw ..."]) -> dict[str, Any]:
    return dict(zip((f"{key}_lo", f"{key}_hi"), np.quantile(draws, [0.025, 0.975], axis=0)))


def side_by_side(table: "pd.DataFrame", main: Sequence[str]) -> str:
    """A column for each scenario. Many, as of packages, have a row each instead, with only the `main` columns."""
    if len(table) <= _MOST_SIDE_BY_SIDE:
        return table.T.to_string(index_names=False)
    return table[list(main)].to_string(index_names=False)


def _ratio(balance: Balance) -> float:
    """Where no health is gained, a ratio would mislead."""
    averted = balance.dalys_averted.mean()
    return float(balance.cost.mean() / averted) if averted > 0 else math.nan


def verdicts_on(balances: dict[str, Balance]) -> dict[str, tuple[float, str]]:
    """In order of mean cost: each scenario's ICER, or why it has none."""
    cost = {name: float(own.cost.mean()) for name, own in balances.items()}
    gain = {name: float(own.dalys_averted.mean()) for name, own in balances.items()}
    order = sorted(balances, key=lambda name: (cost[name], -gain[name]))
    verdicts = {}
    for place, name in enumerate(order):
        is_beaten = any(gain[cheaper] >= gain[name] for cheaper in order[:place])
        verdicts[name] = math.nan, "dominated" if is_beaten else "extendedly dominated"
    current = order[0]
    verdicts[current] = math.nan, "cheapest"
    while better := [name for name in order if gain[name] > gain[current]]:
        icer, _, current = min(
            ((cost[name] - cost[current]) / (gain[name] - gain[current]), -gain[name], name)
            for name in better
        )
        verdicts[current] = icer, ""
    return verdicts


def checked_thresholds(given: object) -> Float[np.ndarray, " threshold"]:
    return checked_amounts(given, "thresholds are values of a DALY, which are numbers that are not negative")


def usual_thresholds(balances: dict[str, Balance]) -> tuple[float, ...]:
    """Round values that span the ICERs, since the currency is unknown."""
    icers = [icer for icer, _ in verdicts_on(balances).values() if icer > 0] or [1.0]
    powers = math.floor(math.log10(min(icers))), math.ceil(math.log10(max(icers)))
    return tuple(10.0**power for power in range(powers[0], powers[1] + 1))[:4]
