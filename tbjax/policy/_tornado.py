"""What the result of one mix depends on: assumed effects, prices, DALY weights and fitted parameters."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import ParameterError
from .._printable import rounded
from .._waits import tell_stage
from ..core._model import Model
from ..core._paths import is_initial_size
from ..inference._result import calibration_of
from ._accounts import DISCOUNTED, UNDISCOUNTED, Costed
from ._changes import effects_of, title_of
from ._comparison import Comparison
from ._scenario import BASELINE, Scenario, applied
from ._simulator import Sample, some_draws, with_slopes

if TYPE_CHECKING:
    import pandas as pd

SPREAD = 0.25  # either way, for whatever has no interval
_DRAWS = 32
_LEAST_CORRELATION = 0.3  # one of twenty parameters comes near it by chance, as draws are not independent


class Bar(NamedTuple):
    assumption: str
    kind: str
    low: str
    high: str
    at_low: float
    at_high: float


def result_title(compared: Comparison) -> str:
    return "DALYs averted for the same spending" if compared.costs else "Cases averted"


def tornado_table(compared: Comparison, name: str) -> "pd.DataFrame":
    import pandas as pd

    if not compared.mixes[name].is_on.any():
        raise ParameterError(f"{name!r} changes nothing, so it has no result to depend on anything.")
    tell_stage("Finding what the answer depends on")
    if compared.costs:
        drawn = np.asarray(compared.costs[name].dalys_averted)[:, DISCOUNTED].sum((1, 2))
    else:
        drawn = (compared.counts[BASELINE]["cases"] - compared.counts[name]["cases"]).sum(1)
    result = float(drawn.mean())
    bars = [*_effects(compared, name, result), *_fitted(compared, drawn)]
    bars += _prices_and_weights(compared, compared.costs[name], result) if compared.costs else ()
    bars = [bar for bar in bars if bar.at_low != bar.at_high]
    bars.sort(key=lambda bar: -abs(bar.at_high - bar.at_low))
    table = pd.DataFrame(bars, columns=Bar._fields)
    table.insert(4, "result", result)
    return table


def _effects(compared: Comparison, name: str, result: float) -> Iterator[Bar]:
    """By exact gradients, through the epidemic, of the means over some draws."""
    simulator, mix = compared.simulator, compared.mixes[name]
    assumed = [
        (place, number, field, own)
        for place, scenario in enumerate(simulator.scenarios)
        for number, step in enumerate(scenario.changes)
        for field, own in effects_of(step).items()
        if mix.is_on[place]
    ]

    def measure(factors: Float[Array, " effect"], sample: Sample) -> Float[Array, "draw 2"]:
        scales: dict[int, dict[int, dict[str, Array]]] = {}
        for (place, number, field, _), factor in zip(assumed, factors):
            scales.setdefault(place, {}).setdefault(number, {})[field] = factor
        outcomes = simulator.outcomes(mix, sample, scales)
        if not outcomes.ledger:
            averted = (sample.baseline.counts["cases"] - outcomes.counts["cases"]).sum(1)  # type: ignore[union-attr]
            return jnp.stack([averted, jnp.ones_like(averted)], 1)
        own = sample.costed(outcomes)
        return jnp.stack(
            [own.dalys_averted[:, DISCOUNTED].sum((1, 2)), own.gross_spending[:, UNDISCOUNTED].sum(1)], 1
        )

    if not assumed:
        return
    sample = some_draws(compared.sample.at_mean_prices(), slice(_DRAWS))
    values, slopes = (part.mean(0) for part in with_slopes(measure)(np.ones(len(assumed)), sample))
    of_gain, of_spending = slopes / np.where(values == 0, np.inf, values)[:, None]
    for (place, number, field, own), elasticity in zip(assumed, of_gain - of_spending):
        scenario = simulator.scenarios[place]
        tries = min(SPREAD, own.most - 1) * np.linspace(1, 0, 6)
        up = next(
            more for more in tries if _is_allowed(scenario, simulator.model, {number: {field: 1 + more}})
        )
        step = f"{title_of(scenario.changes[number])}, " * (len(scenario.changes) > 1 or field == "effect")
        ends = result * (1 + elasticity * np.array([-SPREAD, up]))
        title = f"{scenario.name}: {step}{field} ({own.value})"
        yield Bar(title, "assumed effect", f"{SPREAD:.0%} weaker", f"{up:.0%} stronger", *ends)


def _is_allowed(scenario: Scenario, model: Model, scales: dict[int, dict[str, float]]) -> bool:
    try:
        applied(scenario, model, scales)
    except ParameterError:
        return False
    return True


def _prices_and_weights(compared: Comparison, own: Costed, result: float) -> Iterator[Bar]:
    """Spending and DALYs are linear in these, so the ends are exact."""
    accounts, prices = compared.simulator.priced, compared.sample.prices
    assert prices
    gross = float(own.gross_spending[:, UNDISCOUNTED].sum(1).mean())
    usual = np.array([1 - SPREAD, 1 + SPREAD])
    less, more = f"{SPREAD:.0%} less", f"{SPREAD:.0%} more"

    def with_spending(part: float, factors: np.ndarray) -> np.ndarray:
        return result * gross / (gross + part * (factors - 1)) if gross > 0 else np.full(2, result)

    spent, named = own.spending[:, UNDISCOUNTED].sum(2).mean(0), dict[str, list[int]]()
    for place, line in enumerate(accounts.lines):
        named.setdefault(f"{line.programme}: {line.charge.name}", []).append(place)
    for title, places in named.items():
        price, mean = accounts.lines[places[0]].charge.price, float(prices.lines[:, places[0]].mean())
        ends = np.array(price) if isinstance(price, tuple) else mean * usual
        if mean:
            results = with_spending(spent[np.array(places)].sum(), ends / mean)  # type: ignore[arg-type]
            yield Bar(title, "price", rounded(ends[0]), rounded(ends[1]), *results)
    extra = float(own.extra_care[:, UNDISCOUNTED].sum(1).mean())
    yield Bar("prices of care", "price", less, more, *with_spending(extra, usual))
    for item, part in zip(accounts.weights, own.dalys_averted[:, DISCOUNTED].sum(2).mean(0)):
        yield Bar(f"DALYs of {item}", "DALY weight", less, more, *(result + part * (usual - 1)))


def _fitted(compared: Comparison, drawn: Float[np.ndarray, " draw"]) -> Iterator[Bar]:
    """By the slope across the posterior, where the others move with each. Moved alone, one would undo the fit."""
    for name, values in _fitted_numbers(compared):
        correlation = np.corrcoef(values, drawn)[0, 1] if values.std() and drawn.std() else 0.0
        if abs(correlation) > max(_LEAST_CORRELATION, 3 / np.sqrt(len(drawn))):
            ends = np.quantile(values, [0.025, 0.975])
            results = drawn.mean() + correlation * drawn.std() / values.std() * (ends - values.mean())
            yield Bar(name, "fitted", rounded(ends[0]), rounded(ends[1]), *results)


def _fitted_numbers(compared: Comparison) -> Iterator[tuple[str, Float[np.ndarray, " draw"]]]:
    """Each constant, and the last level and slope of each trend."""
    setup, draws = calibration_of(compared.simulator.fit).setup, compared.sample.draws
    for path in setup.parameter_paths:
        # The sizes there are those of the year in which the scenarios branch off.
        if draws[path].ndim == 1 and not is_initial_size(setup.model, path):
            yield path, np.asarray(draws[path])
    for name in setup.trends:
        knots = setup.knots(name)
        before, last = np.asarray(draws[f"{name}.values"])[:, len(knots) - 2 : len(knots)].T
        yield f"{name} in {knots[-1]:g}", last
        yield f"yearly change in {name} before {knots[-1]:g}", (last - before) / (knots[-1] - knots[-2])
