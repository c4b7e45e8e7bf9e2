"""The picture of control strategies."""

from matplotlib.axes import Axes

from ..._printable import rounded
from ...policy.control._strategies import NO_CONTROL, Strategies
from .._canvas import Canvas, colour, label_time, legend_beside, line_style, plain

_MARKS = "os^Dv<>p*"


def draw_strategies(result: Strategies, canvas: Canvas) -> None:
    """The cost-effectiveness plane, and then each control under every strategy that uses it."""
    controls = list(dict.fromkeys(name for policy in result.policies.values() for name in policy.controls))
    plane, *panels = canvas.panels(1 + len(controls), 6.0, 3.6)
    _draw_plane(result, plane)
    if len(canvas.axes) == 1:  # the controls cannot share the plane's axes
        return
    for ax, control in zip(panels, controls):
        for index, (name, policy) in enumerate(result.policies.items()):
            if control in policy.controls:
                ax.plot(policy.ts, policy.controls[control], label=plain(name), **line_style(index))
        ax.set_ylabel(plain(control))
        label_time(ax, policy.ts[0])
        legend_beside(ax)


def _draw_plane(result: Strategies, ax: Axes) -> None:
    """Dominated strategies are hollow."""
    table = result.to_frame()
    is_dominated = table.dominance.str.endswith("dominated")
    for index, name in enumerate([NO_CONTROL, *result.policies], -1):
        ax.plot(
            table.averted[name],
            table.cost[name],
            "X" if name == NO_CONTROL else _MARKS[index % len(_MARKS)],
            color="0.3" if name == NO_CONTROL else colour(index),
            fillstyle="none" if is_dominated[name] else "full",
            markersize=8,
            label=plain(name) + " (dominated)" * int(is_dominated[name]),
            zorder=3,
        )
    if len(frontier := table[~is_dominated]) > 1:
        ax.plot(frontier.averted, frontier.cost, color="black", linewidth=1, label="frontier")
    ax.set(xlabel=f"Averted: {plain(result.outcome)}", ylabel="Cost beyond no control")
    ax.locator_params(axis="x", nbins=5)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(lambda value, _: rounded(value))
    legend_beside(ax)
