import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import glmjax as gj
from glmjax.likelihood.expectations.interpolation import interpolated
from tests.likelihood import plain_families as plain

ROWS = 4000
RANDOM = np.random.default_rng(0)
NORMAL, ONES = RANDOM.normal(size=ROWS), np.ones(ROWS)
CALLS = []


def costly(y, eta, known):
    """Smooth in places, with a jump at 20 and no value beyond 1,000."""
    jax.debug.callback(lambda _: CALLS.append(None), eta[0])
    return jnp.where(eta[0] > 1000, jnp.nan, jax.nn.softplus(eta[0] * known["trials"]) + (eta[0] > 20))


@jax.jit
def by_interpolation(x, trials):
    return interpolated(costly, (ONES, (x,), {"trials": trials}), 0, jnp.abs)


@pytest.mark.parametrize(
    ("x", "trials", "most_calls"),
    [
        (NORMAL, ONES, 130),
        (0 * NORMAL, ONES, 64),
        (NORMAL, np.resize([1.0, 2.0, 0.5], ROWS), 600),
        (np.append(NORMAL[3:], [-300, np.nan, 1e4]), ONES, 1500),
        (4 * NORMAL + 20, ONES, 6000),
        (NORMAL, RANDOM.uniform(1, 2, ROWS), ROWS + 64),
    ],
    ids=["smooth", "constant", "groups", "outliers", "jump", "all different"],
)
def test_each_row_gets_its_own_value_from_few_calls(x, trials, most_calls):
    CALLS.clear()
    with np.errstate(invalid="ignore"):
        exact = np.where(x > 1000, np.nan, np.logaddexp(0, x * trials) + (x > 20))
    assert_allclose(by_interpolation(x, trials), exact, rtol=1e-8)
    jax.effects_barrier()
    assert 0 < len(CALLS) <= most_calls


def test_weibull_information_and_means_match_their_closed_forms():
    X = np.column_stack([ONES, 5 * NORMAL])[:250]
    fit = gj.fit(plain.weibull, X, np.exp(X[:, 1]) * RANDOM.weibull(1.5, 250))
    coef, shape = np.asarray(fit.coef[:2]), np.exp(fit.coef[2])
    assert_allclose(fit.fitted, np.exp(X @ coef) * special.gamma(1 + 1 / shape), rtol=1e-8)
    cross = -shape * (1 - np.euler_gamma) * X.sum(0)
    corner = 250 * ((1 - np.euler_gamma) ** 2 + np.pi**2 / 6)
    exact = np.block([[shape**2 * X.T @ X, cross[:, None]], [cross, corner]])
    assert_allclose(gj.Model(plain.weibull, X, ONES[:250]).expected_information(fit.coef), exact, rtol=1e-8)
