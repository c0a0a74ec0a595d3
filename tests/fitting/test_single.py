import json
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, special, stats

import glmjax as gj
from tests.reference import newton_correction

RANDOM = np.random.default_rng(0)
N = 60
X = np.column_stack([np.ones(N), RANDOM.normal(size=(N, 2))])
MEAN = np.exp(X @ [0.7, 0.4, -0.3])
COUNTS, POSITIVE, BINARY = RANDOM.poisson(MEAN), RANDOM.gamma(3, MEAN / 3), RANDOM.random(N) < MEAN / (2 + MEAN)
POISSON, GAUSSIAN, GAMMA = gj.families.poisson(), gj.families.gaussian(), gj.families.gamma("log")


@pytest.mark.parametrize("method, path", [("newton", [8805.7, 9633.8, 9875.9]), ("fisher", [8805.7, 9959.2, 9892.4])])
def test_the_textbook_iterates_for_the_pressure_vessels(method, path):
    hours = gj.datasets.load("vessels")["hours"].to_numpy()
    model = gj.Model(gj.families.weibull("identity"), np.ones((49, 1)), hours, known={"shape": 2})
    fit = model.fit(method=method, start=[hours.mean()], trace=True)
    trace, theta = fit.trace, hours.mean()
    np.testing.assert_allclose(np.asarray(trace.coef)[:3, 0], path, atol=0.06)
    assert fit.coef[0] == trace.coef[-1, 0] == pytest.approx(9892.177, abs=5e-4)
    assert len(trace.loglik) == fit.iterations + 1 and (np.asarray(trace.step_size)[1:] == 1).all()
    assert trace.loglik[0] == pytest.approx(stats.weibull_min.logpdf(hours, 2, scale=theta).sum(), rel=1e-13)
    assert trace.score[0, 0] == pytest.approx(-98 / theta + 2 * (hours**2.0).sum() / theta**3)
    information = 196 / theta**2 if method == "fisher" else -98 / theta**2 + 6 * (hours**2.0).sum() / theta**4
    assert trace.information[0, 0, 0] == pytest.approx(information)


@pytest.mark.parametrize(
    "family, designs, y",
    [(gj.families.binomial("cloglog"), X, BINARY), (gj.families.weibull(), {"scale": X, "shape": X[:, :2]}, POSITIVE)],
    ids=["one parameter", "two parameters"],
)
def test_irls_has_the_iterates_of_fisher_scoring(family, designs, y):
    model = gj.Model(family, designs, y, weights=np.linspace(0.5, 2, N), offset=np.linspace(0, 0.3, N))
    fisher, irls = (model.fit(method=method, trace=True) for method in ("fisher", "irls"))
    assert fisher.iterations > 4
    np.testing.assert_allclose(np.asarray(irls.trace.coef)[:5], np.asarray(fisher.trace.coef)[:5], rtol=1e-11)
    np.testing.assert_allclose(irls.coef, model.fit().coef, rtol=1e-6)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("family, y", [(POISSON, COUNTS), (GAMMA, POSITIVE), (gj.families.weibull(), POSITIVE)])
def test_invariance_to_row_order_column_scale_and_repeated_rows(family, y, seed):
    random = np.random.default_rng(seed)
    fit, order, scales = gj.fit(family, X, y), random.permutation(N), 10 ** random.uniform(-8, 9, 3)
    changed = gj.fit(family, X[order] * scales, y[order])
    for name in ("coef", "se"):
        np.testing.assert_allclose(np.asarray(getattr(changed, name))[:3] * scales, getattr(fit, name)[:3], rtol=1e-6)
    times = random.integers(1, 3, N)
    weighted, repeated = gj.fit(family, X, y, weights=times), gj.fit(family, X.repeat(times, 0), y.repeat(times))
    np.testing.assert_allclose(weighted.coef, repeated.coef, rtol=1e-9)
    np.testing.assert_allclose(weighted.cov / weighted.dispersion, repeated.cov / repeated.dispersion, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-30, 1e-9, 1e12])
def test_the_units_of_y_do_not_matter(unit):
    for family in (GAUSSIAN, gj.families.gaussian("log"), GAMMA):
        fit, scaled = gj.fit(family, X, POSITIVE), gj.fit(family, X, POSITIVE * unit)
        wanted = fit.coef * unit if family is GAUSSIAN else fit.coef + np.array([np.log(unit), 0, 0])
        np.testing.assert_allclose(scaled.coef, wanted, rtol=1e-8)


def test_raw_polynomials_in_a_calendar_year_are_full_rank():
    year = np.repeat(np.arange(1990.0, 2020), 2)
    design = np.vander(year, 5, increasing=True)
    y = np.random.default_rng(1).poisson(np.exp(3 + np.sin(year / 4)))
    fit = gj.fit(POISSON, design, y)
    centred = gj.fit(POISSON, np.vander((year - 2005) / 16, 5, increasing=True), y)
    polynomial = np.polynomial.Polynomial(np.asarray(centred.coef), domain=[1989, 2021]).convert()
    np.testing.assert_allclose(fit.coef, polynomial.coef, rtol=1e-8)
    assert fit.se[4] == pytest.approx(float(centred.se[4]) / 16**4, rel=1e-6)


def test_later_columns_give_way():
    year = np.arange(1961.0, 2021)
    design = np.column_stack([year**0, year, year**2, (year - 2000) ** 2 / 7, X[:, 1]])
    fit = gj.fit(POISSON, design, COUNTS)
    assert fit.aliased.tolist() == np.isnan(fit.coef).tolist() == [False, False, False, True, False]
    kept = ~np.asarray(fit.aliased)
    coef = np.asarray(fit.coef)[kept]
    assert (np.abs(newton_correction("poisson", "log", design[:, kept], COUNTS, coef)) < 1e-8 * np.abs(coef)).all()
    assert fit.df_resid == N - 4


def test_more_columns_than_rows():
    design = np.random.default_rng(2).normal(size=(3, 5))
    design[:, 1] = 0
    fit = gj.fit(POISSON, design, [2, 5, 3])
    assert fit.aliased.tolist() == [False, True, False, False, True]
    np.testing.assert_allclose(
        np.asarray(fit.coef)[[0, 2, 3]], np.linalg.solve(design[:, [0, 2, 3]], np.log([2, 5, 3]))
    )


def test_kinds_of_dispersion():
    weights = np.linspace(1, 3, N)
    unscaled = np.linalg.inv(X.T * weights @ X)
    squares = weights @ (POSITIVE - X @ unscaled @ (X.T @ (weights * POSITIVE))) ** 2
    for options, dispersion in [
        ({}, squares / (N - 3)),
        ({"dispersion": "ml"}, squares / N),
        ({"dispersion": 2.5}, 2.5),
        ({"known": {"dispersion": 2.5}}, 2.5),
    ]:
        fit = gj.fit(GAUSSIAN, X, POSITIVE, weights=weights, **options)
        assert fit.dispersion == pytest.approx(dispersion, rel=1e-10)
        np.testing.assert_allclose(fit.cov, dispersion * unscaled, rtol=1e-9)
    assert fit.deviance == pytest.approx(squares)
    modelled = gj.fit(GAUSSIAN, {"mean": X, "dispersion": X[:, :1]}, POSITIVE, weights=weights)
    assert np.exp(modelled.coef_of("dispersion")) == pytest.approx(squares / N)
    assert modelled.names == ("x0", "x1", "x2", "dispersion:x0") and modelled.information == "observed"


def test_a_saturated_model_says_that_it_has_no_dispersion():
    with pytest.warns(gj.AccuracyWarning, match="degrees of freedom"):
        fit = gj.fit(GAUSSIAN, X[:3], POSITIVE[:3])
    np.testing.assert_allclose(fit.coef, np.linalg.solve(X[:3], POSITIVE[:3]))


def test_deviance_of_huge_counts_keeps_its_digits():
    case = json.loads((Path(__file__).parents[1] / "cases/hard/huge_values_a.json").read_text())
    design, y = np.array(case["X"]), np.array(case["y"], float)
    fit = gj.fit(POISSON, design, y)
    gap = np.exp(design @ np.asarray(fit.coef)) / y - 1
    assert fit.deviance == pytest.approx(2 * y @ (gap**2 / 2 - gap**3 / 3), rel=1e-6)


def test_running_out_of_iterations_is_reported():
    with pytest.warns(gj.ConvergenceWarning, match="MAX_ITER"):
        fit = gj.fit(POISSON, X, COUNTS, max_iter=1)
    assert (fit.status, fit.iterations, fit.converged) == (gj.Status.MAX_ITER, 1, False)


def test_a_fit_keeps_its_own_copy_of_the_data():
    design, y = X.copy(), COUNTS * 1.0
    fit = gj.fit(POISSON, design, y)
    design[:], y[:] = 0, 0
    assert fit.deviance == pytest.approx(float(gj.fit(POISSON, X, COUNTS).deviance))


def test_many_rows_with_a_column_that_the_pilot_misses():
    random = np.random.default_rng(3)
    design = np.column_stack([np.ones(40_000), random.normal(size=(40_000, 2))])
    y = random.poisson(np.exp(design @ [0.5, 0.3, 0.1]))
    for last in (design[:, 2], np.isin(np.arange(40_000), [1, 2, 3, 4])):
        design[:, 2] = last
        fit = gj.fit(POISSON, design, y)
        mean = np.exp(design @ np.asarray(fit.coef))
        np.testing.assert_allclose(design.T @ (y - mean), 0, atol=1e-7)
        np.testing.assert_allclose(fit.cov, np.linalg.inv(design.T * mean @ design), rtol=1e-5)
    design[39_999, 1] = np.nan
    with pytest.raises(gj.InputError, match="NaN in row 39999, column 1"):
        gj.fit(POISSON, design, y)


def test_a_ridge_identifies_aliased_columns_and_a_new_strength_compiles_nothing(compilations):
    design = np.column_stack([X[:, :2], X[:, 1]])
    for strength in (0.5, 7.0):
        compilations.clear()
        with gj.execution("compiled"):
            fit = gj.fit(GAUSSIAN, design, POSITIVE, dispersion=2.0, penalty=lambda b, s=strength: s * b @ b / 2)
        inverse = np.linalg.inv(design.T @ design / 2 + strength * np.eye(3))
        np.testing.assert_allclose(fit.coef, inverse @ design.T @ POSITIVE / 2, rtol=1e-9)
        np.testing.assert_allclose(fit.cov, inverse, rtol=1e-9)
    assert not compilations


@pytest.mark.parametrize("method", ["newton", "irls"])
def test_jeffreys_penalty_on_separated_data_and_a_noncanonical_link(method):
    y = X[:, 1] > 0

    def loss(coef):
        eta = X @ coef
        weights = np.exp(2 * stats.norm.logpdf(eta) - special.log_ndtr(eta) - special.log_ndtr(-eta))
        return -special.log_ndtr(np.where(y, eta, -eta)).sum() - np.linalg.slogdet(X.T * weights @ X)[1] / 2

    fit = gj.fit(gj.families.binomial("probit"), X, y, penalty="jeffreys", method=method)
    np.testing.assert_allclose(fit.coef, optimize.minimize(loss, np.zeros(3), jac="3-point", tol=1e-9).x, rtol=1e-5)
