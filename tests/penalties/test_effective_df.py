"""Effective degrees of freedom, and penalties that keep the structure of a long factor."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import glmjax as gj
from glmjax.results.fit import record_of

RANDOM = np.random.default_rng(1)
X = np.column_stack([np.ones(40), RANDOM.normal(size=(40, 6))])
Y = X[:, 1] + RANDOM.normal(size=40)


def smoother(strength):
    """The hat matrix of a ridge on all but the intercept."""
    return X @ np.linalg.solve(X.T @ X + strength * np.diag(np.arange(7) > 0), X.T)


def ridge_fit(strength):
    return gj.fit(gj.families.gaussian(), X, Y, penalty=lambda coef: strength * jnp.sum(coef[1:] ** 2) / 2)


def test_a_ridge_counts_the_trace_of_its_smoother():
    fit, edf, squares = ridge_fit(20.0), np.trace(smoother(20)), np.sum((Y - smoother(20) @ Y) ** 2)
    assert_allclose([fit.edf, fit.df_resid, fit.dispersion], [edf, 40 - edf, squares / (40 - edf)])
    loglik = stats.norm.logpdf(Y, smoother(20) @ Y, np.sqrt(squares / 40)).sum()
    assert_allclose([fit.aic, fit.bic], -2 * loglik + (edf + 1) * np.array([2, np.log(40)]))
    assert f"on {40 - edf:.2f}  degrees" in fit.summary()
    assert_allclose(pickle.loads(pickle.dumps(fit)).aic, fit.aic)


def test_an_elastic_net_without_a_lasso_counts_the_same_alone_and_on_a_path():
    options = {"l1_ratio": 0, "standardize": False}
    path = gj.fit_path(gj.families.gaussian(), X, Y, strengths=[1, 0.5], **options)
    alone = gj.fit(gj.families.gaussian(), X, Y, penalty=gj.ElasticNet(0.5, **options))
    assert_allclose([alone.edf, path[1].edf], np.trace(smoother(20)))
    assert np.isnan(alone.se).all()


def test_a_lasso_counts_what_it_selects():
    fit = gj.fit(gj.families.gaussian(), X, Y, penalty=gj.ElasticNet(0.2, 0.7))
    assert fit.edf == np.count_nonzero(fit.coef) < 7 and fit.df_resid == 40 - fit.edf


def test_the_derivative_in_the_strength():
    slope = (np.trace(smoother(20.001)) - np.trace(smoother(19.999))) / 0.002
    assert_allclose(jax.jacfwd(lambda strength: ridge_fit(strength).edf)(20.0), slope, rtol=1e-6)


CODES = np.arange(3600) % 180
DUMMIES = pd.get_dummies(CODES).to_numpy(float)
LONG = np.column_stack([np.ones(3600), 100 + RANDOM.normal(size=3600), DUMMIES])
COUNTS = RANDOM.poisson(np.exp(0.3 * (LONG[:, 1] - 100) + RANDOM.normal(0, 0.5, 180)[CODES]))


def not_quadratic(coef):
    return jnp.sum(jnp.cosh(coef[1:] / 50) + coef[1:] ** 2)


@pytest.mark.parametrize(
    ("penalty", "keeps_structure"),
    [
        (gj.ElasticNet(0.01, 0.0), True),
        (lambda coef: 2 * jnp.sum(coef[2:] ** 2), True),
        (not_quadratic, True),
        (lambda coef: jnp.sum(jnp.diff(coef[2:]) ** 2) + coef[2] ** 2, False),
    ],
)
def test_a_long_factor_gives_what_its_dense_design_gives(penalty, keeps_structure):
    long, dense = (gj.fit(gj.families.poisson(), x, COUNTS, penalty=penalty) for x in (sparse.csr_array(LONG), LONG))
    assert record_of(long).has_long_factor == keeps_structure
    for fit in long, pickle.loads(pickle.dumps(long)):
        for name in "coef", "se", "edf", "aic":
            assert_allclose(getattr(fit, name), getattr(dense, name), rtol=1e-6, atol=1e-7, err_msg=name)
        assert_allclose(fit.leverage(), dense.leverage(), rtol=1e-6)
    assert_allclose(long.edf, long.leverage().sum(), rtol=1e-7)
