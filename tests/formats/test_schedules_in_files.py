import json

import equinox as eqx
import jax
import numpy as np
import pytest

import tbjax as tb
from tbjax.core.schedules._patterns import Intervention
from tbjax.formats.fit_folder._record import decode, encode
from tbjax.formats.model_file._file import model_from_text
from tbjax.formats.model_file._writing import as_file
from tbjax.inference.problem._trend import Course

TEXT = """compartments = { X = 1 }
flows = [{ from = "X", rate = "k * X" }]
[parameters]
k = { value = %s }
"""
SEASONAL = "{ seasonal = { mean = 2, amplitude = 0.5 } }"


class Decay(tb.Model):
    compartments = {"X": [1.0, 2.0]}
    k: jax.Array = tb.rate(1.0)

    def flows(self, y):
        return [tb.Flow("loss", "X", None, self.k * y.X)]


@pytest.mark.quick
def test_a_schedule_in_a_file_drives_the_run():
    ts = np.linspace(0, 1.3, 5)
    exact = np.exp(-2 * ts - np.sin(2 * np.pi * ts) / (2 * np.pi))
    np.testing.assert_allclose(tb.simulate(model_from_text(TEXT % SEASONAL, "m"), ts)["X"], exact, 1e-6)


@pytest.mark.parametrize(
    "schedule",
    [
        tb.Steps([1 / 3], [[0.1, 1e-30], [np.pi, 2]]),
        tb.PiecewiseLinear([2000, 2010], [1, 1 / 7]),
        tb.Ramp(1, 2, tb.Seasonal(3, [0.1, 0.2], 0.3, 0.5), 4),
        tb.Campaign(0.1, 0.2, 5, every=0.7, rounds=9, base=tb.Steps([3], [1, 2])) * tb.Seasonal(1, 0.1),
        Intervention(tb.Seasonal(1, 0.1), 1, 1, 0.5, 0.1, sudden=True),
        Intervention(2.0, 1, 2, [0.5, 0.2, 1], [0.1, 0, 0], sudden=False, times=[1.5, 3]),
        Course([0, 1], [1, 2], [0.1, 0, 0, 0.2], [], []),
        Course([0, 1], [1, 2], [], [0.2, 0.4], [-0.3]),
    ],
    ids=lambda schedule: type(schedule).__name__,
)
def test_every_schedule_comes_back_exactly(schedule):
    model = Decay(k=schedule)
    assert eqx.tree_equal(model_from_text(as_file(model), "m").k, schedule)
    saved = json.loads(json.dumps(encode(model)))
    assert eqx.tree_equal(decode(saved, None).k, schedule)


def nested(depth):
    return "{ product = { factor = 1, base = " * depth + "1" + " } }" * depth


CAMPAIGN = "{ campaign = { start = 0, duration = 0.5, value = %s, rounds = %s } }"


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (SEASONAL.replace("seasonal", "seasnal"), "parameter 'k': unknown schedule 'seasnal'.*'seasonal'"),
        (SEASONAL.replace("mean", "men"), "parameter 'k'.*'men'.*'mean'"),
        ("{ seasonal = { mean = 2 } }", "seasonal needs 'amplitude'"),
        ("{ seasonal = 2 }", "seasonal must be a table"),
        ("{ mean = 2, amplitude = 0.5 }", "one table named for its kind"),
        (SEASONAL.replace("0.5", "1.5"), "At some time, parameter 'k' is -1"),
        (SEASONAL.replace("0.5", "nan"), "parameter 'k'.*amplitude is nan"),
        (SEASONAL.replace("0.5", SEASONAL), "amplitude of seasonal must be a number"),
        ("{ seasonal = { mean = [1, 2], amplitude = [0, 0, 0] } }", "same length"),
        ("{ steps = { times = [2, 1], values = [1, 2, 3] } }", "parameter 'k'.*times must increase"),
        ("{ steps = { times = [1], values = 'a' } }", "values of steps must be a list"),
        ("{ course = { times = [1, 2], values = [1] } }", "a value for each time"),
        (CAMPAIGN % (1, "true"), "rounds of campaign must be a number"),
        (CAMPAIGN % (1, 2.5), "rounds of campaign must be a whole number"),
        (CAMPAIGN % ("{ ramp = { start = 1 } }", 2), "parameter 'k': value of campaign: ramp needs 'end'"),
        (nested(17), "limit of 16"),
        (f"{{ product = {{ base = {[[1]] * 1001}, factor = {[1] * 1000} }} }}", "limit of 1000000 numbers"),
    ],
    ids=lambda value: value[:16],
)
def test_mistakes_are_located(tmp_path, value, words):
    (tmp_path / "m.toml").write_text(TEXT % value)
    with pytest.raises(tb.ModelError, match=f"m.toml: .*{words}"):
        tb.load_model(tmp_path / "m.toml")


def test_limits_hold_for_the_whole_file():
    many = "".join(f"k{i} = {{ value = {CAMPAIGN % (1, 10_000)} }}\n" for i in range(6))
    with pytest.raises(tb.ModelError, match="'k5'.*limit of 100000 jumps"):
        model_from_text(TEXT % 1 + many, "m")
    with pytest.raises(tb.ModelError, match="goes in its value"):
        model_from_text(TEXT % 1 + f"j = {SEASONAL}", "m")
