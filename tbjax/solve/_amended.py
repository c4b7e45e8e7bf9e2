"""Diffrax's solver and controller, with tbjax's own tolerances and its care at switches and dates."""

from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp
from jax import lax

from ._switches import Switches
from ._tolerance import Tolerance


class Amended(diffrax.AbstractAdaptiveSolver):
    """Its error estimate is already a share of what is allowed, so the controller needs rtol 0 and atol 1."""

    solver: diffrax.AbstractSolver
    tolerance: Tolerance
    switches: Switches

    term_structure: ClassVar = diffrax.ODETerm

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return self.solver.interpolation_cls

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.solver.init(terms, t0, t1, y0, args)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        y1, error, *rest = self.solver.step(terms, t0, t1, y0, args, solver_state, made_jump)
        ratios = self.tolerance.ratios(error, y0, y1)  # type: ignore[arg-type]
        if self.switches:
            y1, overshoot = self.switches.amend(t0, t1, y0, y1)
            ratios = ratios._replace(y=jnp.maximum(jnp.abs(ratios.y), overshoot))
        return y1, ratios, *rest


class Controller(diffrax.PIDController):
    """Its next step has a length without a derivative.

    A step that ends at a date changes length with that date. Diffrax makes each step a multiple of the last, so
    after a very short one that derivative would grow tenfold a step, and swamp the result.
    """

    def adapt_step_size(self, *args: Any, **kwargs: Any) -> Any:
        keep, start, end, *rest = super().adapt_step_size(*args, **kwargs)
        return keep, start, lax.stop_gradient(end) + (start - lax.stop_gradient(start)), *rest
