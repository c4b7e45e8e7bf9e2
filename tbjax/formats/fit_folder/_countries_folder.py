"""The folder of `tbjax country`: one of many fits, with each country's figures."""

import contextlib
from pathlib import Path

import pandas as pd

from ..._errors import FitError, TbjaxError
from ...core._model import Model
from ...country._fit import CountryFit
from ...inference._result import Fit
from ...report._html import countries_page
from ...report._plot import picture
from ...report.plots._country import Headlines
from .._files import Json, csv_text
from .._output import OutputFolder
from ._folder import read_record, with_group
from ._groups_folder import GroupsFolder
from ._ownership import FIT

_MOST_DRAWN = 4  # countries in fit.png, each over time


class CountriesFolder(GroupsFolder):
    """A run with the same tables and options adds its countries to the `earlier` ones, unless it is to overwrite."""

    def __init__(self, folder: Path, fingerprint: str, overwrite: bool):
        own = list(folder.glob(f"groups/*-{fingerprint[:12]}.json"))
        OutputFolder(folder, FIT, overwrite or _is_index_of(folder, own)).check(
            ("summary.csv", "country.csv")
        )
        super().__init__(folder, fingerprint, overwrite)
        self.earlier = [] if overwrite else _groups_in(own)
        self.countries: dict[str, CountryFit] = {}

    def add_country(self, code: str, result: CountryFit | TbjaxError) -> None:
        if isinstance(result, TbjaxError):
            self.add(code, result, None)
            return
        about = {"name": result.name, "notes": result.notes}
        about |= {"figures": result.figures.to_dict("list"), "outside": result.outside.to_dict("list")}
        self.add(code, result.fit, None, {"sources": result.sources, "country": about})

    def _take(self, group: str, fit: Fit, content: dict[str, Json]) -> None:
        about = content["country"]
        figures, outside = (
            pd.DataFrame(about[key]).astype({"lo": float, "hi": float}) for key in ("figures", "outside")
        )
        self.countries[group] = CountryFit(
            about["name"], fit, figures, outside, about["notes"], content["sources"]
        )

    def _picture(self, fitted: pd.DataFrame) -> bytes:
        if len(self.countries) > _MOST_DRAWN:
            return super()._picture(fitted)
        return picture(Headlines(list(self.countries.values())))

    def _pages(
        self, summary: pd.DataFrame, model: Model, drawn: bytes, sources: list[Json], column: str
    ) -> dict[str, str]:
        table = pd.concat([with_group(own.figures.copy(), code) for code, own in self.countries.items()])
        return {
            "country.csv": csv_text(table),
            "report.html": countries_page(summary, model, self.countries, sources),
        }


def _is_index_of(folder: Path, files: list[Path]) -> bool:
    try:
        listed = set(read_record(folder / "fit.json")["groups"].values())
    except (FitError, KeyError, AttributeError, TypeError):
        return False
    return bool(listed & {path.name for path in files})


def _groups_in(files: list[Path]) -> list[str]:
    groups = []
    for path in sorted(files):
        with contextlib.suppress(FitError, KeyError):  # a damaged one is fitted again when it is asked for
            groups.append(read_record(path)["group"])
    return groups
