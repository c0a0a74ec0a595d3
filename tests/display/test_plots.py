import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

import glmjax as gj
from tests.inference.examples import DATA, R, fitted


def test_diagnostics_show_rs_standardised_residuals():
    axes = Figure().subplots(2, 2)
    assert fitted("gamma").plot(axes) is axes
    expected = R["gamma"]
    scale = np.sqrt(float(fitted("gamma").dispersion) * (1 - np.array(expected["leverage"])))
    assert_allclose(axes[0, 0].collections[0].get_offsets()[:, 1], expected["residuals"]["deviance"] / scale, atol=1e-6)
    points = np.column_stack([expected["leverage"], expected["residuals"]["pearson"] / scale])
    assert_allclose(axes[1, 1].collections[0].get_offsets(), points, atol=1e-6)


def test_counts_get_quantile_residuals():
    assert "quantile" in fitted("poisson").plot(Figure().subplots(2, 2))[0, 0].get_ylabel()


def test_the_curve_of_a_binomial_is_a_proportion():
    ax = fitted("binomial").plot_curve("x", ax=Figure().subplots())
    (x, y), (intercept, slope, other) = ax.lines[0].get_data(), R["binomial"]["coef"]
    assert_allclose(y, special.expit(intercept + slope * x + other * np.sort(DATA.z)[30]), rtol=1e-6)
    assert_allclose(ax.collections[-1].get_offsets()[:, 1], DATA.wins / DATA.trials)
    with pytest.raises(gj.InputError, match="which predictor"):
        fitted("binomial").plot_curve()


def test_the_profile_crosses_the_cutoff_at_its_limits():
    x, y = fitted("poisson").profile("x").plot(Figure().subplots()).lines[0].get_data()
    assert_allclose(np.interp(R["poisson"]["profile"][1], x, y), -3.841459 / 2, rtol=1e-3)


@pytest.mark.parametrize(("term", "order"), [("g", "bca"), ("C(g, contr.poly)", "bca"), ("relevel(g, 'a')", "abc")])
def test_levels_are_drawn_in_the_order_of_the_fit(term, order):
    data = DATA.assign(g=pd.Categorical(list("abc") * 20, list("bca")), on=True)
    fit = gj.glm(f"count ~ {term} + offset(0 * on)", data, gj.families.poisson())
    ax = fit.plot_curve("g", ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == list(order)
    assert_allclose(ax.lines[0].get_ydata(), data.groupby("g", observed=True)["count"].mean()[list(order)], rtol=1e-6)
    assert_allclose(ax.collections[-1].get_offsets()[:, 0], [order.index(level) - 0.1 for level in data.g])


def test_a_pickled_formula_fit_says_that_its_curve_is_of_one_column():
    fit = gj.glm("cases ~ quarter + I(quarter**2)", gj.datasets.load("aids"), gj.families.poisson())
    with pytest.warns(gj.DataWarning, match="lost in pickling"):
        pickle.loads(pickle.dumps(fit)).plot_curve("quarter", ax=Figure().subplots())


def test_a_rootogram_of_trials_that_differ_by_row():
    y, trials = np.array([1, 2, 4, 3]), np.array([3, 4, 5, 8])
    fit = gj.fit(gj.families.binomial(), np.ones(4), y, known={"trials": trials})
    tops = [bar.get_y() + bar.get_height() for bar in fit.plot_rootogram(ax=Figure().subplots()).patches]
    np.testing.assert_allclose(tops, np.sqrt(stats.binom.pmf(np.arange(5)[:, None], trials, 0.5).sum(1)), rtol=1e-7)
