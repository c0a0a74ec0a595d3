"""A fit's distribution is that of the response as it was given, with its weights and its dispersion."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmjax as gj
from glmjax import families

_RANDOM = np.random.default_rng(1)
DATA = pd.DataFrame({"x": _RANDOM.normal(size=30), "w": _RANDOM.choice([0.5, 4], 30), "n": np.arange(30) % 3 + 1})
DATA["y"] = _RANDOM.gamma(3 * DATA.w, np.exp(0.3 * DATA.x) / (3 * DATA.w))
DATA["count"] = _RANDOM.poisson(np.exp(1 + 0.3 * DATA.x))


@gj.family(support="positive", links={"mu": "identity", "variance": "log"}, dispersion="variance")
def lognormal(y, mu, variance):
    return -((jnp.log(y) - mu) ** 2) / (2 * variance) - jnp.log(2 * jnp.pi * variance) / 2 - jnp.log(y)


@gj.family(support="unit", links={"mu": "logit", "phi": "log"}, dispersion="phi")
def wedderburn(y, mu, phi):
    return ((2 * y - 1) * jnp.log(mu / (1 - mu)) - y / mu - (1 - y) / (1 - mu)) / phi


@pytest.mark.parametrize("dispersion", ["ml", 0.7, "pearson"])
def test_log_densities_sum_to_the_log_likelihood_at_one_dispersion(dispersion):
    fit = gj.glm("y ~ x", DATA, families.gamma("log"), weights="w", frequencies="n", dispersion=dispersion)
    shape = DATA.w / float(fit.dispersion)
    right = stats.gamma.logpdf(DATA.y, shape, scale=np.asarray(fit.fitted) / shape)
    assert_allclose(fit.distribution(DATA).logpdf(DATA.y), right)
    assert fit.loglik > DATA.n @ right if dispersion == "pearson" else fit.loglik == pytest.approx(DATA.n @ right)


def test_other_weights_multiply_the_log_densities():
    fit = gj.glm("count ~ x", DATA, families.poisson(), weights="w", frequencies="n")
    logs = fit.distribution(DATA[["x"]]).logpdf(DATA["count"])
    assert fit.loglik == pytest.approx(DATA.w * DATA.n @ np.asarray(logs))


def test_new_rows_take_their_weights():
    fit = gj.glm("y ~ x", DATA, lognormal, weights="w")
    mu, dispersion = np.asarray(fit.predict(kind="mu")), float(fit.dispersion)
    right = np.exp(mu + dispersion / DATA.w / 2)
    assert_allclose([fit.fitted, fit.predict(DATA), fit.predict(DATA[["x"]], weights=DATA.w)], [right] * 3, rtol=1e-6)
    with pytest.warns(gj.DataWarning, match="weight of 1"):
        assert_allclose(fit.distribution(DATA[["x"]]).mean(), np.exp(mu + dispersion / 2), rtol=1e-6)
    with pytest.raises(gj.InputError, match="not negative"):
        fit.distribution(DATA, weights=-1)
    alike = gj.fit(families.gaussian(), np.ones(4), [1, 2, 4, 5], weights=np.full(4, 10))
    assert_allclose(alike.distribution(np.ones(1)).variance(), 10 / 3)


def test_proportions_have_no_distribution():
    with pytest.warns(gj.DataWarning):
        fit = gj.fit(families.binomial(), np.ones(4), [0.45, 0.55, 0.4, 0.6], weights=np.full(4, 40))
    for ask in (fit.distribution, fit.plot_survival, lambda: fit.simulate(jax.random.key(0))):
        with pytest.raises(gj.InputError, match="cbind"):
            ask()


def test_a_quasi_likelihood_has_no_log_likelihood():
    fit = gj.glm("y ~ x", {"x": np.arange(6.0), "y": [0.1, 0.15, 0.4, 0.35, 0.7, 0.75]}, wedderburn)
    with pytest.warns(gj.AccuracyWarning, match="quasi-likelihood"):
        assert np.isnan([fit.loglik, fit.aic, fit.bic]).all()
    assert "AIC: NA" in fit.summary()
    with pytest.raises(gj.InputError, match="quasi-likelihood"):
        fit.distribution()


def test_diagnostic_plots_count_frequencies():
    grouped = gj.glm("y ~ x", DATA, families.gaussian(), frequencies="n").plot().ravel()
    repeated = gj.glm("y ~ x", DATA.loc[DATA.index.repeat(DATA.n)], families.gaussian()).plot().ravel()
    for j in (0, 2):
        assert_allclose(grouped[j].lines[0].get_xydata(), repeated[j].lines[0].get_xydata(), atol=1e-8)
    own, every = (np.asarray(axes[1].collections[0].get_offsets()) for axes in (grouped, repeated))
    ranks = [stats.norm.cdf(every[np.isclose(every[:, 1], residual), 0]).mean() for residual in own[:, 1]]
    assert_allclose(stats.norm.cdf(own[:, 0]), ranks)
