"""Each rule for a primitive gives what JAX gives, with derivatives, and compiles nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from numpy.testing import assert_allclose

from glmjax.backend.kernels import row_kernel
from glmjax.likelihood.properties.probing import on_arrays

TERMS = np.array([0.7, -1.2, 2.5, 0.4])
TABLE = np.arange(12.0).reshape(4, 3) ** 1.5


def places(x):
    """Some lie outside the table."""
    return x.astype(int) + jnp.array([[0, -2], [1, 2]])


FUNCTIONS = {
    "gather": lambda x: (x * TERMS)[places(x)],
    "gather and fill": lambda x: jnp.take(x * TERMS, places(x), fill_value=7.0),
    "gather rows": lambda x: (x * TABLE)[places(x)],
    "gather columns": lambda x: (x * TABLE)[1:, places(x)],
    "gather pairs": lambda x: (x * TABLE)[places(x), places(x).T],
    "gather along an axis": lambda x: jnp.take_along_axis(x * TABLE, places(x).reshape(4, 1), 1, mode="clip"),
    "scan": lambda x: lax.scan(lambda total, row: (total * x + row[0], row * total), x, TABLE, reverse=True)[1],
    "cumsum": lambda x: lax.cumsum(x * TABLE, 1, reverse=True),
    "cumprod": lambda x: jnp.cumprod(x * TERMS),
    "cummax": lambda x: lax.cummax(x * TERMS),
    "cummin": lambda x: lax.cummin(x * TERMS, reverse=True),
    "cumlogsumexp": lambda x: lax.cumlogsumexp(x * TERMS),
    "rev": lambda x: (x * TABLE)[::-1],
    "argmax": lambda x: x * jnp.argmax(jnp.sin(x * TABLE), 0),
    "argmin": lambda x: x * jnp.argmin(jnp.sin(x * TERMS)),
    "reduce_prod": lambda x: jnp.prod(x + TERMS),
    "polygamma": lambda x: special.polygamma(1, x),
    "ndtr": lambda x: special.ndtr(-x),
    "ndtri": lambda x: special.ndtri(x / 4),
    "bitcast": lambda x: x * (lax.bitcast_convert_type(lax.stop_gradient(x), np.int64) & 7),
    "select": lambda x: jnp.select([x < 1, x < 2], [x, x**2], x**3),
}


@row_kernel
def with_slope(function, x):
    return function(x), jax.jvp(function, (x,), (1.0,))[1]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_rule_agrees_with_jax(name, compilations):
    x = np.array([0.3, 1.7, 2.2, 3.9])
    found = on_arrays(with_slope, FUNCTIONS[name], x)
    assert not compilations
    assert_allclose(found, jax.jit(jax.vmap(lambda x: with_slope(FUNCTIONS[name], x)))(x), rtol=1e-12)
