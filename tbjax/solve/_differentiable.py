"""Give a solver both forward and reverse derivatives, so that nobody has to choose an adjoint."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from ..core._derivatives import Arrays, linear_map, mark_failed
from ..core._kernel import one_kernel
from ..core._model import Model
from ..core._status import Status
from ._system import Problem, Settings, Solution, probe_direction, shortest_step
from ._tolerance import judge

Solver = Callable[[Problem, Settings, Problem | None, bool], tuple[Solution, jax.Array]]
"""Takes the problem, the settings, a probe direction, and whether reverse mode will pass through it.
Returns the solution, not finite if it broke down, and whether there were enough steps."""


def solve_differentiably(solver: Solver, problem: Problem, settings: Settings) -> tuple[Solution, jax.Array]:
    """The solution, NaN where it failed, and its status."""
    if settings.origin:
        problem = problem._replace(model=problem.model._with_dates(lambda dates: dates - settings.origin))
    leaves, structure = jax.tree.flatten(problem)

    @jax.custom_jvp
    def solve(leaves: list[jax.Array]) -> tuple[Solution, jax.Array]:
        problem = jax.tree.unflatten(structure, leaves)
        solution, finished = one_kernel(lambda problem: solver(problem, settings, None, False))(problem)
        return solution, judge(problem, settings, solution, finished)

    def solve_jvp(primals: Any, tangents: Any) -> Any:
        solution, status = solve(*primals)
        ok = status == Status.OK
        moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents[0]]
        pushes = [jnp.where(ok, tangent, 0.0) for tangent, moves in zip(tangents[0], moving) if moves]
        forward, backward = _linearised(solver, settings, structure, moving)
        changes = linear_map(forward, backward, primals[0], pushes, solution)
        no_change = jax.custom_derivatives.zero_from_primal(status, symbolic_zeros=True)
        return (solution, status), (Solution(*changes), no_change)

    solve.defjvp(solve_jvp, symbolic_zeros=True)
    solution, status = solve(leaves)
    return mark_failed(solution, status == Status.OK, problem), status


def _linearised(solver: Solver, settings: Settings, structure: Any, moving: list[bool]) -> tuple[Any, Any]:
    def as_function(point: Arrays, reverse: bool) -> tuple[Callable[..., Arrays], list[jax.Array]]:
        direction = probe_direction(structure.unflatten(point), moving)

        def solve(*changed: jax.Array) -> Arrays:
            supply = iter(changed)
            leaves = [next(supply) if moves else leaf for leaf, moves in zip(point, moving)]
            problem = structure.unflatten(leaves)
            problem = problem._replace(model=_without_ties(problem.model, changed, problem.ts))
            solution, finished = solver(problem, settings, direction, reverse)
            # This solve takes its own steps, and can fail where the plain one did not.
            return [part * jnp.where(finished, 1.0, jnp.nan) for part in solution]

        return solve, [leaf for leaf, moves in zip(point, moving) if moves]

    def forward(point: Arrays, tangents: Arrays) -> Arrays:
        return jax.jvp(*as_function(point, False), list(tangents))[1]

    def backward(point: Arrays, cotangents: Arrays) -> Arrays:
        solve, inputs = as_function(point, True)
        return jax.vjp(solve, *inputs)[1](list(cotangents))

    return forward, backward


def _without_ties(model: Model, moving: Arrays, ts: jax.Array) -> Model:
    """The model with each date that is among the `moving` arrays put off by its own few units in the last place.

    A solver moves the end of a step with a date. If two dates, or a date and a saved time, shared one end, it
    could follow only one of them.
    """
    ranks = itertools.count(1)
    unit = shortest_step(ts) * (16 if ts.dtype == jnp.float64 else 2)

    def put_off(dates: jax.Array) -> jax.Array:
        return dates + unit * next(ranks) ** 1.5 if any(dates is array for array in moving) else dates

    return model._with_dates(put_off, lengths_too=True)
