import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmjax as gj
from tests.inference.examples import DATA, MODELS, R, fitted


def test_the_layout_is_rs():
    summary = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial()).summary()
    lines = [" ".join(line.split()) for line in summary.splitlines()]
    for line in (
        "Estimate Std. Error z value Pr(>|z|)",
        "temp -0.2322 0.1082 -2.145 0.0320 *",
        "Null deviance: 28.267 on 22 degrees of freedom",
        "Residual deviance: 20.315 on 21 degrees of freedom",
    ):
        assert line in lines
    assert repr(summary) == str(summary) == pickle.loads(pickle.dumps(summary))


def test_a_quasi_likelihood_with_clusters():
    summary = fitted("quasi").summary(cluster="g")
    assert all(text in summary for text in ("t value", "AIC: NA", "9 clusters"))
    se = np.sqrt(np.diag(R["quasi"]["clustered"]["HC0"]))
    assert f"{se[1]:.4f}" in summary
    assert_allclose(fitted("quasi").table(cluster="g").se, se, rtol=1e-6)


def test_names_are_escaped_and_dropped_rows_counted():
    data = DATA.assign(g=np.where(DATA.x > 0, "<script>", "&"), z=DATA.z.where(DATA.index > 1))
    summary = gj.glm("count ~ z + g + offset(log(t))", data, MODELS["poisson"][1]).summary()
    assert "<script>" in summary and "2 of 60 rows dropped" in summary
    assert "<script>" not in summary._repr_html_() and "&lt;script&gt;" in summary._repr_html_()


def test_runaway_and_aliased_coefficients_are_named():
    data = DATA.assign(none=1.0 * (DATA["count"] == 0), again=2.0)
    with pytest.warns(gj.ConvergenceWarning):
        fit = gj.glm("count ~ none + again + offset(log(t))", data, MODELS["poisson"][1])
    summary = " ".join(fit.summary().split())
    assert "NO_MLE" in summary and "NA NA NA (to -inf)" in summary and "determine them: again" in summary
    assert fit.table(covariance="HC0").se.isna().tolist() == [False, True, True]


def test_a_held_shape_is_named_and_the_real_test_printed():
    data = gj.datasets.load("leukemia")
    fit = gj.glm("weeks ~ log_wbc", data, gj.families.weibull())
    shape, _, scale = stats.weibull_min.fit(data.weeks, floc=0)
    intercept, slope, log_shape = np.asarray(fit.coef)
    full = stats.weibull_min.logpdf(data.weeks, np.exp(log_shape), scale=np.exp(intercept + slope * data.log_wbc))
    statistic = 2 * (full - stats.weibull_min.logpdf(data.weeks, shape, scale=scale)).sum()
    summary = " ".join(fit.summary().split())
    assert f"refitted: {statistic:.5g} on 1 degrees of freedom, p-value {stats.chi2.sf(statistic, 1):.3g}" in summary
    assert "Both deviances hold shape" in summary
    assert "shape (log scale)" in summary and "shape (log scale)" in repr(fit)
    assert fit.names[-1] == fit.table().index[-1] == "shape"


def test_counts_that_are_not_whole_have_no_aic():
    with pytest.warns(gj.DataWarning, match="non-integer"):
        fit = gj.glm("wins / trials ~ x + z", DATA, MODELS["binomial"][1], weights="trials", known={"trials": [1] * 60})
    assert_allclose(fit.coef, R["binomial"]["coef"], rtol=1e-6)
    assert "AIC: NA" in fit.summary() and "cbind(successes" in fit.summary()
    with pytest.warns(gj.AccuracyWarning, match="not a whole number"):
        assert np.isnan([fit.loglik, fit.aic, fit.bic]).all()
