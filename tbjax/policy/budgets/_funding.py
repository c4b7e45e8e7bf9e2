"""What to buy with a yearly budget, or what a target would cost."""

import warnings
from collections.abc import Sequence

import numpy as np

from ..._errors import ParameterError, TbjaxWarning
from ...core.schedules._times import Moment
from ...inference._result import Fit
from ...numerics.xla._compiling import announced
from .._goals import Goal, checked_goal
from .._packages import package_mixes
from .._projection import projection_of, require_incidence
from .._scenario import Scenario, start_of, with_baseline
from .._simulator import Simulator, years_until
from ._allocation import DALYS_ADDED, GROSS_SPENDING, RISE, Aims, Allocation, Candidate
from ._grant import Budget, Floor, Grant, checked_grant
from ._plan import PLAN, FundingPlan
from ._sqp import check_options

_NEARLY = 0.999


@announced
def funding_plan(
    fit: Fit,
    until: Moment,
    scenarios: Sequence[Scenario],
    yearly_budget: Budget | None = None,
    *,
    years: Sequence[int] | None = None,
    floor: Floor = 0.0,
    target: tuple[str, int] | tuple[str, int, float] | None = None,
    discount: float = 0.03,
    draws: int = 32,
) -> FundingPlan:
    """The mix that averts the most DALYs within a yearly budget, or the cheapest that reaches a target.

    It buys a share of each scenario in each year, and nothing outside `years`. Of scenarios that cannot run together
    it takes the better. The search follows exact gradients from two starts, and so finds the best of some local optima.

    Args:
        fit: A fit with draws.
        until: The last year in which effects count.
        scenarios: The options, each with its costs, at the most that could be done.
        yearly_budget: A cap on each year's mean gross spending, not discounted: a number, or one for each year. Gross
            spending is the scenarios' own and any extra care that they bring, with no savings taken off.
        years: The first and the last year that are paid for. By default from the first start through the target's
            year, or else `until`.
        floor: What must go on. A number is a yearly sum for today's services, which comes out of the budget first.
            A mapping gives the least yearly spending on each scenario by its name, and that sum under "baseline".
        target: A fall from 2015, such as `("deaths", 2030, 0.5)`. `("incidence", 2030)` is End TB's. If no mix
            reaches it on average, the plan is the cheapest that comes as near as any.
        discount: The yearly rate at which DALYs, and net costs, are discounted.
        draws: How many posterior draws the search averages over. The limits and the results are of them all.

    Returns:
        The plan, with its projection and how sure it is.

    Raises:
        ParameterError: Without a budget or a target, if a scenario has no cost, or if the floors cannot be met.
        SolveError: If the model fails at a draw.

    Examples:
        >>> model = tb.get_model("sli_treatment")
        >>> cases = tb.Series.annual(range(2010, 2016), [1.2, 1.4, 1.5, 1.9, 2.1, 2.5])
        >>> fit = tb.fit(model, tb.Target(cases, "incidence", "lognormal", 0.1), ["beta"], starts=4, draws=100)
        >>> faster = tb.Scenario([tb.Change("r_2", 2016, multiply=2, cost=100)], "faster treatment")
        >>> print(tb.funding_plan(fit, 2025, [faster], 40, years=(2016, 2018)).shares["faster treatment"].round(2))
        [0.4 0.4 0.4]
    """
    options, projected = with_baseline(scenarios)[1:], years_until(fit, until)
    check_options(options, draws)
    require_incidence(fit)
    if yearly_budget is None and target is None:
        raise ParameterError("A funding plan needs a yearly budget, a target, or both.")
    if any(option.name == PLAN for option in options):
        raise ParameterError(f"The result is named {PLAN!r}, so no scenario may be.")
    goal = None if target is None else checked_goal(target)
    last = int(projected[-1])
    grant = checked_grant(options, yearly_budget, years, floor, last, min(goal.year, last) if goal else last)
    _check_dates(options, grant, goal, projected)
    simulator = Simulator(fit, projected, options, discount, are_mixed=True, periods=grant.periods)
    allocation = Allocation(simulator, grant, goal, draws)
    aims, candidates, reaches_target = _search(allocation, goal)
    mix, certainty = allocation.mix(candidates[0]), allocation.certainty(aims, candidates)
    alone = package_mixes(options, False, len(grant.periods) - 1)
    names = [option.name for option in options]
    return FundingPlan(
        grant.years,
        dict(zip(names, np.asarray(mix.shares) * np.ones(len(grant.years)))),
        projection_of(simulator, {PLAN: mix} | alone, np.zeros(0)),
        dict(zip(names, certainty.is_bought.mean(0).tolist())),
        certainty.share_of_best,
        reaches_target,
        grant,
        goal,
    )


def _check_dates(options: Sequence[Scenario], grant: Grant, goal: Goal | None, projected: np.ndarray) -> None:
    first = min(map(start_of, options))
    if first >= grant.years[0] + 1:
        raise ParameterError(
            f"No scenario starts before {first:g}, so there is nothing to buy in {grant.years[0]}."
        )
    if grant.years[0] < projected[0]:
        raise ParameterError(f"The grant must not start before the data, in {projected[0]}.")
    if goal and not grant.years[0] <= goal.year <= projected[-1]:
        raise ParameterError(f"The target's year must be from the grant's first, {grant.years[0]}, to until.")
    for option in options:
        if start_of(option) >= grant.years[-1] + 1:
            message = f"{option.name!r} starts after {grant.span}, so the plan cannot buy it."
            warnings.warn(message, TbjaxWarning, stacklevel=3)


def _search(allocation: Allocation, goal: Goal | None) -> tuple[Aims, list[Candidate], bool | None]:
    """What was aimed at, the best mixes, and whether the first reaches the goal."""
    aims = Aims(DALYS_ADDED if goal is None else RISE, allocation.limits)
    if not (candidates := allocation.best(aims)):
        raise ParameterError("The floors, with the extra care that they bring, do not fit within the budget.")
    if goal is None:
        return aims, candidates, None
    needed, nearest = (
        allocation.baseline_fall - goal.fall,
        float(allocation.measures(candidates[0])[:, RISE].mean()),
    )
    # Out of reach, it still should not pay for what brings it hardly any nearer.
    cheapest = Aims(
        GROSS_SPENDING, allocation.limits | {RISE: needed if nearest <= needed else _NEARLY * nearest}
    )
    return cheapest, allocation.best(cheapest, candidates) or candidates, nearest <= needed
