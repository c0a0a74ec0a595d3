import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmjax as gj
from tests.inference.examples import DATA, MODELS, R, fitted


@pytest.mark.parametrize(("name", "test"), [("poisson", "lr"), ("gamma", "lr"), ("gamma", "score"), ("gamma", "f")])
def test_statistics_match_r(name, test):
    result = gj.anova(fitted(name, "1"), fitted(name), test)
    assert_allclose([result.statistic, result.p_value], R[name][test], rtol=2e-5)
    assert (result.df, result.df_resid) == (2, 57)


def test_challenger_in_either_order():
    data = gj.datasets.load("challenger")
    small, large = (gj.glm(f"fail ~ {terms}", data, gj.families.binomial()) for terms in ("1", "temp"))
    assert float(gj.anova(large, small).statistic) == pytest.approx(7.95196, abs=1e-5)
    assert float(gj.anova(small, large, "score").statistic) == pytest.approx(7.23121, abs=1e-5)
    assert "7.95196" in repr(gj.anova(small, large))


def test_a_clustered_wald_test_of_a_contrast():
    contrast, expected = np.array([0, 1, -1]), R["poisson"]
    statistic = (contrast @ expected["coef"]) ** 2 / (contrast @ expected["clustered"]["HC0"] @ contrast)
    result = gj.anova(fitted("poisson", "I(x + z)"), fitted("poisson"), "wald", cluster="g")
    assert_allclose(result.statistic, statistic, rtol=1e-6)


def test_a_parameter_fixed_by_known():
    small = gj.glm("time ~ x + z", DATA, MODELS["weibull"][1], known={"event": "event", "shape": 1.0})
    result = gj.anova(small, fitted("weibull"))
    assert_allclose([result.statistic, result.df], [R["weibull"]["lr_shape"][0], 1], rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("count ~ offset(log(t))", DATA[1:], "different rows"),
        ("wins ~ offset(log(t))", DATA, "different rows"),
        ("count ~ offset(log(w))", DATA, "not nested"),
        ("count ~ 0 + w + offset(log(t))", DATA, "not nested"),
    ],
)
def test_what_cannot_be_compared_is_refused(formula, data, message):
    with pytest.raises(gj.InputError, match=message):
        gj.anova(gj.glm(formula, data, MODELS["poisson"][1]), fitted("poisson"))


def test_unsuited_tests_are_refused():
    with pytest.raises(gj.InputError, match="estimated dispersion"):
        gj.anova(fitted("poisson", "1"), fitted("poisson"), "f")
    with pytest.raises(gj.InputError, match="differ in family"):
        gj.anova(fitted("poisson"), fitted("gamma"))
