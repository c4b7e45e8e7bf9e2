"""Packages, yearly tables, funding plans and their folders, on a model that has closed forms."""

import json
import math

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import integrate, optimize

import tbjax as tb

pytestmark = pytest.mark.filterwarnings("error::tbjax.TbjaxWarning")
UNTIL, GRANT, RATE = 2029, (2020, 2022), math.log(1.03)
HOSTILE = "=1+<b>$x$"
PREVENT = tb.Scenario([tb.Change("arrivals", 2020, multiply=0.4, cost=900)], "prevent", costs={"cure": 1})
CURE = tb.Scenario([tb.Change("cure", 2020, add=4, cost=1000)], "cure")
DEAR = tb.Scenario([tb.Change("arrivals", 2020, multiply=0.4, cost=(1000, 3000))], "dear")


@pytest.fixture
def fit(steady_fit):
    return steady_fit


def by_scipy(arrivals, prevent, cure):
    """The DALYs averted, and each year's gross spending, from the steady state."""

    def run(prevent, cure):
        y, cures = [arrivals, 0.0, 0.0], []
        for year, (fewer, faster) in enumerate(np.pad(np.c_[prevent, cure], ((0, 7), (0, 0)))):

            def field(t, y, fewer=fewer, faster=faster):
                lost = (0.2 * -math.expm1(-30 * RATE) / RATE + 0.333) * math.exp(-RATE * t)
                return [
                    arrivals * (1 - 0.6 * fewer) - (1 + 4 * faster) * y[0],
                    lost * y[0],
                    (0.8 + 4 * faster) * y[0],
                ]

            y = integrate.solve_ivp(field, [year, year + 1], [*y[:2], 0], rtol=1e-9, atol=1e-9).y[:, -1]
            cures.append(y[2])
        return y[1], np.array(cures[:3])

    (dalys, cures), (usual, usual_cures) = run(prevent, cure), run(np.zeros(3), np.zeros(3))
    return usual - dalys, 900 * prevent + 1000 * cure + np.maximum(cures - usual_cures, 0)


@pytest.fixture(scope="module")
def plan(steady_fit):
    return tb.funding_plan(steady_fit, UNTIL, [PREVENT, CURE, DEAR], {2020: 600, 2021: 1200, 2022: 900})


def test_the_plan_is_the_optimum_that_scipy_finds_alone(plan, fit):
    arrivals, caps = fit.samples["arrivals"].mean(), np.array([600, 1200, 900])
    best = optimize.minimize(
        lambda x: -by_scipy(arrivals, x[:3], x[3:])[0] / 1000,
        np.full(6, 0.2),
        bounds=[(0, 1)] * 6,
        constraints={"type": "ineq", "fun": lambda x: 1 - by_scipy(arrivals, x[:3], x[3:])[1] / caps},
        method="SLSQP",
        options={"eps": 1e-5},
    )
    np.testing.assert_allclose(np.append(plan.shares["prevent"], plan.shares["cure"]), best.x, atol=0.02)
    averted = plan.projection.economics.discounted["plan"].dalys_averted.mean()
    assert averted == pytest.approx(-1000 * best.fun, rel=2e-3) and not plan.shares["dear"].any()
    spent = plan.projection.yearly().query("scenario == 'plan'").gross_spending_mean.to_numpy()[:3]
    assert (spent <= caps).all() and (spent > 0.999 * caps).all()
    assert plan.chance_bought["cure"] == 1 and plan.chance_bought["dear"] < 0.1
    assert plan.share_of_best.mean() > 0.98 and plan.reaches_target is None
    assert "with 600 in 2020, 1,200 in 2021, 900 in 2022" in repr(plan)


def test_floors_go_first(fit):
    plan = tb.funding_plan(fit, UNTIL, [CURE, DEAR], 1000, years=GRANT, floor={"baseline": 100, "dear": 800})
    costs = plan.to_frame().pivot(index="year", columns="scenario", values="cost_mean")
    assert (costs.dear >= 800).all() and (costs.sum(axis=1) <= 900).all()
    np.testing.assert_allclose(costs[["dear", "cure"]], [[800, 100]] * 3, rtol=3e-3)


@pytest.mark.parametrize(("fall", "share", "is_reached"), [(0.3, 0.5, True), (0.9, 1.0, False)])
def test_the_cheapest_way_to_a_target_or_the_nearest(fit, fall, share, is_reached):
    plan = tb.funding_plan(fit, UNTIL, [DEAR, PREVENT], target=("deaths", UNTIL, fall))
    assert plan.reaches_target is is_reached and ("No mix" in repr(plan)) is not is_reached
    np.testing.assert_allclose(plan.shares["prevent"], share, 2e-3)
    assert not plan.shares["dear"].any()


def test_a_target_that_is_met_anyway_costs_nothing():
    cases = tb.Series.annual(range(2012, 2018), 5 * 0.8 ** np.arange(6))
    falling = tb.fit(
        tb.get_model("sli_treatment", None).replace(r_2=5),
        tb.Target(cases, "incidence", "lognormal", 1.0),
        ["r_2"],
        starts=2,
        draws=16,
    )
    faster = tb.Scenario([tb.Change("r_2", 2018, multiply=2, cost=100)], "faster")
    plan = tb.funding_plan(falling, 2025, [faster], 50, target=("incidence", 2025, 0.001))
    assert plan.reaches_target and not plan.shares["faster"].any() and "Buy nothing more" in repr(plan)


def test_packages_are_the_sets_that_can_run_together(fit):
    alone, packaged = (tb.project(fit, UNTIL, [PREVENT, CURE, DEAR], packages=on) for on in (False, True))
    assert list(packaged.cases) == [*alone.cases, "prevent + cure", "cure + dear"]
    assert "packages=True" in repr(alone) and "packages=True" not in repr(packaged)
    both = tb.Scenario([*PREVENT.changes, *CURE.changes], "prevent + cure", costs=PREVENT.costs)
    expected, found = (
        own.economics.discounted[both.name] for own in (tb.project(fit, UNTIL, both), packaged)
    )
    np.testing.assert_allclose(found, expected, 1e-6)


def test_many_scenarios_are_each_run_as_if_alone(fit):
    many = [tb.Scenario([tb.Change("arrivals", 2020, multiply=1 - i / 20)], str(i)) for i in range(10)]
    projection = tb.project(fit, UNTIL, many)
    for i in range(10):
        np.testing.assert_allclose(projection.averted(str(i)), fit.samples["arrivals"] * i / 2, 1e-6, 1e-6)
    assert len(repr(projection).splitlines()) == 13
    assert projection.tornado().set_index("kind").at_high["assumed effect"] == pytest.approx(
        1.25 * projection.averted("9").mean()
    )


def test_the_yearly_table_adds_up_and_marks_its_averages(fit):
    stopped = tb.Scenario(
        [tb.Change("cure", 2020.5, add=4, cost=1000, stop=2023)], "stopped", costs={"cure": 3}
    )
    projection = tb.project(fit, UNTIL, stopped)
    table, row = projection.yearly().query("scenario == 'stopped'"), projection.to_frame().loc["stopped"]
    assert all(name.endswith(("_mean", "_lo", "_hi")) for name in table.columns[2:])
    np.testing.assert_allclose(table["cost[stopped]_mean"], [500, 1000, 1000, *[0] * 7])
    worth = 1000 * -np.diff(np.exp(-RATE * np.array([0, 0.5, 1.5, 2.5]))) / RATE
    np.testing.assert_allclose(table["cost[stopped]_discounted_mean"][:3], worth, 1e-5)
    assert table.extra_care_mean.iloc[0] > 0 and table.care_saved_mean.iloc[3] > 0
    np.testing.assert_allclose(table.gross_spending_mean, table["cost[stopped]_mean"] + table.extra_care_mean)
    sums = table[["net_cost_discounted_mean", "dalys_averted_discounted_mean", "deaths_averted_mean"]].sum()
    np.testing.assert_allclose(
        sums, row[["cost_mean", "dalys_averted_mean", "deaths_averted_mean"]].astype(float)
    )
    assert row.cost == row.cost_mean and row.deaths_averted == row.deaths_averted_median
    assert row.cost_per_daly_lo < row.cost_per_daly < row.cost_per_daly_hi


def test_the_tornado_follows_finite_differences(fit):
    def projected(more=4.0, price=5.0, years_lost=30):
        change = tb.Change("cure", 2020, add=more, cost=price, per="cure")
        return tb.project(fit, UNTIL, tb.Scenario([change], "c", dalys={"tb_death": years_lost}))

    def for_each_unit(projection):
        own = projection.economics
        return own.discounted["c"].dalys_averted.mean() / own.undiscounted["c"].spending.mean()

    table, middle = projected().tornado().set_index("assumption"), for_each_unit(projected())
    moved = table.at_high / table.result
    slope = (for_each_unit(projected(4.04)) - for_each_unit(projected(3.96))) / 0.02 / middle
    assert moved["c: cure, effect (add 4.0)"] == pytest.approx(1 + 0.25 * slope, rel=1e-4)
    assert moved["c: cost"] == pytest.approx(for_each_unit(projected(price=6.25)) / middle)
    arrivals = fit.samples["arrivals"]
    assert moved["arrivals"] == pytest.approx(np.quantile(arrivals, 0.975) / arrivals.mean(), rel=1e-4)
    assert (np.diff((table.at_high - table.at_low).abs()) <= 0).all()


def test_the_folder_keeps_text_as_text(fit, tmp_path):
    scenario = tb.Scenario(PREVENT.changes, HOSTILE, sources={"cost": "=HYPERLINK(<i>)"})
    projection = tb.project(fit, UNTIL, [scenario, tb.Scenario(CURE.changes, "007")], packages=True)
    projection.save(tmp_path)
    book, page = (
        openpyxl.load_workbook(tmp_path / "projection.xlsx"),
        (tmp_path / "report.html").read_text("utf-8"),
    )
    cells = [cell for sheet in book for row in sheet for cell in row]
    assert {HOSTILE, "007", "=HYPERLINK(<i>)"} <= {cell.value for cell in cells if cell.data_type == "s"}
    assert not any(cell.data_type == "f" for cell in cells)
    sheet = pd.read_excel(tmp_path / "projection.xlsx", "yearly", dtype={"scenario": str}, engine="calamine")
    pd.testing.assert_frame_equal(sheet, projection.yearly(), check_dtype=False)
    assert f"'{HOSTILE}" in set(pd.read_csv(tmp_path / "yearly.csv").scenario)
    assert "=1+&lt;b&gt;" in page and "<b>" not in page and "<i>" not in page and 'src="http' not in page
    assert all(title in page for title in ("Recommendation", "year by year", "depends on", "Assumptions"))
    with pytest.raises(tb.TbjaxError, match="already holds a projection"):
        projection.save(tmp_path)
    tb.project(fit, UNTIL).save(tmp_path, overwrite=True)
    assert not (tmp_path / "tornado.png").exists() and "baseline alone" in (
        tmp_path / "report.html"
    ).read_text("utf-8")


def test_a_plan_is_saved_and_drawn(plan, tmp_path):
    plan.save(tmp_path)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "plan.csv").cost_mean, plan.to_frame().cost_mean)
    assert sum(bar.get_height() for bar in tb.plot(plan).patches) == pytest.approx(2700, rel=1e-3)
    assert [len(tb.plot(plan.projection, show=show)) for show in ("trends", "averted", "all")] == [2, 2, 4]


def test_the_command_plans_for_a_target_and_refuses_what_does_not_fit(fit, run_command, tmp_path):
    fit.save(tmp_path / "fit")
    (tmp_path / "p.toml").write_text(
        "changes = [{ parameter = 'arrivals', start = 2020, multiply = 0.4, cost = 900 }]"
    )
    command = "project", tmp_path / "fit", "--until", UNTIL, "--scenario", tmp_path / "p.toml"
    status, printed, _ = run_command(*command, "--target", "deaths:2029:30%", "--json")
    assert status == 0 and json.loads(printed)["reaches_target"]
    assert json.loads(printed)["plan"][0]["cost_mean"] == pytest.approx(450, rel=2e-3)
    for options, complaint in {
        ("--years", "2020:2022"): "give --yearly-budget or --target",
        ("--yearly-budget", "20M"): "must be a number",
        ("--yearly-budget", "5", "--yearly-budget", "6"): "two sums",
        ("--yearly-budget", "2020=5", "--yearly-budget", "2022=6"): "needs each year",
        ("--yearly-budget", "5", "--budget", "6"): "takes no --budget",
        ("--target", "deaths"): "MEASURE:YEAR",
        ("--out", tmp_path / "fit"): "would be lost",
    }.items():
        status, _, remarks = run_command(*command, *options)
        assert status == 2 and complaint in remarks


@pytest.mark.parametrize(
    ("terms", "complaint"),
    [
        ({"yearly_budget": None}, "a yearly budget, a target, or both"),
        ({"yearly_budget": -1}, "positive number"),
        ({"yearly_budget": [5, 6]}, "positive number"),
        ({"years": (2022, 2020)}, "the first and the last"),
        ({"years": 2020}, "the first and the last"),
        ({"years": (2020, 2040)}, "until must be no earlier"),
        ({"years": (2018, 2022)}, "nothing to buy in 2018"),
        ({"floor": 5001}, "over the budget"),
        ({"floor": {"cures": 1}}, "Did you mean 'cure'"),
        ({"floor": {"prevent": 1, "dear": 1}}, "only one can have a floor"),
        ({"floor": {"prevent": 901}}, "costs 900 in 2020"),
        ({"floor": {"cure": 500, "baseline": 4500}}, "extra care"),
        ({"target": ("deaths", 2028)}, "give the fall too"),
        ({"target": ("deaths", 2028, 50)}, "between 0 and 1"),
        ({"target": ("deaths", 2030)}, "The target's year"),
        ({"target": ("cases", 2030)}, "Unknown measure"),
    ],
)
def test_terms_that_cannot_be_met_are_refused(fit, terms, complaint):
    with pytest.raises(tb.TbjaxError, match=complaint):
        tb.funding_plan(fit, UNTIL, [PREVENT, CURE, DEAR], **{"yearly_budget": 5000, "years": GRANT} | terms)


def test_nothing_is_bought_after_a_target_s_year(fit):
    plan = tb.funding_plan(fit, UNTIL, [PREVENT], target=("deaths", 2023, 0.3))
    assert plan.years.tolist() == [2020, 2021, 2022, 2023] and "at one level throughout" in repr(plan)


def test_one_item_of_care_saved_does_not_pay_for_another(fit):
    few, both = (
        tb.project(fit, UNTIL, tb.Scenario(CURE.changes, costs=costs)).yearly().iloc[10]
        for costs in ({"cure": 10}, {"cure": 10, "I": 50})
    )
    assert both.gross_spending_mean == pytest.approx(few.gross_spending_mean) and few.extra_care_mean > 900
    assert both.care_saved_mean > both.extra_care_mean


def test_the_tornado_keeps_a_change_in_range(fit):
    projection = tb.project(fit, UNTIL, tb.Scenario([tb.Change("arrivals", 2020, multiply=0.09)]))
    bar = projection.tornado().set_index("kind").loc["assumed effect"]
    assert bar.high == "5% stronger" and bar.at_high == pytest.approx(1.05 * bar.result)


class TwoWays(tb.Model):
    compartments = {"I": 100.0}
    arrivals: jax.Array = tb.rate(100.0)
    at_home: jax.Array = tb.rate(0.0)
    in_clinics: jax.Array = tb.rate(0.0)

    def flows(self, y):
        return [
            tb.Flow("incidence", None, "I", self.arrivals),
            tb.Flow("course", "I", None, (self.at_home + self.in_clinics) * y.I),
        ]


def test_nothing_is_paid_for_twice_or_left_out_of_the_table():
    cases = tb.Target(tb.Series.annual(range(2012, 2018), [100] * 6), "incidence", "poisson")
    fit = tb.fit(TwoWays(), cases, ["arrivals"], t0=2000, starts=2, draws=16)
    ways = [
        tb.Scenario([tb.Change(name, 2005, to=1, cost=10, per="course")], name)
        for name in ("at_home", "in_clinics")
    ]
    with pytest.raises(tb.ParameterError, match="pay twice"):
        tb.project(fit, 2020, ways, packages=True)
    projection = tb.project(fit, 2020, ways, discount=0)
    spent = projection.yearly()["cost[at_home]_mean"].sum()
    assert spent == pytest.approx(projection.economics.discounted["at_home"].spending.mean())
