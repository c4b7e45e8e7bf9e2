"""What the country model is fitted to, and what is free."""

import dataclasses
from collections.abc import Collection

import numpy as np
from scipy import special

from ..core._model import Model
from ..data._series import Series
from ..inference.problem._priors import Z95
from ..inference.problem._setup import Setup, make_setup
from ..inference.problem._trend import Trend
from ..inference.problem._unknowns import Prior
from ..inference.problem.targets._observations import checked_targets
from ..inference.problem.targets._target import Target
from ..models._country import LATENCY, Country
from ..solve.integration._problem import Settings
from ._demography import YEARS, cases_aged
from ._model import country_model, notifications
from ._tables import CountryTables

_RTOL = 1e-4  # of each step, whose errors stay a hundredth of the tightest likelihood
_WITHOUT_HIV, _WITH_HIV = ("0-4", "5-14", "15+"), ("hiv", "art")
# By name: WHO's column, the flow and its groups, and bounds on the sd of the log. The lower allows for the model's
# own error, as some of WHO's intervals are a few percent wide. The upper keeps deaths from setting the incidence.
ESTIMATES = {
    "incidence": ("e_inc_num", "incidence", _WITHOUT_HIV + _WITH_HIV, (0.1, 0.13)),
    "incidence_hiv": ("e_inc_tbhiv_num", "incidence", _WITH_HIV, (0.35, 1.0)),
    "tb_deaths_without_hiv": ("e_mort_exc_tbhiv_num", "tb_death", _WITHOUT_HIV, (0.35, 1.0)),
    "tb_deaths_hiv": ("e_mort_tbhiv_num", "tb_death", _WITH_HIV, (0.5, 1.0)),
}
_CORRELATION = 0.93  # of the errors in neighbouring years of one estimate
_HIV_EVERY, _LEAST_HIV_SHARE = 6, 0.02  # years; of incidence
_NOTIFICATION_SD, _CHILD_SHARE_SD = 0.09, 0.25
_SYMPTOM_SCREEN_SD = 0.06  # by which surveys differ in whom they call asymptomatic
# Years of disease for each case in adults without HIV, the sd of its log, and a year in the midst of the surveys.
# They show no link between this and WHO's fatality, which the model would otherwise draw.
_USUAL_DURATION = 1.33, 0.11, 2015
_COVID = (2020.0, 2021.0, 2022.0)


def country_setup(model: Model, fixed: Collection[str], tables: CountryTables) -> Setup:
    """The `fixed` parameters keep the values that they have in `model`."""
    # A share that was given for untreated HIV does not hold on ART, as the cohort's does.
    kept = [*fixed, "pooled_hiv_deaths"] if "hiv_treatment_death" in fixed else fixed
    model = country_model(model, tables).replace(**{name: model.parameters[name] for name in kept})
    targets = checked_targets(model, _targets(tables))
    free = _free(model, float(tables.years[0]), float(tables.years[-1] + 1))
    held = {*fixed, "fast_latency"} if _has_chosen_latency(model, fixed) else fixed
    free = {name: prior for name, prior in free.items() if name not in held}
    return make_setup(model, targets, free, None, None, YEARS[0], _RTOL, Settings(max_steps=3000))


def _has_chosen_latency(model: Model, fixed: Collection[str]) -> bool:
    """By a preset or by hand. `fast_latency` must then not move the rates."""
    usual = Country()
    return any(
        name in fixed or not np.array_equal(getattr(model, name), getattr(usual, name)) for name in LATENCY
    )


def _yearly(tables: CountryTables, kind: str, column: str, unit: str = "count") -> Series:
    value, low, high = (tables.at(kind, column + end) for end in ("", "_lo", "_hi"))
    return Series.annual(tables.years, value, lo=low, hi=high, name=column, unit=unit)


def _log_sd(series: Series, least: float, most: float = 1.0) -> np.ndarray:
    """From the upper end alone where the lower is zero."""
    with np.errstate(all="ignore"):
        both = np.log(np.asarray(series.hi) / series.lo) / 2
        widths = np.where(np.isfinite(both), both, np.log(series.hi / series.value)) / Z95
    known = np.isfinite(widths)
    return np.clip(np.where(known, widths, np.median(widths[known]) if known.any() else 0.5), least, most)


def _targets(tables: CountryTables) -> list[Target]:
    """Every country has the same targets over the same years, with gaps, and so shares one compiled program."""
    notified = Series.annual(tables.years, notifications(tables), name="c_newinc")
    targets = [
        Target(
            notified, "notification", dispersion=_NOTIFICATION_SD**2, name="notifications", correlation=0.4
        )
    ]
    for name, (column, flow, groups, bounds) in ESTIMATES.items():
        series, observed = _yearly(tables, "burden", column), [f"{flow}[{group}]" for group in groups]
        dispersion, correlation = _log_sd(series, *bounds) ** 2, _CORRELATION
        if groups == _WITH_HIV:
            series, correlation = (
                dataclasses.replace(series, value=np.where(_hiv_years(tables), series.value, np.nan)),
                0.0,
            )
        targets.append(Target(series, observed, dispersion=dispersion, name=name, correlation=correlation))
    children = ("incidence[0-4]", "incidence[5-14]")
    targets.append(
        Target(
            _child_share(tables),
            children,
            per="incidence",
            dispersion=_CHILD_SHARE_SD,
            name="share_in_children",
        )
    )
    return [*targets, *_surveys(tables), _usual_duration(tables)]


def _hiv_years(tables: CountryTables) -> np.ndarray:
    """WHO's figures for HIV jump as testing changes, and most where it is rare. A few years give the level."""
    is_common = tables.at("burden", "e_inc_tbhiv_num") >= _LEAST_HIV_SHARE * tables.at("burden", "e_inc_num")
    before_the_end = tables.years[-1] - tables.years
    return (before_the_end == 0) | (is_common & (before_the_end % _HIV_EVERY == 0))


def _child_share(tables: CountryTables) -> Series:
    """As a share, because the table by age may be of another round."""
    shares, children, everyone = (
        np.full(len(tables.years), np.nan),
        cases_aged(tables, "0-14"),
        cases_aged(tables, "all"),
    )
    if 0 < children < everyone:
        shares[tables.years == np.nanmax(tables.rows["ages"]["year"])] = children / everyone
    return Series.annual(tables.years, shares, name="share_in_children", unit="ratio")


def _surveys(tables: CountryTables) -> list[Target]:
    found = _yearly(tables, "surveys", "bact_100k", "ratio")
    usable = (found.value > 0) & ~(tables.at("surveys", "bact_min_age") < 15)
    for year in tables.years[~usable & ~np.isnan(found.value)]:
        tables.notes.append(f"The survey of {year} was left out, since it is not of cases aged 15 and over.")
    if not usable.any():
        tables.notes.append("No prevalence survey: prevalence rests on the priors of onset and detection.")
    value, low, high = (np.where(usable, part, np.nan) for part in (found.value, found.lo, found.hi))  # type: ignore[arg-type]
    prevalence = Series.annual(tables.years, value, lo=low, hi=high, name="bact_100k", unit="ratio")
    counts = np.array([tables.at("surveys", f"cases_{how}") for how in ("symptomatic", "xray_only", "other")])
    cases = np.where(usable & (counts[:2].sum(0) > 0), np.nansum(counts, 0), np.nan)
    share = 1 - counts[0] / cases
    asymptomatic = Series.annual(tables.years, share, name="share_asymptomatic", unit="ratio")
    spread = np.sqrt(np.nan_to_num(share * (1 - share) / cases) + _SYMPTOM_SCREEN_SD**2)
    return [
        Target(prevalence, "adult_prevalence_100k", "lognormal", _log_sd(prevalence, 0.08)),
        Target(asymptomatic, "share_asymptomatic", "normal", spread),
    ]


def _usual_duration(tables: CountryTables) -> Target:
    """What the national surveys say together, as a prior for any one country."""
    duration, spread, year = _USUAL_DURATION
    turnover = Series.annual(
        [min(year, tables.years[-1])], [1 / duration], name="usual_turnover", unit="ratio"
    )
    return Target(
        turnover, "incidence[15+]", dispersion=spread, name="usual_turnover", per=("A[15+]", "I[15+]")
    )


def _free(model: Model, start: float, end: float) -> dict[str, Prior]:
    def knots(spacing: float, *earlier: float) -> tuple[float, ...]:
        return (*earlier, *np.linspace(start, end, round((end - start) / spacing) + 1).round().tolist())

    free: dict[str, Prior] = {name: None for name, info in model.parameter_info.items() if info.prior}
    cohorts = special.logit(np.asarray(model.parameters["treatment_death"]))
    return free | {
        "treatment_death": (special.expit(cohorts - 0.6), special.expit(cohorts + 0.4)),
        "beta": Trend(
            slope_sd=0.025, memory=10, roughness=0.05, knots=knots(3.5, YEARS[0].item(), 1985), settles=True
        ),
        "detection": Trend(
            slope_sd=0.04, memory=10, roughness=0.06, knots=knots(3.5, 1990), disruption=_COVID, settles=True
        ),
        "reported": Trend(slope_sd=0.08, roughness=0.18, knots=knots(2.5), settles=True),
    }
