"""What the draws depend on, and how they are made."""

import hashlib
import io
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import glmjax as gj
from glmjax.display import progress
from glmjax.workbench.studies import drawing
from glmjax.workbench.studies.scenarios import Scenario
from tests.likelihood.plain_families import weibull
from tests.workbench.studies.examples import draws


def documented_key(seed, scenario, replicate):
    words = np.frombuffer(hashlib.sha256(f"{seed} {scenario}".encode()).digest()[:8], ">u4")
    return jax.random.fold_in(jax.random.wrap_key_data(words.astype(np.uint32)), replicate)


def test_draws_are_those_of_calling_generate_with_the_documented_key():
    def generate(key, n):
        keys = jax.random.split(key, 6)
        return {
            "bits": jax.random.bits(keys[0], (n, 2), np.uint32),
            "normal": jax.random.normal(keys[1], (n, 3)) * np.arange(3.0),
            "single": jax.random.uniform(keys[2], (2, n), np.float32),
            "bounded": jax.random.uniform(keys[3], (n, 2), minval=np.array([0.0, 5.0]), maxval=7),
            "index": jax.random.randint(keys[4], (n,), 0, 10),
            "mapped": jax.vmap(jax.random.exponential)(keys),
            "fixed": jnp.arange(n) ** 2,
            "text": "kept",
            "key": keys[5],
        }

    def analyse(data):
        assert data.pop("text") == "kept"
        return data | {"key": jax.random.key_data(data["key"])}

    result = draws(generate, analyse, grid={"n": [5]}, reps=40)
    expected = jax.jit(lambda key: analyse(generate(key, 5)))(documented_key(1, '{"n": 5}', 37))
    for name, values in expected.items():
        assert_allclose(result.estimates(name).coef[37], values, rtol=1e-14)
        assert_array_equal(analyse(result.data(37))[name], result.estimates(name).coef[37])


def test_draws_depend_only_on_seed_scenario_and_index():
    small = draws(grid={"scale": [2], "group": ["b"]}, reps=70, chunk_size=32).estimates().coef
    result = draws(grid={"group": ["a", "b"], "scale": np.array([1.0, 2.0])}, reps=5000)
    assert_array_equal(result.estimates(scale=2, group="b").coef[:70], small)
    streams = [result.estimates(scale=scale, group=group).coef / scale for scale in (1, 2) for group in "ab"]
    streams.append(draws(grid=[{"group": "a", "scale": 1.0}], reps=5000, seed=2).estimates().coef)
    assert len(np.unique(streams)) == np.size(streams)
    assert stats.kstest(np.ravel(streams), "uniform").pvalue > 0.001


def test_a_setting_in_a_with_block_holds_for_every_chunk_and_for_data():
    with jax.threefry_partitionable(False):
        result = draws(reps=70, chunk_size=32)
        expected = jax.random.uniform(documented_key(1, "{}", 69), (3,))
    assert_array_equal(result.estimates().coef[69], expected)
    assert_array_equal(result.data(69), expected)


def test_data_are_made_again_from_a_key_that_draws_whole_batches():
    result = draws(lambda key: jax.random.uniform(jax.random.key(jax.random.bits(key), impl="rbg"), (3,)))
    assert_array_equal(result.data(37), result.estimates().coef[37])


def test_a_callback_that_all_replicates_would_share_warns():
    def generate(key):
        return jax.random.uniform(key) + io_callback(np.random.default_rng().normal, np.float64(0))

    with pytest.warns(gj.DataWarning, match="called once"):
        drawing.Generator(generate, Scenario({}), 0)


def test_scenarios_that_differ_only_in_numbers_compile_once(compilations):
    draws()
    compilations.clear()
    result = draws(grid={"scale": [3.0, 4.0, 5.0]}, reps=4000)
    assert compilations == []
    assert_allclose([result.estimates(scale=scale).coef.max() for scale in (3, 4, 5)], [3, 4, 5], rtol=1e-3)


def test_a_derived_sampler_is_set_up_outside_the_draws():
    def many_rows(name, vary, key):
        values = 1 + jax.random.uniform(key, (1500,)) if vary else np.arange(1.0, 1501)
        return weibull.sample(key, **{"scale": 1.0, "shape": 2.0, name: values})

    shape = np.array([1.0, 3.0])
    generator = drawing.Generator(lambda key: weibull.sample(key, scale=1.0, shape=shape), Scenario({}), 0)
    new_scales = drawing.Generator(partial(many_rows, "scale", True), Scenario({}), 0)
    for stages in (drawing._stages(each.computation.code) for each in (generator, new_scales)):
        assert any(equation.primitive.name == "while" for equation in stages.set_up)
        assert not any(equation.primitive.name == "while" for equation in stages.draw)
    for rows_vary in (False, True):
        long = drawing.Generator(partial(many_rows, "shape", rows_vary), Scenario({}), 0)
        assert long.repeats_set_up != rows_vary
    (sample,) = generator.prepare(16, None)(np.arange(2048, dtype=np.uint32), 2048)
    assert stats.kstest(np.ravel(np.asarray(sample) ** shape), "expon").pvalue > 0.001


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_only_on_a_terminal(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    draws()
    assert ("replicates" in stream.getvalue()) if terminal else not stream.getvalue()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"reps": 0}, "reps must"),
        ({"reps": 1e3}, "reps must"),
        ({"seed": None}, "seed must"),
        ({"grid": {"scale": 2}}, "must list"),
        ({"grid": {"scale": []}}, "must list"),
        ({"grid": {"scale": [1, 1.0]}}, "twice"),
        ({"grid": {"scale": [object()]}}, "not object"),
        ({"grid": {"bias": [1]}}, "'bias'"),
        ({"grid": {"n": [1]}}, r"generate\(key, n=...\)"),
        ({"grid": [{"scale": 1}, {}]}, "same names"),
        ({"generate": lambda key: jnp.ones(3)}, "does not depend on its key"),
        ({"generate": lambda key: jax.random.normal(key) + np.random.default_rng().normal()}, "np.random"),
        ({"analyse": lambda x: x[x > 0.5]}, "compiled by JAX"),
        ({"analyse": lambda x: None}, "not NoneType"),
        ({"analyse": lambda x: {"coef": x, "se": x[0]}}, "one shape"),
        ({"analyse": {}}, "analyse must"),
        ({"truth": [1, 2]}, "2 values, but 'value' has 3"),
        ({"truth": {"slope": 1}}, "'slope'"),
        ({"truth": {"[0]": 1}}, r"no value for '\[1\]'"),
        ({"truth": lambda n: n * np.ones(3)}, "truth takes 'n'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(gj.InputError, match=message):
        draws(**options)
