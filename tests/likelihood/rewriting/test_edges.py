"""On edge values, each rewriting rule gives JAX's value, and JAX's two derivatives wherever those are finite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats
from numpy.testing import assert_allclose

import glmjax as gj
from glmjax.backend import control, logarithm
from glmjax.backend.execution import probe
from glmjax.backend.traced import traced_by_row
from glmjax.likelihood import special as own
from glmjax.likelihood.differentiation import differentiate
from glmjax.likelihood.rewriting import rules

FINITE = np.array([0.0, -0.0, 1, -1, 2, -2, 3, 0.5, -0.5, 2.5, -3.5])
EDGES = np.array([*FINITE, np.inf, -np.inf, np.nan])
exp, log = jnp.exp, jnp.log

# For each rule, functions of a datum y and the parameters a and b that reach it.
FUNCTIONS = {
    "add": [lambda y, a, b: log(exp(a) + exp(b)) + y, lambda y, a, b: log(1 + exp(a)) + log(1 + -exp(b))],
    "sub": [lambda y, a, b: log(1 - exp(a)), lambda y, a, b: log(1 - (1 - exp(a))) - b],
    "neg": [lambda y, a, b: jnp.log1p(-exp(a))],
    "mul": [lambda y, a, b: log(y * exp(a)), lambda y, a, b: log(exp(a) * exp(b)), lambda y, a, b: y * a * b],
    "div": [lambda y, a, b: log(y / exp(a)), lambda y, a, b: exp(a) / (1 + exp(a)) + 1 / (1 + exp(b)) + 1 / exp(b)],
    "pow": [
        lambda y, a, b: y**a,
        lambda y, a, b: a**b,
        lambda y, a, b: a**y,
        lambda y, a, b: exp(a) ** b + exp(b) ** y,
        lambda y, a, b: (y / exp(a)) ** b,
        lambda y, a, b: (1 - exp(a)) ** b,
        lambda y, a, b: log(3 + (-1.0) ** (y < a)) + log(exp(b) + (-0.1) ** jnp.floor(a) ** 2),
        lambda y, a, b: log(exp(b) + abs(y) ** exp(a) / (1 + abs(y) ** exp(a))),
        lambda y, a, b: log(exp(-((abs(y) / exp(a / 9)) ** exp(b / 9)))) + log(1 + (abs(y) / exp(a)) ** exp(b)),
    ],
    "exp": [lambda y, a, b: exp(a * y)],
    "log": [lambda y, a, b: log(a)],
    "log1p": [lambda y, a, b: jnp.log1p(a), lambda y, a, b: jnp.log1p(exp(a))],
    "select_n": [lambda y, a, b: log(jnp.where(y > a, exp(a), exp(b)))],
    "logistic": [lambda y, a, b: log(lax.logistic(a)) + log(1 - lax.logistic(b))],
    "lgamma": [lambda y, a, b: special.gammaln(a) + special.gammaln(y)],
    "digamma": [lambda y, a, b: special.digamma(a)],
    # Unlike in JAX, a factor of 0 does not hide the log of a negative parameter.
    "xlogy": [lambda y, a, b: special.xlogy(y, a * a), lambda y, a, b: special.xlogy(a, abs(y))],
    "xlog1py": [lambda y, a, b: special.xlog1py(y, a * a - 1), lambda y, a, b: special.xlog1py(a, b * b - 1)],
    "logaddexp": [lambda y, a, b: jnp.logaddexp(a, y), lambda y, a, b: log(jnp.logaddexp(0.0, a))],
    "log_ndtr": [lambda y, a, b: special.log_ndtr(a + y)],
    "ndtr": [lambda y, a, b: log(special.ndtr(y - a) + exp(b)), lambda y, a, b: log(1 - special.ndtr(a))],
    # At equal arguments JAX's second derivatives are wrong.
    "betaln": [lambda y, a, b: special.betaln(a, b + 4 * (a == b))],
    "an element": [lambda y, a, b: jnp.stack([a, b, a * b])[y.astype(int)]],
}
# An infinite factor or exponent has rules of its own: data of 0 cancel it.
FINITE_DATA = ("mul", "exp", "pow", "xlogy", "xlog1py")


def test_every_rule_is_in_the_table():
    named = {name for name, _ in rules._NAMED_RULES}
    assert {*rules._RULES, *named, *rules._IDIOM_RULES, "an element"} == set(FUNCTIONS)


def with_derivatives(function, y, a, b):
    return jnp.stack(jax.tree.leaves(differentiate(lambda at: function(y, *at), (a, b))))


def rewritten(function):
    program = jax.make_jaxpr(function)(0.0, 0.0, 0.0)
    return lambda y, a, b: rules.evaluate(program, [rules.Value(y), rules.Value(a, True), rules.Value(b, True)]).raw


@traced_by_row
def both(function, y, a, b):
    return with_derivatives(rewritten(function), y, a, b), with_derivatives(function, y, a, b)


@pytest.mark.parametrize("name, j", [(name, j) for name in FUNCTIONS for j in range(len(FUNCTIONS[name]))])
def test_a_rule_keeps_the_meaning(name, j):
    grid = [x.ravel() for x in np.meshgrid(FINITE if name in FINITE_DATA else EDGES, FINITE, FINITE)]
    ours, theirs = probe(control.vmap(lambda *at: both(FUNCTIONS[name][j], *at)), (), *grid)
    assert_allclose(ours[:, 0], theirs[:, 0], rtol=1e-7, atol=1e-9)
    smooth = np.isfinite(theirs).all(1)
    assert smooth.any()
    assert_allclose(ours[smooth], theirs[smooth], rtol=1e-7, atol=1e-9)


STAND_INS = {
    "log": (logarithm.log, log),
    "log1p": (logarithm.log1p, jnp.log1p),
    "log_size": (logarithm.log_size, lambda x: log(abs(x))),
    "log_gamma": (own.log_gamma, lax.lgamma),
    "digamma": (own.digamma, lambda x: jnp.where(x == 0, -1 / x, lax.digamma(x))),  # Older JAX has NaN at 0.
    "log_ndtr": (own.log_ndtr, special.log_ndtr),
    "logistic": (lambda x: own.logistic_tails(x)[0], lax.logistic),
    "log logistic": (lambda x: own.logistic_log_tails(x)[0], jax.nn.log_sigmoid),
}


@traced_by_row
def expansion(function, x):
    return jnp.stack(jax.tree.leaves(differentiate(lambda at: function(*at), (x,))))


@pytest.mark.parametrize("name", STAND_INS)
def test_a_stand_in_agrees_with_jax_eagerly_and_compiled(name):
    ours, theirs = (control.vmap(lambda x, f=f: expansion(f, x)) for f in STAND_INS[name])
    wanted = np.asarray(jax.jit(theirs)(EDGES))
    smooth = np.isfinite(wanted).all(1) & np.isfinite(EDGES)
    for found in (probe(ours, (), EDGES), np.asarray(jax.jit(ours)(EDGES))):
        assert_allclose(found[:, 0], wanted[:, 0], rtol=1e-12, atol=1e-14)
        assert_allclose(found[smooth], wanted[smooth], rtol=1e-9, atol=1e-14)


def test_an_entry_time_of_zero_is_no_truncation():
    def delayed(y, scale, shape, entry):
        survival = exp(-((entry / scale) ** shape))
        return log(shape / scale * (y / scale) ** (shape - 1) * exp(-((y / scale) ** shape)) / survival)

    y = 2 * np.random.default_rng(0).weibull(0.8, 40)
    family = gj.Family(delayed, support="positive", links={"scale": "log", "shape": "log"})
    fit = gj.fit(family, np.ones(40), y, known={"entry": np.zeros(40)})
    assert_allclose(fit.coef, gj.fit(gj.families.weibull(), np.ones(40), y).coef, atol=1e-6)


def test_a_gamma_density_at_zero_has_the_exponentials_value_and_no_finite_slope():
    found = probe(lambda *at: both(lambda y, a, b: stats.gamma.logpdf(y, a), *at), (), 0.0, 1.0, 0.0)[0]
    assert found[0] == 0 and found[1] == -np.inf
