"""Each rule for a primitive gives what JAX gives, with derivatives, and compiles nothing."""

from functools import partial
from operator import methodcaller

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from numpy.testing import assert_allclose

from glmjax.backend import control
from glmjax.backend.eager import primitives
from glmjax.backend.execution import probe
from glmjax.backend.traced import traced_by_row
from glmjax.jaxtools.compat import equations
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


@traced_by_row
def with_slope(function, x):
    return function(x), jax.jvp(function, (x,), (1.0,))[1]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_rule_agrees_with_jax(name, compilations):
    x = np.array([0.3, 1.7, 2.2, 3.9])
    found = on_arrays(with_slope, FUNCTIONS[name], x)
    assert not compilations
    assert_allclose(found, jax.jit(jax.vmap(lambda x: with_slope(FUNCTIONS[name], x)))(x), rtol=1e-12)


FLOATS = np.array([0.0, -0.0, np.inf, -np.inf, np.nan, 1, -1, 2, -2, 3, 0.5, -0.5, 2.5, -3.5, 0.1, 40, 1e30, -1e30])
MODERATE = FLOATS[~(np.abs(FLOATS) > 100)]
INTEGERS = np.array([0, 1, -1, 2, -3, 7, 2**31 - 1, -(2**31)], np.int32)
BOOLEANS = np.array([False, True])
IN_SOME_VERSIONS = {"stack", "unstack", "fmuladd", "polynomial"}

ONE_FLOAT = """
    abs sign exp exp2 expm1 log log1p sqrt cbrt square sin cos tan sinh cosh tanh floor ceil neg is_finite asin acos
    atan asinh acosh atanh rsqrt logistic lgamma erf erfc erf_inv bessel_i0e bessel_i1e
"""
TWO_NUMBERS = "add sub mul div rem max min lt le gt ge eq ne"


def finite_part(x):
    return jnp.where(jnp.isfinite(x), x, jnp.nan)


# Each function is applied to every combination of these values.
ON_EDGES = {name: (getattr(lax, name), FLOATS) for name in ONE_FLOAT.split()}
ON_EDGES |= {name: (getattr(lax, name), FLOATS, FLOATS) for name in TWO_NUMBERS.split()}
ON_EDGES |= {f"{name} of integers": (getattr(lax, name), INTEGERS, INTEGERS) for name in TWO_NUMBERS.split()}
ON_EDGES |= {name: (getattr(lax, name), FLOATS, FLOATS) for name in ("pow", "atan2", "nextafter")}
# JAX's series for these do not end at a huge shape, and give NaN for part of the limit at a shape of 0.
ON_EDGES |= {name: (getattr(lax, name), MODERATE[2:], FLOATS) for name in ("igamma", "igammac")}
ON_EDGES |= {f"to {kind}": (methodcaller("astype", kind), FLOATS) for kind in ("i8", "i4", "u1", "u8", "?", "f4")}
ON_EDGES |= {
    "signs of integers": (lambda i: (-i, abs(i), jnp.sign(i), i**3, i.astype(np.int8), i.astype(np.uint32)), INTEGERS),
    "bits": (lambda i, j: (i & j, i | j, i ^ j, ~i, i >> j, i // j, i % j), INTEGERS, INTEGERS),
    "truths": (lambda p, q: (p & q, p | q, p ^ q, ~p, lax.max(p, q), p < q), BOOLEANS, BOOLEANS),
    "whole powers": (lambda x, i: (x**0, x**1, x**5, x**-2, lax.pow(x, i)), FLOATS, INTEGERS),
    "sign of zero": (lambda x: 1 / lax.sign(x), FLOATS),
    "rounding": (lambda x: (jnp.round(x), lax.round(x), lax.reduce_precision(x, 11, 26)), FLOATS),
    "bitcast": (lambda x: lax.bitcast_convert_type(x, np.int64), FLOATS),
    "clamp": (lax.clamp, FLOATS, FLOATS, FLOATS),
    "select": (
        lambda i, x: (lax.select(i > 0, x, -x), lax.select_n(jnp.clip(i, 0, 2), x, -x, 2 * x)),
        INTEGERS,
        FLOATS,
    ),
    # At their poles, versions of JAX and SciPy differ on whether these are infinite or NaN.
    "digamma": (lambda x: finite_part(lax.digamma(x)), FLOATS),
    "zeta": (lambda x, q: finite_part(lax.zeta(x, q)), MODERATE, MODERATE[~(MODERATE < 0)]),
    "polygamma": (lambda n, x: finite_part(lax.polygamma(n, x)), np.arange(4.0), MODERATE),
    "betainc": (lax.betainc, MODERATE, MODERATE, FLOATS),
    "sum of tangents": (lambda x: jax.jvp(lambda x: x * x, (x,), (x,)), FLOATS),
    "reading": (
        lambda i: (jnp.asarray(TERMS)[i], jnp.take(TABLE, i, 0), lax.dynamic_slice(TABLE, (i, i), (2, 2))),
        INTEGERS,
    ),
}


def combining(x, y):
    v = jnp.stack([x, y, x])
    m = jnp.outer(v, v)
    totals = v.sum(dtype=v.dtype), v.prod(dtype=v.dtype), v.max(), v.min(), v.argmax(), v.argmin(), m @ jnp.ones_like(v)
    running = lax.cumsum(v), lax.cumprod(v), lax.cummax(v), lax.cummin(v, reverse=True)
    moved = m.T, m[::-1], m[1:, ::2], m.ravel(), jnp.split(v, [1]), jnp.unstack(m), jnp.concatenate([v, m[0]])
    return totals, running, moved, lax.pad(v, y, [(-1, 2, 1)]), v + jnp.arange(3, dtype=v.dtype), v[:0].sum()


def reducing_bits(i, j):
    v = jnp.stack([i, j])
    return lax.reduce_and(v, [0]), lax.reduce_or(v, [0]), v.all(), v.any()


ON_EDGES |= {
    "combining floats": (combining, FLOATS[:-2], FLOATS[:-2]),
    "combining integers": (combining, INTEGERS, INTEGERS),
    "reducing bits": (reducing_bits, INTEGERS, INTEGERS),
    "cumlogsumexp": (lambda x, y: lax.cumlogsumexp(jnp.stack([x, y])), FLOATS, FLOATS),
}


@traced_by_row
def applied(function, *arguments):
    return function(*arguments)


@pytest.mark.parametrize("name", ON_EDGES)
def test_a_rule_agrees_with_jax_on_edge_values(name):
    function, *values = ON_EDGES[name]
    arguments = [x.ravel() for x in np.meshgrid(*values)]
    found = probe(control.vmap(partial(applied, function)), (), *arguments)
    wanted = jax.jit(jax.vmap(function))(*arguments)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        assert ours.dtype == theirs.dtype
        if ours.dtype.kind == "f":
            assert_allclose(ours, theirs, rtol=1e-11, atol=1e-14)
        else:
            np.testing.assert_array_equal(ours, theirs)


def test_every_rule_is_tried_on_edge_values():
    traces = [jax.make_jaxpr(function)(*(x[0] for x in values)) for function, *values in ON_EDGES.values()]
    tried = {equation.primitive.name for trace in traces for equation in equations(trace.jaxpr)}
    rules = {*primitives.ELEMENTWISE_RULES, *primitives._SCIPY, *primitives.ARRAY_RULES}
    # The package's own primitives are tested with the functions that they stand in for.
    assert {name for name in rules - tried if not name.startswith("glmjax_")} <= IN_SOME_VERSIONS
