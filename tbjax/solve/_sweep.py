"""Any function of a model, over many parameter values."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax

from ..core._errors import ParameterError
from ..core._kernel import on_cpu
from ..core._model import Model, require_model
from ..core._paths import assign
from ._blocks import (
    Progress,
    Spread,
    blank_unless,
    flatten_draws,
    join_function,
    map_blocks,
    restore_batch,
    split_function,
)
from ._devices import accelerator_block


def sweep(
    function: Callable[[Any], Any],
    model: Model,
    draws: Mapping[str, Any],
    *,
    block: int | None = None,
    executor: Any = None,
    progress: Progress | None = None,
) -> Any:
    """`function(model)` for each draw, with the draws' axes in front of every array it returns.

    At most `block` draws a core are in memory at once. A draw outside its parameter's range gives NaN. As with
    `jax.jit`, `function` is compiled once, with the values that its global variables have then.
    `executor` is a `concurrent.futures` executor or a Dask client.

    >>> tb.sweep(tb.r0, model, {"beta": np.linspace(0.1, 0.5, 1000)})
    """
    if isinstance(function, Model) or not callable(function):
        raise ParameterError("sweep takes the function first: sweep(function, model, draws).")
    require_model(model, "sweep")
    flat, batch = flatten_draws(model, None, draws)
    spread = Spread(_block_size(math.prod(batch)) if block is None else block, executor, progress)
    static, arrays = split_function(function)
    return restore_batch(map_blocks(_sweep_block, static, (model, arrays), flat, spread), batch)


def _block_size(count: int) -> int:
    """One of very few sizes, because each is compiled separately."""
    if not on_cpu():
        return accelerator_block(count, 1024 if count <= 8 * 65536 else 65536)
    return 64 if count <= 8 * 2048 else 2048


def _sweep_block(static: Any, shared: tuple[Model, Any], draws: dict[str, Any]) -> Any:
    function = join_function(static, shared[1])

    def member(draw: dict[str, Any]) -> Any:
        model, _ = assign(shared[0], None, draw)
        return blank_unless(model._valid(), function(model))

    return jax.vmap(member)(draws)
