"""The country model with what a programme can add to it. A fit does without these, at half the size."""

import jax
import jax.numpy as jnp
import numpy as np

from ..core._flows import Flow, Infection
from ..core._model import M, initial_sizes, layout_of, with_values
from ..core._outputs import output
from ..core._parameters import fraction, rate
from ..core._state import State
from ._country import ADULTS, AGEING, GROUPS, HIV_NEGATIVE, SCHOOL_AGE, Country

_COPIED = "SELCR"  # the compartments that have a vaccinated copy
# The outputs by group, and the total that each is part of. The parts of one total share the draws of a price.
PART_OF = {
    "screened_by_group": "screened",
    "contact_courses": "preventive_courses",
    "other_courses": "preventive_courses",
}
_NONE = "assumption: none"


class CountryProgrammes(Country):
    """`country` with preventive treatment, a vaccine, and counts of the people that a programme reaches.

    C holds those whom preventive treatment has cleared, who keep their protection against reinfection. Sv, Ev, Lv,
    Cv and Rv are the vaccinated. A scenario turns `Country` into this model by itself.

    Examples:
        >>> list(tb.models.CountryProgrammes().compartments)[8:]
        ['C', 'Sv', 'Ev', 'Lv', 'Cv', 'Rv']
    """

    compartments = {
        **Country.compartments,
        **{name: np.zeros(len(GROUPS)) for name in ("C", *(name + "v" for name in _COPIED))},
    }
    infected = (*Country.infected, "Ev", "Lv", "Rv")  # type: ignore[assignment]

    preventive_treatment: jax.Array = rate(
        0.0, "courses a person, whoever they are", unit="per year", source=_NONE
    )
    contacts_treated: jax.Array = rate(0.0, "further courses for each notification", source=_NONE)
    preventive_effect: jax.Array = fraction(
        0.49, "share of courses that clear an infection", source="assumption"
    )
    household_contacts: jax.Array = rate(4.0, "contacts of a case who could be treated", source="assumption")
    household_share: jax.Array = fraction(
        0.2, "share of a case's infections that are in them", source="assumption"
    )
    tracing_yield: jax.Array = fraction(
        1.0, "scales the tracing from cases that screening finds", source="assumption"
    )
    routine_vaccination: jax.Array = fraction(0.0, "share vaccinated on turning 15", source=_NONE)
    vaccination: jax.Array = rate(0.0, "further vaccinations an adult", unit="per year", source=_NONE)
    vaccination_yield: jax.Array = rate(
        1.0, "how much more often those reach the unvaccinated", source="assumption"
    )
    vaccine_efficacy: jax.Array = fraction(0.5, "against disease", source="as Clark et al. (2023) assume")
    vaccine_waning: jax.Array = rate(
        0.1, "1 / its duration", unit="per year", source="as Clark et al. (2023) assume"
    )
    vaccine_in_uninfected: jax.Array = fraction(
        1.0, "share of the uninfected in whom it takes", source="assumption"
    )

    def flows(self, y: State) -> list[Flow]:
        flows = [*super().flows(y), *self._before_disease(y, "v", 1 - self.vaccine_efficacy)]
        for name in _COPIED:
            reached = self.vaccination * self.vaccination_yield * ADULTS * self._take(name)
            flows.append(Flow("immunisation", name, name + "v", reached * y[name]))
            flows.append(Flow("waning", name + "v", name, self.vaccine_waning * y[name + "v"]))
        return [*flows, *self._prevention(y, ""), *self._prevention(y, "v")]

    @output
    def screened(self, y: State) -> jax.Array:
        """People tested a year.

        Args:
            y: The state.
        """
        return self.screened_by_group(y).sum()

    @output
    def screened_by_group(self, y: State) -> jax.Array:
        """The same in each group.

        Args:
            y: The state.
        """
        return self.screening * y.N

    @output
    def preventive_courses(self, y: State) -> jax.Array:
        """Courses begun a year.

        Args:
            y: The state.
        """
        return (self.contact_courses(y) + self.other_courses(y)).sum()

    @output
    def contact_courses(self, y: State) -> jax.Array:
        """Those of household contacts, in each group. Households have the population's ages.

        Args:
            y: The state.
        """
        return self._contacts_treated_a_head(y) * y.N

    @output
    def other_courses(self, y: State) -> jax.Array:
        """The rest, in each group.

        Args:
            y: The state.
        """
        return self.preventive_treatment * y.N

    @output
    def vaccinated(self, y: State) -> jax.Array:
        """People vaccinated a year.

        Args:
            y: The state.
        """
        return ((self.routine_vaccination * SCHOOL_AGE * AGEING + self.vaccination * ADULTS) * y.N).sum()

    @output
    def second_line_starts(self, y: State) -> jax.Array:
        """Notified patients a year who start a regimen for rifampicin resistance.

        Args:
            y: The state.
        """
        return (self.resistant * self.second_line * self._notified(y)).sum()

    def _take(self, name: str) -> jax.Array | float:
        return 1.0 if name in self.infected else self.vaccine_in_uninfected

    def _notified(self, y: State) -> jax.Array:
        found = self.screening * (self.asymptomatic_yield * y.A + self.symptomatic_yield * y.I)
        return self.reported * self._seeking_care(y) + found

    def _contacts_treated_a_head(self, y: State) -> jax.Array:
        return self.contacts_treated * self._notified(y).sum() / y.N.sum()

    def _sources_found(self, y: State) -> jax.Array:
        """The rate at which screening finds whoever caused an infection."""
        hidden, overt = (
            self.infectiousness * self.asymptomatic_infectiousness * y.A,
            self.infectiousness * y.I,
        )
        found = self.screening * (self.asymptomatic_yield * hidden + self.symptomatic_yield * overt)
        sources = (hidden + overt).sum()
        # `>` would be a switch.
        return (self.tracing_yield * found).sum() / jnp.where(sources == 0, 1.0, sources)

    def _prevention(self, y: State, copy: str) -> list[Flow]:
        """The recently infected are traced when whoever infected them is notified. Other contacts are like anyone."""
        S, E, L, C = (name + copy for name in "SELC")
        notified = self.reported * self.onset * self.detection / (self.onset + self.detection)
        notified = (HIV_NEGATIVE * notified).sum() + self._sources_found(y)  # they cause most infections
        traced = (
            self.household_share
            * jnp.minimum(self.contacts_treated / self.household_contacts, 1.0)
            * notified
        )
        anyone = self.preventive_treatment + self._contacts_treated_a_head(y)
        return [
            Flow("prevention", E, C, self.preventive_effect * (anyone + traced) * y[E]),
            Flow("prevention", L, C, self.preventive_effect * anyone * y[L]),
            Flow("clearance", C, S, self.clearance * y[C]),
            Infection("reinfection", C, E, self.reinfection * self._force(y) * y[C], "infection"),
        ]

    def _moves_between_groups(self, y: State) -> list[Flow]:
        flows = [self._move(y, name, name) for name in y if name not in tuple(_COPIED)]
        for name in _COPIED:
            at_15 = self.routine_vaccination * self._take(name) * SCHOOL_AGE
            flows += [self._move(y, name, name, 1 - at_15), self._move(y, name, name + "v", at_15)]
        return flows


def with_programmes(model: M) -> M:
    """A `Country` as the `CountryProgrammes` that has the same values and start. Any other model stays as it is."""
    if type(model) is not Country:
        return model
    start = layout_of(model).split(initial_sizes(model))
    return with_values(CountryProgrammes(), model.parameters).with_initial(start)  # type: ignore[return-value]
