import jax
import pytest

import tbjax as tb


class Steady(tb.Model):
    """Cases arrive steadily, and are cured or die."""

    compartments = {"I": 100.0}
    arrivals: jax.Array = tb.rate(100.0)
    cure: jax.Array = tb.rate(0.8)
    fatality: jax.Array = tb.rate(0.2)

    def flows(self, y):
        return [
            tb.Flow("incidence", None, "I", self.arrivals),
            tb.Flow("cure", "I", None, self.cure * y.I),
            tb.Flow("tb_death", "I", None, self.fatality * y.I),
        ]


@pytest.fixture(scope="module")
def steady_fit():
    cases = tb.Series.annual(range(2012, 2018), [100] * 6)
    return tb.fit(Steady(), tb.Target(cases, "incidence", "poisson"), ["arrivals"], starts=2, draws=64)
