import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import glmjax as gj

R = json.loads((Path(__file__).parent / "from_r.json").read_text())
DATA = pd.DataFrame(R["data"])


@pytest.mark.parametrize(
    ("name", "formula", "family", "options"),
    [
        ("rates", "y ~ x + g + offset(log(t))", gj.families.poisson(), {"weights": "w"}),
        ("rates", "y ~ x + g", gj.families.poisson(), {"weights": DATA.w.to_numpy(), "offset": "log(t)"}),
        ("counts", "cbind(s, f) ~ z + h", gj.families.binomial(), {}),
    ],
)
@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
def test_fits_and_predictions_match_r(name, formula, family, options, library):
    fit, expected = gj.glm(formula, library(R["data"]), family, **options), R["fits"][name]
    assert_allclose(fit.coef, expected["coef"], rtol=1e-6)
    assert_allclose(fit.se, expected["se"], rtol=1e-6)
    assert_allclose(fit.deviance, expected["deviance"], rtol=1e-8)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(library(R["new"])), expected["predicted"], rtol=1e-6)


def test_the_later_of_two_aliased_columns_gives_way_and_the_caller_is_seen():
    def doubled(x):
        return 2 * x

    fit = gj.glm("y ~ x + doubled(x) + z + offset(log(t))", DATA, gj.families.poisson(), weights="w")
    assert fit.names == ("Intercept", "x", "doubled(x)", "z")
    assert_allclose(fit.coef, np.array(R["fits"]["aliased"]["coef"], dtype=float), rtol=1e-6)


def test_the_summary_tells_of_dropped_rows_and_the_success():
    fit = gj.glm("answer ~ z + h", DATA.assign(n=1), gj.families.binomial(), known={"trials": "n"})
    assert_allclose(fit.coef, R["fits"]["text"]["coef"], rtol=1e-6)
    assert "1 of 48 rows dropped" in str(fit.summary())
    assert "Success is answer = 'yes'" in str(fit.summary())
    assert np.isnan(fit.predict({"z": [0, None, 1], "h": "u", "n": 1})).tolist() == [False, True, False]


def test_a_formula_for_each_parameter_gives_group_means_and_variances():
    fit = gj.glm("x ~ 0 + h", DATA, gj.families.gaussian(), formulas={"dispersion": "~ 0 + h"})
    groups = DATA.groupby("h").x
    assert_allclose(fit.coef, [*groups.mean(), *np.log(groups.var(ddof=0))], atol=1e-7)
    assert fit.names[3] == "dispersion:h[u]"


def test_a_response_outside_the_support_is_named_by_its_row_in_the_frame():
    with pytest.raises(gj.InputError, match=r"row 40\b"):
        gj.glm("y ~ x + g", DATA.assign(y=DATA.y.where(DATA.index != 40, -1)), gj.families.poisson())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formulas": {"shap": "~ g"}}, "Did you mean 'shape'"),
        ({"formulas": {"scale": "~ g"}}, "already models"),
        ({"formulas": {"shape": "~ g"}, "known": {"scale": 1}}, "already models 'shape'"),
        ({"formulas": "~ g"}, "Give a dict"),
        ({"formulas": {"shape": "t ~ g"}}, "takes no response"),
        ({"formulas": {"shape": "~ 0"}}, "no terms"),
        ({"formulas": {"shape": "~ g"}, "known": {"shape": 2}}, "fixed by known"),
        ({"known": {"shape": 2, "scale": 1}}, "nothing is left"),
        ({"known": {"trials": "w"}}, "Unknown argument"),
        ({"weights": "ww"}, "no column 'ww'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(gj.InputError, match=message):
        gj.glm("t ~ x", DATA, gj.families.weibull(), **options)
