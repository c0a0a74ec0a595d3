"""A fit uses the code and values that the user sees, and a finished fit keeps those that it used."""

import pickle
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import glmjax as gj
from glmjax.likelihood import tracing
from glmjax.solvers.methods import as_method

IMPORTS = (
    "import dataclasses, functools, os, types, typing, jax, jax.numpy as jnp, numpy as np, pandas as pd, glmjax as gj"
)
FAMILY = """
@gj.family(support="positive", links={{"mean": "log"}}, {})
def waiting(y, mean):
    return -jnp.log(factor() * mean) - y / (factor() * mean)
"""
X, Y = np.ones((5, 1)), np.array([1.0, 2, 3, 4, 10])


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Runs cells in a module of their own, as a notebook does."""
    notebook = types.ModuleType("notebook")
    notebook.path = tmp_path / "factor"
    monkeypatch.setitem(sys.modules, "notebook", notebook)
    monkeypatch.setenv("FACTOR", "1")

    def run(*cells):
        exec("\n".join(cells), vars(notebook))
        return notebook

    run(IMPORTS)
    return run


EDITS = [
    ("c = types.SimpleNamespace(k=1.0)\ndef of(s): return s.k", "of(c)", "c.k = 2.0"),
    ("class Base: k = 1.0\nclass C(Base): pass\nc = C()", "c.k", "Base.k = 2.0"),
    ("class C:\n  @property\n  def k(self): return k\nc, k = C(), 1.0", "c.k", "k = 2.0"),
    ("class C: __slots__ = 'k',\nc = C(); c.k = 1.0", "c.k", "c.k = 2.0"),
    ("@dataclasses.dataclass\nclass C: k: float\nc = C(1.0)", "getattr(c, 'k')", "c.k = 2.0"),
    ("class C(typing.NamedTuple): k: list\nc = C([1.0])", "c.k[0]", "c.k[0] = 2.0"),
    ("m = types.ModuleType('m'); m.k = 1.0", "m.k", "m.k = 2.0"),
    ("m = types.ModuleType('m'); m.k = 1.0\ndef of(s): return s.k", "of(m)", "m.k = 2.0"),
    ("d = [[[[[[[[[[{'k': 1.0}]]]]]]]]]]", "np.ravel(d)[0]['k']", "np.ravel(d)[0]['k'] = 2.0"),
    ("a = np.ones(2)", "jnp.mean(a)", "a *= 2"),
    ("a = np.array(1.0)", "a", "a *= 2"),
    ("a = jnp.ones(())", "a", "a = a + 1"),
    ("s = {1.0}", "max(s)", "s.add(2.0)"),
    ("t = pd.DataFrame({'k': [1.0]})", "t.k[0]", "t.loc[0, 'k'] = 2.0"),
    ("def f(): pass\nf.k = 1.0", "f.k", "f.k = 2.0"),
    ("k = 1.0", "globals()['k']", "k = 2.0"),
    ("k = 1.0\nf = jax.jit(lambda: k)\ng = jax.jit(lambda: f())", "g()", "k = 2.0"),
    ("k = 1.0\nf = jax.jit(lambda: k * jax.lax.fori_loop(0, 3, lambda _, x: x, 1.0))", "f()", "k = 2.0"),
    ("a = np.ones(2)\nf = jax.jit(lambda: jnp.mean(a))", "f()", "a *= 2"),
    ("k = 1.0\nf = jax.grad(lambda x: k * x)", "f(0.0)", "k = 2.0"),
    ("k = 1.0\nf = functools.cache(lambda: k)", "f()", "k = 2.0; f.cache_clear()"),
    ("", "float(os.environ['FACTOR'])", "os.environ['FACTOR'] = '2'"),
    ("path.write_text('1')", "np.loadtxt(str(path))", "path.write_text('2')"),
]


@pytest.mark.parametrize("set_up, factor, edit", EDITS)
def test_an_edit_is_seen(run, set_up, factor, edit):
    family = run(set_up, f"def factor(): return {factor}", FAMILY.format("")).waiting
    assert family.loglik(3.0, mean=2.0) == pytest.approx(stats.expon.logpdf(3, scale=2))
    run(edit)
    assert family.loglik(3.0, mean=2.0) == pytest.approx(stats.expon.logpdf(3, scale=4))


def test_an_edited_rule_for_a_derivative_is_seen(run):
    notebook = run(
        "slope = 1.0",
        "same = jax.custom_jvp(lambda x: x)",
        "same.defjvps(lambda change, _, x: slope * change)",
        "family = gj.Family(lambda y, m: -(y - same(m)) ** 2 / 2, support='real', links={'m': 'identity'})",
    )
    assert notebook.family.score(3.0, m=1.0) == 2
    assert run("slope = 5.0").family.score(3.0, m=1.0) == 10


def test_a_built_in_family_is_not_traced_again(monkeypatch):
    poisson, truncated = gj.families.poisson, gj.families.truncated
    makers = poisson, lambda: poisson("sqrt"), lambda: truncated(poisson(), 1), lambda: truncated(poisson(), 2)
    densities = [tracing.density_of(make(), ()) for make in makers]
    assert len(set(densities)) == len(makers)
    monkeypatch.setattr(tracing, "trace", None)
    assert [tracing.density_of(make(), ()) for make in makers] == densities


def test_a_family_that_calls_back_is_the_same_until_its_callback_changes(run):
    body = "k = scale; return jax.pure_callback(lambda: np.float64(k), jax.ShapeDtypeStruct((), float))"
    family = run("scale = 1.0", f"def factor(): {body}", FAMILY.format("")).waiting
    before = tracing.density_of(family, ())
    assert tracing.density_of(family, ()) is before
    run("scale = 2.0")
    assert family.loglik(3.0, mean=2.0) == pytest.approx(stats.expon.logpdf(3, scale=4))


RULES = [
    "gj.StepRule(lambda at: k * at.score)",
    "gj.StepRule(lambda at, f=jax.jit(lambda x: k * x): f(at.score))",
    "gj.StepRule(lambda at: at.solve(at.outer_product, at.score) if k == 1 else at.outer_product @ at.score)",
    "gj.StepRule(lambda at, state: (at.score + k * state, state + 1), init=lambda at: 0.0)",
    "__import__('optax').sgd(lambda count: k)",
]


@pytest.mark.parametrize("rule", RULES)
def test_an_edited_step_rule_is_another_method(run, rule):
    rule = run("k = 1.0", f"rule = {rule}").rule
    before = as_method(rule)
    assert as_method(rule) == before
    run("k = 2.0")
    assert as_method(rule) != before


def test_a_finished_fit_never_changes(run):
    notebook = run("a = np.ones(2)", "def factor(): return jnp.mean(a)", FAMILY.format(""))
    fit, key = gj.fit(notebook.waiting, X, Y), jax.random.key(0)
    draws, stored = fit.simulate(key), pickle.dumps(fit)
    assert fit.family is notebook.waiting
    for edit in ("a *= 2", "del a"):
        run(edit)
        assert fit.loglik == pytest.approx(stats.expon.logpdf(Y, scale=4).sum())
        assert fit.family.cdf(3.0, mean=2.0) == pytest.approx(stats.expon.cdf(3, scale=2))
        assert_array_equal(fit.simulate(key), draws)
        with pytest.raises(pickle.PicklingError, match="changed since this fit"):
            pickle.dumps(fit)
    run("a = np.full(2, 2.0)")
    with pytest.raises(gj.InputError, match="changed since this fit was stored"):
        pickle.loads(stored)
    run("def factor(): return 1.0")  # another trace with the same values, as after an upgrade
    assert_array_equal(pickle.loads(stored).coef, fit.coef)


def test_an_edited_sampler_is_refused_by_a_finished_fit_and_used_by_the_family(run):
    sampler = "sample=lambda key, size, mean: k * mean * jnp.ones(size)"
    family = run("k = 1.0", "def factor(): return 1.0", FAMILY.format(sampler)).waiting
    fit, key = gj.fit(family, X, Y), jax.random.key(0)
    assert_allclose(fit.simulate(key), 4)
    run("k = 2.0")
    assert family.sample(key, mean=4.0) == 8
    with pytest.raises(gj.InputError, match="sampler or CDF"):
        fit.simulate(key)


def test_an_edited_link_is_seen_by_the_next_fit_only(run):
    family = run("a = np.array(1.0)", "family = gj.families.exponential(gj.Link(lambda x: jnp.exp(a * x)))").family
    first = gj.fit(family, X, Y)
    run("a *= 2")
    assert_allclose([first.coef, 2 * gj.fit(family, X, Y).coef], np.log(4))
    assert_allclose(first.fitted, 4)
    assert first.family.links["mean"].inverse(1.0) == pytest.approx(np.e)


@pytest.mark.parametrize("name", ["ndtr", "_betaln", "log_ndtr", "xlogy", "log_tails"])
def test_a_function_is_not_mistaken_for_another_of_its_name(name):
    def own(x, *rest):
        return jax.scipy.special.ndtr(x / 2)

    own.__name__ = name
    jitted, more = jax.jit(own), name in ("_betaln", "xlogy")
    family = gj.Family(lambda y, m: y * jnp.log(jitted(m, *[y] * more)), support="binary", links={"m": "identity"})
    assert family.loglik(1.0, m=1.0) == pytest.approx(stats.norm.logcdf(0.5))
    assert tracing.density_of(family, ()).sketch is None
