"""From a user's model, targets and priors to a `Posterior` and its `Case`."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from ..analysis._disease_free import prepare
from ..core._errors import DataError, FitError, unknown
from ..core._field import count_layout
from ..core._model import Model, require_model
from ..core._parameters import ParameterInfo
from ..core._paths import is_initial_size, look_up, parameter_of
from ..core._schedules import PiecewiseLinear, Schedule
from ..core._state import entry_labels
from ..core._times import decimal_years
from ..data._series import SAME_TIME, Series
from ..models._natural_history import NaturalHistory
from ..solve._system import Settings, make_problem
from ._likelihoods import LIKELIHOODS
from ._population import follow_population
from ._posterior import INFECTED_SHARE, Case, Channel, Observed, Posterior
from ._priors import Z95, Priors, checked_prior, default_prior
from ._target import Target
from ._trend import Trend

_RUN_IN = 3.0  # from a start with a free infected share to the data, for the fast compartments to forget it
_MOST_KNOTS = 200
_LEVELS = {"values", "before", "after", "mean", "base"}  # schedule fields in the parameter's own units


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """Everything that defines a fit, checked. `priors` includes those of dispersions and scales."""

    model: Model
    targets: tuple[Target, ...]
    priors: dict[str, Any]
    trends: dict[str, Trend]
    population: Any
    people: PiecewiseLinear | None  # that the `living` of a rescaled model stand for, or else one unit of it
    endemic_start: bool
    t0: float
    rtol: float
    settings: Settings
    living: tuple[str, ...] = ()

    @functools.cached_property
    def layout(self) -> Priors:
        return Priors.of(self.priors)

    def labels(self, path: str) -> list[str]:
        name, _, field = path.partition(".")
        if name in self.trends and field in ("values", "disruption"):
            schedule = self.model.parameters[name]
            if field == "values":
                return [f"{name} at {time:.6g}" for time in np.asarray(schedule.times)]
            return [f"{name}: log disruption from {time:g}" for time in np.asarray(schedule.breaks)[:-1]]
        return entry_labels(path, self.priors[path].shape(), tuple(self.model.groups))

    def people_at(self, times: np.ndarray) -> np.ndarray:
        return (
            np.ones(len(times))
            if self.people is None
            else np.interp(times, self.people.times, self.people.values)
        )

    @functools.cached_property
    def posterior(self) -> Posterior:
        states = self.model._layout
        counted = [
            name.partition("[")[0] for t in self.targets if _is_flow(self.model, t) for name in t.observe
        ]
        flows = count_layout(self.model, list(dict.fromkeys(counted)))
        channels = []
        for target in self.targets:
            is_flow = _is_flow(self.model, target)
            names = states.names if target.observe == ("N",) and "N" not in states.names else target.observe
            columns = (flows if is_flow else states).indices(names)
            channels.append(Channel(target.name, target.likelihood, is_flow, tuple(columns.tolist())))
        return Posterior(
            tuple(channels),
            dataclasses.replace(self.settings, counted=flows.names),
            self.endemic_start,
            tuple(states.indices(self.living).tolist()),
        )

    def case(self) -> Case:
        spans = [span_of(self.model, target) for target in self.targets]
        ts = merged_times(self.t0, spans)
        if len(ts) < 2:
            raise DataError("The data must reach past the start of the model, t0.")
        observed = tuple(
            _observed(
                target,
                columns_of(ts, first),
                columns_of(ts, last),
                self.people_at(target.series.middle),
            )
            for target, (first, last) in zip(self.targets, spans)
        )
        return jax.tree.map(
            np.asarray, Case(make_problem(self.model, None, ts, self.rtol), observed, self.layout)
        )


def merged_times(t0: float, spans: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    times = np.unique(np.concatenate([[t0], *(edge for span in spans for edge in span)]))
    return times[np.append(True, np.diff(times) > SAME_TIME)]


def columns_of(ts: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.searchsorted(ts, times + SAME_TIME / 2) - 1


def make_setup(
    model: Model,
    targets: tuple[Target, ...],
    free: Any,
    population: Any,
    y0: Any,
    t0: float | None,
    rtol: float,
    settings: Settings,
    longest: float = 0.0,
) -> Setup:
    """`longest` is the span of the longest data in a batch, whose schedules all need as many knots."""
    if not isinstance(free, Mapping):
        free = dict.fromkeys([free] if isinstance(free, str) else free)
    start, end = min(t.series.start[0] for t in targets), max(t.series.end[-1] for t in targets)
    first = min(float(span_of(model, target)[0][0]) for target in targets)
    t0 = decimal_years(t0)
    if t0 is None:
        t0 = start - _RUN_IN * (INFECTED_SHARE in free)
        longest += start - t0
    else:
        longest = longest and longest + _RUN_IN
    if not -math.inf < t0 <= first + SAME_TIME:
        raise FitError(f"t0 is {t0:g}, but the model must start by the first observation, at {first:g}.")
    endemic_start = isinstance(y0, str) or (y0 is None and INFECTED_SHARE in free)
    if isinstance(y0, str) and y0 != "endemic":
        raise FitError(f'y0 must be initial sizes or "endemic", not {y0!r}.')
    if endemic_start:
        prepare(model.at(t0), None, 'y0="endemic"')
    span, people = max(longest, end - t0), None
    living: tuple[str, ...] = ()
    if population is not None:
        if isinstance(population, Series):
            population._sizes_at(np.array([start, end]))
        model, people, living = follow_population(model, population, t0, end, span)
    if not endemic_start and y0 is not None:
        model = model.with_initial(y0)
    model, priors = _model_priors(model, free, endemic_start, (t0, end, span))
    for target in targets:
        priors |= _target_priors(target)
    trends = {name: prior for name, prior in free.items() if isinstance(prior, Trend)}
    return Setup(
        model, targets, priors, trends, population, people, endemic_start, float(t0), rtol, settings, living
    )


def checked_targets(model: Model, targets: Any) -> tuple[Target, ...]:
    require_model(model, "fit")
    targets = (targets,) if isinstance(targets, Target) else targets
    if not isinstance(targets, Sequence) or not targets or not all(isinstance(t, Target) for t in targets):
        raise FitError('fit needs a list of targets, such as [tb.Target(cases, "notification")].')
    if all(np.isnan(target.series.value).all() for target in targets):
        raise DataError("Every value of every target is missing.")
    named: dict[str, Target] = {}
    for target in targets:
        name, copies = target.name, 1
        while name in named:
            copies += 1
            name = f"{target.name} ({copies})"
        named[name] = dataclasses.replace(target, name=name)
        if _is_flow(model, target) and (target.series.end - target.series.start <= SAME_TIME).any():
            raise DataError(
                f"Target {name!r} counts a flow, so each of its periods must end after it starts."
            )
    return tuple(named.values())


def _is_flow(model: Model, target: Target) -> bool:
    flows, states = count_layout(model), model._layout
    kinds = set()
    for name in target.observe:
        if name in (*flows.names, *flows.labels):
            kinds.add(True)
        elif name in (*states.names, *states.labels, "N"):
            kinds.add(False)
        else:
            raise unknown("flow or compartment", name, flows.names + states.names, model._name)
    if len(kinds) > 1:
        raise FitError(f"Target {target.name!r} adds flows to compartments, which have different units.")
    return kinds.pop()


def span_of(model: Model, target: Target) -> tuple[np.ndarray, np.ndarray]:
    if _is_flow(model, target):
        return target.series.start, target.series.end
    return (getattr(target.series, target.at),) * 2


def _observed(target: Target, first: np.ndarray, last: np.ndarray, people: np.ndarray) -> Observed:
    lengths = np.maximum(last - first, 1)
    offsets = np.arange(lengths.max())
    present = ~np.isnan(target.series.value)
    dispersion = target.dispersion
    if _uses_intervals(target):
        dispersion = _from_intervals(target)
    elif dispersion is None or isinstance(dispersion, dist.Distribution):
        # Data without noise would otherwise drive it down to the solver's own error.
        dispersion = {"normal": 1e-5 * _typical_size(target), "lognormal": 1e-5}.get(target.likelihood, 0.0)
    scale = 1.0 if isinstance(target.scale, dist.Distribution) else target.scale
    return Observed(
        rows=first[:, None] + np.minimum(offsets, lengths[:, None] - 1),
        weights=1.0 * (offsets < lengths[:, None]),
        value=np.where(present, target.series.value, 1.0),
        present=present,
        scale=scale * people,
        dispersion=np.broadcast_to(dispersion, present.shape).astype(float),
    )


def _uses_intervals(target: Target) -> bool:
    return target.dispersion is None and target.likelihood != "poisson" and target.series.lo is not None


def _from_intervals(target: Target) -> np.ndarray:
    """The dispersion at which the likelihood is as wide as each period's interval, or as the usual one."""
    value, low, high = target.series.value, target.series.lo, target.series.hi
    with np.errstate(all="ignore"):
        # An interval that reaches zero has a width in the log only above the value.
        width = np.where(low > 0, np.log(high / low) / 2, np.log(high / value)) / Z95
    width = (high - low) / (2 * Z95) if target.likelihood == "normal" else width
    known = np.isfinite(width) & (width > 0)
    width = np.where(known, width, np.median(width[known]) if known.any() else 0.5)
    return width**2 if target.likelihood == "negative_binomial" else width


def _typical_size(target: Target) -> float:
    values = target.series.value[~np.isnan(target.series.value)]
    return float(np.sqrt(np.mean(values**2))) if values.any() else 1.0


def _target_priors(target: Target) -> dict[str, Any]:
    priors = {"scale": target.scale, "dispersion": target.dispersion}
    usual = LIKELIHOODS[target.likelihood].usual_dispersion
    if target.dispersion is None and usual is not None and not _uses_intervals(target):
        median, spread = usual(_typical_size(target))
        priors["dispersion"] = dist.LogNormal(math.log(median), spread)
    return {
        f"{target.name}.{field}": checked_prior(prior, f"{target.name}.{field}", "rate", 0.0)
        for field, prior in priors.items()
        if isinstance(prior, dist.Distribution)
    }


def _model_priors(
    model: Model, free: Mapping[str, Any], endemic_start: bool, times: tuple[float, float, float]
) -> tuple[Model, dict[str, Any]]:
    if not free:
        raise FitError('Nothing is free to fit. Pass free={"beta": prior}, or a list of parameter names.')
    priors: dict[str, Any] = {}
    for path, prior in free.items():
        if isinstance(prior, Trend):
            model._require_parameter(path)
            count = math.ceil(times[2] / prior.spacing - 1e-9) + 1
            if count > _MOST_KNOTS:
                raise FitError(f"The trend of {path!r} would have {count} knots. Give it a wider spacing.")
            knots = np.linspace(times[0], times[1], count)
            schedule, own = prior._build(path, model.parameter_info[path], model.parameters[path], knots)
            model, priors = model.replace(**{path: schedule}), priors | own
            continue
        if endemic_start and is_initial_size(model, path):
            raise FitError(f'The initial size {path!r} cannot be free, because y0="endemic" decides it.')
        if path == INFECTED_SHARE and not endemic_start:
            raise FitError(f'{INFECTED_SHARE!r} needs y0="endemic".')
        path, info, value = _describe_unknown(model, path)
        prior = default_prior(info, value, path) if prior is None else prior
        priors[path] = checked_prior(prior, path, info.kind, value)
    return model, priors


def _describe_unknown(model: Model, path: str) -> tuple[str, ParameterInfo, Any]:
    """The full path, what is known of it, and its present value."""
    if path == INFECTED_SHARE:
        # A paper's model may need very few infected to match real data.
        return (
            path,
            ParameterInfo(
                "fraction", prior=(0.02, 0.6) if isinstance(model, NaturalHistory) else (3e-4, 0.5)
            ),
            0.2,
        )
    value = look_up(model, model._initial_array(), path)
    if is_initial_size(model, path):
        return path, ParameterInfo(model._state_kind, "initial size"), value
    if isinstance(value, Schedule):
        fields = [field.name for field in dataclasses.fields(value)]
        if "values" not in fields:
            choices = ", ".join(f"{path}.{field}" for field in fields)
            raise FitError(f"{path!r} holds a schedule. Free its parts by name: {choices}.")
        return _describe_unknown(model, f"{path}.values")
    fields = path.partition("[")[0].split(".")[1:]
    return (
        path,
        model.parameter_info[parameter_of(path)] if set(fields) <= _LEVELS else ParameterInfo("real"),
        value,
    )
