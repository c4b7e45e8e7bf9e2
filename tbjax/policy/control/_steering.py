"""From a point of the unit box to schedules for the controls, and from those to a run for each draw."""

import dataclasses
from collections.abc import Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from ..._errors import ParameterError, SolveError
from ...core._field import count_layout, flow_outline
from ...core._model import (
    Model,
    initial_sizes,
    layout_of,
    require_model,
    require_parameter,
    split_initial,
    with_values,
)
from ...core._parameters import check_range
from ...core._paths import Draws, assign, parameter_of
from ...core._start import Start
from ...core.schedules._schedule import Product, Schedule, Value, shape_of, value_at
from ...core.schedules._tables import PiecewiseLinear
from ...core.schedules._times import Times
from ...inference._forecast import carried_on
from ...inference._result import Fit, calibration_of
from ...inference.problem._setup import Setup
from ...numerics._types import AnyArray
from ...solve._ensemble import ensemble
from ...solve._run import Run
from ...solve.batches._draws import flatten_draws
from ...solve.integration._differentiable import solve_members
from ...solve.integration._problem import Problem, Settings, as_times, population_scale
from .._changes import is_number
from ._quadrature import finer_times
from ._running_cost import COST_INTEGRALS, Costing, Totals, filled_in, with_costs

_FIT_DRAWS = 16


@dataclasses.dataclass(frozen=True)
class Control:
    """The bounds of a control. They are checked by `optimal_control` and `smallest_change`.

    Args:
        low: The least value.
        high: The greatest.
        relative: Whether they bound a factor that multiplies whatever the parameter would have been.

    Examples:
        >>> tb.Control(1, 4, relative=True)  # up to four times the baseline
        Control(low=1, high=4, relative=True)
    """

    low: float
    high: float
    relative: bool = False


Controls = Mapping[str, Control | tuple[float, float]]
"""For each parameter to control, its bounds."""


class Steering:
    """A point `u` has an entry for each control and knot, or for each control if they are `constant`."""

    def __init__(
        self,
        source: Model | Fit,
        controls: Controls,
        ts: Times,
        y0: Start | None,
        draws: Draws | int | None,
        constant: bool,
        stiff: bool,
        costing: Costing | None = None,
    ):
        self.ts, self.stiff, self.costing = np.asarray(as_times(ts)), stiff, costing
        self.fine = finer_times(self.ts)
        self.stride = (len(self.fine) - 1) // (len(self.ts) - 1)
        self.people: Float[AnyArray, "draw time"] | None = (
            None  # [draw, fine time]: that one unit of a rescaled model stands for
        )
        if isinstance(source, Fit):
            self.model, draws = self._from_fit(source, y0, _FIT_DRAWS if draws is None else draws)
        else:
            require_model(source, "a control problem")
            self.model = source if y0 is None else source.with_initial(y0)
        if not isinstance(controls, Mapping) or not controls:
            raise ParameterError('controls maps parameters to bounds, such as {"detection": (0.5, 3)}.')
        self.controls = {name: self._checked(name, given) for name, given in controls.items()}
        self.shape = len(controls), 1 if constant else len(self.ts)
        flat = (
            {}
            if draws is None
            else flatten_draws(self.model, initial_sizes(self.model), cast(Draws, draws))[0]
        )
        self._optional = tuple(self.controls) if costing and costing.compares else ()
        replaced = [name for name, c in self.controls.items() if not (c.relative or name in self._optional)]
        self.draws = {path: values for path, values in flat.items() if parameter_of(path) not in replaced}
        self._costed = with_costs(self.model, costing, self._optional) if costing else None
        if self._costed is not None:
            flow_outline(self._costed)  # finds a cost's mistakes before anything is compiled

    def _from_fit(self, fit: Fit, y0: Start | None, count: Draws | int) -> tuple[Model, Draws]:
        if y0 is not None or not isinstance(count, int) or count < 1 or self.ts[0] <= fit.t0:
            raise ParameterError(
                f"With a fit, ts must start after {fit.t0:g}, draws is how many to use, and there is no y0."
            )
        model, draws = carried_on(calibration_of(fit), self.ts[-1])
        draws = {path: values[:count] for path, values in draws.items()}
        states = np.maximum(ensemble(model, draws, [fit.t0, self.ts[0]], stiff=self.stiff).ys[:, -1], 0)
        if np.isnan(states).any():
            raise SolveError(f"Some of the fit's draws cannot be simulated to {self.ts[0]:g}.")
        setup = calibration_of(fit).setup
        if setup.people is not None:
            baseline = ensemble(model, draws, [fit.t0, *self.fine], stiff=self.stiff).ys[:, 1:]
            people = setup.people_at(self.fine) / _heads(setup, baseline)
            self.people = np.broadcast_to(people, baseline.shape[:2])
        sizes = {name: size.T for name, size in layout_of(model).split(states.T).items()}
        return model.with_initial(np.median(states, 0)), draws | sizes

    def _checked(self, name: str, given: Control | tuple[float, float]) -> Control:
        require_parameter(self.model, name)
        control = (
            given if isinstance(given, Control) else Control(*given) if np.shape(given) == (2,) else None
        )
        if control is None or not (
            is_number(control.low) and is_number(control.high) and control.low < control.high
        ):
            raise ParameterError(
                f"The bounds of {name!r} must be (low, high), finite and with low below high."
            )
        if control.relative not in (True, False):
            raise ParameterError(f"For {name!r}, relative must be True or False, not {control.relative!r}.")
        if not control.relative:
            if shape_of(self.model.parameters[name]):
                raise ParameterError(
                    f"{name!r} has a value for each group, so control it with relative=True."
                )
            check_range(
                f"One bound of {name!r}", self.model.parameter_info[name].kind, [control.low, control.high]
            )
        return control

    def present(self) -> Float[np.ndarray, " entry"]:
        """No change, as a point that may lie outside the box."""
        shares = []
        for name, control in self.controls.items():
            now = 1.0 if control.relative else float(value_at(self.model.parameters[name], self.ts[0]))
            shares.append((now - control.low) / (control.high - control.low))
        return np.repeat(shares, self.shape[1])

    def unchanged(self) -> Float[np.ndarray, " entry"]:
        """The same, but following the model's own schedules from knot to knot."""
        rows = [(self._own(name, self.ts) - c.low) / (c.high - c.low) for name, c in self.controls.items()]
        return np.concatenate(rows)

    def _own(self, name: str, ts: Float[AnyArray, " time"]) -> Float[AnyArray, " time"]:
        value = 1.0 if self.controls[name].relative else self.model.parameters[name]
        return (value(ts) if isinstance(value, Schedule) else value) * np.ones(len(ts))

    def values(self, u: Float[AnyArray, " entry"]) -> dict[str, AnyArray]:
        rows = zip(self.controls.items(), u.reshape(self.shape))
        return {name: c.low + (c.high - c.low) * row * np.ones(len(self.ts)) for (name, c), row in rows}

    def steered(self, model: Model, values: Mapping[str, ArrayLike]) -> Model:
        schedules: dict[str, Value] = {}
        for name, row in values.items():
            line = PiecewiseLinear(self.ts, row)
            schedules[name] = Product(model.parameters[name], line) if self.controls[name].relative else line
        return with_values(model, schedules)

    def runs(
        self, u: Float[AnyArray, " entry"], is_on: Bool[AnyArray, " control"], finely: bool
    ) -> tuple[Run, dict[str, Array], Totals]:
        """A run for each draw, in people, the controls at its times, and each draw's integrals.

        Controls can be switched off only if the costing compares strategies.
        """
        (bare, y0), values, flows = split_initial(self.model), self.values(u), count_layout(self.model)
        ts = jnp.asarray(self.fine if finely else self.ts)
        switches = {name: jnp.asarray(on, float) for name, on in zip(self._optional, is_on)}

        def member(draw: dict[str, AnyArray], people: Float[AnyArray, " time"] | None) -> Problem:
            own, start = assign(bare, y0, draw)
            model = self.steered(own, values)
            if self._costed is not None:
                unit = jnp.ones(()) if people is None else PiecewiseLinear(self.fine, people)
                model = filled_in(self._costed, model, own, switches, unit)
                # A ledger of the population's size leaves the solver's tolerances as they were.
                start = jnp.append(start, population_scale(start))
            return Problem(model, jnp.asarray(start), ts, jnp.asarray(1e-9))

        count, layout = max(map(len, self.draws.values()), default=1), layout_of(bare)
        people = None if self.people is None else jnp.asarray(self.people)
        (ys, counts), status = solve_members(
            jax.vmap(member, axis_size=count)(self.draws, people),
            Settings(flows.names + (COST_INTEGRALS if self.costing else ()), stiff=self.stiff),
        )
        totals = (
            counts[..., flows.size :].sum(1).T if self.costing else jnp.zeros((len(COST_INTEGRALS), count))
        )
        ys, counts = ys[..., : layout.size], counts[..., : flows.size]
        if people is not None:
            people = people[:, :: 1 if finely else self.stride, None]
            ys, counts = ys * people, counts * (people[:, 1:] + people[:, :-1]) / 2
        runs = Run(jnp.broadcast_to(ts, (count, len(ts))), ys, status, counts, layout, flows)
        shown = {
            name: jnp.interp(ts, self.ts, row) if finely else jnp.asarray(row) for name, row in values.items()
        }
        shown |= {name: jnp.where(on > 0, shown[name], self._own(name, ts)) for name, on in switches.items()}
        return runs, shown, Totals(*totals)


def _heads(setup: Setup, ys: Float[Array, "draw time compartment"]) -> Float[Array, "draw time"] | float:
    """The living that a rescaled model's population stands for."""
    return ys[..., layout_of(setup.model).indices(setup.living)].sum(-1) if setup.living else 1.0
