"""A held coefficient equals an offset, wherever it stands and however the fit runs."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import glmjax as gj

F = gj.families
RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RANDOM.normal(size=90), "z": RANDOM.normal(size=90), "g": list("abc") * 30})
DATA["count"] = RANDOM.poisson(np.exp(0.5 + 0.3 * DATA.x))
DATA["time"] = np.exp(0.3 * DATA.x) * RANDOM.weibull(1.5, 90)
DATA["grade"] = np.digitize(DATA.x + RANDOM.logistic(size=90), [-1, 0.5])
X = np.column_stack([np.ones(90), DATA.x, DATA.z])


@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        ("count", F.poisson(), {}),
        ("count", F.poisson(), {"method": "irls", "trace": True}),
        ("time", F.gamma("log"), {"method": "fisher"}),
        ("time", F.weibull(), {}),
        ("grade", F.ordinal(), {}),
    ],
)
def test_a_held_slope_is_an_offset(response, family, options):
    held = gj.glm(f"{response} ~ x + z + g", DATA, family, fixed={"x": 0.2}, **options)
    offset = gj.glm(f"{response} ~ z + g + offset(0.2 * x)", DATA, family)
    free = np.array(held.names) != "x"
    assert held.coef[~free] == 0.2 and held.se[~free] == 0 and np.isnan(held.p_value[~free])
    assert_allclose(held.coef[free], offset.coef, atol=1e-7)
    assert_allclose(held.covariance("HC1")[free][:, free], offset.covariance("HC1"), rtol=1e-5, atol=1e-9)
    for name in "aic", "df_resid", "dispersion", "deviance", "null_deviance":
        assert_allclose(getattr(held, name), getattr(offset, name), rtol=1e-6, err_msg=name)
    assert_allclose(held.predict(DATA[:3], interval=True), offset.predict(DATA[:3], interval=True), rtol=1e-5)
    assert_allclose(held.profile("z").interval, offset.profile("z").interval, rtol=1e-5)
    assert_allclose(held.drop1().loc[["z", "g"]], offset.drop1(), rtol=1e-5)
    assert "Held by fixed=, and so not estimated: x." in held.summary()
    assert_allclose(pickle.loads(pickle.dumps(held)).aic, held.aic)


def test_a_held_constant_is_a_known_parameter():
    held = gj.glm("time ~ x", DATA, F.weibull(), fixed={"shape": 0.0})
    exponential = gj.glm("time ~ x", DATA, F.exponential())
    assert_allclose(held.coef[:2], exponential.coef, atol=1e-8)
    assert_allclose(held.aic, exponential.aic)
    free = gj.glm("time ~ x", DATA, F.weibull())
    test = gj.anova(held, free)
    assert_allclose([test.statistic, test.df], [2 * (free.loglik - exponential.loglik), 1])


def test_one_element_of_a_vector():
    held = gj.glm("grade ~ x", DATA, F.categorical(), fixed={"eta[1]:x": 0.4})

    def loss(free):
        eta = np.column_stack([np.zeros(90), free[0] + 0.4 * DATA.x, free[1] + free[2] * DATA.x])
        return -special.log_softmax(eta, 1)[np.arange(90), DATA.grade].sum()

    assert_allclose(np.delete(held.coef, 1), optimize.minimize(loss, np.zeros(3), tol=1e-10).x, atol=1e-5)
    assert held.edf == 3


def test_a_test_of_any_value():
    full, held = (gj.fit(F.gaussian(), X, DATA.time, fixed=fixed) for fixed in (None, {"x1": 0.1}))
    t = (full.coef[1] - 0.1) / full.se[1]
    for test in "lr", "score", "wald", "f":
        assert_allclose(gj.anova(held, full, test).statistic, t**2, rtol=1e-8, err_msg=test)


def test_holding_a_column_frees_its_copy():
    held = gj.fit(F.poisson(), X[:, [0, 1, 1]], DATA["count"], fixed={"x1": 1.0})
    plain = gj.fit(F.poisson(), X[:, :2], DATA["count"])
    assert not held.aliased.any()
    assert_allclose(held.coef[2], plain.coef[1] - 1)


def test_holding_the_slope_that_separates():
    y = DATA.x > 0
    assert gj.fit(F.binomial(), X, y, fixed={"x1": 2.0}).converged
    with pytest.warns(gj.ConvergenceWarning, match="NO_MLE"):
        gj.fit(F.binomial(), X, y, fixed={"x2": 2.0})


def test_all_held():
    fit = gj.fit(F.poisson(), X[:, :2], DATA["count"], fixed={"x0": 0.5, "x1": 0.3})
    assert_allclose(fit.aic, -2 * stats.poisson.logpmf(DATA["count"], np.exp(0.5 + 0.3 * DATA.x)).sum())


def test_with_a_lasso_and_with_jeffreys_prior():
    held = gj.glm("count ~ x + z + g", DATA, F.poisson(), fixed={"x": 0.2}, penalty=gj.ElasticNet(0.05))
    offset = gj.glm("count ~ z + g + offset(0.2 * x)", DATA, F.poisson(), penalty=gj.ElasticNet(0.05))
    assert_allclose(np.delete(held.coef, 1), offset.coef, atol=1e-8)
    # The prior stays that of the full model, as in a profile.
    profile = gj.fit(F.poisson(), X, DATA["count"], penalty="jeffreys").profile(1)
    held = gj.fit(F.poisson(), X, DATA["count"], penalty="jeffreys", fixed={"x1": profile.values[5]})
    assert_allclose(held.coef, profile.coef[5], atol=1e-6)


def test_a_long_factor_keeps_its_structure():
    data = pd.DataFrame({"site": pd.Categorical(np.arange(3600) % 180), "x": RANDOM.normal(size=3600)})
    data["y"] = RANDOM.poisson(np.exp(1 + 0.3 * data.x))
    held = gj.glm("y ~ x + site", data, F.poisson(), fixed={"x": 0.2, "site[T.7]": 0.5})
    offset = 0.2 * data.x + 0.5 * (data.site == 7)
    merged = data.assign(site=pd.Categorical(np.where(data.site == 7, 0, data.site)))
    plain = gj.glm("y ~ site", merged, F.poisson(), offset=offset)
    assert_allclose(held.table().loc[list(plain.names)], plain.table(), rtol=1e-6, atol=1e-8)
    assert_allclose(held.leverage(), plain.leverage(), rtol=1e-6)


def test_a_value_for_each_data_set_and_its_derivative():
    values, y = np.array([0.0, 0.2, 0.4]), DATA["count"].to_numpy()
    many = gj.fit_many(F.poisson(), X[:, :2], [y] * 3, fixed={"x1": values})
    rates = np.exp(values[:, None] * DATA.x.to_numpy())
    assert_allclose(many.coef, np.column_stack([np.log(y.sum() / rates.sum(1)), values]))
    assert_allclose(pickle.loads(pickle.dumps(many))[2].aic, many.aic[2])
    slopes = jax.jacfwd(lambda value: gj.fit(F.poisson(), X[:, :2], y, fixed={"x1": value}).coef)(0.2)
    assert_allclose(slopes, [-rates[1] @ DATA.x / rates[1].sum(), 1])


def test_all_reduced_models_are_one_program(compilations):
    fit = gj.glm("count ~ x + z + g", DATA, F.poisson())
    with gj.execution("compiled"):
        gj.glm("count ~ x + z + g", DATA, F.poisson(), fixed={"x": 0})
        compilations.clear()
        fit.drop1()
    assert not [name for name in compilations if "_estimate" in name]


def test_without_a_formula_each_column_is_a_term():
    table = gj.fit(F.poisson(), X, DATA["count"]).drop1()
    assert_allclose(table.loc[["x1", "x2"]], gj.glm("count ~ x + z", DATA, F.poisson()).drop1())


@pytest.mark.parametrize(
    ("fixed", "words"),
    [
        ({"xx": 1}, "Did you mean 'x'"),
        ({"scale": 1}, "Hold it by known="),
        ({"x": np.nan}, "one finite number"),
        ({"x": [1, 2]}, "one finite number"),
        (["x"], "Give a dict"),
    ],
)
def test_bad_input(fixed, words):
    with pytest.raises(gj.InputError, match=words):
        gj.glm("time ~ x", DATA, F.weibull(), fixed=fixed)
