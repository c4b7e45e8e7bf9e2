"""Switches, ties between dates, troughs, pulses and plain Python, against closed forms and SciPy."""

import datetime
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import SIR, Decay, central_difference, model_of
from scipy.integrate import solve_ivp

import tbjax as tb

pytestmark = pytest.mark.filterwarnings("error::tbjax.TbjaxWarning")


def by_ensemble(model, ts, **options):
    name = next(iter(model.compartments))
    runs = tb.ensemble(model, {name: np.array([model.compartments[name]], float)}, ts, **options)
    return {name: runs[name][0] for name in model.compartments}


def by_stiff(model, ts, **options):
    return tb.simulate(model, ts, stiff=True, **options)


SOLVERS = [tb.simulate, by_ensemble]
SWITCHES = {
    "where": lambda p, I: jnp.where(p.trigger < I, 0.2, p.beta),
    "sign": lambda p, I: p.beta + (0.2 - p.beta) * (1 + jnp.sign(I - p.trigger)) / 2,
    "floor": lambda p, I: p.beta + (0.2 - p.beta) * jnp.minimum(jnp.floor(I / p.trigger), 1),
}


def triggered(spelling):
    def flows(p, y):
        beta = SWITCHES[spelling](p, y.I)
        return [
            tb.Infection("infection", "S", "I", beta * y.S * y.I / y.N),
            tb.Flow("cure", "I", "S", 0.1 * y.I),
        ]

    return model_of({"S": 999, "I": 1}, flows, ("I",), beta=0.5, trigger=100.0)


def logistic_on_each_side(x):
    level = 1000 * (1 - 0.1 / x[0])
    crossing = jnp.log((level - 1) / (level / x[1] - 1)) / (x[0] - 0.1)
    return 500 / (1 + (500 / x[1] - 1) * jnp.exp(-0.1 * (30 - crossing)))


@pytest.mark.parametrize(
    ("spelling", "solve", "mode"),
    [
        ("where", tb.simulate, jax.grad),
        ("where", by_ensemble, jax.grad),
        ("where", by_stiff, jax.jacfwd),
        ("sign", tb.simulate, jax.jacfwd),
        ("floor", by_ensemble, jax.jacfwd),
    ],
)
def test_derivatives_through_a_switch_that_the_state_triggers(spelling, solve, mode):
    model, x = triggered(spelling), jnp.array([0.5, 100])
    slopes = jax.jit(mode(lambda x: solve(model.replace(beta=x[0], trigger=x[1]), [0, 30])["I"][-1]))(x)
    np.testing.assert_allclose(slopes, jax.grad(logistic_on_each_side)(x), rtol=1e-4)


def test_second_derivatives_are_nan_only_past_a_switch():
    model = triggered("where")
    curvature = jax.jit(
        jax.jacfwd(jax.jacfwd(lambda beta: by_ensemble(model.replace(beta=beta), [0, 2, 30])["I"]))
    )(0.5)
    assert curvature[1] == pytest.approx(4 * np.exp(0.8), rel=0.02) and np.isnan(curvature[2])


def test_a_state_stuck_on_a_switch_is_named():
    model = model_of({"X": 0.0}, lambda p, y: [tb.Flow("relay", None, "X", jnp.where(y.X > 1, -1.0, 1.0))])
    with pytest.raises(tb.SolveError, match="stuck on the switch in flow 'relay'"):
        tb.simulate(model, [0, 5], max_steps=2000)


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_derivatives_in_dates_that_tie(solve, mode):
    def final_size(dates):
        beta = tb.Steps(dates[:1], [1.7, 0.4]) * tb.PiecewiseLinear([0, 4.5, 20], [1, 1.1, 1])
        model = tb.Scenario([tb.Change("gamma", dates[1], add=0.4)]).apply(SIR(beta=beta))
        return solve(model, np.arange(15.0), rtol=1e-11)["R"][-1]

    value, slopes = jax.jit(final_size), jax.jit(mode(final_size))
    for dates in jnp.array([[3, 5.5], [3.3, 3.3], [4.5, 4.5], [4, 4], [0.3, 0.1 * 3]]):
        exact = [central_difference(lambda h, d=d, at=dates: value(at + h * d), 0.0) for d in np.eye(2)]
        np.testing.assert_allclose(slopes(dates), exact, rtol=1e-4)


def two_waves(gamma):
    def flows(p, y):
        return [
            tb.Flow("birth", None, "S", 1e6 / 25550),
            tb.Infection("infection", "S", "I", 5 * gamma * y.S * y.I / 1e6),
            tb.Flow("recovery", "I", "R", gamma * y.I),
            *(tb.Flow("death", name, None, y[name] / 25550) for name in y),
        ]

    return model_of({"S": 1e6 - 10, "I": 10, "R": 0}, flows, ("I",))


@pytest.mark.parametrize(
    ("solve", "options", "error"),
    [(tb.simulate, {}, 1e-4), (by_ensemble, {}, 1e-4), (by_ensemble, {"atol": 1e-6}, 1e-4)],
)
def test_a_trough_of_a_hundred_decades(solve, options, error):
    def in_logs(t, z):
        return [(1e6 - z[0]) / 25550 - 0.5 * z[0] * np.exp(z[1]) / 1e6, 0.5 * z[0] / 1e6 - 0.1 - 1 / 25550]

    ts = np.array([0, 6000, 11400.0])
    exact = solve_ivp(in_logs, ts[[0, -1]], [1e6 - 10, np.log(10)], "DOP853", ts, rtol=1e-13, atol=1e-13).y[1]
    assert exact[1] < np.log(1e-100)
    np.testing.assert_allclose(np.log(solve(two_waves(0.1), ts, **options)["I"]), exact, atol=error)


def test_a_trough_below_all_numbers_is_named():
    """What rounding leaves grows back, too early or as negative numbers."""
    with pytest.raises((tb.TbjaxWarning, tb.SolveError), match="I fell into a trough"):
        tb.simulate(two_waves(1.0), np.linspace(0, 15_000, 31))


PULSES = {
    "box": lambda t: jnp.where((t > 200) & (t < 200.02), 50.0, 0.0),
    "centred box": lambda t: 50.0 * (jnp.abs(t - 200) < 0.01),
    "repeating": lambda t: 2.0 * ((t + 1) % 73 < 0.1),
    "gaussian": lambda t: jnp.exp(-(((t - 201) / 0.01) ** 2) / 2) / (0.01 * np.sqrt(2 * np.pi)),
    "two sigmoids": lambda t: 10 * (jax.nn.sigmoid(500 * (t - 200)) - jax.nn.sigmoid(500 * (t - 200.1))),
}


@pytest.mark.parametrize("shape", PULSES)
@pytest.mark.parametrize("solve", SOLVERS)
def test_a_pulse_on_a_clock_is_not_stepped_over(solve, shape):
    def flows(p, y):
        day = p.day if solve is by_ensemble else y.clock
        return [
            tb.Flow("vaccination", "S", "V", PULSES[shape](day) * y.S),
            tb.Flow("time", None, "clock", 1.0),
        ]

    model = model_of({"S": 1000, "V": 0, "clock": 0}, flows, day=0.0).replace(
        day=tb.PiecewiseLinear([0, 365], [0, 365])
    )
    assert solve(model, [0, 365])["S"][-1] == pytest.approx(1000 * np.exp(-1), rel=1e-5)


@pytest.mark.parametrize("solve", SOLVERS)
def test_a_campaign_repeats_and_has_derivatives(solve):
    def left(x):
        k = tb.Campaign(start=x[0], duration=x[1], value=x[2], every=x[3], rounds=4) * tb.PiecewiseLinear(
            [2020, 2030], [0, 1]
        )
        return jnp.log(solve(Decay(k=k), np.arange(2020.0, 2031))["X"][-1])

    def exact(x):
        return -x[2] * x[1] * (x[0] + x[3] * np.arange(4) + x[1] / 2 - 2020).sum() / 10

    x = jnp.array([2021, 2 / 365, 100, 2])
    assert left(x) == pytest.approx(float(exact(x)), rel=1e-7)
    np.testing.assert_allclose(jax.jacfwd(left)(x), jax.grad(exact)(x), rtol=1e-5)
    with pytest.raises(tb.ParameterError, match="longer than duration"):
        tb.Campaign(0, 2, 1, every=1, rounds=2)


@pytest.mark.parametrize(
    "contact", [lambda I: 0.3 if I > 50 else 0.6, lambda I: max(0.3, 0.6 - I), lambda I: math.exp(-I), np.exp]
)
def test_plain_python_in_a_rate_says_what_to_write(contact):
    model = model_of({"X": 1.0}, lambda p, y: [tb.Flow("out", "X", None, contact(y.X) * y.X)])
    with pytest.raises(tb.ModelError, match=r"plain Python.*contact.*jnp\.where"):
        tb.simulate(model, [0, 1])


DAYS = ["2019-01-01", "2020-01-01", "2020-07-02"]


@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        np.array(DAYS, "datetime64[D]"),
        pd.Series(pd.to_datetime(DAYS)),
        pd.to_datetime(DAYS).tz_localize("Asia/Jakarta"),
        pd.PeriodIndex(DAYS, freq="D"),
        [datetime.date.fromisoformat(day) for day in DAYS],
    ],
)
def test_dates_are_decimal_years(dates):
    years = np.array([2019, 2020, 2020.5])
    np.testing.assert_array_equal(tb.Series(dates[:-1], dates[1:], [1, 2]).end, years[1:])
    np.testing.assert_array_equal(tb.Series.annual(dates[1:][1:], [1]).start, [2020])
    model = tb.Scenario([tb.Change("k", list(dates)[1], to=2)]).apply(Decay(k=tb.Steps(dates[:1], [0, 1])))
    np.testing.assert_allclose(tb.simulate(model, dates)["X"], np.exp([0, -1, -2]), rtol=1e-7)


def test_durations_are_no_times():
    with pytest.raises(tb.ParameterError, match="not durations"):
        tb.simulate(Decay(), np.arange(3).astype("timedelta64[D]"))


def test_float32_on_calendar_time():
    model, ts = SIR(gamma=tb.Steps([2020 + 5.5 / 365], [0.5, 90])), 2020 + np.arange(13) / 365
    single, double = (
        tb.ensemble(model, {"beta": [170.0]}, ts, counts="recovery", dtype=dtype).counts("recovery")
        for dtype in ("float32", "float64")
    )
    np.testing.assert_allclose(single, double, rtol=1e-4)
