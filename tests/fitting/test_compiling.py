"""What compiles and what does not, by counting."""

import gc
import inspect
import os
import pickle

import jax.extend.backend
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest

import glmjax as gj
from glmjax.jaxtools import caches
from glmjax.solvers.methods import as_method

RANDOM = np.random.default_rng(0)


def data(rows):
    X = np.column_stack([np.ones(rows), RANDOM.normal(size=rows)])
    return X, RANDOM.poisson(3, rows)


@pytest.fixture
def compiled():
    with gj.execution("compiled"):
        yield


@pytest.fixture
def eager():
    with gj.execution("eager"):
        yield


@gj.family(support="positive", links={"scale": "log", "shape": "log"})
def log_logistic(y, scale, shape):
    return jnp.log(shape / scale) + (shape - 1) * jnp.log(y / scale) - 2 * jnp.log1p((y / scale) ** shape)


def ask_everything(small, fit, new):
    for name, member in inspect.getmembers(gj.Fit):
        if isinstance(member, property):
            getattr(fit, name)
    repr(fit), fit.coef_of(fit.family.parameters[0]), fit.leverage(), fit.cooks_distance(), fit.table()
    fit.summary("HC1", np.arange(60) % 7), fit.covariance("observed"), fit.confint(), fit.predict(new, interval=True)
    fit.confint(method="profile"), fit.profile(1).plot(), fit.plot_curve()
    for kind in ("response", "pearson", "deviance", "working"):
        fit.residuals(kind)
    # The quantile residuals of counts are random, and only drawing may compile.
    if not fit.family.support.discrete:
        fit.residuals("quantile"), fit.plot()
    for test in ("lr", "score", "wald"):
        repr(gj.anova(small, fit, test))
    pickle.loads(pickle.dumps(fit)).summary()
    plt.close("all")


@pytest.mark.parametrize("family", [gj.families.poisson(), gj.families.gamma(), log_logistic], ids=str)
def test_nothing_that_is_asked_of_a_small_fit_compiles(family, compilations):
    plt.switch_backend("Agg")
    jax.clear_caches()
    random = np.random.default_rng(1)
    frame = {"x": random.normal(size=60), "y": random.poisson(9, 60) + 1.0, "w": np.arange(60) > 1}
    with gj.execution("eager"):
        small, fit = (gj.glm(formula, frame, family, weights="w", trace=True) for formula in ("y ~ 1", "y ~ x"))
        ask_everything(small, fit, {"x": [0.5]})
        model = gj.Model(family, np.column_stack([np.ones(60), frame["x"]]), frame["y"])
        for quantity in (model.loglik, model.score, model.observed_information, model.expected_information):
            quantity(fit.coef)
        model.fit(start=fit.coef, method="fisher").summary()
    assert not compilations


# Earlier tests may have made the same calls often enough for them to be taken for a loop.
@pytest.mark.usefixtures("eager")
def test_small_fits_that_fail_or_are_penalised_compile_nothing(compilations):
    jax.clear_caches()
    X, y, family = np.vander(np.arange(6.0), 2), [0, 0, 0, 1, 1, 1], gj.families.binomial()
    repr(gj.check_existence(family, X, y))
    with pytest.warns(gj.ConvergenceWarning, match="NO_MLE"):
        gj.fit(family, X, y).summary()
    for penalty in ("jeffreys", lambda coef: coef @ coef):
        pickle.loads(pickle.dumps(gj.fit(family, X, y, penalty=penalty))).summary()
    assert not compilations


def test_new_data_families_known_values_and_tolerances_compile_nothing(compilations, compiled):
    def fit_and_read(theta, tol, max_iter):
        fit = gj.fit(gj.families.negative_binomial(), *data(50), known={"theta": theta}, tol=tol, max_iter=max_iter)
        return fit.coef, fit.se, fit.p_value, fit.status

    fit_and_read(2.0, 1e-8, 50)
    assert compilations
    compilations.clear()
    fit_and_read(3, 1e-5, 20)
    assert not compilations


def test_a_hundred_lengths_compile_a_handful_of_times(compilations, compiled):
    gj.fit(gj.families.poisson(), *data(10))
    compilations.clear()
    for rows in np.linspace(100, 1000, 100).astype(int):
        assert np.isfinite(gj.fit(gj.families.poisson(), *data(rows)).se).all()
    assert len(compilations) <= 3


def test_the_number_of_data_sets_compiles_nothing(compilations):
    X, y = data(30)
    gj.fit_many(gj.families.poisson(), X, [y] * 3)
    compilations.clear()
    assert len(gj.fit_many(gj.families.poisson(), X, [y] * 5000).coef) == 5000
    assert not compilations


def test_redefined_functions_and_what_they_read_are_never_stale(compilations, compiled):
    notebook, (X, y) = {"gj": gj, "jnp": jnp}, data(40)
    cell = """
@gj.family(support="count", links={"rate": "log"})
def counts(y, rate):
    return y * jnp.log(mean(rate)) - mean(rate)
"""

    def intercept_after(source):
        exec(source, notebook)
        return float(gj.fit(notebook["counts"], X, y).coef[0])

    first = intercept_after("exposure = 1.0\ndef mean(rate): return exposure * rate" + cell)
    compilations.clear()
    assert intercept_after(cell) == first and not compilations
    assert intercept_after("exposure = 2.0") == pytest.approx(first - np.log(2))
    assert intercept_after("def mean(rate): return rate / exposure") == pytest.approx(first + np.log(2))


def test_optimisers_that_are_made_alike_share_compiled_code():
    makers = (
        optax.adam,
        optax.sgd,
        optax.lbfgs,
        optax.polyak_sgd,
        lambda rate: optax.adam(optax.cosine_decay_schedule(rate, 9)),
    )
    for make in makers:
        assert as_method(make(0.1)) == as_method(make(0.1)) != as_method(make(0.2))


@pytest.mark.skipif(not os.path.exists("/proc/self/maps"), reason="only Linux limits memory maps")
def test_fewer_families_are_kept_when_memory_maps_run_short(monkeypatch):
    class Owner:
        cache_owner = property(lambda self: self)

    monkeypatch.setattr(caches, "_STORES", caches.Recent(32))
    remembered, owners = caches.cached(lambda _: object()), [Owner() for _ in range(8)]
    values = list(map(remembered, owners))
    assert list(map(remembered, owners)) == values
    monkeypatch.setattr(caches, "_MOST_MAPS", 0)
    remembered(Owner())
    assert remembered(owners[-1]) is values[-1] and remembered(owners[0]) is not values[0]


def test_the_code_of_families_that_are_no_longer_used_is_freed(monkeypatch, compiled):
    def programs_after(theta):
        @gj.family(support="count", links={"mean": "log"})
        def counts(y, mean):
            return y * jnp.log(mean) - (y + theta) * jnp.log(mean + theta)

        fits.append(gj.fit(counts, X, y))
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    monkeypatch.setattr(caches, "_STORES", caches.Recent(1))
    fits, (X, y) = [], data(40)
    first, _, last = map(programs_after, (1.0, 2.0, 3.0))
    assert last <= first
    np.testing.assert_allclose(fits[0].fitted, np.exp(X @ np.asarray(fits[0].coef)))
