"""Pictures of a projection: its trends, what each scenario averts, and what that depends on."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from ..._errors import unknown
from ...policy._goals import END_TB, REFERENCE_YEAR
from ...policy._projection import Projection, comparison_of, in_year
from ...policy._scenario import BASELINE
from ...policy._tornado import result_title
from .._canvas import BLACK, Canvas, colour, label_time, legend_beside, line_style, wrapped
from ._policy import in_short, shade_of

_LABELS = {"incidence": "Incidence per 100,000", "deaths": "TB deaths"}
_VIEWS = ("trends", "averted", "all", "tornado")
_MOST_LINES, _MOST_BARS = 7, 14


def draw_projection(
    projection: Projection,
    canvas: Canvas,
    since: float | None = None,
    show: str = "trends",
    scenario: str | None = None,
) -> None:
    """By default from 2015 or the last ten years of data."""
    if show not in _VIEWS:
        raise unknown("picture", show, _VIEWS)
    if show == "tornado":
        _draw_tornado(projection, canvas, scenario)
        return
    if since is None:
        since = REFERENCE_YEAR if projection.years[-1] > 2020 else projection.data_end - 10
    measures = [name for name in _LABELS if np.isfinite(getattr(projection, name)[BASELINE]).all()]
    trends = measures * (show != "averted")
    averted = measures * (show == "averted" or (show == "all" and len(projection.cases) > 1))
    height = max(4.2 if show == "trends" else 3.6, 0.33 * len(projection.cases) * bool(averted))
    panels = canvas.panels(len(trends + averted), 5.0 if averted else 5.4, height, len(measures))
    for ax, measure in zip(panels, trends):
        _draw_trend(ax, projection, measure, since)
    if trends:
        legend_beside(panels[len(trends) - 1])
    for index, (ax, measure) in enumerate(zip(panels[len(trends) :], averted)):
        _draw_averted(ax, projection, "cases" if measure == "incidence" else measure, is_named=not index)


def _with_lines(projection: Projection) -> list[str]:
    """The baseline and the first scenarios, and of many packages the last, which is the largest."""
    names = list(projection.cases)
    alone = [name for name in names if " + " not in name]
    return names if len(names) <= _MOST_LINES else list(dict.fromkeys([*alone, names[-1]]))


def _draw_trend(ax: Axes, projection: Projection, measure: str, since: float) -> None:
    """Bands that overlap would merge, so only the baseline has one. The others have a bar for the last year."""
    shown = projection.years >= min(since, projection.years[-1] - 5)
    years, by_scenario, ceiling = projection.years[shown], getattr(projection, measure), 0.0
    for index, name in enumerate(_with_lines(projection)):
        low, median, high = np.quantile(by_scenario[name][:, shown], [0.025, 0.5, 0.975], axis=0)
        style = line_style(index)
        shade = style["color"] = shade_of(index)
        # Where a scenario is still the baseline, it would only hide that.
        apart = np.any(by_scenario[name][:, shown] != by_scenario[BASELINE][:, shown], 0)
        first = max(int(np.argmax(apart)) - 1, 0)
        ax.plot(years[first:], median[first:], label=wrapped(name, 26), zorder=3 - index / 100, **style)
        if name == BASELINE:
            ax.fill_between(years, low, high, color=shade, alpha=0.1, linewidth=0)
        else:
            ax.vlines(years[-1] + 0.015 * len(years) * index, low[-1], high[-1], color=shade, linewidth=1.8)
        ceiling = max(ceiling, min(high.max(), 3 * median.max()))
    reference = np.median(in_year(projection, measure, BASELINE, REFERENCE_YEAR))
    goals = [goal for goal in END_TB if goal.measure == measure and goal.year <= projection.years[-1]]
    if goals and np.isfinite(reference):
        levels = [reference * (1 - goal.fall) for goal in goals]
        ax.plot(
            [goal.year for goal in goals], levels, "*", color="black", markersize=11, label="End TB target"
        )
    ax.set(ylabel=_LABELS[measure], ylim=(0, 1.05 * ceiling or None))
    ax.set_title("Medians, with 95% intervals as a band and bars", fontsize="small")
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    label_time(ax, projection.years[0])


def _draw_averted(ax: Axes, projection: Projection, measure: str, is_named: bool) -> None:
    """Differences are taken draw by draw, so they are far surer than the trends suggest."""
    names, lined = list(projection.cases)[1:], _with_lines(projection)
    for row, name in enumerate(names):
        draws, shade = (
            projection.averted(name, measure),
            shade_of(lined.index(name)) if name in lined else "0.45",
        )
        ax.hlines(row, *np.quantile(draws, [0.025, 0.975]), color=shade, linewidth=2)
        ax.scatter(draws.mean(), row, color=shade, zorder=3)
    ax.axvline(0, color="0.6", linewidth=0.6)
    ax.set_yticks(range(len(names)), [wrapped(name) if is_named else "" for name in names], fontsize="small")
    ax.set_ylim(len(names) - 0.5, -0.5 - (not names))
    ax.set_xlabel(f"{measure.capitalize()} averted by {projection.years[-1]}: mean and 95% interval")
    in_short(ax.xaxis)


def _draw_tornado(projection: Projection, canvas: Canvas, scenario: str | None) -> None:
    table = projection.tornado(scenario).head(_MOST_BARS)
    (ax,), rows = canvas.panels(1, 10.0, 1.4 + 0.42 * len(table)), np.arange(len(table))
    for index, end in enumerate(("low", "high")):
        ax.barh(
            rows,
            table[f"at_{end}"] - table.result,
            0.6,
            table.result,
            color=colour(index),
            label=f"at its {end} value",
        )
    ax.vlines(table.result[:1], -0.6, len(table) - 0.4, color=BLACK, linewidth=0.8)
    labels = [
        f"{wrapped(bar.assumption, 80)}\n{bar.kind}, {bar.low} to {bar.high}" for bar in table.itertuples()
    ]
    ax.set_yticks(rows, labels, fontsize="small")
    ax.use_sticky_edges = False
    ax.invert_yaxis()
    ax.set_xlabel(f"{result_title(comparison_of(projection))}, mean")
    in_short(ax.xaxis)
    ax.legend(frameon=False, loc="lower right")
