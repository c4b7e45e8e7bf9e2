"""The sections that an author asks for: a fit, and an optimal control."""

import os
from collections.abc import Iterator

from ..._errors import ModelError, ParameterError
from ...analysis.symbolic._display import Passage, inline
from ...analysis.symbolic.derivations._optimality import optimality
from ...core._model import name_of
from ...report._page import PageTable
from .._document import Block, Math, TableCell, for_authors, number
from .._draft import Draft
from .._study import evenly, flat_frame
from .._tables import symbol

_KNOTS = 101


def fitted(draft: Draft) -> Iterator[Block]:
    if (folder := draft.choices.fit) is None:
        return
    from ...formats.fit_folder._folder import load_fit
    from ...inference._result import Fit, calibration_of
    from ...inference._summary import main_estimates

    fit, model, document = load_fit(folder), draft.model, draft.document
    if not isinstance(fit, Fit) or list(fit.model.compartments) != list(model.compartments):
        raise ParameterError(f"{folder} holds no fit of {name_of(model)} to series of data.")
    document.script += ["", f"fit = tb.load_fit(here / {os.path.relpath(folder, draft.choices.folder)!r})"]
    document.cautions += [f"The fit: {warning}" for warning in fit.warnings]
    errors = ", ".join(f"{error:.1%} for {name}" for name, error in fit.errors.items())
    yield for_authors("where the data come from.")
    yield f"The median absolute error of the fit is {errors}. The other sections use the values of Table 1, not these."
    yield draft.study.draw("fit", fit, "The data and the fitted model.")
    frame = document.data["estimates"] = flat_frame(main_estimates(calibration_of(fit)))
    rows = [
        [symbol(name) if name in model.parameters else name, *rest]
        for name, *rest in frame.to_numpy(object).tolist()
    ]
    heads = [{"lo": "2.5%", "hi": "97.5%"}.get(head, head.capitalize()) for head in frame.columns]
    yield PageTable("estimates", "The estimates.", heads, rows)


def control(draft: Draft) -> Iterator[Block]:
    choices, study = draft.choices, draft.study
    if not choices.controls:
        return
    from ...policy.control._strategies import control_strategies

    times = evenly(0, draft.until, _KNOTS)
    found = study.run("strategies", control_strategies, choices.controls, times, running_cost=choices.cost)
    draft.methods.append(
        f"Controls are linear between {_KNOTS} even knots, and were optimised by differentiating through the solver. "
        "Each optimum is local."
    )
    yield Passage(
        [
            "The controls",
            inline(*choices.controls),
            f"minimise the integral of a cost from 0 to {draft.until:g}.",
        ]
    )
    try:
        if draft.derivation is not None:
            yield optimality(draft.derivation.system, choices.controls, choices.cost).passage
    except ModelError as error:
        draft.document.left_out["The optimality system"] = str(error)
    *_, policy = found.policies.values()
    draft.document.script.append("*_, controls = strategies.policies.values()")
    yield study.draw("controls", policy, "The optimal controls when all are used.")
    yield study.draw("strategies", found, "The cost and the effect of each strategy, and its controls.")
    rows: list[list[TableCell]] = [
        [
            _strategy(str(name), draft),
            row.cost,
            row.averted,
            number(row.acer),
            row.dominance or number(row.icer),
        ]
        for name, row in found.to_frame().iterrows()
    ]
    caption = (
        "Cost-effectiveness. The cost is the controls' part of the integral. ACER is per infection averted against "
        "no control, and ICER against the next cheaper strategy that is not dominated."
    )
    yield PageTable("strategies", caption, ["Strategy", "Cost", "Infections averted", "ACER", "ICER"], rows)


def _strategy(name: str, draft: Draft) -> TableCell:
    parts = name.split(" + ")
    return (
        Math(" + ".join(symbol(part).latex for part in parts))
        if set(parts) <= draft.choices.controls.keys()
        else name
    )
