"""What users of R and statsmodels would type gets an error that says what to type here."""

import re

import pytest

import glmjax as gj

DATA, POISSON = {"y": [1, 2, 4, 7], "x": [1.0, 2, 3, 5], "g": list("abab")}, gj.families.poisson()


@pytest.mark.parametrize(
    ("formula", "mend"),
    [
        ("Surv(y, x) ~ g", "known={'event'"),
        ("y ~ s(x)", "ns(x, 4)"),
        ("y ~ as.factor(x)", "write factor(x)"),
        ("y ~ x + (1 | g)", "no random effects"),
        ("y ~ I(x > 1 & x < 4)", "each comparison in brackets"),
        ("y ~ ns(x, knots=c(2, 3))", "a list"),
        ("y ~ poly(x, 2, raw=T)", "True and False"),
        ("y ~ d$x", "not d$x"),
    ],
)
def test_formulas(formula, mend):
    with pytest.raises(gj.InputError, match=re.escape(mend)):
        gj.glm(formula, DATA, POISSON)


@pytest.mark.parametrize(
    ("typed", "error", "mend"),
    [
        (lambda _: gj.glm("y ~ x", DATA, "Gamma"), gj.InputError, "gj.families.gamma()"),
        (lambda _: gj.glm("y ~ x", POISSON, DATA), gj.InputError, "glm(formula, data, family)"),
        (lambda _: gj.glm("y ~ x", DATA, POISSON, freq_weights="x"), gj.InputError, "write frequencies="),
        (lambda _: gj.families.quasipoisson, AttributeError, "dispersion='pearson'"),
        (lambda _: gj.families.negative_binomial(theta=2), TypeError, "known={'theta'"),
        (lambda _: gj.lm, AttributeError, "gaussian()"),
        (lambda fit: fit.params, AttributeError, "fit.coef"),
        (lambda fit: fit.predict(type="link"), TypeError, "kind="),
        (lambda fit: fit.predict(kind="response"), gj.InputError, "kind='mean'"),
    ],
)
def test_names_and_arguments(typed, error, mend):
    with pytest.raises(error, match=re.escape(mend)):
        typed(gj.glm("y ~ x", DATA, POISSON))


def test_nesting_adds_no_main_effect():
    assert len(gj.glm("y ~ x %in% g", DATA, POISSON).names) == 3
