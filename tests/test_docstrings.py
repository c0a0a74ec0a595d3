"""The examples in the docstrings run, and every public name has one."""

import doctest
import importlib
import inspect
import pkgutil
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import glmjax as gj

MODULES = [
    module.name
    for module in pkgutil.walk_packages(gj.__path__, "glmjax.")
    if ">>> " in Path(module.module_finder.find_spec(module.name).origin).read_text()
]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (gj, gj.families, gj.datasets)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
MEMBERS = {
    f"{kind.__name__}.{name}": member
    for kind in (gj.Fit, gj.Model, gj.Profile, gj.Study, gj.Bootstrap, gj.Race)
    for name, member in inspect.getmembers(kind)
    if not name.startswith(("_", "tree_")) and (inspect.isfunction(member) or isinstance(member, property))
}


@pytest.mark.parametrize("name", MODULES)
def test_examples_run(name):
    matplotlib.use("Agg")
    runner, report = doctest.DocTestRunner(verbose=False), []
    for test in doctest.DocTestFinder().find(
        importlib.import_module(name), globs={"gj": gj, "np": np, "jnp": jnp, "jax": jax}
    ):
        runner.run(test, out=report.append)
        plt.close("all")
    assert runner.tries and not runner.failures, "".join(report)


def lacks(thing):
    text, needed = inspect.getdoc(thing) or "", [">>> "]
    if callable(thing) and not inspect.isclass(thing):
        needed += ["Returns:", *["Args:"] * bool(inspect.signature(thing).parameters.keys() - {"self"})]
    return [part for part in needed if part not in text]


def test_public_names_have_arguments_results_and_an_example():
    assert not {name: missing for name, thing in (PUBLIC | MEMBERS).items() if (missing := lacks(thing))}
