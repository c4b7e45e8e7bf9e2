"""What `tbjax fit` is to do, from a configuration file and the command line."""

import dataclasses
from pathlib import Path
from typing import Any

from ..core._errors import ModelError, suggest

READING = {
    "time": str,
    "country": tuple,
    "year": int,
    "sum": bool,
    "unit": str,
    "decimal": str,
    "day_first": bool,
    "dash": str,
    "count": bool,
    "by": str,
    "totals": str,
    "partial": str,
}
_DATA = {"file": str, "value": str, "where": dict, "sheet": str, "encoding": str, "blanks": str, **READING}
_SETTINGS = {
    "model": str,
    "preset": str,
    "years": str,
    "each": str,
    "time_unit": str,
    "starts": int,
    "seed": int,
    "draws": int,
}


@dataclasses.dataclass
class Plan:
    """`data` says how to read every series, unless a target's own `data` says otherwise."""

    model: str = "natural_history"
    preset: str | None = None
    changes: list[str] = dataclasses.field(default_factory=list)
    data: dict[str, Any] = dataclasses.field(default_factory=dict)
    targets: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    population: str | None = None
    years: str | None = None
    each: str | None = None
    time_unit: str = "year"
    priors: dict[str, Any] = dataclasses.field(default_factory=dict)
    only_priors: bool = False
    fixed: tuple[str, ...] = ()
    start: str | None = None
    t0: float | None = None
    forecast: float | None = None
    starts: int | None = None
    seed: int = 0
    draws: int | None = None
    credit: str = ""


def read_config(path: Path) -> Plan:
    from ..models._file import located
    from ..models._toml import expect, expect_keys, expect_numbers, expect_texts, parse_toml, read_text

    def beside(name: str) -> str:
        return str(path.parent / name)

    def data(table: dict[str, Any], what: str) -> dict[str, Any]:
        options: dict[str, Any] = {
            key: expect_texts(table[key], f"{key} in {what}")
            if kind is tuple
            else expect(table[key], kind, f"{key} in {what}")
            for key, kind in _DATA.items()
            if key in table
        }
        return options | ({"file": beside(options["file"])} if "file" in options else {})

    with located(str(path)):
        others = (
            "data",
            "targets",
            "priors",
            "schedules",
            "set",
            "fixed",
            "population",
            "t0",
            "forecast",
            "start",
            "only_priors",
        )
        file = expect_keys(parse_toml(read_text(path)), (*_SETTINGS, *others), "the file")
        plan = Plan(**{key: expect(file[key], kind, key) for key, kind in _SETTINGS.items() if key in file})
        plan.model = beside(plan.model) if plan.model.lower().endswith(".toml") else plan.model
        plan.data = data(expect_keys(file.get("data", {}), _DATA, "[data]"), "[data]")
        plan.changes = [
            f"{name}={float(expect_numbers(value, name))!r}"
            for name, value in expect(file.get("set", {}), dict, "set").items()
        ]
        plan.fixed = expect_texts(file.get("fixed", []), "fixed")
        plan.only_priors = expect(file.get("only_priors", False), bool, "only_priors")
        plan.start = expect(file["start"], str, "start") if "start" in file else None
        plan.t0, plan.forecast = (
            float(expect_numbers(file[key], key)) if key in file else None for key in ("t0", "forecast")
        )
        if "population" in file:
            given = file["population"]
            text = given if isinstance(given, str) else repr(float(expect_numbers(given, "population")))
            plan.population = (
                beside(text)
                if (path.parent / text.rpartition(":")[0]).is_file() or (path.parent / text).is_file()
                else text
            )
        for number, entry in enumerate(expect(file.get("targets", []), list, "targets"), 1):
            what = f"target {number}"
            expect_keys(
                entry,
                ("observe", "likelihood", "at", "name", "dispersion", "scale", *_DATA),
                what,
                required=("observe",),
            )
            target = {
                key: expect(entry[key], str, f"{key} of {what}")
                for key in ("likelihood", "at", "name")
                if key in entry
            }
            target |= {
                key: _number_or_prior(entry[key], f"{key} of {what}")
                for key in ("dispersion", "scale")
                if key in entry
            }
            plan.targets.append(
                target | {"observe": expect_texts(entry["observe"], "observe"), "data": data(entry, what)}
            )
        plan.priors = {
            name: _prior(entry, f"the prior of {name!r}")
            for name, entry in expect(file.get("priors", {}), dict, "priors").items()
        }
        for name, entry in expect(file.get("schedules", {}), dict, "schedules").items():
            plan.priors[name] = _trend(entry, f"the schedule of {name!r}", plan.priors.get(name))
    return plan


def _number_or_prior(entry: Any, what: str) -> Any:
    from ..models._toml import expect_numbers

    return _prior(entry, what) if isinstance(entry, dict | list) else float(expect_numbers(entry, what))


def _prior(entry: Any, what: str) -> Any:
    import numpyro.distributions as dist

    from ..models._toml import expect, expect_numbers

    if entry == "default":
        return None
    if not isinstance(entry, dict):
        ends = expect_numbers(entry, what, 1)
        if ends.shape != (2,):
            raise ModelError(
                f'{what} must be [low, high], "default", or a table such as {{ dist = "Beta", ... }}'
            )
        return tuple(ends.tolist())
    known = (
        "Beta",
        "Exponential",
        "Gamma",
        "HalfCauchy",
        "HalfNormal",
        "LogNormal",
        "LogUniform",
        "Normal",
        "StudentT",
        "TruncatedNormal",
        "Uniform",
    )
    name = expect(entry.get("dist"), str, f"dist in {what}")
    if name not in known:
        raise ModelError(f"unknown distribution {name!r} in {what}. {suggest(name, known)}")
    arguments = {
        key: float(expect_numbers(value, f"{key} in {what}")) for key, value in entry.items() if key != "dist"
    }
    try:
        return getattr(dist, name)(**arguments, validate_args=True)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what}: {error}") from None


def _trend(entry: Any, what: str, level: Any) -> Any:
    from ..inference._trend import Trend
    from ..models._toml import expect, expect_keys, expect_numbers

    sizes = "spacing", "slope_sd", "memory", "roughness"
    expect_keys(entry, (*sizes, "seasonal", "disruption"), what)
    if not isinstance(level, tuple | None):
        raise ModelError(f"with {what}, its prior must be an interval [low, high]")
    options: Any = {
        key: float(expect_numbers(entry[key], f"{key} in {what}")) for key in sizes if key in entry
    }
    breaks = (
        expect_numbers(entry["disruption"], f"disruption in {what}", 1).ravel().tolist()
        if entry.get("disruption")
        else []
    )
    return Trend(
        **options,
        level=level,
        seasonal=expect(entry.get("seasonal", False), bool, "seasonal"),
        disruption=tuple(breaks),
    )
