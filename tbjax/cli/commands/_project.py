"""tbjax project"""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..._errors import FitError, ParameterError
from ...formats._output import PICTURE_MARKS, OutputFolder, begins_with
from ...formats._writing import write_file
from ...formats.fit_folder._ownership import FIT
from .._options import AsJson, PlotFile, check_plot_file, interval, number, print_json
from .._terminal import remark

if TYPE_CHECKING:
    from ...policy._projection import Projection
    from ...policy.budgets._best_mix import Mixes
    from ...policy.budgets._plan import FundingPlan


def project(
    folder: Annotated[
        Path, Argument(metavar="FIT_DIR", help="A folder written by `tbjax fit` or `tbjax country`.")
    ],
    until: Annotated[int, Option(help="The last year.")] = 2035,
    scenario: Annotated[
        list[str] | None,
        Option(
            metavar="FILE.toml",
            help="A scenario, or `example`. For a country, also example:screening, example:preventive_treatment, "
            "example:vaccine or example:better_care. Repeat for more.",
        ),
    ] = None,
    group: Annotated[str | None, Option(help="One country, or one group of a fit made with --each.")] = None,
    discount: Annotated[float, Option(help="The yearly rate for costs and DALYs.")] = 0.03,
    threshold: Annotated[
        list[float] | None, Option(help="The value of a DALY, for net benefits. Repeat for more.")
    ] = None,
    budget: Annotated[
        list[float] | None,
        Option(help="Also find the best mix for this net, discounted sum over all years. Repeat for more."),
    ] = None,
    packages: Annotated[
        bool | None, Option(help="Also compare every set of scenarios that can run together. On with --out.")
    ] = None,
    yearly_budget: Annotated[
        list[str] | None,
        Option(
            metavar="SUM|YEAR=SUM", help="Make a funding plan, with this cap on each year's gross spending."
        ),
    ] = None,
    years: Annotated[
        str | None, Option(metavar="FIRST:LAST", help="The years that the plan pays for.")
    ] = None,
    floor: Annotated[
        list[str] | None,
        Option(
            metavar="SUM|SCENARIO=SUM",
            help="What must go on each year: a sum for today's services, or the least for a scenario. Repeat for more.",
        ),
    ] = None,
    target: Annotated[
        str | None,
        Option(
            metavar="MEASURE:YEAR[:FALL]",
            help="Plan the cheapest mix for End TB's incidence:2030, or for a fall from 2015 as in deaths:2030:50%.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Write report.html, the tables, a workbook and the pictures here."),
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an earlier projection in DIR.")] = False,
    as_json: AsJson = False,
    plot: PlotFile = None,
) -> None:
    """Project a fit, with scenarios against its baseline, or plan what to buy. Without --out, draws in FIT_DIR."""
    import tbjax as tb

    from ...formats._files import csv_text
    from ...formats._projection_folder import PROJECTION, save_projection
    from ...formats._scenario import example_scenario
    from ...formats.fit_folder._folder import origin_of
    from ...report._plot import picture

    check_plot_file(plot)
    terms = _plan_terms(yearly_budget, years, floor, target)
    if terms and (budget or threshold or packages):
        raise ParameterError(
            "A funding plan searches all mixes, and takes no --budget, --threshold or --packages."
        )
    names = ["example:natural_history" if name == "example" else name for name in scenario or ()]
    scenarios = [
        tb.load_scenario(example_scenario(name[8:]) if name.startswith("example:") else name)
        for name in names
    ]
    fit = tb.load_fit(folder, group)
    if not isinstance(fit, tb.Fit):
        raise FitError(f"{folder} holds the fit of a PEtab problem, which cannot be projected.")
    first = plot or folder / "projection.png"
    paths = (
        [first.with_stem(first.stem + end) for end in ("", "_costs", "_budgets")] if plot or not out else []
    )
    _check_room(paths[::2] if budget else paths[:1], plot, folder)
    if out:
        OutputFolder(out, PROJECTION, overwrite).check()
    plan = tb.funding_plan(fit, until, scenarios, discount=discount, **terms) if terms else None
    are_packaged = out is not None if packages is None else packages
    projection = (
        plan.projection
        if plan
        else tb.project(
            fit, until, scenarios, discount=discount, thresholds=threshold or (), packages=are_packaged
        )
    )
    mixes = tb.best_mix(fit, until, scenarios, budget, discount=discount) if budget else None
    if as_json:
        print_json(_record(projection, mixes, plan))
    else:
        print(*filter(None, (plan or projection, mixes)), sep="\n\n")
    if projection.economics and any(name.startswith("example:") for name in names):
        remark("The prices of the example scenarios are examples. Replace them before you decide anything.")
    if out:
        save_projection(plan or projection, out, overwrite, origin_of(folder, group))
        if mixes:
            table = csv_text(mixes.to_frame().reset_index()).encode()
            OutputFolder(out, PROJECTION).add(
                {"budgets.csv": table, "projection_budgets.png": picture(mixes)}
            )
        remark(f"Wrote {out / 'report.html'} and the files beside it. Read its warnings before you use them.")
    results = projection, None if plan else projection.economics, mixes
    drawn = {
        path: picture(result, path.suffix[1:].lower(), **({"show": "all"} if result is projection else {}))
        for path, result in zip(paths, results)
        if result
    }
    _check_room(list(drawn), plot, folder)
    if plot:
        for path, content in drawn.items():
            write_file(path, content)
    elif drawn:
        OutputFolder(folder, FIT).add({path.name: content for path, content in drawn.items()})
    for path in drawn:
        remark(f"Drew {path}")


def _plan_terms(
    budgets: list[str] | None, years: str | None, floors: list[str] | None, target: str | None
) -> dict[str, Any]:
    """The arguments of `funding_plan`, or none if no plan is asked for."""
    if not (budgets or target):
        if years or floors:
            raise ParameterError(
                "--years and --floor are for a plan, so give --yearly-budget or --target too."
            )
        return {}
    terms: dict[str, Any] = {"floor": _sums(floors, "--floor", unnamed="baseline")}
    if caps := _sums(budgets, "--yearly-budget", unnamed=""):
        by_year = list(caps) != [""]
        terms["yearly_budget"] = (
            {number(y, "A year of --yearly-budget"): cap for y, cap in caps.items()} if by_year else caps[""]
        )
    if years:
        terms["years"] = interval(years, "--years")
    if target:
        measure, *parts = target.split(":")
        if len(parts) not in (1, 2):
            raise ParameterError(f"--target takes MEASURE:YEAR or MEASURE:YEAR:FALL, not {target!r}.")
        numbers = (
            number(part.removesuffix("%"), "A part of --target") / 100 ** part.endswith("%") for part in parts
        )
        terms["target"] = measure, *numbers
    return terms


def _sums(given: list[str] | None, option: str, unnamed: str) -> dict[str, float]:
    parts = [text.rpartition("=") for text in given or ()]
    found = {name.strip() or unnamed: number(amount, option) for name, _, amount in parts}
    if len(found) < len(parts):
        raise ParameterError(f"{option} gives two sums for the same thing.")
    return found


def _record(projection: "Projection", mixes: "Mixes | None", plan: "FundingPlan | None") -> dict[Any, Any]:
    table = projection.to_frame().to_dict("index")
    if plan:
        about = {"reaches_target": plan.reaches_target, "share_of_best": plan.share_of_best.mean()}
        return {"scenarios": table, "plan": plan.to_frame().to_dict("records"), **about}
    return (
        {"scenarios": table, "budgets": mixes.to_frame().reset_index().to_dict("records")} if mixes else table
    )


def _check_room(paths: list[Path], plot: Path | None, folder: Path) -> None:
    """Only `plot` itself was named by the user. The other pictures may replace only tbjax's own."""
    if plot is None:
        OutputFolder(folder, FIT).check_addition(path.name for path in paths)
        return
    for path in paths:
        if (
            path != plot
            and os.path.lexists(path)
            and not begins_with(path, PICTURE_MARKS[path.suffix.lower()])
        ):
            raise ParameterError(f"{path} is not from tbjax, and would be lost. Move it, or change --plot.")
