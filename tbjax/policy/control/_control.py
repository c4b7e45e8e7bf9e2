"""The best bounded schedules for chosen parameters, by differentiating through the solve."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..._errors import ParameterError, TbjaxWarning
from ..._notebook import AsTable
from ...core._model import Model
from ...core._paths import Draws
from ...core._start import Start
from ...core.schedules._times import Times
from ...inference._result import Fit
from ...numerics.xla._compiling import announced
from ...solve._run import Run
from ._quadrature import Measure
from ._running_cost import Costing, Rate, RunningCost
from ._search import Aim, ControlOptimum, ControlSearch
from ._steering import Controls, Steering

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Policy(AsTable):
    """`controls[name]` are values at `ts`, joined by straight lines. `model` follows them from `ts[0]`.

    `constraint` is the budget spent or the outcome reached. If it cannot be kept within its limit, `feasible`
    is false, and the policy is the one that comes nearest.
    """

    ts: Float[np.ndarray, " knot"]
    controls: dict[str, Float[np.ndarray, " knot"]]
    objective: float
    constraint: float | None
    limit: float | None
    feasible: bool
    converged: bool
    model: Model

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.controls, pd.Index(self.ts, name="time"))

    def __repr__(self) -> str:
        limited = (
            "" if self.limit is None else f"; {self.constraint:.6g} against the limit of {self.limit:.6g}"
        )
        head = (
            f"Objective {self.objective:.6g}{limited}"
            if self.feasible
            else f"No policy within the bounds meets the limit; the best gives{limited[1:]}"
        )
        return f"{head}{'' if self.converged else ' (NOT converged)'}\n{self.to_frame().round(4)}"


@announced
def optimal_control(
    model: Model | Fit,
    controls: Controls,
    ts: Times,
    objective: Measure | None = None,
    *,
    running_cost: RunningCost | None = None,
    cost: Measure | None = None,
    budget: float | None = None,
    y0: Start | None = None,
    draws: Draws | int | None = None,
    stiff: bool = False,
    max_iterations: int = 400,
) -> Policy:
    """The bounded schedules that minimise an objective, by differentiating through the solve.

    It starts midway between the bounds, and finds a local optimum.

    Args:
        model: A model, or a fit, which then starts from its state at `ts[0]`.
        controls: For each parameter to control, `(low, high)` or a `Control`.
        ts: The times of the schedules' knots. The run starts at the first.
        objective: One number from the run and a mapping of the controls' values at its times. Beside a
            running cost, it is a terminal cost that is added to it.
        running_cost: A cost per unit time, which the solver integrates with the state. It is text in the
            language of model files, over the compartments, the parameters and `N`, or a function `(model, y)`
            of the model at one time and its state. A control's name stands for the parameter's value.
        cost: A function like the objective, to keep within the budget.
        budget: The most that `cost` may be.
        y0: Initial sizes in place of the model's own: some by name, all as an array, or an equilibrium.
        draws: What to average over: draws as in `ensemble` for a model, or how many posterior draws (16) for
            a fit.
        stiff: Whether to use the Rosenbrock method Rodas4 in place of Tsit5, as for rates far apart.
        max_iterations: The optimiser's limit.

    Returns:
        The policy, with its `controls`, its `objective` and the steered `model`.

    Raises:
        ParameterError: If the bounds or the running cost are not valid, or a function gives more than one number.
        UnknownNameError: If a control, or a name in the running cost, is not the model's.
        SolveError: If the model fails midway between the bounds.

    Examples:
        >>> model = tb.get_model("sli_treatment")
        >>> policy = tb.optimal_control(model, {"r_2": (0.5, 1.5)}, [0, 5, 10], lambda run, u: run["I"][-1])
        >>> print(policy.controls["r_2"].round(3))  # when treatment is free, treat all you can
        [1.5 1.5 1.5]
        >>> cost = "I + 2 * (r_2 - 0.5)^2"
        >>> policy = tb.optimal_control(model, {"r_2": (0.5, 1.5)}, np.linspace(0, 20, 41), running_cost=cost)
        >>> print(f"{policy.objective:.2f}")
        33.81
    """
    if (cost is None) != (budget is None):
        raise ParameterError("Give both cost and budget, or neither.")
    if objective is None and running_cost is None:
        raise ParameterError("Give a running_cost, an objective or both.")
    if not (objective is None or callable(objective)):
        raise ParameterError("The objective is a function of (run, controls). Give text as running_cost=.")
    costing = None if running_cost is None else Costing(Rate(running_cost, "running cost"))
    steering = Steering(model, controls, ts, y0, draws, False, stiff, costing)
    measures = [measure for measure in (objective, cost) if measure is not None]
    return _best_policy(steering, Aim(objective, cost, budget), max_iterations, measures)


@announced
def smallest_change(
    model: Model | Fit,
    controls: Controls,
    ts: Times,
    outcome: Callable[[Run], ArrayLike],
    at_most: float,
    *,
    constant: bool = True,
    y0: Start | None = None,
    draws: Draws | int | None = None,
    stiff: bool = False,
    max_iterations: int = 400,
) -> Policy:
    """The least change that brings an outcome down to a limit.

    Its size is the mean square of each control's change as a share of its range.

    Args:
        model: A model, or a fit, which then starts from its state at `ts[0]`.
        controls: For each parameter to control, `(low, high)` or a `Control`.
        ts: The times of the schedules' knots. The run starts at the first.
        outcome: One number from the run.
        at_most: The limit.
        constant: Whether each control keeps one value. Otherwise it may vary over `ts`.
        y0: Initial sizes in place of the model's own: some by name, all as an array, or an equilibrium.
        draws: What to average over: draws as in `ensemble` for a model, or how many posterior draws (16) for
            a fit.
        stiff: Whether to use the Rosenbrock method Rodas4 in place of Tsit5, as for rates far apart.
        max_iterations: The optimiser's limit.

    Returns:
        The policy. If none within the bounds meets the limit, `feasible` is false and it is the one that
        comes nearest.

    Raises:
        ParameterError: If the bounds are not valid, or a function gives more than one number.
        SolveError: If the model fails midway between the bounds.

    Examples:
        >>> model = tb.get_model("sli_treatment")
        >>> policy = tb.smallest_change(model, {"r_2": (0.5, 3)}, [0, 10], lambda run: run["I"][-1], at_most=1)
        >>> print(policy.feasible, f"{policy.constraint:.3f}")
        True 1.000
    """
    steering = Steering(model, controls, ts, y0, draws, constant, stiff)
    present = steering.values(steering.present())

    def effort(_: Run, values: dict[str, Array]) -> ArrayLike:
        at_knots = {name: row[:: (len(row) - 1) // (len(steering.ts) - 1)] for name, row in values.items()}
        return sum(
            jnp.mean(((at_knots[name] - present[name]) / (c.high - c.low)) ** 2)
            for name, c in steering.controls.items()
        )

    def reached(run: Run, _: dict[str, Array]) -> ArrayLike:
        return outcome(run)

    return _best_policy(steering, Aim(effort, reached, at_most), max_iterations, [reached])


def _best_policy(steering: Steering, aim: Aim, iterations: int, written: list[Measure]) -> Policy:
    optimum = ControlSearch(steering, aim, iterations, written).best()
    if not optimum.converged:
        warnings.warn(
            "The control problem did not converge. Raise max_iterations.", TbjaxWarning, stacklevel=3
        )
    return policy_from(steering, optimum, aim.limit, steering.controls)


def policy_from(
    steering: Steering, optimum: ControlOptimum, limit: float | None, controls: Iterable[str]
) -> Policy:
    """With only these controls."""
    rows = steering.values(optimum.u)
    values = {name: np.asarray(rows[name]) for name in controls}
    reached, model = None if limit is None else optimum.constraint, steering.steered(steering.model, values)
    return Policy(
        steering.ts, values, optimum.objective, reached, limit, optimum.feasible, optimum.converged, model
    )
