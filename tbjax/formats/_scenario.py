"""Scenarios from TOML files."""

import dataclasses
from pathlib import Path

from .._errors import ModelError, unknown
from ..policy._changes import KINDS_OF_CHANGE, Action, Change
from ..policy._programmes import PROGRAMMES
from ..policy._scenario import Scenario
from ._toml import Toml, expect, expect_keys, expect_numbers, located, parse_toml, read_text

_EXAMPLES = Path(__file__).parent / "example_scenarios"


def load_scenario(path: str | Path) -> Scenario:
    """Read a scenario from a TOML file: a `name`, `[[changes]]` with the fields of `Change`, and `[costs]` and so on.

    For the country model, `[screening]`, `[preventive_treatment]`, `[vaccine]` and `[better_care]` have the fields of
    their classes. Write `[[screening]]` for each of several. A `start`, `end` or `stop` is a year or a date.

    Args:
        path: The file.

    Returns:
        The scenario, named after the file unless it has a name.

    Raises:
        ModelError: For any mistake, with the file and the change.

    Examples:
        >>> with open("finding.toml", "w") as file:
        ...     print('changes = [{ parameter = "detection", start = 2026, multiply = 2 }]', file=file)
        >>> tb.load_scenario("finding.toml").name
        'finding'
    """
    with located(str(path)):
        file = expect_keys(
            parse_toml(read_text(path)),
            ("name", "changes", *PROGRAMMES, "costs", "dalys", "sources"),
            "the file",
        )
        changes: list[Action] = []
        for key, value in file.items():  # in the file's order
            if key == "changes":
                entries = enumerate(expect(value, list, key), 1)
                changes += [_change(entry, f"change {number}") for number, entry in entries]
            elif key in PROGRAMMES:
                changes += [
                    _programme(entry, key) for entry in (value if isinstance(value, list) else [value])
                ]
        tables = {key: expect(file.get(key, {}), dict, key) for key in ("costs", "dalys", "sources")}
        return Scenario(changes, expect(file.get("name", Path(path).stem), str, "name"), **tables)


def example_scenario(name: str) -> Path:
    known = {path.stem: path for path in sorted(_EXAMPLES.glob("*.toml"))}
    if name not in known:
        raise unknown("example scenario", name, known)
    return known[name]


def _change(entry: Toml, what: str) -> Change:
    expect_keys(
        entry,
        ("parameter", "start", "end", "stop", *KINDS_OF_CHANGE, "cost", "per"),
        what,
        required=("parameter", "start"),
    )
    if "per" in entry and "cost" not in entry:
        raise ModelError(f"{what} has 'per', and so needs 'cost'")
    numbers = {
        key: expect_numbers(entry[key], f"{key} of {what}", 2) for key in KINDS_OF_CHANGE if key in entry
    }
    parameter, per = (
        expect(entry.get(key, "year"), str, f"the {key} of {what}") for key in ("parameter", "per")
    )
    cost, stop = entry.get("cost"), entry.get("stop")
    return Change(parameter, entry["start"], entry.get("end"), **numbers, cost=cost, per=per, stop=stop)


def _programme(entry: Toml, key: str) -> Action:
    names = [field.name for field in dataclasses.fields(PROGRAMMES[key])]
    expect_keys(entry, names, f"[{key}]", required=("start", "cost"))
    return PROGRAMMES[key](**entry)
