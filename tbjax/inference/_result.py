"""The result of a fit."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core._errors import FitError
from ..core._model import Model
from ..core._paths import assign
from ..core._times import decimal_years
from ..solve._ensemble import Ensemble, ensemble
from . import _forecast, _profile, _reproduction, _sampling, _summary
from ._likelihoods import LIKELIHOODS
from ._posterior import INFECTED_SHARE
from ._search import Search
from ._setup import Setup
from ._target import Target
from ._uncertainty import Uncertainty

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The best optimum found, and how far to trust it."""

    _setup: Setup
    _search: Search
    _values: dict[str, np.ndarray]
    _y0: np.ndarray
    _means: list[np.ndarray]
    _dispersions: list[np.ndarray]
    log_likelihood: float
    _uncertainty: Uncertainty | None
    _problems: list[str]
    versions: dict[str, str] = dataclasses.field(default_factory=_summary.versions)

    @functools.cached_property
    def model(self) -> Model:
        """The fitted model. Its initial state is the fitted one, at time `t0`."""
        values = {name: jnp.asarray(value) for name, value in self._of_the_model(self._values).items()}
        return assign(self._setup.model, self._y0, values)[0].with_initial(self._y0)

    def _of_the_model(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        others = {INFECTED_SHARE, *self._setup.posterior.nuisances}
        return {name: value for name, value in values.items() if name not in others}

    @property
    def t0(self) -> float:
        return self._setup.t0

    @property
    def targets(self) -> tuple[Target, ...]:
        return self._setup.targets

    @property
    def priors(self) -> dict[str, Any]:
        return dict(self._setup.priors)

    @property
    def seed(self) -> int:
        return self._search.seed

    @property
    def parameters(self) -> dict[str, Any]:
        """The estimate of everything that was free."""
        return {
            name: value.copy() if np.ndim(value) else float(value) for name, value in self._values.items()
        }

    @property
    def loss(self) -> float:
        """Minus the log posterior density of the unconstrained parameters."""
        return float(self._search.losses[self._search.best])

    @property
    def converged(self) -> bool:
        """Whether a Newton step from the best point would gain less than 1e-4 in log posterior."""
        return bool(self._search.converged[self._search.best])

    @property
    def starts(self) -> int:
        return len(self._search.losses)

    @property
    def starts_at_best(self) -> int:
        """How many starts ended within 0.01 of the best log posterior."""
        return int(self._search.at_best.sum())

    @property
    def errors(self) -> dict[str, float]:
        """For each target, the median of |fitted / observed - 1| over its non-zero observations."""
        errors = {}
        for target, mean in zip(self.targets, self._means):
            known = np.abs(target.series.value) > 0
            ratios = mean[known] / target.series.value[known]
            errors[target.name] = float(np.median(np.abs(ratios - 1))) if known.any() else math.nan
        return errors

    @property
    def residuals(self) -> dict[str, np.ndarray]:
        """For each target, observed less fitted, in standard deviations."""
        return {
            target.name: (target.series.value - mean)
            * np.sqrt(LIKELIHOODS[target.likelihood].information(mean, spread))
            for target, mean, spread in zip(self.targets, self._means, self._dispersions)
        }

    @property
    def degrees_of_freedom(self) -> float:
        """One for each free number, but for a penalised trend only what the data determine of it."""
        counts = np.ones(self._setup.layout.size)
        for path, place in self._setup.layout.places.items():
            if self._uncertainty and path.partition(".")[0] in self._setup.trends:
                counts[place] = self._uncertainty.effective[place]
        return float(counts.sum())

    @property
    def aic(self) -> float:
        return 2 * self.degrees_of_freedom - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        observations = sum(int((~np.isnan(target.series.value)).sum()) for target in self.targets)
        return math.log(observations) * self.degrees_of_freedom - 2 * self.log_likelihood

    @property
    def identifiability(self) -> list[str]:
        """What the data do not determine."""
        return list(self._uncertain.findings)

    @property
    def warnings(self) -> list[str]:
        found = [*self._problems, *(self._uncertainty.warnings if self._uncertainty else [])]
        if self.starts_at_best == 1 and self.starts > 1:
            found.insert(
                0, "Only one start reached the best optimum, so a better one may exist. Use more starts."
            )
        if not self.converged:
            found.insert(0, "The optimiser did not converge. Raise max_iterations, or free fewer parameters.")
        return found + _summary.misfits(self)

    @property
    def _uncertain(self) -> Uncertainty:
        if self._uncertainty is None:
            raise FitError(
                self._problems[0]
                if self._problems
                else "This fit has no uncertainty: it was made with draws=0."
            )
        return self._uncertainty

    @property
    def intervals(self) -> dict[str, tuple[Any, Any]]:
        """The 95% interval of everything that was free."""
        return {name: (low, high) for name, (low, high) in self._uncertain.intervals.items()}

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """Posterior draws of everything that was free."""
        return dict(self._uncertain.values)

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """The same as the draws of `tb.ensemble`: the model's own parameters, and the initial sizes."""
        sizes = self._setup.model._layout.split(self._uncertain.y0.T)
        return self._of_the_model(self._uncertain.values) | {name: size.T for name, size in sizes.items()}

    def simulate(self, ts: Any, counts: Sequence[str] | str = ()) -> Ensemble:
        """A run for each posterior draw. Past the data, trends go on as their priors allow. `ts[0]` must be `t0`."""
        ts = decimal_years(ts)
        if np.ndim(ts) != 1 or len(ts) < 2 or ts[0] != self.t0:
            raise FitError(f"ts must begin at the fit's t0, {self.t0:g}, where its initial state holds.")
        model, draws = _forecast.continued(self, float(ts[-1]))
        return ensemble(model, draws, ts, counts=counts, stiff=self._setup.settings.stiff)

    def r0(self, times: Any = None) -> "pd.DataFrame":
        """R0 with the parameters frozen at each time: `time`, `r0`, `lo` and `hi`. Imported infection is left out."""
        return self._r0_over_the_data.copy() if times is None else _reproduction.r0_table(self, times)

    @functools.cached_property
    def _r0_over_the_data(self) -> "pd.DataFrame":
        return _reproduction.r0_table(self, None)

    def forecast(self, years: float) -> "_forecast.Forecast":
        """Medians and 95% predictive intervals of each target, with the uncertainty of future trends."""
        return _forecast.forecast(self, years)

    def profile(
        self, names: Sequence[str] | str | None = None, *, priors: bool = False, points: int = 21
    ) -> "_profile.Profiles":
        """Profile likelihoods, as one batch. With `priors`, the other parameters keep theirs."""
        return _profile.profile(self, names, priors, points)

    def sample(self, draws: int = 1000, *, warmup: int = 500, chains: int = 4, seed: int = 0) -> "Fit":
        """The same fit with intervals from NUTS, `draws` a chain, started and preconditioned from this one."""
        return dataclasses.replace(self, _uncertainty=_sampling.sample(self, draws, warmup, chains, seed))

    @property
    def diagnostics(self) -> dict[str, Any]:
        """After `sample`: `r_hat` and `ess` by parameter, and the number of `divergences`."""
        return {key: value for key, value in self._uncertain.diagnostics.items() if key != "diverging"}

    def to_arviz(self) -> Any:
        return _sampling.to_arviz(self._uncertain)

    @property
    def mode(self) -> np.ndarray:
        """The optimum as an unconstrained vector, the argument of `log_density` and `constrain`."""
        return self._search.x[self._search.best].copy()

    @property
    def covariance(self) -> np.ndarray:
        """The inverse of the exact Hessian at `mode`."""
        return self._uncertain.covariance.copy()

    @functools.cached_property
    def log_density(self) -> Callable[[jax.Array], jax.Array]:
        """The log posterior of an unconstrained vector, as a plain JAX function."""
        return _sampling.log_density(self._setup)

    def constrain(self, x: Any) -> dict[str, jax.Array]:
        return self._setup.layout.constrain(jnp.asarray(x))

    def estimates(self) -> "pd.DataFrame":
        """`estimate`, `lo` and `hi` of every free number."""
        return _summary.estimates(self)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each period of each target. `lo` and `hi` are the 95% predictive interval."""
        return _summary.fitted_table(self)

    def summary(self) -> str:
        """Convergence, estimates, goodness of fit and warnings, as text."""
        return _summary.summary(self)

    def save(self, folder: str | Path, *, overwrite: bool = False, forecast: float | None = None) -> None:
        """Write the fit folder, with a forecast of so many years if asked. An earlier fit needs `overwrite`."""
        from ..report._folder import save_fit  # the folder holds pictures, which are drawn further down

        save_fit(self, Path(folder), overwrite, self.forecast(forecast) if forecast else None)

    def __repr__(self) -> str:
        return self.summary()
