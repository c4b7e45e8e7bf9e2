"""What a scenario means, however it is written down."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import SIR, Decay
from hypothesis import given
from hypothesis import strategies as st

import tbjax as tb
from tbjax.formats._scenario import example_scenario
from tbjax.policy._packages import compatible_sets, largest_sets
from tbjax.policy._scenario import applied

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::tbjax.TbjaxWarning")]
COUNTRY = tb.get_model("country")
GRANT = "[preventive_treatment]\nstart = 2027\ncontacts = 2\ncost = 25\n"


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "plan.toml").write_text(text)
        return tb.load_scenario(tmp_path / "plan.toml")

    return load


@pytest.mark.parametrize("size", ["to = 0", "multiply = 0"])
def test_a_later_change_stops_a_programme_wherever_it_is_listed(load, size):
    stop = f"[[changes]]\nparameter = 'contacts_treated'\nstart = 2030\n{size}\n"
    for text in (GRANT + stop, stop + GRANT):
        np.testing.assert_array_equal(
            load(text).apply(COUNTRY).contacts_treated([2026, 2028, 2035]), [0, 2, 0]
        )


def test_a_change_can_stop_and_its_sizes_still_follow_their_labels(load):
    text = "changes = [{ parameter = 'beta', start = 1, end = 3, stop = 4, multiply = 3 }]"
    np.testing.assert_allclose(load(text).apply(SIR(beta=2)).beta([0, 2, 3.5, 4]), [2, 4, 6, 2])
    factors = pd.Series([1, 2, 3, 4, 5], COUNTRY.groups).sort_index()
    model = tb.Scenario([tb.Change("progression", 1, multiply=factors, stop=2)]).apply(COUNTRY)
    np.testing.assert_allclose(model.progression([1, 2]) / COUNTRY.progression, [[1, 2, 3, 4, 5], [1] * 5])
    with pytest.raises(tb.ParameterError, match="'reported' is 1.5"):
        tb.Scenario([tb.Change("reported", 1, multiply=2, stop=2)]).apply(COUNTRY)


@given(st.lists(st.sets(st.sampled_from(COUNTRY.groups), min_size=1), min_size=1, max_size=5))
def test_screenings_run_together_just_where_their_groups_are_apart(aims):
    scenarios = [tb.Scenario([tb.Screening(start=1, groups=sorted(own), cost=1)]) for own in aims]
    every = (own for size in range(len(aims)) for own in itertools.combinations(range(len(aims)), size + 1))
    apart = [
        own for own in every if sum(len(aims[i]) for i in own) == len(set().union(*(aims[i] for i in own)))
    ]
    assert list(compatible_sets(scenarios)) == apart
    assert largest_sets(scenarios) == [
        own for own in apart if not any(set(own) < set(other) for other in apart)
    ]


def test_the_rounds_follow_the_dates_unless_they_are_given():
    scaled_up = tb.Screening(start=2027, end=2030, cost=1)
    assert scaled_up.rounds == 4 and dataclasses.replace(scaled_up, stop=2033).rounds == 6
    assert dataclasses.replace(tb.Screening(start=2027, rounds=2, cost=1), stop=2033).rounds == 2


def test_an_unused_way_of_reaching_people_is_a_schedule_still_and_no_stop_is_none():
    model = tb.Scenario([tb.PreventiveTreatment(start=1, stop=np.inf, on_art=0.1, cost=1)]).apply(COUNTRY)
    assert model.contacts_treated(2) == 0 and model.preventive_treatment(1e6)[4] == 0.1


def test_a_weaker_second_line_lies_between_the_baseline_and_the_programme():
    scenario = tb.Scenario([tb.BetterCare(start=1, second_line=0.9, cost=1)])
    assert applied(scenario, COUNTRY, {0: {"second_line": 0.75}}).second_line(2) == pytest.approx(0.8)


def test_new_values_hold_from_their_dates_in_any_order():
    changes = [tb.Change("beta", 1, to=3), tb.Change("beta", 2, add=1), tb.Change("beta", 3, to=0.5)]
    for listed in itertools.permutations(changes):
        model = tb.Scenario(iter(listed)).apply(SIR(beta=2))
        np.testing.assert_array_equal(model.beta([0, 1, 2, 3]), [2, 3, 4, 0.5])


def test_sums_and_factors_alone_keep_their_order():
    changes = [tb.Change("beta", 2, add=1), tb.Change("beta", 1, multiply=3)]
    assert tb.Scenario(changes).apply(SIR(beta=2)).beta(5) == 9


@pytest.mark.parametrize("date", ["2028-07-02", "'2028-07-02'", "'2028.5'", "2028-07-02T00:00:00"])
def test_a_start_may_be_a_date(load, date):
    text = f"changes = [{{ parameter = 'beta', start = {date}, to = 1 }}]\n" + GRANT.replace("2027", date)
    assert [change.start for change in load(text).changes] == [2028.5, 2028.5]


def test_sizes_follow_their_labels():
    def changed(factors):
        model = tb.Scenario([tb.Change("progression", 1, multiply=factors)]).apply(COUNTRY)
        return model.progression(2) / COUNTRY.progression

    for factors in (pd.Series([1, 2, 3, 4, 5], COUNTRY.groups).sort_index(), pd.Series([1, 2, 3, 4, 5])):
        np.testing.assert_allclose(changed(factors), [1, 2, 3, 4, 5])
    with pytest.raises(tb.ParameterError, match="labels"):
        changed(pd.Series({"hiv": 2}))
    with pytest.raises(tb.ParameterError, match="one a group"):
        changed([1, 200])
    with pytest.raises(tb.ParameterError, match="(?i)mask|nan"):
        changed(np.ma.masked_equal([1, 2, 3, 4, 5], 2))


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("[better_care]\nstart = 2027\ndeaths = 0.7\ncost = [1,200]", "If you mean 1200"),
        ("[costs]\nsecond_line_starts = [12,500]", "If you mean 12500"),
        ("[better_care]\nstart = 2027\ndetection = 15\ncost = 200", "detection = 1.15"),
        ("[better_care]\nstart = 2027\ncoverage = 0.8\ncost = 200", "no effect"),
        ("[screening]\nstart = 2027\nfalse_positives = 0.5\ncost = 2", "false_positives = 0.005"),
        ("[screening]\nstart = 2027\nevery = 2\ncost = 2", "only one round"),
        ("[vaccine]\nstart = 2030\nefficacy = 0.5\ncost = 10", "reaches nobody"),
        ("[vaccine]\nstart = 2030\nroutine = 0.5\nefficacy = 0\ncost = 10", "no effect"),
        ("[preventive_treatment]\nstart = 2027\ncost = 25", "reaches nobody"),
        (GRANT + "completion = 0", "no effect"),
        ("changes = [{ parameter = 'screening', start = 2027, multiply = 2 }]", "changes nothing"),
        ("[[changes]]\nparameter = 'beta'\nstart = 2027\nto = 2\n" * 2, "replaces the first"),
    ],
)
def test_a_likely_slip_is_named(load, text, doubt):
    with pytest.warns(tb.TbjaxWarning, match=doubt):
        load(text).apply(COUNTRY)


@pytest.mark.parametrize("name", ["screening", "preventive_treatment", "vaccine", "better_care"])
def test_the_examples_raise_no_doubt(name):
    assert len(tb.load_scenario(example_scenario(name)).changes) == 1


def test_prices_and_weights_may_be_labelled_series():
    scenario = tb.Scenario(costs=pd.Series({"T": 5.0}), dalys=pd.Series({"I": 0.3, "tb_death": 20}))
    assert (scenario.costs, scenario.dalys) == ({"T": 5}, {"I": 0.3, "tb_death": 20})
    with pytest.raises(tb.ParameterError, match="one number for each name"):
        tb.Scenario(costs=pd.Series([1, 2], ["T", "T"]))
    with pytest.raises(tb.ParameterError, match="cost of 'T'"):
        tb.Scenario(costs={"T": np.ma.masked_equal([1, 2], 2)})


@pytest.mark.parametrize(
    ("bounds", "limit", "complaint"),
    [
        (("1", "4"), 0.1, "bounds"),
        (np.ma.masked_equal([1, 4], 4), 0.1, "bounds"),
        (tb.Control(1, 4, "no"), 0.1, "True or False"),
        ((1, 4), np.nan, "one finite number"),
        ((1, 4), "0.1", "one finite number"),
    ],
)
def test_bounds_and_limits_are_numbers(bounds, limit, complaint):
    with pytest.raises(tb.ParameterError, match=complaint):
        tb.smallest_change(Decay(), {"k": bounds}, [0, 2], lambda run: run["X"][-1], limit)
