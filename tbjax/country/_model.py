"""The country model with one country's inputs."""

import numpy as np
from jaxtyping import Float

from .._errors import DataError
from ..core._model import Model
from ..core.schedules._tables import PiecewiseLinear, Steps
from ..models._country import starting_sizes
from ._demography import YEARS, Yearly, demography, filled, years_lost
from ._hiv import hiv_rates
from ._tables import RESISTANCE_ROUND, CountryTables

# Inputs change yearly around the data, and every five years elsewhere.
_PERIODS = np.array([*range(1970, 1985, 5), *range(1985, 2030), *range(2030, 2051, 5)])
_RECENT_YEARS, _PRIOR_PATIENTS = 5, 50
_DUE_TO_TB = 0.75  # of deaths during treatment; an assumption
_BANDS = ("0-4", "5-14", "15+")


def country_model(model: Model, tables: CountryTables) -> Model:
    """It starts in the first of `YEARS`."""
    people = demography(tables)
    hiv, total = hiv_rates(tables, people), people.bands.sum(1)
    tb_deaths = tables.at("burden", "e_mort_exc_tbhiv_num", YEARS) / total
    modelled = hiv.deaths + (
        0.0 if np.isnan(tb_deaths).all() else filled(tb_deaths) * total / people.bands[:, 2]
    )
    mu = people.death_rates.copy()
    # What the model counts itself comes out of the UN's rates: of adults as far as they go, and then of everyone.
    from_adults = np.minimum(modelled, 0.7 * mu[:, 2])
    mu[:, 2] -= from_adults
    mu *= np.maximum(1 - (modelled - from_adults) * people.bands[:, 2] / (mu * people.bands).sum(1), 0.2)[
        :, None
    ]
    model = model.replace(
        band_sizes=PiecewiseLinear(_PERIODS + 0.5, people.bands[_PERIODS - YEARS[0]]),
        run_in=Steps([YEARS[0] + 1], [1.0, 0.0]),
        births=_steps(people.births),
        mu=_steps(mu),
        hiv_infection=_steps(hiv.infection),
        art_start=_steps(hiv.art_start),
        aids_mortality=_steps(hiv.mortality),
        years_lost=years_lost(tables, people.life_left),
        contact=_contacts(tables, people.bands[tables.years[-1] - YEARS[0]]),
        **_care(model, tables),
    )
    return model.with_initial(starting_sizes(people.bands[0], _early_incidence(tables, total)))


def notifications(tables: CountryTables) -> Yearly:
    if "notifications" in tables.rows:
        return tables.at("notifications", "c_newinc")
    return np.round(tables.at("burden", "c_newinc_100k") * tables.at("burden", "e_pop_num") / 1e5)


def _steps(values: Float[np.ndarray, "year ..."]) -> Steps:
    return Steps(_PERIODS[1:], np.array([part.mean(0) for part in np.split(values, _PERIODS[1:] - YEARS[0])]))


def _early_incidence(tables: CountryTables, total: Yearly) -> float:
    for cases in (tables.at("burden", "e_inc_num"), notifications(tables) / 0.6):
        if np.nansum(cases) > 0:
            return float(np.clip(filled(cases)[:3].mean() / total[tables.years[0] - YEARS[0]], 1e-5, 0.006))
    raise DataError(f"The tables have neither incidence nor notifications for {tables.name}.")


def _contacts(tables: CountryTables, bands: Float[np.ndarray, "3"]) -> Float[np.ndarray, "3 3"]:
    """Scaled so that beta counts an adult's infections."""
    if (rows := tables.rows.get("contacts")) is None:
        tables.notes.append("No contacts: everyone meets each age band in proportion to its size.")
        return np.tile(bands / bands.sum(), (3, 1))
    ages, daily = (
        rows.texts("age").tolist(),
        np.stack([rows[f"with_{band}"] for band in ("0_4", "5_14", "15plus")], 1),
    )
    if sorted(ages) != sorted(_BANDS) or not (daily > 0).all():
        raise DataError(
            f"{rows.file} needs a row of positive numbers for each of the ages {', '.join(_BANDS)}."
        )
    daily = daily[[ages.index(band) for band in _BANDS]]
    return daily / daily[2].sum()


def _care(model: Model, tables: CountryTables) -> dict[str, np.ndarray]:
    """Recent shares, which hold for all years."""
    found = {}

    def share(name: str, part: Yearly, whole: Yearly) -> None:
        """A small cohort is drawn towards the model's own value."""
        recent = np.flatnonzero((whole > 0) & ~np.isnan(part))[-_RECENT_YEARS:]
        if len(recent):
            usual = _PRIOR_PATIENTS * np.asarray(model.parameters[name])
            found[name] = np.minimum(
                (part[recent].sum() + usual) / (whole[recent].sum() + _PRIOR_PATIENTS), 0.99
            )

    def outcomes(cohort: str) -> Float[np.ndarray, "3 year"]:
        cured, died, lost = (tables.at("outcomes", f"{cohort}_{end}") for end in ("succ", "died", "lost"))
        return np.stack([cured, died, np.nan_to_num(lost)])

    everyone, with_hiv, with_resistance = map(outcomes, ("newrel", "tbhiv", "mdr"))
    # The first cohort holds the second, unless their counts show otherwise.
    rest = everyone - with_hiv
    without_hiv = np.where((rest[:2] > 0).all(0), np.maximum(rest, 0), everyone)
    for name, cohort in (
        ("treatment_death", without_hiv),
        ("hiv_treatment_death", with_hiv),
        ("resistant_death", with_resistance),
    ):
        share(name, _DUE_TO_TB * cohort[1], cohort.sum(0))
    if "hiv_treatment_death" in found:
        found["pooled_hiv_deaths"] = np.ones(())
    for name, (cured, _, lost) in (("treatment_loss", everyone), ("resistant_loss", with_resistance)):
        share(name, lost, cured + lost)
    for name, shares in (
        ("resistant", _resistance(tables)),
        ("bcg_coverage", _shares(tables, "bcg", "bcg_coverage")),
    ):
        if not np.isnan(shares).all():
            found[name] = filled(shares)[-_RECENT_YEARS:].mean()
    resistant = found.get("resistant", np.nan) * notifications(tables)
    share("second_line", tables.at("outcomes", "mdr_coh"), resistant)
    wanted = ("treatment_death", "treatment_loss", "resistant", "second_line", "bcg_coverage")
    if missing := [
        f"{name} = {float(np.asarray(model.parameters[name])):g}" for name in wanted if name not in found
    ]:
        tables.notes.append(
            f"No table gives these, so the model's own values stood in: {', '.join(missing)}."
        )
    return found


def _shares(tables: CountryTables, kind: str, column: str) -> Yearly:
    return tables.rows[kind].shares(column, tables.years) if kind in tables.rows else tables.at(kind, column)


def _resistance(tables: CountryTables) -> Yearly:
    """The share of all cases. It lies between WHO's shares of new cases and of those treated before."""
    new, retreated = (_shares(tables, "resistance", f"e_rr_pct_{cases}") for cases in ("new", "ret"))
    if np.isnan(new).all():
        return new
    resistant, same_round = tables.at("resistance", "e_inc_rr_num"), tables.rows.get(RESISTANCE_ROUND)
    first, relapsed, others = (
        tables.at("notifications", column) for column in ("new_labconf", "ret_rel_labconf", "ret_nrel")
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        ways = (  # the best first, since rounds differ in their incidence
            resistant / (same_round.at("e_inc_num", tables.years) if same_round else np.nan),
            new + (retreated - new) * (relapsed + others) / (first + relapsed + others),
            resistant / tables.at("burden", "e_inc_num"),
        )
    for shares in ways:
        if (known := np.isfinite(shares + new)).any():
            most = np.where(np.isnan(retreated), 1.0, np.fmax(new, retreated))
            return np.where(known, shares.clip(np.fmin(new, retreated), most), np.nan)
    tables.notes.append("No resistance among all cases: that of new cases stood in, which is usually lower.")
    return new
