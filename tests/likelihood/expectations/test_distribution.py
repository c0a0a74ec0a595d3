import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import glmjax as gj
from glmjax.likelihood.expectations import inversion, tails
from glmjax.likelihood.properties.equivariance import equivariance
from glmjax.likelihood.row import RowLikelihood
from glmjax.likelihood.tracing import density_of
from tests.likelihood import plain_families as plain
from tests.likelihood.plain_families import hasty_jit

KEY = jax.random.key(0)
MEAN, THETA = np.array([0.01, 5, 100, 1e7]), np.array([3, 2, 0.01, 5])
SCALE, SHAPE = np.array([1e-3, 1, 1e6]), np.array([0.3, 2, 40])
CASES = [
    # As Student's t, since older versions of SciPy lose the digits of the Cauchy tail.
    (plain.cauchy, {"location": np.array([0, 1e6]), "scale": 2}, stats.t(1, [0, 1e6], 2)),
    (plain.weibull, {"scale": SCALE, "shape": SHAPE}, stats.weibull_min(SHAPE, scale=SCALE)),
    (plain.negative_binomial, {"mean": MEAN, "theta": THETA}, stats.nbinom(THETA, THETA / (THETA + MEAN))),
    (plain.laplace, {"location": 3, "scale": np.array([1e-6, 1e6])}, stats.laplace(3, [1e-6, 1e6])),
    (plain.pareto, {"scale": 2, "shape": np.array([-0.7, 2])}, stats.genpareto([-0.7, 2], scale=2)),
    (plain.beta_binomial, {"a": 0.3, "b": 0.5, "trials": np.array([1, 300])}, stats.betabinom([1, 300], 0.3, 0.5)),
]
NAMES = [family.name for family, _, _ in CASES]


@pytest.mark.parametrize(("family", "values", "reference"), CASES[:3], ids=NAMES[:3])
def test_cdf_matches_scipy(family, values, reference):
    y = np.vstack([reference.ppf([[1e-12], [0.2], [0.7], [1 - 1e-9]]), [[-np.inf], [np.inf]] + 0 * reference.median()])
    assert_allclose(family.cdf(y, **values), reference.cdf(y), rtol=1e-7)


@pytest.mark.parametrize(("family", "values", "reference"), CASES[1:3], ids=NAMES[1:3])
def test_quantile_matches_scipy(family, values, reference):
    q = np.array([[0], [1e-12], [0.2], [0.7], [0.9999], [1]])
    assert_allclose(family.quantile(q, **values), np.maximum(reference.ppf(q), 0), rtol=1e-7)


@pytest.mark.parametrize(("family", "values", "reference"), CASES, ids=NAMES)
def test_derived_sampler_fits(family, values, reference):
    draws = np.asarray(family.sample(KEY, 20_000, **values))
    uniform = reference.cdf(draws)
    if family.support.discrete:
        assert_array_equal(draws, np.round(draws))
        uniform -= np.random.default_rng(0).random(draws.shape) * reference.pmf(draws)
    assert stats.kstest(uniform, "uniform", axis=0).pvalue.min() > 0.001


def test_the_sampling_table_is_far_more_accurate_than_a_test_of_fit_can_tell():
    uniform = jnp.linspace(1e-6, 1 - 1e-6, 10_001)
    distribution = plain.continuous(lambda y, t: jax.scipy.stats.gamma.logpdf(y, t[0]), jnp.array([0.01]), 0.0)
    draws = hasty_jit(lambda: inversion.invert(distribution, inversion.tabulate(distribution), uniform))()
    assert_allclose(stats.gamma.cdf(draws, 0.01)[10:], uniform[10:], atol=1e-5)


@pytest.mark.parametrize(("family", "values", "reference"), CASES[1:3], ids=NAMES[1:3])
def test_compiled_quantiles_and_draws_match_scipy(family, values, reference):
    q = np.array([[1e-12], [0.2], [0.7], [0.9999]])
    with gj.execution("compiled"):
        assert_allclose(family.quantile(q, **values), reference.ppf(q), rtol=1e-7)
        draws = np.asarray(family.sample(KEY, 5000, **values))
    uniform = reference.cdf(draws)
    if family.support.discrete:
        uniform -= np.random.default_rng(0).random(draws.shape) * reference.pmf(draws)
    assert stats.kstest(uniform, "uniform", axis=0).pvalue.min() > 0.001


def test_keys_share_one_table():
    def draw(key):
        return plain.cauchy.sample(key, location=jnp.zeros(5), scale=1)

    text = str(jax.make_jaxpr(jax.vmap(draw))(jax.random.split(KEY, 777)))
    assert "777,5]" in text and not any("777" in word and ",24]" in word for word in text.split())


def test_log_survival_and_its_derivatives_far_in_the_tail():
    def log_survival(y, shape):
        distribution = plain.continuous(lambda y, t: plain.weibull.function(y, 1.0, t[0]), shape[None], 0.0)
        return tails.log_survival(distribution, y)[0]

    def along(step, y):
        return log_survival(y + step, 2.0 + step)

    def exact(step, y):
        return -((y + step) ** (2 + step))

    y = jnp.array([1e-3, 1.0, 30.0])
    found, expected = (hasty_jit(jax.vmap(jax.jacfwd(jax.jacfwd(f)), (None, 0)))(0.0, y) for f in (along, exact))
    assert_allclose(found, expected, rtol=1e-7)


def test_draws_need_the_constant():
    with pytest.warns(gj.AccuracyWarning, match="draw from poisson_kernel is NaN"):
        assert np.isnan(plain.poisson_kernel.sample(KEY, 3, mean=0.5)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plain.cauchy.quantile(95, location=0, scale=1), "from 0 to 1"),
        (lambda: plain.cauchy.sample(0, 3, location=0, scale=1), "random key"),
        (lambda: plain.cauchy.sample(KEY, 2.5, location=0, scale=1), "whole number"),
        (lambda: plain.cauchy.cdf(np.ones(3), location=np.ones(2), scale=1), "broadcast"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(gj.InputError, match=message):
        call()


@gj.family(support="positive", links={"rate": "log"})
def capped_exponential(y, rate):
    """A change of form that lies beyond the reach of probing."""
    rate = jnp.minimum(rate, 1e9)
    return jnp.log(rate) - rate * y


@pytest.mark.parametrize(
    ("family", "location", "scale"),
    [(plain.gev, 0, 1), (plain.log_laplace, None, 0), (plain.weibull, None, 0), (plain.two_normals, None, None)],
)
def test_locations_and_scales_are_recognised(family, location, scale):
    row = RowLikelihood(density_of(family, ()), family.parameters, linked=False)
    assert (equivariance(row).location, equivariance(row).scale) == (location, scale)


def test_rows_that_share_a_table_are_each_checked():
    rate = np.array([1e-12, 3.0, 1e8, 1e12, -1.0])
    with pytest.warns(gj.AccuracyWarning, match="4000 of 10000"):
        draws = np.asarray(capped_exponential.sample(KEY, 2000, rate=rate))
    assert np.isnan(draws[:, 3:]).all()
    assert stats.kstest(draws[:, :3] * rate[:3], "expon", axis=0).pvalue.min() > 0.001
