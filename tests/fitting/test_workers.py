"""Batches in threads, in other processes and on other devices."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmjax as gj
from glmjax.backend import batches

RANDOM = np.random.default_rng(0)
X = np.column_stack([np.ones(30), RANDOM.normal(size=30)])
Y = RANDOM.poisson(np.exp(2 + 0.3 * X[:, 1]))

# At these sizes jaxlib would split each stack of matrices among its threads.
BATCHES = """
from concurrent.futures import ThreadPoolExecutor
import os, jax, jax.numpy as jnp, numpy as np, glmjax as gj
from glmjax.backend import compiling, tuning
options = compiling.compiler_options
compiling.compiler_options = lambda effort=None: options(compiling.Effort.LEAST)
random, family, threads = np.random.default_rng(0), gj.families.poisson(), 2 * tuning.workers()

def in_threads(function):
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda _: jax.block_until_ready(function()), range(threads)))[-1]

for count, rows, columns, method in [(2048, 200, 5, "irls"), (96, 128, 64, "newton")]:
    X, Y = random.normal(size=(count, rows, columns)) / 8, random.poisson(1, (count, rows))
    many = gj.fit_many(family, X, Y, method=method)
    assert np.array_equal(in_threads(lambda: gj.fit_many(family, X, Y, method=method).coef), many.coef)
    mean = np.exp(np.einsum("bij,bj->bi", X, many.coef))
    assert np.abs(np.einsum("bij,bi->bj", X, Y - mean)).max() < 1e-6
bread = np.linalg.inv(X.mT * mean[:, None] @ X)
errors = (Y - mean) / (1 - mean * np.einsum("bij,bij->bi", X @ bread, X))
assert np.allclose(many.covariance("HC3"), bread @ (X.mT * errors[:, None] ** 2 @ X) @ bread)

def analyse(stack):
    return jnp.linalg.svd(stack)[1][:, 0] ** 2 - jnp.linalg.eigvalsh(stack @ stack.mT)[:, -1]

study = gj.study(lambda key: jax.random.normal(key, (4, 20, 20)), analyse, reps=64 * threads, chunk_size=16)
assert np.abs(study.estimates().coef).max() < 1e-9
"""

SCRIPT = """
import pickle, cloudpickle, joblib, jax.numpy as jnp, numpy as np, glmjax as gj

@gj.family(support="positive", links={"mean": gj.Link(lambda x: jnp.exp(x))}, cdf=lambda y, mean: 1 - tail(y, mean))
def waiting(y, mean):
    return -jnp.log(mean) - y / mean

def tail(y, mean):
    return mean * jnp.exp(waiting.function(y, mean))

def in_worker(fit):
    return fit, float(waiting.cdf(1.0, mean=2.0)), float(fit.family.loglik(1.0, mean=2.0))

def local():
    return gj.Family(lambda y, mean: waiting.function(y, mean), support="positive", links=waiting.links, name="waiting")

X, y = np.ones((3, 1)), np.array([1.0, 2, 3])
fit = gj.fit(waiting, X, y)
((back, cdf, loglik),) = joblib.Parallel(n_jobs=2)([joblib.delayed(in_worker)(fit)])
assert np.allclose([back.coef[0], cdf, loglik], [np.log(2), 1 - np.exp(-0.5), -np.log(2) - 0.5])
assert pickle.loads(pickle.dumps(fit)).family is waiting

def root(x):
    return np.sqrt(x)

fit = gj.glm("y ~ root(x)", {"x": [0, 0, 4, 4], "y": [1, 3, 7, 9]}, gj.families.poisson())
assert np.allclose(joblib.Parallel(n_jobs=2)([joblib.delayed(lambda: fit.predict({"x": [1]}))()]), np.sqrt(2 * 8))
stored = pickle.dumps(gj.glm("root(y) ~ x", {"x": [0, 0, 1, 1], "y": [1, 9, 49, 81]}, gj.families.poisson()))
del root
assert np.allclose(pickle.loads(stored).predict({"x": [1]}), 8)
fit = gj.fit(local(), X, y)
assert np.allclose(pickle.loads(cloudpickle.dumps(fit)).coef, np.log(2))
try:
    pickle.dumps(fit)
except pickle.PicklingError as error:
    assert "top level of a module" in str(error)
else:
    raise AssertionError("A local family has no name to be stored by.")
"""


@pytest.mark.parametrize("script", [BATCHES, SCRIPT], ids=["no batch hangs", "a script's family reaches a worker"])
def test_in_a_process_of_its_own(script):
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr


def test_a_users_own_vmap_holds_no_batched_lapack_call_and_no_rounded_product():
    rule = gj.StepRule(lambda at: jnp.linalg.solve(at.observed_information, at.score))

    def errors(X):
        return gj.fit(gj.families.poisson(), X, Y, method=rule).covariance("HC3")

    text = jax.jit(jax.vmap(errors)).lower(np.stack([X] * 3)).as_text()
    assert set(re.findall(r'@lapack.*num_batch_dims = "(\d)', text)) == {"0"}
    assert set(re.findall(r"dot_general.*precision = \[(\w+)", text)) == {"HIGHEST"}


def test_the_callers_settings_hold_in_every_thread():
    def settings(_):
        return jax.config.jax_numpy_rank_promotion, jax.config.jax_numpy_dtype_promotion, jax.config.jax_enable_x64

    seen = []
    with jax.numpy_rank_promotion("warn"), jax.numpy_dtype_promotion("strict"), jax.enable_x64(False):
        batches.in_threads(settings, range(5), seen.append)
    assert seen == [("warn", "strict", False)] * 5


def test_on_a_gpu_a_chunk_is_sized_by_the_memory_of_its_program(monkeypatch):
    def hungry(x):
        return jnp.sort(jnp.sin(x * jnp.arange(1000.0)))[500]  # at least 8 kB for each 8 bytes of data

    lengths, run_chunk, x = [], batches.run_chunk, np.linspace(1, 2, 300)
    monkeypatch.setattr(batches, "bytes_for_a_call", lambda: 10**6)
    monkeypatch.setattr(batches, "run_chunk", lambda *given: lengths.append(given[-1]) or run_chunk(*given))
    found = batches.map_in_chunks(hungry, (), (x,), (True,), 4096, None)
    assert_allclose(found, np.sort(np.sin(np.outer(x, np.arange(1000))))[:, 500], atol=1e-12)
    assert 16 <= max(lengths) < 10**6 / 8000


def test_optax_gets_the_whole_loss():
    best = gj.fit(gj.families.poisson(), X, Y).coef
    least = -stats.poisson.logpmf(Y, np.exp(X @ np.asarray(best))).sum()
    fit = gj.fit(gj.families.poisson(), X, Y, method=optax.polyak_sgd(f_min=least), start=[1.0, 0.0], tol=1e-4)
    assert_allclose(fit.coef, best, atol=1e-4)


def test_the_unwritten_end_of_a_chunk_is_not_cast_to_single_precision(monkeypatch):
    def dirty(shape, dtype):
        return np.full(shape, np.finfo(dtype).max, dtype)

    monkeypatch.setattr(batches, "aligned_empty", dirty)
    with jax.enable_x64(False):
        assert_allclose(batches.map_in_chunks(jnp.square, (), (np.arange(5.0),), (True,), 64, 4), [0, 1, 4, 9, 16])
