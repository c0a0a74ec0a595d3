"""Plainly written log-likelihoods keep their tails, their value and their derivatives."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.scipy import special, stats

import glmjax as gj
from glmjax.likelihood.row import RowLikelihood
from glmjax.likelihood.tracing import density_of
from tests.reference import traced_by_row


def derivatives(family, y, eta):
    row = RowLikelihood(density_of(family, ()), family.parameters)
    at = jax.jit(jax.vmap(lambda y, eta: (row.loglik(y, tuple(eta), {}), row.derivatives(y, tuple(eta), {}))))
    value, found = at(np.array(y, float), np.array(eta, float).reshape(len(y), -1))
    return np.asarray(value), np.moveaxis(found.score, -1, 0), np.moveaxis(found.information, -1, 0)


def plain_bernoulli(y, p):
    return y * jnp.log(p) + (1 - y) * jnp.log(1 - p)


BERNOULLIS = {
    "logit": ("logit", plain_bernoulli, "logit"),
    "probit": ("probit", plain_bernoulli, "probit"),
    "cloglog": ("cloglog", plain_bernoulli, "cloglog"),
    "cauchit": ("cauchit", plain_bernoulli, "cauchit"),
    "xlogy": ("logit", lambda y, p: special.xlogy(y, p) + special.xlog1py(1 - y, -p), "logit"),
    "powers": ("logit", lambda y, p: jnp.log(p**y * (1 - p) ** (1 - y)), "logit"),
    "where": ("logit", lambda y, p: jnp.log(jnp.where(y == 1, p, 1 - p)), "logit"),
    "own logit": (gj.Link(lambda eta: 1 / (1 + jnp.exp(-eta))), plain_bernoulli, "logit"),
    "own odds": (gj.Link(lambda eta: jnp.exp(eta) / (1 + jnp.exp(eta))), plain_bernoulli, "logit"),
    "own probit": (gj.Link(stats.norm.cdf), plain_bernoulli, "probit"),
}


@pytest.mark.parametrize("link, function, truth", BERNOULLIS.values(), ids=BERNOULLIS)
def test_binary_tails_are_exact(link, function, truth):
    etas = [-300, -41, -21, -8.5, -7.5, -3, -0.2, 0, 0.4, 2, 6.5, 9, 45, 300]
    y, eta = np.repeat([0, 1], len(etas)), np.tile(etas, 2)
    found = derivatives(gj.family(support="binary", links={"p": link})(function), y, eta)
    with mp.workdps(400 if truth != "probit" else 60):
        step = mp.mpf(10) ** -20
        for i in range(len(y)):
            low, mid, high = (traced_by_row("binomial", truth, int(y[i]), eta[i] + k * step, 1) for k in (-1, 0, 1))
            wanted = [float(x) for x in (mid, (high - low) / (2 * step), -(high - 2 * mid + low) / step**2)]
            floor = 1e-14 if truth == "probit" and abs(wanted[0]) < 1e-9 else 1e-120
            np.testing.assert_allclose(
                [x[i].item() for x in found], wanted, rtol=1e-10, atol=floor, err_msg=f"{y[i]} {eta[i]}"
            )


def test_betaln_keeps_its_digits_also_at_equal_arguments():
    family = gj.family(support="unit", links={"a": "identity", "b": "identity"})(lambda y, a, b: -special.betaln(a, b))
    points = [(3, 10), (2.5, 2.5), (0.01, 1e7), (1e6, 3e6)]
    value, score, information = derivatives(family, [0.5] * 4, points)
    with mp.workdps(40):
        for i, (a, b) in enumerate(np.array(points, float).astype(object) * mp.mpf(1)):
            assert value[i] == pytest.approx(float(-mp.log(mp.beta(a, b))), rel=1e-13)
            assert score[i, 0] == pytest.approx(float(mp.psi(0, a + b) - mp.psi(0, a)), rel=1e-12)
            assert information[i, 0, 0] == pytest.approx(float(mp.psi(1, a) - mp.psi(1, a + b)), rel=1e-11)
            assert information[i, 0, 1] == pytest.approx(float(-mp.psi(1, a + b)), rel=1e-11)


EXPRESSIONS = [
    lambda y, a, b: -((y / a) ** 2.0) + jnp.log(a * b / (a + b)),
    lambda y, a, b: jnp.log((1 - a) * (1 - 2 * b) * y) - jnp.log1p(a / b),
    lambda y, a, b: (y * y / a) ** b - y * jnp.log(b / a + 1) + jnp.logaddexp(a, y * b),
    lambda y, a, b: jnp.log(jnp.sum(jnp.exp(jnp.arange(4) * jnp.log(a) - b * special.gammaln(jnp.arange(4) + 1.0)))),
    lambda y, a, b: jnp.log(-y * a * -b) + jax.nn.softplus(y * a) + special.gammaln(y - b) + jnp.abs(y - a),
    lambda y, a, b: stats.gamma.logpdf(y * y, a, scale=b) + stats.norm.logcdf(y, a, b) + jnp.log(y * y + a / b),
]


@pytest.mark.parametrize("function", EXPRESSIONS)
def test_rewriting_changes_no_value_or_derivative(function):
    random = np.random.default_rng(0)
    y, eta = random.normal(size=40), random.normal(size=(40, 2))
    found = derivatives(gj.family(support="real", links={"a": "log", "b": "log"})(function), y, eta)

    def plain(y, eta):
        return function(y, *jnp.exp(eta))

    wanted = jax.jit(jax.vmap(lambda *at: (plain(*at), jax.grad(plain, 1)(*at), -jax.hessian(plain, 1)(*at))))(y, eta)
    finite = np.isfinite(wanted[0])
    assert finite.sum() > 10 and (np.isfinite(found[0]) == finite).all()
    for ours, theirs in zip(found, wanted):
        np.testing.assert_allclose(ours[finite], np.asarray(theirs)[finite], rtol=3e-6, atol=1e-9)
