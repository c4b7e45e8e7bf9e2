"""The mix of scenarios that averts the most DALYs for a net, discounted sum."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..._errors import ParameterError, TbjaxWarning
from ..._notebook import AsTable
from ..._printable import rounded, with_interval
from ..._waits import tell_stage
from ...core.schedules._times import Moment
from ...inference._result import Fit
from ...numerics.xla._compiling import announced
from .._accounts import DISCOUNTED
from .._changes import checked_amounts
from .._economics import interval_of
from .._scenario import Scenario, clash, with_baseline
from .._simulator import Mix, Sample, Simulator, with_slopes, years_until
from ._sqp import Shares, best_within, check_options

if TYPE_CHECKING:
    import pandas as pd

# For each draw the DALYs added and the net cost, and their slopes.
ByDraw = Callable[[Shares], tuple[Float[np.ndarray, "draw 2"], Float[np.ndarray, "draw 2 scenario"]]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Mixes(AsTable):
    """For each budget, the best share of each scenario to carry out.

    Attributes:
        budgets: In increasing order.
        shares: For each scenario, from 0 to 1 at each budget.
        cost: The mean net cost of each mix.
        dalys_averted: The mean DALYs that it averts.
        draws: How many posterior draws the means are over.
    """

    budgets: Float[np.ndarray, " budget"]
    shares: dict[str, Float[np.ndarray, " budget"]]
    cost: Float[np.ndarray, " budget"]
    dalys_averted: Float[np.ndarray, " budget"]
    draws: int
    _evaluate: ByDraw

    def outcome(self, shares: ArrayLike | Mapping[str, float]) -> tuple[float, float]:
        """The mean net cost and DALYs averted of any mix, given in the order of the scenarios or by name."""
        wanted = f"A mix is {len(self.shares)} shares from 0 to 1"
        given = checked_amounts(_in_order(shares, list(self.shares)), wanted)
        if len(given) != len(self.shares) or (given > 1).any():
            raise ParameterError(f"{wanted}.")
        added, cost = self._evaluate(given)[0].mean(0)
        return float(cost), -float(added)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each budget: the mean `cost` and `dalys_averted`, and `share of` each scenario."""
        import pandas as pd

        shares = {f"share of {name}": own for name, own in self.shares.items()}
        columns = {"cost": self.cost, "dalys_averted": self.dalys_averted} | shares
        return pd.DataFrame(columns, pd.Index(self.budgets, name="budget"))

    def __repr__(self) -> str:
        table = self.to_frame().reset_index()
        added, cost = np.array([self._evaluate(mix)[0] for mix in np.array(list(self.shares.values())).T]).T
        for key, draws in (("cost", cost), ("dalys_averted", -added)):
            table[key] = list(map(with_interval, table[key], *interval_of(key, draws).values()))
        shown = dict.fromkeys(table.columns[3:], "{:.0%}".format) | {"budget": rounded}
        text = table.to_string(index=False, formatters=shown)  # type: ignore[arg-type]
        title = f"The best mix for each budget: discounted means and 95% intervals over {self.draws} draws"
        return f"{title}\n{text}"


def _in_order(shares: object, names: list[str]) -> object:
    """From a mapping or a Series by the scenarios' names, or from a row of `Mixes.to_frame`."""
    if not hasattr(shares, "items") or not any(isinstance(label, str) for label, _ in shares.items()):
        return shares
    pairs = [(str(label), share) for label, share in shares.items() if label not in ("cost", "dalys_averted")]
    labels = [label if label in names else label.removeprefix("share of ") for label, _ in pairs]
    if sorted(labels) != sorted(names):
        raise ParameterError(f"The mix has the labels {labels}, but needs each of {names} once.")
    return [pairs[labels.index(name)][1] for name in names]


@announced
def best_mix(
    fit: Fit,
    until: Moment,
    scenarios: Sequence[Scenario],
    budgets: Sequence[float] | float,
    *,
    discount: float = 0.03,
    draws: int = 32,
) -> Mixes:
    """How much of each scenario to carry out, to avert the most DALYs within a budget.

    A share of a scenario reaches that share of its people, or makes that share of its changes. The search follows
    exact gradients from several starts, and so finds the best of some local optima. For a cap on each year's gross
    spending, as a grant has, use `funding_plan`.

    Args:
        fit: A fit with draws.
        until: The last year.
        scenarios: The options, each with its costs. No two may change the same parameter.
        budgets: Limits on the mean net cost over all the years, discounted.
        discount: The yearly rate at which costs and DALYs are discounted.
        draws: How many posterior draws to average over.

    Returns:
        The best mix for each budget.

    Raises:
        ParameterError: If a scenario has no cost, two cannot be mixed, or a budget is not positive.
        SolveError: If the model fails at a draw.

    Examples:
        >>> model = tb.get_model("sli_treatment")
        >>> cases = tb.Series.annual(range(2010, 2016), [1.2, 1.4, 1.5, 1.9, 2.1, 2.5])
        >>> fit = tb.fit(model, tb.Target(cases, "incidence", "lognormal", 0.1), ["beta"], starts=4, draws=100)
        >>> faster = tb.Scenario([tb.Change("r_2", 2016, multiply=2, cost=100)], "faster treatment")
        >>> print(tb.best_mix(fit, 2025, [faster], 500, discount=0).shares["faster treatment"].round(3))
        [0.5]
    """
    wanted = "Each budget must be a positive number"
    options, limits = with_baseline(scenarios)[1:], np.unique(checked_amounts(budgets, wanted))
    if not (limits.size and limits.all()):
        raise ParameterError(f"{wanted}, not {budgets!r}.")
    check_options(options, draws)
    for first, second in itertools.combinations(options, 2):
        if reason := clash(first.changes, second.changes):
            raise ParameterError(
                f"{first.name!r} and {second.name!r} {reason}, so they are alternatives and cannot be mixed. "
                "Leave one out."
            )
    simulator = Simulator(fit, years_until(fit, until), options, discount, are_mixed=True, most_draws=draws)
    evaluate = _evaluator(simulator)
    found = [np.zeros(len(options))]
    for budget in limits:
        tell_stage(f"Spending a budget of {rounded(budget)}")
        found.append(_best(evaluate, budget, found[-1]))
    added, cost = np.array([evaluate(shares)[0].mean(0) for shares in found[1:]]).T
    shares = dict(zip((option.name for option in options), np.array(found[1:]).T))
    return Mixes(limits, shares, cost, -added, simulator.draw_count, evaluate)


def _evaluator(simulator: Simulator) -> ByDraw:
    def outcome(shares: Float[Array, " scenario"], sample: Sample) -> Float[Array, "draw 2"]:
        own = sample.costed(simulator.outcomes(Mix(shares[:, None], np.ones(len(shares))), sample))
        _, cost, averted = own.totals(DISCOUNTED)
        return jnp.stack([-averted, cost], 1)

    differentiated = with_slopes(outcome)
    once = functools.cache(lambda shares: differentiated(np.array(shares), simulator.sample))
    return lambda shares: once(tuple(np.clip(shares, 0, 1).tolist()))


def _best(evaluate: ByDraw, budget: float, earlier: Shares) -> Shares:
    """`earlier` is the best mix for a smaller budget."""

    def means(shares: Shares) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = evaluate(shares)
        return values.mean(0), slopes.mean(0)

    # Returns can grow with scale, as on the way to elimination, so the whole of everything is a start too.
    everything = np.ones(len(earlier))
    even = everything * budget / max(means(everything)[0][1], budget)
    found = best_within(means, np.array([budget]), [earlier, even], everything)
    if not found.converged:
        message = f"The search for a budget of {rounded(budget)} did not converge."
        warnings.warn(message, TbjaxWarning, stacklevel=3)
    return earlier if found.shares is None else found.shares
