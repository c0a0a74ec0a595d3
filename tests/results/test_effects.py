import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import glmjax as gj
from tests.results.analyses import BIRTHWT, BUDWORM, LEUK, PANEL, WIDE, R

BINOMIAL = gj.families.binomial()


@pytest.fixture
def birthwt():
    return gj.glm(WIDE, BIRTHWT, BINOMIAL)


def assert_as(table, expected):
    assert_allclose(table[["estimate", "se"]], np.atleast_2d(expected), rtol=1e-6)


def test_birthwt_effects(birthwt, compilations):
    table, r = birthwt.marginal_effects(["age", "lwt", "race"]), R["birthwt"]
    assert list(table.index) == ["age", "lwt", "race[other - black]", "race[white - black]"]
    assert_as(table, [r["age"], r["lwt"], *r["race"]])
    assert_as(birthwt.marginal_effects("lwt", covariance="HC1"), r["lwt_robust"])
    assert_as(birthwt.marginal_effects("age", by="ftv"), r["age_by_ftv"])
    assert_as(birthwt.marginal_effects("smoke", at={"lwt": [100, 150]}), r["smoke_at"])
    assert_as(birthwt.marginal_effects("age", at={"ftv": ["none", "one", "two"]}, kind="link"), r["trend"])
    assert len(birthwt.marginal_effects()) == 8
    assert not compilations


def test_a_column_acts_through_every_parameter():
    fit = gj.glm("time ~ log(wbc)", LEUK, gj.families.weibull(), formulas={"shape": "~ log(wbc)"})
    x = LEUK.wbc.to_numpy()

    def slope(b):
        mean = np.exp(b[0] + b[1] * np.log(x)) * special.gamma(1 + (power := np.exp(-b[2] - b[3] * np.log(x))))
        return np.mean(mean * (b[1] - special.digamma(1 + power) * power * b[3]) / x)

    coef = np.array(fit.coef)
    gradient = np.array([slope(coef + step) - slope(coef - step) for step in 1e-6 * np.eye(4)]) / 2e-6
    assert_as(fit.marginal_effects(), [slope(coef), np.sqrt(gradient @ np.array(fit.cov) @ gradient)])


def test_a_spline_up_to_its_boundary():
    spline, cubic = (
        gj.glm(f"y ~ {terms}", PANEL, gj.families.poisson()) for terms in ("bs(x, df=3)", "x + I(x**2) + I(x**3)")
    )
    for x in (PANEL.x.min(), 0.0, PANEL.x.max()):
        expected = cubic.delta(lambda b, x=x: b[1] + 2 * b[2] * x + 3 * b[3] * x**2)
        assert_as(spline.marginal_effects(at={"x": x}, kind="link"), expected[["estimate", "se"]])


def test_rows_count_by_their_frequencies_and_trials():
    counts = BIRTHWT.value_counts(["low", "age", "race"]).reset_index()
    short, long = (
        gj.glm("low ~ age * race", counts, BINOMIAL, frequencies="count"),
        gj.glm("low ~ age * race", BIRTHWT, BINOMIAL),
    )
    assert_allclose(short.marginal_effects(), long.marginal_effects(), rtol=1e-6)
    fit = gj.glm("cbind(dead, 20 - dead) ~ ldose", BUDWORM, BINOMIAL)
    assert_as(fit.marginal_effects(), 20 * fit.marginal_effects(kind="prob")[["estimate", "se"]])


def test_steps_are_compared_and_have_no_slope():
    fit = gj.glm("low ~ I(age > 25) + np.floor(lwt / 50)", BIRTHWT, BINOMIAL)
    assert_as(fit.marginal_effects({"age": [20, 30]}, kind="link"), [fit.coef[1], fit.se[1]])
    with pytest.raises(gj.InputError, match="no slope"):
        fit.marginal_effects("age")
    with pytest.warns(gj.AccuracyWarning, match="jumps"):
        fit.marginal_effects("lwt")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"variables": "height"}, "column of the model"),
        ({"at": {"ht": True}}, "column of the model"),
        ({"at": {"race": "green"}}, "not among the model's levels"),
        ({"at": "mean"}, "maps columns"),
        ({"by": "ward"}, "no column 'ward'"),
        ({"kind": "odds"}, "kind of prediction"),
    ],
)
def test_requests_that_make_no_sense(birthwt, options, words):
    with pytest.raises(gj.InputError, match=words):
        birthwt.marginal_effects(**options)


def test_a_transform_of_all_rows_is_refused():
    with pytest.raises(gj.InputError, match="depends on other rows"):
        gj.glm("low ~ I(age - age.mean())", BIRTHWT, BINOMIAL).marginal_effects()


def test_the_pictures_show_the_tables(birthwt):
    matplotlib.use("Agg")
    ax, table = birthwt.plot_coefficients(level=0.9), birthwt.table(0.9)[1:]
    assert [label.get_text() for label in ax.get_yticklabels()] == list(table.index)
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], table[["lower", "upper"]])
    assert_allclose(birthwt.plot_effects("lwt").lines[1].get_xdata(), R["birthwt"]["lwt"][0], rtol=1e-6)
    ax = birthwt.plot_effects("age", by="ftv")
    assert_allclose(
        [line.get_xdata()[0] for line in ax.lines[1:]], np.array(R["birthwt"]["age_by_ftv"])[:, 0], rtol=1e-6
    )
    ax = birthwt.plot_effects("smoke", at={"lwt": [100, 110, 120, 130, 150]})
    assert_allclose(ax.lines[1].get_ydata()[[0, -1]], np.array(R["birthwt"]["smoke_at"])[:, 0], rtol=1e-6)
    matplotlib.pyplot.close("all")


def test_an_effect_for_each_category():
    fit = gj.glm("ftv ~ age + smoke", BIRTHWT, gj.families.categorical())
    X = np.column_stack([np.ones(len(BIRTHWT)), BIRTHWT.age, BIRTHWT.smoke])

    def slopes(b):
        B = jnp.vstack([jnp.zeros(3), b.reshape(2, 3)])
        p = jax.nn.softmax(X @ B.T)
        return (p * (B[:, 1] - (p @ B[:, 1])[:, None])).mean(0)

    table = fit.marginal_effects("age", kind="probabilities")
    assert list(table.index) == [("age", "none"), ("age", "one"), ("age", "two")]
    assert_as(table, fit.delta(slopes)[["estimate", "se"]])


def test_a_table_too_long_is_refused(monkeypatch):
    data = {"g": [f"g{i // 3}" for i in range(1500)], "x": np.sin(np.arange(1500)), "y": np.cos(np.arange(1500))}
    fit = gj.glm("y ~ x + g", data, gj.families.gaussian())
    with pytest.raises(gj.InputError, match="g has 500 levels"):
        fit.marginal_effects()
    assert_allclose(fit.marginal_effects("x").estimate, fit.coef[1], rtol=1e-6)
    monkeypatch.setattr("glmjax.backend.memory.available_memory", lambda: 1e8)
    with pytest.raises(gj.InputError, match="A table of 249,500 effects"):
        fit.marginal_effects("g", by="g")
