"""Tails that are integrals, as terms of a log-likelihood, against the closed form of the same tails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import glmjax as gj

RANDOM = np.random.default_rng(0)
CLOSED = gj.families.censored(gj.families.weibull())
DERIVED = gj.families.censored(
    gj.family(support="positive", links={"scale": "log", "shape": "log"})(gj.families.weibull().function)
)


@pytest.mark.parametrize("quantity", ["loglik", "score", "observed_information"])
def test_values_and_derivatives_far_into_both_tails(quantity):
    y, values = np.array([1e-5, 0.01, 0.7, 2.3, 9.0, 40.0]), {"scale": 2.0, "shape": 1.7, "event": 0}
    np.testing.assert_allclose(
        getattr(DERIVED, quantity)(y, **values), getattr(CLOSED, quantity)(y, **values), rtol=1e-7
    )


def test_compiled_derivatives_in_the_response_and_of_the_third_order():
    def curvature(family, y, shape):
        return jax.grad(jax.grad(lambda shape: family.function(y, scale=2.0, shape=shape, event=0.0)))(shape)

    found, wanted = (
        jax.jit(jax.vmap(jax.grad(lambda at, family=family: curvature(family, *at))))(jnp.array([[0.5, 1.7], [6, 0.8]]))
        for family in (DERIVED, CLOSED)
    )
    np.testing.assert_allclose(found, wanted, rtol=1e-7)


def test_delayed_entry_with_censoring_compiles_nothing(compilations):
    time = RANDOM.gamma(2, 3, 80)
    entry, event = time * RANDOM.random(80) * (RANDOM.random(80) < 0.5), RANDOM.random(80) < 0.7

    def loss(coef):
        law = stats.gamma(np.exp(-coef[1]), scale=np.exp(coef.sum()))
        return -(np.where(event, law.logpdf(time), law.logsf(time)) - law.logsf(entry)).sum()

    family = gj.families.censored(gj.families.truncated(gj.families.gamma("log"), low="entry"))
    with gj.execution("eager"):
        fit = gj.fit(family, np.ones(80), time, known={"event": event, "entry": entry})
    best = optimize.minimize(loss, [1, 0], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12})
    np.testing.assert_allclose(fit.coef, best.x, atol=1e-6)
    assert not compilations
