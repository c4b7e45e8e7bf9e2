"""The country model and its programmes, against closed forms."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tbjax as tb
from tbjax.formats.fit_folder._record import decode, encode

ADULT = np.eye(5)[2]
COUNTRY = tb.get_model("country")


def cohort(model, compartment, until):
    """One adult in a population that neither dies, ages out of its bands nor migrates."""
    bands = np.array([5e6, 1e7, 1e12])
    model = model.replace(
        beta=0,
        hiv_infection=0,
        mu=[0, 0, 0],
        births=1e6,
        band_sizes=tb.PiecewiseLinear([0, 1e3], [bands, bands + np.array([0, 0, 1e9])]),
    )
    model = model.replace(early_relapse=0, late_relapse=0)
    y0 = dict.fromkeys(model.compartments, np.zeros(5)) | {
        "S": np.append(bands, [0, 0]),
        compartment: 1e6 * ADULT,
    }
    run = tb.simulate(model, [0, until], y0)
    return lambda flow: float(run.counts(flow).sum()) / 1e6


def test_untreated_fatality_is_that_of_its_rates():
    assert cohort(COUNTRY.replace(detection=0), "I", 60)("tb_death") == pytest.approx(0.15 / 0.32, rel=1e-4)


def test_early_progression_reaches_symptoms_at_the_published_rate():
    count = cohort(COUNTRY.replace(reactivation=0, treatment_loss=0, resistant=0), "E", 60)
    into_a = 0.0826 * 1.9 / 1.4
    assert count("incidence") == pytest.approx(0.0826 / (0.872 + into_a), rel=1e-4)
    assert count("notification") == pytest.approx(0.75 * count("treatment"))


@pytest.mark.parametrize("cleared", [0.0, 0.8])
@pytest.mark.parametrize(
    ("fast", "early", "settling", "late"), [(0, 0.0826, 0.872, 0.000594), (1, 0.099, 1.97, 0.0012)]
)
def test_clearance_leaves_the_published_late_risk_in_either_structure(cleared, fast, early, settling, late):
    model = COUNTRY.replace(early_clearance=cleared, fast_latency=fast, treatment_loss=0, resistant=0)
    count, into_a = cohort(model, "E", 400), 1.9 / 1.4
    settled = settling / (settling + into_a * early)
    assert count("stabilisation") == pytest.approx((1 - cleared) * settled, rel=1e-4)
    # It differs only in that those at risk are used up sooner.
    risk = late * into_a / (0.033 + late * into_a / (1 - cleared))
    assert count("reactivation") == pytest.approx(settled * risk, rel=1e-3)


def test_the_run_in_takes_the_cleared_out_of_the_first_sizes():
    model = COUNTRY.replace(early_clearance=0.75, run_in=tb.Steps([1], [1, 0]), clearance=0, reactivation=0)
    assert cohort(model, "L", 5)("clearance") == pytest.approx(0.75, rel=1e-4)


def test_a_stored_model_that_lacks_the_newer_parameters_keeps_its_numbers():
    stored = encode(COUNTRY)
    newer = "child_exposure fast_latency early_clearance run_in hiv_reactivation art_pace"
    stored["parameters"]["items"] = {
        k: v for k, v in stored["parameters"]["items"].items() if k not in newer.split()
    }
    cases = tb.simulate(decode(stored, None), [0, 30], rtol=1e-10).counts("incidence").sum()
    assert cases == pytest.approx(1159.72853282, rel=1e-8)  # as the release that lacked them gives


def test_children_alone_are_exposed_less():
    usual, less = (
        tb.simulate(COUNTRY.replace(child_exposure=by), [0, 1e-5]).counts("infection") for by in (1, 0.3)
    )
    np.testing.assert_allclose(less[0, :3] / usual[0, :3], [0.3, 0.3, 1], 1e-3)


@jax.jit
def change_of_total(model, y):
    flows = model.flows(jax.tree.unflatten(jax.tree.structure(model.initial_state), list(y)))
    outside = sum(flow.rate.sum() * ((flow.source is None) - (flow.target is None)) for flow in flows)
    return (
        model.vector_field(y.ravel()).sum(),
        outside,
        jax.numpy.stack([flow.rate.min() for flow in flows]).min(),
    )


@given(st.integers(0, 2**31))
def test_nobody_is_lost_and_no_flow_runs_backwards(seed):
    random, model = np.random.default_rng(seed), tb.get_model("country_programmes")
    values = {name: random.uniform(0, 1, np.shape(value)) for name, value in model.parameters.items()}
    change, outside, least = change_of_total(model.replace(**values), random.uniform(0.01, 1, (14, 5)))
    np.testing.assert_allclose(change, outside, 1e-9)
    assert least >= 0


def test_r0_is_where_infection_starts_to_grow():
    r0, free = tb.r0(COUNTRY), tb.disease_free(COUNTRY).state.array
    assert 0.5 < r0 < 3
    jacobian = jax.jit(jax.jacfwd(COUNTRY.replace(beta=COUNTRY.beta / r0).vector_field))(free)
    assert np.linalg.eigvals(np.asarray(jacobian)[5:, 5:]).real.max() == pytest.approx(0, abs=1e-9)


def test_programmes_that_reach_nobody_change_nothing():
    with pytest.warns(tb.TbjaxWarning, match="nobody") as warned:
        idle = [
            tb.Screening(start=1, coverage=0, cost=1),
            tb.PreventiveTreatment(start=1, cost=1),
            tb.Vaccine(start=1, cost=1),
            tb.BetterCare(start=1, coverage=0, detection=2, cost=1),
        ]
    assert len(warned) == 4
    plain, same = (tb.simulate(model, [0, 10]) for model in (COUNTRY, tb.Scenario(idle).apply(COUNTRY)))
    np.testing.assert_allclose(same.ys[:, :40], plain.ys, rtol=1e-6)


def test_programmes_reach_the_people_that_they_state():
    reach = [
        tb.Screening(
            start=1, coverage=0.6, sensitivity_asymptomatic=0.5, sensitivity_symptomatic=0.9, cost=1
        ),
        tb.Vaccine(start=2, end=2.01, campaign=0.7, routine=0.8, years=1e9, cost=1),
        tb.PreventiveTreatment(start=3, contacts=2, cost=1),
    ]
    run = tb.simulate(tb.Scenario(reach).apply(COUNTRY), [0, 1, 1.01, 1.02, 2.01, 3.5, 3.501])
    adults, ill = run["N"][1, 2:].sum(), (0.5 * run["A"][1, 2:] + 0.9 * run["I"][1, 2:]).sum()
    np.testing.assert_allclose(run["screened"][2] * 0.02, 0.6 * adults, 1e-3)
    np.testing.assert_allclose(run.counts("found")[1:3].sum(), 0.6 * ill, 0.01)
    np.testing.assert_allclose(run["Sv"][4, 2] / (run["S"] + run["Sv"])[4, 2], 0.7, 2e-3)
    np.testing.assert_allclose(run["vaccinated"][5], 0.8 * run["N"][5, 1] / 10, 1e-9)
    np.testing.assert_allclose(
        run["preventive_courses"][5], 2 * run.counts("notification")[5].sum() / 0.001, 1e-3
    )


def test_programmes_follow_their_years_groups_and_stops():
    reach = [
        tb.Screening(start=1, coverage={1: 0.2, 3: 0.5}, groups=["children"], cost=1),
        tb.Screening(start=1, stop=3, coverage=0.4, sensitivity_asymptomatic=0.3, groups=["15+"], cost=1),
        tb.PreventiveTreatment(start=1, stop=3, contacts={1: 4, 2: 1}, groups=["0-4"], cost=1),
        tb.PreventiveTreatment(start=1, coverage=0.1, efficacy=0.5, groups=["with_hiv"], cost=1),
        tb.BetterCare(start=1, stop=3, coverage={1: 0.5, 2: 1}, detection=2, groups=["art"], cost=1),
    ]
    model, times = tb.Scenario(reach).apply(COUNTRY), np.arange(5) + 0.01
    np.testing.assert_allclose(model.screening(times)[:, 0] * 0.02, [0, 0.2, 0.2, 0.5, 0], atol=1e-12)
    np.testing.assert_allclose(model.screening(times)[:, 2] * 0.02, [0, 0.4, 0.4, 0, 0], atol=1e-12)
    np.testing.assert_allclose(model.detection(times)[:, 3:] / 1.4, np.c_[[1] * 5, [1, 1.5, 2, 1, 1]])
    np.testing.assert_allclose(model.preventive_effect(2), [0.49, 0.49, 0.49, 0.35, 0.35])
    run = tb.simulate(model, [0, 1, 1.02, 2.5, 2.501, 3.5])
    found = np.array([0.2, 0.2, 0.4, 0, 0]) * (
        np.array([0.77, 0.77, 0.3, 0, 0]) * run["A"][1] + 0.9 * run["I"][1]
    )
    np.testing.assert_allclose(run.counts("found")[1], found, 0.02, 1e-9)
    under_5 = np.eye(5)[0] * run["N"][3] / run["N"][3].sum()
    notified = run.counts("notification")[3].sum() / 0.001
    np.testing.assert_allclose(run["contact_courses"][3], notified * under_5, 1e-3)
    assert not run["contact_courses"][5].any() and run["other_courses"][5].nonzero()[0].tolist() == [3, 4]


def test_a_campaign_by_year_reaches_nobody_twice_and_a_scale_up_is_smooth():
    doses = tb.Vaccine(
        start=1, stop=3, campaign={1: 0.3, 2: 0.5}, routine={1: 0.4, 2: 0.8}, years=1e9, cost=1
    )
    model = tb.Scenario([doses, tb.Screening(start=1, end=3, rounds=3, coverage=0.64, cost=1)]).apply(COUNTRY)
    unreached = np.exp(
        -np.cumsum(model.vaccination([1.5, 2.5, 3.5])[:, 2] * model.vaccination_yield([1.5, 2.5, 3.5]))
    )
    np.testing.assert_allclose(unreached, [0.7, 0.2, 0.2], 1e-6)
    np.testing.assert_allclose(model.routine_vaccination([0.5, 1.1, 2.5, 3.5]), [0, 0.4, 0.8, 0], atol=1e-12)
    np.testing.assert_allclose(model.screening([1.01, 2.01, 3.01])[:, 2] * 0.02, [0.1, 0.54, 0.64])


def test_the_contacts_of_screened_cases_are_treated_once():
    screening = tb.Screening(start=1, sensitivity_asymptomatic=0.9, cost=1)
    both = tb.Scenario([screening, tb.PreventiveTreatment(start=1, contacts=2, cost=1)])
    # Nobody is notified but by screening, and only the recently infected are there to be cleared.
    model = both.apply(COUNTRY.replace(reported=0, beta=0, infectiousness=ADULT))
    run = tb.simulate(model, np.append(0, np.linspace(1, 1.02, 41)), y0={"L": np.zeros(5)})
    courses = run["preventive_courses"][2::2].sum() * 0.001
    np.testing.assert_allclose(courses, 2 * run.counts("notification").sum(), 1e-3)
    traced = 0.8 * 0.9 * 0.2 * 2 / 4  # infectors found, infections in their households, contacts treated
    by_chance = courses / run["N"][1].sum()
    cleared = 0.49 * ((traced + by_chance) * run["E"][21, 2] + by_chance * run["L"][21, 2])
    np.testing.assert_allclose(run["C"][-1, 2], cleared, 5e-3)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("[screening]\nstart = 2027\ncost = 1\ncoverage = 80", "coverage must be a number from 0 to 1"),
        ("[screening]\nstart = 2027", "needs 'cost'"),
        ("[screening]\nstart = 2027\ncost = 1\nrounds = 2.5", "whole number"),
        ("[screening]\nstart = 2027\ncost = 1\ngroups = ['elderly']", "Unknown group"),
        ("[screening]\nstart = 2027\nstop = 2027\ncost = 1", "stop must come after its start"),
        ("[screening]\nstart = 2027\ncost = 1\ncoverage = { 2026 = 0.1 }", "has the year '2026'"),
        ("[screening]\nstart = 2027\ncost = 1\ncoverage = { 2027 = 10 }", "coverage in 2027 must be"),
        ("[screening]\nstart = 2027\ncost = 1\ncoverage = {}", "one for each year"),
        ("[[screening]]\nstart = 2027\ncost = 1\n" * 2, "Aim them at different groups"),
        ("[vaccine]\nstart = 2027\ncost = 1\ncampaign = { 2027 = 0.6, 2028 = 0.6 }", "nobody twice"),
        ("[vaccine]\nstart = 2027\ncost = 1\ngroups = ['children']", "must be adults"),
        ("[screening]\nstart = 2027\ncost = 1\n[sources]\ncosts = 'a list'", "Did you mean 'cost'"),
        ("[sources]\ncost = 3", "a text for each name"),
        ("[vaccine]\nstart = 2027\nend = 2026\ncost = 1", "after its start"),
        ("[vaccine]\nstart = 2027\ncost = 'free'", "cost of Vaccine.cost"),
        ("[vaccine]\nstart = 2027\ncost = 1\nin_uninfected = 'no'", "true or false"),
        ("[better_care]\nstart = 2027\ncost = [9, 3]", "interval"),
        ("[better_care]\nstart = 2027\ncost = [[1], 3]", "interval"),
        ("[preventive_treatment]\nstart = 2027\ncost = 1\ncontact = 2", "Did you mean 'contacts'"),
        ("[vaccine]\nstart = 'soon'\ncost = 1", "one year or date"),
        ("[vaccine]\nstart = nan\ncost = 1", "one year or date"),
        ("changes = [{ parameter = 'beta', start = [2027, 2030], to = 1 }]", "one year or date"),
        ("changes = [{ parameter = 'beta', start = true, to = 1 }]", "one year or date"),
        ("[dalys]\ntb_death = true", "DALYs of 'tb_death'"),
        ("[costs]\nnotification = -1", "not negative"),
        ("[dalys]\ntb_death = 'many'", "DALYs of 'tb_death'"),
    ],
)
def test_a_mistake_in_a_programme_is_named(tmp_path, text, complaint):
    (tmp_path / "plan.toml").write_text(text)
    with pytest.raises(tb.ModelError, match=complaint):
        tb.load_scenario(tmp_path / "plan.toml")
