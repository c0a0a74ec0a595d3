"""Whatever JAX can do in a family, an eager run does too, by itself or by handing it to JAX."""

import multiprocessing
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats
from numpy.testing import assert_allclose

import glmjax as gj

GRID = np.array([0.4, -1.0, 2.0, 0.7])
MATRIX = np.array([[2.0, 0.3], [0.3, 1.0]])
KEY = jax.random.key(1)


@jax.custom_jvp
def sine_by_callback(x):
    return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")


sine_by_callback.defjvps(lambda change, _, x: change * sine_by_callback(x + np.pi / 2))

# Each is a term of the mean, in a parameter and a known value.
TERMS = {
    "while_loop": lambda m, z: lax.while_loop(lambda at: at[0] < 3, lambda at: (at[0] + 1, at[1] / 2), (z, m))[1],
    "cond": lambda m, z: lax.cond(z > 0, jnp.sin, jnp.tanh, m),
    "switch": lambda m, z: lax.switch((2 * z).astype(int), [jnp.sin, jnp.tanh, jnp.arctan], m),
    "sort": lambda m, z: jnp.sort(m + z * GRID)[1],
    "interp": lambda m, z: m * jnp.interp(z, jnp.arange(4.0), GRID),
    "scatter": lambda m, z: (m * GRID).at[1].add(z).at[z.astype(int)].set(1.0).sum(),
    "diagonal": lambda m, z: jnp.diag(m * MATRIX + z).sum(),
    "multivariate normal": lambda m, z: stats.multivariate_normal.logpdf(jnp.stack([m, z]), jnp.zeros(2), MATRIX) / 9,
    "complex numbers": lambda m, z: jnp.exp(1j * m + z).imag / 9,
    "a key": lambda m, z: m * jax.random.uniform(jax.random.key(0)),
    "a key from outside, and from data": lambda m, z: m * jax.random.uniform(jax.random.fold_in(KEY, (z > 0) * 1)),
    "pure_callback": lambda m, z: sine_by_callback(m),
    "an empty array": lambda m, z: m + jnp.outer((m * GRID)[:0], GRID).reshape(2, 0).sum(),
}


def shifted(term):
    def loglik(y, m, z):
        return stats.norm.logpdf(y, 2 * m + term(m, z))

    return loglik


@pytest.mark.parametrize("name", TERMS)
def test_an_eager_fit_is_at_the_maximum_that_jax_sees(name):
    y, z = np.random.default_rng(0).normal(size=(2, 12))
    loglik = shifted(TERMS[name])
    fit = gj.fit(gj.Family(loglik, support="real", links={"m": "identity"}), np.ones(12), y, known={"z": z})

    def total(m):
        return jax.vmap(loglik, (0, None, 0))(y, m, z).sum()

    slope = jax.jit(jax.jacfwd(total))(np.asarray(fit.coef)[0])
    assert fit.status == gj.Status.CONVERGED
    assert_allclose(slope, 0, atol=1e-6)


def test_a_callback_sees_the_rows_of_a_fit_and_no_made_up_values():
    seen = set()

    def watched(y, mean):
        jax.debug.callback(lambda value: seen.add(float(value)), y)
        return -((y - mean) ** 2) / 2

    gj.fit(gj.Family(watched, support="real", links={"mean": "identity"}), np.ones(4), [1.5, 2.5, 4.5, 5.5])
    jax.effects_barrier()
    assert seen == {1.5, 2.5, 4.5, 5.5}


@pytest.mark.parametrize("function", [jnp.exp, jax.nn.relu, special.logit, lambda x: jnp.logaddexp(x, 0.0)])
def test_an_edited_rule_on_a_function_of_jax_is_used(function):
    for slope in (2.0, 3.0):
        wrapped = jax.custom_jvp(function)
        wrapped.defjvps(lambda change, value, x, slope=slope: slope * change)
        family = of(wrapped)
        assert family.score(1.0, m=0.5)[0] == slope


def of(function):
    return gj.Family(lambda y, m: y * function(m), support="real", links={"m": "identity"})


FORKED = """
import multiprocessing, numpy as np, glmjax as gj

def eagerly():
    y = np.tile([1.0, 2, 4, 5], 50_000)
    fit = gj.fit(gj.families.poisson(), np.ones(len(y)), y)
    return round(float(np.asarray(fit.predict()).mean()), 6)

def batch():
    gj.fit_many(gj.families.poisson(), np.ones((4, 1)), np.ones((3, 4)))

def operation():
    gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5]).coef + 1

gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5]).coef
with multiprocessing.get_context("fork").Pool(1) as pool:
    for work in (eagerly, batch, operation):
        try:
            print(pool.apply_async(work).get(60))
        except RuntimeError as error:
            print('"spawn"' in str(error))
"""


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")
def test_a_forked_worker_answers_or_names_the_spawn_method():
    done = subprocess.run([sys.executable, "-c", FORKED], capture_output=True, text=True, check=False)
    assert done.stdout.split() == ["3.0", "True", "True"], done.stderr
