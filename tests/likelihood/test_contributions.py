"""Sound likelihoods that are no density of y get no false alarm, and sound densities are not taken for them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln, logsumexp
from numpy.testing import assert_allclose
from scipy import stats

import glmjax as gj

LOW, HIGH, COUNTS = np.array([1, 3, 6, 12.0]), np.array([3, 6, 12, 24.0]), np.array([9, 22, 17, 5])
LINKS = {"median": "log", "shape": "log"}


def between(low, high, median, shape):
    below, through = (jax.nn.sigmoid(shape * jnp.log(end / median)) for end in (low, high))
    return jnp.log(through - below)


WRITTEN = {
    "lower end": (lambda y, median, shape, b: between(y, b, median, shape), LOW, {"b": HIGH}),
    "upper end": (lambda y, median, shape, a: between(a, y, median, shape), HIGH, {"a": LOW}),
    "width": (lambda y, median, shape, w: between(y, y + w, median, shape), LOW, {"w": HIGH - LOW}),
    "both ends": (lambda y, median, shape, a, b: between(a, b, median, shape), LOW, {"a": LOW, "b": HIGH}),
}


@pytest.mark.parametrize("function, y, known", WRITTEN.values(), ids=WRITTEN)
def test_probabilities_of_intervals(function, y, known):
    family = gj.Family(function, support="positive", links=LINKS)
    fit = gj.fit(family, np.ones(4), y, known=known, frequencies=COUNTS)
    law = stats.fisk(np.exp(fit.coef[1]), scale=np.exp(fit.coef[0]))
    assert fit.loglik == pytest.approx(COUNTS @ np.log(law.cdf(HIGH) - law.cdf(LOW)))
    assert gj.check_family(family).ok
    for ask in (fit.predict, fit.distribution):
        with pytest.raises(gj.InputError, match="interval_censored"):
            ask()


def test_a_known_width_of_one_is_a_distribution():
    @gj.family(support="count", links={"rate": "log"})
    def whole_days(y, rate, width):
        return -rate * y + jnp.log(-jnp.expm1(-rate * width))

    assert_allclose(gj.fit(whole_days, np.ones(4), LOW, known={"width": 1}).fitted, LOW.mean())


def test_check_family_tries_counts_where_fractions_give_no_density():
    @gj.family(support="count", links={"p": "logit"})
    def survivors(y, p, n, gone):
        return choose(n - gone, y) + y * jnp.log(p) + (n - gone - y) * jnp.log1p(-p)

    assert gj.check_family(survivors).ok


def test_current_status():
    @gj.family(support="positive", links={"mean": "log"})
    def inspected(y, mean, failed):
        return jnp.where(failed == 1, jnp.log(-jnp.expm1(-y / mean)), -y / mean)

    fit = gj.fit(inspected, np.ones(4), np.full(4, 2.0), known={"failed": [1, 0, 0, 0]})
    assert fit.loglik == pytest.approx(np.log(0.25 * 0.75**3))


def test_a_lost_constant_is_still_reported():
    cauchy = gj.Family(lambda y, m, s: -jnp.log1p(((y - m) / s) ** 2), support="real", links={"m": "identity"})
    with pytest.warns(gj.AccuracyWarning, match="lack a constant"):
        gj.fit(cauchy, np.ones(4), LOW, known={"s": HIGH}).loglik  # noqa: B018


def test_censoring_that_is_not_recognised_still_hides_the_mean():
    @gj.family(support="positive", links={"mean": "log"})
    def coded(y, mean, status):
        return -jnp.where(status > 2.2, 0, jnp.log(mean)) - y / mean

    with pytest.raises(gj.InputError, match="censored"):
        gj.fit(coded, np.ones(4), LOW, known={"status": [1, 1, 3, 1]}).distribution()


def choose(n, k):
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


@gj.family(support=gj.Integers(0, "draws"), links={"odds": "log"})
def urn(y, odds, good, bad, draws):
    k = jnp.arange(31)
    terms = choose(good, k) + choose(bad, draws - k) + k * jnp.log(odds)
    terms = jnp.where((k <= good) & (draws - k <= bad) & (k <= draws), terms, -jnp.inf)
    return choose(good, y) + choose(bad, draws - y) + y * jnp.log(odds) - logsumexp(terms)


def test_an_urn_whose_known_arguments_must_agree():
    known = {"good": 20, "bad": 25, "draws": 12}
    fit = gj.fit(urn, np.ones(5), [6, 8, 5, 7, 7], known=known)
    law = stats.nchypergeom_fisher(45, 20, 12, float(np.exp(fit.coef[0])))
    assert_allclose(fit.fitted, law.mean())
    assert_allclose(fit.covariance("expected"), 1 / (5 * law.var()))
    assert gj.check_family(urn, known).ok


def test_a_shape_that_is_a_difference_of_known_arguments():
    @gj.family(support="positive", links={"rate": "log"})
    def remaining(y, rate, n, done):
        return (n - done) * jnp.log(rate * y) - rate * y - jnp.log(y) - gammaln(n - done)

    fit = gj.fit(remaining, np.ones(4), LOW, known={"n": 9, "done": 4})
    assert_allclose([fit.fitted, fit.distribution().variance()], [[5.5] * 4, [5.5**2 / 5] * 4], rtol=1e-6)
