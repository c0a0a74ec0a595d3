import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import glmjax as gj
from tests.results.analyses import BIRTHWT, BUDWORM, LEUK, QUINE, WIDE, R

BINOMIAL = gj.families.binomial()


def assert_as_r(table, expected, aic=True):
    assert list(table.index) == [term.replace("^", " ** ") for term in expected["term"]]
    assert list(table.df) == expected["df"]
    assert_allclose(table.p_value, expected["p_value"], rtol=1e-6)
    if aic:
        assert_allclose(table.aic, expected["aic"], rtol=1e-8)


def test_budworm_in_sequence():
    fit = gj.glm("cbind(dead, 20 - dead) ~ sex * ldose", BUDWORM, BINOMIAL)
    assert_as_r(gj.anova(fit), R["budworm"]["anova"], aic=False)


def test_birthwt_terms_dropped(compilations):
    fit = gj.glm("low ~ .", BIRTHWT, BINOMIAL)
    assert_as_r(fit.drop1(), R["birthwt"]["lr"])
    assert_as_r(fit.drop1("score"), R["birthwt"]["score"])
    assert_allclose(fit.drop1("wald").statistic, R["birthwt"]["wald"], rtol=1e-6)
    robust = fit.drop1("wald", covariance="HC3").statistic["race"]
    assert_allclose(robust, R["birthwt"]["robust"], rtol=1e-6)
    assert_as_r(pickle.loads(pickle.dumps(gj.glm(WIDE, BIRTHWT, BINOMIAL))).drop1(), R["birthwt"]["wide"])
    assert not compilations


def test_birthwt_terms_added():
    with pytest.warns(gj.AccuracyWarning, match="at infinity"):
        table = gj.glm("low ~ .", BIRTHWT, BINOMIAL).add1("~ .^2 + I(age^2)")
    assert table.df["ht:ui"] == 0  # no mother has both
    expected = R["birthwt"]["add1"]
    assert_as_r(table, expected | {"p_value": [np.nan if p in (None, "NA") else p for p in expected["p_value"]]})


@pytest.mark.parametrize("test", ["lr", "score", "f"])
def test_quine_with_an_estimated_dispersion(test):
    fit = gj.glm("Days ~ Eth * Age + Sex + Lrn", QUINE, gj.families.poisson(), dispersion="pearson")
    assert_as_r(fit.drop1(test), R["quine"]["drop1"][test], aic=False)
    assert_as_r(fit.add1(["Age:Sex", "Eth:Lrn"], test), R["quine"]["add1"][test], aic=False)
    assert_as_r(table := gj.anova(fit, test=test), R["quine"]["anova"][test], aic=False)
    assert table.aic.isna().all()


def test_quine_by_the_negative_binomial():
    fit = gj.glm("Days ~ Eth * Age + Sex + Lrn", QUINE, gj.families.negative_binomial())
    assert_allclose(fit.drop1().statistic, R["quine"]["nb"], rtol=1e-6)


@gj.family(support=gj.Interval(0, None), links={"scale": "log", "shape": "log"})
def own_weibull(y, scale, shape):
    return jnp.log(shape / y) + shape * jnp.log(y / scale) - (y / scale) ** shape


def test_terms_of_a_second_parameter_in_a_users_family():
    fit = gj.glm("time ~ ag + log(wbc)", LEUK, own_weibull)
    wide = gj.glm("time ~ ag + log(wbc)", LEUK, own_weibull, formulas={"shape": "~ ag"})
    assert_allclose(gj.anova(wide).statistic, [*R["leuk"]["anova"], R["leuk"]["scale_by_ag"]], rtol=1e-6)
    for table in (wide.drop1(), fit.add1({"shape": "ag"}), fit.add1("shape:ag")):
        assert_allclose(table.statistic["shape:ag"], R["leuk"]["scale_by_ag"], rtol=1e-6)


def test_the_rows_stay_the_same_and_a_design_may_become_empty():
    data = BIRTHWT.assign(age=BIRTHWT.age.where(BIRTHWT.index > 9))
    fit = gj.glm("low ~ age - 1", data, BINOMIAL)
    assert_allclose(fit.drop1().statistic, 2 * (fit.loglik + 179 * np.log(2)))
    with pytest.raises(gj.InputError, match="age is missing in 10 of the fitted rows"):
        gj.glm("low ~ lwt", data, BINOMIAL).add1("age")


def test_without_a_formula_each_column_is_a_term():
    def deviance(columns):
        return float(gj.fit(BINOMIAL, X[columns], BIRTHWT.low).deviance)

    X = BIRTHWT[["age", "lwt"]].assign(one=1.0)[["one", "age", "lwt"]]
    fit = gj.fit(BINOMIAL, X, BIRTHWT.low)
    null, age, lwt, both = map(deviance, (["one"], ["one", "age"], ["one", "lwt"], list(X)))
    assert_allclose(fit.drop1().statistic[["age", "lwt"]], [lwt - both, age - both], rtol=1e-8)
    assert_allclose(gj.anova(fit).statistic[["age", "lwt"]], [null - age, age - both], rtol=1e-8)


def test_a_nested_term_keeps_its_columns():
    fit = gj.glm("low ~ age:race + smoke:ftv", BIRTHWT, BINOMIAL)
    assert fit.drop1().df.to_dict() == {"age:race": 3, "smoke:ftv": 5}


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda fit: fit.add1("height"), "no column 'height'"),
        (lambda fit: fit.add1("age"), "nothing to add"),
        (lambda fit: fit.add1("age:race"), "before its margin race"),
        (lambda fit: fit.add1({"shape": "race"}), "shape"),
        (lambda fit: fit.drop1("f"), "estimated dispersion"),
        (lambda fit: fit.drop1(covariance="HC0"), "Only the Wald"),
        (lambda fit: gj.fit(BINOMIAL, BIRTHWT.age, BIRTHWT.low).add1("race"), "needs a formula"),
    ],
)
def test_requests_that_make_no_sense(ask, words):
    with pytest.raises(gj.InputError, match=words):
        ask(gj.glm("low ~ age", BIRTHWT, BINOMIAL))


def test_a_censored_score_test_far_from_the_maximum_uses_the_products_of_the_scores():
    def by_row(coef):
        law = stats.weibull_min(np.exp(coef[2]), scale=np.exp(coef[0] + coef[1] * x))
        return np.log(law.sf(lower) - law.sf(lower + 1))

    random = np.random.default_rng(2)
    x = random.normal(size=90)
    lower = np.floor(np.exp(1 + 1.2 * x) * random.weibull(2.5, 90))
    family, options = gj.families.interval_censored(gj.families.weibull()), {"known": {"upper": lower + 1}}
    null, fit = (gj.glm(formula, {"y": lower, "x": x}, family, **options) for formula in ("y ~ 1", "y ~ x"))
    scores = optimize.approx_fprime(np.insert(np.asarray(null.coef), 1, 0), by_row)
    total = scores.sum(0)
    assert_allclose(fit.drop1("score").statistic, total @ np.linalg.solve(scores.T @ scores, total), rtol=1e-4)
