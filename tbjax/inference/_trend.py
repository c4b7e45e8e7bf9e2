"""Parameters that change smoothly over time, and the prior that penalises their change."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ..core._errors import FitError
from ..core._parameters import ParameterInfo
from ..core._schedules import PiecewiseLinear, Schedule, interpolate
from ._priors import LINKS, UNLINKS, linked_normal, unlink

_SEASON_SD = np.array([0.15, 0.15, 0.07, 0.07])  # of the yearly and half-yearly waves, in the log
_DISRUPTION_SD = 0.3


@dataclasses.dataclass(frozen=True)
class Trend:
    """As a prior in `free`, lets a parameter follow a smooth curve with knots about `spacing` apart.

    On the log scale (logit for a fraction), the curve's slope has standard deviation `slope_sd` and forgets
    itself over `memory`, and the curve also wanders by `roughness` in unit time. Its mean level has the
    parameter's own prior, or the 95% interval `level`. `seasonal` adds a yearly pattern, and `disruption` lists
    times between which the parameter is multiplied by a free factor.
    """

    spacing: float = 2.0
    slope_sd: float = 0.04
    memory: float = 5.0
    roughness: float = 0.04
    level: tuple[float, float] | None = None
    seasonal: bool = False
    disruption: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        sizes = self.spacing, self.memory, self.slope_sd + self.roughness
        if not (all(0 < size < math.inf for size in sizes) and min(self.slope_sd, self.roughness) >= 0):
            raise FitError(
                "A trend needs a positive spacing and memory, and a positive slope_sd or roughness."
            )
        if len(self.disruption) == 1 or (np.diff(self.disruption) <= 0).any():
            raise FitError("A trend's disruption takes increasing times, such as (2020, 2021, 2022).")

    def _covariance(self, times: np.ndarray, anchored: int) -> np.ndarray:
        """Of the curve less its mean over the first `anchored` times."""
        gaps = np.abs(times[:, None] - times)
        spread = 2 * self.slope_sd**2 * self.memory * (gaps + self.memory * np.expm1(-gaps / self.memory))
        centring = np.eye(len(times)) - (np.arange(len(times)) < anchored) / anchored
        return -0.5 * centring @ (spread + self.roughness**2 * gaps) @ centring.T

    def _build(
        self, name: str, info: ParameterInfo, value: Any, knots: np.ndarray
    ) -> tuple[Schedule, dict[str, Any]]:
        """The schedule, and the priors of its free fields."""
        if isinstance(value, Schedule) or np.ndim(value):
            raise FitError(f"A trend needs {name!r} to be a single number.")
        if info.kind != "rate" and (self.seasonal or self.disruption):
            raise FitError(f"Only a rate can be seasonal or disrupted, and {name!r} is a {info.kind}.")
        centre, spread = linked_normal(dataclasses.replace(info, prior=self.level or info.prior), value, name)
        root = np.linalg.cholesky(spread**2 + self._covariance(knots, len(knots)))
        priors = {
            f"{name}.values": unlink(
                dist.MultivariateNormal(np.full(len(knots), centre), scale_tril=root), info.kind
            )
        }
        values, factors = np.full(len(knots), float(value)), np.zeros(max(len(self.disruption) - 1, 0))
        if not (self.seasonal or self.disruption):
            return PiecewiseLinear(knots, values), priors
        if self.seasonal:
            priors[f"{name}.season"] = dist.Normal(np.zeros(4), _SEASON_SD)
        if self.disruption:
            priors[f"{name}.disruption"] = dist.Normal(factors, _DISRUPTION_SD)
        return Course(
            knots, values, np.zeros(4 * self.seasonal), np.array(self.disruption, float), factors
        ), priors

    def _continue(
        self, kind: str, knots: np.ndarray, values: np.ndarray, future: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """Draws of the curve at `future` times, given each row of `values` at the knots."""
        n, linked = len(knots), LINKS[kind](values)
        covariance = 1.0 + self._covariance(
            np.append(knots, future), n
        )  # any variance of the level gives the same
        weights = np.linalg.solve(covariance[:n, :n], covariance[:n, n:])
        root = np.linalg.cholesky(
            covariance[n:, n:] - covariance[n:, :n] @ weights + 1e-12 * np.eye(len(future))
        )
        level = linked.mean(1, keepdims=True)
        return UNLINKS[kind](level + (linked - level) @ weights + noise @ root.T)


class Course(Schedule):
    """Straight lines between knots, times exp(yearly waves), times exp(`disruption`) between the `breaks`."""

    times: Any
    values: Any
    season: Any
    breaks: Any
    disruption: Any

    _dates = ("times", "breaks")

    def _own_jumps(self) -> jax.Array:
        return jnp.concatenate([self.times, self.breaks])

    def _extremes(self) -> jax.Array:
        return self.values

    def _at(self, t: jax.Array) -> jax.Array:
        exponent = jnp.zeros(())
        if self.season.size:
            cos, sin = jnp.cos(2 * jnp.pi * t), jnp.sin(2 * jnp.pi * t)
            exponent += sum(
                w * wave for w, wave in zip(self.season, (cos, sin, cos**2 - sin**2, 2 * sin * cos))
            )
        if self.disruption.size:
            exponent += jnp.take(jnp.pad(self.disruption, 1), jnp.sum(t >= self.breaks), mode="clip")
        return interpolate(self.times, self.values, t) * jnp.exp(exponent)
