"""From a folder of tables to the model's inputs."""

import shutil

import numpy as np
import pandas as pd
import pytest

import tbjax as tb
from tbjax.country._model import country_model
from tbjax.country._outside import disagreements
from tbjax.country._problem import country_setup
from tbjax.country._tables import EXAMPLE, KINDS, Folder


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(EXAMPLE, tmp_path / "data")


def edit(path, change):
    change(pd.read_csv(path)).to_csv(path, index=False)


def setup_of(folder, country="XEX", without=()):
    found = Folder(folder, without)
    tables = found.country(found.code_of(country))
    return country_setup(tb.get_model("country"), (), tables), tables


@pytest.mark.quick
def test_tables_are_found_by_their_columns_in_any_form(folder):
    usual, _ = setup_of(folder)
    (folder / "a" / "b").mkdir(parents=True)
    pd.read_csv(folder / "burden.csv").to_csv(
        folder / "a/b/x.txt", sep=";", decimal=",", index=False, encoding="utf-16"
    )
    pd.read_csv(folder / "hiv.csv").iloc[::-1, ::-1].rename(columns=str.upper).to_excel(
        folder / "a/y.xlsx", index=False
    )
    for name in ("burden.csv", "hiv.csv"):
        (folder / name).write_text("something,else\n1,2\n")
    (folder / "other.xlsx").write_bytes(b"PK\x03\x04 damaged")
    moved, tables = setup_of(folder, "exampleland")
    assert "burden from x.txt" in tables.notes[0] and "other.xlsx was passed over" in tables.notes[1]
    np.testing.assert_array_equal(moved.model.hiv_infection.values, usual.model.hiv_infection.values)
    for one, other in zip(moved.targets, usual.targets):
        np.testing.assert_array_equal(one.series.value, other.series.value)


def test_the_newest_round_is_taken_whole_unless_it_lacks_the_country(folder):
    older = pd.read_csv(folder / "burden.csv").query("year < 2024")
    older.assign(e_inc_num=77).to_csv(folder / "zzz.csv", index=False)
    setup, tables = setup_of(folder)
    assert 77 not in setup.targets[1].series.value and not tables.warnings
    edit(folder / "burden.csv", lambda table: table.assign(e_inc_num=np.nan))
    setup, tables = setup_of(folder)
    assert set(setup.targets[1].series.value[:-1]) == {77} and "zzz.csv" in tables.warnings[0]


@pytest.mark.parametrize(
    ("name", "change", "complaint"),
    [
        ("burden", lambda table: table.drop(columns="e_inc_num"), "no table of WHO's estimates"),
        ("burden", lambda table: table.assign(iso3="XAB", country="Other"), "no country 'XEX'"),
        ("burden", lambda table: pd.concat([table, table.tail(1)]), "two values of .* in 2024"),
        (
            "burden",
            lambda table: table.assign(e_inc_num=-table.e_inc_num),
            "row 2, column e_inc_num: .* negative",
        ),
        (
            "population",
            lambda table: table.assign(population=table.population / 1000),
            "parts of the population",
        ),
        ("art", lambda table: table.assign(art_percent=table.art_percent * 100), "is a percentage"),
        ("hiv", lambda table: table.assign(adults_with_hiv="12x3"), "'12x3' is not a number"),
        ("hiv", lambda table: table.assign(adults_with_hiv=1e9), "Count in persons"),
        ("hiv", lambda table: table.assign(year=table.year.where(table.year != 2010)), "with no year"),
    ],
)
def test_a_bad_table_is_named(folder, name, change, complaint):
    edit(folder / f"{name}.csv", change)
    with pytest.raises(tb.DataError, match=complaint):
        setup_of(folder)


def add_table(folder, name, **columns):
    pd.DataFrame({"iso3": "XEX", "year": range(2019, 2024), **columns}).to_csv(
        folder / f"{name}.csv", index=False
    )


def test_years_units_and_omissions_keep_their_meaning(folder):
    edit(folder / "surveys.csv", lambda table: table.assign(year=2016.5))
    edit(folder / "art.csv", lambda table: table.assign(art_percent=table.art_percent / 100))
    _, tables = setup_of(folder)
    assert tables.at("surveys", "bact_100k")[16] == 390 and "write 80, not 0.8" in tables.warnings[0]
    for without in (iter(["surveys"]), pd.Series(["surveys"]), "surveys"):
        assert "surveys" not in Folder(folder, without).tables


def test_the_models_patients_die_as_their_cohorts_do(folder):
    cohorts = {"newrel_coh": 8e6, "newrel_succ": 704e4, "newrel_died": 48e4, "newrel_lost": 48e4}
    add_table(folder, "outcomes", **cohorts, tbhiv_succ=164e4, tbhiv_died=24e4, tbhiv_lost=12e4)
    setup, tables = setup_of(folder)

    def share_dying(model):
        model = model.replace(resistant=0).at(2020).with_initial({"T": np.ones(5)})
        flows = {(flow.name, flow.source): flow.rate for flow in model.flows(model.initial_state)}
        return flows["tb_death", "T"][2:] / model.treatment_end

    np.testing.assert_allclose(share_dying(setup.model), 0.75 * np.array([0.04, 0.12, 0.12]), 1e-4)
    # Saved fits that lack `pooled_hiv_deaths` get its default, and so does a share given for untreated HIV.
    own = tb.get_model("country").replace(hiv_treatment_death=0.23)
    for model in (own, country_setup(own, ["hiv_treatment_death"], tables).model):
        np.testing.assert_allclose(share_dying(model), [0.03, 0.23, 0.05], 1e-4)


def test_resistance_is_that_of_all_cases(folder):
    def resistant():
        setup, tables = setup_of(folder)
        return float(setup.model.resistant), any("that of new cases" in note for note in tables.notes)

    add_table(folder, "resistance", e_rr_pct_new=30)
    assert resistant() == (pytest.approx(0.3), True)
    burden = pd.read_csv(folder / "burden.csv")
    cases = burden.set_index("year").e_inc_num.loc[2019:2023].to_numpy()
    add_table(folder, "resistance", e_rr_pct_new=30, e_rr_pct_ret=70, e_inc_rr_num=0.4 * cases)
    assert resistant() == (pytest.approx(0.4), False)
    add_table(folder, "notifications", c_newinc=900, new_labconf=400, ret_rel_labconf=100, ret_nrel=300)
    assert resistant() == (pytest.approx(0.5), False)
    burden.query("year < 2024").assign(e_inc_num=lambda old: old.e_inc_num / 1.5).to_csv(folder / "old.csv")
    assert resistant() == (pytest.approx(0.6), False)


def test_russias_resistance_counts_retreatment(data_dir):
    model = country_model(tb.get_model("country"), Folder(data_dir).country("RUS"))
    assert model.resistant == pytest.approx(0.54, abs=0.01)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("medians", "titles"),
    [
        ((0.22, 0.40, 0.05, 0.05), {"Share infected", "Annual risk of infection, ages 5-14"}),
        ((0.01, 0.01, 0.01, 0.01), {"Share infected"}),
        ((0.05, 0.40, 0.01, 0.05), {"Share infected", "Annual risk of infection, ages 5-14"}),
        ((0.22, 0.13, 0.01, 0.01), set()),
        ((0.22, 0.14, 0.01, 0.01), {"Share infected"}),  # though its interval meets the span
        ((0.22, 0.10, 0.01, 0.01), set()),
    ],
)
def test_infection_is_flagged_only_beyond_all_estimates(medians, titles):
    quantities = np.repeat(["share_infected", "annual_risk_of_infection"], 2)
    figures = pd.DataFrame({"quantity": quantities, "year": [2000, 2014] * 2, "median": medians})
    outside = pd.DataFrame(
        [
            ("share_infected", "viable", 2000, 0.05, 0.03, 0.08),
            ("share_infected", "viable", 2014, 0.065, 0.04, 0.07),
            ("share_infected", "lifelong", 2014, 0.13, np.nan, np.nan),
            ("annual_risk_of_infection", "survey", 2000, 0.01, np.nan, np.nan),
            ("annual_risk_of_infection", "survey", 2014, 0.01, np.nan, np.nan),
        ],
        columns=["quantity", "source", "year", "value", "lo", "hi"],
    )
    said = disagreements(figures.assign(lo=0.9 * figures["median"], hi=1.05 * figures["median"]), outside)
    assert {line.partition(":")[0] for line in said} == titles


def demography_of(tables):
    """With no TB, whose deaths are then missing from the UN's."""
    model = country_model(tb.get_model("country"), tables).replace(beta=0)
    run = tb.simulate(model, np.append(1970, tables.years + 0.5))
    return np.asarray(run["N"])[1:]


def test_the_inputs_give_back_the_population_hiv_and_art():
    tables = Folder("example").country("XEX")
    people = demography_of(tables)
    np.testing.assert_allclose(people.sum(1), tables.at("burden", "e_pop_num"), rtol=0.01)
    # Without TB's deaths, somewhat more live with HIV.
    ratios = people[:, 3:].sum(1) / tables.at("hiv", "adults_with_hiv")
    assert ratios.min() > 1 and ratios.max() < 1.3
    np.testing.assert_allclose(
        people[:, 4] / people[:, 3:].sum(1), tables.at("art", "art_percent") / 100, atol=0.04
    )


def test_whos_file_is_enough_and_every_stand_in_is_stated():
    setup, tables = setup_of("example", without=list(KINDS)[1:])
    for missing in (
        "population by age",
        "death rates",
        "ART",
        "contacts",
        "prevalence survey",
        "table gives",
    ):
        assert any(note.startswith(f"No {missing}") for note in tables.notes), missing
    assert setup.layout.shapes == setup_of("example")[0].layout.shapes
    people = demography_of(tables)
    np.testing.assert_allclose(people.sum(1), tables.at("burden", "e_pop_num"), rtol=0.01)
    assert 0.25 < people[-1, :2].sum() / people[-1].sum() < 0.4


def test_every_real_country_gets_a_model_or_a_clear_error(data_dir):
    folder, refused = Folder(data_dir), []
    assert folder.code_of("Vietnam") == "VNM" and folder.code_of("Namibia") == "NAM"
    burden = pd.read_csv(max(data_dir.rglob("TB_burden_countries*"), key=lambda path: path.name))
    for code in burden.iso3.unique()[::3]:
        try:
            country_setup(tb.get_model("country"), (), folder.country(code))
        except tb.DataError:
            refused.append(code)
    assert len(refused) <= 2, refused
