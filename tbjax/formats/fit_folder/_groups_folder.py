"""The folder of many fits. Each is written as it finishes, so an interrupted run keeps them."""

import hashlib
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd

from ..._errors import FitError, TbjaxError
from ...core._model import Model
from ...inference._result import Fit
from ...report._html import groups_page
from ...report._plot import picture
from ...report.plots._fits import Overview
from .._files import Json, csv_text, json_text
from .._output import OutputFolder
from .._writing import write_file
from ._folder import read_record, record, restore, with_group
from ._ownership import FIT
from ._record import FORMAT

_COLUMNS = {
    "fitted.csv": ["group", "target", "start", "end", "observed", "fitted", "lo", "hi"],
    "forecast.csv": ["group", "target", "start", "end", "median", "lo", "hi"],
}


class GroupsFolder:
    """`fingerprint` stands for the inputs and options. Only a run with the same one is resumed."""

    def __init__(self, folder: Path, fingerprint: str, overwrite: bool):
        self.folder, self.run, self.errors = folder, fingerprint[:12], dict[str, str]()
        if os.path.lexists(folder / "groups") and not (folder / "groups").is_dir():
            raise FitError(
                f"{folder / 'groups'} is a file, and is in the way. Move it, or choose another folder."
            )
        others = [path for path in self._group_files() if not path.name.endswith(f"-{self.run}.json")]
        if others and not overwrite:
            raise FitError(
                f"{folder} holds an unfinished run with other data or options. "
                "Repeat that command to finish it, or replace it with --overwrite."
            )

    def _group_files(self) -> list[Path]:
        """Those of any run. A copy that the user keeps under another name is not among them."""
        return [path for path in self.folder.glob("groups/*.json") if _is_named_for_its_group(path)]

    def _path(self, group: str) -> Path:
        return self.folder / "groups" / _file_name(group, self.run)

    def has(self, group: str) -> bool:
        try:
            return "fit" in read_record(self._path(group))
        except FitError:
            return False

    def add(
        self,
        group: str,
        result: Fit | TbjaxError,
        forecast: float | None,
        more: dict[str, Json] | None = None,
    ) -> None:
        try:
            if isinstance(result, TbjaxError):
                raise result
            content = {"group": group} | record(result, result.forecast(forecast) if forecast else None)
        except TbjaxError as error:
            self.errors[group] = str(error)
        else:
            write_file(self._path(group), json_text(content | (more or {})).encode())

    def finish(self, groups: list[str], column: str) -> pd.DataFrame:
        rows, sources = [], dict[str, Json]()
        tables: dict[str, list[pd.DataFrame]] = {name: [] for name in _COLUMNS}
        for group in groups:
            if group in self.errors:
                rows.append(
                    {"group": group, "status": "failed", "converged": False, "message": self.errors[group]}
                )
                continue
            content = read_record(self._path(group))
            fit = restore(content, self._path(group))
            rows.append(_summary_row(group, fit))
            self._take(group, fit, content)
            sources |= {source["sha256"]: source for source in content["sources"]}
            tables["fitted.csv"].append(with_group(fit.to_frame(), group))
            tables["forecast.csv"] += (
                [with_group(pd.DataFrame(content["forecast"]), group)] if content["forecast"] else []
            )
        summary = pd.DataFrame(rows)
        summary = summary[[*summary.columns.drop("message"), "message"]]
        joined = {name: pd.concat(parts)[_COLUMNS[name]] for name, parts in tables.items() if parts}
        if not joined:
            raise FitError(f"No group could be fitted. For {groups[0]!r}: {self.errors[groups[0]]}")
        drawn = self._picture(joined["fitted.csv"])
        files = {
            name: csv_text(frame).encode() for name, frame in (joined | {"summary.csv": summary}).items()
        }
        files["fit.png"] = drawn
        pages = self._pages(summary, fit.model, drawn, list(sources.values()), column)
        files |= {name: text.encode() for name, text in pages.items()}
        kept = {group: self._path(group).name for group in groups if group not in self.errors}
        index = {
            "format": FORMAT,
            "each": column,
            "groups": kept,
            "failed": self.errors,
            "sources": list(sources.values()),
        }
        # An earlier run's groups go only now, since its fit.json needed them.
        obsolete = [path.name for path in self._group_files() if path.name not in kept.values()]
        OutputFolder(self.folder, FIT, overwrite=True).write(
            files | {"fit.json": json_text(index).encode()},
            obsolete=[f"groups/{name}" for name in obsolete],
            parts=[f"groups/{name}" for name in kept.values()],
        )
        return summary

    def _take(self, group: str, fit: Fit, content: dict[str, Json]) -> None:
        """For a folder that needs more of each record."""

    def _picture(self, fitted: pd.DataFrame) -> bytes:
        return picture(Overview(fitted))

    def _pages(
        self, summary: pd.DataFrame, model: Model, drawn: bytes, sources: list[Json], column: str
    ) -> dict[str, str]:
        return {"report.html": groups_page(summary, model, drawn, sources, column)}


def _file_name(group: str, run: str) -> str:
    safe, digest = re.sub(r"[^A-Za-z0-9]+", "_", group)[:40], hashlib.sha256(group.encode()).hexdigest()[:8]
    return f"{safe}-{digest}-{run}.json"


def _is_named_for_its_group(path: Path) -> bool:
    run = re.search(r"-([0-9a-f]{12})$", path.stem)
    try:
        return run is not None and path.name == _file_name(read_record(path)["group"], run[1])
    except (FitError, KeyError, TypeError):
        return False


def _summary_row(group: str, fit: Fit) -> dict[str, object]:
    r0 = fit.r0()
    row: dict[str, object] = {
        "group": group,
        "status": "ok" if fit.converged else "not converged",
        "converged": fit.converged,
    }
    row |= {"starts_at_best": fit.starts_at_best, "r0_first": r0.r0.iloc[0], "r0_last": r0.r0.iloc[-1]}
    row |= {f"error_{name}": error for name, error in fit.errors.items()} | {"aic": fit.aic, "bic": fit.bic}
    row |= {name: value for name, value in fit.parameters.items() if np.ndim(value) == 0 and name not in row}
    return row | {"message": " ".join(fit.warnings)}
