"""A link of one's own gives what a named one would."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import glmjax as gj

x = np.linspace(-2, 2, 100)
X = np.column_stack([np.ones(100), x])


def test_the_saturated_model_is_not_held_to_the_range_of_the_link():
    guessing = gj.families.binomial(gj.Link(lambda eta: 0.5 + 0.5 * jax.nn.sigmoid(eta)))
    y = np.random.default_rng(0).random(100) < 0.5 + 0.5 / (1 + np.exp(-2 * x))
    fit = gj.fit(guessing, X, y)
    prob = 0.5 + 0.5 / (1 + np.exp(-X @ fit.coef))
    np.testing.assert_allclose(fit.deviance, -2 * stats.bernoulli.logpmf(y, prob).sum(), rtol=1e-10)


def test_a_response_that_the_link_cannot_reach_adds_its_whole_squared_residual():
    y = np.exp(x) + np.random.default_rng(0).normal(size=100)
    fit = gj.fit(gj.families.gaussian(gj.Link(jnp.exp)), X, y)
    assert (y < 0).any()
    np.testing.assert_allclose(fit.residuals("deviance"), y - np.exp(X @ fit.coef), atol=1e-10)


def test_the_saturated_model_is_found_beside_another_parameter():
    half_angle = gj.Link(lambda eta: 2 * jnp.arctan(eta))

    @gj.family(support=gj.Interval(-np.pi, np.pi), links={"direction": half_angle, "kappa": "log"})
    def von_mises(y, direction, kappa):
        return kappa * (jnp.cos(y - direction) - 1) - jnp.log(2 * jnp.pi * jax.scipy.special.i0e(kappa))

    y = np.random.default_rng(0).vonmises(2 * np.arctan(1 + 2 * x), 4)
    fit = gj.fit(von_mises, X, y, start=[1, 2, 1])
    losses = np.exp(fit.coef[2]) * (1 - np.cos(y - 2 * np.arctan(X @ fit.coef[:2])))
    np.testing.assert_allclose(fit.deviance, 2 * losses.sum(), rtol=1e-10)


def test_rows_far_below_the_bend_of_softplus_leave_the_standard_errors_standing():
    y = np.random.default_rng(0).poisson(np.logaddexp(0, 1000 + 900 * x))
    fit = gj.fit(gj.families.poisson(gj.Link(jax.nn.softplus)), X, y)
    eta = np.maximum(X @ fit.coef, -100)
    weights = stats.logistic.cdf(eta) ** 2 / np.logaddexp(0, eta)
    np.testing.assert_allclose(fit.cov, np.linalg.inv(X.T * weights @ X), rtol=1e-8)
