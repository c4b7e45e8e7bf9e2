"""Where pictures are drawn, and the house style."""

import logging
import math
import textwrap
from collections.abc import Sequence
from typing import Any, Literal, TypedDict

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._errors import ParameterError

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
BLACK = COLOURS[6]
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^Dv<>p*"
_LEGEND_ROWS, _LEGEND_WIDTH = 16, 1.0  # a picture's size allows for a legend of this many rows and inches


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


class _LineStyle(TypedDict):
    color: str
    linestyle: str
    marker: str
    markersize: float
    markevery: tuple[float, float] | None
    fillstyle: Literal["full", "none"]


def line_style(index: int) -> _LineStyle:
    """The first 76 differ from each other in grey too: by dashes, and after four by marks along the line."""
    lap, dashes = divmod(index, len(_DASHES))
    return {
        "color": colour(index),
        "linestyle": _DASHES[dashes],
        "marker": _MARKERS[(lap - 1) % len(_MARKERS)] if lap else "None",
        "markersize": 4.5,
        # Staggered, so that lines which run together do not hide each other's marks.
        "markevery": (0.03 * (index % 5), 0.15) if lap else None,
        "fillstyle": "full" if (lap - 1) // len(_MARKERS) % 2 else "none",
    }


def name_stabilities(ax: Axes) -> None:
    """Legend entries for branches, whose style is the first if they are stable and else the second."""
    for index, label in enumerate(("stable", "unstable")):
        if label not in ax.get_legend_handles_labels()[1]:
            ax.plot([], [], label=label, **line_style(index))


def legend_beside(ax: Axes, title: str | None = None) -> None:
    columns = max(1, math.ceil(len(ax.get_legend_handles_labels()[1]) / _LEGEND_ROWS))
    ax.legend(
        frameon=False,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        title=title,
        ncols=columns,
        fontsize="small" if columns > 1 else None,
        handlelength=3,  # long enough to show the dashes
    )


def legend_on_top(ax: Axes, share: float, **style: Any) -> None:
    """Inside the axes, in a strip of this share of their height that is added for it."""
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, top + (top - bottom) * share / (1 - share))
    ax.legend(frameon=False, loc="upper left", borderaxespad=0.1, **style)


def is_beside(ax: Axes) -> bool:
    """Whether the axes have a legend, and it is outside them."""
    legend = ax.get_legend()
    return legend is not None and legend.get_bbox_to_anchor() is not ax.bbox


def plain(text: object) -> str:
    """Matplotlib would read `$...$` as a formula, and drop a legend entry that starts with `_`."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def wrapped(text: str, width: int = 40) -> str:
    """A long name, such as a package's, on several lines."""
    return plain(textwrap.fill(text, width, max_lines=3, placeholder=" ..."))


class _UncrowdedTicks(MaxNLocator):
    """For a horizontal axis. Matplotlib allows each label three ems, which long numbers overrun."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        ticks = super().tick_values(vmin, vmax)
        for bins in range(len(ticks) - 2, 1, -1):
            if not self._is_crowded(ticks, abs(vmax - vmin)):
                break
            ticks = MaxNLocator(bins, steps=[1, 2, 5, 10]).tick_values(vmin, vmax)
        return ticks

    def _is_crowded(self, ticks: Sequence[float], span: float) -> bool:
        if not isinstance(self.axis, Axis) or not span:
            return False
        characters = max(map(len, self.axis.get_major_formatter().format_ticks(list(ticks))))
        ems = self.axis.get_tick_space() * 3 * (ticks[1] - ticks[0]) / span
        return ems < 0.62 * characters + 0.8


class _ForPrint(Figure):
    """Saves TrueType fonts. Journals refuse Matplotlib's usual Type 3."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        # fontTools complains of the dates in Matplotlib's own fonts.
        logging.getLogger("fontTools.ttLib.tables._h_e_a_d").setLevel(logging.ERROR)
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*args, **kwargs)


class Canvas:
    """Hands out the user's axes, or those of a new figure."""

    def __init__(self, ax: Axes | Sequence[Axes] | np.ndarray | None = None, managed: bool = True):
        self.axes = [] if ax is None else list(np.ravel(np.array(ax, dtype=object)))
        self.in_use: list[Axes] = []
        self.own_figure: Figure | None = None
        self._managed = managed

    def panels(self, count: int, width: float = 5.6, height: float = 3.8, columns: int = 2) -> list[Axes]:
        """`count` axes. If the user gave just one, every panel shares it."""
        if not self.axes:
            columns = min(count, columns)
            rows = math.ceil(count / columns)
            figure = self.own_figure = self._new_figure(width * columns, height * rows)
            self.axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
            for ax in self.axes:
                ax.spines[["top", "right"]].set_visible(False)
                ax.xaxis.set_major_locator(_UncrowdedTicks("auto", steps=[1, 2, 2.5, 5, 10]))
        if 1 < len(self.axes) < count:
            raise ParameterError(f"This picture has {count} panels: pass that many axes, one, or none.")
        self.in_use = self.axes[:count]
        return self.axes * count if len(self.axes) == 1 else self.in_use

    def make_room(self) -> None:
        """Widen a new figure for a wide legend beside it, which would otherwise squeeze the panels."""
        legends = [legend for ax in self.in_use if (legend := ax.get_legend()) and is_beside(ax)]
        if self.own_figure and legends:
            inches = max(legend.get_window_extent().width for legend in legends) / self.own_figure.dpi
            self.own_figure.set_figwidth(self.own_figure.get_figwidth() + max(0, inches - _LEGEND_WIDTH))

    def discard(self) -> None:
        """Close a new figure, so that a notebook does not show half a picture beside the error."""
        if self.own_figure and self._managed:
            import matplotlib.pyplot as plt

            plt.close(self.own_figure)

    def _new_figure(self, width: float, height: float) -> Figure:
        if not self._managed:
            return _ForPrint(figsize=(width, height), layout="constrained")
        import matplotlib.pyplot as plt

        return plt.figure(figsize=(width, height), layout="constrained", FigureClass=_ForPrint)


def label_time(ax: Axes, first: float) -> None:
    ax.set_xlabel("Year" if first > 1500 else "Time")
    ax.xaxis.set_major_locator(_UncrowdedTicks("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.ticklabel_format(axis="x", useOffset=False)
