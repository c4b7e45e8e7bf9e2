"""Fit WHO's 30 high-burden countries with one command, and set them beside the UN's figures and the surveys.

Usage: high_burden.py [OPTION ...], with the options of `tbjax country`.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

_CODES = """AGO BGD BRA CAF CHN COD COG ETH GAB IDN IND KEN LBR LSO MMR MNG MOZ NAM NGA PAK PHL PNG PRK SLE THA TZA UGA
VNM ZAF ZMB"""
HIGH_BURDEN = _CODES.split()
DATA = Path(os.environ.get("TBJAX_DATA_DIR", "data"))


def table(pattern):
    return pd.read_csv(max(DATA.rglob(pattern), key=lambda path: path.name))


def fit(countries, out, *options):
    start = time.perf_counter()
    command = ["country", *countries, "--data", DATA, "--out", out, *options, *sys.argv[1:]]
    subprocess.run([sys.executable, "-m", "tbjax", *command], check=True)
    print(f"{len(countries)} countries in {(time.perf_counter() - start) / 60:.1f} minutes")
    return pd.read_csv(f"{out}/country.csv").rename(columns={"group": "iso3"})


def beside(figures, quantity, outside):
    return figures[figures.quantity == quantity].merge(outside, on=["iso3", "year"])


if __name__ == "__main__":
    figures, burden = fit(HIGH_BURDEN, "output/high_burden"), table("TB_burden_countries_*.csv")
    for quantity, column in (("population", "population"), ("all_deaths", "deaths")):
        both = beside(figures, quantity, table("population.csv"))
        gaps = (both["median"] / both[column] - 1).abs().groupby(both.iso3).max()
        print(f"{quantity}: at most {gaps.max():.1%} from the UN's in any year ({gaps.idxmax()})")
    for quantity, column in (("incidence", "e_inc_num"), ("tb_deaths", "e_mort_num")):
        both = beside(figures, quantity, burden).dropna(subset=column)
        inside = both["median"].between(both[f"{column}_lo"], both[f"{column}_hi"]).mean()
        error = np.abs(both["median"] / both[column] - 1).median()
        print(
            f"{quantity}: inside WHO's interval in {inside:.0%} of years, with a median error of {error:.1%}"
        )
    fatality = figures[figures.quantity == "untreated_fatality"].groupby("iso3")["median"].last()
    print(f"untreated fatality: {fatality.min():.2f} to {fatality.max():.2f}")
    print(f"  outside 0.28 to 0.53 in {fatality[~fatality.between(0.28, 0.53)].round(2).to_dict()}")
    lifelong, viable = (table(f"{kind}_infection*.csv") for kind in ("latent", "viable"))
    infected = beside(figures, "share_infected", lifelong.merge(viable)).set_index("iso3")
    inside = infected["median"].between(infected.share_viable, infected.share_infected)
    print(f"share infected: between the two estimates in {inside.sum()} of {len(inside)}")
    wider = infected["median"].between(infected.share_viable, infected.infected_q75 / infected.population)
    print(f"  in {wider.sum()} if the lifelong estimate's upper quartile is the bound")
    shown = ~inside | infected.index.isin(["KEN", "PHL", "VNM", "ZAF"])
    print(infected.loc[shown, ["median", "lo", "hi", "share_viable", "share_infected"]].round(2))
    tuberculin = table("tuberculin_surveys.csv").assign(year=lambda rows: rows.year.astype(int))
    risks = beside(figures, "annual_risk_of_infection", tuberculin)
    ratios = 100 * risks["median"] / risks.ari_percent
    print(
        f"annual risk over {len(ratios)} tuberculin surveys:", ratios.quantile([0.5, 0, 1]).round(2).tolist()
    )
    recent = figures.query("quantity == 'share_recent' and year == 2024")["median"]
    print(f"share from recent infection: {recent.min():.2f} to {recent.max():.2f}")
    print(
        pd.read_csv("output/high_burden/summary.csv").message.str.contains("chains disagree").sum(),
        "have chains that disagree",
    )
