"""Every combination of controls as a strategy, and which of them are worth their cost."""

import dataclasses
import itertools
import math
import warnings
from typing import TYPE_CHECKING

import numpy as np

from ..._errors import ModelError, ParameterError, TbjaxWarning
from ..._notebook import AsTable
from ...core._field import count_layout, flow_outline
from ...core._flows import Infection
from ...core._model import Model, name_of
from ...core._paths import Draws
from ...core._start import Start
from ...core.schedules._times import Times
from ...inference._result import Fit
from ...numerics.xla._compiling import announced
from .._economics import Balance, verdicts_on
from ._control import Policy, policy_from
from ._quadrature import Measure
from ._running_cost import Costing, Rate, RunningCost
from ._search import Aim, ControlOptimum, ControlSearch
from ._steering import Controls, Steering

if TYPE_CHECKING:
    import pandas as pd

NO_CONTROL = "no control"
_MOST_CONTROLS = 6
_SAME_OBJECTIVE = 1e-6  # relative
_IDLE = 1e-4  # of a control's range

Combination = tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Strategies(AsTable):
    """The optimum of each combination of controls, under a name such as `"u_1 + u_2"`.

    `tb.plot` gives the cost-effectiveness plane, and each control under each strategy.

    Attributes:
        policies: Each strategy's policy, as from `optimal_control`, the one with every control last.
        objective: The objective of each, and of `"no control"`.
        cost: What each costs beyond no control.
        averted: What each averts against no control.
        outcome: What is averted: `"infections"`, or the name of a flow.
        without_control: How many of those there are with no control.
    """

    policies: dict[str, Policy]
    objective: dict[str, float]
    cost: dict[str, float]
    averted: dict[str, float]
    outcome: str
    without_control: float

    def to_frame(self) -> "pd.DataFrame":
        """A row for each strategy and for no control, by cost.

        `acer` is the cost for each one averted against no control, and `icer` against the next cheaper strategy
        that is not dominated. Where there is no ICER, `dominance` says why.
        """
        import pandas as pd

        balances = {
            name: Balance(np.array([cost]), np.array([cost]), np.array([self.averted[name]]))
            for name, cost in self.cost.items()
        }
        rows = {
            name: {
                "objective": self.objective[name],
                "cost": self.cost[name],
                "averted": self.averted[name],
                "acer": self.cost[name] / self.averted[name] if self.averted[name] > 0 else math.nan,
                "icer": icer,
                "dominance": verdict,
                "converged": name not in self.policies or self.policies[name].converged,
            }
            for name, (icer, verdict) in verdicts_on(balances).items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("strategy")

    def __repr__(self) -> str:
        table = self.to_frame()
        shown = {title: list(map(_number, table[title])) for title in ("objective", "cost", "averted")}
        shown["ACER"] = list(map(_number, table.acer))
        shown["ICER"] = [verdict or _number(icer) for verdict, icer in zip(table.dominance, table.icer)]
        if not table.converged.all():
            shown["converged"] = ["yes" if converged else "NO" for converged in table.converged]
        head = f"Strategies by cost, against no control ({self.outcome}: {_number(self.without_control)})"
        return f"{head}\n{table[[]].assign(**shown).to_string(index_names=False)}"


def _number(value: float) -> str:
    return "n/a" if math.isnan(value) else f"{value:.6g}"


@announced
def control_strategies(
    model: Model | Fit,
    controls: Controls,
    ts: Times,
    objective: Measure | None = None,
    *,
    running_cost: RunningCost,
    spending: RunningCost | None = None,
    averted: str | None = None,
    y0: Start | None = None,
    draws: Draws | int | None = None,
    stiff: bool = False,
    max_iterations: int = 400,
) -> Strategies:
    """Optimise every combination of controls, and compare their costs and effects.

    A control that a strategy leaves out keeps the model's own value, which need not lie within its bounds.
    "No control" is the model as it is given.

    Args:
        model: A model, or a fit, which then starts from its state at `ts[0]`.
        controls: For each of up to six parameters, `(low, high)` or a `Control`.
        ts: The times of the schedules' knots. The run starts at the first.
        objective: A terminal cost to add, as in `optimal_control`.
        running_cost: The cost per unit time whose integral each strategy minimises, as in `optimal_control`.
        spending: The cost per unit time that the ratios count, in the same form. By default it is the part of
            the running cost that is due to the controls: the running cost, less what it would be in the same
            state with the model's own values.
        averted: The flow whose fall is the effect. By default it is all the `Infection` flows.
        y0: Initial sizes in place of the model's own: some by name, all as an array, or an equilibrium.
        draws: What to average over: draws as in `ensemble` for a model, or how many posterior draws (16) for
            a fit.
        stiff: Whether to use the Rosenbrock method Rodas4 in place of Tsit5, as for rates far apart.
        max_iterations: The optimiser's limit for each strategy.

    Returns:
        The strategies: each one's policy, objective, cost and effect, and in `to_frame()` its ACER and ICER.

    Raises:
        ParameterError: If the bounds or a cost are not valid, or there are too many controls.
        UnknownNameError: If a control, a name in a cost or the flow is not the model's.
        ModelError: If the model has no `Infection` flow, and `averted` names no other.
        SolveError: If the model fails without control, or midway between the bounds.

    Examples:
        >>> model = tb.get_model("sli_treatment")
        >>> controls = {"r_1": (0.02, 0.5), "r_2": (0.5, 1.5)}
        >>> cost = "I + 50 * (r_1 - 0.02)^2 + 2 * (r_2 - 0.5)^2"
        >>> strategies = tb.control_strategies(model, controls, np.linspace(0, 10, 11), running_cost=cost)
        >>> list(strategies.policies)
        ['r_1', 'r_2', 'r_1 + r_2']
        >>> min(strategies.objective, key=strategies.objective.get)
        'r_1 + r_2'
    """
    price = None if spending is None else Rate(spending, "spending")
    costing = Costing(Rate(running_cost, "running cost"), price, compares=True)
    steering = Steering(model, controls, ts, y0, draws, False, stiff, costing)
    _check(steering, averted)
    search = ControlSearch(
        steering, Aim(objective, flow=averted), max_iterations, [objective] if objective else []
    )
    optima = _optima(steering, search)

    named = {" + ".join(combination) or NO_CONTROL: combination for combination in optima}
    policies = {name: policy_from(steering, optima[own], None, own) for name, own in named.items() if own}
    if unsettled := [name for name, policy in policies.items() if not policy.converged]:
        warnings.warn(
            f"These strategies did not converge: {'; '.join(unsettled)}. Raise max_iterations.",
            TbjaxWarning,
            stacklevel=3,
        )
    return Strategies(
        policies,
        objective={name: optima[own].objective for name, own in named.items()},
        cost={name: optima[own].spending - optima[()].spending for name, own in named.items()},
        averted={name: optima[()].events - optima[own].events for name, own in named.items()},
        outcome=averted or "infections",
        without_control=optima[()].events,
    )


def _check(steering: Steering, averted: str | None) -> None:
    if len(steering.controls) > _MOST_CONTROLS:
        raise ParameterError(
            f"{len(steering.controls)} controls make {2 ** len(steering.controls) - 1} strategies. "
            f"Give at most {_MOST_CONTROLS}."
        )
    if averted is not None:
        count_layout(steering.model).place(averted)
    elif not any(isinstance(flow, Infection) for flow in flow_outline(steering.model)):
        raise ModelError(
            f"{name_of(steering.model)} has no Infection flow, so name the flow that is to be averted. "
            f"The flows are: {', '.join(count_layout(steering.model).names)}."
        )


def _optima(steering: Steering, search: ControlSearch) -> dict[Combination, ControlOptimum]:
    names, optima = tuple(steering.controls), dict[Combination, ControlOptimum]()
    own = steering.unchanged()
    for size in range(len(names) + 1):
        for combination in itertools.combinations(names, size):
            optimum = search.best(combination)
            for smaller in itertools.combinations(combination, size - 1) if size else ():
                # The smaller strategy, as a point of this one.
                rival, is_on = optima[smaller], np.repeat(np.isin(names, smaller), steering.shape[1])
                point, margin = np.where(is_on, rival.u, own), _SAME_OBJECTIVE * abs(rival.objective)
                if rival.objective < optimum.objective - margin:  # the optimum may be only a local one
                    again = search.best(combination, np.clip(point, 0, 1))
                    optimum = min(optimum, again, key=lambda found: found.objective)
                added = np.repeat(np.isin(names, combination), steering.shape[1]) & ~is_on
                is_idle = np.abs(optimum.u - own)[added].max() < _IDLE
                if is_idle and abs(optimum.objective - rival.objective) <= margin:
                    # The two are one policy, and an ICER between them would be a ratio of rounding errors.
                    optimum = rival._replace(u=np.clip(point, 0, 1))
            optima[combination] = optimum
    return optima
