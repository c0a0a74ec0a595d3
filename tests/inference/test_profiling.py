import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import glmjax as gj
from tests.inference.examples import DATA, GLMS, R, X, fitted

CUTOFF = stats.chi2.ppf(0.95, 1)
SEPARATED = np.column_stack([np.ones(8), np.arange(8.0)]), np.repeat([0.0, 1.0], 4)


def logistic_loglik(coef):
    eta = SEPARATED[0] @ coef
    return (SEPARATED[1] * eta - np.logaddexp(0, eta)).sum()


def over_intercept(objective, slope):
    return -optimize.minimize_scalar(lambda a: -objective([a, slope]), (-3.6 * slope, -3.4 * slope), tol=1e-12).fun


@pytest.mark.parametrize("name", GLMS)
def test_intervals_match_r(name):
    found = fitted(name).confint(method="profile")
    assert_allclose(found, R[name]["profile"], atol=1e-6)
    assert_allclose(found, R[name]["interpolated"], atol=1e-3)


def test_other_parameters_are_maximised_over():
    assert_allclose(fitted("weibull").confint(method="profile")[:3], R["weibull"]["profile"], atol=1e-6)
    profile = fitted("weibull").profile("shape")
    assert_allclose(profile.coef[:, 3], profile.values)
    assert_allclose(np.interp(profile.interval, profile.values, profile.statistic), CUTOFF, rtol=1e-3)


def test_challenger():
    fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
    assert_allclose(fit.profile("temp").interval, [-0.5155, -0.0608], atol=1e-4)


def test_separation_gives_one_sided_intervals():
    with pytest.warns(gj.ConvergenceWarning):
        fit = gj.fit(gj.families.binomial(), *SEPARATED)
    (lowest, _), (lower, upper) = np.asarray(fit.confint(method="profile"))
    assert (lowest, upper) == (-np.inf, np.inf)
    assert -2 * over_intercept(logistic_loglik, lower) == pytest.approx(CUTOFF, abs=1e-6)


def test_jeffreys_penalty_stays_that_of_the_full_model():
    def penalised(coef):
        design, p = SEPARATED[0], special.expit(SEPARATED[0] @ coef)
        return logistic_loglik(coef) + np.linalg.slogdet(design.T * (p * (1 - p)) @ design)[1] / 2

    fit = gj.fit(gj.families.binomial(), *SEPARATED, penalty="jeffreys")
    for limit in np.asarray(fit.confint(method="profile"))[1]:
        drop = penalised(np.asarray(fit.coef)) - over_intercept(penalised, limit)
        assert 2 * drop == pytest.approx(CUTOFF, abs=1e-6)
    with pytest.raises(gj.InputError, match="penalised"):
        gj.anova(fit, fit)


def test_a_dispersion_by_maximum_likelihood_is_profiled_too():
    y = DATA["size"].to_numpy()
    coef, (squares,), *_ = np.linalg.lstsq(X, y)
    margin = np.sqrt(np.expm1(CUTOFF / 60) * squares * np.diag(np.linalg.inv(X.T @ X)))
    fit = gj.fit(gj.families.gaussian(), X, y, dispersion="ml")
    assert_allclose(fit.confint(method="profile"), coef[:, None] + np.outer(margin, [-1, 1]), atol=1e-7)


def test_a_kink():
    @gj.family(support="real", links={"location": "identity"})
    def laplace(y, location):
        return -jnp.abs(y - location) - jnp.log(2)

    def least(columns, y):
        return -optimize.linprog(-y, A_eq=columns.T, b_eq=np.zeros(columns.shape[1]), bounds=(-1, 1)).fun

    y = DATA["size"].to_numpy()
    fit = gj.fit(laplace, X, y)
    for limit in np.asarray(fit.confint(method="profile"))[1]:
        assert 2 * (least(X[:, ::2], y - limit * X[:, 1]) - least(X, y)) == pytest.approx(CUTOFF, abs=1e-6)
    with pytest.raises(gj.InputError, match="kink"):
        fit.covariance("observed")


def test_an_interval_ends_at_the_edge_of_the_range():
    # Ten successes in ten trials, with the coefficient log p.
    with pytest.warns(gj.ConvergenceWarning, match="BOUNDARY"):
        fit = gj.fit(gj.families.binomial("log"), np.ones(10), np.ones(10))
    assert_allclose(fit.confint(method="profile"), [[-CUTOFF / 20, 0]], atol=1e-7)
