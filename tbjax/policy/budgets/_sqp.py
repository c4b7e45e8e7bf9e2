"""Find the shares that make one value least, with others within their limits."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize

from ..._errors import ParameterError
from .._scenario import Scenario, charges

_OVERSTEP = 1e-5  # the share of a limit that is put down to rounding

Shares = Float[np.ndarray, " share"]
Limits = Float[np.ndarray, " limit"]
Means = Callable[[Shares], tuple[Float[np.ndarray, " 1+limit"], Float[np.ndarray, "1+limit share"]]]
"""What is to be least and then what is limited, and their slopes."""


class BestShares(NamedTuple):
    """`shares` is None if none were found within the limits."""

    shares: Shares | None
    converged: bool


def check_options(options: Sequence[Scenario], draws: int) -> None:
    if not (isinstance(draws, int | np.integer) and draws > 0):
        raise ParameterError(f"draws must be a whole number of at least 1, not {draws!r}.")
    if not options:
        raise ParameterError("A budget needs at least one scenario to be spent on.")
    for option in options:
        if not charges(option):
            raise ParameterError(f"No change of {option.name!r} has a cost, so a budget cannot limit it.")


def best_within(
    evaluate: Means, limits: Limits, starts: Sequence[Shares], most: Shares, tolerance: float = 1e-6
) -> BestShares:
    """By sequential quadratic programming (Kraft 1988), which with so few unknowns needs few solves."""
    slopes, sizes = evaluate(starts[0])[1], np.where(limits == 0, 1.0, np.abs(limits))
    # With its share in these units, each spends about a budget, and the best changes the objective by about 1.
    units = 1 / np.max((slopes[1:] / sizes[:, None])[limits > 0], 0, initial=1.0)
    scale = np.abs(slopes[0] * units * most).max() or 1.0

    def search(start: Shares) -> optimize.OptimizeResult:
        left = {
            "type": "ineq",
            "fun": lambda x: (limits - evaluate(x * units)[0][1:]) / sizes,
            "jac": lambda x: -evaluate(x * units)[1][1:] * units / sizes[:, None],
        }
        return optimize.minimize(
            lambda x: evaluate(x * units)[0][0] / scale,
            start / units,
            jac=lambda x: evaluate(x * units)[1][0] * units / scale,
            bounds=[(0, end) for end in most / units],
            constraints=[left] * bool(len(limits)),
            method="SLSQP",
            options={"ftol": tolerance, "maxiter": 40},
        )

    results = list(map(search, starts))
    found = [*starts, *(np.clip(result.x * units, 0, most) for result in results)]
    allowed = [shares for shares in found if (evaluate(shares)[0][1:] <= limits + _OVERSTEP * sizes).all()]
    best = min(allowed, key=lambda shares: evaluate(shares)[0][0], default=None)
    return BestShares(best, any(result.success for result in results))


def best_if_linear(
    values: Float[np.ndarray, " 1+limit"],
    slopes: Float[np.ndarray, "1+limit share"],
    shares: Shares,
    limits: Limits,
    most: Shares,
) -> tuple[Shares, float] | None:
    """The best shares and their objective, if all went on as it does at `shares`. None if nothing is allowed."""
    sizes = np.maximum(np.abs(slopes).max(1), 1e-300)
    found = optimize.linprog(
        slopes[0] / sizes[0],
        slopes[1:] / sizes[1:, None] if len(limits) else None,
        (limits - values[1:]) / sizes[1:] + 1e-9 if len(limits) else None,
        bounds=np.column_stack([-shares, most - shares]),
    )
    return (np.clip(shares + found.x, 0, most), values[0] + slopes[0] @ found.x) if found.success else None
