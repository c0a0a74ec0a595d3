import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmjax as gj
from glmjax.families import binomial, censored, gamma, gaussian, poisson, truncated, weibull, zero_inflated
from glmjax.likelihood.tracing import density_of
from tests.likelihood import plain_families as plain

COUNTS = np.arange(5.0)


def test_zero_inflated_poisson():
    family, zero, mean = zero_inflated(poisson()), 0.3, np.array([0.01, 4, 1e9])
    mass = 0.7 * stats.poisson.pmf(COUNTS, 4) + 0.3 * (COUNTS == 0)
    assert_allclose(family.loglik(COUNTS, mean=4, zero=zero), np.log(mass))
    assert_allclose(family.cdf(COUNTS, mean=4, zero=zero), mass.cumsum())
    empty = np.exp(-mean)
    at_zero = zero + (1 - zero) * empty
    cross = -empty / at_zero
    expected = [[0.7 * (1 / mean - zero * empty / at_zero), cross], [cross, -np.expm1(-mean) / (0.7 * at_zero)]]
    found = family.expected_information(mean=mean, zero=zero)
    assert_allclose(found, np.moveaxis(expected, -1, 0), rtol=1e-9, atol=1e-15)


def test_zero_inflated_continuous_family_has_an_atom():
    family, values = zero_inflated(weibull()), {"scale": 2, "shape": 0.7, "zero": 0.25}
    reference = stats.weibull_min(0.7, scale=2)
    assert_allclose(family.loglik(np.array([0, 3]), **values), np.log([0.25, 0.75 * reference.pdf(3)]))
    assert_allclose(family.mean(**values), 0.75 * reference.mean(), rtol=1e-9)
    assert_allclose(family.quantile(np.array([0.1, 0.4]), **values), [0, reference.ppf(0.2)], rtol=1e-8)
    draws = np.asarray(family.sample(jax.random.key(0), 10_000, **values))
    assert stats.binomtest(int(np.sum(draws == 0)), 10_000, 0.25).pvalue > 0.001
    assert stats.kstest(draws[draws > 0], reference.cdf).pvalue > 0.001


def test_hurdle_model_by_nesting():
    family = zero_inflated(truncated(poisson(), low=1))
    mass = np.where(COUNTS == 0, 0.3, 0.7 * stats.poisson.pmf(COUNTS, 2) / stats.poisson.sf(0, 2))
    assert_allclose(family.loglik(COUNTS, mean=2, zero=0.3), np.log(mass))
    assert_allclose(family.mean(mean=2, zero=0.3), 0.7 * 2 / -np.expm1(-2), rtol=1e-12)


def test_truncation_keeps_both_ends():
    mass = stats.poisson.pmf(COUNTS, 50) * np.isin(COUNTS, [2, 3])
    assert_allclose(np.exp(truncated(poisson(), 2, 3).loglik(COUNTS, mean=50)), mass / mass.sum())
    with pytest.warns(gj.DataWarning, match="low=1"):
        truncated(poisson(), low=0)


def test_truncation_far_in_a_tail():
    mean = np.array([-30, 1.5, 30])
    found = truncated(gaussian(), 1, 2).loglik(1.2, mean=mean, dispersion=1)
    assert_allclose(found, stats.truncnorm.logpdf(1.2, 1 - mean, 2 - mean, mean), rtol=1e-10)


def test_delayed_entry_with_censoring_in_either_order():
    y, event, entry = np.array([3.0, 3, 4]), np.array([1, 0, 0]), np.array([1.0, 0, 2])
    reference = stats.weibull_min(1.5, scale=2)
    expected = np.where(event, reference.logpdf(y), reference.logsf(y)) - reference.logsf(entry)
    for family in (censored(truncated(weibull(), "entry")), truncated(censored(weibull()), "entry")):
        values = {"scale": 2, "shape": 1.5, "event": event, "entry": entry}
        assert_allclose(family.loglik(y, **values), expected)
        assert np.isfinite(family.observed_information(y, **values)).all()


def test_censoring_derives_the_survival_function():
    y, values = np.array([1e-3, 3, 40, 3]), {"scale": 2, "shape": 1.5, "event": np.array([0, 0, 0, 1])}
    derived, closed = censored(plain.weibull), censored(weibull())
    assert_allclose(derived.observed_information(y, **values), closed.observed_information(y, **values), rtol=1e-7)


def test_the_deviance_is_the_same_with_a_derived_survival_function():
    random = np.random.default_rng(0)
    X, y, known = np.vander(random.normal(size=40), 2), random.weibull(1.5, 40), {"event": random.random(40) < 0.6}
    derived, closed = (gj.fit(censored(family), X, y, known=known) for family in (plain.weibull, weibull()))
    assert_allclose([derived.deviance, derived.null_deviance], [closed.deviance, closed.null_deviance], rtol=1e-7)


def test_a_censored_family_describes_the_uncensored_response():
    family = censored(weibull())
    assert_allclose(family.cdf(2, scale=2, shape=3, event=np.array([0, 1])), [1 - np.exp(-1)] * 2)
    with pytest.raises(gj.InputError, match="how the censoring arose"):
        family.expected_information(scale=2, shape=3)


def test_wrappers_pickle_and_share_compiled_code():
    def make(high):
        return censored(zero_inflated(truncated(weibull(), high=high)))

    copy = pickle.loads(pickle.dumps(make(5)))
    assert density_of(copy, ["event"]) is density_of(make(5), ["event"])
    assert density_of(copy, ["event"]) is not density_of(make(6), ["event"])


def test_a_lost_term_is_reported():
    with pytest.warns(gj.AccuracyWarning, match="whole log-density"):
        zero_inflated(plain.poisson_kernel)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: censored(poisson), "with its brackets"),
        (lambda: zero_inflated(zero_inflated(poisson())), "already has"),
        (lambda: truncated(binomial(), 0.5), "whole number"),
        (lambda: truncated(gamma(), 3, 2), "must lie below"),
        (lambda: truncated(gamma(), "mean"), "is a parameter"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(gj.InputError, match=message):
        call()
