"""From flows to rates of change."""

import dataclasses
import functools
import traceback
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ._errors import ModelError, unknown
from ._flows import Flow, Infection
from ._program import Program, flatten
from ._schedules import shape_of
from ._state import Layout, State

if TYPE_CHECKING:
    from ._model import Model


_PLAIN_PYTHON = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def evaluate_flows(model: "Model", y: Any) -> list[Flow]:
    """The model's flows, checked, at a flat state or a mapping of sizes."""
    layout = model._layout
    state = State(layout, y if isinstance(y, dict) else layout.split(jnp.asarray(y)))
    try:
        with jax.default_matmul_precision("highest"):  # a GPU would multiply float32 matrices to three digits
            flows = model.flows(state)
    except _PLAIN_PYTHON as error:
        raise ModelError(_plain_python_complaint(model, error)) from error
    if not isinstance(flows, Sequence) or not all(isinstance(flow, Flow) for flow in flows):
        raise ModelError(f"{model._name}.flows must return a list of tb.Flow and tb.Infection.")
    return [_checked(flow, layout) for flow in flows]


def _plain_python_complaint(model: "Model", error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if "-packages" not in frame.filename] or frames
    place = f" in `{own[-1].line}` (line {own[-1].lineno})" if own[-1].line else f" at line {own[-1].lineno}"
    return (
        f"A rate of {model._name} uses plain Python or NumPy on a compartment or parameter{place}. "
        "Write it with jax.numpy: jnp.where(test, a, b) for `if`, & and | for `and` and `or`, "
        "jnp.maximum and jnp.minimum for max and min, and jnp.exp for math.exp or np.exp."
    )


def _checked(flow: Flow, layout: Layout) -> Flow:
    ends = [end for end in (flow.source, flow.target) if end is not None]
    if not ends:
        raise ModelError(f"Flow {flow.name!r} needs a source or a target.")
    shapes = dict(zip(layout.names, layout.shapes))
    for end in ends:
        if end not in shapes:
            raise unknown("compartment", end, layout.names, f"flow {flow.name!r}")
    try:
        rate = jnp.asarray(flow.rate)
        rate = rate if jnp.issubdtype(rate.dtype, jnp.floating) else rate.astype(float)
    except (TypeError, ValueError):
        raise ModelError(f"The rate of flow {flow.name!r} is not a number: {flow.rate!r}.") from None
    vectors = [shapes[end] for end in ends if shapes[end]]
    fits = all(shape == rate.shape for shape in vectors) if vectors else rate.ndim == 0
    if not (fits or (len(vectors) == 2 and rate.shape == vectors[0] + vectors[1])):
        wanted = f"one value a group, shape {vectors[0]}" if vectors else "a single number"
        raise ModelError(f"The rate of flow {flow.name!r} has shape {rate.shape}, but it must be {wanted}.")
    return dataclasses.replace(flow, rate=rate)


def _leaving(flow: Flow, shape: tuple[int, ...]) -> jax.Array:
    return flow.rate.sum(tuple(range(len(shape), flow.rate.ndim))) if flow.rate.shape != shape else flow.rate


def _arriving(flow: Flow, shape: tuple[int, ...]) -> jax.Array:
    return flow.rate.sum(tuple(range(flow.rate.ndim - len(shape)))) if flow.rate.shape != shape else flow.rate


def _add(terms: list[jax.Array], shape: tuple[int, ...]) -> jax.Array:
    return sum(terms[1:], terms[0]) if terms else jnp.zeros(shape)


def inflows(flows: Sequence[Flow], layout: Layout) -> list[jax.Array]:
    return [
        _add([_arriving(flow, shape) for flow in flows if flow.target == name], shape)
        for name, shape in zip(layout.names, layout.shapes)
    ]


def outflows(flows: Sequence[Flow], layout: Layout) -> list[jax.Array]:
    return [
        _add([_leaving(flow, shape) for flow in flows if flow.source == name], shape)
        for name, shape in zip(layout.names, layout.shapes)
    ]


def net_changes(flows: Sequence[Flow], layout: Layout) -> list[jax.Array]:
    return [gain - loss for gain, loss in zip(inflows(flows, layout), outflows(flows, layout))]


def flow_totals(flows: Sequence[Flow], names: Sequence[str]) -> list[jax.Array]:
    """The summed rate of each name: by arriving group, or one number if the flows' shapes differ."""
    totals = []
    for name in names:
        named = [flow for flow in flows if name in flow.names]
        shapes = {flow.rate.shape[-1:] for flow in named}
        shape = shapes.pop() if len(shapes) == 1 else ()
        totals.append(_add([_arriving(flow, shape) for flow in named], shape))
    return totals


def rates_of_change(model: "Model", y: Any, counted: Sequence[str] = ()) -> tuple[jax.Array, jax.Array]:
    """dy/dt and the rates of the counted flows, both flat."""
    flows, layout = evaluate_flows(model, y), model._layout
    return layout.join(net_changes(flows, layout)), layout.join(flow_totals(flows, counted))


def vector_field(model: "Model", y: Any) -> jax.Array:
    return rates_of_change(model, y)[0]


def flow_program(model: "Model", lanes: int = 0) -> Program:
    """The flows as operations, traced once. The last `lanes` axes of the model's arrays are ignored."""
    leaves, structure = jax.tree.flatten(model._without_initial())
    shapes = tuple(np.shape(leaf)[: np.ndim(leaf) - lanes] for leaf in leaves)
    return _trace(structure, shapes, jnp.result_type(float))


@functools.lru_cache(maxsize=256)
def _trace(structure: Any, shapes: tuple[tuple[int, ...], ...], dtype: Any) -> Program:
    model = jax.tree.unflatten(structure, [np.zeros(shape, dtype) for shape in shapes])
    layout, outline = model._layout, list[Flow]()

    def rates(parameters: list[jax.Array], sizes: list[jax.Array]) -> list[jax.Array]:
        flows = evaluate_flows(
            model._with(dict(zip(model.parameters, parameters))), dict(zip(layout.names, sizes))
        )
        outline.extend(dataclasses.replace(f, rate=jax.ShapeDtypeStruct(f.rate.shape, dtype)) for f in flows)
        return [flow.rate for flow in flows]

    parameters = [jax.ShapeDtypeStruct(shape_of(value), dtype) for value in model.parameters.values()]
    traced = jax.make_jaxpr(rates)(
        parameters, [jax.ShapeDtypeStruct(shape, dtype) for shape in layout.shapes]
    )
    return flatten(traced, outline, list(model.parameters), layout.names)


def flow_outline(model: "Model") -> list[Flow]:
    """The flows with only the shapes of their rates. Nothing is computed."""
    return list(flow_program(model).flows)


def count_layout(model: "Model", names: Sequence[str] | None = None) -> Layout:
    """The layout of the counts of these flows, or of all of them."""
    flows = flow_outline(model)
    known = list(dict.fromkeys(name for flow in flows for name in flow.names))
    shapes = []
    for name in known if names is None else names:
        if name not in known:
            raise unknown("flow", name, known, model._name)
        found = {flow.rate.shape[-1:] for flow in flows if name in flow.names}
        shapes.append(found.pop() if len(found) == 1 else ())
    return Layout("flow", tuple(known if names is None else names), tuple(shapes), tuple(model.groups))


class Channels(NamedTuple):
    """The flows split into single numbers. Ends are indices into the flat state, or -1 for the outside."""

    flows: list[Flow]
    source: np.ndarray
    target: np.ndarray
    is_infection: np.ndarray


def channels(model: "Model") -> Channels:
    layout = model._layout
    flows, sources, targets = [], [], []
    for flow in flow_outline(model):
        source, target = (
            np.array([-1]) if end is None else layout.indices([end]) for end in (flow.source, flow.target)
        )
        flows += [flow] * flow.rate.size
        sources.append(
            np.broadcast_to(source[:, None] if flow.rate.ndim == 2 else source, flow.rate.shape or 1)
        )
        targets.append(np.broadcast_to(target, flow.rate.shape or 1))
    ends = (
        np.concatenate([np.zeros(0, int), *(part.ravel() for part in parts)]) for parts in (sources, targets)
    )
    return Channels(
        flows, next(ends), next(ends), np.array([isinstance(flow, Infection) for flow in flows], bool)
    )


def channel_rates(model: "Model", y: Any) -> jax.Array:
    return model._layout.join(flow.rate for flow in evaluate_flows(model, y))
