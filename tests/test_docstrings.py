"""All that is public documents its arguments and its result, and its examples run."""

import doctest
import importlib
import inspect
import re

import pytest

from tests.test_manual import folder  # noqa: F401

MODULES = [f"tsbart_jax{part}" for part in ("", ".datasets", ".kernels", ".mcmc", ".numpyro")]
# Users get these from the package, and never call them.
NOT_CALLED = "Curves Effects Simulation Model State Info DataWarning SamplingWarning".split()  # noqa: SIM905
WITH_PRIVATE_METHODS = "State", "TSBARTGibbs"


def public():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            if not callable(thing := getattr(module, name)):
                continue
            if name not in NOT_CALLED:
                yield thing
            if inspect.isclass(thing) and name not in WITH_PRIVATE_METHODS:
                for key, method in inspect.getmembers(thing, inspect.isfunction):
                    if method.__module__.startswith("tsbart_jax") and key[0] != "_":
                        yield method


PUBLIC = {thing.__qualname__: thing for thing in public()}


def section(thing, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(thing), re.M | re.S)
    return found[1] if found else ""


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_and_result_is_documented(name):
    thing = PUBLIC[name]
    signature = inspect.signature(thing)
    headings = re.findall(r"^([\w*, ]+?)(?: : .*)?\n    \S", section(thing, "Parameters"), re.M)
    documented = [word for heading in headings for word in re.findall(r"\w+", heading)]
    assert sorted(documented) == sorted(set(signature.parameters) - {"self"})
    if not inspect.isclass(thing) and signature.return_annotation is not None:
        assert section(thing, "Returns")
    if thing.__module__.startswith("tsbart_jax._estimators"):
        assert section(thing, "Examples")


@pytest.mark.filterwarnings("ignore::tsbart_jax.DataWarning")  # of so few trees
@pytest.mark.filterwarnings("ignore::UserWarning:arviz")
@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("name", [name for name in PUBLIC if section(PUBLIC[name], "Examples")])
def test_its_example_runs(name):
    thing = PUBLIC[name]
    names = {thing.__name__: thing}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > failed == 0
