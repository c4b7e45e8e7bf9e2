"""The tables of a projection's report and workbook."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._printable import rounded
from ..inference._result import calibration_of
from ..inference._summary import meanings
from ..policy._changes import Action, Change, title_of
from ..policy._comparison import summarised
from ..policy._projection import Projection, comparison_of
from ..policy._scenario import Scenario
from ..policy._simulator import data_end, far_ahead

_NO_SOURCE = "none given"
_LEVELS = ("incidence_per_100k",)  # which have no total over the years


class Origin(NamedTuple):
    """What a fit's folder says of it."""

    name: str = ""
    notes: tuple[str, ...] = ()
    files: tuple[dict[str, str], ...] = ()


def totals(projection: Projection) -> pd.DataFrame:
    """A row for each scenario: the sum over its years of each quantity, as a mean with its interval."""
    compared, rows = comparison_of(projection), []
    years = {"first_year": compared.shown_years[0], "last_year": compared.shown_years[-1]}
    for name in compared.mixes:
        row = {"scenario": name, **years}
        for key, draws in compared.quantities(name).items():
            row |= {} if key in _LEVELS else summarised(key, draws.sum(1))
        rows.append(row | {f"chance of {goal}": p for goal, p in projection.probabilities(name).items()})
    return pd.DataFrame(rows).dropna(axis=1, how="all")


def scenario_assumptions(projection: Projection) -> pd.DataFrame:
    simulator = comparison_of(projection).simulator
    rows = [row for own in simulator.scenarios for step in own.changes for row in _step_rows(own, step)]
    if accounts := simulator.accounts:
        given = {item: text for own in simulator.scenarios for item, text in own.sources.items()}
        own_weights = {item for own in simulator.scenarios for item in own.dalys}
        rows += [
            ("all", "cost of care", item, _shown(price, is_price=True), given.get(item, _NO_SOURCE))
            for item, price in accounts.prices.items()
        ]
        rows += [
            (
                "all",
                "DALYs",
                item,
                _shown(weight),
                given.get(item, _NO_SOURCE if item in own_weights else "the model"),
            )
            for item, weight in accounts.weights.items()
        ]
        rows.append(
            ("all", "discounting", f"a year, to {accounts.start:g}", f"{accounts.discount:g}", "a convention")
        )
    return pd.DataFrame(rows, columns=["scenario", "part", "assumption", "value", "source"])


def _step_rows(scenario: Scenario, step: Action) -> Iterator[tuple[str, ...]]:
    for field in dataclasses.fields(step):  # type: ignore[arg-type]
        value = getattr(step, field.name)
        is_default = type(value) is type(field.default) and np.array_equal(value, field.default)  # type: ignore[arg-type]
        does_nothing = is_default and (isinstance(step, Change) or value in (0, field.metadata.get("none")))
        if value is None or field.name == "parameter" or does_nothing:
            continue
        is_choice = field.name in ("start", "end", "stop", "groups", "rounds", "every") or field.metadata.get(
            "is_reach"
        )
        usual = (
            "the scenario's choice"
            if is_choice
            else "tbjax's default, an assumption"
            if is_default
            else _NO_SOURCE
        )
        shown = _shown(value, is_price=field.name.endswith("cost"))
        yield scenario.name, title_of(step), field.name, shown, scenario.sources.get(field.name, usual)


def _shown(value: object, is_price: bool = False) -> str:
    if is_price and isinstance(value, tuple):
        return f"{value[0]:g} to {value[1]:g} (95%)"
    if isinstance(value, Mapping):
        return ", ".join(f"{own:g} in {year}" for year, own in value.items())
    entries = np.ravel(np.asarray(value)).tolist()
    return ", ".join(
        str(own) if isinstance(own, str | bool) else f"{own:.6g}" if own < 1e6 else rounded(own)
        for own in entries
    )


def model_assumptions(projection: Projection) -> pd.DataFrame:
    return meanings(calibration_of(comparison_of(projection).simulator.fit))


def warnings_of(projection: Projection) -> list[str]:
    simulator = comparison_of(projection).simulator
    fit, found = simulator.fit, [f"From the fit: {warning}" for warning in simulator.fit.warnings]
    if projection.years[-1] > data_end(fit) + 15:
        found.append(far_ahead(fit))
    if failed := simulator.failed_before + int((~comparison_of(projection).solved).sum()):
        found.append(f"{failed} draws failed, and are left out of every scenario.")
    for scenario in simulator.scenarios:
        prices = {name for name in scenario.sources if name.endswith("cost") or name in scenario.costs}
        if any(scenario.sources[name].lower().startswith("example") for name in prices):
            found.append(
                f"The prices of {scenario.name!r} are examples. Replace them before you decide anything."
            )
    return found
