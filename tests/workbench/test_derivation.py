import pickle

import jax
import jax.numpy as jnp
import pytest
import sympy as sp
from jax.scipy import special, stats

from glmjax import families
from glmjax.errors import AccuracyWarning, InputError
from glmjax.likelihood.family import Family
from glmjax.likelihood.links import Link
from glmjax.likelihood.supports import Integers
from glmjax.workbench.derivation import derive

y, mean, dispersion, prob, trials, theta = sp.symbols("y mean dispersion prob trials theta")
scale, shape, precision, location, df, a, b, eta = sp.symbols("scale shape precision location df a b eta")


def assert_same(found, textbook):
    for entry, expected in zip(sp.Matrix([found]), sp.Matrix([textbook]), strict=True):
        assert sp.cancel(entry - expected) == 0, (entry, expected)


def is_open(entry):
    return entry.has(sp.Function("E"))


def written(function, support, **links):
    return Family(function, support=support, links=links)


@pytest.mark.parametrize(
    ("family", "variance", "divisor", "weight"),
    [
        (families.gaussian(), 1, dispersion, 1 / dispersion),
        (families.gamma("log"), mean**2, dispersion, 1 / dispersion),
        (families.inverse_gaussian(), mean**3, dispersion, mean**3 / (4 * dispersion)),
        (families.poisson("sqrt"), mean, 1, 4),
        (families.exponential(), mean**2, 1, 1),
        (families.negative_binomial(), mean + mean**2 / theta, 1, mean * theta / (mean + theta)),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_textbook_table_of_exponential_families(family, variance, divisor, weight):
    found = derive(family)
    assert_same(found.score[0], (y - mean) / (divisor * variance))
    assert_same(found.expected_information[0, 0], 1 / (divisor * variance))
    assert_same([found.mean, found.variance_function, found.irls_weight], [mean, variance, weight])
    assert all(entry == 0 for entry in found.expected_information[0, 1:])
    assert found.error < 1e-10


def test_binomial_reads_as_in_a_textbook():
    found = derive(families.binomial())
    assert found.variance_function == found.irls_weight == trials * prob * (1 - prob)
    assert "score [prob]                      = (y - prob*trials)/(prob*(1 - prob))" in str(found)
    assert r"\frac{\mathrm{trials}}{\mathrm{prob} \left(1 - \mathrm{prob}\right)}" in found._repr_latex_()


@pytest.mark.parametrize(
    ("link", "squared_slope"),
    [
        ("probit", sp.exp(-(eta**2)) / (2 * sp.pi)),
        ("cloglog", ((1 - prob) * sp.log(1 - prob)) ** 2),
        ("cauchit", 1 / (sp.pi * (1 + eta**2)) ** 2),
        (Link(lambda eta: 1 - jnp.exp(-eta)), (1 - prob) ** 2),
    ],
    ids=["probit", "cloglog", "cauchit", "own"],
)
def test_irls_weights_of_other_links(link, squared_slope):
    assert_same(derive(families.binomial(link), known={"trials": 1}).irls_weight, squared_slope / (prob * (1 - prob)))


def test_weibull_is_exponential_in_its_scale_alone():
    assert derive(families.weibull(), known=["shape"]).expected_information == sp.Matrix([shape**2 / scale**2])
    assert derive(families.weibull(), known={"shape": 2.5}).expected_information[0] == 25 / (4 * scale**2)
    both = derive(families.weibull())
    assert both.expected_information[0, 0] == shape**2 / scale**2
    assert is_open(both.expected_information[1, 1])
    assert both.mean is None
    assert pickle.loads(pickle.dumps(both)).score == both.score


def test_beta_matches_ferrari_and_cribari_neto():
    first, second = sp.polygamma(1, mean * precision), sp.polygamma(1, (1 - mean) * precision)
    cross = precision * (mean * first - (1 - mean) * second)
    last = mean**2 * first + (1 - mean) ** 2 * second - sp.polygamma(1, precision)
    assert_same(derive(families.beta()).expected_information, [precision**2 * (first + second), cross, cross, last])


def test_student_t_has_a_score_but_no_closed_expectation():
    found = derive(families.student_t(), known=["scale", "df"])
    assert found.score[0] == (df + 1) * (y - location) / (df * scale**2 + (y - location) ** 2)
    assert is_open(found.expected_information[0])
    assert found.irls_weight is None


@pytest.mark.parametrize(
    ("family", "information"),
    [
        (written(lambda y, a: stats.poisson.logpmf(y, a), "count", a="log"), 1 / a),
        (written(lambda y, a, b: stats.binom.logpmf(y, b, a), Integers(0, "b"), a="logit"), b / (a * (1 - a))),
        (written(lambda y, a: stats.geom.logpmf(y, a), Integers(1), a="logit"), 1 / (a**2 * (1 - a))),
        (written(lambda y, a: jnp.where(y > 0, y * jnp.log(a), 0) - a, "count", a="log"), 1 / a),
        (
            written(lambda y, a: jnp.log(jnp.clip(jnp.where(y == 1, a, 1 - a), 1e-12)), "binary", a="logit"),
            1 / (a * (1 - a)),
        ),
        (
            written(lambda y, a: -jax.nn.softplus((1 - 2 * y) * a), "binary", a="identity"),
            sp.exp(a) / (1 + sp.exp(a)) ** 2,
        ),
        (written(lambda y, a, b=2: stats.gumbel_r.logpdf(y, a, b), "real", a="identity"), 1 / b**2),
        (
            written(lambda y, a, b: stats.norm.logpdf(jnp.log(y), a, b), "positive", a="identity", b="log"),
            [1 / b**2, 0, 0, 2 / b**2],
        ),
        (
            written(lambda y, a, b: stats.gamma.logpdf(y, a, scale=b), "positive", a="log", b="log"),
            [sp.polygamma(1, a), 1 / b, 1 / b, a / b**2],
        ),
        (
            written(lambda y, a, b: -jnp.abs(y - a) / b - jnp.log(2 * b), "real", a="identity", b="log"),
            [1 / b**2, 0, 0, 1 / b**2],
        ),
        (
            written(lambda y, a, b=2: special.xlogy(a - 1, y) - special.betaln(a, b), "unit", a="log"),
            sp.polygamma(1, a) - sp.polygamma(1, a + b),
        ),
    ],
    ids=[
        "poisson",
        "binomial",
        "geometric",
        "guarded",
        "clipped",
        "logistic",
        "gumbel",
        "lognormal",
        "gamma",
        "laplace",
        "beta",
    ],
)
def test_plainly_written_families(family, information):
    assert_same(derive(family).expected_information, information)


def test_a_mixture_by_logsumexp():
    def mixture(y, a):
        return special.logsumexp(jnp.array([jnp.log(a) - y, jnp.log1p(-a) + jnp.log(2) - 2 * y]))

    density = a * sp.exp(-y) + 2 * (1 - a) * sp.exp(-2 * y)
    assert_same(derive(written(mixture, "positive", a="logit")).score, sp.log(density).diff(a))


def test_no_expectation_is_claimed_for_a_parameter_that_moves_the_support():
    found = derive(written(lambda y, a, b: stats.pareto.logpdf(y, a, scale=b), "positive", a="log", b="log"))
    assert found.expected_information[0, 0] == 1 / a**2
    assert is_open(found.expected_information[1, 1])


def test_a_wrong_custom_derivative_is_noticed():
    @jax.custom_jvp
    def my_log(x):
        return jnp.log(x)

    my_log.defjvps(lambda dx, _, x: 2 * dx / x)
    with pytest.warns(AccuracyWarning, match="differs from autodiff"):
        derive(written(lambda y, a: y * my_log(a) - a, "count", a="log"))


@pytest.mark.parametrize(
    ("function", "operation"),
    [
        (lambda y, a: -jax.lax.fori_loop(0, 3, lambda _, total: total * a, y), "loop"),
        (lambda y, a: -jnp.sort(jnp.array([y, a]))[0], "sort"),
        (lambda y, a: -jnp.sum(jnp.exp(-a * y * jnp.arange(99))), "99 terms"),
    ],
)
def test_an_untranslatable_operation_is_named(function, operation):
    with pytest.raises(InputError, match=operation):
        derive(written(function, "positive", a="log"))


@pytest.mark.parametrize(
    ("family", "known", "message"),
    [
        (families.weibull, None, "Call it"),
        (families.weibull(), ["shap"], "Did you mean 'shape'"),
        (families.weibull(), {"shape": [1, 2]}, "one number"),
        (families.weibull(), {"shape": -1}, "not finite"),
        (families.poisson(), "mean", "Leave one free"),
    ],
)
def test_bad_arguments(family, known, message):
    with pytest.raises(InputError, match=message):
        derive(family, known=known)


def test_wrapped_families():
    zero = sp.Symbol("zero")
    inflated = derive(families.zero_inflated(families.poisson()))
    assert_same(inflated.score[1].subs(y, 0), sp.log(zero + (1 - zero) * sp.exp(-mean)).diff(zero))
    censored = derive(families.censored(families.exponential()))
    assert_same(censored.score[0].subs("event", 0), y / mean**2)
    assert is_open(censored.expected_information[0])
