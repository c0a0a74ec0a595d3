"""Families whose function takes another form at some responses, where no shortcut of the rest may be used."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import glmjax as gj
from glmjax.likelihood.expectations import tail_integrals
from glmjax.likelihood.properties.traits import traits
from glmjax.likelihood.row import RowLikelihood
from glmjax.likelihood.tracing import density_of

RANDOM = np.random.default_rng(5)
X = np.column_stack([np.ones(100), RANDOM.normal(size=100)])


def poisson(y, mean):
    return y * jnp.log(mean) - mean - gammaln(y + 1)


def heaped(y, mean, at):
    return jnp.logaddexp(jnp.log(0.9) + poisson(y, mean), jnp.where(y == at, jnp.log(0.1), -jnp.inf))


@pytest.mark.parametrize(
    "function, support, known",
    [
        (lambda y, mean: jnp.where(y > 0, jnp.log(0.7 / mean) - y / mean, jnp.log(0.3)), gj.Interval(0, atom=0), []),
        (lambda y, mean: jnp.where(y < 2e6, -jnp.log(mean), 0) - y / mean, "positive", []),
        (lambda y, mean: heaped(y, mean, 10), "count", []),
        (heaped, "count", ["at"]),
    ],
    ids=["atom", "top code", "heap", "known heap"],
)
def test_one_odd_response_is_noticed(function, support, known):
    family = gj.family(support=support, links={"mean": "log"})(function)
    assert not traits(RowLikelihood(density_of(family, known), ("mean",))).linear


def test_a_bound_that_is_a_known_argument_may_have_any_value():
    @gj.family(support=gj.Interval("least", None), links={"index": "log"})
    def pareto(y, index, least):
        return -jnp.log(index * y) - jnp.log(y / least) / index

    fit = gj.fit(pareto, X, 1e5 * np.exp(0.3 * RANDOM.exponential(size=100)), known={"least": 1e5})
    assert_allclose(fit.cov, np.linalg.inv(X.T @ X), rtol=1e-8)


def test_a_known_value_is_probed_where_the_function_compares_it():
    family = gj.family(support="count", links={"rate": "log"})(
        lambda y, rate, year: poisson(y, rate * jnp.where(year >= 2005, 0.4, 1))
    )
    assert not traits(RowLikelihood(density_of(family, ["year"]), ("rate",))).exactly_saturated[0]


def test_a_saturated_parameter_that_probing_wrongly_allowed_still_gives_the_mean():
    family = gj.family(support="count", links={"rate": "log"})(
        lambda y, rate, year: poisson(y, rate * (1 + jnp.floor(year / 2005)))
    )
    year = np.resize([2000, 2010], 100)
    fit = gj.fit(family, X, RANDOM.poisson(5, 100), known={"year": year})
    assert_allclose(fit.fitted, np.exp(X @ fit.coef) * (1 + (year > 2005)), rtol=1e-12)


@pytest.mark.parametrize("observed, censored", [(1, 2), (2, 1), (0, -1)])
def test_censoring_may_have_other_codes(observed, censored):
    @gj.family(support="positive", links={"mean": "log"})
    def lifetime(y, mean, status):
        return jnp.where(status == observed, -jnp.log(mean), 0) - y / mean

    indicator = traits(RowLikelihood(density_of(lifetime, ["status"]), ("mean",))).censoring
    assert indicator.observed == observed and censored in indicator.censored and indicator.side == "right"


def test_a_mean_counts_atoms_at_both_ends():
    @gj.family(support=gj.Interval(0, 1), links={"power": "log"})
    def inflated(y, power):
        return jnp.where(y == 0, jnp.log(0.2), jnp.where(y == 1, jnp.log(0.3), jnp.log(0.5 * power * y ** (power - 1))))

    assert inflated.mean(power=3.0) == pytest.approx(0.3 + 0.5 * 3 / 4, rel=1e-8)


def test_a_tobit_model_predicts_the_censored_mean():
    @gj.family(support=gj.Interval(0, None, atom=0), links={"mu": "identity", "sigma": "log"})
    def tobit(y, mu, sigma):
        return jnp.where(y > 0, norm.logpdf(y, mu, sigma), norm.logcdf(-mu / sigma))

    y = np.maximum(0, RANDOM.normal(X @ [0.5, 3], 4))
    fit = gj.fit(tobit, X, y)
    mu, sigma = X @ np.asarray(fit.coef[:2]), np.exp(fit.coef[2])
    assert_allclose(fit.fitted, mu * stats.norm.cdf(mu / sigma) + sigma * stats.norm.pdf(mu / sigma), rtol=1e-7)
    deviances = np.where(y > 0, ((y - mu) / sigma) ** 2, -2 * stats.norm.logcdf(0, mu, sigma))
    assert fit.deviance == pytest.approx(deviances.sum(), rel=1e-9)


@gj.family(support=gj.Integers(1), links={"mean": "log"})
def positive_geometric(y, mean):
    """As it is plainly written, it loses all its digits as the mean goes to 0."""
    return y * jnp.log(mean / (3 + mean)) + jnp.log(3 / (3 + mean)) - jnp.log(1 - 3 / (3 + mean))


@pytest.mark.parametrize(
    "family, distribution, tolerance",
    [
        (gj.families.truncated(gj.families.poisson(), low=1), stats.poisson, 1e-9),
        (positive_geometric, lambda mean: stats.nbinom(1, 3 / (3 + mean)), 1e-5),
    ],
    ids=["wrapped", "plain"],
)
def test_the_saturated_model_of_a_truncated_count_is_not_led_astray(family, distribution, tolerance):
    def loglik(y, eta):
        return distribution(np.exp(eta)).logpmf(y) - distribution(np.exp(eta)).logsf(0)

    y = 1 + np.random.default_rng(0).poisson(np.exp(X @ [0, 0.5]))
    fit = gj.fit(family, X, y)
    highest = {k: -optimize.minimize_scalar(lambda eta, k=k: -loglik(k, eta), (0, 1)).fun for k in set(y) - {1}}
    wanted = 2 * (np.array([highest.get(k, 0) for k in y]) - loglik(y, X @ np.asarray(fit.coef)))
    assert fit.deviance == pytest.approx(wanted.sum(), rel=tolerance)


def test_the_deviance_of_a_censored_row_is_not_searched_for_among_several_peaks(monkeypatch):
    @gj.family(support="positive", links={"scale": "log", "shape": "log"})
    def birnbaum_saunders(y, scale, shape):
        root = jnp.sqrt(y / scale)
        return jnp.log((root + 1 / root) / (2 * shape * y)) + norm.logpdf((root - 1 / root) / shape)

    def counted(request, *operands):
        integrals.append(len(operands[0]))
        return of_rows(request, *operands)

    times = stats.fatiguelife(0.6).rvs(20, random_state=1)
    y, event, integrals, of_rows = np.minimum(times, 1.5), times < 1.5, [], tail_integrals._of_rows
    with gj.execution("eager"):
        fit = gj.fit(gj.families.censored(birnbaum_saunders), X[:20], y, known={"event": event})
        monkeypatch.setattr(tail_integrals, "_of_rows", counted)
        residuals = np.asarray(fit.residuals("deviance"))
    law = stats.fatiguelife(np.exp(fit.coef[2]), scale=np.exp(X[:20] @ np.asarray(fit.coef[:2])))
    assert_allclose(residuals[~event] ** 2, -2 * law.logsf(y)[~event], rtol=1e-7)
    assert 0 < sum(integrals) < 20 * (~event).sum()


def test_the_null_deviance_with_intervals_that_are_open_below():
    def loglik(mean):
        return np.log(stats.norm.cdf(upper - mean) - stats.norm.cdf(lower - mean)).sum()

    upper = np.ceil(X[:, 1] + np.random.default_rng(1).normal(size=100))
    lower = np.where(upper < 0, -np.inf, upper - 1)
    family = gj.families.interval_censored(gj.families.gaussian())
    fit = gj.fit(family, X, lower, known={"upper": upper, family.parameters[1]: 1.0})
    null = optimize.minimize_scalar(lambda mean: -loglik(mean), bounds=(-1, 1), method="bounded")
    assert_allclose(fit.null_deviance - fit.deviance, 2 * (loglik(X @ np.asarray(fit.coef)) + null.fun), rtol=1e-8)


def test_pearsons_dispersion_takes_an_interval_at_its_middle_or_its_finite_end():
    upper = np.ceil(X[:, 1] + np.random.default_rng(1).normal(size=100))
    lower = np.where(upper < 0, -np.inf, upper - 1)
    family = gj.families.interval_censored(gj.families.gaussian())
    fit = gj.fit(family, X, lower, known={"upper": upper, family.parameters[1]: 1.0}, dispersion="pearson")
    residuals = np.where(upper < 0, upper, upper - 0.5) - X @ np.asarray(fit.coef)
    assert_allclose(fit.residuals("pearson"), residuals, atol=1e-7)
    assert_allclose(fit.dispersion, residuals @ residuals / 98, rtol=1e-7)
