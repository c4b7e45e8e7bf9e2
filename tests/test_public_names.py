"""Every public name is documented, typed and listed in the manual, and its example runs."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import tbjax as tb

PUBLIC = {name: getattr(tb, name) for name in tb.__all__ if name != "models"}
PUBLIC |= {f"models.{name}": getattr(tb.models, name) for name in tb.models.__all__}
# Results that only a verb makes. That verb's example shows them.
RESULTS = {
    name: PUBLIC.pop(name)
    for name in """BackwardProbability Boundaries Boundary BoundaryPoint Branch
    Cycle CycleBranch Cycles SpecialCycle CalibrationProblem CentreManifold ConditionsFit
    CostEffectiveness CountryFit DGSM Diagram FundingPlan
    Ensemble Equilibria Extinction Forecast Indices Information Measurements Mixes NextGeneration Peak Policy Profiles
    Projection RegimeMap Sensitivities Sobol SpecialPoint StochasticRuns Strategies Surface Symbolic""".split()  # noqa: SIM905
}
# Users do not call their constructors, or pass them only a model's own parameters or a message.
NOT_CALLED = (tb.Model, tb.State, tb.Status, tb.Run, tb.Equilibrium, tb.Fit, tb.Posterior, Exception)


def callables(item):
    """The item if users call it, and its public methods."""
    if not inspect.isclass(item):
        return [item]
    members = (getattr(item, name) for name in vars(item) if not name.startswith(("_", "tree_")))
    return [*filter(callable, members), *([] if issubclass(item, NOT_CALLED) else [item])]


def arguments(function):
    return [
        p for p in inspect.signature(function).parameters.values() if p.name != "self" and p.name[0] != "_"
    ]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"tb": tb, "np": np, "jax": jax}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    plt.close("all")
    assert tried and not failed


@pytest.mark.quick
@pytest.mark.parametrize("name", PUBLIC)
def test_arguments_and_results_are_described_and_typed(name):
    item = PUBLIC[name]
    assert "Examples:" in item.__doc__
    assert inspect.isclass(item) or re.search("Returns:|Yields:", item.__doc__)
    for function in callables(item):
        if function.__qualname__.endswith(".flows") and item is not tb.Model:
            continue
        described = re.findall(r"^ +\**(\w+): ", function.__doc__, re.M)
        assert [p.name for p in arguments(function) if p.name not in described] == []
        annotations = inspect.get_annotations(function)
        assert [key for key, kind in annotations.items() if str(kind) == "typing.Any"] == []


@pytest.mark.quick
def test_every_type_that_a_verb_returns_is_exported():
    verbs = [item for item in PUBLIC.values() if inspect.isfunction(item)]
    returned = {
        name
        for verb in verbs
        for name in re.findall(r"tbjax\.[\w.]+\.(\w+)", str(inspect.signature(verb).return_annotation))
    }
    assert len(returned) > 20 and returned <= set(tb.__all__)
    assert all(kind.__doc__ for kind in RESULTS.values())


@pytest.mark.quick
def test_the_manual_lists_every_public_name():
    pages = (Path(__file__).parents[1] / "docs" / "reference").glob("*.md")
    listed = re.findall(r"^::: tbjax\.(\S+)", "".join(page.read_text("utf-8") for page in pages), re.M)
    assert {*PUBLIC, *RESULTS} - set(listed) == set()
