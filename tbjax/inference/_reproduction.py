"""R0 of a fitted model over time."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..analysis._disease_free import has_infection
from ..analysis._r0 import r0_and_status
from ..core._errors import ModelError
from ..core._model import Model
from ..core._paths import assign, look_up
from ..core._times import decimal_years
from ..models._natural_history import NaturalHistory
from ..solve._blocks import Spread, map_blocks
from ._uncertainty import TAILS

if TYPE_CHECKING:
    import pandas as pd

    from ._result import Fit

_MOST_DRAWS = 400
_MOST_TIMES = 60


def r0_table(fit: "Fit", times: Any) -> "pd.DataFrame":
    import pandas as pd

    if times is None:
        middles = np.unique(np.concatenate([target.series.middle for target in fit.targets]))
        count = min(len(middles), _MOST_TIMES) if fit.model._schedules else 1
        times = middles[np.linspace(0, len(middles) - 1, count).round().astype(int)]
    times = np.atleast_1d(np.asarray(decimal_years(times), float))
    model, y0 = fit.model._split()
    draws: Any = fit.draws if fit._uncertainty else dict.fromkeys(model.compartments)
    count = len(fit._uncertain.y0) if fit._uncertainty else 0
    kept = (
        np.arange(count)
        if count <= _MOST_DRAWS or len(times) == 1
        else np.arange(_MOST_DRAWS) * count // _MOST_DRAWS
    )
    # The best fit goes first, and every draw is paired with every time.
    rows = {
        path: np.concatenate([[look_up(model, y0, path)], *([draws[path][kept]] if count else [])])
        for path in draws
    }
    members = (
        {path: np.repeat(value, len(times), 0) for path, value in rows.items()},
        np.tile(times, len(kept) + 1),
    )
    try:
        values = (
            np.asarray(map_blocks(_r0_block, None, (model, y0), members, Spread(256)))
            if has_infection(model)
            else members[1] * np.nan
        )
    except ModelError:  # no flow is marked as an infection
        values = members[1] * np.nan
    best, *drawn = values.reshape(-1, len(times))
    low, high = np.quantile(drawn, TAILS, axis=0) if count else (np.nan, np.nan)
    return pd.DataFrame({"time": times, "r0": best, "lo": low, "hi": high})


def _r0_block(_: None, shared: tuple[Model, jax.Array], members: Any) -> jax.Array:
    def member(draw: dict[str, jax.Array], time: jax.Array) -> jax.Array:
        model, y0 = assign(*shared, draw)
        model = model.at(time)
        return r0_and_status(
            model._with({"importation": 0.0 * time}) if isinstance(model, NaturalHistory) else model, y0
        )[0]

    return jax.vmap(member)(*members)
