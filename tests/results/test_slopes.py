"""Slopes through a formula, against derivatives in closed form."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, special

import glmjax as gj
from glmjax.formulas import differences

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": RANDOM.uniform(0.2, 0.9, 120),
        "z": RANDOM.normal(size=120),
        "age": RANDOM.integers(20, 40, 120),
        "income": np.where(RANDOM.random(120) < 0.3, 0, np.exp(RANDOM.normal(12, 3, 120))),
        "g": RANDOM.choice(["a", "b", "c"], 120),
    }
)
DATA["y"] = RANDOM.poisson(np.exp(1 + DATA.x))
POISSON = gj.families.poisson()


def opaque(function):
    return lambda x: function(np.asarray(x))


def assert_one_term(fit, name, term, slope, rtol):
    """Check the effect on the mean exp(b₀ + b₁ term), and its standard error."""
    b, design = np.asarray(fit.coef), np.column_stack([np.ones(len(term)), term])
    change = np.exp(design @ b) * np.asarray(slope)
    gradient = b[1] * change @ design / len(term) + [0, change.mean()]
    found = fit.marginal_effects(name).iloc[0]
    assert_allclose(found.estimate, b[1] * change.mean(), rtol=rtol)
    assert_allclose(found.se, np.sqrt(gradient @ np.asarray(fit.cov) @ gradient), rtol=1e-7)


@pytest.fixture
def without_differences(monkeypatch):
    monkeypatch.delattr(differences, "slopes")


@pytest.mark.usefixtures("without_differences")
@pytest.mark.parametrize(
    "code",
    [
        "np.sqrt(x) * np.exp(-x) / (1 + x ** 2) + 2 ** x - np.square(+x) + x ** x",
        "np.log(x) + np.log1p(x) + np.log2(x) + np.log10(x) + np.expm1(x) + np.exp2(x)",
        "np.sin(x) + np.cos(x) + np.tan(x) + np.sinh(x) + np.cosh(x) + np.tanh(x)",
        "np.arcsin(x) + np.arctan(x) + np.arcsinh(x) + z * x",
    ],
)
def test_slopes_are_exact(code):
    stepped = eval(code, {"np": np, "x": DATA.x.to_numpy() + 1e-30j, "z": DATA.z.to_numpy()})
    assert_one_term(gj.glm(f"y ~ I({code})", DATA, POISSON), "x", stepped.real, stepped.imag / 1e-30, 1e-12)


@pytest.mark.usefixtures("without_differences")
def test_a_users_numpy_function_is_differentiated_too():
    def own(x):
        return special.expit(x) + special.logit(x) + np.cbrt(x) + np.clip(x, 0.3, 0.8) + abs(x - 0.5)

    x = DATA.x
    slope = 1 / (2 + 2 * np.cosh(x)) + 1 / (x - x**2) + x ** (-2 / 3) / 3 + x.between(0.3, 0.8) + np.sign(x - 0.5)
    assert_one_term(gj.glm("y ~ own(x)", DATA, POISSON), "x", own(x), slope, 1e-12)


@pytest.mark.parametrize("hide", [lambda f: f, opaque])
@pytest.mark.parametrize(
    ("name", "function", "slope"),
    [
        ("income", lambda x: np.log(x + 1), lambda x: 1 / (x + 1)),
        ("income", lambda x: np.tanh(x / 50), lambda x: (1 - np.tanh(x / 50) ** 2) / 50),
        ("income", lambda x: np.log1p(np.sqrt(x) ** 2), lambda x: 1 / (x + 1)),
        ("age", lambda x: np.sin(np.pi * x / 2), lambda x: np.pi / 2 * np.cos(np.pi * x / 2)),
        ("age", lambda x: np.maximum(x - 30, 0), lambda x: np.heaviside(x - 30, 0.5)),
        ("age", lambda x: np.where(x > 20, x**2 - 400, 0), lambda x: 2 * x),
    ],
)
def test_each_row_has_its_own_scale_and_a_kink_no_warning(hide, name, function, slope):
    own, x = hide(function), DATA[name].to_numpy(float)
    assert_one_term(gj.glm(f"y ~ own({name})", DATA, POISSON), name, own(x), slope(x), 1e-8)


@pytest.mark.usefixtures("without_differences")
@pytest.mark.parametrize(
    ("term", "degree", "pieces"),
    [
        ("scale(x) + I(center(x)^2)", 2, 1),
        ("poly(x, 4)", 4, 1),
        ("poly(x, 3, raw=True)", 3, 1),
        ("bs(x, df=5)", 3, 3),
        ("bs(x, df=3, degree=1)", 1, 3),
        ("bs(x, df=6, degree=5)", 5, 2),
        ("ns(x, df=3)", 3, 3),
        ("cr(x, df=4) - 1", 3, 3),
    ],
)
def test_transforms_that_remember(term, degree, pieces):
    fit, x = gj.glm(f"y ~ {term}", DATA, POISSON), np.sort(DATA.x)
    knots = np.pad(np.quantile(x, np.linspace(0, 1, pieces + 1)), degree, "edge")
    curve = interpolate.make_lsq_spline(x, fit.predict({"x": x}, kind="link"), knots, degree)
    assert_allclose(fit.marginal_effects().estimate, np.mean(np.exp(curve(x)) * curve(x, 1)), rtol=1e-9)


def test_the_product_rule_and_an_offset():
    fit = gj.glm("y ~ x:log(x) + x:g + offset(sqrt(x))", DATA, POISSON)
    x, b = DATA.x, dict(zip(fit.names, np.asarray(fit.coef)))
    rate = b["x:log(x)"] * (np.log(x) + 1) + np.array([b[f"x:g[{g}]"] for g in DATA.g]) + 0.5 / np.sqrt(x)
    assert_allclose(fit.marginal_effects("x").estimate, np.mean(rate * np.asarray(fit.fitted)), rtol=1e-12)


def test_a_slope_through_the_trials():
    data = DATA.assign(s=np.minimum(DATA.y**2, DATA.age))
    for family in (gj.families.binomial(), gj.families.beta_binomial()):
        fit = gj.glm("cbind(s, age - s) ~ age", data, family)
        p = special.expit(np.asarray(fit.predict(kind="link")))
        expected = np.mean(p + data.age * p * (1 - p) * float(fit.coef[1]))
        assert_allclose(fit.marginal_effects().estimate, expected, rtol=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_errors_do_not_depend_on_the_unit_of_the_response(unit):
    family = gj.families.gamma(link="inverse")
    one, other = (gj.glm(f"I((y + 1) * {u}) ~ x", DATA, family).marginal_effects() for u in (1, unit))
    assert_allclose(other[["estimate", "se"]] / unit, one[["estimate", "se"]], rtol=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        "ifelse(x > 0.5, 1, 0)",
        "ifelse(x > 0.5, x + 0.001, x)",
        "ifelse(x > z, 1, 0)",
        "I(x * (x > 0.5))",
        "np.round(x, 6)",
        "bs(x, df=2, degree=0)",
        "step(x)",
        "z + offset(ifelse(x > 0.5, 1, 0))",
    ],
)
def test_a_jump_between_the_rows_warns(term):
    step = opaque(lambda x: np.exp(x) + 0.01 * (x > 0.7))  # noqa: F841
    with pytest.warns(gj.AccuracyWarning, match="jumps"):
        gj.glm(f"y ~ {term}", DATA, POISSON).marginal_effects("x")


def test_a_vertical_slope_is_no_number():
    with pytest.warns(gj.AccuracyWarning, match="vertical|no standard error"):
        assert gj.glm("y ~ sqrt(income)", DATA, POISSON).marginal_effects().estimate.isna().all()


@pytest.mark.filterwarnings("ignore::glmjax.ConvergenceWarning")
@pytest.mark.parametrize(("units", "empty"), [(6, 0), (6, 3), (200, 0), (200, 3)])
def test_a_level_of_zeros_adds_nothing_to_an_average(units, empty):
    random = np.random.default_rng(1)
    data = pd.DataFrame({"unit": np.arange(20 * units) % units, "x": random.normal(size=20 * units)})
    data["y"] = random.poisson(np.exp(1 + 0.3 * data.x)) * (data.unit != empty)
    fit, rest = (gj.glm("y ~ x + C(unit)", rows, POISSON) for rows in (data, data[data.unit != empty]))
    for covariance in (None, "HC0"):
        found, expected = (each.marginal_effects("x", covariance=covariance).se for each in (fit, rest))
        assert_allclose(found, expected * (1 - 1 / units), rtol=1e-5)
    with pytest.warns(gj.AccuracyWarning, match="no standard error"):
        assert fit.marginal_effects({"unit": [1, empty]}, kind="link").se.isna().all()


def test_separated_data_give_an_average_no_error():
    with pytest.warns(gj.ConvergenceWarning):
        fit = gj.glm("I(x > 0.5) ~ x", DATA, gj.families.binomial())
    with pytest.warns(gj.AccuracyWarning, match="no standard error"):
        assert fit.marginal_effects().se.isna().all()
