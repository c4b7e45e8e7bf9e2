"""Pictures of projections and policies."""

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import StrMethodFormatter

from ..._printable import rounded
from ...policy._economics import CostEffectiveness
from ...policy._goals import END_TB, REFERENCE_YEAR
from ...policy._projection import Projection, in_year
from ...policy._scenario import BASELINE
from ...policy.budgets._best_mix import Mixes
from ...policy.control._control import Policy
from .._canvas import BLACK, Canvas, colour, label_time, legend_beside, line_style, plain

_MARKS = "os^Dv<>p"
_LABELS = {"incidence": "Incidence per 100,000", "deaths": "TB deaths"}


def draw_projection(projection: Projection, canvas: Canvas, since: float | None = None) -> None:
    """Medians and 95% bands, with the End TB targets. By default from 2010 or the last ten years of data."""
    if since is None:
        since = 2010 if projection.years[-1] > 2020 else projection.data_end - 10
    shown = projection.years >= min(since, projection.years[-1] - 5)
    measures = [name for name in _LABELS if np.isfinite(getattr(projection, name)[BASELINE]).all()]
    panels = canvas.panels(len(measures), 5.4, 4.2)
    for ax, measure in zip(panels, measures):
        ceiling = 0.0
        for index, (name, values) in enumerate(getattr(projection, measure).items()):
            low, median, high = np.quantile(values[:, shown], [0.025, 0.5, 0.975], axis=0)
            style = line_style(index)
            shade = style["color"] = _shade(index)
            ax.plot(projection.years[shown], median, label=plain(name), **style)
            ax.fill_between(projection.years[shown], low, high, color=shade, alpha=0.13, linewidth=0)
            ceiling = max(ceiling, min(high.max(), 3 * median.max()))
        reference = np.median(in_year(projection, measure, BASELINE, REFERENCE_YEAR))
        goals = [goal for goal in END_TB if goal.measure == measure and goal.year <= projection.years[-1]]
        if goals and np.isfinite(reference):
            levels = [reference * (1 - goal.fall) for goal in goals]
            ax.plot(
                [goal.year for goal in goals],
                levels,
                "*",
                color="black",
                markersize=11,
                label="End TB target",
            )
        ax.set(ylabel=_LABELS[measure], ylim=(0, 1.05 * ceiling or None))
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
        label_time(ax, projection.years[0])
    for ax in panels[-1:]:
        legend_beside(ax)


def _shade(index: int) -> str:
    """The baseline comes first, and is black."""
    return colour(index - 1) if index else BLACK


def draw_cost_effectiveness(economics: CostEffectiveness, canvas: Canvas) -> None:
    """The plane, with the frontier of the means, and the acceptability curves."""
    (plane, curves), table = canvas.panels(2, 5.4, 4.2), economics.to_frame()
    values = [value for value in (*table.icer, *economics.thresholds) if value > 0] or [1.0]
    chances = economics.acceptability(np.geomspace(min(values) / 5, 3 * max(values), 200))
    for index, (name, own) in enumerate(economics.discounted.items()):
        shade, mark = _shade(index), _MARKS[index % len(_MARKS)]
        plane.plot(own.dalys_averted, own.cost, mark, color=shade, markersize=2.5, alpha=0.3)
        mean = own.dalys_averted.mean(), own.cost.mean()
        plane.plot(*mean, mark, color=shade, markeredgecolor="black", markersize=8, zorder=4)
        curves.plot(
            chances.index,
            chances[name],
            marker=mark,
            markevery=(7 * index % 35, 35),
            color=shade,
            label=plain(name),
        )
    frontier = table[~table.dominance.str.endswith("dominated")]
    line = plane.plot(
        frontier.dalys_averted, frontier.cost, color="black", linewidth=1, label="frontier", zorder=3
    )
    plane.axhline(0, color="0.6", linewidth=0.6)
    plane.set(xlabel="DALYs averted", ylabel="Net cost")
    curves.set(xscale="log", xlabel="Value of a DALY", ylabel="Chance of being the best", ylim=(-0.02, 1.02))
    _in_short(plane.xaxis, plane.yaxis, curves.xaxis)
    plane.legend(handles=line, frameon=False)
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
    _in_short(gains.xaxis, gains.yaxis, shares.xaxis)
    legend_beside(shares)


def _in_short(*axes: Axis) -> None:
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
