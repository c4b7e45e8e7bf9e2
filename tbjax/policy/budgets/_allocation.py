"""Search for the best shares of a grant's scenarios in each of its years, and say how sure they are."""

import functools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._errors import ParameterError, TbjaxWarning
from ..._printable import rounded
from ..._waits import tell_stage
from ...numerics._types import AnyArray
from .._accounts import DISCOUNTED, UNDISCOUNTED
from .._comparison import Comparison
from .._goals import REFERENCE_YEAR, Goal
from .._packages import largest_sets
from .._scenario import BASELINE
from .._simulator import Mix, Sample, Simulator, some_draws, with_slopes
from ._grant import Grant
from ._sqp import Limits, Means, Shares, best_if_linear, best_within

# The first measures of a mix. Then come each year's gross spending, and less each floored scenario's own.
DALYS_ADDED, GROSS_SPENDING, RISE = range(3)
_MARGIN = 1e-4  # of a limit, by which the search stays inside it
_TOLERANCE = 1e-5  # of the search. Effects are differences between solves, and hardly more exact.
_MOST_CORRECTIONS = 4
_DRAWS_FOR_CERTAINTY = 128
_NOTHING = 1e-4  # a share


class Aims(NamedTuple):
    """Make one measure least, with the means of some others at most their limits."""

    objective: int
    limits: dict[int, float]

    @property
    def rows(self) -> list[int]:
        return [self.objective, *self.limits]

    @property
    def bounds(self) -> Float[np.ndarray, " limit"]:
        return np.array(list(self.limits.values()))


class Candidate(NamedTuple):
    """The best shares among some scenarios that can run together."""

    shares: Shares
    members: tuple[int, ...]


class Certainty(NamedTuple):
    is_bought: Bool[np.ndarray, "draw scenario"]
    share_of_best: Float[np.ndarray, " draw"]


class Allocation:
    """The search takes a few draws at the mean prices, and is then corrected to hold for the mean of them all."""

    def __init__(self, simulator: Simulator, grant: Grant, goal: Goal | None, draws: int):
        self._simulator, self._grant, self._goal = simulator, grant, goal
        self._shape = simulator.nothing.shares.shape
        self._paid = np.isin(simulator.priced.years, grant.years)
        self._owners = np.array([line.scenario for line in simulator.priced.lines])
        baseline = Comparison(simulator, {})
        ratios = self._against_the_reference(baseline)
        self.baseline_fall = 1 - float(ratios.mean())
        # Each draw's weight turns the model's own count in the goal's year into such a ratio.
        self._every = baseline.sample, ratios / self._level(baseline.sample.baseline.counts)  # type: ignore[union-attr]
        few = some_draws((baseline.sample.at_mean_prices(), self._every[1]), slice(draws))
        self._differentiated = with_slopes(self._measure)
        self._on_few = functools.cache(
            lambda shares, members: [
                part.mean(0) for part in self._differentiated(np.array(shares), few, self._is_on(members))
            ]
        )
        required = set(np.flatnonzero(grant.floors).tolist())
        self._sets = [own for own in largest_sets(simulator.scenarios) if required <= set(own)]
        self.limits = self._limits()
        self._check_floors()

    def mix(self, candidate: Candidate) -> Mix:
        shares = candidate.shares.reshape(self._shape)
        return Mix(shares, np.asarray(shares.any(1), float))

    def measures(self, candidate: Candidate) -> Float[np.ndarray, "draw measure"]:
        return np.asarray(self._measure(candidate.shares, self._every, self.mix(candidate).is_on))

    def best(self, aims: Aims, starts: Sequence[Candidate] = ()) -> list[Candidate]:
        """For each set of scenarios that can meet the limits, the best first. Only that one is corrected."""
        found, has_converged = [], True
        bounds = aims.bounds - self._shortfall(aims, starts[0])[1] if starts else aims.bounds
        for members in self._sets:
            tell_stage(
                "Searching the mixes of " + ", ".join(self._simulator.scenarios[one].name for one in members)
            )
            means, most = self._means(aims, members), self._most(members)
            tries = [own.shares for own in starts if own.members == members] or [self._even(members)]
            linear = best_if_linear(*means(tries[0]), tries[0], bounds, most)
            result = best_within(means, bounds, [linear[0], *tries] if linear else tries, most, _TOLERANCE)
            if result.shares is not None:
                found.append(Candidate(result.shares, members))
                has_converged &= result.converged
        if not has_converged:
            message = "The search for the plan did not converge, so a better one may exist."
            warnings.warn(message, TbjaxWarning, stacklevel=4)
        found.sort(key=lambda own: self._means(aims, own.members)(own.shares)[0][0])
        return [self._corrected(aims, found[0]), *found[1:]] if found else []

    def certainty(self, aims: Aims, candidates: Sequence[Candidate]) -> Certainty:
        """In each draw, the best mix that keeps to the limits as well as the plan does there. By linear programmes."""
        tell_stage("Finding how sure the plan is")
        by_draw = some_draws(self._every, slice(_DRAWS_FOR_CERTAINTY))
        near = [
            [
                part[:, aims.rows]
                for part in self._differentiated(own.shares, by_draw, self._is_on(own.members))
            ]
            for own in candidates
        ]
        planned = near[0][0]
        unused = np.maximum(aims.bounds - self.measures(candidates[0]).mean(0)[aims.rows[1:]], 0)
        shares, best = [], []
        for draw, own in enumerate(planned):
            found = [
                best_if_linear(
                    values[draw], slopes[draw], one.shares, own[1:] + unused, self._most(one.members)
                )
                for one, (values, slopes) in zip(candidates, near)
            ]
            mix, value = min([(candidates[0].shares, own[0]), *filter(None, found)], key=lambda pair: pair[1])
            shares.append(mix.reshape(self._shape))
            best.append(value)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = (
                np.array(best) / planned[:, 0] if aims.objective == GROSS_SPENDING else planned[:, 0] / best
            )
        return Certainty(np.max(shares, 2) > _NOTHING, np.nan_to_num(ratios, nan=1.0).clip(0, 1))

    def _against_the_reference(self, baseline: Comparison) -> Float[np.ndarray, " draw"]:
        """The baseline's count in the goal's year, over that in the reference year."""
        if (goal := self._goal) is None:
            return np.zeros(baseline.solved.sum())
        years, counts = self._simulator.years, baseline.counts[BASELINE][goal.measure]
        if REFERENCE_YEAR not in years or np.isnan(counts).all():
            raise ParameterError(
                f"A target is against the {goal.measure} of {REFERENCE_YEAR}, which this fit lacks."
            )
        return counts[:, goal.year - years[0]] / counts[:, REFERENCE_YEAR - years[0]]

    def _level(self, counts: dict[str, AnyArray]) -> Float[AnyArray, " draw"]:
        if (goal := self._goal) is None:
            return counts["living"][:, -1]
        levels = counts["deaths"] if goal.measure == "deaths" else counts["cases"] / counts["living"]
        return levels[:, goal.year - self._simulator.years[-1] - 1]

    def _measure(
        self, shares: AnyArray, by_draw: tuple[Sample, AnyArray], is_on: AnyArray
    ) -> Float[Array, "draw measure"]:
        sample, weights = by_draw
        outcomes = self._simulator.outcomes(Mix(shares.reshape(self._shape), is_on), sample)
        own = sample.costed(outcomes)
        gross, spent = own.gross_spending[:, UNDISCOUNTED], own.spending[:, UNDISCOUNTED][..., self._paid]
        rise = weights * (self._level(outcomes.counts) - self._level(sample.baseline.counts))  # type: ignore[union-attr]
        floored = [-spent[:, self._owners == place].sum(1) for place in np.flatnonzero(self._grant.floors)]
        first = -own.dalys_averted[:, DISCOUNTED].sum((1, 2)), gross.sum(1), rise
        return jnp.column_stack([*first, gross[:, self._paid], *floored])

    def _limits(self) -> dict[int, float]:
        grant, count = self._grant, len(self._grant.years)
        caps = (
            {} if grant.caps is None else dict(enumerate((grant.caps - grant.committed).tolist(), RISE + 1))
        )
        floors = np.repeat(-grant.floors[grant.floors > 0], count)
        return caps | dict(enumerate(floors.tolist(), RISE + 1 + count))

    def _check_floors(self) -> None:
        if not self._sets:
            raise ParameterError(
                "No scenario, or none with a floor, reaches anyone. There is nothing to buy."
            )
        for place, floor in enumerate(self._grant.floors):
            if floor:
                row = RISE + 1 + len(self._grant.years) * (1 + np.count_nonzero(self._grant.floors[:place]))
                whole = self.measures(Candidate(self._most((place,), only_useful=False), (place,))).mean(0)
                for year, spent in zip(self._grant.years, -whole[row:]):
                    if spent < floor:
                        raise ParameterError(
                            f"In full, {self._simulator.scenarios[place].name!r} costs {rounded(spent)} in {year}, "
                            f"which is less than its floor of {rounded(floor)}."
                        )

    def _is_on(self, members: tuple[int, ...]) -> Float[np.ndarray, " scenario"]:
        return 1.0 * np.isin(np.arange(self._shape[0]), members)

    def _means(self, aims: Aims, members: tuple[int, ...]) -> Means:
        def means(shares: Shares) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = self._on_few(tuple(np.clip(shares, 0, 1).tolist()), members)
            return values[aims.rows], slopes[aims.rows]

        return means

    def _most(self, members: tuple[int, ...], only_useful: bool = True) -> Shares:
        """A share stays at 0 in a year in which its scenario does nothing."""
        most = np.repeat(self._is_on(members), self._shape[1])
        return most * self._on_few(tuple(most / 2), members)[1].any(0) if only_useful else most

    def _even(self, members: tuple[int, ...]) -> Shares:
        """The same share of everything, within the caps."""
        half = self._most(members, only_useful=False) / 2
        spent = self._on_few(tuple(half), members)[0]
        caps = [limit / spent[row] for row, limit in self.limits.items() if limit >= 0 and spent[row] > 0]
        return self._most(members) * min([2.0, *caps]) / 2

    def _shortfall(self, aims: Aims, candidate: Candidate) -> tuple[Limits, Limits]:
        """What is limited, over all draws, and by how much that exceeds its mean over the few."""
        on_all = self.measures(candidate).mean(0)[aims.rows[1:]]
        return on_all, on_all - self._means(aims, candidate.members)(candidate.shares)[0][1:]

    def _corrected(self, aims: Aims, candidate: Candidate) -> Candidate:
        """Search again, with each limit moved by its shortfall."""
        bounds, members = aims.bounds, candidate.members
        means, most, margins = self._means(aims, members), self._most(members), _MARGIN * np.abs(bounds)
        on_all, shortfall = self._shortfall(aims, candidate := _tidied(candidate))
        for _ in range(_MOST_CORRECTIONS):
            # A floor at a scenario's whole cost leaves no room for a margin.
            tries = (
                best_within(means, bounds - shortfall - margin, [candidate.shares], most, _TOLERANCE).shares
                for margin in (margins, margins * (bounds > 0))
            )
            if (shares := next((own for own in tries if own is not None), None)) is None:
                break
            before = shortfall
            on_all, shortfall = self._shortfall(aims, candidate := _tidied(Candidate(shares, members)))
            if (on_all <= bounds).all() and (np.abs(shortfall - before) <= 5 * margins).all():
                break
        if (on_all > bounds + 10 * margins).any():
            worst = np.max((on_all - bounds) / np.maximum(np.abs(bounds), 1e-300))
            warnings.warn(
                f"Over all draws, the plan misses a limit by {worst:.1%}.", TbjaxWarning, stacklevel=5
            )
        return candidate


def _tidied(candidate: Candidate) -> Candidate:
    """Without what the search's rounding leaves."""
    shares = candidate.shares
    return candidate._replace(shares=np.where(shares < 1e-7, 0.0, np.where(shares > 1 - 1e-7, 1.0, shares)))
