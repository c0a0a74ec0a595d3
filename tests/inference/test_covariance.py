import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmjax as gj
from glmjax.inference.wald import critical_value
from tests.inference.examples import DATA, MODELS, R, X, fitted


@pytest.mark.parametrize(("name", "kind"), [*(("gamma", f"HC{k}") for k in range(4)), ("quasi", "HC0")])
def test_sandwiches_match_r(name, kind):
    assert_allclose(fitted(name).covariance(kind), R[name]["sandwich"][kind], rtol=1e-6)
    assert_allclose(fitted(name).covariance(kind, cluster="g"), R[name]["clustered"][kind], rtol=1e-6)


def test_sandwiches_of_two_parameters_match_survreg():
    fit, flip = fitted("weibull"), np.outer(*[[1, 1, 1, -1]] * 2)  # R's last coefficient is -log(shape)
    assert_allclose(fit.covariance("HC0"), R["weibull"]["HC0"] * flip, rtol=1e-6)
    assert_allclose(fit.covariance(cluster=list(DATA.g)), R["weibull"]["clustered"] * flip, rtol=1e-6)
    with pytest.raises(gj.InputError, match="censoring"):
        fit.covariance("expected")


def test_observed_information_of_a_gamma_fit():
    fit = fitted("gamma")
    weights = (DATA.w * DATA["size"]).to_numpy() / np.exp(X @ np.asarray(fit.coef))
    assert_allclose(fit.covariance("observed"), float(fit.dispersion) * np.linalg.inv(X.T * weights @ X), rtol=1e-8)


def test_absent_and_dropped_rows_are_in_no_cluster():
    extra = DATA.iloc[[0, 1, *range(60)]].reset_index(drop=True)
    extra.loc[0, "x"], extra.loc[1, "w"], extra.loc[:1, "g"] = np.nan, 0, None
    fit = gj.glm("size ~ x + z", extra, MODELS["gamma"][1], weights="w")
    assert_allclose(fit.covariance("HC1", cluster=extra.g), R["gamma"]["clustered"]["HC1"], rtol=1e-6)


def test_wald_intervals_use_t_only_with_pearsons_dispersion():
    for name, critical in (("poisson", stats.norm.ppf(0.95)), ("gamma", stats.t.ppf(0.95, 57))):
        margins = np.outer(np.sqrt(np.diag(R[name]["cov"])), [-critical, critical])
        assert_allclose(fitted(name).confint(0.9), np.array(R[name]["coef"])[:, None] + margins, rtol=1e-6)


def test_traced_t_quantile():
    level, df = np.meshgrid([0.01, 0.5, 0.95, 0.999999], [1, 2, 3, 10, 57, 999, 1000, 1e7])
    assert_allclose(jax.jit(critical_value)(level, df), stats.t.isf((1 - level) / 2, df), rtol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("hc0",), "Unknown covariance"),
        (("observed", "g"), "independent"),
        (("HC0", [1, 2]), "60 rows"),
        (("HC0", np.ones(60)), "at least two"),
        (("HC0", [None, *range(59)]), "missing in row 0"),
        (("HC0", "G"), "no column 'G'"),
    ],
)
def test_bad_choices(arguments, message):
    with pytest.raises(gj.InputError, match=message):
        fitted("poisson").covariance(*arguments)


def test_a_level_in_percent_is_refused():
    with pytest.raises(gj.InputError, match="between 0 and 1"):
        fitted("poisson").confint(95)
