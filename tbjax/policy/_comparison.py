"""Some mixes beside the baseline: their counts in real people and their costs, by draw and year."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Float

from .._waits import tell_stage
from ..inference._result import calibration_of
from ._accounts import DISCOUNTED, UNDISCOUNTED
from ._economics import interval_of
from ._scenario import BASELINE
from ._simulator import COUNTS, Mix, Simulator, data_end, require_solved, some_draws

if TYPE_CHECKING:
    import pandas as pd

REACHED = ("screened", "tests", "courses", "doses", "patients")
ByYear = Float[np.ndarray, "draw year"]


class Comparison:
    """Of the draws at which all were solved. `counts` has those of `COUNTS`, and "incidence" per 100,000."""

    def __init__(self, simulator: Simulator, mixes: Mapping[str, Mix]):
        self.simulator, self.mixes = simulator, {BASELINE: simulator.nothing, **mixes}
        self.tornadoes: dict[str, pd.DataFrame] = {}
        sample, found = simulator.sample, {}
        assert sample.baseline
        for name, mix in self.mixes.items():
            tell_stage(f"Projecting {name}")
            # A run of its own could differ from the baseline's by the solver's error, which would pass for an effect.
            found[name] = (
                jax.device_get(simulator.outcomes(mix, sample)) if mix.is_on.any() else sample.baseline
            )
        solved = np.all([np.isfinite(own.counts["living"]).all(1) for own in found.values()], 0)
        require_solved(solved, simulator.failed_before)
        self.solved, self.sample, self._outcomes = (
            solved,
            some_draws(sample, solved),
            some_draws(found, solved),
        )
        self.costs = {name: self.sample.costed(own) for name, own in self._outcomes.items() if own.ledger}
        history = some_draws(simulator.history, solved)
        whole = {
            name: {
                key: np.hstack([history.get(key, later[:, :0]), later]) for key, later in own.counts.items()
            }
            for name, own in self._outcomes.items()
        }
        # The population is the baseline's, so that the lives that a scenario saves add to it.
        setup = calibration_of(simulator.fit).setup
        people = setup.people_at(simulator.years + 0.5) / (whole[BASELINE]["living"] if setup.living else 1.0)
        self.counts: dict[str, dict[str, ByYear]] = {
            name: {key: own.get(key, math.nan * own["living"]) * people for key in COUNTS}
            | {"incidence": 1e5 * own["cases"] / own["living"]}
            for name, own in whole.items()
        }

    @property
    def shown_years(self) -> np.ndarray:
        """From the first change, or without any from the end of the data."""
        if self.simulator.accounts:
            return self.simulator.accounts.years
        years, first = self.simulator.years, min(map(self.simulator.start_of, self.mixes.values()))
        return years[
            years + 1 > min(first if math.isfinite(first) else data_end(self.simulator.fit), years[-1])
        ]

    def reached(self, name: str, scenario: int | None = None) -> dict[str, ByYear]:
        """What a mix buys, or one scenario of it, in the accounts' years. All of a projection have the same kinds."""
        ledger, lines = self._outcomes[name].ledger, self.simulator.priced.lines
        assert ledger
        return {
            kind: np.asarray(ledger.bought)[:, UNDISCOUNTED].swapaxes(1, 2)
            @ np.array(
                [line.charge.counts.get(kind, 0.0) * (scenario in (None, line.scenario)) for line in lines]
            )
            for kind in REACHED
            if any(line.charge.counts for line in lines)
        }

    def quantities(self, name: str) -> dict[str, ByYear]:
        """In the `shown_years`. Before the data, only the accounts are known."""
        own, baseline = self.counts[name], self.counts[BASELINE]
        found = {key: own[key] for key in ("cases", "deaths", "notifications")}
        found |= {"incidence_per_100k": own["incidence"]}
        found |= {f"{key}_averted": baseline[key] - own[key] for key in ("cases", "deaths")}
        if self.costs:
            found |= self.reached(name) | self._accounts(name, UNDISCOUNTED)
            found |= {f"{key}_discounted": values for key, values in self._accounts(name, DISCOUNTED).items()}
        shown = len(self.shown_years)
        return {
            key: np.pad(values, ((0, 0), (shown, 0)), constant_values=np.nan)[:, -shown:]
            for key, values in found.items()
            if not np.isnan(values).all()
        }

    def _accounts(self, name: str, rate: int) -> dict[str, ByYear]:
        own, programmes = self.costs[name], np.array([line.programme for line in self.simulator.priced.lines])
        found = {"dalys_averted": own.dalys_averted[:, rate].sum(1)}
        found |= {
            f"cost[{programme}]": own.spending[:, rate][:, programmes == programme].sum(1)
            for programme in dict.fromkeys(programmes.tolist())
        }
        gross, saved = own.gross_spending[:, rate], own.care_saved[:, rate]
        totals = {"gross_spending": gross, "care_saved": saved, "net_cost": gross - saved}
        return {
            key: np.asarray(values)
            for key, values in (found | {"extra_care": own.extra_care[:, rate]} | totals).items()
        }

    def yearly_table(self) -> "pd.DataFrame":
        import pandas as pd

        parts = []
        for name in self.mixes:
            columns = {"scenario": name, "year": self.shown_years}
            for key, values in self.quantities(name).items():
                columns |= summarised(key, values)
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts, ignore_index=True)


def summarised(key: str, draws: Float[np.ndarray, "draw ..."]) -> dict[str, np.ndarray]:
    """Adding 0 turns -0 into 0."""
    return {
        name: value + 0.0
        for name, value in ({f"{key}_mean": draws.mean(0)} | interval_of(key, draws)).items()
    }
