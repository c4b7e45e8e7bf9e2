"""From WHO's burden file to a fit, three scenarios and an optimised mix. Costs and effect sizes are illustrative."""

import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import tbjax as tb

burden = max(
    Path(os.environ.get("TBJAX_DATA_DIR", "data")).rglob("TB_burden_countries_*.csv"),
    key=lambda path: path.name,
)


def read(column):
    return tb.read_series(burden, column, country="Indonesia")


population = read("e_pop_num")
targets = [
    tb.Target(read("e_inc_num"), "incidence"),
    tb.Target(read("e_mort_num"), "tb_death"),
    tb.Target(read("c_newinc_100k").to_counts(population), "notification"),
]
fit = tb.fit(tb.get_model("natural_history"), targets, population=population, starts=8)
fit.save("output/indonesia", overwrite=True)
print(fit)

scenarios = [
    tb.Scenario([tb.Change("detection", 2026, 2029, multiply=2)], "case finding"),
    tb.Scenario([tb.Change("preventive_treatment", 2026, 2029, to=2)], "preventive treatment"),
    tb.Scenario(
        [tb.Change(name, 2028, 2032, multiply=0.6) for name in ("progression", "reactivation")], "new vaccine"
    ),
]
projection = tb.project(fit, 2035, scenarios)
print(projection)
tb.plot(projection)[0].figure.savefig("output/indonesia/projection.png", dpi=120)

ts = np.arange(2026.0, 2037)
controls = {"detection": tb.Control(1, 4, relative=True), "preventive_treatment": (0, 4)}


def cost(run, u):
    """Doubling detection for a year costs 1, as does treating a fifth of recent infections. Both get dearer."""
    return jnp.trapezoid((u["detection"] - 1) ** 2 + u["preventive_treatment"] ** 2, run.ts)


policy = tb.optimal_control(
    fit, controls, ts, lambda run, u: run.counts("tb_death").sum(), cost=cost, budget=20
)
print(policy)
tb.plot(policy)[0].figure.savefig("output/indonesia/policy.png", dpi=120)

limit = 0.1 * np.median(projection.cases["baseline"][:, projection.years == 2015])
print(tb.smallest_change(fit, controls, ts, lambda run: run.counts("incidence")[-1], limit))
