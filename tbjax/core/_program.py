"""What a model's `flows` computes, as a flat list of JAX operations on numbered values.

Numbers alone cannot tell that no rate reads a compartment, or where a rate switches. The operations can.
"""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from jax import lax
from jax.extend.core import ClosedJaxpr, Literal, Primitive

from ._flows import Flow

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}


class Operation(NamedTuple):
    primitive: Primitive
    options: Mapping[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.primitive.name

    def apply(self, arguments: Sequence[Any]) -> list[Any]:
        results = self.primitive.bind(*arguments, **self.options)
        return list(results) if self.primitive.multiple_results else [results]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """`parameters`, `compartments`, `constants` and `rates` say which number stands for what."""

    flows: list[Flow]  # with only the shapes of their rates
    parameters: dict[str, int]
    compartments: dict[str, int]
    constants: dict[int, Any]
    operations: list[Operation]
    rates: tuple[int, ...]
    shapes: dict[int, tuple[int, ...]]

    def run(
        self,
        parameters: Mapping[str, Any],
        sizes: Mapping[str, Any],
        apply: Callable[[Operation, list[Any]], list[Any]] = Operation.apply,
    ) -> dict[int, Any]:
        """Every value by its number."""
        values = self.constants | {number: parameters[name] for name, number in self.parameters.items()}
        values |= {number: sizes[name] for name, number in self.compartments.items()}
        for operation in self.operations:
            values.update(zip(operation.outputs, apply(operation, [values[i] for i in operation.inputs])))
        return values


def flatten(
    traced: ClosedJaxpr, flows: list[Flow], parameters: Sequence[str], compartments: Sequence[str]
) -> Program:
    """`traced` takes the parameters and then the compartments, and gives the rates."""
    writer = _Writer()
    inputs = writer.fresh(len(parameters) + len(compartments))
    rates = writer.inline(traced, inputs)
    return Program(
        flows,
        dict(zip(parameters, inputs)),
        dict(zip(compartments, inputs[len(parameters) :])),
        writer.constants,
        _needed(writer.operations, rates),
        rates,
        writer.shapes,
    )


class _Writer:
    def __init__(self) -> None:
        self.numbers = itertools.count()
        self.constants: dict[int, Any] = {}
        self.operations: list[Operation] = []
        self.shapes: dict[int, tuple[int, ...]] = {}

    def fresh(self, count: int) -> tuple[int, ...]:
        return tuple(itertools.islice(self.numbers, count))

    def constant(self, value: Any) -> int:
        number = next(self.numbers)
        self.constants[number] = value
        return number

    def write(self, primitive: Primitive, options: Any, inputs: Sequence[int], count: int) -> tuple[int, ...]:
        self.operations.append(Operation(primitive, options, tuple(inputs), self.fresh(count)))
        return self.operations[-1].outputs

    def inline(self, traced: Any, inputs: Sequence[int]) -> tuple[int, ...]:
        jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(self.constant, constants), *inputs]))

        def number(variable: Any) -> int:
            return self.constant(variable.val) if isinstance(variable, Literal) else known[variable]

        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, self._results(equation, list(map(number, equation.invars)))))
        self.shapes |= {number: getattr(variable.aval, "shape", ()) for variable, number in known.items()}
        return tuple(map(number, jaxpr.outvars))

    def _results(self, equation: Any, inputs: list[int]) -> Sequence[int]:
        name, options = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.inline(options.get("jaxpr") or options["call_jaxpr"], inputs)
        if name == "cond":  # as a `where` over its branches, whose own guards then show
            branches = [self.inline(branch, inputs[1:]) for branch in options["branches"]]
            return [self.write(lax.select_n_p, {}, [inputs[0], *cases], 1)[0] for cases in zip(*branches)]
        return self.write(equation.primitive, options, inputs, len(equation.outvars))


def _needed(operations: list[Operation], results: Sequence[int]) -> list[Operation]:
    wanted, kept = set(results), []
    for operation in reversed(operations):
        if wanted.intersection(operation.outputs):
            wanted.update(operation.inputs)
            kept.append(operation)
    return kept[::-1]
