"""tbjax control"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ..._errors import ParameterError, TbjaxError
from ...formats._output import PICTURE_MARKS, OutputFolder, ResultKind
from .._options import (
    AsJson,
    Changes,
    ModelName,
    PresetOption,
    open_model,
    print_json,
    print_table,
    ranges,
    time_grid,
)
from .._terminal import remark

if TYPE_CHECKING:
    from ...analysis.symbolic.derivations._optimality import Optimality
    from ...core._model import Model
    from ...policy.control._control import Policy
    from ...policy.control._strategies import Strategies

Bounds = dict[str, tuple[float, float]]

_ROWS = 11  # of the controls, in a terminal
_STEERED = "steered.toml"
_FORMATS = "png", "pdf"


def _marks(name: str, heading: bytes) -> dict[str, bytes]:
    return {f"{name}.csv": heading} | {f"{name}.{ending}": PICTURE_MARKS[f".{ending}"] for ending in _FORMATS}


_ALWAYS = _marks("controls", b"time,") | _marks("trajectory", b"time,")
_STRATEGIES = _marks("strategies", b"strategy,objective,")
_FORMULAS = {"optimality.tex": b"The Hamiltonian is\n", _STEERED: b'name = ".*\nnonnegative = '}
_CONTROL_RUN = ResultKind(
    "control run", tuple(_ALWAYS), _ALWAYS | _STRATEGIES | _FORMULAS, (tuple(_ALWAYS),), needs_overwrite=False
)


def control(
    model: ModelName,
    controls: Annotated[
        list[str],
        Option("--control", metavar="NAME=LOW:HIGH", help="A parameter to control, and its bounds."),
    ],
    cost: Annotated[
        str, Option(metavar="TEXT", help='The cost per unit time to minimise, such as "I + 50 * u^2".')
    ],
    until: Annotated[float, Option(help="The last time.")],
    start: Annotated[float, Option(help="The first time.")] = 0.0,
    knots: Annotated[int, Option(min=2, max=2001, help="How many knots each control has.")] = 101,
    strategies: Annotated[
        bool, Option("--strategies", help="Optimise every combination of the controls, and give their ICERs.")
    ] = False,
    spending: Annotated[
        str | None,
        Option(
            metavar="TEXT", help="The cost per unit time in an ICER, if not the controls' part of --cost."
        ),
    ] = None,
    averted: Annotated[
        str | None, Option(metavar="FLOW", help="The flow averted in an ICER, if not infections.")
    ] = None,
    stiff: Annotated[bool, Option("--stiff", help="Use the stiff solver.")] = False,
    max_iterations: Annotated[int, Option(min=1, help="The optimiser's limit.")] = 400,
    preset: PresetOption = None,
    changes: Changes = None,
    as_json: AsJson = False,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write tables, figures, formulas and the steered model here.")
    ] = None,
) -> None:
    """Find the optimal controls, and print them with the Hamiltonian and the adjoint equations."""
    import tbjax as tb

    if not strategies and (spending is not None or averted is not None):
        raise ParameterError("--spending and --averted go with --strategies.")
    if out is not None:
        _check_folder(out, model, strategies)
    bounds, ts = ranges(controls, "--control"), time_grid(start, until, knots)
    chosen, compared = open_model(model, preset, changes), None
    if strategies:
        compared = tb.control_strategies(
            chosen,
            bounds,
            ts,
            running_cost=cost,
            spending=spending,
            averted=averted,
            stiff=stiff,
            max_iterations=max_iterations,
        )
        *_, policy = compared.policies.values()
    else:
        policy = tb.optimal_control(
            chosen, bounds, ts, running_cost=cost, stiff=stiff, max_iterations=max_iterations
        )
    formulas = _formulas(chosen, bounds, cost)
    if out is not None:
        _write(out, policy, compared, formulas, stiff)
    (_print_as_json if as_json else _print)(policy, compared, formulas)


def _check_folder(out: Path, model: str, strategies: bool) -> None:
    if (out / _STEERED).resolve() == Path(model).resolve():
        raise ParameterError(f"--out {out} would overwrite the model's own file. Choose another folder.")
    OutputFolder(out, _CONTROL_RUN).check([*_FORMULAS, *(_STRATEGIES if strategies else ())])


def _formulas(model: "Model", bounds: Bounds, cost: str) -> "Optimality | None":
    import tbjax as tb

    try:
        return tb.symbolic(model).optimality(controls=bounds, running_cost=cost)
    except TbjaxError as error:
        remark(f"The formulas are left out: {error}")
        return None


def _print(policy: "Policy", compared: "Strategies | None", formulas: "Optimality | None") -> None:
    import numpy as np

    shown = np.unique(np.linspace(0, len(policy.ts) - 1, _ROWS).round().astype(int))
    print(f"Objective {policy.objective:.8g}{'' if policy.converged else ' (NOT converged)'}")
    print(f"\nControls at {len(shown)} of {len(policy.ts)} knots")
    rows = [[f"{policy.ts[i]:g}", *(f"{row[i]:.4g}" for row in policy.controls.values())] for i in shown]
    print_table([["time", *policy.controls], *rows])
    for part in (compared, formulas):
        if part is not None:
            print(f"\n{part}")


def _print_as_json(policy: "Policy", compared: "Strategies | None", formulas: "Optimality | None") -> None:
    content: dict[str, object] = {
        "objective": policy.objective,
        "converged": policy.converged,
        "time": policy.ts,
        "controls": policy.controls,
        "formulas": None,
    }
    if formulas is not None:
        from ...analysis.symbolic._display import as_text

        best = {name: None if one is None else as_text(one) for name, one in formulas.controls.items()}
        content["formulas"] = {
            "hamiltonian": as_text(formulas.hamiltonian),
            "adjoints": {name: as_text(formula) for name, formula in formulas.adjoints.items()},
            "controls": best,
        }
    if compared is not None:
        schedules = {name: own.controls for name, own in compared.policies.items()}
        rows = compared.to_frame().reset_index().to_dict("records")
        content["outcome"], content["without_control"] = compared.outcome, compared.without_control
        content["strategies"] = [row | {"controls": schedules.get(row["strategy"], {})} for row in rows]
    print_json(content)


def _write(
    out: Path, policy: "Policy", compared: "Strategies | None", formulas: "Optimality | None", stiff: bool
) -> None:
    import numpy as np

    import tbjax as tb

    from ...formats._files import csv_text
    from ...formats.model_file._writing import as_file
    from ...report._plot import picture

    times = np.linspace(policy.ts[0], policy.ts[-1], max(len(policy.ts), 201))
    run = tb.simulate(policy.model, times, stiff=stiff)
    files = {}
    results: dict[str, Policy | tb.Run | Strategies | None]
    results = {"controls": policy, "trajectory": run, "strategies": compared}
    for name, result in results.items():
        if result is not None:
            files[f"{name}.csv"] = csv_text(result.to_frame().reset_index(allow_duplicates=True)).encode()
            files |= {f"{name}.{format}": picture(result, format) for format in _FORMATS}
    if formulas is not None:
        files["optimality.tex"] = f"{formulas.latex()}\n".encode()
    if (text := as_file(policy.model)) is not None:
        files[_STEERED] = text.encode()
    else:
        remark(f"{_STEERED} is left out, since a model file cannot express this model.")
    OutputFolder(out, _CONTROL_RUN).write(files)
    remark(f"Wrote {len(files)} files to {out}.")
