"""Curves by group, survival curves and rootograms draw the right numbers."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import glmjax as gj
from glmjax import families

R = json.loads((Path(__file__).parents[1] / "families" / "from_r.json").read_text())
GEHAN, EVENT = pd.DataFrame(R["gehan"]), {"event": "cens"}


def steps(ax):
    return np.array(ax.lines[0].get_data())[:, 1:-1]


def test_survival_over_the_kaplan_meier_curve():
    grouped = GEHAN.groupby(["time", "cens", "treat"], as_index=False).size()
    fit = gj.glm("time ~ treat", grouped, families.censored(families.weibull()), known=EVENT, frequencies="size")
    ax, (intercept, _, log_scale) = fit.plot_survival("treat", ax=Figure().subplots()), R["weibull"]["coef"]
    assert_allclose(steps(ax), list(R["kaplan_meier"].values()))
    times, fitted = ax.lines[2].get_data()
    assert_allclose(fitted, stats.weibull_min.sf(times, np.exp(-log_scale), scale=np.exp(intercept)), rtol=1e-6)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["6-MP", "control"]


def test_delayed_entry_leaves_the_risk_sets():
    family = families.censored(families.truncated(families.exponential(), low="entry"))
    ax = gj.glm("time ~ 1", GEHAN, family, known=EVENT | {"entry": "time / 2"}).plot_survival(ax=Figure().subplots())
    assert_allclose(steps(ax), list(R["delayed_entry"].values()), atol=1e-12)
    times, fitted = ax.lines[2].get_data()
    assert_allclose(fitted, np.exp(-(times - 0.5) * GEHAN.cens.sum() / (GEHAN.time / 2).sum()), rtol=1e-6)


def test_turnbull_of_current_status_data_pools_the_violators():
    # Of four rows inspected at each of the times 1, 2 and 3, the numbers that had failed are 2, 1 and 3.
    data = {"lower": [0, 1, 0, 2, 0, 3], "upper": [1, np.inf, 2, np.inf, 3, np.inf], "n": [2, 2, 1, 3, 3, 1]}
    family = families.interval_censored(families.exponential())
    fit = gj.glm("lower ~ 1", data, family, known={"upper": "upper"}, frequencies="n")
    assert_allclose(steps(fit.plot_survival(ax=Figure().subplots()))[1], [5 / 8, 5 / 8, 1 / 4], atol=1e-6)


def test_rootogram():
    ax = gj.fit(families.poisson(), np.ones(5), [1, 1, 3, 3, 7]).plot_rootogram(4, ax=Figure().subplots())
    assert_allclose([bar.get_height() ** 2 for bar in ax.patches], [0, 2, 0, 2, 0], atol=1e-12)
    assert_allclose([(bar.get_y() + bar.get_height()) ** 2 for bar in ax.patches], 5 * stats.poisson.pmf(range(5), 3))
    assert "1 larger" in ax.get_xlabel()
    with pytest.raises(gj.InputError, match="continuous"):
        gj.fit(families.gaussian(), np.ones(3), [1, 2, 4]).plot_rootogram()


def test_a_curve_for_each_group():
    fit = gj.glm("time ~ pair * treat", GEHAN, families.gaussian())
    for ax in (fit.plot_curve(x, by="treat", ax=Figure().subplots()) for x in (None, GEHAN.pair)):
        assert [line.get_label() for line in ax.lines] == ["6-MP", "control"]
        for line, (_, own) in zip(ax.lines, GEHAN.groupby("treat")):
            assert_allclose(line.get_ydata(), np.polyval(np.polyfit(own.pair, own.time, 1), line.get_xdata()))
    with pytest.raises(gj.InputError, match="21 different values"):
        fit.plot_curve("treat", by="pair")
