"""The special functions that stand in for JAX's must be as accurate, against mpmath, over their whole range."""

import jax
import mpmath as mp
import numpy as np
import pytest
from jax import lax

from glmjax.backend import logarithm
from glmjax.likelihood import special

RANDOM = np.random.default_rng(0)
EPS = np.finfo(float).eps
POSITIVE = np.concatenate([10 ** RANDOM.uniform(-150, 150, 60), RANDOM.uniform(0, 12, 200), [1, 2, 8, 7.999, 0.5]])
SIGNED = np.concatenate([POSITIVE, -RANDOM.uniform(0, 30, 60), [-1e-12, -0.5, -3 + 1e-9]])


def worst_error(function, exact, x, floor):
    """In units of epsilon, relative to the value or, near a zero of it, to the floor."""
    with mp.workdps(50):
        wanted = [exact(mp.mpf(float(each))) for each in x]
        found = np.asarray(jax.jit(jax.vmap(function))(x))
        return max(float(abs(a - b) / max(abs(b), floor)) for a, b in zip(found.tolist(), wanted)) / EPS


@pytest.mark.parametrize(
    "ours, most, exact",
    [
        (special.log_gamma, 8, lambda x: mp.loggamma(x).real),
        (jax.grad(special.log_gamma), 5.5, mp.digamma),
        (jax.grad(special.digamma), 5, lambda x: mp.psi(1, x)),
    ],
    ids=["log gamma", "digamma", "trigamma"],
)
def test_gamma_functions(ours, most, exact):
    assert worst_error(ours, exact, SIGNED, 1) <= 16
    # The functions of JAX 0.10 err by 8.6, 5.6 and 5.4 here.
    assert worst_error(ours, exact, POSITIVE, 1) <= most


def test_log_gamma_at_its_poles_and_ends():
    x = np.array([0.0, -1.0, -7.0, np.inf, np.nan, 1e-300, 1e300])
    np.testing.assert_allclose(special.log_gamma(x), lax.lgamma(x), rtol=4 * EPS)


def test_the_normal_tail_and_two_derivatives():
    x = np.concatenate([RANDOM.uniform(-6, 6, 100), -(10 ** RANDOM.uniform(0.5, 6, 40)), [0.0, 20.0]])

    def ratio(z):
        return mp.npdf(z) / mp.ncdf(z)

    # Above zero, the rounding of x² in the exponent is the limit.
    for function, exact in [
        (special.log_ndtr, lambda z: mp.log(mp.ncdf(z)) if z < 0 else mp.log1p(-mp.ncdf(-z))),
        (jax.grad(special.log_ndtr), ratio),
        (jax.grad(jax.grad(special.log_ndtr)), lambda z: -ratio(z) * (z + ratio(z))),
    ]:
        assert worst_error(function, exact, x[x <= 0], 0) <= 4
        assert worst_error(function, exact, x[x > 0], 0) <= 16
    assert worst_error(lambda z: special.normal_log_tails(-z)[1], lambda z: mp.log(mp.ncdf(z)), x[x <= 0], 0) <= 4


def test_logarithms():
    near_one = 1 + RANDOM.normal(size=100) * 10 ** RANDOM.uniform(-15, -1, 100)
    x = np.concatenate([POSITIVE[POSITIVE != 1], near_one[near_one != 1], [2.3e-308, 1.7e308]])
    assert worst_error(logarithm.log, mp.log, x, 0) <= 1
    assert worst_error(logarithm.log1p, mp.log1p, np.append(POSITIVE, -(RANDOM.random(100) ** 8)), 0) <= 1
    ends = np.array([0.0, -0.0, -1.0, -2.0, np.inf, -np.inf, np.nan, 1.0])
    np.testing.assert_array_equal(jax.jit(logarithm.log)(ends), lax.log(ends))
    np.testing.assert_allclose(jax.jit(logarithm.log1p)(ends), lax.log1p(ends), rtol=EPS)
