"""Every public function's docstring has an example, and every example gives what it shows."""

import doctest
import inspect
import sys

import matplotlib
import pytest
import torch

import torchdp

MODULES = torchdp, torchdp.nn, torchdp.scores, torchdp.estimators, torchdp.plot
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
}
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def docstrings():
    """Yield the name and docstring of each public object, and of its public members."""
    for name, thing in PUBLIC.items():
        yield name, inspect.getdoc(thing) or ""
        if inspect.isclass(thing):
            for member, value in inspect.getmembers(thing, inspect.isfunction):
                if not member.startswith("_") and value.__module__.startswith("torchdp"):
                    yield f"{name}.{member}", inspect.getdoc(value) or ""


def failures(name, docstring):
    """Run the examples with no name defined beforehand, and return doctest's report."""
    test, report = doctest.DocTestParser().get_doctest(docstring, {}, name, None, 0), []
    doctest.DocTestRunner(verbose=False, optionflags=FLAGS).run(test, out=report.append)
    return "".join(report)


# An inherited method runs once.
EXAMPLES = {text: name for name, text in docstrings() if ">>>" in text}


def test_every_public_function_has_an_example():
    functions = {name: thing for name, thing in PUBLIC.items() if inspect.isfunction(thing)}
    assert "torchdp.stclu" in functions
    assert [name for name, thing in functions.items() if ">>>" not in (thing.__doc__ or "")] == []


@pytest.mark.parametrize(("docstring", "name"), EXAMPLES.items(), ids=EXAMPLES.values())
def test_example(docstring, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        report = failures(name, docstring)
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
    assert not report, report


def test_a_wrong_example_is_reported():
    assert not failures("right", ">>> 1 + 1\n2")
    assert "Expected" in failures("wrong", ">>> 1 + 1\n3")
    assert "NameError" in failures("unimported", ">>> torchdp.stclu")
