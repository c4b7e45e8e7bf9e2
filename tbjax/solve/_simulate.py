"""One trajectory, on Diffrax."""

import contextlib
import dataclasses
import functools
import sys
import threading
from collections.abc import Iterator
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import lax

from ..core._errors import SolveError
from ..core._field import count_layout
from ..core._model import Model, require_model
from ..core._status import eager_failure
from ._amended import Amended, Controller
from ._diagnosis import explain_failure, warn_of_underflow
from ._differentiable import solve_differentiably
from ._rodas import Rodas4
from ._run import Run
from ._switches import Switches
from ._system import (
    OVERFLOW,
    Equations,
    Problem,
    Settings,
    Solution,
    from_origin,
    is_valid,
    make_problem,
    shortest_step,
)
from ._tolerance import Tolerance

_SWITCH_LOCK = threading.RLock()


def simulate(
    model: Model,
    ts: Any,
    y0: Any = None,
    *,
    rtol: float = 1e-8,
    atol: float | None = None,
    stiff: bool = False,
    max_steps: int = 100_000,
) -> Run:
    """Integrate the model from `ts[0]` and report it at `ts`, with every flow's count between those times.

    `y0` maps some or all compartments to initial sizes. `atol` follows the population's size unless given.
    `stiff` swaps Tsit5 for the Rosenbrock method Rodas4. The result works under `jit`, `vmap`, `grad` and `jacfwd`.

    >>> run = tb.simulate(model, np.arange(2000, 2021))
    >>> run["I"], run.counts("incidence")
    """
    require_model(model, "simulate")
    problem = make_problem(model, y0, ts, rtol)
    shifted, origin = from_origin(problem)
    settings = Settings((), atol, max_steps, stiff, origin)
    run = _simulate(shifted, settings)
    if failure := eager_failure(run.status):
        reason = explain_failure(
            problem, failure, lambda ts: _simulate(shifted._replace(ts=ts - origin), settings)
        )
        raise SolveError(f"{model._name} could not be simulated: {reason}.")
    warn_of_underflow(problem.model, run)
    return run


@functools.partial(jax.jit, static_argnums=1)
def _simulate(problem: Problem, settings: Settings) -> Run:
    flows = count_layout(problem.model)
    settings = dataclasses.replace(settings, counted=flows.names)
    solution, status = solve_differentiably(solve_with_diffrax, problem, settings)
    return Run(
        problem.ts + settings.origin, solution.ys, status, solution.counts, problem.model._layout, flows
    )


def _largest(tree: Any) -> jax.Array:
    sizes = jnp.concatenate([jnp.abs(leaf).ravel() for leaf in jax.tree.leaves(tree)])
    return jnp.where(jnp.isnan(sizes), jnp.inf, sizes).max()


@contextlib.contextmanager
def _without_host_checks() -> Iterator[None]:
    """Trace Diffrax without its run-time checks, which `is_valid` repeats for each member.

    They are host callbacks, which rule out the persistent cache and export for a GPU. Equinox has only a
    global switch. The precision setting keeps what is traced here out of other callers' caches.
    """
    with _SWITCH_LOCK, jax.default_matmul_precision("highest"):
        errors = sys.modules.get("equinox._errors")
        usual = getattr(errors, "EQX_ON_ERROR", None)
        if usual is not None:
            setattr(errors, "EQX_ON_ERROR", "off")  # noqa: B010
        try:
            yield
        finally:
            if usual is not None:
                setattr(errors, "EQX_ON_ERROR", usual)  # noqa: B010


@_without_host_checks()
def solve_with_diffrax(
    problem: Problem, settings: Settings, direction: Problem | None, reverse: bool
) -> tuple[Solution, jax.Array]:
    valid = is_valid(problem)
    equations = Equations(problem, settings, direction, reverse)
    # Diffrax would raise for the whole batch on one member's bad times.
    ts = jnp.where(valid, problem.ts, jnp.arange(len(problem.ts)))
    solver = Amended(
        # Diffrax would choose the kind of scan itself, but cannot see through a wrapper.
        Rodas4() if settings.stiff else diffrax.Tsit5(scan_kind=None if reverse else "lax"),
        Tolerance(problem, settings),
        Switches(problem, settings, equations, derivatives=direction is not None),
    )
    controller: Any = Controller(rtol=0.0, atol=1.0, norm=_largest, dtmin=shortest_step(ts))
    jumps = problem.model._jumps()
    if jumps.size:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jnp.where(valid, jumps, -1.0))

    def hopeless(t: Any, y: Any, args: Any, **_: Any) -> jax.Array:
        return ~(valid & (_largest(lax.stop_gradient(y.y)) < OVERFLOW))

    result = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: equations.field(equations.forcing(t), y)),
        solver,
        ts[0],
        ts[-1],
        lax.stop_gradient(ts[-1] - ts[0]) * 1e-6,
        equations.start(),
        saveat=diffrax.SaveAt(ts=ts, fn=lambda t, y, _: (y.y, y.counts)),
        stepsize_controller=controller,
        adjoint=diffrax.RecursiveCheckpointAdjoint(256) if reverse else diffrax.ForwardMode(),
        event=diffrax.Event(hopeless),
        max_steps=settings.max_steps,
        throw=False,
    )
    ys, cumulative = result.ys  # type: ignore[misc]
    ys = jnp.where(result.result == diffrax.RESULTS.successful, ys, jnp.nan)
    return Solution(ys, jnp.diff(cumulative, axis=0)), result.result != diffrax.RESULTS.max_steps_reached
