"""Score and information of the coefficients, against formulas derived by hand and against jax.hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import glmjax as gj

RANDOM = np.random.default_rng(0)
N = 12
X = np.column_stack([np.ones(N), RANDOM.uniform(0, 1, N)])
W, OFFSET, TRIALS = RANDOM.uniform(0.5, 2, N), RANDOM.uniform(0, 0.05, N), RANDOM.integers(1, 9, N)
COUNTS, POSITIVE, UNIT = RANDOM.poisson(2, N), RANDOM.gamma(2, 0.5, N), RANDOM.beta(2, 3, N)

# The mean and its first two derivatives in the linear predictor.
LINKS = {
    "identity": lambda e: (e, 1 + 0 * e, 0 * e),
    "log": lambda e: (np.exp(e),) * 3,
    "logit": lambda e: (p := special.expit(e), p * (1 - p), p * (1 - p) * (1 - 2 * p)),
    "probit": lambda e: (stats.norm.cdf(e), stats.norm.pdf(e), -e * stats.norm.pdf(e)),
    "cloglog": lambda e: (1 - np.exp(-np.exp(e)), d := np.exp(e - np.exp(e)), d * (1 - np.exp(e))),
    "cauchit": lambda e: (stats.cauchy.cdf(e), stats.cauchy.pdf(e), -2 * e / np.pi / (1 + e**2) ** 2),
    "inverse": lambda e: (1 / e, -(e**-2), 2 * e**-3),
    "inverse_squared": lambda e: (e**-0.5, -0.5 * e**-1.5, 0.75 * e**-2.5),
    "sqrt": lambda e: (e**2, 2 * e, 2 + 0 * e),
}
# The variance function with its derivative, responses, and the usual links with the canonical one first.
CLASSICAL = {
    "gaussian": (lambda m: (1 + 0 * m, 0 * m), POSITIVE - 1, ["identity", "log", "inverse"]),
    "gamma": (lambda m: (m**2, 2 * m), POSITIVE, ["inverse", "log", "identity"]),
    "inverse_gaussian": (lambda m: (m**3, 3 * m**2), POSITIVE, ["inverse_squared", "inverse", "log", "identity"]),
    "binomial": (
        lambda m: (m - m**2, 1 - 2 * m),
        np.minimum(COUNTS, TRIALS),
        ["logit", "probit", "cloglog", "cauchit", "log"],
    ),
    "poisson": (lambda m: (m, 1 + 0 * m), COUNTS, ["log", "identity", "sqrt"]),
    "exponential": (lambda m: (m**2, 2 * m), POSITIVE, ["inverse", "log"]),
}


@pytest.mark.parametrize("name, link", [(name, link) for name, (*_, links) in CLASSICAL.items() for link in links])
def test_one_predictor_families(name, link):
    variance, y, links = CLASSICAL[name]
    coef = np.array([-0.9, 0.3] if name == "binomial" else [0.6, 0.3])
    known, size = ({"trials": TRIALS}, TRIALS) if name == "binomial" else (None, 1)
    model = gj.Model(getattr(gj.families, name)(link), X, y, weights=W, offset=OFFSET, known=known)
    mean, slope, bend = LINKS[link](X @ coef + OFFSET)
    (v, dv), residual, w = variance(mean), y / size - mean, W * size
    expected = X.T * (w * slope**2 / v) @ X
    observed = expected - X.T * (w * residual * (bend / v - slope**2 * dv / v**2)) @ X
    found = jax.jit(lambda c: (model.score(c), model.observed_information(c), model.expected_information(c)))(coef)
    for ours, by_hand in zip(found, (X.T @ (w * residual * slope / v), observed, expected)):
        np.testing.assert_allclose(ours, by_hand, rtol=1e-11)
    assert np.allclose(found[1], found[2], rtol=1e-12) == (link == links[0])


def weibull(y, scale, shape):
    z = shape * np.log(y / scale)
    e, one, euler = np.exp(z), np.ones_like(y), np.euler_gamma
    score = [shape * (e - 1), 1 + z - z * e]
    cross, mean_cross = -shape * (e - 1 + z * e), -shape * (1 - euler) * one
    observed = [[shape**2 * e, cross], [cross, -z + z * e + z**2 * e]]
    return score, observed, [[shape**2 * one, mean_cross], [mean_cross, (np.pi**2 / 6 + (1 - euler) ** 2) * one]]


def negative_binomial(y, mean, theta):
    total, trigamma = mean + theta, lambda x: special.polygamma(1, x)
    by_theta = special.psi(y + theta) - special.psi(theta) + np.log(theta / total) + (mean - y) / total
    bend = trigamma(y + theta) - trigamma(theta) + 1 / theta - 1 / total - (mean - y) / total**2
    cross, counts = -theta * mean * (y - mean) / total**2, np.arange(400)[:, None]
    mean_trigamma = (stats.nbinom.pmf(counts, theta, theta / total) * trigamma(counts + theta)).sum(0)
    about_theta = theta**2 * (trigamma(theta) - mean_trigamma - 1 / theta + 1 / total)
    observed = [[theta * mean * (y + theta) / total**2, cross], [cross, -theta * by_theta - theta**2 * bend]]
    return (
        [theta * (y - mean) / total, theta * by_theta],
        observed,
        [[theta * mean / total, 0 * y], [0 * y, about_theta]],
    )


def beta(y, odds, precision):
    mean = odds / (1 + odds)
    a, b, d = mean * precision, (1 - mean) * precision, mean * (1 - mean) * precision
    ta, tb, tp = (special.polygamma(1, x) for x in (a, b, precision))
    ra, rb = np.log(y) - special.psi(a) + special.psi(precision), np.log1p(-y) - special.psi(b) + special.psi(precision)
    score, cross = [d * (ra - rb), a * ra + b * rb], d * (a * ta - b * tb)
    expected = np.array([[d**2 * (ta + tb), cross], [cross, a**2 * ta + b**2 * tb - precision**2 * tp]])
    return score, expected - np.array([[(1 - 2 * mean) * score[0], score[0]], score]), expected


def student_t(y, exp_location, scale, df):
    z, one = (y - np.log(exp_location)) / scale, np.ones_like(y)
    q, bend = df + z**2, special.polygamma(1, df / 2) - special.polygamma(1, (df + 1) / 2)
    u = (df + 1) / q
    by_df = (special.psi((df + 1) / 2) - special.psi(df / 2) - 1 / df - np.log(q / df) + u * z**2 / df) / 2
    by_df_twice = -bend / 4 + z**2 / (2 * df * q) - (z**2 - 1) / (2 * q**2)
    ls, ld, sd = 2 * u * df * z / (q * scale), -df * z * (z**2 - 1) / (q**2 * scale), -df * z**2 * (z**2 - 1) / q**2
    observed = [
        [u * (df - z**2) / (q * scale**2), ls, ld],
        [ls, 2 * u * df * z**2 / q, sd],
        [ld, sd, -df * by_df - df**2 * by_df_twice],
    ]
    cross, last = -2 * df / ((df + 1) * (df + 3)), df**2 * (bend / 4 - (df + 5) / (2 * df * (df + 1) * (df + 3)))
    expected = [
        [(df + 1) / (df + 3) / scale**2, 0 * one, 0 * one],
        [0 * one, 2 * df / (df + 3), cross],
        [0 * one, cross, last],
    ]
    return [u * z / scale, u * z**2 - 1, df * by_df], observed, expected


def gaussian(y, exp_mean, dispersion):
    r = y - np.log(exp_mean)
    observed = [[1 / dispersion, r / dispersion], [r / dispersion, r**2 / dispersion / 2]]
    return [r / dispersion, (r**2 / dispersion - 1) / 2], observed, [[1 / dispersion, 0 * y], [0 * y, 0.5 + 0 * y]]


@pytest.mark.parametrize(
    "by_hand, y",
    [(weibull, POSITIVE), (negative_binomial, COUNTS), (beta, UNIT), (student_t, POSITIVE), (gaussian, POSITIVE)],
)
def test_a_design_for_every_parameter(by_hand, y):
    family = getattr(gj.families, by_hand.__name__)()
    k = len(family.parameters)
    coef = np.array([0.2, -0.3, 0.5, 0.4, 1.2, 0.3])[: 2 * k]
    model = gj.Model(family, dict.fromkeys(family.parameters, X), y)
    score, *informations = map(np.array, by_hand(y, *np.exp(coef.reshape(k, 2) @ X.T)))
    found = jax.jit(lambda c: (model.score(c), model.observed_information(c), model.expected_information(c)))(coef)
    np.testing.assert_allclose(found[0], (score @ X).ravel(), rtol=1e-11)
    for ours, weights in zip(found[1:], informations):
        wanted = np.einsum("abn,ni,nj->aibj", weights, X, X).reshape(2 * k, 2 * k)
        np.testing.assert_allclose(ours, wanted, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("name", [*CLASSICAL, "weibull", "negative_binomial", "beta", "student_t"])
def test_against_the_hessian_of_the_whole_sum(name):
    family = getattr(gj.families, name)()
    y = {"binomial": COUNTS > 1, "poisson": COUNTS, "negative_binomial": COUNTS}.get(name, UNIT) * 1.0
    model = gj.Model(family, X, y, weights=W)
    coef = np.array([0.6, 0.3, 0.4, 1.1])[: len(model.names)]

    def whole_sum(coef):
        predictors = [X @ coef[:2], *coef[2:], 0.0]  # the last is a marked dispersion of 1
        parameters = {p: family.links[p].inverse(eta) for p, eta in zip(family.parameters, predictors)}
        return jnp.sum(W * family.function(y, **parameters))

    ours, plain = jax.jit(
        lambda c: ((model.loglik(c), model.observed_information(c)), (whole_sum(c), -jax.hessian(whole_sum)(c)))
    )(coef)
    np.testing.assert_allclose(ours[0], plain[0], rtol=1e-12)
    np.testing.assert_allclose(ours[1], plain[1], rtol=1e-10)


def test_the_log_likelihood_can_itself_be_differentiated():
    model, coef = gj.Model(gj.families.binomial("probit"), X, COUNTS > 1), np.array([0.3, -0.4])
    np.testing.assert_allclose(-jax.jit(jax.hessian(model.loglik))(coef), model.observed_information(coef), rtol=1e-11)


def test_blocks_add_up_with_an_overlapping_last_one_and_absent_rows():
    random = np.random.default_rng(1)
    design, y, weights = random.normal(size=(9001, 2)), random.poisson(1, 9001), random.integers(0, 3, 9001)
    mean = np.exp(design @ [0.1, 0.2])
    spoilt = np.where(weights[:, None] > 0, design, np.nan)
    found = jax.jit(lambda *a: gj.Model(gj.families.poisson(), *a[:2], weights=a[2]).score([0.1, 0.2]))(
        spoilt, y, weights
    )
    np.testing.assert_allclose(found, design.T @ (weights * (y - mean)), rtol=1e-11)


def test_the_information_of_a_wide_design():
    random = np.random.default_rng(0)
    X, coef, weights = random.normal(size=(5000, 131)), random.normal(size=131) / 20, random.random(5000)
    model = gj.Model(gj.families.poisson(), X, np.ones(5000), weights=weights)
    np.testing.assert_allclose(model.observed_information(coef), X.T * (weights * np.exp(X @ coef)) @ X, atol=1e-9)
