import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import glmjax as gj
from tests.inference.examples import DATA, MODELS, NEW, NEW_X, R, X, fitted, lifetime

Z = stats.norm.ppf(0.975)


def on_link(name, critical=Z):
    return np.array(R[name]["link"])[:, None] + np.outer(R[name]["link_se"], [0, -critical, critical])


def test_challenger():
    fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
    assert_allclose(fit.predict({"temp": [31]}, interval=True), [[0.99960878, 0.481609, 0.99999986]], rtol=2e-7)


def test_intervals_are_mapped_back_from_the_link_scale():
    for interval in (True, "confidence", 0.95):
        assert_allclose(fitted("poisson").predict(NEW, interval=interval), np.exp(on_link("poisson")), rtol=1e-6)
    assert_allclose(fitted("gamma").predict(NEW, level=0.8), np.exp(on_link("gamma", stats.t.ppf(0.9, 57))), rtol=1e-6)


def test_trials_default_to_one():
    probability = special.expit(R["binomial"]["link"])
    assert_allclose(fitted("binomial").predict(NEW), probability, rtol=1e-6)
    assert_allclose(fitted("binomial").predict(NEW, known={"trials": [2, 3, 4]}), probability * [2, 3, 4], rtol=1e-6)


def test_a_mean_of_two_parameters_takes_the_delta_method():
    fit, coef = fitted("weibull"), R["weibull"]["coef"]
    assert_allclose(fit.predict(NEW, "link", True), on_link("weibull"), rtol=1e-6)
    spread = np.exp(-coef[3])
    mean = np.exp(NEW_X @ coef[:3]) * special.gamma(1 + spread)
    gradient = mean[:, None] * np.column_stack([NEW_X, np.full(3, special.digamma(1 + spread) * spread)])
    se = np.sqrt(np.diag(gradient @ R["weibull"]["cov"] @ gradient.T))
    assert_allclose(fit.predict(NEW, interval=True), mean[:, None] + np.outer(se, [0, -Z, Z]), rtol=1e-6)
    assert_allclose(fit.predict(NEW, "shape"), np.full(3, 1 / spread), rtol=1e-6)


def test_a_mean_that_one_parameter_sets_is_mapped_back():
    fit = fitted("negative_binomial")
    se = np.sqrt(np.diag(NEW_X @ np.asarray(fit.cov)[:3, :3] @ NEW_X.T))
    expected = np.exp((NEW_X @ np.asarray(fit.coef)[:3])[:, None] + np.outer(se, [0, -Z, Z]))
    assert_allclose(fit.predict(NEW, interval=True), expected, rtol=1e-7)


def test_a_limit_past_the_pole_of_a_link_is_infinite():
    fit = gj.fit(gj.families.gamma(), X, DATA["size"])
    coef = np.asarray(fit.coef)
    centre, lower, upper = np.asarray(fit.predict([1, (0.01 - coef[0]) / coef[1], 0], interval=True))[0]
    assert centre == pytest.approx(100) and 0 < lower < 100 and upper == np.inf


def test_an_offset_is_never_left_out():
    fit = gj.fit(MODELS["poisson"][1], X, DATA["count"], offset=np.log(DATA.t))
    with pytest.raises(gj.InputError, match="had an offset"):
        fit.predict(NEW_X)
    expected = np.exp(R["poisson"]["link"])
    assert_allclose(fit.predict(NEW_X, offset=np.log(NEW.t)), expected, rtol=1e-6)
    assert_allclose(fitted("poisson").predict(NEW[["x", "z"]], offset=0), expected / NEW.t, rtol=1e-6)


def test_missing_and_no_rows():
    assert np.isnan(fitted("poisson").predict(NEW.assign(x=[1, np.nan, 2]))).tolist() == [False, True, False]
    assert fitted("poisson").predict(NEW[:0], interval=True).shape == (0, 3)


def test_columns_are_matched_by_name():
    fit = gj.fit(MODELS["gamma"][1], DATA.assign(one=1)[["one", "x", "z"]], DATA["size"], weights=DATA.w)
    assert_allclose(fit.predict(NEW.assign(one=1)), np.exp(R["gamma"]["link"]), rtol=1e-6)


def test_ill_conditioned_and_aliased_columns():
    # The same column space twice: raw powers of years, with one column repeated, and centred ones.
    year, y = 2000.0 + np.arange(60) % 20, DATA["size"].to_numpy()
    raw, centred = np.vander(year, 4, True), np.vander(year - 2010, 4, True)
    fit = gj.fit(gj.families.gaussian(), np.column_stack([raw, 2 * year]), y)
    q = np.linalg.qr(centred)[0]
    mean, leverage = q @ (q.T @ y), (q**2).sum(1)
    margin = stats.t.ppf(0.975, 56) * np.sqrt(leverage * ((y - mean) ** 2).sum() / 56)
    expected = mean[:, None] + np.outer(margin, [0, -1, 1])
    assert_allclose(fit.predict(np.column_stack([raw, 2 * year]), interval=True), expected, atol=1e-6)
    assert_allclose(fit.leverage(), leverage, rtol=1e-7)
    with pytest.warns(gj.DataWarning, match="rank-deficient.*x4"):
        fit.predict(np.column_stack([raw, year]), interval=True)


def test_censoring_written_by_hand_is_seen_through():
    fit = gj.fit(lifetime, X, DATA.time, known={"died": DATA.event})
    rate = np.exp(X @ np.asarray(fit.coef))
    assert_allclose(fit.fitted, 1 / rate, rtol=1e-7)
    # A long life is a positive residual, although the parameter falls with y.
    assert (np.sign(fit.residuals()) == np.sign(rate * DATA.time - DATA.event)).all()


def test_draws_follow_the_fit_with_its_weights():
    fit, key = fitted("gamma"), jax.random.key(1)
    draws, shape = np.asarray(fit.simulate(key, 200)), DATA.w.to_numpy() / float(fit.dispersion)
    assert draws.shape == (200, 60)
    uniform = stats.gamma.cdf(draws, shape, scale=np.exp(X @ R["gamma"]["coef"]) / shape)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 0.01
    with pytest.raises(gj.InputError, match="quasi-likelihood"):
        fitted("quasi").simulate(key, 2)
    with pytest.raises(gj.InputError, match="random key"):
        fit.simulate(100)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"new": NEW_X[:, :2]}, r"shape \(rows, 3\)"),
        ({"kind": "response"}, "Unknown kind"),
        ({"kind": "dispersion"}, "fit.dispersion"),
        ({"interval": "prediction"}, "family.quantile"),
        ({"offset": 1}, "new rows"),
        ({"new": NEW, "known": {"trials": 2}}, "not given"),
        ({"covariance": "HC0"}, "interval=True"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(gj.InputError, match=message):
        fitted("gamma").predict(**arguments)
