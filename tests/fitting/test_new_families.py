"""Families that are not built in, written plainly, fit with no start values to what SciPy finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import betaln, gammaln, i0e, log_ndtr
from scipy import optimize, special, stats

import glmjax as gj

N = 128
X = np.column_stack([np.ones(N), np.random.default_rng(0).normal(size=N)])
LOCATION_SCALE = {"location": "identity", "scale": "log"}


@gj.family(support="real", links=LOCATION_SCALE)
def gumbel(y, location, scale):
    z = (y - location) / scale
    return -z - jnp.exp(-z) - jnp.log(scale)


@gj.family(support="real", links=LOCATION_SCALE)
def cauchy(y, location, scale):
    return -jnp.log(jnp.pi * scale * (1 + ((y - location) / scale) ** 2))


@gj.family(support="positive", links={"mu": "identity", "sigma": "log"})
def lognormal(y, mu, sigma):
    return -((jnp.log(y) - mu) ** 2) / (2 * sigma**2) - jnp.log(y * sigma * jnp.sqrt(2 * jnp.pi))


@gj.family(support="positive", links={"scale": "log", "shape": "log"})
def loglogistic(y, scale, shape):
    return jnp.log(shape / scale) + (shape - 1) * jnp.log(y / scale) - 2 * jnp.log(1 + (y / scale) ** shape)


@gj.family(support="positive", links={"rate": "log", "shape": "log"})
def gamma_by_rate(y, rate, shape):
    return shape * jnp.log(rate) + (shape - 1) * jnp.log(y) - rate * y - gammaln(shape)


@gj.family(support="count", links={"p": "logit"})
def geometric(y, p):
    return y * jnp.log(1 - p) + jnp.log(p)


@gj.family(support=gj.Interval(-np.pi, np.pi), links={"direction": "identity", "kappa": "log"})
def von_mises(y, direction, kappa):
    return kappa * (jnp.cos(y - direction) - 1) - jnp.log(2 * jnp.pi * i0e(kappa))


@gj.family(support=gj.Integers(0, "trials"), links={"p": "logit", "precision": "log"})
def beta_binomial(y, p, precision, trials=12):
    a, b = p * precision, (1 - p) * precision
    return betaln(y + a, trials - y + b) - betaln(a, b) - jnp.log(trials + 1) - betaln(y + 1, trials - y + 1)


@gj.family(support="real", links={**LOCATION_SCALE, "slant": "identity"})
def skew_normal(y, location, scale, slant):
    z = (y - location) / scale
    return jnp.log(2 / jnp.pi) / 2 - jnp.log(scale) - z**2 / 2 + log_ndtr(slant * z)


@gj.family(support="real", links={**LOCATION_SCALE, "xi": "identity"})
def extreme_value(y, location, scale, xi):
    t = (1 + xi * (y - location) / scale) ** (-1 / xi)
    return (xi + 1) * jnp.log(t) - t - jnp.log(scale)


def summed(frozen, support):
    """Expected information from SciPy's own probabilities, by central differences."""

    def information(*eta):
        steps, at = 1e-5 * np.eye(len(eta)), np.array(np.broadcast_arrays(*eta))
        score = [(frozen(*(at.T + h).T).logpmf(support) - frozen(*(at.T - h).T).logpmf(support)) / 2e-5 for h in steps]
        return np.einsum("ayn,byn,yn->abn", score, score, frozen(*at).pmf(support))

    return information


def frozen_beta_binomial(eta, s):
    return stats.betabinom(12, special.expit(eta) * np.exp(s), special.expit(-eta) * np.exp(s))


def von_mises_information(_, s):
    kappa = np.exp(s)
    a = special.i1(kappa) / special.i0(kappa)
    return [[kappa * a, 0], [0, kappa**2 * (1 - a / kappa - a**2)]]


G = 1 - np.euler_gamma
# SciPy's distribution and the information, both by linear predictors, and the true coefficients.
FAMILIES = {
    gumbel: (
        lambda m, s: stats.gumbel_r(m, np.exp(s)),
        lambda m, s: [[np.exp(-2 * s), -G * np.exp(-s)], [-G * np.exp(-s), np.pi**2 / 6 + G**2]],
        [5e5, 3e4, 10],
    ),
    cauchy: (
        lambda m, s: stats.cauchy(m, np.exp(s)),
        lambda m, s: [[np.exp(-2 * s) / 2, 0], [0, 0.5]],
        [1e-5, 3e-6, -14],
    ),
    lognormal: (
        lambda m, s: stats.lognorm(np.exp(s), 0, np.exp(m)),
        lambda m, s: [[np.exp(-2 * s), 0], [0, 2]],
        [9, 1, 0.5],
    ),
    loglogistic: (
        lambda m, s: stats.fisk(np.exp(s), 0, np.exp(m)),
        lambda m, s: [[np.exp(2 * s) / 3, 0], [0, (np.pi**2 + 3) / 9]],
        [-6, 1, 2],
    ),
    gamma_by_rate: (
        lambda m, s: stats.gamma(np.exp(s), 0, np.exp(-m)),
        lambda m, s: [[np.exp(s), -np.exp(s)], [-np.exp(s), np.exp(2 * s) * special.polygamma(1, np.exp(s))]],
        [-7, 0.5, 3],
    ),
    geometric: (lambda m: stats.geom(special.expit(m), -1), lambda m: [[special.expit(-m)]], [-3, 1]),
    von_mises: (lambda m, s: stats.vonmises(np.exp(s), m), von_mises_information, [0.3, 0.2, 1.5]),
    beta_binomial: (frozen_beta_binomial, summed(frozen_beta_binomial, np.arange(13)[:, None]), [-0.5, 1, 1.5]),
    skew_normal: (lambda m, s, a: stats.skewnorm(a, m, np.exp(s)), None, [100, 5, 2, -3]),
    extreme_value: (lambda m, s, xi: stats.genextreme(-xi, m, np.exp(s)), None, [30, 2, 1.5, -0.2]),
}


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_fit_and_information(family):
    frozen, information, truth = FAMILIES[family]
    y = frozen(X @ truth[:2], *truth[2:]).rvs(random_state=1)
    model = gj.Model(family, X, y)
    fit = model.fit()
    coef, se = np.asarray(fit.coef), np.asarray(fit.se)

    def loss(in_se):
        at = truth + in_se * se
        law = frozen(X @ at[:2], *at[2:])
        return -(law.logpmf(y) if family.support.discrete else law.logpdf(y)).sum()

    with np.errstate(all="ignore"):
        best = optimize.minimize(loss, 0 * se, method="BFGS", jac="3-point").x
    np.testing.assert_allclose((coef - truth) / se, best, atol=1e-4)
    if information is not None:
        weights = [[np.broadcast_to(w, N) for w in line] for line in information(X @ coef[:2], *coef[2:])]
        designs = [X, X[:, :1]][: len(weights)]
        wanted = np.block([[a.T * w @ b for b, w in zip(designs, line)] for a, line in zip(designs, weights)])
        scale = np.outer(*[np.sqrt(np.diag(wanted))] * 2)
        np.testing.assert_allclose(model.expected_information(coef) / scale, wanted / scale, atol=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_wrapped_angles_do_not_end_on_a_lower_peak(seed):
    random = np.random.default_rng(seed)
    truth = np.array([random.uniform(2.9, 3.4), random.uniform(-0.6, 0.6)])
    y = random.vonmises(X @ truth, 3)
    best = optimize.minimize(lambda coef: -np.cos(y - X @ coef).sum(), truth, tol=1e-10).x
    coef = gj.fit(von_mises, X, y).coef[:2]
    np.testing.assert_allclose(np.exp(1j * (X @ coef)), np.exp(1j * (X @ best)), atol=1e-5)


@gj.family(support="real", links={"mu": "identity", "sigma": "log", "tau": "log"})
def ex_gaussian(y, mu, sigma, tau):
    return -jnp.log(tau) + (mu - y) / tau + sigma**2 / (2 * tau**2) + log_ndtr((y - mu) / sigma - sigma / tau)


@pytest.mark.parametrize(
    "family, frozen, rest",
    [
        (ex_gaussian, lambda m, s, t: stats.exponnorm(np.exp(t - s), m, np.exp(s)), [-0.9, 0]),
        (skew_normal, FAMILIES[skew_normal][0], [0, -2.5]),
    ],
)
def test_the_unit_of_the_response_does_not_matter(family, frozen, rest):
    truth = np.array([4, 0.3, *rest])
    for seed in range(4):
        y = frozen(X @ truth[:2], *rest).rvs(random_state=seed)
        best = optimize.minimize(lambda at, y=y: -frozen(X @ at[:2], *at[2:]).logpdf(y).sum(), truth).x
        for unit in (1e-4, 100, 1e5):
            fit = gj.fit(family, X, y * unit)
            np.testing.assert_allclose(fit.coef[:2] / unit, best[:2], atol=1e-4)


def test_an_empty_top_category_leaves_the_model_of_the_others():
    @gj.family(support=gj.Integers(0, 2), links={"level": "identity", "gap": "log"})
    def ordinal(y, level, gap):
        first, second = jax.nn.sigmoid(-level), jax.nn.sigmoid(gap - level)
        return jnp.log(jnp.where(y == 0, first, jnp.where(y == 1, second - first, 1 - second)))

    y = 1.0 * (X @ [0.3, 1] + np.random.default_rng(5).logistic(size=N) > 0)
    with pytest.warns(gj.ConvergenceWarning, match="BOUNDARY.*gap → \\+inf"):
        fit = gj.fit(ordinal, X, y)
    best = optimize.minimize(lambda coef: np.logaddexp(0, (1 - 2 * y) * (X @ coef)).sum(), [0, 0], tol=1e-10).x
    np.testing.assert_allclose(fit.coef[:2], best, atol=1e-5)
    assert np.isfinite(fit.se[:2]).all()


@gj.family(support="real", links=LOCATION_SCALE)
def asymmetric_laplace(y, location, scale, tau):
    u = (y - location) / scale
    return jnp.log(tau * (1 - tau) / scale) - u * (tau - (u < 0))


@pytest.mark.parametrize("tau, unit", [(0.5, 1), (0.85, 1e6), (0.1, 1e-6)])
def test_a_kinked_family_gives_quantile_regression(tau, unit):
    y = X @ [1, 2] + np.random.default_rng(2).standard_t(3, N)
    fit = gj.fit(asymmetric_laplace, X, y * unit, known={"tau": tau})
    program = optimize.linprog(
        np.r_[0, 0, np.full(N, tau), np.full(N, 1 - tau)],
        A_eq=np.c_[X, np.eye(N), -np.eye(N)],
        b_eq=y,
        bounds=[(None, None)] * 2 + [(0, None)] * 2 * N,
    )
    scale = program.fun / N * unit
    np.testing.assert_allclose(fit.coef, [*program.x[:2] * unit, np.log(scale)], rtol=1e-6)
    assert fit.information == "expected"
    np.testing.assert_allclose(fit.cov[:2, :2], np.linalg.inv(X.T @ X) * scale**2 / tau / (1 - tau), rtol=1e-5)


def test_a_censored_kink_takes_its_information_from_the_scores():
    def loglik(y, location, scale, event):
        u = (y - location) / scale
        tail = jnp.where(u > 0, -u - jnp.log(2), jnp.log1p(-jnp.exp(-jnp.abs(u)) / 2))
        return jnp.where(event == 1, -jnp.abs(u) - jnp.log(2 * scale), tail)

    def by_row(coef):
        law = stats.laplace(X @ coef[:2], np.exp(coef[2]))
        return np.where(z < 1, law.logpdf(z), law.logsf(1))

    z = X @ [0.5, 1] + np.random.default_rng(1).laplace(size=N)
    fit = gj.fit(gj.family(support="real", links=LOCATION_SCALE)(loglik), X, np.minimum(z, 1), known={"event": z < 1})
    best = optimize.minimize(lambda coef: -by_row(coef).sum(), [0.5, 1, 0], method="Nelder-Mead", tol=1e-10)
    np.testing.assert_allclose(fit.coef, best.x, atol=1e-5)
    scores = optimize.approx_fprime(best.x + 1e-4, by_row)
    # Two rows lie on the kink, where either sign of the score serves.
    np.testing.assert_allclose(fit.se, np.diag(np.linalg.inv(scores.T @ scores)) ** 0.5, rtol=0.02)


def test_a_lost_constant_spoils_only_what_needs_it():
    kernel = gj.family(support="count", links={"mean": "log"})(lambda y, mean: y * jnp.log(mean) - mean)
    y = np.random.default_rng(3).poisson(np.exp(X @ [1, 0.5]))
    fit, whole = gj.fit(kernel, X, y), gj.fit(gj.families.poisson(), X, y)
    for name in ("coef", "se", "deviance", "fitted"):
        np.testing.assert_allclose(getattr(fit, name), getattr(whole, name), rtol=1e-10)
    with pytest.warns(gj.AccuracyWarning, match="constant"):
        assert fit.aic < whole.aic


def test_deviance_where_the_saturated_parameter_has_no_formula():
    @gj.family(support=gj.Integers(1, np.inf), links={"rate": "log"})
    def positive_poisson(y, rate):
        return y * jnp.log(rate) - rate - gammaln(y + 1) - jnp.log(1 - jnp.exp(-rate))

    def loglik(y, rate):
        return stats.poisson.logpmf(y, rate) - np.log(-np.expm1(-rate))

    y = 1 + np.random.default_rng(4).poisson(np.exp(X @ [0, 0.5]))
    fit = gj.fit(positive_poisson, X, y)
    own = np.array([optimize.brentq(lambda r, k=k: r / -np.expm1(-r) - k, 1e-9, 99) if k > 1 else 1e-14 for k in y])
    wanted = 2 * (loglik(y, own) - loglik(y, np.exp(X @ np.asarray(fit.coef)))).sum()
    assert fit.deviance == pytest.approx(wanted, rel=1e-9)


def test_unidentified_parameters_are_not_passed_off_as_converged():
    product = gj.family(support="count", links={"a": "log", "b": "log"})(lambda y, a, b: y * jnp.log(a * b) - a * b)
    with pytest.warns(gj.ConvergenceWarning, match="identified"):
        fit = gj.fit(product, X, np.arange(N) % 5)
    assert fit.status == gj.Status.STALLED and np.isnan(fit.se).all()
