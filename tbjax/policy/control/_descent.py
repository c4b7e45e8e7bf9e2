"""Minimise a smooth function over the unit box, with at most one inequality.

The method is SciPy's L-BFGS-B (Byrd et al. 1995). SLSQP takes minutes over a few hundred unknowns.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

ObjectiveAndConstraint = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From a point to (objective, constraint), and their two gradients."""

_FEASIBLE = 1e-6
_INSIDE = 1e-10  # how far the search stays from a bound, where a slope may be infinite


def minimise_in_box(
    function: ObjectiveAndConstraint, start: np.ndarray, constrained: bool, iterations: int
) -> tuple[np.ndarray, bool]:
    """The point, and whether it is stationary. Both parts of `function` should be of order 1.

    The constraint, kept at or below zero, is handled by an augmented Lagrangian (Hestenes 1969).
    """
    multiplier, penalty, violation, u = 0.0, 10.0 * constrained, np.inf, start

    def merit(u: np.ndarray) -> tuple[float, np.ndarray]:
        (objective, constraint), gradients = function(u)
        if not constrained:
            return objective, gradients[0]
        force = max(multiplier + penalty * (constraint + _FEASIBLE), 0.0)
        return objective + force**2 / (2 * penalty), gradients[0] + force * gradients[1]

    for _ in range(25):
        u, stationary = _descend(merit, u, iterations)
        if not constrained:
            return u, stationary
        excess = function(u)[0][1] + _FEASIBLE
        slack = abs(max(excess, -multiplier / penalty))
        if slack < _FEASIBLE:
            return u, stationary
        multiplier = max(multiplier + penalty * excess, 0.0)
        penalty, violation = penalty * (5 if slack > violation / 4 else 1), slack
    return u, False


def _descend(
    merit: Callable[[np.ndarray], tuple[float, np.ndarray]], u: np.ndarray, iterations: int
) -> tuple[np.ndarray, bool]:
    u = np.clip(u, _INSIDE, 1 - _INSIDE)
    first = merit(u)[0]

    def change(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = merit(u)
        # NaN would end the search, where a rise only shortens its step.
        return (value - first, gradient) if np.isfinite(value + gradient.sum()) else (1.0, np.zeros(len(u)))

    options = {"maxiter": iterations, "maxcor": 20, "ftol": 1e-13, "gtol": 1e-7 / len(u)}
    bounds = optimize.Bounds(_INSIDE, 1 - _INSIDE)
    if iterations:  # SciPy would take one step regardless
        u = optimize.minimize(change, u, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    gradient = merit(u)[1]
    gap = np.abs(gradient * np.where(gradient > 0, u - _INSIDE, 1 - _INSIDE - u)).sum()
    # The gap is the most that moving every entry to a bound could gain, to first order.
    return np.where(np.abs(u - u.round()) < 2 * _INSIDE, u.round(), u), bool(gap < 1e-3)
