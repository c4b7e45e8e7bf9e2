"""Pictures of costs, budgets and policies."""

import numpy as np
from matplotlib.axis import Axis

from ..._printable import rounded
from ...policy._economics import CostEffectiveness
from ...policy._scenario import BASELINE
from ...policy.budgets._best_mix import Mixes
from ...policy.budgets._plan import FundingPlan, grant_of, in_its_years, purchases
from ...policy.control._control import Policy
from .._canvas import BLACK, Canvas, colour, label_time, legend_beside, line_style, plain, wrapped

_MARKS = "os^Dv<>p"
_MOST_IN_COLOUR = 7


def shade_of(index: int) -> str:
    """The baseline comes first, and is black."""
    return colour(index - 1) if index else BLACK


def draw_cost_effectiveness(economics: CostEffectiveness, canvas: Canvas) -> None:
    """The plane, with the frontier of the means, and the acceptability curves."""
    (plane, curves), table = canvas.panels(2, 5.4, 4.2), economics.to_frame()
    values = [value for value in (*table.icer, *economics.thresholds) if value > 0] or [1.0]
    chances = economics.acceptability(np.geomspace(min(values) / 5, 3 * max(values), 200))
    # Of many packages, only the likeliest to be the best are told apart.
    likeliest = chances.max().nlargest(_MOST_IN_COLOUR).index
    shown = {name: own for name, own in economics.discounted.items() if name in likeliest or name == BASELINE}
    others = table.drop(list(shown))
    rest = plane.plot(others.dalys_averted, others.cost, "x", color="0.4", label="other scenarios", zorder=3)
    for index, (name, own) in enumerate(shown.items()):
        shade, mark = shade_of(index), _MARKS[index % len(_MARKS)]
        plane.plot(own.dalys_averted, own.cost, mark, color=shade, markersize=2.5, alpha=0.3)
        mean = own.dalys_averted.mean(), own.cost.mean()
        plane.plot(*mean, mark, color=shade, markeredgecolor="black", markersize=8, zorder=4)
        curves.plot(
            chances.index,
            chances[name],
            marker=mark,
            markevery=(7 * index % 35, 35),
            color=shade,
            label=wrapped(name, 30),
        )
    frontier = table[~table.dominance.str.endswith("dominated")]
    line = plane.plot(
        frontier.dalys_averted, frontier.cost, color="black", linewidth=1, label="frontier", zorder=3
    )
    plane.axhline(0, color="0.6", linewidth=0.6)
    plane.set(xlabel="DALYs averted", ylabel="Net cost")
    curves.set(xscale="log", xlabel="Value of a DALY", ylabel="Chance of being the best", ylim=(-0.02, 1.02))
    in_short(plane.xaxis, plane.yaxis, curves.xaxis)
    plane.legend(handles=line + rest * bool(len(others)), frameon=False)
    legend_beside(curves)


def draw_mixes(mixes: Mixes, canvas: Canvas) -> None:
    gains, shares = canvas.panels(2, 5.4, 4.0)
    gains.plot(
        np.append(0, mixes.budgets),
        np.append(0, mixes.dalys_averted),
        "o-",
        color=BLACK,
        markevery=slice(1, None),
    )
    for index, (name, own) in enumerate(mixes.shares.items()):
        shares.plot(
            mixes.budgets,
            own,
            marker=_MARKS[(index + 1) % len(_MARKS)],
            color=colour(index),
            label=plain(name),
        )
    gains.set(xlabel="Budget", ylabel="DALYs averted by the best mix")
    shares.set(xlabel="Budget", ylabel="Share carried out", ylim=(-0.02, 1.02))
    in_short(gains.xaxis, gains.yaxis, shares.xaxis)
    legend_beside(shares)


def draw_plan(plan: FundingPlan, canvas: Canvas) -> None:
    """Each year's mean gross spending, by what it buys."""
    (ax,), grant = canvas.panels(1, 7.5, 3.6), grant_of(plan)
    parts = {name: purchases(plan, name)["cost"].mean(0) for name in plan.shares}
    bars = [(name, cost, colour(index)) for index, (name, cost) in enumerate(parts.items())]
    bars.append(("extra care", in_its_years(plan, "extra_care").mean(0), "0.75"))
    bars.insert(0, ("today's services", np.full(len(plan.years), grant.committed), "0.45"))
    below = np.zeros(len(plan.years))
    for name, cost, shade in bars:
        if cost.any():
            ax.bar(plan.years, cost, 0.7, below, color=shade, edgecolor="white", label=plain(name))
            below = below + cost
    if grant.caps is not None:
        ax.hlines(
            grant.caps, plan.years - 0.45, plan.years + 0.45, color=BLACK, linestyle="--", label="budget"
        )
    ax.set(ylabel="Mean gross spending", ylim=(0, 1.05 * ax.get_ylim()[1]))
    label_time(ax, plan.years[0])
    if len(plan.years) == 1:
        ax.set_xticks(plan.years)
    in_short(ax.yaxis)
    if ax.get_legend_handles_labels()[1]:
        legend_beside(ax)


def in_short(*axes: Axis) -> None:
    for axis in axes:
        axis.set_major_formatter(lambda value, _: rounded(value))


def draw_policy(policy: Policy, canvas: Canvas) -> None:
    for index, (ax, (name, values)) in enumerate(
        zip(canvas.panels(len(policy.controls), 4.4, 3.0, 3), policy.controls.items())
    ):
        ax.plot(policy.ts, values, label=plain(name), **line_style(index))
        ax.set_ylabel(plain(name))
        label_time(ax, policy.ts[0])
    if len(canvas.axes) < len(policy.controls):
        canvas.axes[0].set_ylabel("Control")
        canvas.axes[0].legend(frameon=False)
