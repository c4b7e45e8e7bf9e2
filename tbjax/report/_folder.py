"""The fit folder."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ..core._errors import FitError, TbjaxError, suggest
from ..core._model import Model
from ..inference._forecast import Forecast
from ..inference._record import FORMAT, decode, encode
from ..inference._result import Fit
from ._files import csv_text, json_text, write_files
from ._html import fit_page
from ._ownership import check_destination, own_files
from ._plot import picture


def sources(fit: Fit) -> list[dict[str, str]]:
    series = [target.series for target in fit.targets] + [fit._setup.population]
    files = {(one.file, one.sha256): None for one in series if getattr(one, "sha256", "")}
    return [{"file": name, "sha256": digest} for name, digest in files]


def record(fit: Fit, forecast: Forecast | None) -> dict[str, Any]:
    """What people and scripts read comes first. `fit` is the whole result, for `load_fit`."""
    uncertain = fit._uncertainty is not None
    return {
        "format": FORMAT,
        "model": fit._setup.model._name,
        **{key: getattr(fit, key) for key in ("converged", "starts", "starts_at_best", "seed", "parameters")},
        "intervals": fit.intervals if uncertain else None,
        "median_absolute_error": fit.errors,
        **{key: getattr(fit, key) for key in ("log_likelihood", "aic", "bic", "warnings", "versions")},
        "identifiability": fit.identifiability if uncertain else None,
        "r0": fit.r0().to_dict("list"),
        "forecast": forecast and forecast.to_frame().to_dict("list"),
        "sources": sources(fit),
        "fit": encode(fit),
    }


def with_group(frame: Any, group: str) -> Any:
    frame.insert(0, "group", group)
    return frame


def optional_files(forecast: Any, profiles: Any) -> tuple[str, ...]:
    return ("forecast.csv",) * bool(forecast) + ("profiles.csv",) * bool(profiles)


def save_fit(
    fit: Fit, folder: Path, overwrite: bool, forecast: Forecast | None, profiles: Any = None, credit: str = ""
) -> None:
    check_destination(folder, overwrite, optional_files(forecast, profiles))
    content, drawn = record(fit, forecast), picture(forecast or fit)
    files = {"fitted.csv": csv_text(with_group(fit.to_frame(), "")).encode(), "fit.png": drawn}
    if forecast:
        files["forecast.csv"] = csv_text(with_group(forecast.to_frame(), "")).encode()
    if profiles:
        files["profiles.csv"] = csv_text(profiles.to_frame()).encode()
    files["report.html"] = fit_page(fit, drawn, content["sources"], forecast, profiles, credit).encode()
    write_files(folder, files | {"fit.json": json_text(content).encode()}, obsolete=own_files(folder))


def read_record(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        version = content["format"]
    except OSError as error:
        raise FitError(f"Cannot read {path}: {error.strerror}. Is this a fit folder?") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise FitError(f"{path} is damaged, or is not a tbjax fit.") from None
    if version != FORMAT:
        raise FitError(f"{path} has format {version!r}, and this tbjax reads format {FORMAT}. Upgrade tbjax.")
    return content


def restore(content: dict[str, Any], path: Path, model: Model | None = None) -> Fit:
    import pandas as pd

    try:
        fit = decode(content["fit"], model)
        r0 = pd.DataFrame({key: np.array(column, float) for key, column in content["r0"].items()})
    except TbjaxError as error:
        raise FitError(f"Cannot load {path}: {str(error).rstrip('.')}.") from None
    except (KeyError, TypeError, ValueError, AttributeError, AssertionError, RecursionError) as error:
        raise FitError(f"{path} is damaged: {type(error).__name__} {error}") from None
    if not isinstance(fit, Fit):
        raise FitError(f"{path} is damaged: it holds no fit.")
    fit.__dict__["_r0_over_the_data"] = r0
    return fit


def load_fit(folder: str | Path, group: str | None = None, *, model: Model | None = None) -> Fit:
    """A saved fit, whole. `group` picks one from a folder written with `--each`.

    A model written in Python comes back as the equivalent model file. Pass `model` to get your own class,
    which must have the same equations.
    """
    path = Path(folder) / "fit.json"
    content = read_record(path)
    groups = content.get("groups")
    if groups is None and group is not None:
        raise FitError(f"{folder} holds one fit, and no groups.")
    if groups is not None:
        if group not in groups:
            raise FitError(
                f"{folder} holds a fit for each group, so name one that was fitted. {suggest(group or '', groups, 10)}"
            )
        path = Path(folder, "groups", Path(str(groups[group])).name)
        content = read_record(path)
    return restore(content, path, model)
