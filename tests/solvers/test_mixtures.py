"""A mixture's components: which rows each gets, that they keep them, and spikes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import glmjax as gj
from glmjax.families import gaussian, mixture

TWO = mixture(gaussian(), gaussian())


def two_lines():
    random = np.random.default_rng(0)
    x = random.normal(size=120)
    return {"x": x, "y": np.where(np.arange(120) < 60, 6 + 2 * x, 0) + 0.5 * random.normal(size=120)}


def minus_loglik(coef, y, x=0.0, slope=0.0):
    first, first_spread, second, second_spread, logit = coef
    one = stats.norm.logpdf(y, first + slope * x, np.exp(first_spread / 2)) - np.logaddexp(0, -logit)
    other = stats.norm.logpdf(y, second, np.exp(second_spread / 2)) - np.logaddexp(0, logit)
    return -np.logaddexp(one, other).sum()


def test_components_that_differ_in_a_known_value_are_tried_in_every_order():
    y = np.concatenate(np.array([[10], [0]]) + [[0.5], [2]] * np.random.default_rng(4).normal(size=(2, 30)))
    at_truth = -minus_loglik([10, np.log(0.25), 0, np.log(4), 0], y)
    assert gj.glm("y ~ 1", {"y": y}, TWO, known={"dispersion_1": 0.25, "dispersion_2": 4}).loglik > at_truth


def test_a_weak_lasso_gives_the_slope_to_the_right_rows():
    data = two_lines()
    best = optimize.minimize(lambda p: minus_loglik(p[1:], data["y"], data["x"], p[0]), [2, 6, -1, 0, -1, 0])
    assert_allclose(gj.glm("y ~ x", data, TWO, penalty=gj.ElasticNet(1e-7), max_iter=25).loglik, -best.fun, atol=1e-5)
    path = gj.fit_path(TWO, "y ~ x", data, strengths=3, max_iter=25)
    assert_allclose(path[-1].loglik, -best.fun, atol=1e-3)
    assert abs(path.coef[0, 1]) < 1e-6 and (path.coef[:, 0] > 5).all()


@pytest.mark.parametrize("penalty", [None, gj.ElasticNet(0.01)])
def test_a_start_decides_which_component_is_which(penalty):
    data = two_lines()
    fit = gj.glm("y ~ x", data, TWO, formulas={"mean_2": "~ x"}, start=[5, 1, 0, 1, 0, 0, 0], penalty=penalty)
    assert_allclose(np.asarray(fit.coef)[[0, 1, 3, 4]], [6, 2, 0, 0], atol=0.2)


def test_a_profile_keeps_its_component():
    random = np.random.default_rng(1)
    y = random.normal(size=80) + 4 * (np.arange(80) < 24)
    fit = gj.glm("y ~ 1", {"y": y}, TWO)
    profile = fit.profile(4)
    assert (profile.coef[:, 0] < profile.coef[:, 2]).all()
    for limit in profile.interval:
        held = optimize.minimize(lambda p, limit=limit: minus_loglik([*p, limit], y), fit.coef[:4])
        assert_allclose(2 * (fit.loglik + held.fun), stats.chi2.ppf(0.95, 1), atol=1e-5)


def test_a_regular_maximum_is_preferred_to_a_spike_and_a_spike_is_reported():
    random = np.random.default_rng(6)
    y = np.append(random.normal(size=50) + 3 * (random.random(50) < 0.4), [1.5, 1.5001, 1.5003])
    regular = gj.glm("y ~ 1", {"y": y}, TWO)
    assert regular.converged and abs(regular.coef[1] - regular.coef[3]) < 2 * np.log(8)
    with pytest.warns(gj.ConvergenceWarning, match="mean_2 and dispersion_2 is a spike"):
        spike = gj.glm("y ~ 1", {"y": y}, TWO, start=[1, 1, 1.5001, -17, 3])
    assert spike.status == gj.Status.BOUNDARY and spike.loglik > regular.loglik


@pytest.mark.parametrize(("place", "rows"), [(9, 4), (0.5, 40)])
def test_a_tight_cluster_that_stands_apart_or_has_many_rows_is_no_spike(place, rows):
    random = np.random.default_rng(0)
    tight = place + 0.02 * random.normal(size=rows)
    fit = gj.glm("y ~ 1", {"y": np.append(random.normal(size=60), tight)}, TWO)
    assert fit.converged
    assert_allclose(fit.coef[2], tight.mean(), atol=0.005)
