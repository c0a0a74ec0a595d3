"""Fused code computes what NumPy does, whatever it holds, and batches of users' families are fused whole."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from jax import lax
from numpy.testing import assert_allclose

import glmjax as gj
from glmjax import devices
from glmjax.backend.fusion.operations import can_fuse
from glmjax.backend.fusion.regions import fused
from glmjax.jaxtools import factorisations

random = np.random.default_rng(0)
MARK = "xla_cpu_small_call"
pytestmark = pytest.mark.skipif(not devices.fuses(), reason="this JAX runs batches in lockstep")


def run_whole(function, *arguments):
    assert can_fuse(jax.make_jaxpr(function)(*arguments))
    return jax.jit(fused(function))(*arguments)


def test_products_of_any_shape():
    # The large ones are those that XLA would hand to a library.
    sizes = [(1, 1, 1), (200, 5, 1), (5, 200, 1), (5, 200, 5), (9, 200, 7), (7, 200, 9), (30, 200, 40), (90, 6, 80)]
    sizes += [(1, 5000, 1), (0, 40, 3), (3, 0, 3), (26, 33, 1)]
    pairs = [(random.normal(size=(m, k)), random.normal(size=(k, n))) for m, k, n in sizes]
    stacks = random.normal(size=(6, 3, 7, 8)), random.normal(size=(8, 5, 6, 3))

    def products(numpy, pairs, stacks):
        return [*(a @ b for a, b in pairs), numpy.einsum("ibjk,klib->bjl", *stacks)]

    for found, wanted in zip(run_whole(lambda *x: products(jnp, *x), pairs, stacks), products(np, pairs, stacks)):
        assert_allclose(found, wanted, atol=1e-12, strict=True)


def test_reductions_of_any_kind():
    x = 1 + random.normal(size=(3, 50, 40)) / 20
    x[0, 0, 0], x[1, 0, 0] = np.nan, np.inf
    arrays = x, x.astype(np.float32).round(), (x > 1.1).astype(np.int64) - 5 * (x == np.inf)

    def reductions(*arrays):
        cases = itertools.product(arrays, ("sum", "max", "min"), (1, (1, 2)))
        return [arrays[0].prod(0), *(getattr(values, name)(axis) for values, name, axis in cases)]

    for found, wanted in zip(run_whole(reductions, *arrays), reductions(*arrays)):
        assert_allclose(found, wanted, rtol=1e-13, strict=True)


def test_elementwise_functions():
    def values(numpy, special, x):
        plain = "exp exp2 expm1 log log1p sqrt cbrt sin cos tan sinh cosh tanh asin acos atan asinh atanh ceil"
        found = [getattr(numpy, name)(x) for name in plain.split()] + [numpy.acosh(1 + x)]
        found += [getattr(numpy, name)(2 + x, x) for name in ("atan2", "power", "nextafter", "fmod")]
        rare = "gammaln digamma erf erfc erfinv i0e i1e expit ndtr ndtri"
        return found + [getattr(special, name)(x) for name in rare.split()]

    x = np.linspace(0.05, 0.95, 5000)
    found = run_whole(lambda x: values(jnp, jax.scipy.special, x), x)
    assert_allclose(found, values(np, scipy.special, x), rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("index", [-9, 0, 2, 3, 7])
def test_setting_one_slice(index):
    def function(x, index):
        clipped = x.at[1:, index].set(x[0, :2].cumsum(), mode="clip")
        return clipped, x.at[index].set(-1.0, mode="drop")

    x = random.normal(size=(3, 4))
    clipped, dropped = x.copy(), x.copy()
    clipped[1:, np.clip(index, 0, 3)] = x[0, :2].cumsum()
    dropped[np.arange(3) == index] = -1
    assert_allclose(run_whole(function, x, index), (clipped, dropped))


def test_what_the_compiler_finds_it_does_not_need():
    def function(x, unread, constant, empty):
        def advance(_, sums):
            return sums[0] + (x * sums[0]).sum(), sums[1] + (x**2 * sums[1]).sum()

        first, _ = lax.fori_loop(0, 3, advance, (1.0, 1.0))
        return jnp.where(jnp.zeros((), bool), unread, first) + jnp.concatenate([constant, empty])

    x = random.normal(size=9000) / 100
    found = jax.jit(lambda x: fused(function)(x, x[:2], jnp.array([1.0, 2.0]) * 2, x[:0]))(x)
    assert_allclose(found, (1 + x.sum()) ** 3 + np.array([2, 4]))


def test_what_no_region_can_hold_runs_between_them():
    def function(x):
        def advance(_, total):
            values, _ = factorisations.eigh(x.T @ x + total)
            return jnp.sort(-values).at[jnp.argmax(values)].set(0.0).sum()

        return lax.fori_loop(0, 2, advance, 0.0)

    def in_numpy(x):
        first = -np.linalg.eigvalsh(x.T @ x)[1:].sum()
        return -np.linalg.eigvalsh(x.T @ x + first)[1:].sum()

    x = random.normal(size=(2, 50, 3))
    assert not can_fuse(jax.make_jaxpr(function)(x[0]))
    assert_allclose(jax.jit(jax.vmap(fused(function)))(x), list(map(in_numpy, x)))


def test_integrals_within_a_log_likelihood():
    family, y = gj.families.censored(gj.families.gamma("log")), random.gamma(2, 1, 300)
    log_survival = jax.vmap(lambda y: family.function(y, mean=2.0, dispersion=0.5, event=0.0))
    assert_allclose(jax.jit(fused(log_survival))(y), scipy.stats.gamma.logsf(y, 2), rtol=1e-7)


@gj.family(support="real", links={"location": "identity", "scale": "log"})
def gumbel(y, location, scale):
    z = (y - location) / scale
    return -z - jnp.exp(-z) - jnp.log(scale)


@pytest.mark.skipif(not devices.fuses(in_callers_code=True), reason="there are several devices")
def test_a_users_family_is_fused_on_a_cpu_alone():
    Y = random.gumbel(1, 2, (5, 60))
    mapped = jax.jit(jax.vmap(lambda y: gj.fit(gumbel, np.ones(60), y, method="irls").coef))
    traced = mapped.trace(Y)
    assert MARK in traced.lower().as_text()
    assert MARK not in traced.lower(lowering_platforms=("cuda",)).as_text()
    wanted = np.array([scipy.stats.gumbel_r.fit(y) for y in Y])
    assert_allclose(mapped(Y), np.column_stack([wanted[:, 0], np.log(wanted[:, 1])]), atol=1e-7)


@pytest.mark.parametrize("fuses", [True, False])
def test_a_batch_is_the_same_fused_or_in_lockstep(fuses, monkeypatch):
    monkeypatch.setattr(devices, "fuses", lambda: fuses)
    poisson = gj.Family(lambda y, mean: y * jnp.log(mean) - mean, support="count", links={"mean": "log"})
    Y = 1.0 + random.poisson(3, (70, 41 + fuses))
    many = gj.fit_many(poisson, np.ones((Y.shape[1], 1)), Y)
    assert_allclose(many.coef[:, 0], np.log(Y.mean(1)), rtol=1e-12)
    assert_allclose(many.se[:, 0], Y.sum(1) ** -0.5, rtol=1e-7)
