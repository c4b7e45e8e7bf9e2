"""tbjax bifurcation"""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from ..._errors import ParameterError
from .._options import (
    AsJson,
    Changes,
    Infected,
    ModelName,
    PlotFile,
    PresetOption,
    check_plot_file,
    interval,
    open_model,
    print_json,
    ranges,
    save_plot,
)

if TYPE_CHECKING:
    import tbjax as tb


def bifurcation(
    model: ModelName,
    parameter: Annotated[str, Option(help="The parameter to vary.")],
    bounds: Annotated[str, Option("--range", metavar="LOW:HIGH", help="Its range.")],
    cycles: Annotated[bool, Option("--cycles", help="Also follow the cycles from each Hopf point.")] = False,
    second: Annotated[
        str | None,
        Option(metavar="NAME=LOW:HIGH", help="A second parameter: follow the curves in their plane."),
    ] = None,
    against: Annotated[str, Option(help="The picture's horizontal axis: parameter or r0.")] = "parameter",
    compartment: Annotated[str | None, Option(help="The picture's vertical axis.")] = None,
    max_points: int = 1500,
    infected: Infected = None,
    preset: PresetOption = None,
    changes: Changes = None,
    as_json: AsJson = False,
    plot: PlotFile = None,
) -> None:
    """Follow the equilibria, and print folds, branch points and Hopf points.

    A general system starts near its initial state, which --set changes.
    """
    import tbjax as tb

    check_plot_file(plot)
    chosen = open_model(model, preset, changes, infected=infected, at=0.0)
    ends = interval(bounds, "--range")
    if (cycles or second) and against != "parameter":
        raise ParameterError("--against is for equilibria alone. Leave it out with --cycles or --second.")
    if second is not None:
        ((name, span),) = ranges([second], "--second").items()
        if cycles or compartment or name == parameter:
            raise ParameterError("--second takes another parameter, and neither --cycles nor --compartment.")
        plane = tb.boundaries(chosen, {parameter: ends, name: span})
        save_plot(plane, plot)
        print_json(_plane_as_json(plane)) if as_json else print(plane)
    elif cycles:
        found = tb.cycles(chosen, parameter, ends, max_points=max_points)
        save_plot(found, plot, compartment=compartment)
        print_json(_cycles_as_json(found, chosen)) if as_json else print(found)
    else:
        diagram = tb.continuation(chosen, parameter, ends, max_points=max_points)
        save_plot(diagram, plot, against=against, compartment=compartment)
        print_json(_diagram_as_json(diagram, chosen)) if as_json else print(diagram)


def _diagram_as_json(diagram: "tb.Diagram", model: "tb.Model") -> dict[str, object]:
    branches = [
        {key: getattr(branch, key) for key in ("disease_free", "ending", "values", "r0", "stable")}
        | {"compartments": {name: branch[name] for name in model.compartments}}
        for branch in diagram.branches
    ]
    points = [vars(point) for point in diagram.special_points()]
    return {
        "parameter": diagram.parameter,
        "complete": diagram.complete,
        "special_points": points,
        "branches": branches,
    }


def _cycles_as_json(found: "tb.Cycles", model: "tb.Model") -> dict[str, object]:
    branches = [
        {key: getattr(branch, key) for key in ("ending", "values", "periods", "stable")}
        | {
            word: {name: branch[name][row] for name in model.compartments}
            for row, word in enumerate(("least", "greatest"))
        }
        for branch in found.branches
    ]
    cycles = {"special_points": [vars(point) for point in found.special_points()], "branches": branches}
    return _diagram_as_json(found.diagram, model) | {"complete": found.complete, "cycles": cycles}


def _plane_as_json(plane: "tb.Boundaries") -> dict[str, object]:
    curves = [
        {"kind": curve.kind, "values": curve.values, "endings": curve.endings} for curve in plane.curves
    ]
    points = [vars(point) for point in plane.special_points()]
    return {
        "parameters": list(plane.bounds),
        "complete": plane.complete,
        "special_points": points,
        "curves": curves,
    }
