import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmjax as gj
from tests.inference.examples import DATA, MODELS, R, X, fitted


@pytest.mark.parametrize("name", ["quasi", "gamma", "binomial"])
def test_residuals_and_influence_match_r(name):
    fit, expected = fitted(name), R[name]
    for kind, values in expected["residuals"].items():
        counts = DATA.trials if (name, kind) == ("binomial", "response") else 1  # R's are proportions
        assert_allclose(fit.residuals(kind), np.array(values) * counts, atol=1e-6)
    assert_allclose(fit.leverage(), expected["leverage"], rtol=1e-6)
    assert_allclose(fit.cooks_distance(), expected["cook"], atol=1e-7)


def test_a_second_parameter_is_held_fixed_as_in_glm_nb():
    fit, expected = fitted("negative_binomial"), R["negative_binomial"]
    for kind in ("pearson", "deviance", "working"):
        assert_allclose(fit.residuals(kind), expected[kind], atol=1e-6)
    assert_allclose([fit.leverage(), fit.cooks_distance()], [expected["leverage"], expected["cook"]], atol=1e-6)


def test_a_row_of_weight_zero_has_no_influence():
    fit = gj.fit(MODELS["gamma"][1], [[np.nan] * 3, *X], [-1, *DATA["size"]], weights=[0, *DATA.w])
    assert_allclose(fit.residuals("pearson"), [0, *R["gamma"]["residuals"]["pearson"]], atol=1e-6)
    assert_allclose(fit.cooks_distance(), [0, *R["gamma"]["cook"]], atol=1e-7)


def test_quantile_residuals_keep_a_far_tail():
    y = np.array([*DATA["size"][:-1], 30.0])
    fit = gj.fit(gj.families.gaussian(), X, y, known={"dispersion": 4.0})
    assert_allclose(fit.residuals("quantile"), (y - X @ np.asarray(fit.coef)) / 2, atol=1e-7)


def test_quantile_residuals_of_counts_are_uniform_within_their_step():
    law = stats.poisson(DATA.t * np.exp(X @ R["poisson"]["coef"]))
    share = (stats.norm.cdf(fitted("poisson").residuals("quantile")) - law.cdf(DATA["count"] - 1)) / law.pmf(
        DATA["count"]
    )
    assert ((share > 0) & (share < 1)).all() and stats.kstest(share, "uniform").pvalue > 0.01


def test_quantile_residuals_of_censored_rows_are_uniform_above():
    coef, observed = R["weibull"]["coef"], DATA.event == 1
    survival = stats.weibull_min(np.exp(coef[3]), scale=np.exp(X @ coef[:3])).sf(DATA.time)
    share = stats.norm.sf(fitted("weibull").residuals("quantile")) / survival
    assert_allclose(share[observed], 1, rtol=1e-6)
    assert (share[~observed] < 1).all() and stats.kstest(share[~observed], "uniform").pvalue > 0.01


def test_undefined_residuals_are_refused():
    with pytest.raises(gj.InputError, match="quasi-likelihood"):
        fitted("quasi").residuals("quantile")
    with pytest.raises(gj.InputError, match="Did you mean 'pearson'"):
        fitted("quasi").residuals("Pearson")
