"""A country's fit beside outside figures."""

import dataclasses

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from ...country._figures import TITLES
from ...country._fit import CountryFit
from .._canvas import Canvas, colour, label_time, legend_on_top, plain

_MARKS = "osD"
_HEADLINES = (
    "incidence",
    "notifications",
    "tb_deaths",
    "incidence_hiv",
    "adult_prevalence_100k",
    "share_infected",
)


@dataclasses.dataclass(frozen=True)
class Headlines:
    """The figures to look at first, of a few countries."""

    countries: list[CountryFit]


def draw_country(country: CountryFit, canvas: Canvas) -> None:
    for ax, (quantity, title) in zip(canvas.panels(len(TITLES), 3.5, 2.2, 3), TITLES.items()):
        _draw_quantity(ax, country, quantity, title)


def draw_headlines(headlines: Headlines, canvas: Canvas) -> None:
    shown = [(country, quantity) for country in headlines.countries for quantity in _HEADLINES]
    for ax, (country, quantity) in zip(canvas.panels(len(shown), 4.2, 3.0, 3), shown):
        _draw_quantity(ax, country, quantity, f"{plain(country.name)}\n{TITLES[quantity]}")
    ax.figure.supxlabel(
        "Lines are the model's medians, and bands its 95% intervals. Open marks were not themselves fitted.",
        fontsize="small",
    )


def _draw_quantity(ax: Axes, country: CountryFit, quantity: str, title: str) -> None:
    fitted = {
        target.name: target.series.start[~np.isnan(target.series.value)] for target in country.fit.targets
    }
    own = country.figures[country.figures.quantity == quantity]
    ax.plot(own.year, own["median"], color=colour(0))
    ax.fill_between(own.year, own.lo, own.hi, color=colour(0), alpha=0.2, linewidth=0)
    outside = country.outside[country.outside.quantity == quantity]
    for index, (source, rows) in enumerate(outside.groupby("source", sort=False)):
        shade = colour(index + 1)
        ax.vlines(rows.year, rows.lo, rows.hi, color=shade, linewidth=0.6, alpha=0.7)
        faces = np.where(rows.year.isin(fitted.get(quantity, ())), shade, "white")
        ax.scatter(
            rows.year,
            rows.value,
            10,
            faces,
            marker=_MARKS[index % len(_MARKS)],
            edgecolors=shade,
            linewidths=0.8,
            label=plain(source),
            zorder=3,
        )
    # Some of WHO's intervals would leave no room to see anything else.
    highest = max(own.hi.max(), np.nan_to_num(outside.value.max()))
    top = 1.15 * max(highest, min(np.nan_to_num(outside.hi.max()), 2 * highest))
    ax.set_ylim(0, top or None)
    ax.set_title(title, fontsize="medium")
    if top > 5000:
        ax.yaxis.set_major_formatter(EngFormatter(sep=""))
    label_time(ax, own.year.min())
    ax.set_xlabel("")
    if len(outside):
        legend_on_top(ax, 0.11 * outside.source.nunique(), fontsize="x-small", labelspacing=0.2)
