"""Costs, DALYs, dominance and budgets, on a model that has closed forms."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tbjax as tb
from tbjax.policy._economics import Balance, verdicts_on

UNTIL, YEARS, RATE = 2029, 9.7, math.log(1.03)


@pytest.fixture
def fit(steady_fit):
    return steady_fit


def present(decay=0.0, rate=RATE):
    """The discounted integral of exp(-decay t) from the start."""
    return -math.expm1(-(rate + decay) * YEARS) / (rate + decay) if rate + decay else YEARS


def test_costs_and_dalys_equal_their_integrals(fit):
    halve = tb.Change("arrivals", 2020.3, multiply=0.5, cost=1000)
    scenario = tb.Scenario([halve], "half", costs={"cure": 7, "I": 2}, dalys={"tb_death": 20})
    economics = tb.project(fit, UNTIL, scenario, thresholds=[50]).economics
    for rate, found in ((RATE, economics.discounted["half"]), (0.0, economics.undiscounted["half"])):
        fewer = fit.samples["arrivals"] / 2 * (present(0, rate) - present(1, rate))  # person-years
        life = -math.expm1(-20 * rate) / rate if rate else 20
        np.testing.assert_allclose(found.spending, 1000 * present(0, rate), rtol=1e-5)
        np.testing.assert_allclose(found.spending - found.cost, (7 * 0.8 + 2) * fewer, rtol=1e-3)
        np.testing.assert_allclose(found.dalys_averted, (0.2 * life + 0.333) * fewer, rtol=1e-3)
    row, own = economics.to_frame().loc["half"], economics.discounted["half"]
    assert row.icer == row.cost_per_daly == pytest.approx(own.cost.mean() / own.dalys_averted.mean())
    assert row.net_benefit_at_50 == pytest.approx(50 * row.dalys_averted - row.cost)
    assert economics.acceptability([0, 1e6]).to_numpy().tolist() == [[1, 0], [0, 1]]
    assert "20 years for each tb_death; 0.333 a year in I" in repr(economics)


def test_a_change_is_not_paid_for_once_it_is_undone(fit):
    def grant(name, *later):
        return tb.Scenario([*later, tb.Change("cure", 2020, to=2, cost=10)], name)

    stopped, raised = (
        grant(name, tb.Change("cure", 2023.1, to=to)) for name, to in (("stopped", 0.8), ("raised", 3))
    )
    found = tb.project(fit, UNTIL, [stopped, raised], discount=0).economics.discounted
    np.testing.assert_allclose(found["stopped"].spending, 31)
    np.testing.assert_allclose(found["raised"].spending, 100)


def test_likely_slips_in_a_projection_are_named(fit):
    late = tb.Change("fatality", 20270, to=0.1)
    scenario = tb.Scenario([tb.Change("cure", 2020, to=2, cost=10), late], dalys={"I": 33.3})
    with pytest.warns(tb.TbjaxWarning) as warned:
        projection = tb.project(fit, str(UNTIL), iter([scenario]), thresholds=50)
    said = " ".join(str(warning.message) for warning in warned)
    assert "starts in 20270, after the last year" in said and "disability weight is a share" in said
    assert projection.economics.thresholds == (50,) and projection.years[-1] == UNTIL


def test_a_rescaled_model_is_costed_in_real_people():
    cases = tb.Series.annual(range(2010, 2016), [1200, 1400, 1500, 1900, 2100, 2500])
    target = tb.Target(cases, "incidence", "lognormal", 0.1)
    fit = tb.fit(tb.get_model("sli_treatment"), target, ["beta"], population=1e6, starts=2, draws=32)
    scenario = tb.Scenario([tb.Change("r_2", 2016, multiply=2, cost=1, per="N")], costs={"incidence": 1})
    projection = tb.project(fit, 2020, scenario, discount=0)
    found = projection.economics.discounted["scenario"]
    np.testing.assert_allclose(found.spending, 5e6, rtol=1e-2)
    np.testing.assert_allclose(found.spending - found.cost, projection.averted("scenario"), rtol=1e-3)


def balances(points):
    return {str(i): Balance(*np.array([[0], [cost], [gain]], float)) for i, (cost, gain) in enumerate(points)}


@pytest.mark.quick
def test_both_kinds_of_dominance():
    verdicts = verdicts_on(balances([(0, 0), (100, 1), (200, 4), (300, 3), (500, 5)]))
    assert [why or icer for icer, why in verdicts.values()] == [
        "cheapest",
        "extendedly dominated",
        50,
        "dominated",
        300,
    ]


@pytest.mark.quick
@given(st.lists(st.tuples(st.integers(-5, 20), st.integers(-3, 9)), min_size=1, max_size=7), st.floats(0, 30))
def test_the_last_icer_under_a_threshold_has_the_highest_net_benefit(points, threshold):
    verdicts = verdicts_on(balances(points))
    chosen = [name for name, (icer, why) in verdicts.items() if why == "cheapest" or icer <= threshold][-1]
    benefits = [threshold * gain - cost for cost, gain in points]
    assert benefits[int(chosen)] == pytest.approx(max(benefits))


OPTIONS = [
    tb.Scenario([tb.Change("arrivals", 2020, multiply=0.4, cost=900)], "prevent", costs={"cure": 1}),
    tb.Scenario([tb.Change("cure", 2020, 2022, add=4, cost=(2, 8), per="incidence")], "cure"),
]


def test_the_best_mix_is_no_worse_than_a_grid_search(fit):
    mixes = tb.best_mix(fit, UNTIL, OPTIONS, [1000, 5000, 1e6], draws=64)
    grid = np.array([mixes.outcome(shares) for shares in itertools.product(np.linspace(0, 1, 21), repeat=2)])
    for budget, cost, averted in zip(mixes.budgets, mixes.cost, mixes.dalys_averted):
        best = grid[grid[:, 0] <= budget, 1].max()
        assert cost <= budget * 1.00001 and best * (1 - 1e-6) <= averted < 1.15 * best
    assert 0 < mixes.shares["cure"][0] < 1 and mixes.to_frame().iloc[-1, 2:].tolist() == pytest.approx([1, 1])
    whole = tb.project(fit, UNTIL, OPTIONS).economics.to_frame()
    for name, shares in zip(("prevent", "cure"), np.eye(2)):
        assert mixes.outcome(shares) == pytest.approx(
            whole.loc[name, ["cost", "dalys_averted"]].tolist(), rel=1e-4
        )
    for labelled in ({"cure": 1, "prevent": 0.5}, pd.Series({"cure": 1, "prevent": 0.5})):
        assert mixes.outcome(labelled) == mixes.outcome([0.5, 1])
    assert mixes.outcome(mixes.to_frame().iloc[0]) == (mixes.cost[0], mixes.dalys_averted[0])
    assert len(tb.plot(mixes)) == 2


def test_what_cannot_be_costed_is_refused(fit):
    free = tb.Scenario([tb.Change("fatality", 2020, multiply=0.5)], "free")
    with pytest.warns(tb.TbjaxWarning, match="counts as free"):
        tb.project(fit, UNTIL, [free, OPTIONS[0]])
    for complaint, call in {
        "different cost": lambda: tb.project(fit, UNTIL, [OPTIONS[0], tb.Scenario(costs={"cure": 2})]),
        "Did you mean 'cure'": lambda: tb.project(fit, UNTIL, tb.Scenario(free.changes, costs={"cures": 2})),
        "such as 0.03": lambda: tb.project(fit, UNTIL, OPTIONS, discount=3),
        "needs a change that starts": lambda: tb.project(fit, 2015, OPTIONS),
        "tbjax country": lambda: tb.project(fit, UNTIL, tb.Scenario([tb.Screening(start=2020, cost=1)])),
        "cannot limit it": lambda: tb.best_mix(fit, UNTIL, [free], 10),
        "alternatives": lambda: tb.best_mix(fit, UNTIL, [OPTIONS[0], tb.Scenario(OPTIONS[0].changes)], 10),
        "positive number": lambda: tb.best_mix(fit, UNTIL, OPTIONS, -1),
        "Each budget": lambda: tb.best_mix(fit, UNTIL, OPTIONS, np.ma.masked_equal([5, 9], 9)),
        "values of a DALY": lambda: tb.project(fit, UNTIL, OPTIONS, thresholds=["1,000"]),
        "one year or date": lambda: tb.project(fit, "soon"),
        "load_scenario": lambda: tb.project(fit, UNTIL, "plan.toml"),
    }.items():
        with pytest.raises(tb.TbjaxError, match=complaint):
            call()
