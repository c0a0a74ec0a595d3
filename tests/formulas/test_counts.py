"""A formula sees a table of counts as it would the repeated rows, and finds the trials of new rows."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmjax as gj

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RANDOM.normal(size=60), "q": RANDOM.uniform(0, 5, 60), "g": ["a"] * 35 + ["b"] * 25})
TABLE["n"] = np.where(TABLE.q > 3.5, 9, 1) * np.where(TABLE.g == "b", 3, 1) * (TABLE.q.min() < TABLE.q)
TABLE["y"] = RANDOM.poisson(np.exp(1 + 0.4 * np.sin(2 * TABLE.q)))
TABLE.loc[5, "x"] = np.nan
ROWS = TABLE.loc[TABLE.index.repeat(TABLE.n)].reset_index(drop=True)


@pytest.fixture(autouse=True)
def _eagerly():
    with gj.execution("eager"):
        yield


def both(formula, family=None, **options):
    family = family or gj.families.poisson()
    return gj.glm(formula, TABLE, family, frequencies="n", **options), gj.glm(formula, ROWS, family, **options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ I(q > np.median(q)) + I(x > x.mean())", {}),
        ("y ~ pd.qcut(q, 3) + x.fillna(x.mean())", {}),
        ("y ~ q.rank() + scale(q / q.sum()) + offset(q / q.std())", {}),
        ("y > np.median(y) ~ x", {"weights": "q / q.mean()"}),
        ("y ~ bs(q, df=5)", {}),
    ],
)
def test_summaries_of_a_column_are_those_of_the_observations(formula, options):
    table, rows = both(formula, **options)
    assert table.names == rows.names
    assert_allclose(table.table(), rows.table(), rtol=1e-6, atol=1e-12)


def test_what_would_differ_within_a_row_warns():
    with pytest.warns(gj.DataWarning, match="without their frequencies"):
        gj.glm("y ~ np.cumsum(q)", TABLE, gj.families.poisson(), frequencies="n")


def test_added_terms_see_the_frequencies():
    table, rows = (
        fit.add1(["ns(q, df=3)", "I(q > np.median(q))", "g:I(x > x.mean())"]) for fit in both("y ~ g + I(x > x.mean())")
    )
    assert_allclose(table, rows, rtol=1e-6)


def test_a_table_may_have_one_row_for_each_level():
    data = {"g": [letter * 3 for letter in "abcdefghijkl"], "y": np.arange(1, 13)}
    fit = gj.glm("y ~ g - 1", data, gj.families.poisson(), frequencies=5)
    assert_allclose(fit.se, (5 * data["y"]) ** -0.5, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "family"), [("y ~ x + q + g", gj.families.poisson()), ("pmin(y, 3) ~ x + g", gj.families.ordinal())]
)
def test_curves_hold_the_typical_observation(formula, family):
    matplotlib.use("Agg")
    axes = [fit.plot_curve("x") for fit in both(formula, family)]
    table, rows = ([line.get_xydata() for line in ax.lines if line.get_linestyle() == "-"] for ax in axes)
    assert table
    assert_allclose(table, rows, rtol=1e-6)
    matplotlib.pyplot.close("all")


@pytest.mark.parametrize("response", ["cbind(s, N - s)", "cbind(N * share, N * (1 - share))"])
def test_new_rows_need_no_outcome_to_tell_their_trials(response):
    data = {"s": [2, 4], "share": [0.25, 0.25], "N": [8, 16]}
    fit = gj.glm(f"{response} ~ 1", data, gj.families.binomial())
    assert_allclose(fit.predict({"N": [4, 100, np.nan]}), [1, 25, np.nan])
    assert_allclose(fit.predict({"N": [4, 100], "s": [np.nan, 3], "share": [np.nan, 1]}), [1, 25])
    assert_allclose(fit.predict({"N": [4]}, known={"trials": 8}), [2])
    assert_allclose(fit.predict({"s": [1], "share": [1]}), [0.25])


def test_an_intercept_that_the_cuts_hold_leaves_predictions_determined():
    data = TABLE.assign(y=np.minimum(TABLE.y, 3))
    fit = gj.glm("y ~ 0 + g", data, gj.families.ordinal())
    expected = gj.glm("y ~ g", data, gj.families.ordinal()).predict(data, kind="probabilities")
    assert_allclose(fit.predict(data, kind="probabilities"), expected, rtol=1e-6)
    fit = gj.glm("y ~ offset(q)", data, gj.families.ordinal())
    assert_allclose(fit.predict(data, kind="probabilities"), fit.predict(kind="probabilities"))
