"""The tabulated information against closed forms, and the fits that rest on it."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import glmjax as gj
from glmjax.likelihood.expectations.interpolation import information_table
from glmjax.likelihood.row import RowLikelihood
from glmjax.likelihood.tracing import density_of

RANDOM = np.random.default_rng(0)
GAP = 1 - np.euler_gamma


@gj.family(support="real", links={"location": "identity", "variance": "log"})
def gumbel(y, location, variance):
    z = (y - location) / jnp.sqrt(variance)
    return -z - jnp.exp(-z) - jnp.log(variance) / 2


def of_gumbel(_, log_variance):
    scale = np.exp(log_variance / 2)
    return [[1 / scale**2, -GAP / scale / 2], [-GAP / scale / 2, (np.pi**2 / 6 + GAP**2) / 4]]


def of_weibull(_, log_shape):
    shape = np.exp(log_shape)
    return [[shape**2, -GAP * shape], [-GAP * shape, np.pi**2 / 6 + GAP**2]]


def of_negative_binomial(log_mean, log_theta):
    mean, theta, y = np.exp(log_mean), np.exp(log_theta), np.arange(100_000)
    curvature = stats.nbinom.sf(y, theta, theta / (theta + mean)) @ (theta + y) ** -2.0
    return [[mean * theta / (mean + theta), 0], [0, theta**2 * curvature - mean * theta / (mean + theta)]]


def table_of(family):
    return information_table(RowLikelihood(density_of(family, ()), family.parameters))


@pytest.mark.parametrize(
    "family, exact, axes",
    [
        (gumbel, of_gumbel, 0),
        (gj.families.weibull(), of_weibull, 1),
        (gj.families.negative_binomial(), of_negative_binomial, 2),
    ],
)
def test_the_table_matches_the_closed_form(family, exact, axes):
    table = table_of(family)
    assert len(table.axes) == axes
    for eta in RANDOM.uniform([-1, -1], [5, 3], (3, 2)):
        wanted = np.array(exact(*eta))
        sizes = np.sqrt(np.outer(*[np.diag(wanted)] * 2))
        np.testing.assert_allclose(np.array(table.at(tuple(eta))) / sizes, wanted / sizes, atol=2e-9)


def test_data_beyond_the_table_are_integrated():
    X, shapes = np.column_stack([np.ones(40), np.linspace(-1, 1, 40)]), np.array([[2.0], [1e6]])
    Y = RANDOM.exponential(size=(2, 40)) ** (1 / shapes)
    assert np.isnan(table_of(gj.families.weibull()).at((0.0, np.log(1e6)))).all()
    many = gj.fit_many(gj.families.weibull(), X, Y)
    for coef, covariance in zip(np.asarray(many.coef), np.asarray(many.covariance("expected"))):
        (a, b), (_, c) = of_weibull(0, coef[2])
        information = np.block([[a * X.T @ X, b * X.sum(0)[:, None]], [b * X.sum(0), c * 40]])
        np.testing.assert_allclose(np.diag(covariance), np.diag(np.linalg.inv(information)), rtol=1e-7)


def test_scoring_in_a_batch_takes_the_textbook_steps():
    x = np.linspace(-1, 1, 40)
    X, Y = np.column_stack([np.ones(40), x]), RANDOM.gumbel(x, np.exp(x / 2), (3, 40))
    start = np.array([0.1, 0.8, 0.0, 0.7])
    with pytest.warns(gj.ConvergenceWarning):
        many = gj.fit_many(gumbel, {"location": X, "variance": X}, Y, method="fisher", start=start, max_iter=1)
    scale = np.exp(X @ start[2:] / 2)
    for y, coef in zip(Y, np.asarray(many.coef)):
        z = (y - X @ start[:2]) / scale
        score = np.append(X.T @ (-special.expm1(-z) / scale), X.T @ (-z * special.expm1(-z) - 1) / 2)
        information = sum(np.kron(of_gumbel(0, row @ start[2:]), np.outer(row, row)) for row in X)
        np.testing.assert_allclose(coef, start + np.linalg.solve(information, score), rtol=1e-8)


def test_irls_in_a_batch_reads_each_rows_own_cell():
    X, start = np.column_stack([np.ones(40), np.linspace(-1, 1, 40)]), np.array([1.0, 3.5, 0.7])
    mean, theta = np.exp(X @ start[:2]), np.exp(start[2])  # The means lie in three cells.
    Y = np.random.default_rng(1).negative_binomial(theta, theta / (theta + mean), (3, 40))
    with pytest.warns(gj.ConvergenceWarning):
        many = gj.fit_many(gj.families.negative_binomial(), X, Y, method="irls", start=start, max_iter=1)
    weights = np.array([np.diag(of_negative_binomial(eta, start[2])) for eta in np.log(mean)])
    for y, coef in zip(Y, np.asarray(many.coef)):
        residual = (y - mean) / (theta + mean)
        slope = special.digamma(y + theta) - special.digamma(theta) - np.log1p(mean / theta) - residual
        step = np.linalg.solve(X.T * weights[:, 0] @ X, theta * X.T @ residual)
        np.testing.assert_allclose(coef - start, [*step, theta * slope.sum() / weights[:, 1].sum()], rtol=1e-7)
