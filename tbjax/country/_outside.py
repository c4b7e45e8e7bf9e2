"""The outside figures to set beside a country's fit, and where they disagree with it or with each other."""

import numpy as np
import pandas as pd

from .._printable import rounded
from ..inference._calibration import Calibration
from ._figures import TITLES
from ._problem import ESTIMATES
from ._tables import CountryTables

_FROM_TARGETS = {
    "notifications": "WHO",
    "share_in_children": "WHO",
    "adult_prevalence_100k": "survey",
    "share_asymptomatic": "survey",
}
# The quantity and its source, the kind of table and its column, and what to divide that by.
_FROM_TABLES = (
    *((name, "WHO", "burden", column, 1) for name, (column, *_) in ESTIMATES.items()),
    ("tb_deaths", "WHO", "burden", "e_mort_num", 1),
    ("population", "WHO", "burden", "e_pop_num", 1),
    ("population", "UN", "population", "population", 1),
    ("all_deaths", "UN", "population", "deaths", 1),
    ("adults_with_hiv", "UNAIDS", "hiv", "adults_with_hiv", 1),
    ("share_infected", "estimate, lifelong", "latent_infection", "share_infected", 1),
    ("share_infected", "estimate, viable", "viable_infection", "share_viable", 1),
    ("annual_risk_of_infection", "tuberculin survey", "tuberculin", "ari_percent", 100),
)
_PLAUSIBLE_FATALITY = 0.43, 0.28, 0.53
# How far a figure with a narrow interval, or none, may lie from the model's before that is said.
_TOLERANCE = {
    "population": 0.1,
    "all_deaths": 0.1,
    "notifications": 0.2,
    "adults_with_hiv": 0.25,
    "share_in_children": 0.3,
}
_USUAL_TOLERANCE = 0.15
_MODELLED = ("share_infected", "annual_risk_of_infection")  # whose outside figures disagree severalfold


def outside_figures(fit: Calibration, tables: CountryTables) -> pd.DataFrame:
    """The columns quantity, source, year, value, lo and hi."""
    parts = [_part("untreated_fatality", "WHO's assumption", tables.years[-1:], *_PLAUSIBLE_FATALITY)]
    for target in fit.setup.targets:
        if source := _FROM_TARGETS.get(target.name):
            series = target.series
            parts.append(_part(target.name, source, tables.years, series.value, series.lo, series.hi))
    for quantity, source, kind, column, unit in _FROM_TABLES:
        if rows := tables.rows.get(kind):
            numbers = (rows[column + end] / unit for end in ("", "_lo", "_hi"))
            parts.append(_part(quantity, source, np.floor(rows["year"]), *numbers))
    found = pd.concat(parts, ignore_index=True)
    return found[found.value.notna() & found.year.isin(tables.years)].astype({"year": int})


def _part(quantity: str, source: str, years: np.ndarray, *numbers: np.ndarray | float | None) -> pd.DataFrame:
    columns = {name: np.nan if part is None else part for name, part in zip(("value", "lo", "hi"), numbers)}
    return pd.DataFrame({"quantity": quantity, "source": source, "year": years, **columns})


def side_by_side(figures: pd.DataFrame, outside: pd.DataFrame) -> pd.DataFrame:
    return outside.merge(figures, on=["quantity", "year"], suffixes=("_outside", ""))


def disagreements(figures: pd.DataFrame, outside: pd.DataFrame) -> list[str]:
    both = side_by_side(figures, outside)
    slack = both.quantity.map(_TOLERANCE).astype(float).fillna(_USUAL_TOLERANCE)
    above = both.lo > np.fmax(both.hi_outside, both.value * (1 + slack))
    below = both.hi < np.fmin(both.lo_outside, both.value * (1 - slack))
    both["side"] = above.astype(int) - below.astype(int)
    # Its interval spans the structures, and would meet almost anything. So two estimates bound its median instead.
    infected = both[both.quantity == "share_infected"]
    bounded = infected[infected.groupby("year").source.transform("nunique") > 1]
    both.loc[bounded.index, "side"] = np.sign(bounded["median"] - bounded.value).astype(int)
    found = []
    for (quantity, source), rows in both.groupby(["quantity", "source"], sort=False):
        apart = rows.side != 0
        if quantity == "untreated_fatality":  # its own interval is mostly the prior's
            apart = ~rows["median"].between(rows.lo_outside, rows.hi_outside)
        if quantity in _MODELLED:
            apart &= _beyond_all_estimates(both[both.quantity == quantity])[rows.index]
        if apart.any():
            worst = rows.loc[np.log((rows["median"] + 1e-9) / (rows.value + 1e-9))[apart].abs().idxmax()]
            when = f"{apart.sum()} of {len(rows)} years, most of all in " if apart.sum() > 1 else ""
            found.append(
                f"{TITLES[str(quantity)]}: the model disagrees with the outside figure ({source}) "
                f"in {when}{worst.year}, with {rounded(worst['median'])} against {rounded(worst.value)}."
            )
    return found + _between_sources(outside)


def _beyond_all_estimates(rows: pd.DataFrame) -> "pd.Series[bool]":
    """Where the model lies to one side of every estimate: in all years, or in one for which each source has one."""
    years = rows.groupby("year")
    is_complete = years.source.transform("nunique") == rows.source.nunique()
    return (is_complete & (years.side.transform("mean").abs() == 1)) | (abs(rows.side.mean()) == 1)


def _between_sources(outside: pd.DataFrame) -> list[str]:
    def series(quantity: str, source: str) -> "pd.Series[float]":
        return outside[(outside.quantity == quantity) & (outside.source == source)].set_index("year").value

    incidence, people, found = series("incidence", "WHO"), series("population", "WHO"), []
    if (gaps := (series("population", "UN") / people - 1).abs()).max() > 0.05:
        found.append(
            f"Two sources disagree: the UN's population is {gaps.max():.0%} from WHO's in {gaps.idxmax()}."
        )
    if (ratios := series("notifications", "WHO") / incidence).max() > 1.05:
        found.append(f"Two sources disagree: notifications exceed WHO's incidence in {ratios.idxmax()}.")
    ratios = (series("adult_prevalence_100k", "survey") / (1e5 * incidence / people)).dropna()
    if ratios.max() > 1.5 * ratios.min():
        found.append(
            f"Two sources disagree: the surveys are {ratios.min():.1f} times WHO's incidence in {ratios.idxmin()}, "
            f"and {ratios.max():.1f} times in {ratios.idxmax()}."
        )
    return found
