"""Families that mislead a look at a few responses near 1, or at one row."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln, logsumexp
from jax.scipy.stats import norm, poisson
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import glmjax as gj
from experiments import new_families
from experiments._literature import CASES

pytestmark = pytest.mark.filterwarnings("error::glmjax.AccuracyWarning")
ONES = np.ones((100, 1))


@pytest.mark.parametrize(
    "name, unit, quantities",
    [("smallest_extreme", 1e8, ("coef", "se", "mean")), ("signed_probit", 1e-8, ("coef", "mean", "information"))],
)
def test_part_of_the_experiment(name, unit, quantities):
    assert new_families.judge(name, unit, quantities) == dict.fromkeys(quantities, "right")


def test_an_edge_that_moves_with_the_response_is_no_boundary():
    family = gj.family(support="count", links={"a": "identity", "m": "log"})(CASES["generalised_poisson"].function)
    y = np.random.default_rng(0).binomial(8, 0.35, 100)
    m = y.mean()

    def loss(a):
        return -np.sum((y - 1) * np.log1p(a * y) - y * np.log1p(a * m) - m * (1 + a * y) / (1 + a * m))

    best = optimize.minimize_scalar(loss, bounds=(-0.11, 0.1), options={"xatol": 1e-9}).x
    fit = gj.fit(family, ONES, y, known={"m": m})
    assert best < -1 / 31 and fit.converged and fit.coef[0] == pytest.approx(best, rel=1e-6)


def test_a_far_hump_and_a_spike_are_found():
    @gj.family(support="count", links={"low": "log"})
    def pieces(y, low, ratio, spike):
        humps = jnp.logaddexp(jnp.log(0.7) + poisson.logpmf(y, low), jnp.log(0.2) + poisson.logpmf(y, ratio * low))
        return jnp.where(y == spike, jnp.logaddexp(humps, jnp.log(0.1)), humps)

    low, ratio, spike = np.array([[1.5, 80, 40], [3, 1e4, 365], [5000, 1e-3, 5101], [2, 1, 1e6]]).T
    wanted = 0.7 * low + 0.2 * ratio * low + 0.1 * spike
    assert_allclose(pieces.mean(low=low, ratio=ratio, spike=spike), wanted, rtol=1e-7)


def test_mass_that_cannot_be_found_is_reported():
    @gj.family(support="count", links={"mean": "log"})
    def hidden(y, mean):
        return jnp.logaddexp(poisson.logpmf(y, mean), jnp.where(jnp.sqrt(y) == 1000, 0, -jnp.inf)) - jnp.log(2)

    with pytest.warns(gj.AccuracyWarning):
        assert np.isnan(hidden.mean(mean=2.0))


def test_a_hump_that_stays_put_is_not_shifted_with_the_rest():
    @gj.family(support="real", links={"m": "identity"})
    def contaminated(y, m):
        return jnp.logaddexp(jnp.log(0.8) + norm.logpdf(y, m), jnp.log(0.2) + norm.logpdf(y, 9000))

    draws = contaminated.sample(jax.random.key(0), 2000, m=50.0)
    assert stats.kstest(draws, lambda y: 0.8 * special.ndtr(y - 50) + 0.2 * special.ndtr(y - 9000)).pvalue > 1e-3


def test_a_short_series_is_reported_in_any_order_of_the_rows():
    @gj.family(support="count", links={"rate": "log"})
    def series(y, rate):
        j = jnp.arange(20.0)
        return y * jnp.log(rate) - gammaln(y + 1) - logsumexp(j * jnp.log(rate) - gammaln(j + 1))

    X = np.column_stack([ONES, np.linspace(-1, 1, 100)])
    y, said = np.random.default_rng(0).poisson(np.exp(X @ [1, 1.4])), set()
    for order in (slice(None), slice(None, None, -1)):
        with pytest.warns(gj.AccuracyWarning, match="series may be too short") as caught:
            rate = np.exp(X @ np.asarray(gj.fit(series, X[order], y[order]).coef)).max()
        said.add(str(caught[0].message))
    (message,) = said
    assert f"total mass {1 / stats.poisson.cdf(19, rate):.6g}" in message
    assert gj.fit(series, X, y // 4).converged


def test_atoms_at_both_ends():
    @gj.family(support=gj.Interval(0, 1, atom=(0, 1)), links={"a": "log"})
    def ends(y, a):
        inside = jnp.log(0.7 * a) + (a - 1) * jnp.log(jnp.where((y > 0) & (y < 1), y, 0.5))
        return jnp.where(y == 0, jnp.log(0.1), jnp.where(y == 1, jnp.log(0.2), inside))

    assert_allclose(ends.cdf(np.array([-1, 0, 0.5, 1]), a=2.0), [0, 0.1, 0.275, 1], rtol=1e-8)
    assert_allclose(ends.quantile(np.array([0.05, 0.275, 0.79, 0.85]), a=2.0), [0, 0.5, (69 / 70) ** 0.5, 1], rtol=1e-7)
    draws = np.asarray(ends.sample(jax.random.key(0), 20_000, a=2.0))
    assert_allclose([np.mean(draws == 0), np.mean(draws <= 0.5), np.mean(draws == 1)], [0.1, 0.275, 0.2], atol=0.012)
    assert gj.families.truncated(ends, low=0.5).support == gj.Interval(0.5, 1, atom=1)


def test_a_parametric_link_is_identified_by_a_covariate():
    @gj.family(support="binary", links={"eta": "identity", "power": "log"})
    def scobit(y, eta, power):
        log_q = -power * jnp.logaddexp(0, eta)
        return y * jnp.log(-jnp.expm1(log_q)) + (1 - y) * log_q

    report = gj.check_family(scobit)
    assert report.ok and "needs a covariate" in str(report)


def test_a_table_of_known_values_is_not_taken_for_a_series():
    @gj.family(support="real", links={"mean": "identity"})
    def normal(y, mean, grade):
        variance = jnp.linspace(1, 2, 20)[grade.astype(int)]
        return -((y - mean) ** 2) / (2 * variance)

    y, grade = np.random.default_rng(0).normal(size=20), np.arange(20)
    fit = gj.fit(normal, np.ones((20, 1)), y, known={"grade": grade})
    assert_allclose(fit.coef, [np.average(y, weights=1 / np.linspace(1, 2, 20))])
    with pytest.warns(gj.AccuracyWarning, match=f"mass {np.sqrt(4 * np.pi):.6g}.*lack a constant"):
        assert np.isfinite(fit.loglik)


def test_a_known_shape_is_not_taken_for_an_indicator_of_censoring():
    @gj.family(support="positive", links={"rate": "log"})
    def gamma(y, rate, shape):
        return shape * jnp.log(rate) + (shape - 1) * jnp.log(y) - rate * y  # without log Γ(shape)

    assert_allclose(gamma.expected_information(rate=2.0, shape=3.0), [[3 / 2**2]], rtol=1e-8)


def test_a_lost_constant_is_named_beside_a_long_series_or_where_some_rows_have_none():
    def series(y, rate, k):
        j = jnp.arange(60.0)
        return y * jnp.log(rate) - gammaln(y + 1) - logsumexp(j * jnp.log(rate) - gammaln(j + 1)) + jnp.log(k)

    def gamma(y, rate, k):
        return k * jnp.log(rate) + (k - 1) * jnp.log(y) - rate * y

    y, k = np.resize([1.0, 2.0, 4.0], 20), np.resize([1.0, 4.0], 20)
    for function, support in ((series, "count"), (gamma, "positive")):
        family = gj.Family(function, support=support, links={"rate": "log"})
        with pytest.warns(gj.AccuracyWarning, match="lack a constant"):
            assert np.isfinite(gj.fit(family, np.ones((20, 1)), y, known={"k": k}).loglik)
