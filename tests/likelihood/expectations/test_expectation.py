import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import glmjax as gj
from glmjax.likelihood.expectations import expectation
from tests.likelihood import plain_families as plain
from tests.likelihood.plain_families import hasty_jit

EULER = np.euler_gamma


def trigamma(x):
    return special.polygamma(1, x)


def assert_information(found, expected, tolerance=1e-8):
    root = np.sqrt(np.diag(expected))
    assert_allclose(found / np.outer(root, root), expected / np.outer(root, root), atol=tolerance, rtol=0)


def weibull(scale, shape):
    cross = (EULER - 1) / scale
    return [[(shape / scale) ** 2, cross], [cross, ((1 - EULER) ** 2 + np.pi**2 / 6) / shape**2]]


def kumaraswamy(a, b):
    psi = special.digamma
    first = 1 + b / (b - 2) * ((psi(b) - psi(2)) ** 2 - trigamma(b) + trigamma(2))
    cross = -(psi(b + 1) - psi(2)) / (a * (b - 1))
    return [[first / a**2, cross], [cross, 1 / b**2]]


def pareto(scale, shape):
    return np.array([[(1 + shape) / scale**2, 1 / scale], [1 / scale, 2]]) / ((1 + shape) * (1 + 2 * shape))


def gev(location, scale, shape):
    """Prescott and Walden's formulas."""
    g, p = special.gamma(2 + shape), (1 + shape) ** 2 * special.gamma(1 + 2 * shape)
    q, e = g * (special.digamma(1 + shape) + 1 + 1 / shape), 1 - EULER
    ls, lx = -(p - g) / shape, -(q - p / shape) / shape
    sx = -(e + (1 - g) / shape - q + p / shape) / shape**2
    xx = (np.pi**2 / 6 + (e + 1 / shape) ** 2 - 2 * q / shape + p / shape**2) / shape**2
    unit = np.array([[p, ls, lx], [ls, (1 - 2 * g + p) / shape**2, sx], [lx, sx, xx]])
    return unit / np.outer([scale, scale, 1], [scale, scale, 1])


def two_normals(share, gap):
    def entry(i, j):
        def integrand(y):
            first, second = mpmath.npdf(y), mpmath.npdf(y - gap)
            slopes = second - first, share * second * (y - gap)
            return slopes[i] * slopes[j] / ((1 - share) * first + share * second)

        return float(mpmath.quad(integrand, sorted([-10, 0, 10, gap - 10, gap, gap + 10])))

    return [[entry(0, 0), entry(0, 1)], [entry(0, 1), entry(1, 1)]]


def negative_binomial(mean, theta):
    j = np.arange(2_000_000)
    tail = np.sum(stats.nbinom.sf(j, theta, theta / (theta + mean)) / (theta + j) ** 2)
    return np.diag([1 / (mean + mean**2 / theta), tail - mean / (theta * (theta + mean))])


def beta_binomial(a, b, trials):
    y = np.arange(trials + 1)
    mass, shared = stats.betabinom.pmf(y, trials, a, b), trigamma(trials + a + b) - trigamma(a + b)
    return np.diag([trigamma(a) - mass @ trigamma(y + a), trigamma(b) - mass @ trigamma(trials - y + b)]) + shared


INFORMATION = [
    (plain.cauchy, lambda _, s: np.eye(2) / (2 * s**2), [(0, 1), (1e6, 1), (0, 1e-6), (-5, 1e6)], 1e-8),
    (plain.log_laplace, lambda _, s: np.eye(2) / s**2, [(0, 1), (13, 0.01), (-5, 3)], 1e-6),
    (plain.weibull, weibull, [(1e-3, 0.3), (1e6, 40), (1e-6, 2)], 1e-8),
    (plain.weibull_scale, lambda s, k: [[(k / s) ** 2]], [(1e-3, 0.3), (1e-6, 40), (1e6, 40), (1e4, 2)], 1e-13),
    (plain.kumaraswamy, kumaraswamy, [(0.3, 0.6), (2, 5), (0.1, 3)], 1e-8),
    (plain.pareto, pareto, [(1e-6, 0.5), (3, -0.2), (1e6, 2)], 1e-8),
    (plain.gev, gev, [(0, 1, 0.3), (1e4, 2, -0.21), (-50, 1e-3, 0.11)], 1e-8),
    (plain.two_normals, two_normals, [(0.3, 3), (0.01, 60), (0.5, -400)], 1e-8),
    (plain.negative_binomial, negative_binomial, [(5, 2), (100, 0.01), (3e4, 50)], 1e-8),
    (plain.beta_binomial, beta_binomial, [(2, 3, 10), (0.2, 0.3, 5000), (40, 1, 100)], 1e-8),
]


@pytest.mark.parametrize(
    ("family", "formula", "settings", "tolerance"), INFORMATION, ids=[x[0].name for x in INFORMATION]
)
def test_information_matches_the_formula(family, formula, settings, tolerance):
    found = family.expected_information(**dict(zip([*family.parameters, *family.arguments], np.transpose(settings))))
    for matrix, setting in zip(found, settings, strict=True):
        assert_information(matrix, np.array(formula(*setting)), tolerance)


@pytest.mark.parametrize(("family", "formula", "settings", "tolerance"), [INFORMATION[1], INFORMATION[8]])
def test_compiled_information_matches_the_formula(family, formula, settings, tolerance):
    with gj.execution("compiled"):
        test_information_matches_the_formula(family, formula, settings, tolerance)


def test_exponential_families_are_exact_at_any_scale():
    mean = np.array([1e-9, 3, 1e13])
    assert_allclose(plain.poisson_kernel.expected_information(mean=mean)[:, 0, 0], 1 / mean, rtol=1e-14)
    assert_allclose(plain.poisson_kernel.variance(mean=mean), mean, rtol=1e-14)
    found = gj.families.gaussian().expected_information(mean=1e6, dispersion=1e-12)
    assert_information(found, np.diag([1e12, 0.5e24]), 1e-13)
    prob, trials = np.array([[1e-9], [0.4], [1 - 1e-9]]), np.array([0, 1, 1e6])
    found = gj.families.binomial().expected_information(prob=prob, trials=trials)
    assert_allclose(found[..., 0, 0], trials / (prob * (1 - prob)), rtol=1e-13)


def test_mean_is_integrated_where_y_is_no_statistic():
    scale, shape = np.array([1e-3, 5, 1e6]), np.array([0.3, 1, 40])
    assert_allclose(plain.weibull_scale.mean(scale=scale, shape=shape), scale * special.gamma(1 + 1 / shape), rtol=1e-9)


def test_a_moment_that_does_not_exist_is_nan():
    with pytest.warns(gj.AccuracyWarning, match="mean of cauchy is NaN at 2 of 2"):
        assert np.isnan(plain.cauchy.mean(location=np.array([0, 1e9]), scale=1)).all()


def test_under_a_trace_an_inaccurate_value_is_nan_and_the_rest_has_a_gradient():
    value, slope = hasty_jit(jax.vmap(jax.value_and_grad(lambda shape: plain.pareto.mean(scale=2, shape=shape))))(
        jnp.array([0.25, 1.5])
    )
    assert_allclose(value, [2 / 0.75, np.nan], rtol=1e-8)
    assert_allclose(slope, [2 / 0.75**2, np.nan], rtol=1e-7)


def test_a_function_that_is_no_density_shows_in_the_error():
    def error(power):
        distribution = plain.continuous(
            lambda y, t: 7 - y**2 / (2 * t[0] ** 2) - power * jnp.log(t[0]), jnp.array([2.0]), None
        )
        return expectation.expected_information(distribution, False)[1]

    lost_constant, wrong_term = hasty_jit(jax.vmap(error))(jnp.array([1.0, 2.0]))
    assert lost_constant < expectation.ACCURACY < 0.1 < wrong_term


def test_information_has_three_derivatives():
    def information(shape):
        distribution = plain.continuous(lambda y, t: plain.weibull.function(y, 2.0, t[0]), shape[None], 0.0)
        return expectation.expected_information(distribution, False)[0][0, 0]

    third = hasty_jit(jax.jacfwd(jax.jacfwd(jax.jacfwd(information))))(jnp.array(1.5))
    assert_allclose(third, -24 * weibull(2, 1)[1][1] / 1.5**5, rtol=1e-7)


def test_many_rows_are_taken_in_blocks():
    scale = np.linspace(1, 2, 4100)
    assert_allclose(plain.weibull_scale.expected_information(scale=scale, shape=2)[:, 0, 0], 4 / scale**2, rtol=1e-13)


def test_single_precision():
    with jax.enable_x64(False):
        distribution = plain.continuous(lambda y, t: plain.weibull.function(y, *t), jnp.array([30.0, 0.7]), 0.0)
        found, error = hasty_jit(lambda: expectation.expected_information(distribution, False))()
    assert found.dtype == np.float32 and error < 1e-3
    assert_information(np.asarray(found), np.array(weibull(30, 0.7)), 1e-4)
