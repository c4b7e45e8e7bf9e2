"""Properties that need no oracle, on random models. TBJAX_RANDOM_MODELS=0:300 runs more of them."""

import os
import warnings

import jax
import numpy as np
import pytest
from helpers import central_difference
from random_models import Recipe

import tbjax as tb

SEEDS = range(*map(int, os.environ.get("TBJAX_RANDOM_MODELS", "0:6").split(":")))
TS = np.array([0.0, 1, 4, 12, 30])


def assert_close(found, expected, rtol, floor=1e-12):
    """`floor` is relative to the largest size that each compartment has."""
    assert np.shape(found) == np.shape(expected)
    allowed = rtol * np.abs(expected) + floor * np.abs(np.atleast_2d(expected)).max(0)
    assert (np.abs(found - expected) <= allowed).all(), f"{found}\nis not\n{expected}"


def check_threshold(plain, other):
    r0, healthy = float(tb.r0(plain.model)), tb.disease_free(other.model)
    assert tb.r0(other.model) == pytest.approx(r0, rel=1e-9)
    assert healthy.stable == (r0 < 1)
    start = {**healthy.state, other.names["I"]: 1e-120 * healthy[other.names["S"]]}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cases = tb.simulate(other.model, other.times([0, 1, 2, 300, 600]), start)[other.names["I"]]
    middle, last = (float(np.sum(cases[i]) / np.sum(cases[0])) for i in (-2, -1))
    assert abs(r0 - 1) < 0.1 or (last > 1e30 or last > max(middle, 1e-100)) == (r0 > 1)


def check_trajectory(plain, other):
    found = other.plain(tb.simulate(other.model, other.times(TS)))
    assert_close(found, plain.recipe.by_scipy(TS), 1e-4 if plain.recipe.treatment == "switch" else 1e-5, 1e-9)


def check_derivatives(plain, other):
    recipe, model, ts = plain.recipe, other.model, other.times(TS)

    def trajectory(beta):
        run = tb.ensemble(model, {"beta": beta[None]}, ts, rtol=1e-10)
        return {name: run[name][0] for name in model.compartments}

    found, slopes = jax.jvp(trajectory, (model.beta,), (np.ones(()),))
    exact = recipe.by_scipy(TS)
    assert_close(other.plain(found), exact, 1e-6, 1e-9)
    differences = central_difference(lambda beta: recipe.by_scipy(TS, beta), recipe.beta, 1e-5)
    # As elasticities, since some sizes do not depend on beta at all.
    np.testing.assert_allclose(
        *((x / np.abs(exact).max(0).clip(1e-200)) for x in (other.plain(slopes), differences)), 1e-3, 1e-5
    )
    slope = jax.grad(tb.r0)(model).gamma
    assert slope == pytest.approx(
        central_difference(lambda x: tb.r0(plain.model.replace(gamma=x)), recipe.gamma), 1e-6
    )


def check_equilibria(plain, other):
    found, others = tb.equilibria(plain.model), tb.equilibria(other.model)
    pairs = [
        sorted(
            ((one.plain(e).tolist(), e.stable) for e in listed), key=lambda pair: np.float32(pair[0]).tolist()
        )
        for one, listed in ((plain, found), (other, others))
    ]
    assert [stable for _, stable in pairs[0]] == [stable for _, stable in pairs[1]]
    assert_close(*(np.array([state for state, _ in listed]) for listed in pairs), 1e-7)
    assert tb.r0(plain.model) < 1 or plain.recipe.treatment == "switch" or len(found) > 1
    for equilibrium in others:
        run = tb.simulate(other.model, other.times(TS / 10), equilibrium)
        assert_close(other.plain(run)[-1], other.plain(equilibrium), 1e-6)


def check_diagram(plain, other):
    diagram = tb.continuation(other.model, "beta", (0, plain.recipe.beta))
    ends = [
        (other.plain({name: branch[name][i] for name in other.model.compartments}), branch.stable[i])
        for branch in diagram.branches
        for i in (0, -1)
        if branch.values[i] == plain.recipe.beta
    ]
    exact = [(plain.plain(e), e.stable, e.state) for e in tb.equilibria(plain.model)]
    matches = np.array([[np.allclose(y, z, 1e-6, 0) and a == b for z, b, _ in exact] for y, a in ends])
    # Branches on which a whole population has died out are not sought.
    alive = [(state["S"] > 0).all() and state.get("Sv", 1) > 0 for *_, state in exact]
    assert diagram.complete and (matches.sum(1) == 1).all() and (matches.sum(0)[alive] == 1).all()
    for point in diagram.special_points():
        if point.kind == "branch":
            matrix = tb.next_generation(plain.model.replace(beta=point.value)).K
            assert np.abs(np.linalg.eigvals(matrix) - 1).min() < 1e-8


@pytest.mark.parametrize("seed", SEEDS)
def test_random_model(seed):
    """Compilation is the cost, so every model gets the quick checks, and every second one a slow check."""
    recipe = Recipe(seed)
    print(recipe)
    plain, other = recipe.build(), recipe.build(respelt=True).in_other_units()
    check_threshold(plain, other)
    check_trajectory(plain, other)
    slow = {0: check_derivatives, 2: check_equilibria, 4: check_diagram}.get(seed % 6)
    if slow is check_diagram and recipe.treatment in ("capped", "switch"):
        slow = check_derivatives  # a branch ends at a corner or a jump, and says so
    if slow:
        slow(plain, other)
    if seed % 10 == 9:
        jax.clear_caches()  # a process may hold only so many compiled programs
