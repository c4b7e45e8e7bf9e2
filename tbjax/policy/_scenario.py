"""Changes to parameters from a date."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..core._errors import ParameterError
from ..core._model import M
from ..core._paths import parameter_of
from ..core._schedules import Intervention
from ..core._times import decimal_years
from ..models._file import located
from ..models._toml import expect, expect_keys, expect_numbers, parse_toml, read_text

_SIZES = ("to", "multiply", "add")


@dataclasses.dataclass(frozen=True)
class Change:
    """From `start`, set a parameter `to` a value, `multiply` it, or `add` to it. With `end`, scale up until then."""

    parameter: str
    start: Any
    end: Any = None
    to: Any = dataclasses.field(default=None, kw_only=True)
    multiply: Any = dataclasses.field(default=None, kw_only=True)
    add: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for date in ("start", "end"):
            object.__setattr__(self, date, decimal_years(getattr(self, date)))
        if sum(getattr(self, size) is not None for size in _SIZES) != 1:
            raise ParameterError(f"A change to {self.parameter!r} needs exactly one of: {', '.join(_SIZES)}.")

    def _on(self, base: Any) -> Intervention:
        factor = 0.0 if self.to is not None else 1.0 if self.multiply is None else self.multiply
        offset = next((size for size in (self.to, self.add) if size is not None), 0.0)
        return Intervention(
            base, self.start, self.start if self.end is None else self.end, factor, offset, self.end is None
        )


@dataclasses.dataclass(frozen=True)
class Scenario:
    """Changes, applied in order on top of whatever the parameters would have done."""

    changes: Sequence[Change] = ()
    name: str = "scenario"

    def __post_init__(self) -> None:
        if isinstance(self.changes, str) or not all(isinstance(change, Change) for change in self.changes):
            raise ParameterError(
                'A scenario takes a list of changes: Scenario([tb.Change("beta", 2026, multiply=0.5)]).'
            )

    def apply(self, model: M) -> M:
        """The model under this scenario. Differentiable in the changes' dates and sizes."""
        for change in self.changes:
            model._require_parameter(change.parameter)
            try:
                model = model.replace(**{change.parameter: change._on(model.parameters[change.parameter])})
            except TypeError:  # shapes that do not broadcast
                raise ParameterError(
                    f"The change to {change.parameter!r} must be one number, or one a group."
                ) from None
        return model

    def _redirect(self, draws: Mapping[str, Any]) -> dict[str, Any]:
        """The baseline's draws, pointed at what lies under each change."""

        def deeper(path: str) -> str:
            name = parameter_of(path)
            return (
                name + ".base" * sum(change.parameter == name for change in self.changes) + path[len(name) :]
            )

        return {deeper(path): values for path, values in draws.items()}


def load_scenario(path: str | Path) -> Scenario:
    """Read a scenario from a TOML file: a `name`, and `[[changes]]` with the fields of `Change`."""
    with located(str(path)):
        file, changes = expect_keys(parse_toml(read_text(path)), ("name", "changes"), "the file"), []
        for number, entry in enumerate(expect(file.get("changes", []), list, "changes"), 1):
            what = f"change {number}"
            expect_keys(entry, ("parameter", "start", "end", *_SIZES), what, required=("parameter", "start"))
            numbers = {
                key: expect_numbers(value, f"{key} of {what}", 2 * (key in _SIZES))
                for key, value in entry.items()
                if key != "parameter"
            }
            changes.append(Change(expect(entry["parameter"], str, f"the parameter of {what}"), **numbers))
        return Scenario(changes, expect(file.get("name", Path(path).stem), str, "name"))
