"""Each name that JAX, XLA or formulaic does not promise still means what the package takes it to mean."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from formulaic import Formula
from formulaic.transforms import TRANSFORMS
from jax import lax
from jax.extend.core import Primitive
from jax.scipy import special

from glmjax.backend.eager import primitives
from glmjax.jaxtools import compat
from glmjax.likelihood.rewriting import rules
from glmjax.likelihood.rewriting.idioms import Call, with_calls
from glmjax.workbench.studies import random_bits

IN_SOME_VERSIONS = {"closed_call", "fmuladd", "ormqr", "polynomial"}


def steps(function, *arguments):
    return list(compat.equations(jax.make_jaxpr(function)(*arguments).jaxpr))


def first(name, function, *arguments):
    return next(step for step in steps(function, *arguments) if step.primitive.name == name)


@pytest.mark.parametrize(
    "table",
    [
        compat.CALLS,
        compat.REVERSE_CALLS,
        compat.IDENTITIES,
        compat.COMPARISONS,
        compat.LAPACK_ITEM_AXES,
        rules._RULES,
        rules._STEPS,
        rules.SWITCHES,
        primitives.ELEMENTWISE_RULES,
        primitives._SCIPY,
        random_bits._ELEMENTWISE,
    ],
)
def test_rules_name_primitives_that_exist(table, existing):
    assert sorted(set(table) - existing - IN_SOME_VERSIONS) == []


@pytest.fixture(scope="module")
def existing():
    return {each.name for each in gc.get_objects() if issubclass(type(each), Primitive)}


def test_calls_are_known_and_hold_their_function():
    forward, reverse = jax.custom_jvp(lax.sin), jax.custom_vjp(lax.sin)
    forward.defjvps(lambda change, _, x: change)
    reverse.defvjp(lambda x: (x, None), lambda _, change: (change,))
    for function in (jax.jit(lax.sin), forward, reverse, jax.checkpoint(lax.sin)):
        call, inner = steps(function, 1.0)
        assert call.primitive.name in (*compat.CALLS, *compat.REVERSE_CALLS)
        assert compat.callee(call).eqns == [inner]


@pytest.mark.parametrize("name", compat.IDIOMS)
def test_idioms_are_found_among_other_equations(name):
    function, count, _ = compat.IDIOMS[name]
    jaxpr = jax.make_jaxpr(lambda *x: lax.sin(function(*map(lax.exp, x))))(*np.ones(count)).jaxpr
    assert [step.name for step in with_calls(jaxpr.eqns) if isinstance(step, Call)] == [name]


@pytest.mark.parametrize("name, count", [*rules._NAMED_RULES, ("relu", 1), ("logit", 1)])
def test_functions_of_jax_are_told_from_those_with_a_users_rule(name, count):
    function = next(getattr(module, name) for module in (jnp, jax.nn, special) if hasattr(module, name))
    assert compat.jax_function(first("custom_jvp_call", function, *np.ones(count))) == name
    own = jax.custom_jvp(lambda *x: function(*x))
    own.defjvp(lambda x, changes: (function(*x), changes[0]))
    assert compat.jax_function(first("custom_jvp_call", own, *np.ones(count))) is None


def test_a_users_jit_is_told_from_that_of_jax():
    def helper(x):
        return x + 1

    call = first("jit", jax.jit(helper), 1.0)
    assert compat.is_users_jit(call)
    assert compat.operation_name(call) == compat.function_name(compat.callee(call)) == "helper"
    assert not compat.is_users_jit(first("jit", jnp.where, True, 1.0, 2.0))


def test_callbacks_are_found():
    (step,) = steps(lambda x: jax.pure_callback(np.sin, x, x), 1.0)
    assert compat.calls_back(step)
    assert compat.callback_of(step) is np.sin


def test_every_call_of_lapack_is_listed():
    for name in ("cholesky", "eigh", "inv", "qr", "svd"):
        found = {step.primitive.name for step in steps(getattr(jnp.linalg, name), np.eye(2))}
        assert found & compat.LAPACK_ITEM_AXES.keys()


def test_random_bits_are_still_drawn_flat():
    step = first("random_bits", lambda key: jax.random.normal(key, (3, 2)), jax.random.key(0))
    assert random_bits._is_plain_draw(step, jax.random.key(0))


def test_levels_of_tracing_are_told_apart():
    def outer(x):
        here = compat.current_trace()
        return here == compat.current_trace(), jax.jit(lambda: here == compat.current_trace())()

    assert jax.jit(outer)(1.0) == (True, False)


def test_the_compiler_takes_the_options_and_announces_its_work():
    events = []
    jax.monitoring.register_scalar_listener(lambda event, *_, **__: events.append(event))
    options = compat.cpu_options(1)
    assert "xla_cpu_prefer_vector_width" in options
    events.clear()
    jax.jit(lambda x: x + 1, compiler_options=options)(1)
    assert sum(map(compat.is_compilation, events)) == 1
    assert compat.has_started()


def test_the_settings_of_a_thread_are_found():
    for setting in (jax.enable_x64, jax.default_device, jax.default_matmul_precision, jax.threefry_partitionable):
        assert any(setting is each for each in compat.THREAD_SETTINGS)


def test_formulaic_expands_a_dot():
    assert list(map(str, Formula(".", _context=compat.formulaic_context(["a", "b"])))) == ["1", "a", "b"]


def test_the_values_and_knots_of_formulaic_are_found():
    x, state = np.arange(5.0), {}
    values, names = compat.formulaic_values(TRANSFORMS["poly"](x, 2, _state={}))
    assert type(values) is np.ndarray
    assert tuple(names) == ("1", "2")
    TRANSFORMS["bs"](x, df=4, _state=state)
    knots, inner, ends = compat.formulaic_spline_knots(state, 3)
    assert (knots[inner], ends) == ([2], (0, 4))
