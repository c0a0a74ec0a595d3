"""check_family passes correct families unaided, and names the slips of broken ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import log, log1p
from jax.scipy.special import gammaln, logsumexp, ndtr

import glmjax as gj

HALF_LOG_2PI = float(np.log(2 * np.pi) / 2)
LOCATION_SCALE = {"mean": "identity", "sd": "log"}


def normal(y, mean, sd):
    return -(((y - mean) / sd) ** 2) / 2 - log(sd) - HALF_LOG_2PI


def poisson(y, mean):
    return y * log(mean) - mean - gammaln(y + 1)


def asymmetric_laplace(y, mean, sd, tau):
    return log(tau * (1 - tau) / sd) - (y - mean) / sd * (tau - (y < mean))


def pareto_with_moving_end(y, scale, shape):
    t = 1 + shape * y / scale
    return jnp.where(t > 0, -log(scale) - (1 + 1 / shape) * log(jnp.where(t > 0, t, 1)), -jnp.inf)


def conway_maxwell(y, rate, nu):
    j = np.arange(40.0)
    return y * log(rate) - nu * gammaln(y + 1) - logsumexp(j * log(rate) - nu * gammaln(j + 1))


def check(function, support, links, known=None, **options):
    return gj.check_family(gj.family(support=support, links=links, **options)(function), known)


def text(report):
    return " ".join(str(report).split())


@pytest.mark.parametrize(
    "function, support, links, remark",
    [
        (asymmetric_laplace, "real", LOCATION_SCALE, "only where tau < 1"),
        (pareto_with_moving_end, "positive", {"scale": "log", "shape": "identity"}, "Var[score] equals E[-Hessian]"),
        (lambda y, a, b, dose: poisson(y, a * dose / (b + dose)), "count", {"a": "log", "b": "log"}, "between rows"),
        (conway_maxwell, "count", {"rate": "log", "nu": "log"}, "series is too short"),
        (lambda y, at: -log(np.pi) - log1p((y - at) ** 2), "real", {"at": "identity"}, "Not an exponential family"),
        (
            lambda y, mean, event=1: -event * log(mean) - y / mean,
            "positive",
            {"mean": "log"},
            "With event = 0 the function is log P(Y > y)",
        ),
    ],
)
def test_correct_families_pass(function, support, links, remark):
    report = check(function, support, links)
    assert report.ok, report
    assert remark in text(report)


def test_a_wrapped_built_in_is_checked_with_its_shortcuts():
    report = gj.check_family(gj.families.censored(gj.families.exponential("inverse")))
    assert report and report.exponential and report.canonical
    assert {"sample", "log_survival"} <= {finding.check for finding in report.findings if finding.passed}
    assert "only where mean > 0" in text(report)


@pytest.mark.parametrize(
    "function, support, links, slip, spares_estimates",
    [
        (lambda y, mean: y * log(mean) + mean - gammaln(y + 1), "count", {"mean": "log"}, "mean has the wrong sign", 0),
        (lambda y, p: y * log(p) - (1 - y) * log(1 - p), "binary", {"p": "logit"}, "log(1 - p) has the wrong sign", 0),
        (lambda y, sd: normal(y / sd, 0, sd), "real", {"sd": "log"}, "subtract log(sd)", 0),
        (lambda y, mean: -((y - mean) ** 2) / 2, "real", {"mean": "identity"}, "subtract log(2 * pi) / 2", 1),
        (lambda y, mean: normal(log(y), mean, 1.0), "positive", {"mean": "identity"}, "Jacobian or power of y: add", 1),
        (lambda y, p: (y - 1) * log1p(-p) + log(p), "count", {"p": "logit"}, "support=gj.Integers(1, None)", 0),
    ],
)
def test_slips_in_the_density_are_named(function, support, links, slip, spares_estimates):
    problem = check(function, support, links).problems["mass"]
    assert slip in problem.slip
    assert ("not estimates" in problem.spoils) == spares_estimates


@pytest.mark.parametrize(
    "function, support, links, failed",
    [
        (lambda y, mean: poisson(y, mean) + jnp.maximum(mean - 5, 0), "count", {"mean": "log"}, {"mass", "score"}),
        (lambda y, mean: normal(log(y), mean, 1.0) - log(y), "real", {"mean": "identity"}, {"finite"}),
        (lambda y, a, b: -log(a * b) - y / (a * b), "positive", {"a": "log", "b": "log"}, {"identified"}),
        (lambda y, end: jnp.where(y < end, -log(end), -jnp.inf), "positive", {"end": "log"}, {"score"}),
        (lambda y, m: normal(y, m, 1.0) + jnp.where(m < 0, m, 0), "real", {"m": "identity"}, {"mass", "score"}),
        (lambda y, mean: np.log(mean), "count", {"mean": "log"}, {"function"}),
        (lambda y, mean: {}["missing"], "count", {"mean": "log"}, {"function"}),
        (lambda y, mean: y * log(-mean), "count", {"mean": "log"}, {"finite"}),
    ],
)
def test_other_faults_are_reported_not_raised(function, support, links, failed):
    report = check(function, support, links)
    assert not report.ok and set(report.problems) == failed


def test_wrong_shortcuts_and_a_wrong_dispersion():
    report = check(
        normal,
        "real",
        LOCATION_SCALE,
        dispersion="sd",
        sample=lambda key, size, mean, sd: mean + 1.1 * sd * jax.random.normal(key, size),
        cdf=lambda y, mean, sd: ndtr((mean - y) / sd),
        log_survival=lambda y, mean, sd: float(y),
    )
    assert set(report.problems) == {"sample", "cdf", "log_survival", "dispersion"}
    assert "it is P(Y > y)" in report.problems["cdf"].slip


@pytest.mark.parametrize(
    "family, known, message",
    [
        (gj.families.poisson, None, "brackets"),
        (gj.families.binomial(), {"trails": 3}, "Did you mean 'trials'"),
        (gj.families.binomial(), {"trials": np.nan}, "NaN"),
        (gj.families.poisson(), {"mean": 2}, "every parameter"),
    ],
)
def test_bad_arguments(family, known, message):
    with pytest.raises(gj.InputError, match=message):
        gj.check_family(family, known)
