"""Fits that keep a factor as its codes, against the same fits with a column for each level."""

import pickle
import tracemalloc
import warnings
from contextlib import contextmanager

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import glmjax as gj
from glmjax.backend import memory, tuning
from glmjax.linalg.sparse import Sparse
from glmjax.results.fit import record_of

LEVELS, ROWS = 36, 700
poisson = gj.families.poisson()


@gj.family(support="real", links={"centre": "identity", "scale": "log"})
def logistic(y, centre, scale):
    z = (y - centre) / scale
    return -z - 2 * jnp.logaddexp(0, -z) - jnp.log(scale)


@pytest.fixture(autouse=True)
def eagerly():
    with gj.execution("eager"):
        yield


@contextmanager
def small_as_long():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "keeps_sparse", lambda rows, columns, entries=1: columns >= 5)
        yield


def frame(rows=ROWS, levels=LEVELS):
    rng = np.random.default_rng(3)
    code = rng.integers(0, levels, rows)
    d = pd.DataFrame({"code": code, "g": pd.Categorical(code), "region": pd.Categorical(code // 12)})
    d = d.assign(x=rng.normal(size=rows), h=rng.choice(list("abc"), rows), k=rng.choice(list("pqrstu"), rows))
    eta = rng.normal(0, 0.3, levels)[code] + 0.3 * d.x
    d = d.assign(n=rng.poisson(np.exp(1 + eta + rng.normal(0, 0.4, rows))), z=eta + rng.logistic(size=rows))
    return d.assign(b=1 * (d.z > 0), w=rng.integers(0, 4, rows), site=rng.integers(0, 25, rows), year=2000 + 3 * d.x)


DATA = frame()


def both(formula, family, data=DATA, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gj.ConvergenceWarning)
        with small_as_long():
            long = gj.glm(formula, data, family, **options)
        dense = gj.glm(formula, data, family, **options)
    assert not record_of(dense).problem.is_sparse
    assert (long.names, long.status) == (dense.names, dense.status)
    np.testing.assert_array_equal(long.aliased, dense.aliased)
    np.testing.assert_array_equal(long.infinite, dense.infinite)
    return long, dense


def agree(fits, *questions, rtol=1e-6):
    for question in questions:
        found, right = (np.asarray(question(fit)) for fit in fits)
        np.testing.assert_allclose(found, right, rtol=rtol, atol=1e-9)


CASES = {
    "poisson": ("n ~ x + g + h", poisson, {}),
    "alone": ("n ~ 0 + g", poisson, {}),
    "slopes": ("z ~ k + g * x", gj.families.gaussian(), {"weights": "w"}),
    "frequencies": ("b ~ x + g", gj.families.binomial("probit"), {"frequencies": "w + 1", "method": "fisher"}),
    "two parameters": ("n ~ g + x + k:x", gj.families.negative_binomial(), {}),
    "a user's family": ("z ~ x + g", logistic, {"formulas": {"scale": "~ g"}}),
    "in the second parameter": ("z ~ x", logistic, {"formulas": {"scale": "~ h + g"}}),
    "nested before": ("n ~ region + x + g", poisson, {}),
    "nested after": ("n ~ g + region + code + x", poisson, {}),
    "raw polynomial": ("n ~ year + I(year**2) + g", poisson, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_results_equal_the_dense_ones(case):
    formula, family, options = CASES[case]
    fits = both(formula, family, **options)
    assert record_of(fits[0]).has_long_factor and fits[0].converged
    agree(
        fits,
        lambda fit: [fit.coef, fit.se],
        lambda fit: fit.cov,
        lambda fit: [fit.loglik, fit.deviance, fit.null_deviance, fit.df_resid],
        lambda fit: [fit.leverage(), fit.cooks_distance(), fit.residuals()],
        lambda fit: fit.covariance("HC3"),
        lambda fit: fit.covariance("HC1", "site"),
        lambda fit: fit.table(cluster="site").se,
        lambda fit: fit.table(covariance="HC1").se,
        lambda fit: fit.predict(DATA[:9], interval=True),
        lambda fit: fit.predict(DATA[:1], "link", interval=True, cluster="site"),
    )


@pytest.mark.parametrize("formula", ["c ~ x + g", "c ~ region + g"])
@pytest.mark.parametrize("name", ["ordinal", "categorical"])
def test_a_parameter_that_is_a_vector(name, formula):
    data = frame(1300, 33)
    fits = both(formula, getattr(gj.families, name)(), data.assign(c=np.digitize(data.z, [-0.7, 0.7])))
    agree(fits, lambda fit: [fit.coef, fit.se, fit.table(cluster="site").se], lambda fit: fit.leverage())
    agree(fits, lambda fit: fit.predict(data[:3], "probabilities", interval=True))


@pytest.mark.parametrize("formula", ["z ~ h:g", "z ~ g:h", "z ~ x + h * g", "z ~ 0 + k:g:x + h", "z ~ g:x + k * h"])
def test_interactions_have_the_same_columns(formula):
    agree(both(formula, gj.families.gaussian(), frame(500, 33)), lambda fit: [fit.coef, fit.se])


@pytest.mark.parametrize("empty", [[7, 20], [0]], ids=["two levels", "the reference"])
@pytest.mark.parametrize("name", ["poisson", "binomial", "negative_binomial"])
def test_a_level_with_no_events(name, empty):
    data = DATA.assign(y=DATA["b" if name == "binomial" else "n"] * ~DATA.code.isin(empty))
    fits = both("y ~ x + g + h", getattr(gj.families, name)(), data)
    assert fits[0].status == gj.Status.NO_MLE
    agree(fits, lambda fit: [np.where(fit.infinite, 0, fit.coef), fit.se, fit.table(cluster="site").se], rtol=1e-5)
    agree(fits, lambda fit: fit.loglik)


def test_new_rows():
    data = DATA.assign(region=DATA.region.astype(int).astype(str) + "r")
    fits = both("n ~ region + x + g", poisson, data)
    new = data[:4].assign(x=[0, np.nan, 1, 2])
    agree(fits, lambda fit: fit.predict(new, interval=True), lambda fit: fit.predict(new[:0]))
    with pytest.warns(gj.DataWarning, match="for 1 of the 2 new rows"):
        fits[0].predict({"region": ["0r", "1r"], "x": [0, 0], "g": [3, 3]})
    opened = pickle.loads(pickle.dumps(fits[0]))
    agree((opened, fits[1]), lambda fit: fit.se, lambda fit: fit.predict(new, interval=True))


def test_what_needs_the_dense_design_gets_it():
    for options in ({"method": "irls"}, {"trace": True}, {"penalty": lambda b: b[1:] @ b[1:]}):
        agree(both("n ~ x + g", poisson, **options), lambda fit: [fit.coef, fit.se, fit.table(cluster="site").se])
    fits, small = both("n ~ x + g", poisson), gj.glm("n ~ x", DATA, poisson)
    agree(fits, lambda fit: fit.covariance("HC2", "site"), lambda fit: fit.profile("x").interval)
    agree(fits, lambda fit: fit.table(cluster=["site", "k"]).se[:2], lambda fit: fit.drop1().statistic)
    agree(fits, lambda fit: fit.wald_test("g").statistic, lambda fit: fit.marginal_effects("x", cluster="site").se)
    for test in ("lr", "wald", "score"):
        agree(fits, lambda fit, test=test: gj.anova(small, fit, test=test).statistic)


X = np.column_stack([np.ones(ROWS), DATA.x, np.eye(LEVELS)[DATA.code, 1:]])


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array])
@pytest.mark.parametrize("scattered", [False, True])
def test_scipy_matrices(kind, scattered):
    design = X + scattered * (np.random.default_rng(0).random(X.shape) < 0.05)
    with small_as_long():
        fits = gj.fit(poisson, kind(design), DATA.n), gj.fit(poisson, design, DATA.n)
        assert record_of(fits[0]).problem.is_sparse and record_of(fits[0]).has_long_factor != scattered
        agree(fits, lambda fit: [fit.coef, fit.se], lambda fit: fit.predict(kind(design[:3]), interval=True))
        agree(fits, lambda fit: fit.predict(design[0] + design[1], interval=True))
        design[5, 9] = np.nan
        with pytest.raises(gj.InputError, match="NaN in row 5, column 9"):
            gj.fit(poisson, kind(design), DATA.n)


def test_a_batch_is_compiled():
    Y = np.stack([DATA.n, DATA.n[::-1]])
    with small_as_long():
        many = gj.fit_many(poisson, sparse.csr_array(X), Y)
    agree((pickle.loads(pickle.dumps(many))[1], gj.fit(poisson, X, Y[1])), lambda fit: [fit.coef, fit.se])


def test_a_summary_folds_a_long_factor():
    fit = gj.glm("z ~ x + g", frame(600, 60), gj.families.gaussian())
    assert "g: 59 coefficients, from" in fit.summary() and "g[T.7]" not in fit.summary()
    assert "g[T.7]" in fit.summary(fold=False)


def test_memory_grows_with_the_rows_only():
    data = frame(60_000, 3000)
    tracemalloc.start()
    fit = gj.glm("z ~ g", data, gj.families.gaussian())
    table, peak = fit.table(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6  # the information alone would take 72 MB
    groups = data.groupby("code").z
    np.testing.assert_allclose(table.estimate[1:], groups.mean()[1:] - groups.mean()[0], atol=1e-10)
    np.testing.assert_allclose(
        table.se[1:] ** 2, fit.dispersion * (1 / groups.size()[1:] + 1 / groups.size()[0]).values
    )


def test_terms_are_tested_with_no_dense_design(monkeypatch):
    fits = both("z ~ x + g + h", gj.families.gaussian())
    questions = (
        lambda fit: fit.drop1("f"),
        lambda fit: fit.drop1("wald", covariance="HC1"),
        lambda fit: fit.add1("k", "wald"),
        lambda fit: fit.add1(["k", "g:x"], "score"),
        lambda fit: fit.marginal_effects(["x", "h"], by="region", cluster="site"),
    )
    right = [question(fits[1]) for question in questions]
    made_dense, dense = [], Sparse.dense
    monkeypatch.setattr(Sparse, "dense", lambda self, rows: made_dense.append(self.width) or dense(self, rows))
    with small_as_long():
        for question, table in zip(questions, right):
            pd.testing.assert_frame_equal(question(fits[0]), table, rtol=1e-6)
        with pytest.raises(gj.InputError, match="nested"):
            gj.anova(gj.glm("z ~ k", DATA, gj.families.gaussian()), fits[0])
    assert max(made_dense, default=0) < LEVELS


def test_a_model_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 1e8)
    data = frame(20_000, 2000).assign(other=pd.Categorical(np.arange(20_000) % 1500))
    with pytest.raises(gj.InputError, match=r"needs about 0\.5 GB.*The term other has 1,499"):
        gj.glm("z ~ g + other", data, gj.families.gaussian())
    with pytest.raises(gj.InputError, match=r"The term g:other, with [\d,]+ columns or more, needs about"):
        gj.glm("z ~ g:other", data, gj.families.gaussian())
    with pytest.raises(gj.InputError, match="cannot use a sparse design"):
        gj.glm("z ~ g", data, gj.families.gaussian(), method="irls")
