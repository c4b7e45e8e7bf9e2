"""The folder of a projection or a funding plan."""

from pathlib import Path

import pandas as pd

from ..policy._projection import Projection, comparison_of
from ..policy.budgets._plan import FundingPlan
from ..report._plot import picture
from ..report._projection_page import answer, chosen_scenario, projection_page, title_for
from ..report._projection_tables import Origin, model_assumptions, scenario_assumptions, totals, warnings_of
from ._files import csv_text, workbook
from ._output import PICTURE_MARKS, OutputFolder, ResultKind
from .fit_folder._folder import sources
from .fit_folder._ownership import FIT

_PICTURES = ("projection.png", "projection_costs.png", "tornado.png", "plan.png")
_COLUMNS = (
    "A column that ends in _mean is a mean over the posterior draws, and _lo and _hi are its 95% interval.",
    "Only columns named _discounted are discounted. Gross spending is the costs of the programmes and the extra care.",
)

PROJECTION = ResultKind(
    "projection",
    always=("report.html", "yearly.csv", "totals.csv", "projection.xlsx", "projection.png"),
    marks={
        "report.html": FIT.marks["report.html"],
        "yearly.csv": b"scenario,year,",
        "totals.csv": b"scenario,first_year,",
        "plan.csv": b"scenario,year,share,",
        "projection.xlsx": b"PK",
        **dict.fromkeys(_PICTURES, PICTURE_MARKS[".png"]),
    },
)


def save_projection(
    result: Projection | FundingPlan, path: Path, overwrite: bool, origin: Origin | None = None
) -> None:
    folder = OutputFolder(path, PROJECTION, overwrite)
    folder.check()
    projection = result.projection if isinstance(result, FundingPlan) else result
    compared, name = comparison_of(projection), chosen_scenario(result)
    origin = origin or Origin(files=tuple(sources(compared.simulator.fit)))
    tables = {"yearly": projection.yearly(), "totals": totals(projection)}
    pictures, sheets = {"projection.png": picture(projection, show="all")}, {}
    if isinstance(result, FundingPlan):
        tables, pictures["plan.png"] = {"plan": result.to_frame()} | tables, picture(result)
    elif projection.economics:
        pictures["projection_costs.png"] = picture(projection.economics)
    if compared.mixes[name].is_on.any():
        sheets["tornado"] = projection.tornado(name)
        pictures["tornado.png"] = picture(projection, show="tornado", scenario=name)
    said = [*answer(result), *warnings_of(projection), *_COLUMNS]
    said += [projection.economics.basis] if projection.economics else []
    sheets = {"about": pd.DataFrame({title_for(result, origin): said})} | tables | sheets
    sheets |= {"assumptions": scenario_assumptions(projection), "model": model_assumptions(projection)}
    files = {f"{key}.csv": csv_text(table).encode() for key, table in tables.items()}
    files |= {
        "report.html": projection_page(result, pictures, origin).encode(),
        "projection.xlsx": workbook(sheets),
    }
    folder.write(files | pictures)
