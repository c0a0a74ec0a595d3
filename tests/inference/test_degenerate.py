"""Robust covariances where the scores leave nothing to measure, and tests that refit a mixture."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmjax as gj

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"firm": RANDOM.integers(0, 12, 400), "year": RANDOM.integers(0, 7, 400)})
DATA = DATA.assign(x=RANDOM.normal(size=400), treated=DATA.firm % 2, g=["alone", *["b", "c", "d"] * 133])
DATA["y"] = 1 + RANDOM.poisson(np.exp(0.4 * DATA.x))


@pytest.fixture(autouse=True)
def _eagerly():
    with gj.execution("eager"):
        yield


@pytest.mark.parametrize("family", [gj.families.poisson(), gj.families.gaussian(), gj.families.gamma()])
def test_clusters_that_are_the_treatment(family):
    fit = gj.glm("y ~ treated", DATA, family)
    with pytest.warns(gj.AccuracyWarning) as seen:
        assert fit.table(cluster="treated").se.isna().all()
        assert np.isnan(fit.wald_test("treated", cluster="treated").statistic)
        assert fit.drop1(test="wald", cluster="treated").statistic.isna().all()
        assert fit.marginal_effects(cluster="treated").se.isna().all()
    assert any("degenerate, and so NaN, for Intercept, treated" in str(each.message) for each in seen)
    with pytest.warns(gj.AccuracyWarning, match="an effect for each of the 2 clusters"):
        gj.glm("y ~ treated + x", DATA, family).table(cluster="treated")


def test_a_level_with_one_row():
    fit = gj.glm("y ~ 0 + g", DATA, gj.families.gaussian())
    with pytest.warns(gj.AccuracyWarning, match=r"degenerate, and so NaN, for g\[alone\]:"):
        se = fit.table(covariance="HC0").se
    groups = DATA.groupby("g").y
    assert_allclose(se, np.sqrt(groups.var(ddof=0) / groups.size()).replace(0, np.nan))
    with pytest.warns(gj.AccuracyWarning, match="limits are NaN"):
        limits = fit.predict({"g": ["alone", "b"]}, interval=True, covariance="HC0")[:, 2]
    assert_allclose(limits, fit.coef[:2] + stats.t.ppf(0.975, 396) * se[:2].to_numpy())
    fit = gj.glm("y ~ relevel(g, 'b')", DATA, gj.families.gaussian())
    with pytest.warns(gj.AccuracyWarning, match="no standard error"):
        assert fit.delta(lambda b: b[0] + b[1], covariance="HC0").se.isna().all()
    with pytest.warns(gj.AccuracyWarning, match="statistic is NaN"):
        assert np.isnan(fit.wald_test([1, 1, 0, 0], covariance="HC0").statistic)


def test_a_long_factor_that_is_the_clusters():
    data = pd.DataFrame({"level": np.arange(3600) % 180, "y": np.random.default_rng(1).normal(size=3600)})
    with pytest.warns(gj.AccuracyWarning, match="degenerate"):
        assert gj.glm("y ~ C(level)", data, gj.families.gaussian()).table(cluster="level").se.isna().all()


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_a_small_sandwich_is_not_degenerate(unit):
    one, other = (gj.glm(f"I(y * {u}) ~ x", DATA, gj.families.gaussian()).table(cluster="firm").se for u in (1, unit))
    assert_allclose(other / unit, one, rtol=1e-8)


def test_a_term_is_tested_whatever_the_variances_of_the_others():
    fit, ways = gj.glm("y ~ x + C(year)", DATA, gj.families.poisson()), ["firm", "year"]
    with pytest.warns(gj.AccuracyWarning, match="negative variance|statistic is NaN"):
        z, dropped = fit.table(cluster=ways).statistic["x"], fit.drop1(test="wald", cluster=ways)
    assert_allclose([dropped.statistic["x"], fit.wald_test("x", cluster=ways).statistic], z**2)


def test_a_long_factor_with_open_intervals():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.normal(size=3600), "level": pd.Categorical(np.arange(3600) % 180)})
    data["upper"] = np.maximum(np.ceil(data.x + random.normal(size=3600)), -1)
    family = gj.families.interval_censored(gj.families.gaussian())
    frames = [data.assign(y=np.where(data.upper > -1, data.upper - 1, low)) for low in (-np.inf, -1e6)]
    open_end, far_end = (gj.glm("y ~ x + level", frame, family, known={"upper": "upper"}) for frame in frames)
    assert_allclose(open_end.table(covariance="HC0").se, far_end.table(covariance="HC0").se, rtol=1e-5)


def test_refits_keep_the_components_of_a_mixture():
    random = np.random.default_rng(0)
    x, high = random.normal(size=120), np.arange(120) < 60
    data = {"x": x, "y": np.where(high, 20 + x, 0) + 0.5 * random.normal(size=120)}
    family = gj.families.mixture(gj.families.gaussian(), gj.families.gaussian())
    fit = gj.glm("y ~ x", data, family, formulas={"mean_2": "~ x"})
    # The components lie so far apart that each is a regression of its own.
    groups = (high, ~high) if fit.coef[0] > 10 else (~high, high)
    expected = [-60 * np.log1p(-(stats.pearsonr(x[own], data["y"][own]).statistic ** 2)) for own in groups]
    assert_allclose(fit.drop1().statistic, expected, rtol=1e-5)
    assert_allclose(gj.anova(fit).statistic, expected, rtol=1e-5)
    small = gj.glm("y ~ 1", data, family)
    order = 1 if (small.coef[0] > 10) == (fit.coef[0] > 10) else -1
    assert_allclose(small.add1(["x", "mean_2:x"]).statistic, expected[::order], rtol=1e-5)
