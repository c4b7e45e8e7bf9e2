"""The fit folder."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._errors import FitError, TbjaxError, suggest
from ...core._model import Model, name_of
from ...data._series import Series
from ...inference._calibration import Calibration
from ...inference._result import Fit, Forecast, calibration_of
from ...inference.conditions._result import ConditionsFit
from ...inference.uncertainty._profile import Profiles
from ...report._html import fit_page
from ...report._plot import picture
from ...report._projection_tables import Origin
from .._files import Json, csv_text, json_text
from .._output import OutputFolder
from ._conditions_folder import KIND, restore_conditions_fit, save_conditions_fit
from ._ownership import FIT
from ._record import FORMAT, decode, encode, from_format_1

if TYPE_CHECKING:
    import pandas as pd


def sources(fit: Fit) -> list[dict[str, str]]:
    series = [target.series for target in fit.targets] + [calibration_of(fit).setup.population]
    files = {(one.file, one.sha256): None for one in series if isinstance(one, Series) and one.sha256}
    return [{"file": name, "sha256": digest} for name, digest in files]


def record(fit: Fit, forecast: Forecast | None) -> dict[str, Json]:
    """What people and scripts read comes first. `fit` is the whole result, for `load_fit`."""
    uncertain = calibration_of(fit).uncertainty is not None
    return {
        "format": FORMAT,
        "model": name_of(calibration_of(fit).setup.model),
        **{key: getattr(fit, key) for key in ("converged", "starts", "starts_at_best", "seed", "parameters")},
        "intervals": fit.intervals if uncertain else None,
        "median_absolute_error": fit.errors,
        **{key: getattr(fit, key) for key in ("log_likelihood", "aic", "bic", "warnings", "versions")},
        "identifiability": fit.identifiability if uncertain else None,
        "r0": fit.r0().to_dict("list"),
        "forecast": forecast and forecast.to_frame().to_dict("list"),
        "sources": sources(fit),
        "fit": encode(calibration_of(fit)),
    }


def with_group(frame: "pd.DataFrame", group: str) -> "pd.DataFrame":
    frame.insert(0, "group", group)
    return frame


def optional_files(forecast: object, profiles: object) -> tuple[str, ...]:
    return ("forecast.csv",) * bool(forecast) + ("profiles.csv",) * bool(profiles)


def save_fit(
    fit: Fit,
    folder: OutputFolder,
    forecast: Forecast | None,
    profiles: Profiles | None = None,
    credit: str = "",
) -> None:
    content, drawn = record(fit, forecast), picture(forecast or fit)
    files = {"fitted.csv": csv_text(with_group(fit.to_frame(), "")).encode(), "fit.png": drawn}
    if forecast:
        files["forecast.csv"] = csv_text(with_group(forecast.to_frame(), "")).encode()
    if profiles:
        files["profiles.csv"] = csv_text(profiles.to_frame()).encode()
    files["report.html"] = fit_page(fit, drawn, content["sources"], forecast, profiles, credit).encode()
    folder.write(files | {"fit.json": json_text(content).encode()})


def save_any(fit: Fit | ConditionsFit, path: Path, overwrite: bool, forecast: Forecast | None = None) -> None:
    folder = OutputFolder(path, FIT, overwrite)
    folder.check(optional_files(forecast, None))
    if isinstance(fit, ConditionsFit):
        save_conditions_fit(fit, folder)
    else:
        save_fit(fit, folder, forecast)


def read_record(path: Path) -> dict[str, Json]:
    try:
        content = json.loads(path.read_bytes())
        version = content["format"]
    except OSError as error:
        raise FitError(f"Cannot read {path}: {error.strerror}. Is this a fit folder?") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise FitError(f"{path} is damaged, or is not a tbjax fit.") from None
    if version not in range(1, FORMAT + 1):
        raise FitError(f"{path} has format {version!r}, and this tbjax reads up to {FORMAT}. Upgrade tbjax.")
    return content


def restore(content: dict[str, Json], path: Path, model: Model | None = None) -> Fit:
    import pandas as pd

    try:
        calibration = decode(
            from_format_1(content["fit"]) if content["format"] == 1 else content["fit"], model
        )
        r0 = pd.DataFrame({key: np.array(column, float) for key, column in content["r0"].items()})
    except TbjaxError as error:
        raise FitError(f"Cannot load {path}: {str(error).rstrip('.')}.") from None
    except (KeyError, TypeError, ValueError, AttributeError, AssertionError, RecursionError) as error:
        raise FitError(f"{path} is damaged: {type(error).__name__} {error}") from None
    if not isinstance(calibration, Calibration):
        raise FitError(f"{path} is damaged: it holds no fit.")
    return Fit(calibration, r0)


def load_fit(
    folder: str | Path, group: str | None = None, *, model: Model | None = None
) -> Fit | ConditionsFit:
    """Open a saved fit, whole. Nothing in the folder is run as code.

    Args:
        folder: One written by `Fit.save` or by `tbjax fit`.
        group: Which fit to open, in a folder of several, as from `--each` or `tbjax country`.
        model: An instance of your own class, with the same equations. Without it, a model written in Python
            comes back as the equivalent model file.

    Returns:
        The fit. That of a PEtab problem is plain data, without its model.

    Raises:
        FitError: If the folder is damaged or of a newer format, or `model` has other equations.

    Examples:
        >>> model = tb.get_model("sli_treatment")
        >>> cases = tb.Series.annual(range(2010, 2016), [1.2, 1.4, 1.5, 1.9, 2.1, 2.5])
        >>> fit = tb.fit(model, tb.Target(cases, "incidence", "lognormal", 0.1), ["beta"], starts=4, draws=100)
        >>> fit.save("result")
        >>> tb.load_fit("result").parameters == fit.parameters
        True
    """
    path, content = _record_of(folder, group)
    if content.get("kind") == KIND:
        return restore_conditions_fit(content, path)
    return restore(content, path, model)


def origin_of(folder: Path, group: str | None) -> Origin:
    content = _record_of(folder, group)[1]
    country = content.get("country", {})
    name = country.get("name") or content.get("group", "")
    return Origin(name, tuple(country.get("notes", ())), tuple(content.get("sources", ())))


def _record_of(folder: str | Path, group: str | None) -> tuple[Path, dict[str, Json]]:
    path = Path(folder) / "fit.json"
    content = read_record(path)
    if (groups := content.get("groups")) is None:
        if group is not None:
            raise FitError(f"{folder} holds one fit, and no groups.")
        return path, content
    group = next(iter(groups)) if group is None and len(groups) == 1 else group
    if group not in groups:
        raise FitError(
            f"{folder} holds a fit for each group, so name one that was fitted. {suggest(group or '', groups, 10)}"
        )
    path = Path(folder, "groups", Path(str(groups[group])).name)
    return path, read_record(path)
