import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmjax as gj

A, B = np.array([0.3, 40]), np.array([5, 0.02])
CASES = {
    "gaussian": ({"mean": A, "dispersion": B}, stats.norm(A, B**0.5)),
    "gamma": ({"mean": A, "dispersion": B}, stats.gamma(1 / B, scale=A * B)),
    "inverse_gaussian": ({"mean": A, "dispersion": B}, stats.invgauss(A * B, scale=1 / B)),
    "binomial": ({"prob": 0.3, "trials": np.array([1, 500])}, stats.binom([1, 500], 0.3)),
    "poisson": ({"mean": A}, stats.poisson(A)),
    "exponential": ({"mean": A}, stats.expon(scale=A)),
    "negative_binomial": ({"mean": A, "theta": B}, stats.nbinom(B, B / (A + B))),
    "weibull": ({"scale": B, "shape": A}, stats.weibull_min(A, scale=B)),
    "beta": ({"mean": 0.3, "precision": A + 1}, stats.beta(0.3 * (A + 1), 0.7 * (A + 1))),
    "student_t": ({"location": 2, "scale": B, "df": A}, stats.t(A, 2, B)),
}


@pytest.mark.parametrize("name", CASES)
def test_sampler_and_cdf_match_scipy(name):
    family, (values, reference) = getattr(gj.families, name)(), CASES[name]
    draws = np.asarray(family.sample(jax.random.key(1), 5000, **values))
    uniform = reference.cdf(draws)
    assert_allclose(family.cdf(draws, **values), uniform, rtol=1e-9)
    if family.support.discrete:
        uniform -= np.random.default_rng(0).random(draws.shape) * reference.pmf(draws)
    assert stats.kstest(uniform, "uniform", axis=0).pvalue.min() > 0.001


def test_poisson_draws_hold_at_large_means():
    mean = np.array([1e7, 1e13])
    draws = np.asarray(gj.families.poisson().sample(jax.random.key(1), 5000, mean=mean))
    assert stats.kstest((draws - mean) / mean**0.5, stats.norm.cdf, axis=0).pvalue.min() > 0.001


def test_cdf_is_derived_where_the_incomplete_beta_function_fails():
    y = 0.3 + np.array([-1e-4, 1e-5])
    found = gj.families.beta().cdf(y, mean=0.3, precision=3e7)
    assert_allclose(found, stats.beta.cdf(y, 0.9e7, 2.1e7), rtol=1e-6)


def test_a_parameter_out_of_range_gives_no_draw():
    with pytest.warns(gj.AccuracyWarning, match="at 5000 of 10000"):
        gj.families.poisson().sample(jax.random.key(1), 5000, mean=np.array([-1, 1]))


def test_a_key_of_another_kind_serves_too():
    draws = gj.families.poisson().sample(jax.random.key(0, impl="rbg"), 10_000, mean=4.0)
    assert abs(draws.mean() - 4) < 4 * 2 / 100
