"""Compile a whole loop of small operations as one CPU kernel.

XLA's CPU runtime otherwise dispatches each operation by itself, which costs several times the arithmetic.
JAX 0.12 fuses such loops unasked. JAX 0.10 does so for a call that carries an undocumented attribute, which
is used here only on that version, and only with operations known to accept it. No global flag is set.
"""

import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core as jax_core
from jax.flatten_util import ravel_pytree

from ._small_dot import without_dots
from ._status import is_traced

F = TypeVar("F", bound=Callable[..., Any])

_ASK_FOR_FUSION = jax.__version_info__[:2] == (0, 10) and not os.environ.get("TBJAX_NO_FUSION")
_SUPPORTED = frozenset(
    """abs add add_any and argmax argmin atan2 broadcast_in_dim ceil clamp closed_call concatenate cond
    convert_element_type copy cos custom_jvp_call custom_linear_solve div dynamic_slice dynamic_update_slice
    empty empty2 eq exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt
    max min mul ne neg nextafter not or pad pow reduce_and reduce_or reduce_prod rem reshape rev round rsqrt
    scan select_n sign sin slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose
    unstack while xor""".split()  # noqa: SIM905
)
# XLA hands larger products and sums to a library, which cannot be called from inside a kernel.
_MOST_ENTRIES = {"dot_general": 256, "reduce_sum": 4000, "reduce_max": 4000, "reduce_min": 4000}


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def compiler_options() -> dict[str, Any]:
    """For a `jit` that is never traced itself. LLVM avoids 512-bit vectors unless asked."""
    return {"xla_cpu_prefer_vector_width": 512} if on_cpu() and jax.__version_info__ < (0, 13) else {}


def call_fused(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, fused where that is safe. No transformation may be applied to the call."""
    return _call(function, args, lambda fused: fused)


def one_kernel(function: F) -> F:
    """`function` of arrays, fused where that is safe. `vmap` then runs it member by member.

    Members so take only their own number of iterations. Do not differentiate through the result.
    """

    @functools.wraps(function)
    def wrapper(*args: Any) -> Any:
        return _call(function, args, jax.custom_batching.sequential_vmap)

    return cast(F, wrapper)


def _call(function: Callable[..., Any], args: Any, wrap: Callable[..., Any]) -> Any:
    if not on_cpu():
        return function(*args)
    program, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    values = [*program.consts, *jax.tree.leaves(args)]
    traced = {i: value for i, value in enumerate(values) if is_traced(value)}

    def evaluate(traced: dict[int, jax.Array], jaxpr: Any = program.jaxpr) -> list[jax.Array]:
        given = [traced.get(i, value) for i, value in enumerate(values)]
        return jax.core.eval_jaxpr(jaxpr, given[: len(program.consts)], *given[len(program.consts) :])

    def fused(traced: dict[int, jax.Array]) -> list[jax.Array]:
        # XLA aborts on a kernel with an unused argument, or with a lone result large enough to split over
        # threads. Hence the single packed argument and the spare result.
        packed, unpack = ravel_pytree(traced)
        plain = without_dots(program.jaxpr, {})
        results = jax.jit(lambda packed: (evaluate(unpack(packed), plain), packed[:1]))(packed)
        tagged = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return jax.lax.optimization_barrier(tagged)[0]

    run = (
        wrap(fused if _ASK_FOR_FUSION else lambda traced: evaluate(traced))
        if traced and _can_fuse(program.jaxpr)
        else evaluate
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), run(traced))


def _can_fuse(jaxpr: Any) -> bool:
    equations = list(_equations(jaxpr))
    return any(e.primitive.name == "while" for e in equations) and all(map(_is_supported, equations))


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for item in jax.tree.leaves(list(equation.params.values())):
            if isinstance(item, jax_core.Jaxpr | jax_core.ClosedJaxpr):
                yield from _equations(getattr(item, "jaxpr", item))


def _is_supported(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "dot_general":  # which becomes a sum over all its terms
        (summed, _), _ = equation.params["dimension_numbers"]
        terms = equation.outvars[0].aval.size * math.prod(
            equation.invars[0].aval.shape[axis] for axis in summed
        )
        if terms > _MOST_ENTRIES["reduce_sum"]:
            return False
    if name in _MOST_ENTRIES:
        return all(v.aval.size <= _MOST_ENTRIES[name] or v.aval.dtype == "int64" for v in equation.invars)
    return name in _SUPPORTED
