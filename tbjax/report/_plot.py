"""`tb.plot`: one picture for each kind of result."""

import importlib
import inspect
import io
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._errors import ParameterError
from ._canvas import Canvas
from ._plot_options import Picture, check_names

# By class name, so that drawing a run does not load the fitting libraries.
_DRAWERS = {
    "Run": ("plots._runs", "draw_run"),
    "StochasticRuns": ("plots._chance", "draw_stochastic"),
    "Extinction": ("plots._chance", "draw_extinction"),
    "Model": ("diagram._draw", "draw_model"),
    "Equilibrium": ("plots._analysis", "draw_equilibria"),
    "Equilibria": ("plots._analysis", "draw_equilibria"),
    "NextGeneration": ("plots._analysis", "draw_next_generation"),
    "CentreManifold": ("plots._analysis", "draw_centre_manifold"),
    "Indices": ("plots._analysis", "draw_indices"),
    "Sobol": ("plots._analysis", "draw_sobol"),
    "DGSM": ("plots._analysis", "draw_dgsm"),
    "Sensitivities": ("plots._analysis", "draw_sensitivities"),
    "Information": ("plots._planning", "draw_information"),
    "Measurements": ("plots._planning", "draw_measurements"),
    "Surface": ("plots._analysis", "draw_surface"),
    "Diagram": ("plots._diagrams", "draw_diagram"),
    "Cycle": ("plots._diagrams", "draw_cycle"),
    "Cycles": ("plots._diagrams", "draw_cycles"),
    "Boundaries": ("plots._diagrams", "draw_boundaries"),
    "RegimeMap": ("plots._diagrams", "draw_regime_map"),
    "BackwardProbability": ("plots._diagrams", "draw_backward_probability"),
    "Series": ("plots._series", "draw_series"),
    "Forecast": ("plots._fits", "draw_forecast"),
    "Profiles": ("plots._fits", "draw_profiles"),
    "Overview": ("plots._fits", "draw_overview"),
    "Projection": ("plots._projection", "draw_projection"),
    "FundingPlan": ("plots._policy", "draw_plan"),
    "Headlines": ("plots._country", "draw_headlines"),
    "CostEffectiveness": ("plots._policy", "draw_cost_effectiveness"),
    "Mixes": ("plots._policy", "draw_mixes"),
    "CountryFit": ("plots._country", "draw_country"),
    "Policy": ("plots._policy", "draw_policy"),
    "Strategies": ("plots._control", "draw_strategies"),
    "ConditionsFit": ("plots._conditions", "draw_conditions_fit"),
    "Fit": ("plots._fits", "draw_fit"),
}


def plot(
    result: object, ax: Axes | Sequence[Axes] | np.ndarray | None = None, **options: object
) -> Axes | list[Axes]:
    """Draw a model, a series, or any result that is more than plain numbers.

    Args:
        result: What to draw.
        ax: Matplotlib axes: one, or one for each panel. By default a new figure is made.
        **options: `title`, `figsize`, `xlabel`, `ylabel`, `xlim`, `ylim`, `log`, `logx` and `legend`;
            `symbols` maps names to the LaTeX that labels show for them. For
            lines, `color`, `linestyle`, `linewidth`, `marker`, `alpha` and `label`, each one value or a list.
            For a model, `labels`: "rates", "names", "numbers" or "none". For a run, `compartments`, `panels`,
            `each`, `phase`
            and `heatmap`. For a diagram, `compartment` and `against`; for cycles, `compartment`. For a
            fit, `show`: "data", "residuals", "r0", "trends", "priors" or "implied". For sensitivities, `most`, and
            over time `compartment`, which may be a flow. For a projection, `since`, and `show`: "trends",
            "averted", "all" for both, or "tornado" with its `scenario`.

    Returns:
        The axes, or a list of them if there are several panels.

    Raises:
        ParameterError: If there is no picture for this kind of result, or it does not take an option. The
            message lists those that it takes.

    Examples:
        >>> run = tb.simulate(tb.get_model("sli_treatment"), np.arange(11))
        >>> tb.plot(run, compartments=["L", "I"], xlabel="Years").figure.savefig("run.pdf")
    """
    canvas = Canvas(ax)
    if canvas.axes and options.keys() - set(_own_options(_drawer(result))):
        # A rehearsal, so that a refused option leaves the user's axes as they were.
        rehearsal = Figure().subplots(1, len(canvas.axes))
        _draw(result, Canvas(rehearsal), options)
    try:
        axes = _draw(result, canvas, options)
    except Exception:
        canvas.discard()
        raise
    return axes[0] if len(axes) == 1 else axes


def picture(result: object, format: str = "png", **options: object) -> bytes:
    """The picture as a file's contents. Needs no display, and leaves pyplot alone."""
    buffer = io.BytesIO()
    figure = cast(Figure, _draw(result, Canvas(managed=False), options)[0].figure)
    figure.savefig(buffer, format=format, dpi=150)
    return buffer.getvalue()


def _draw(result: object, canvas: Canvas, options: dict[str, object]) -> list[Axes]:
    drawer = _drawer(result)
    own = _own_options(drawer)
    earlier = {artist for ax in canvas.axes for artist in ax.get_children()}
    drawer(result, canvas, **{name: value for name, value in options.items() if name in own})
    drawn = Picture(canvas, earlier)
    check_names(options, list(dict.fromkeys(own + drawn.takes())), type(result).__name__)
    drawn.apply({name: value for name, value in options.items() if name not in own})
    if options.get("figsize") is None:
        canvas.make_room()
    return canvas.axes


def _own_options(drawer: Callable[..., None]) -> list[str]:
    """A drawer's arguments after the result and the canvas. They take the place of usual ones of their names."""
    arguments = list(inspect.signature(drawer).parameters.values())[2:]
    return [argument.name for argument in arguments if argument.kind != argument.VAR_KEYWORD]


def _drawer(result: object) -> Callable[..., None]:
    for kind in type(result).__mro__:
        if kind.__name__ in _DRAWERS and kind.__module__.startswith("tbjax."):
            module, function = _DRAWERS[kind.__name__]
            return getattr(importlib.import_module(f".{module}", __package__), function)
    raise ParameterError(f"tb.plot cannot draw a {type(result).__name__}. It draws: {', '.join(_DRAWERS)}.")
