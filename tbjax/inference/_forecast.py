"""Carry a fit past its data."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from .._errors import FitError, TbjaxWarning
from ..core._model import Model
from ..core._outputs import with_outputs
from ..core._paths import assign
from ..data._series import SAME_TIME, Series
from ..solve._ensemble import Ensemble, ensemble
from ..solve._run import all_counts, reported
from ._calibration import Calibration
from ._persistence import carry_errors, toward_recent_trend
from .problem._trend import LONGEST_AHEAD, continue_trend
from .problem.targets._channel import Tables
from .problem.targets._observations import merged_times, span_of
from .problem.targets._scatter import known_dispersion, spacing_of
from .problem.targets._target import Target, trials_of
from .uncertainty._objective import TAILS, predictive_quantiles


def carried_on(fit: Calibration, until: float) -> tuple[Model, dict[str, np.ndarray]]:
    """The model and its posterior draws, with each trend drawn on from its prior up to `until`."""
    model, draws = fit.model, fit.draws
    for index, (name, trend) in enumerate(fit.setup.trends.items()):
        knots, path = fit.setup.knots(name), f"{name}.values"
        if until - knots[-1] > LONGEST_AHEAD:
            raise FitError(
                f"Trends cannot be carried more than {LONGEST_AHEAD} past the data, which end at {knots[-1]:g}."
            )
        if until > knots[-1] + SAME_TIME:
            future = knots[-1] + np.arange(1, math.ceil(until - knots[-1] - SAME_TIME) + 1)
            # Time runs along the first axis of the noise, so a longer horizon leaves the earlier years alone.
            noise = np.random.default_rng([fit.search.seed, 3, index]).standard_normal(
                (len(future), len(draws[path]))
            )
            later = continue_trend(
                trend,
                model.parameter_info[name].kind,
                knots,
                draws[path],
                future,
                noise.T * (not trend.settles),
            )
            draws[path] = np.concatenate([draws[path], later], 1)
            values = np.append(fit.values[path], np.median(later, 0))
            model, _ = assign(model, None, {f"{name}.times": np.append(knots, future), path: values})
    return model, draws


def simulate_draws(fit: Calibration, ts: Float[np.ndarray, " time"], counts: Sequence[str] | str) -> Ensemble:
    model, draws = carried_on(fit, float(ts[-1]))
    return ensemble(model, draws, ts, counts=counts, **solver_options(fit))


def solver_options(fit: Calibration) -> dict[str, Any]:
    """For `ensemble`, so that it solves as the fit did."""
    settings, tolerance = fit.setup.settings, {"rtol": fit.rtol_of_draws}
    if (method := settings.method) is None:
        return tolerance | {"stiff": settings.stiff}
    return tolerance | {"solver": method.solver, "stepsize_controller": method.controller, "dt0": method.dt0}


def _states(fit: Calibration, runs: Ensemble) -> Float[np.ndarray, "draw time reported"]:
    """With the values of the targets' own observables."""
    if not (functions := fit.setup.density.observables):
        return np.asarray(reported(runs)[0])
    model, draws = carried_on(fit, float(runs.ts[-1]))

    def member(draw: dict[str, Array], ys: Array) -> Array:
        return with_outputs(assign(model, ys[0], draw)[0], runs.ts, ys, functions)

    return np.asarray(jax.jit(jax.vmap(member))(draws, runs.ys))


def forecast_series(fit: Calibration, years: float) -> dict[str, Series]:
    if not (isinstance(years, int | float | np.number) and 0 < years < math.inf):
        raise FitError(f"A forecast needs a positive length, not {years!r}.")
    setup, samples = fit.setup, fit.require_uncertainty().values
    until = max(target.series.end[-1] for target in setup.targets) + years
    longer = [_carried_to(target, until) for target in setup.targets]
    ts = merged_times(setup.t0, [span_of(setup.model, target) for target in longer])
    runs = simulate_draws(fit, ts, setup.density.settings.counted)
    solved = np.asarray(runs.ok)
    if not solved.any():
        raise FitError(f"The forecast failed at every draw. {runs}")
    if not solved.all():
        warnings.warn(
            f"The forecast failed at {(~solved).sum()} draws, which are left out.", TbjaxWarning, stacklevel=4
        )

    tables = Tables(ts, _states(fit, runs)[solved], np.asarray(all_counts(runs))[solved])
    result = {}
    for channel, past, target in zip(setup.density.channels, setup.targets, longer):
        scale = samples.get(channel.scale_name, np.ones(len(solved)))[solved, None]
        estimated = samples.get(channel.dispersion_name, np.zeros(len(solved)))[solved, None]
        means = np.asarray(channel.measure(setup.observed(target, ts), tables)) * scale
        ahead = slice(len(past.series), None)
        future = Series(target.series.start[ahead], target.series.end[ahead], target.series.value[ahead])
        dispersions = np.pad(known_dispersion(past), (0, len(future)), "edge") + estimated
        means, dispersions = carry_errors(
            past, future, toward_recent_trend(setup, future, means), dispersions
        )
        median, low, high = predictive_quantiles(
            past,
            trials_of(target)[ahead],
            means[:, ahead],
            dispersions[:, ahead],
            [0.5, *TAILS],
            fit.search.seed,
        )
        result[past.name] = dataclasses.replace(
            future, value=median, lo=low, hi=high, name=past.name, unit=past.series.unit
        )
    return result


def _carried_to(target: Target, until: float) -> Target:
    """With more periods like its last one, not yet observed."""
    series = target.series
    length = series.end[-1] - series.start[-1]
    stride = length or spacing_of(series)
    count = math.ceil((until - series.end[-1]) / stride - 1e-6)
    if count > 100_000:
        raise FitError(f"That forecast would have {count} periods. Ask for a shorter one.")
    ends = series.end[-1] + stride * np.arange(1, count + 1)
    start, end = np.append(series.start, ends - length), np.append(series.end, ends)
    value = np.pad(series.value, (0, count), constant_values=np.nan)

    def held(given: Any) -> Any:
        """A number, a prior or nothing stays so. One value a period goes on at the last."""
        is_by_period = not isinstance(given, Distribution) and np.ndim(given)
        return np.pad(given, (0, count), "edge") if is_by_period else given

    return dataclasses.replace(
        target,
        series=dataclasses.replace(series, start=start, end=end, value=value, lo=None, hi=None),
        correlation=0.0,
        dispersion=held(target.dispersion),
        scale=held(target.scale),
        trials=held(target.trials),
    )
