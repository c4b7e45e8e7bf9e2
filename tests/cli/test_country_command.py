"""`tbjax country` and what follows it, on the made-up country."""

import html
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tbjax as tb
from tbjax.cli import main
from tbjax.country._problem import country_setup
from tbjax.country._tables import EXAMPLE, Folder
from tbjax.inference._result import calibration_of
from tbjax.models._country_programmes import with_programmes
from tbjax.policy._accounts import Accounts

QUANTITIES = """incidence notifications tb_deaths tb_deaths_hiv adult_prevalence_100k share_asymptomatic share_infected
untreated_fatality population all_deaths"""


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """With a second country that has a hostile name and no cases."""
    folder = shutil.copytree(EXAMPLE, tmp_path_factory.mktemp("country") / "data")
    burden = pd.read_csv(folder / "burden.csv").assign(country="<b>Example</b>")
    empty = burden[["year", "e_pop_num"]].assign(iso3="XNO", country="Nowhere")
    pd.concat([burden, empty]).to_csv(folder / "burden.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def out(data):
    import jax

    jax.config.update("jax_disable_most_optimizations", False)
    with pytest.raises(SystemExit) as stop:
        main(["country", "XEX", "--data", str(data), "--out", str(data.parent / "fits")])
    assert stop.value.code == 0
    return data.parent / "fits"


def test_the_folder_holds_the_figures_beside_outside_ones(out):
    table, who = pd.read_csv(out / "country.csv"), pd.read_csv(EXAMPLE / "burden.csv")
    assert list(table.columns) == ["group", "quantity", "year", "median", "lo", "hi"]
    assert (
        set(QUANTITIES.split()) <= set(table.quantity) and table["median"].between(table.lo, table.hi).all()
    )
    figures = table.pivot(index="year", columns="quantity", values="median")
    assert figures.incidence.between(who.e_inc_num_lo.to_numpy(), who.e_inc_num_hi.to_numpy()).all()
    assert 315 < figures.adult_prevalence_100k[2016] < 470 and 0.28 < figures.untreated_fatality[2024] < 0.53
    un = pd.read_csv(EXAMPLE / "population.csv").set_index("year").loc[2000:2020]
    np.testing.assert_allclose(figures.all_deaths[un.index], un.deaths, rtol=0.05)
    page = (out / "report.html").read_text("utf-8")
    assert "&lt;b&gt;Example" in page and "<b>" not in page
    assert "No contacts" in page and "Limits of this model" in page


def test_the_fit_loses_nothing_by_its_loose_tolerance(out):
    fit = tb.load_fit(out)
    exact = tb.simulate(fit.model, np.append(fit.t0, np.arange(2000, 2026)), rtol=1e-10)
    fitted = calibration_of(fit).means[0]  # at the peak, as `fit.model` is
    assert fit.converged and fit.r0().r0.notna().all()
    np.testing.assert_allclose(fitted, exact.counts("notification")[1:].sum(1), rtol=1e-4)


def test_a_later_run_adds_countries_and_other_options_are_refused(out, data, run_command, tmp_path):
    folder = shutil.copytree(out, tmp_path / "fits")
    status, printed, remarks = run_command("country", "Nowhere", "XEX", "--data", data, "--out", folder)
    assert status == 0 and "Resuming: 1" in remarks and "neither incidence nor notifications" in printed
    assert (folder / "country.csv").read_bytes() == (out / "country.csv").read_bytes()
    for options, complaint in {
        ("XEX", "--seed", 1): "--overwrite",
        ("Atlantis",): "no country 'Atlantis'",
        ("XEX", "--without", "survey"): "Did you mean 'surveys'",
    }.items():
        status, _, remarks = run_command("country", *options, "--data", data, "--out", folder)
        assert status == 2 and complaint in remarks


def test_the_example_scenarios_are_costed_and_mixed(out, run_command):
    names = ("screening", "preventive_treatment", "vaccine", "better_care")
    scenarios = [part for name in names for part in ("--scenario", f"example:{name}")]
    status, printed, remarks = run_command(
        "project", out, "--until", 2040, *scenarios, "--budget", 5e7, "--json"
    )
    assert status == 0 and "prices of the example scenarios are examples" in remarks
    found = json.loads(printed)
    table, (mix,) = pd.DataFrame(found["scenarios"]).T.drop("baseline"), found["budgets"]
    assert (table[["deaths_averted_lo", "dalys_averted_lo", "spending_lo"]] > 0).all(axis=None)
    adults = np.asarray(tb.simulate(tb.load_fit(out).model, [1970, 2027, 2028, 2029])["N"])[1:, 2:].sum(1)
    price = np.sqrt(1.2 * 2.4) * np.exp((np.log(2) / 3.92) ** 2 / 2) + 0.002 * 81
    assert table.spending["screening"] == pytest.approx(
        0.8 * price * adults @ 1.03 ** -np.arange(3.0), rel=0.04
    )
    assert mix["cost"] == pytest.approx(5e7, rel=1e-3)
    assert mix["dalys_averted"] > 0.9 * (table.dalys_averted * np.minimum(5e7 / table.cost, 1)).max()
    assert all((out / f"projection{end}.png").is_file() for end in ("", "_costs", "_budgets"))


def test_the_grant_of_the_how_to_is_planned_and_its_first_year_adds_up(out, run_command, tmp_path):
    how_to = (Path(__file__).parents[2] / "docs" / "howto-decision.md").read_text("utf-8")
    scenarios = []
    for name, content in re.findall(r"^```toml\n# (\S+)\n(.*?)^```", how_to, re.S | re.M):
        (tmp_path / name).write_text(content, "utf-8")
        scenarios += ["--scenario", tmp_path / name]
    terms = (
        "--yearly-budget",
        "6e6",
        "--years",
        "2027:2029",
        "--floor",
        "1e6",
        "--floor",
        "child contacts=5e4",
    )
    status, printed, _ = run_command("project", out, *scenarios, *terms, "--out", tmp_path / "plan")
    assert status == 0 and "What to buy with 6M a year in 2027-2029" in printed
    plan = pd.read_csv(tmp_path / "plan" / "plan.csv").set_index(["year", "scenario"]).loc[2027]
    yearly = pd.read_csv(tmp_path / "plan" / "yearly.csv").set_index(["scenario", "year"]).loc["plan"]
    np.testing.assert_allclose(yearly.gross_spending_mean[:3], 5e6, 1e-3)
    assert plan.cost_mean["child contacts"] == pytest.approx(5e4, rel=2e-3)
    people = np.asarray(tb.simulate(tb.load_fit(out).model, [1970, 2027.01])["N"])[1]
    community, with_hiv = (
        0.3 * plan.share[["community screening", "people with HIV"]] * [people[2], people[3:].sum()]
    )
    row = yearly.loc[2027]
    assert row.screened_mean == pytest.approx(community + with_hiv, rel=0.02)
    assert row.tests_mean - row.screened_mean == pytest.approx(0.05 * community, rel=0.02)
    assert row.patients_mean == pytest.approx(0.4 * plan.share["better care"] * row.notifications_mean)
    assert plan.cost_mean.sum() + row.extra_care_mean == pytest.approx(row.gross_spending_mean)
    assert not yearly.loc[2030:, ["screened_mean", "courses_mean", "patients_mean"]].any(axis=None)
    page = (tmp_path / "plan" / "report.html").read_text("utf-8")
    assert "Funding plan for &lt;b&gt;Example" in page and "No contacts" in page and "are examples" in page
    assert all(html.escape(warning, False)[:40] in page for warning in tb.load_fit(out).warnings)


def test_the_draws_span_the_structures_unless_one_is_chosen(out):
    drawn = tb.load_fit(out).samples
    assert all(
        np.ptp(np.quantile(drawn[name], [0.05, 0.95])) > 0.4 for name in ("fast_latency", "early_clearance")
    )
    tables, model = Folder("example").country("XEX"), tb.get_model("country")
    for chosen in ((tb.get_model("country", "fast_latency"), ()), (model, ["progression"])):
        assert "fast_latency" not in country_setup(*chosen, tables).priors


def test_one_price_has_one_draw_however_people_are_reached(out):
    both = tb.Scenario([tb.PreventiveTreatment(start=2027, contacts=2, on_art=0.1, cost=(20, 60))])
    fit = tb.load_fit(out)
    accounts = Accounts(with_programmes(fit.model), calibration_of(fit).setup, [both], 2030, 0.03)
    contacts, others = accounts.drawn_prices(50).lines.T
    assert contacts.std() > 5 and (contacts == others).all()


def test_a_scenario_that_reaches_nobody_has_no_icer(out):
    with pytest.warns(tb.TbjaxWarning, match="reaches nobody"):
        nobody = tb.Scenario([tb.BetterCare(start=2027, coverage=0, detection=1.3, cost=100)], "nobody")
    row = tb.project(tb.load_fit(out), 2035, nobody).economics.to_frame().loc["nobody"]
    assert row.cost == row.dalys_averted == 0 and np.isnan([row.icer, row.cost_per_daly]).all()
