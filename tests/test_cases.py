"""Published data with R's answers, and hard inputs with answers verified at 50 digits or by a linear program."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import glmjax as gj

CASES = {path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("cases/*/*.json"))}
DIAGNOSTICS = {
    "p_value": lambda fit: fit.p_value,
    "fitted": lambda fit: fit.fitted,
    "residuals_deviance": lambda fit: fit.residuals("deviance"),
    "residuals_pearson": lambda fit: fit.residuals("pearson"),
    "leverage": lambda fit: fit.leverage(),
    "cooks_distance": lambda fit: fit.cooks_distance(),
    "se_hc0": lambda fit: np.sqrt(np.diag(fit.covariance("HC0"))),
}
# Compiled, each model compiles each quantity anew. So one of every sort is read in full, and the rest as far as `se`.
IN_FULL = {"doctors", "clotting_gamma", "lung_censored", "quine_negative_binomial"}


def arguments(case):
    family = getattr(gj.families, case["family"])(link=case["link"])
    if "wrap" in case:
        family = getattr(gj.families, case["wrap"])(family)
    X = {family.parameters[0]: case["X"], **case.get("designs", {})}
    known = case.get("known", {}) | ({"trials": case["trials"]} if "trials" in case else {})
    return family, X, case["y"], {"weights": case.get("weights"), "offset": case.get("offset"), "known": known}


def assert_close(found, wanted, rtol, floor):
    wanted = np.array(wanted, float)
    np.testing.assert_allclose(found, wanted, rtol=rtol, atol=rtol * floor * np.nanmax(np.abs(wanted)))


def assert_estimates(fit, expect):
    rtol = expect.get("rtol", 1e-6)
    assert fit.status.name.lower() == expect["status"]
    if "coef" in expect:
        assert_close(np.asarray(fit.coef)[: len(expect["coef"])], expect["coef"], rtol, 1e-9)
    if "theta" in expect:
        assert_close(np.exp(fit.coef_of("theta")), expect["theta"], rtol, 0)
    if "infinite" in expect:
        np.testing.assert_array_equal(fit.infinite, expect["infinite"])
        np.testing.assert_array_equal(np.isnan(fit.se), np.array(expect["infinite"]) != 0)
    for name in {"se", "dispersion", "df_resid"} & set(expect):
        assert_close(getattr(fit, name), expect[name], rtol, 1e-9)


def checked_fit(name, in_full):
    """The fit and its warnings, once they have been held to the known answers."""
    case, expect = CASES[name], CASES[name]["expect"]
    family, X, y, data = arguments(case)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = gj.fit(family, X, y, **data, **case.get("options", {}))
    assert [w.category for w in caught] == ([] if expect["status"] == "converged" else [gj.ConvergenceWarning])
    assert_estimates(fit, expect)
    if in_full:
        if "infinite" in expect:
            np.testing.assert_array_equal(gj.check_existence(family, X, y, **data).infinite, expect["infinite"])
        for statistic in {"loglik", "aic", "deviance", "null_deviance"} & set(expect):
            assert_close(getattr(fit, statistic), expect[statistic], expect.get("rtol", 1e-6), 1e-2)
        for diagnostic in set(DIAGNOSTICS) & set(expect):
            assert_close(DIAGNOSTICS[diagnostic](fit), expect[diagnostic], 1e-4, 1e-2)
    return fit, [str(w.message) for w in caught]


@pytest.mark.parametrize("name", CASES)
def test_case_both_ways(name, compilations):
    with gj.execution("eager"):
        eager, eager_warnings = checked_fit(name, in_full=True)
    assert not compilations
    with gj.execution("compiled"):
        compiled, compiled_warnings = checked_fit(name, name in IN_FULL)
    assert eager_warnings == compiled_warnings
    np.testing.assert_array_equal(eager.aliased, compiled.aliased)
    finite = np.isfinite(compiled.se)
    np.testing.assert_allclose(np.asarray(eager.coef)[finite], np.asarray(compiled.coef)[finite], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", ["mean_boundary_a", "collinear_a", "negbin_underdispersed_a"])
def test_case_in_a_batch(name):
    family, X, y, data = arguments(CASES[name])
    with warnings.catch_warnings(action="ignore", category=gj.ConvergenceWarning):
        many = gj.fit_many(family, X, [y, y, y], **data)
    assert_estimates(many[2], CASES[name]["expect"])
