"""Summaries against exact theory and against direct counting."""

import pickle
from unittest.mock import Mock

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import glmjax as gj
from glmjax.estimation import engine
from tests.workbench.studies.examples import COEF, GAUSSIAN, X, draws, least_squares, regression

SD = 1.5 * np.sqrt(np.diag(np.linalg.inv(X.T @ X)))
MEASURES = ["bias", "empirical_se", "model_se", "rmse", "coverage", "power"]


@pytest.fixture(scope="module")
def slopes():
    grid = {"slope": [0, 1, 2]}
    return gj.study(regression, least_squares, truth=lambda slope: [1, slope], reps=400, seed=2, grid=grid)


def assert_within_monte_carlo_error(summary, **exact):
    for name, value in exact.items():
        assert (np.abs(summary[name] - value) < 3.5 * summary[f"{name}_mcse"]).all(), name


def test_eight_gaussian_rows_agree_with_exact_theory():
    result = gj.study_model(GAUSSIAN, X, COEF, true_dispersion=2.25, reps=100_000, seed=1)
    for level in (0.95, 0.8):
        summary, t = result.summary(level), stats.t.ppf((1 + level) / 2, 6)
        power = stats.ncf.sf(t**2, 1, 6, (COEF / SD) ** 2)
        exact = {"bias": 0, "empirical_se": SD, "model_se": SD, "rmse": SD, "coverage": level, "power": power}
        assert_within_monte_carlo_error(summary, **exact)
    assert summary["n_used"].tolist() == [100_000] * 2
    assert_allclose(summary["bias_mcse"], SD / np.sqrt(100_000), rtol=0.01)
    assert_allclose(np.linalg.lstsq(X, result.data(99_999)["y"])[0], result.estimates().coef[-1], rtol=1e-12)


def test_monte_carlo_errors_match_the_spread_between_studies():
    def in_closed_form(data):
        coef = np.linalg.pinv(X) @ data["y"]
        variance = ((data["y"] - X @ coef) ** 2).sum() / 6
        return {"coef": coef[0], "se": (variance * np.linalg.inv(X.T @ X)[0, 0]) ** 0.5, "df": 6}

    # The intercept has the same distribution in all 101 scenarios.
    grid = {"slope": np.linspace(0, 2, 101)}
    intercepts = gj.study(regression, in_closed_form, truth=1, reps=400, seed=2, grid=grid).summary()
    for name in MEASURES:
        assert stats.chi2.ppf(0.0005, 100) < 100 * intercepts[name].var() / np.mean(intercepts[f"{name}_mcse"] ** 2)
        assert stats.chi2.ppf(0.9995, 100) > 100 * intercepts[name].var() / np.mean(intercepts[f"{name}_mcse"] ** 2)


def test_the_table_holds_every_replicate(slopes):
    table = slopes.table()
    assert len(table) == 3 * 400 * 2
    rows = table.query("slope == 2 and coefficient == 'x1'")
    assert_array_equal(rows["estimate"], slopes.estimates(slope=2).coef[:, 1])
    assert set(table["status"]) == {"CONVERGED"}
    assert pickle.loads(pickle.dumps(slopes)).table().equals(table)
    with pytest.raises(gj.InputError, match="3 scenarios match"):
        slopes.estimates()


@pytest.mark.parametrize("wrap", [lambda same: same, jax.jit], ids=["plain", "jitted"])
def test_the_robust_strategy_is_not_even_traced_in_the_common_case(wrap, monkeypatch):
    monkeypatch.setattr(engine, "robust", None)
    analyse = wrap(lambda y: gj.fit(gj.families.gaussian(), np.ones(8), y))
    result = gj.study(lambda key: jax.random.normal(key, (8,)), analyse, reps=4)
    assert_allclose(result.estimates().coef[3], result.data(3).mean())


def test_a_fit_inside_a_further_jit_keeps_both_strategies(monkeypatch):
    monkeypatch.setattr(engine, "_both_strategies", Mock(side_effect=NotImplementedError))
    coef = jax.jit(lambda y: gj.fit(gj.families.gaussian(), np.ones(8), y).coef)
    with pytest.raises(NotImplementedError):
        gj.study(lambda key: jax.random.normal(key, (8,)), lambda y: 2 * coef(y))


def test_failures_are_counted_and_a_statistic_sees_the_final_fit():
    x = np.array([-2.0, -1.0, -0.5, 0.5, 1.0, 2.0])

    def generate(key):
        first, second = jax.random.split(key)
        y = jax.random.bernoulli(first, jax.nn.sigmoid(x)) * 1.0
        fault = jax.random.randint(second, (), 0, 10)
        return jnp.stack([x, (fault != 0) * x**2], 1), jnp.where(fault == 1, jnp.nan, y)

    def analyse(data):
        fit = gj.fit(gj.families.binomial(), *data)
        return {"ml": fit, "separated": fit.status == gj.Status.NO_MLE, "design": data[0][0, 1], "y": data[1]}

    with pytest.warns(gj.ConvergenceWarning, match="'ml' has .* NO_MLE, .* INVALID_INPUT, .* aliased"):
        result = gj.study(generate, analyse, truth=[1, 0], reps=400)
    y, aliased = result.estimates("y").coef, result.estimates("design").coef == 0
    invalid = np.isnan(y[:, 0])
    # With x and x² the fit is that of a line in x through the outcomes, flipped where x is negative.
    steps = np.diff(np.where(x > 0, y, 1 - y), axis=1)
    separated = ~invalid & np.where(aliased, ~steps.any(1), (steps >= 0).all(1) | (steps <= 0).all(1))
    assert_array_equal(result.estimates("separated").coef, separated)
    summary = result.summary().set_index(["analysis", "coefficient"])
    slope, used = summary.loc["ml", "x0"], ~(separated | invalid | aliased)
    assert (slope["n_no_mle"], slope["n_invalid_input"]) == (separated.sum(), invalid.sum())
    assert (slope["n_used"], slope["n_failed"]) == (used.sum(), (~used).sum())
    assert slope["n_aliased"] == (aliased & ~invalid).sum() > 0
    assert slope["bias"] == pytest.approx(result.estimates("ml").coef[used, 0].mean() - 1)
    assert summary.loc[("separated", "value"), "average"] == separated.mean()
    included = result.summary(include=[gj.Status.NO_MLE]).iloc[0]
    assert (included["n_used"], included["n_no_se"]) == ((~invalid & ~aliased).sum(), (separated & ~aliased).sum())
    assert f"{separated.sum()} NO_MLE" in repr(result)


def test_robust_errors_and_a_truth_for_each_analysis():
    def both(data):
        fit = least_squares(data)
        return {"plain": fit, "robust": (fit, fit.covariance("HC0"))}

    def mean(data):
        return {"coef": data["y"].mean(), "se": data["y"].std(ddof=1) / np.sqrt(8), "df": 7}

    truth = {"line": {"x1": 0, "x0": 1}, "mean": 1}
    result = gj.study(regression, {"line": both, "mean": mean}, truth=truth, reps=20_000, grid={"slope": [0.0]})
    y, solve = result.data(5)["y"], np.linalg.pinv(X)
    assert_allclose(result.estimates("line.robust").se[5] ** 2, solve**2 @ (y - X @ solve @ y) ** 2, rtol=1e-10)
    summary = result.summary()
    assert summary["truth"].tolist() == [1, 0, 1, 0, 1]
    assert_within_monte_carlo_error(summary.query("analysis != 'line.robust'"), coverage=0.95, bias=0)
    assert (summary.query("analysis == 'line.robust'")["coverage"] < 0.93).all()


def test_missing_standard_errors_are_counted():
    with pytest.warns(gj.ConvergenceWarning, match="no se"):
        result = draws(analyse=lambda u: {"coef": u[0], "se": jnp.sqrt(u[1] - 0.25)}, truth=0.5)
    row, uniform = result.summary().iloc[0], draws().estimates().coef
    assert (row["n_used"], row["n_no_se"]) == (200, (uniform[:, 1] < 0.25).sum())
    kept = uniform[uniform[:, 1] >= 0.25]
    assert row["coverage"] == np.mean(np.abs(kept[:, 0] - 0.5) <= stats.norm.ppf(0.975) * np.sqrt(kept[:, 1] - 0.25))


def test_plots_show_the_summary(slopes):
    matplotlib.use("Agg")
    from matplotlib import pyplot

    power = slopes.plot("power", coefficient="x1").axes[0].lines[-1]
    assert_array_equal(power.get_ydata(), slopes.summary().query("coefficient == 'x1'")["power"])
    curve = slopes.plot_distribution(slope=1).axes[1].lines[-1].get_xydata()
    assert_allclose(curve[:, 1], stats.norm.pdf(curve[:, 0], 1, np.median(slopes.estimates(slope=1).se[:, 1])))
    with pytest.raises(gj.InputError, match="no bias to plot"):
        draws().plot("bias")
    pyplot.close("all")
