"""Run any mix of some scenarios on a fit's draws, with one compiled program."""

import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._errors import ParameterError, SolveError, TbjaxWarning
from ..core._field import count_layout
from ..core._model import Model, has_events, layout_of, order_of, with_values
from ..core._people import known_people
from ..core._status import Status
from ..core.schedules._times import Moment, decimal_year
from ..inference._forecast import carried_on, solver_options
from ..inference._result import Fit, calibration_of
from ..models._country_programmes import with_programmes
from ..numerics._tracing import is_traced
from ..numerics._types import AnyArray
from ..numerics.xla._options import tuned_options
from ..solve._ensemble import ensemble
from ..solve._run import Run
from ..solve.batches._devices import in_threads
from ._accounts import Accounts, Costed, Ledger, Prices, costed, has_accounts
from ._changes import Change, Scales, checked_time
from ._phases import Share, within
from ._scenario import Scenario, clash, edits, redirect_draws, schedule_of, start_of

COUNTS = {"cases": "incidence", "deaths": "tb_death", "notifications": "notification"}
_AT_ONCE = 8  # scenarios that share a program, which holds the schedules of them all, unless they are mixed
_DRAWS_WITH_SLOPES = 16  # at once, on each core
_NO_DRAW_SOLVED = "The projection failed at every draw. A rate in a scenario may be far too large."

T = TypeVar("T")


class Mix(NamedTuple):
    """How much of each scenario is carried out in each period, and whether it is there at all."""

    shares: Float[AnyArray, "scenario period"]
    is_on: Float[AnyArray, " scenario"]


class Outcomes(NamedTuple):
    """`counts` has those of `COUNTS` and the mean number "living", in the model's own people and its last years."""

    counts: dict[str, Float[AnyArray, "draw year"]]
    ledger: Ledger | None


class Sample(NamedTuple):
    """All that differs from draw to draw."""

    draws: Mapping[str, Float[AnyArray, "draw ..."]]
    people: Float[AnyArray, "draw interval"] | None = None
    prices: Prices | None = None
    baseline: Outcomes | None = None

    def costed(self, outcomes: Outcomes) -> Costed:
        assert outcomes.ledger and self.baseline and self.baseline.ledger and self.prices
        return costed(outcomes.ledger, self.baseline.ledger, self.prices)

    def at_mean_prices(self) -> "Sample":
        return self._replace(prices=jax.tree.map(lambda own: own * 0 + own.mean(0), self.prices))


def some_draws(tree: T, chosen: slice | np.ndarray) -> T:
    return jax.tree.map(lambda values: np.asarray(values)[chosen], tree)


class Simulator:
    """The years before the first change are solved once.

    With `periods`, a mix has a share between each two of those times, and nothing outside them. Otherwise it has one
    share for all time. Scenarios must be `are_mixed` for a mix to have several of them on.
    """

    def __init__(
        self,
        fit: Fit,
        years: Int[np.ndarray, " year"],
        scenarios: Sequence[Scenario],
        discount: float,
        are_mixed: bool,
        periods: Float[np.ndarray, " edge"] | None = None,
        most_draws: int | None = None,
    ):
        self.fit, self.years, self.scenarios, self.periods = fit, years, scenarios, periods
        calibration, end = calibration_of(fit), years[-1] + 1
        fitted, draws = carried_on(calibration, end)
        self.model, self._options = with_programmes(fitted), solver_options(calibration)
        is_priced = has_accounts(scenarios)
        self.accounts = (
            Accounts(self.model, calibration.setup, scenarios, end, discount) if is_priced else None
        )
        _check_starts(scenarios, fit.t0, end)
        for scenario in scenarios:
            scenario.apply(self.model)  # for its checks
        size = len(scenarios) if are_mixed else _AT_ONCE
        self._groups = [
            range(len(scenarios))[first : first + size] for first in range(0, len(scenarios), size or 1)
        ]
        self._counted = [flow for flow in COUNTS.values() if flow in count_layout(fitted).names]
        self.history: dict[str, AnyArray] = {}
        self.failed_before = 0
        draws, branch = some_draws(draws, slice(most_draws)), self._branching_time(fitted)
        self.sample = Sample(draws if branch == fit.t0 else self._run_history(fitted, draws, branch))
        self.draw_count = len(next(iter(self.sample.draws.values())))
        self._edges = np.append(years[years >= branch], end)
        self._ts = np.unique([branch, *self._edges, *(self.accounts.ts if self.accounts else ())])
        self._new_items: frozenset[str] = frozenset()
        self._run_baseline()
        if are_mixed:
            self._check_who_pays()

    @property
    def priced(self) -> Accounts:
        assert self.accounts
        return self.accounts

    @property
    def nothing(self) -> Mix:
        periods = 1 if self.periods is None else len(self.periods) - 1
        return Mix(np.ones((len(self.scenarios), periods)), np.zeros(len(self.scenarios)))

    def start_of(self, mix: Mix) -> float:
        return min(
            (start_of(own) for own, is_on in zip(self.scenarios, mix.is_on) if is_on), default=math.inf
        )

    def outcomes(self, mix: Mix, sample: Sample, scales: Mapping[int, Mapping[int, Scales]] = {}) -> Outcomes:
        """It can be traced. `scales` goes by a scenario's place, and then by a step's."""
        return self._count(self._run(mix, sample, scales), mix, sample)

    def _branching_time(self, model: Model) -> float:
        """The last new year before any change. A model with a memory cannot be started again there."""
        first = min(map(start_of, self.scenarios), default=math.inf)
        has_memory = has_events(model) or order_of(model) is not None
        return (
            self.fit.t0
            if has_memory or not self.fit.t0 < first < self.years[-1] + 1
            else max(first // 1, self.fit.t0)
        )

    def _run_history(self, model: Model, draws: dict[str, np.ndarray], until: float) -> dict[str, np.ndarray]:
        """The draws, starting from where they have got to."""
        edges = np.append(self.years[self.years < until], until)
        ts = np.union1d(self.fit.t0, edges)
        run = ensemble(model, draws, ts, counts=self._counted, **self._options)
        solved = np.asarray(run.ok)
        if not solved.any():
            raise SolveError(_NO_DRAW_SOLVED)
        self.failed_before, reached = int((~solved).sum()), np.asarray(run.ys)[:, -1]
        self.history = some_draws(self._by_year(run, model, ts, edges), solved)
        sizes = layout_of(model).split((np.maximum(reached, 0) if model.nonnegative else reached).T)
        return some_draws(draws | {name: size.T for name, size in sizes.items()}, solved)

    def _run_baseline(self) -> None:
        run = self._run(self.nothing, self.sample)
        if self.accounts:
            people = np.asarray(self.accounts.people(run)) * np.ones((self.draw_count, 1))
            self.sample = self.sample._replace(
                people=people, prices=self.accounts.drawn_prices(self.draw_count)
            )
            self._new_items = self.accounts.new_items(run, people)
        self.sample = self.sample._replace(
            baseline=jax.device_get(self._count(run, self.nothing, self.sample))
        )

    def _check_who_pays(self) -> None:
        """A change that is paid for each of some new item must be its only cause, or a mix would pay twice."""
        for (_, own), (place, other) in itertools.permutations(enumerate(self.scenarios), 2):
            items = {
                step.per for step in own.changes if isinstance(step, Change) and step.cost
            } & self._new_items
            if not items or clash(own.changes, other.changes):
                continue
            alone = self.nothing._replace(is_on=np.eye(len(self.scenarios))[place])
            run = self._run(alone, self.sample)
            for item in items:
                if (self.priced.amounts(run, np.ones(1), item) > 0).any():
                    raise ParameterError(
                        f"{own.name!r} pays for each {item!r}, and {other.name!r} brings that about too, so together "
                        "they would pay twice. Price it under [costs], or compare them without packages."
                    )

    def _shares(self, mix: Mix) -> list[Share]:
        return [row[0] if self.periods is None else within(self.periods, row) for row in mix.shares]

    def _run(self, mix: Mix, sample: Sample, scales: Mapping[int, Mapping[int, Scales]] = {}) -> Run:
        """The others of its group are there too, but off."""
        in_use = [group for group in self._groups[1:] if mix.is_on[group].any()]
        model, changed, shares = self.model, [], self._shares(mix)
        for place in next(iter(in_use + self._groups), ()):
            for edit in edits(self.scenarios[place], shares[place], scales.get(place, {})):
                model = with_values(model, {edit.parameter: schedule_of(edit, model, mix.is_on[place])})
                changed.append(edit.parameter)
        counted = [*self._counted, *(self.accounts.counted if self.accounts else ())]
        run = ensemble(
            model, redirect_draws(changed, sample.draws), self._ts, counts=counted, **self._options
        )
        if (
            not is_traced(run.status)
            and mix.is_on.any()
            and (invalid := (run.status == Status.INVALID_INPUT).sum())
        ):
            name = " + ".join(own.name for own, is_on in zip(self.scenarios, mix.is_on) if is_on)
            raise ParameterError(f"Scenario {name!r} takes a parameter out of its range at {invalid} draws.")
        return run

    def _count(self, run: Run, mix: Mix, sample: Sample) -> Outcomes:
        counts = self._by_year(run, self.model, self._ts, self._edges)
        if self.accounts is None or sample.people is None:
            return Outcomes(counts, None)
        return Outcomes(
            counts, self.accounts.ledger(run, sample.people, self._shares(mix), mix.is_on, self._new_items)
        )

    def _by_year(
        self, run: Run, model: Model, ts: Float[np.ndarray, " time"], edges: Float[np.ndarray, " edge"]
    ) -> dict[str, Float[AnyArray, "draw year"]]:
        in_year = (edges[:-1] <= ts[:-1, None]) & (ts[:-1, None] < edges[1:])
        found: dict[str, AnyArray] = {
            name: run.counts(flow).reshape(len(run.ys), len(ts) - 1, -1).sum(-1) @ (1.0 * in_year)
            for name, flow in COUNTS.items()
            if flow in self._counted
        }
        sizes = run.ys[:, np.searchsorted(ts, edges)][..., layout_of(model).indices(known_people(model))].sum(
            -1
        )
        return found | {"living": (sizes[:, 1:] + sizes[:, :-1]) / 2}


def require_solved(solved: np.ndarray, failed_before: int) -> None:
    if not solved.any():
        raise SolveError(_NO_DRAW_SOLVED)
    if failed := failed_before + (~solved).sum():
        warnings.warn(
            f"{failed} draws failed, and are left out of every scenario.", TbjaxWarning, stacklevel=4
        )


def with_slopes(
    measure: Callable[..., Float[Array, "draw value"]],
) -> Callable[..., tuple[Float[np.ndarray, "draw value"], Float[np.ndarray, "draw value x"]]]:
    """`measure(x, by_draw, *others)` with its derivatives by x, for any number of draws from one program."""

    def twice(*arguments: PyTree) -> tuple[Array, Array]:
        return (measure(*arguments),) * 2

    compiled, is_compiled = jax.jit(jax.jacfwd(twice, has_aux=True), compiler_options=tuned_options()), False

    def evaluate(x: np.ndarray, by_draw: PyTree, *others: PyTree) -> tuple[np.ndarray, np.ndarray]:
        nonlocal is_compiled
        count = len(jax.tree.leaves(by_draw)[0])

        def block(first: int) -> tuple[np.ndarray, np.ndarray]:
            chosen = np.arange(first, first + _DRAWS_WITH_SLOPES).clip(max=count - 1)
            return jax.device_get(compiled(x, some_draws(by_draw, chosen), *others))

        firsts = range(0, count, _DRAWS_WITH_SLOPES)
        blocks = [] if is_compiled else [block(0)]  # alone, or each thread would compile it
        blocks, is_compiled = blocks + in_threads(block, firsts[len(blocks) :]), True
        slopes, values = (np.concatenate(parts)[:count] for parts in zip(*blocks))
        if not (np.isfinite(slopes).all() and np.isfinite(values).all()):
            raise SolveError(
                f"The model failed at a draw, with the shares {x.round(3)}. Try each scenario in project."
            )
        return values, slopes

    return evaluate


def data_end(fit: Fit) -> float:
    return max(target.series.end[-1] for target in fit.targets)


def years_until(fit: Fit, until: Moment) -> Int[np.ndarray, " year"]:
    """From the first of the data."""
    if not isinstance(fit, Fit):
        raise ParameterError("A projection takes a fit. For a model, simulate scenario.apply(model).")
    until, end = checked_time(until, "until"), data_end(fit)
    first = math.ceil(min(target.series.start[0] for target in fit.targets) - 1e-9)
    if not first <= until < end + 200:
        raise ParameterError(
            f"until must be a year from {first} on, within 200 of the data; it is {until:g}."
        )
    if until > end + 15:
        warnings.warn(far_ahead(fit), TbjaxWarning, stacklevel=3)
    return np.arange(first, math.floor(until) + 1)


def far_ahead(fit: Fit) -> str:
    is_settled = all(trend.settles for trend in calibration_of(fit).setup.trends.values())
    rest = (
        "assumes that nothing new happens, and its intervals leave that out"
        if is_settled
        else "is mostly the trends' prior"
    )
    return f"The data end in {data_end(fit):g}, so this projection {rest}."


def _check_starts(scenarios: Sequence[Scenario], first: float, end: float) -> None:
    for scenario in scenarios:
        for start in sorted({decimal_year(change.start) for change in scenario.changes}):
            if not first <= start < end:
                where = f"before the model does, in {first:g}" if start < first else "after the last year"
                message = f"A change of {scenario.name!r} starts in {start:.10g}, {where}."
                warnings.warn(message, TbjaxWarning, stacklevel=4)
