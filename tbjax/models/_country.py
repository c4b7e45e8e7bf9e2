"""A country's TB, by age and HIV, with the UN's demography. Rates are per year."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..core._flows import Flow, Infection
from ..core._hints import FitHints
from ..core._outputs import output
from ..core._parameters import fraction, rate
from ..core._state import State
from ._builtin import BuiltIn, Preset

GROUPS = ("0-4", "5-14", "15+", "hiv", "art")
UNDER_5, SCHOOL_AGE, HIV_NEGATIVE, UNTREATED_HIV, ON_ART = np.eye(len(GROUPS))
CHILDREN, WITH_HIV = UNDER_5 + SCHOOL_AGE, UNTREATED_HIV + ON_ART
ADULTS = 1 - CHILDREN
BAND_OF = np.stack([UNDER_5, SCHOOL_AGE, ADULTS], 1)  # [group, age band]
AGEING = UNDER_5 / 5 + SCHOOL_AGE / 10
ONWARDS = np.eye(len(GROUPS), k=1)  # each group leads to the next
AIDS_DEATHS_ON_ART = 0.15  # relative to those without it; an assumption

# Adults' rates after Menzies et al. (2018), and after Ragonnet et al. (2017).
LATENCY = {"progression": (0.0826, 0.099), "stabilisation": (0.872, 1.97), "reactivation": (0.000594, 0.0012)}
_CHILDRENS_LATENCY = {
    "progression": (2.41, 0.99),
    "stabilisation": (4.38, 4.38),
    "reactivation": (0.0, 0.0023),
}

_MIGRATION_LAG = 0.5  # years in which migration would close the gap to `band_sizes`
_DEFAULT_BANDS = (10_000.0, 19_000.0, 71_000.0)
_BY_AGE = (
    "children as in the AuTuMN model; adults from Menzies et al. (2018), as Sumner and White (2020) give it"
)
_UNTREATED = "from Tiemersma et al. (2011); the interval is an assumption"
_WHO_MODEL = "WHO's dynamic model (Global Tuberculosis Report 2024)"
_INPUT = "illustrative; `tbjax country` takes it from the country's tables"


def starting_sizes(bands: ArrayLike, incidence: float) -> dict[str, Float[np.ndarray, " group"]]:
    """A rough steady state, without HIV, at so many cases a person-year. Some decades of running forget its errors."""
    force, cases = 8 * incidence, incidence * np.array([0.5, 0.3, 1.3])
    latent = force / (force + np.array([0.4, 0.11, 0.06]))
    # Each holds so many years of cases.
    years = {"A": 0.7, "I": 0.8, "T": 0.3, "P": 1.5, "R": np.array([1, 3, 12])}
    shares = {name: cases * held for name, held in years.items()}
    early, rest = force / np.array([6.0, 5.0, 1.0]), 1 - sum(shares.values())
    shares = {
        "S": (1 - latent) * (1 - early) * rest,
        "E": (1 - latent) * early * rest,
        "L": latent * rest,
    } | shares
    return {name: np.append(share * bands, [0.0, 0.0]) for name, share in shares.items()}


def _by_age(name: str, is_fast: bool = False) -> tuple[float, ...]:
    return *_CHILDRENS_LATENCY[name], *[LATENCY[name][is_fast]] * 3


def _by_hiv(without: jax.Array | float, untreated: jax.Array, left_on_art: jax.Array) -> jax.Array:
    return without + (untreated - without) * (UNTREATED_HIV + left_on_art * ON_ART)


class Country(BuiltIn):
    """A country's TB in children and adults, with asymptomatic disease, HIV, ART and unreported treatment.

    S uninfected, E early latent, L late latent, A asymptomatic disease, I symptomatic disease, T on treatment,
    P recovered in about the last two years, R recovered earlier. The groups are children of 0-4 and 5-14, and
    adults without HIV, with untreated HIV and on ART.

    Examples:
        >>> tb.models.Country(beta=12).groups
        ('0-4', '5-14', '15+', 'hiv', 'art')
    """

    groups = GROUPS
    compartments = starting_sizes(_DEFAULT_BANDS, 0.002)
    infected = ("E", "L", "A", "I", "T", "P", "R")
    citation = "Written for tbjax. Each parameter names its source."
    presets = {
        "default": Preset("adults' latency after Menzies et al. (2018), as in WHO's dynamic model"),
        "fast_latency": Preset(
            "adults' latency after Ragonnet et al. (2017), as in the AuTuMN model",
            {name: _by_age(name, is_fast=True) for name in LATENCY},
        ),
    }
    limits = (
        "Adults are one age band, and sexes, places and risk groups are not told apart. Children have no HIV.",
        "Contact tracing finds no disease here, and most infected children fall ill before it. So it is undervalued.",
        "HIV and rifampicin resistance are inputs. The model cannot say how either spreads.",
        "WHO's incidence is itself an estimate, often made from the same surveys and notifications.",
        "A fit takes it as right within about a quarter, though WHO's interval is often wider. Effects scale with it.",
        "Data barely tell how fast latency is, or how many clear an infection. The intervals span the published views.",
    )
    _fit_hints = FitHints(dalys={"tb_death": "years_lost", "I": "disability"})

    beta: jax.Array = rate(
        7.0,
        "infections a year by one symptomatic adult",
        prior=(3.0, 12.0),
        unit="per year",
        source="van Leth et al. (2008) give 2.6 to 5.8 and quote Styblo's 8 to 12, for smear-positive cases",
    )
    contact: jax.Array = rate(
        np.tile(_DEFAULT_BANDS, (3, 1)) / sum(_DEFAULT_BANDS),
        "[i, j]: contacts of a person in age band i with band j, over all those of an adult",
        source=_INPUT,
    )
    child_exposure: jax.Array = rate(
        1.0,
        "multiplies children's risk of infection, as they meet few of the men who have most TB",
        prior=(0.12, 1.2),
        source="Dodd et al. (2016) find adults infected 1.5 to 6 times as often; widened",
    )
    infectiousness: jax.Array = rate(
        (0.01, 0.27, 1.0, 0.7, 0.85),
        "relative to an adult's",
        source="smear-positive shares in Kunkel et al. (2016); with HIV an assumption",
    )
    asymptomatic_infectiousness: jax.Array = fraction(
        0.8, "that of A relative to I", prior=(0.5, 0.95), source="as in tbmod, after Emery et al. (2023)"
    )
    progression: jax.Array = rate(
        _by_age("progression"),
        "early latency to disease with symptoms",
        unit="per year",
        source=_BY_AGE,
    )
    stabilisation: jax.Array = rate(
        _by_age("stabilisation"), "early to late latency", unit="per year", source=_BY_AGE
    )
    reactivation: jax.Array = rate(
        _by_age("reactivation"),
        "late latency to disease with symptoms",
        unit="per year",
        source=_BY_AGE,
    )
    fast_latency: jax.Array = fraction(
        0.0,
        "moves adults' three rates from those of Menzies et al. (0) to those of Ragonnet et al. (1)",
        prior=(0.025, 0.975),
        source="assumption: either may be right",
    )
    progression_factor: jax.Array = rate(
        1.0,
        "multiplies progression and reactivation",
        prior=(0.6, 2.0),
        source="assumption; WHO's dynamic model has 0.5 to 1.5",
    )
    child_factor: jax.Array = rate(
        0.35,
        "multiplies them again in children",
        prior=(0.3, 1.1),
        source="about the risk of 19% under age 5 in Martinez et al. (2020); the interval is an assumption",
    )
    clearance: jax.Array = rate(
        0.033,
        "loss of a late latent infection",
        prior=(0.025, 0.047),
        unit="per year",
        source="Emery et al. (2021)",
    )
    early_clearance: jax.Array = fraction(
        0.0,
        "share who are rid of the infection as they leave E or P",
        prior=(0.1, 0.95),
        source="from few, as in Emery et al. (2021), to nearly all, as in Horton et al. (2022)",
    )
    run_in: jax.Array = rate(
        0.0,
        "1 for a year takes that share out of L and R, whose first sizes do not allow for it",
        unit="per year",
        source="assumption; `tbjax country` sets it in the model's first year",
    )
    reinfection: jax.Array = fraction(
        0.21, "relative risk in late latency", prior=(0.14, 0.30), source="Andrews et al. (2012)"
    )
    reinfection_after_disease: jax.Array = rate(
        1.0, "relative risk in P and R", source="as in the AuTuMN model"
    )
    bcg_coverage: jax.Array = fraction(0.9, "share of children under 5 vaccinated", source=_INPUT)
    bcg_against_infection: jax.Array = fraction(0.19, "its efficacy under 5", source="Roy et al. (2014)")
    bcg_against_progression: jax.Array = fraction(0.58, "its efficacy under 5", source="Roy et al. (2014)")
    onset: jax.Array = rate(
        1.4,
        "start of symptoms",
        prior=(0.7, 3.2),
        unit="per year",
        source="WHO's incidence over asymptomatic prevalence in 33 surveys",
    )
    asymptomatic_cure: jax.Array = rate(
        0.5, "recovery before any symptoms", prior=(0.3, 0.9), unit="per year", source="assumption"
    )
    self_cure: jax.Array = rate(
        0.17,
        "recovery from symptoms without treatment",
        prior=(0.11, 0.27),
        unit="per year",
        source=_UNTREATED,
    )
    tb_mortality: jax.Array = rate(
        0.15, "TB deaths without treatment or HIV", prior=(0.07, 0.27), unit="per year", source=_UNTREATED
    )
    detection: jax.Array = rate(
        1.4,
        "start of treatment after symptoms, reported or not",
        prior=(0.5, 3.5),
        unit="per year",
        source="WHO's incidence over symptomatic prevalence in 33 surveys",
    )
    reported: jax.Array = fraction(
        0.75, "share of those treatments that are notified", prior=(0.3, 0.98), source="assumption"
    )
    treatment_end: jax.Array = rate(
        2.0, "1 / duration of treatment", unit="per year", source="the six-month regimen"
    )
    treatment_death: jax.Array = fraction(
        0.03,
        "share who die of TB on treatment",
        prior=(0.015, 0.05),
        source="Straetemans et al. (2011), without HIV",
    )
    hiv_treatment_death: jax.Array = fraction(
        0.09, "the same with untreated HIV", source="Straetemans et al. (2011)"
    )
    pooled_hiv_deaths: jax.Array = fraction(
        0.0, "1 if that share is of all patients with HIV, and so holds on ART too", source=_INPUT
    )
    treatment_loss: jax.Array = fraction(0.06, "share of survivors lost from treatment", source=_INPUT)
    return_after_loss: jax.Array = fraction(
        0.25, "share of the lost who still have disease", source="assumption"
    )
    resistant: jax.Array = fraction(0.03, "share of treatments with rifampicin resistance", source=_INPUT)
    second_line: jax.Array = fraction(0.5, "share of the resistant on a regimen that works", source=_INPUT)
    resistant_death: jax.Array = fraction(0.12, "share who die on that regimen", source=_INPUT)
    resistant_loss: jax.Array = fraction(0.15, "share of survivors lost from it", source=_INPUT)
    wrong_regimen_failure: jax.Array = fraction(
        0.7, "share of the other resistant who still have disease", source="assumption"
    )
    early_relapse: jax.Array = rate(0.032, "return of disease in P", unit="per year", source=_WHO_MODEL)
    late_relapse: jax.Array = rate(0.0015, "return of disease in R", unit="per year", source=_WHO_MODEL)
    hiv_progression: jax.Array = rate(
        20.0,
        "multiplies progression and reactivation with untreated HIV",
        prior=(5.0, 60.0),
        source="assumption",
    )
    hiv_reactivation: jax.Array = rate(
        1.0,
        "multiplies reactivation again with HIV",
        prior=(1.5, 10.0),
        source="assumption: about 5% of the infected fall ill each year without ART",
    )
    art_factor: jax.Array = fraction(
        0.35,
        "share of HIV's effect on the course of TB left on ART",
        prior=(0.2, 0.45),
        source="Suthar et al. (2012), widened",
    )
    art_death_factor: jax.Array = fraction(
        0.1,
        "share of its effect on TB deaths left on ART",
        source="from WHO's fatality of 0.49 to 0.62 on ART",
    )
    hiv_pace: jax.Array = rate(
        2.0, "multiplies onset and detection with untreated HIV", prior=(1.5, 4.0), source="assumption"
    )
    art_pace: jax.Array = rate(
        1.0,
        "multiplies them again on ART, whose clinics look for TB",
        prior=(1.1, 2.5),
        source="assumption: with HIV, disease lasts under half as long, on ART or not",
    )
    hiv_tb_mortality: jax.Array = rate(
        0.6,
        "TB deaths without treatment, with untreated HIV",
        prior=(0.3, 2.0),
        unit="per year",
        source="from WHO's fatality of 0.78 (0.65-0.94)",
    )
    hiv_infection: jax.Array = rate(
        5e-4, "HIV infections per uninfected adult", unit="per year", source=_INPUT
    )
    art_start: jax.Array = rate(0.2, "starts of ART per untreated adult", unit="per year", source=_INPUT)
    aids_mortality: jax.Array = rate(
        0.05, "AIDS deaths without ART, other than by TB", unit="per year", source=_INPUT
    )
    births: jax.Array = rate(2200.0, "births", unit="people a year", source=_INPUT)
    mu: jax.Array = rate((0.006, 0.0006, 0.009), "other deaths, by age band", unit="per year", source=_INPUT)
    band_sizes: jax.Array = rate(
        _DEFAULT_BANDS, "the sizes that migration maintains", unit="people", source=_INPUT
    )
    screening: jax.Array = rate(0.0, "tests a person", unit="per year", source="assumption: none")
    asymptomatic_yield: jax.Array = rate(0.77, "cases found for each test of A", source="assumption")
    symptomatic_yield: jax.Array = rate(0.9, "cases found for each test of I", source="assumption")
    confirmed_share: jax.Array = fraction(
        0.85, "share of adults' disease that a survey confirms", prior=(0.65, 0.96), source="assumption"
    )
    years_lost: jax.Array = rate(
        (68.0, 61.0, 30.0, 24.0, 24.0), "life lost by a TB death", unit="years", source=_INPUT
    )
    disability: jax.Array = fraction(
        (0.333, 0.333, 0.333, 0.41, 0.41),
        "weight of a year with symptoms",
        source="Global Burden of Disease weights",
    )

    def flows(self, y: State) -> list[Flow]:
        return [
            *self._before_disease(y),
            *self._disease(y),
            *self._treatment(y),
            *self._demography(y),
            *self._moves_between_groups(y),
        ]

    @output
    def adult_prevalence_100k(self, y: State) -> jax.Array:
        """Confirmed pulmonary TB per 100,000 adults, as a survey would measure it.

        Args:
            y: The state.
        """
        return 1e5 * self.confirmed_share * (ADULTS * (y.A + y.I)).sum() / (ADULTS * y.N).sum()

    @output
    def share_asymptomatic(self, y: State) -> jax.Array:
        """Of adults with disease.

        Args:
            y: The state.
        """
        return (ADULTS * y.A).sum() / (ADULTS * (y.A + y.I)).sum()

    @output
    def share_infected(self, y: State) -> jax.Array:
        """Of everyone, those who carry an infection, before disease or after it.

        Args:
            y: The state.
        """
        return sum(y[name] for name in self.infected).sum() / y.N.sum()  # type: ignore[union-attr]

    @output
    def annual_risk_of_infection(self, y: State) -> jax.Array:
        """At ages 5-14, where tuberculin surveys measure it.

        Args:
            y: The state.
        """
        return 1 - jnp.exp(-(SCHOOL_AGE * self._force(y)).sum())

    def _hiv_factor(self, untreated: jax.Array) -> jax.Array:
        return _by_hiv(1.0, untreated, self.art_factor)

    def _pace(self) -> jax.Array:
        """Of onset and detection, against that without HIV."""
        return self._hiv_factor(self.hiv_pace) * (1 + (self.art_pace - 1) * ON_ART)

    def _deaths_by_hiv(self, without: jax.Array, untreated: jax.Array) -> jax.Array:
        """On treatment."""
        on_art = self.art_death_factor + self.pooled_hiv_deaths * (1 - self.art_death_factor)
        return _by_hiv(without, untreated, on_art)

    def _force(self, y: State) -> jax.Array:
        infectious = self.infectiousness * (y.I + self.asymptomatic_infectiousness * y.A)
        by_band = self.contact @ ((BAND_OF.T @ infectious) / (BAND_OF.T @ y.N))
        bcg = 1 - self.bcg_coverage * self.bcg_against_infection * UNDER_5
        return self.beta * bcg * (ADULTS + self.child_exposure * CHILDREN) * (BAND_OF @ by_band)

    def _before_disease(self, y: State, copy: str = "", risk: jax.Array | float = 1.0) -> list[Flow]:
        """The flows from S, E, L and R, or from their `copy`, whose `risk` of disease is another."""
        S, E, L, R = (name + copy for name in "SELR")
        force, onset = self._force(y), self.onset * self._pace()
        progression, stabilisation, reactivation = (
            getattr(self, name) * (fast / slow) ** (self.fast_latency * ADULTS)
            for name, (slow, fast) in LATENCY.items()
        )
        # Published late risks are of all who were once infected, and so are higher in those who still are.
        kept = 1 - self.early_clearance
        reactivation *= (1 + (self.hiv_reactivation - 1) * WITH_HIV) / kept
        cleared_before = -self.run_in * jnp.log(kept)
        bcg = 1 - self.bcg_coverage * self.bcg_against_progression * UNDER_5
        # Published rates end in disease with symptoms, which only some of A reach.
        into_a = risk * self._hiv_factor(self.hiv_progression) * (onset + self.asymptomatic_cure) / onset
        factor = into_a * self.progression_factor * (ADULTS + self.child_factor * CHILDREN)
        return [
            Infection("infection", S, E, force * y[S]),
            Infection("reinfection", L, E, self.reinfection * force * y[L], "infection"),
            Infection("reinfection", R, E, self.reinfection_after_disease * force * y[R], "infection"),
            Flow("stabilisation", E, L, kept * stabilisation * y[E]),
            Flow("progression", E, "A", factor * bcg * progression * y[E]),
            Flow("reactivation", L, "A", factor * reactivation * y[L]),
            Flow("relapse", R, "A", into_a * self.late_relapse / kept * y[R]),
            Flow("clearance", E, S, self.early_clearance * stabilisation * y[E]),
            Flow("clearance", L, S, (self.clearance + cleared_before) * y[L]),
            Flow("clearance", R, S, cleared_before * y[R]),
        ]

    def _disease(self, y: State) -> list[Flow]:
        treated, found = self._seeking_care(y), ("notification", "treatment")
        mortality = _by_hiv(self.tb_mortality, self.hiv_tb_mortality, self.art_death_factor)
        return [
            Flow("onset", "A", "I", self.onset * self._pace() * y.A, "incidence"),
            Flow("self_cure", "A", "P", self.asymptomatic_cure * y.A),
            Flow("self_cure", "I", "P", self.self_cure * y.I),
            Flow("tb_death", "I", None, mortality * y.I),
            Flow("notification", "I", "T", self.reported * treated, "treatment"),
            Flow("unreported_treatment", "I", "T", (1 - self.reported) * treated, "treatment"),
            Flow("found", "A", "T", self.screening * self.asymptomatic_yield * y.A, (*found, "incidence")),
            Flow("found", "I", "T", self.screening * self.symptomatic_yield * y.I, found),
            Flow("relapse", "P", "A", self.early_relapse * y.P),
            Flow("healing", "P", "R", (1 - self.early_clearance) * y.P / 2),
            Flow("clearance", "P", "S", self.early_clearance * y.P / 2),
            Infection(
                "reinfection", "P", "E", self.reinfection_after_disease * self._force(y) * y.P, "infection"
            ),
        ]

    def _seeking_care(self, y: State) -> jax.Array:
        return self.detection * self._pace() * y.I

    def _treatment(self, y: State) -> list[Flow]:
        """Whoever fails starts again, and so stays in T."""
        on_second_line, on_wrong_regimen = (
            self.resistant * self.second_line,
            self.resistant * (1 - self.second_line),
        )
        usual_death = self._deaths_by_hiv(self.treatment_death, self.hiv_treatment_death)
        death = (1 - on_second_line) * usual_death + on_second_line * self.resistant_death
        lost = (1 - self.resistant) * self.treatment_loss + on_second_line * self.resistant_loss
        still_ill = self.return_after_loss * lost + on_wrong_regimen * self.wrong_regimen_failure
        ending = self.treatment_end * y.T
        return [
            Flow("tb_death", "T", None, death * ending),
            Flow("not_cured", "T", "A", (1 - death) * still_ill * ending),
            Flow("cure", "T", "P", (1 - death) * (1 - still_ill) * ending),
        ]

    def _demography(self, y: State) -> list[Flow]:
        mortality = BAND_OF @ self.mu + self.aids_mortality * (UNTREATED_HIV + AIDS_DEATHS_ON_ART * ON_ART)
        shortfall = BAND_OF @ (self.band_sizes / (BAND_OF.T @ y.N) - 1) / _MIGRATION_LAG
        arriving, leaving = jnp.maximum(shortfall, 0.0), jnp.maximum(-shortfall, 0.0)
        return [
            Flow("birth", None, "S", self.births * UNDER_5),
            *(Flow("death", name, None, mortality * y[name]) for name in y),
            *(Flow("immigration", None, name, arriving * y[name]) for name in y),
            *(Flow("emigration", name, None, leaving * y[name]) for name in y),
        ]

    def _moves_between_groups(self, y: State) -> list[Flow]:
        return [self._move(y, name, name) for name in y]

    def _move(self, y: State, source: str, target: str, share: jax.Array | float = 1.0) -> Flow:
        """On to the next group: by ageing, by HIV infection or by starting ART."""
        per_head = AGEING + self.hiv_infection * HIV_NEGATIVE + self.art_start * UNTREATED_HIV
        return Flow("next_group", source, target, ONWARDS * (share * per_head * y[source])[:, None])
