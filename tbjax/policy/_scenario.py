"""What is done, from when, and at what prices."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Array

from .._errors import ModelError, ParameterError, TbjaxError, unknown
from ..core._model import M, Model, name_of, require_parameter
from ..core._paths import Draws, parameter_of
from ..core.arguments._groups import groups_for
from ..core.schedules._schedule import Schedule
from ..core.schedules._times import decimal_year
from ..models._country import Country
from ..models._country_programmes import with_programmes
from ..numerics._tracing import is_traced
from ._changes import Action, Change, Charge, Edit, Price, Scales, charges_of, checked_price, edits_of, warn
from ._phases import Phases, Share
from ._programme import Programme

BASELINE = "baseline"


@dataclasses.dataclass(frozen=True)
class Scenario:
    """Changes to parameters, for `project` or for any model.

    Args:
        changes: Each is a `Change` or, for the country model, a `Screening`, `PreventiveTreatment`, `Vaccine` or
            `BetterCare`. They are applied in order. But where a parameter has a `to` or a programme, its changes
            are applied by their starts, so that a later one acts on an earlier one wherever it is listed.
        name: Its name in results.
        costs: Prices that hold with or without it: for each person through a flow, or for each person-year in a
            compartment or output. Each is a number or a 95% interval.
        dalys: In place of the model's own: the years of life lost by each person through a flow, or the disability
            weight of a compartment. All scenarios of a projection share their `costs` and `dalys`.
        sources: For the report, where each number comes from: by the name of a field, such as "cost", or of an entry
            in `costs` or `dalys`.

    Raises:
        ParameterError: If `changes` is not a list of those, two programmes overlap, or a price is negative.

    Examples:
        >>> scenario = tb.Scenario([tb.Change("beta", 2026, multiply=0.5)], "masks")
        >>> print(scenario.apply(tb.get_model("sli_treatment")).beta([2025, 2027]))
        [8. 4.]
    """

    changes: Sequence[Action] = ()
    name: str = "scenario"
    costs: Mapping[str, Price] = dataclasses.field(default_factory=dict, kw_only=True, hash=False)
    dalys: Mapping[str, float] = dataclasses.field(default_factory=dict, kw_only=True, hash=False)
    sources: Mapping[str, str] = dataclasses.field(default_factory=dict, kw_only=True, hash=False)

    def __post_init__(self) -> None:
        if isinstance(self.changes, Iterable) and not isinstance(self.changes, Sequence):
            object.__setattr__(self, "changes", list(self.changes))  # a generator can be read only once
        if (
            isinstance(self.changes, str)
            or not isinstance(self.changes, Sequence)
            or not all(isinstance(change, Action) for change in self.changes)
        ):
            raise ParameterError(
                'A scenario takes a list of changes: Scenario([tb.Change("beta", 2026, multiply=0.5)]).'
            )
        for pair in itertools.combinations([[one] for one in self.changes if isinstance(one, Programme)], 2):
            if reason := clash(*pair):
                raise ParameterError(
                    f"Two programmes of {self.name!r} {reason}. Aim them at different groups, or make two scenarios."
                )
        if not (
            hasattr(self.sources, "items") and all(isinstance(text, str) for _, text in self.sources.items())
        ):
            raise ParameterError('sources needs a text for each name, such as {"cost": "2026 price list"}.')
        object.__setattr__(self, "sources", dict(self.sources))
        fields = {field.name for step in self.changes for field in dataclasses.fields(step)}  # type: ignore[arg-type]
        for field in ("costs", "dalys"):
            table = getattr(self, field)
            if not hasattr(table, "keys") or len(set(table.keys())) < len(table):
                raise ParameterError(f'{field} needs one number for each name, such as {{"tb_death": 25}}.')
        object.__setattr__(self, "dalys", dict(self.dalys))
        object.__setattr__(
            self, "costs", {item: checked_price(price, repr(item)) for item, price in self.costs.items()}
        )
        for item, weight in self.dalys.items():
            if isinstance(weight, bool) or not (
                isinstance(weight, int | float | np.number) and 0 <= weight < math.inf
            ):
                raise ParameterError(
                    f"The DALYs of {item!r} must be a number that is not negative, not {weight!r}."
                )
        for name in self.sources.keys() - (named := [*fields, *self.costs, *self.dalys]):
            raise unknown("number to give a source for", name, named)
        known = [one for one in self.changes if isinstance(one, Change) and not is_traced(one.start)]
        for first, second in itertools.combinations(known, 2):
            replaces = second.to is not None and second.end is None
            if replaces and (first.parameter, first.start) == (second.parameter, second.start):
                warn(
                    f"Two changes to {first.parameter!r} start in {first.start:g}, and the second replaces the first."
                )

    def apply(self, model: M) -> M:
        """The model under this scenario. Differentiable in the changes' dates and sizes.

        Args:
            model: Any model that has the parameters.

        Returns:
            A copy in which they follow schedules.

        Raises:
            ModelError: If a programme is applied to another model than the country's.
            ParameterError: If a change takes a parameter out of its range.
            UnknownNameError: If there is no such parameter.
        """
        changed = applied(self, model)
        _check_factors(self, with_programmes(model))
        return changed


def _check_factors(scenario: Scenario, model: Model) -> None:
    changed = [edit.parameter for edit in edits(scenario)]
    for change in scenario.changes:
        if (
            isinstance(change, Change)
            and change.multiply is not None
            and changed.count(change.parameter) == 1
        ):
            value = model.parameters[change.parameter]
            if not (isinstance(value, Schedule) or is_traced(value) or np.asarray(value).any()):
                warn(f"{change.parameter!r} is 0, so multiplying it changes nothing. Use `to` or `add`.")


def applied(scenario: Scenario, model: M, scales: Mapping[int, Scales] = {}) -> M:
    if any(isinstance(change, Programme) for change in scenario.changes) and not isinstance(model, Country):
        raise ModelError(
            f"Scenario {scenario.name!r} has a programme, which needs a fit of `tbjax country`. "
            f"For {name_of(model)}, give changes to its parameters, each with its cost."
        )
    model = with_programmes(model)
    for edit in edits(scenario, 1.0, scales):
        require_parameter(model, edit.parameter)
        try:
            model = model.replace(**{edit.parameter: schedule_of(edit, model)})
        except (TypeError, ValueError) as error:  # shapes that do not broadcast
            if isinstance(error, TbjaxError):
                raise
            raise ParameterError(
                f"The change to {edit.parameter!r} must be one number, or one a group."
            ) from None
    return model


def schedule_of(edit: Edit, model: Model, is_on: float | Array = 1.0) -> Schedule:
    return edit.schedule(model.parameters[edit.parameter], groups_for(edit.parameter, model.groups), is_on)


def edits(scenario: Scenario, share: Share = 1.0, scales: Mapping[int, Scales] = {}) -> list[Edit]:
    """In the order in which they are applied. `scales` goes by a step's place in the scenario."""
    steps = [
        (change, edit)
        for place, change in enumerate(scenario.changes)
        for edit in edits_of(change, share, scales.get(place, {}))
    ]
    # A value that is set from a date on must not have what began earlier put on top of it, nor wipe out what follows.
    by_start = {edit.parameter for step, edit in steps if not isinstance(step, Change) or step.to is not None}
    traced = {edit.parameter for step, edit in steps if is_traced(step.start)}
    steps.sort(
        key=lambda pair: decimal_year(pair[0].start) if pair[1].parameter in by_start - traced else -math.inf
    )
    return [edit for _, edit in steps]


def charges(scenario: Scenario) -> list[tuple[Action, Charge]]:
    """Each with its step. A programme also pays for all whom a `Change` to its rate reaches."""
    found, changed = [], {step.parameter for step in scenario.changes if isinstance(step, Change)}
    for step in scenario.changes:
        own = charges_of(step)
        found += [(step, one._replace(groups=1.0) if one.rate in changed else one) for one in own]
        changed -= {one.rate for one in own}
    return found


def clash(first: Sequence[Action], second: Sequence[Action]) -> str:
    """Why the two cannot run together, or nothing if they can."""
    ones, others = ([edit for step in steps for edit in edits_of(step)] for steps in (first, second))
    for one, other in itertools.product(ones, others):
        if one.parameter != other.parameter or not np.any(one.groups * other.groups):
            continue
        if not (one.is_setting and other.is_setting):
            return f"both change {one.parameter!r}" + " in the same group" * bool(
                np.ndim(one.groups * other.groups)
            )
        if isinstance(one.share, Phases) or isinstance(other.share, Phases) or one.share != other.share:
            return f"give {one.parameter!r} different values in the same group"
    return ""


def start_of(scenario: Scenario) -> float:
    return min((decimal_year(change.start) for change in scenario.changes), default=math.inf)


def with_baseline(scenarios: Sequence[Scenario] | Scenario) -> list[Scenario]:
    every = [Scenario((), BASELINE), *(scenarios if isinstance(scenarios, Iterable) else [scenarios])]
    if not all(isinstance(scenario, Scenario) for scenario in every):
        raise ParameterError("scenarios must be a list of tb.Scenario. Read a file with tb.load_scenario.")
    if len({scenario.name for scenario in every}) < len(every):
        raise ParameterError(f"Each scenario needs a name of its own, other than {BASELINE!r}.")
    return every


def redirect_draws(changed: Sequence[str], draws: Draws) -> Draws:
    """The baseline's draws, pointed at what lies under the changes. `changed` has a parameter once for each."""

    def deeper(path: str) -> str:
        name = parameter_of(path)
        return name + ".base" * changed.count(name) + path[len(name) :]

    return {deeper(path): values for path, values in draws.items()}
