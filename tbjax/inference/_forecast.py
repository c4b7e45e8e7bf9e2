"""Carry a fit past its data."""

import dataclasses
import math
import warnings
from typing import TYPE_CHECKING

import numpy as np

from ..core._errors import FitError, TbjaxWarning
from ..core._model import Model
from ..core._paths import assign
from ..data._series import SAME_TIME, Series
from ._setup import columns_of, merged_times, span_of
from ._uncertainty import predictive_quantiles

if TYPE_CHECKING:
    import pandas as pd

    from ._result import Fit

_LONGEST = 200  # in the model's unit of time, for a fit with trends


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """`forecast["notification"]` is a series of medians, with 95% predictive intervals as `lo` and `hi`."""

    series: dict[str, Series]
    fit: "Fit"

    def __getitem__(self, target: str) -> Series:
        return self.series[target]

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        frames = {
            name: series.to_frame().rename(columns={"value": "median"})
            for name, series in self.series.items()
        }
        return pd.concat(frames, names=["target", None]).reset_index("target").reset_index(drop=True)

    def __repr__(self) -> str:
        return f"Forecast\n{self.to_frame().to_string(index=False, float_format='{:.7g}'.format)}"


def continued(fit: "Fit", until: float) -> tuple[Model, dict[str, np.ndarray]]:
    """The model and its posterior draws, with each trend drawn on from its prior up to `until`."""
    model, draws = fit.model, fit.draws
    for index, (name, trend) in enumerate(fit._setup.trends.items()):
        knots, path = np.asarray(model.parameters[name].times), f"{name}.values"
        if until - knots[-1] > _LONGEST:
            raise FitError(
                f"Trends cannot be carried more than {_LONGEST} past the data, which end at {knots[-1]:g}."
            )
        if until > knots[-1] + SAME_TIME:
            future = knots[-1] + np.arange(1, math.ceil(until - knots[-1] - SAME_TIME) + 1)
            # Time runs along the first axis of the noise, so a longer horizon leaves the earlier years alone.
            noise = np.random.default_rng([fit.seed, 3, index]).standard_normal(
                (len(future), len(draws[path]))
            )
            later = trend._continue(model.parameter_info[name].kind, knots, draws[path], future, noise.T)
            draws[path] = np.concatenate([draws[path], later], 1)
            values = np.append(model.parameters[name].values, np.median(later, 0))
            model, _ = assign(model, None, {f"{name}.times": np.append(knots, future), path: values})
    return model, draws


def forecast(fit: "Fit", years: float) -> Forecast:
    if not (isinstance(years, int | float | np.number) and 0 < years < math.inf):
        raise FitError(f"A forecast needs a positive length, not {years!r}.")
    setup, samples = fit._setup, fit.samples
    until = max(target.series.end[-1] for target in fit.targets) + years
    futures = [
        dataclasses.replace(
            t, series=_periods_after(t.series, until), scale=1.0, dispersion=None, likelihood="normal"
        )
        for t in fit.targets
    ]
    spans = [span_of(setup.model, target) for target in futures]
    ts = merged_times(setup.t0, spans)
    runs = fit.simulate(ts, setup.posterior.settings.counted)
    solved = np.asarray(runs.ok)
    if not solved.any():
        raise FitError(f"The forecast failed at every draw. {runs}")
    if not solved.all():
        warnings.warn(
            f"The forecast failed at {(~solved).sum()} draws, which are left out.", TbjaxWarning, stacklevel=3
        )
    result = {}
    for future, target, channel, observed, span in zip(
        futures, fit.targets, setup.posterior.channels, setup.case().observed, spans
    ):
        first, last = (columns_of(ts, edge) for edge in span)
        table = np.asarray(runs._counts if channel.is_flow else runs.ys)[..., list(channel.columns)].sum(-1)
        table = table / setup.posterior.heads(np.asarray(runs.ys), channel.is_flow)
        means = np.stack([table[:, a : max(b, a + 1)].sum(1) for a, b in zip(first, last)], 1)
        scale = (
            observed.scale[-1]
            * setup.people_at(future.series.middle)
            / setup.people_at(target.series.middle[-1:])
        )
        means = means * scale * samples.get(channel.scale_name, np.ones(1))[:, None]
        dispersion = (
            observed.dispersion[-1] + samples.get(channel.dispersion_name, np.zeros(len(solved)))[:, None]
        )
        median, low, high = predictive_quantiles(
            target.likelihood, means[solved], dispersion[solved], [0.5, 0.025, 0.975], fit.seed
        )
        result[target.name] = Series(
            future.series.start, future.series.end, median, low, high, name=target.name
        )
    return Forecast(result, fit)


def _periods_after(series: Series, until: float) -> Series:
    """More periods like the last one."""
    length = series.end[-1] - series.start[-1]
    stride = length or (np.median(np.diff(series.start)) if len(series) > 1 else 1.0)
    count = math.ceil((until - series.end[-1]) / stride - 1e-6)
    if count > 100_000:
        raise FitError(f"That forecast would have {count} periods. Ask for a shorter one.")
    ends = series.end[-1] + stride * np.arange(1, count + 1)
    return Series(ends - length, ends, np.full(count, np.nan))
