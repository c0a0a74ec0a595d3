"""Coefficients that no row informs, and penalties on coefficients that cannot be zero."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.special import expit

import glmjax as gj
from glmjax import families


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
def test_a_level_of_zeros_says_nothing_of_a_hurdles_counts(stored):
    random = np.random.default_rng(0)
    x, level = random.normal(size=120), np.arange(120) % 3
    y = random.poisson(np.exp(0.7 + 0.4 * x)) * (level != 2)
    X = np.column_stack([np.ones(120), x, level == 1, level == 2])
    with pytest.warns(gj.DataWarning, match="No row informs x3"):
        fit = gj.fit(families.hurdle(families.poisson()), stored(X), y)
    positive = gj.fit(families.truncated(families.poisson(), low=1), X[y > 0, :3], y[y > 0])
    assert fit.converged and np.flatnonzero(fit.aliased).tolist() == [3]
    assert_allclose(fit.coef[:3], positive.coef, rtol=1e-7)
    assert_allclose(fit.se[:3], positive.se, rtol=1e-6)
    fit.predict(X[:2])
    with pytest.warns(gj.DataWarning, match="depends on aliased"):
        fit.predict(X[:3])


def test_untreated_controls_say_nothing_of_a_drugs_potency():
    @gj.family(support="count", links={"base": "log", "potency": "log"})
    def inhibited(y, base, potency, dose):
        return stats.poisson.logpmf(y, base * jnp.exp(-potency * dose))

    data = {"drug": np.repeat(["a", "b", "none"], 2), "dose": np.repeat([1e4, 1e4, 0], 2), "y": [9, 11, 4, 6, 18, 22]}
    with pytest.warns(gj.DataWarning, match=r"potency:drug\[T.none\]"):
        fit = gj.glm("y ~ 1", data, inhibited, formulas={"potency": "~ drug"}, known={"dose": "dose"})
    assert_allclose(np.exp(fit.coef[:3]), [20, np.log(2) / 1e4, 2], rtol=1e-7)


def test_a_lasso_on_the_cuts_and_their_intercepts():
    random = np.random.default_rng(0)
    x, z = random.normal(size=(2, 120))
    y = np.digitize(x + random.logistic(size=120), [-1, 1])
    penalty = gj.ElasticNet(0.01, factors={"cuts": 1}, standardize=False)
    fit = gj.glm("y ~ x", {"x": x, "z": z, "y": y}, families.ordinal(), formulas={"cuts": "~ z"}, penalty=penalty)

    def loss(b):
        below = expit(np.array([b[1] + b[2] * z, b[3] + b[4] * z]) - b[0] * x)
        shares = np.diff(below, axis=0, prepend=0, append=1)[y, np.arange(120)]
        return -np.log(shares).mean()

    assert fit.converged
    # The parts above and below zero make the problem smooth.
    start, options = [1, 0, 0, 1, 0, 0, 1, 0, 0, 0], {"bounds": [(0, 2)] * 10, "method": "SLSQP", "tol": 1e-14}
    parts = optimize.minimize(lambda p: loss(p[:5] - p[5:]) + 0.01 * p.sum(), start, **options)
    assert_allclose(fit.coef, parts.x[:5] - parts.x[5:], atol=1e-5)


@pytest.mark.parametrize("trace", [False, True])
def test_a_penalised_intercept_that_cannot_be_zero(trace):
    penalty = gj.ElasticNet(0.5, factors=[1.0])
    fit = gj.fit(families.poisson("identity"), np.ones((4, 1)), [1, 2, 4, 5], penalty=penalty, trace=trace)
    assert_allclose(fit.coef, [3 / 1.5], rtol=1e-8)


def test_a_failed_start_is_not_blamed_on_the_precision():
    @gj.family(support="real", links={"mean": "identity"})
    def impossible(y, mean, cap):
        return stats.norm.logpdf(y, mean) + jnp.log(cap - y - mean**2)

    with pytest.raises(gj.InputError, match="No start was found"):
        gj.fit(impossible, np.eye(3), [1, 2, 9.0], known={"cap": 5.0}, penalty=gj.ElasticNet(0.1))
