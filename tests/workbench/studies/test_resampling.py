import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import glmjax as gj
from tests.workbench.studies.examples import COEF, GAUSSIAN, X

RANDOM = np.random.default_rng(3)
DESIGN = np.column_stack([np.ones(31), RANDOM.normal(size=31)])
WEIGHTS = np.append(0, RANDOM.uniform(0.5, 3, 30))
OFFSET = RANDOM.normal(size=31)
Y = np.append(np.nan, (DESIGN @ COEF + OFFSET + RANDOM.normal(size=31))[1:])


@pytest.fixture(scope="module")
def fit():
    return gj.fit(GAUSSIAN, DESIGN, Y, weights=WEIGHTS, offset=OFFSET)


def test_the_parametric_bootstrap_recovers_exact_gaussian_inference(fit):
    result = gj.bootstrap(fit, "parametric", reps=40_000)
    se = np.asarray(fit.se)
    assert_allclose(result.se, se, rtol=3.5 / np.sqrt(80_000))
    # The Monte Carlo error of a 2.5% quantile is here about 0.015 standard errors.
    assert_allclose((result.confint(method="studentized") - np.asarray(fit.confint())) / se[:, None], 0, atol=0.05)
    for method in ("percentile", "basic"):
        reach = (result.confint(method=method) - np.asarray(fit.coef)[:, None]) / se[:, None]
        assert_allclose(reach, [[-1.96, 1.96]] * 2, atol=0.05)


def test_cases_are_whole_rows_and_keep_the_degrees_of_freedom(fit):
    result = gj.bootstrap(fit, reps=5000, seed=1)
    data = result.data(11)
    rows = np.array([np.flatnonzero(y == Y)[0] for y in np.asarray(data["y"])])
    assert len(set(rows)) < len(rows) == 30

    def refit(rows):
        root = np.sqrt(WEIGHTS[rows])
        design = DESIGN[rows] * root[:, None]
        coef, squares = np.linalg.lstsq(design, (Y - OFFSET)[rows] * root)[:2]
        return coef, np.sqrt(squares / 28 * np.diag(np.linalg.inv(design.T @ design)))

    assert_allclose([result.coef[11], result.estimates().se[11]], refit(rows), rtol=1e-10)
    by_numpy = np.std([refit(RANDOM.integers(1, 31, 30))[0] for _ in range(5000)], axis=0)
    assert_allclose(result.se, by_numpy, rtol=0.06)


def test_what_cannot_be_drawn_is_refused(fit):
    poisson = gj.families.poisson()
    for call, message in [
        (lambda: gj.bootstrap(fit, "wild"), "kind of bootstrap"),
        (lambda: gj.bootstrap(DESIGN), "takes one fit"),
        (lambda: gj.study_model(GAUSSIAN, X, COEF), "needs true_dispersion"),
        (lambda: gj.study_model(GAUSSIAN, X, [1.0], true_dispersion=1), "each of x0, x1"),
        (lambda: gj.study_model(GAUSSIAN, X * np.nan, COEF, true_dispersion=1), "NaN|nan|missing"),
        (lambda: gj.study_model(poisson, X, COEF, true_dispersion=2), "no dispersion"),
        (lambda: gj.study_model(poisson, X, COEF, weights=np.full(8, 3)), "Repeat the rows"),
        (
            lambda: gj.study_model(gj.families.censored(gj.families.exponential()), X, COEF, known={"event": 1}),
            "censoring",
        ),
    ]:
        with pytest.raises(gj.InputError, match=message):
            call()


def test_a_lost_level_costs_only_the_coefficients_that_it_touches():
    # The reference level has one row. Level c has two, and runs off where only its count of 0 is drawn.
    g = np.array(["a", "c", "c", *"b" * 28])
    x, y = DESIGN[:, 1], np.append([3, 2, 0], np.random.default_rng(0).poisson(5, 28))
    fit = gj.glm("y ~ g + x", {"y": y, "g": g, "x": x}, gj.families.poisson())
    with pytest.warns(gj.ConvergenceWarning, match="to 40"):
        result = gj.bootstrap(fit, reps=40)
    assert (result.estimates().status == gj.Status.NO_MLE).any()
    for replicate, coef in enumerate(result.coef):
        rows = np.array(
            [np.flatnonzero(x == each)[0] for each in np.asarray(result.data(replicate)["X"]["mean"])[:, 3]]
        )
        assert np.isfinite(coef).tolist() == [0 in rows, 0 in rows, 0 in rows and 1 in rows, True]

        def profile_score(slope, rows=rows):
            groups = [rows[g[rows] == level] for level in set(g[rows])]
            return sum(y[i] @ (x[i] - np.average(x[i], weights=np.exp(slope * x[i]))) for i in groups)

        assert_allclose(coef[3], optimize.brentq(profile_score, -3, 3), atol=1e-6)
    assert result.summary()["n_used"].tolist() == np.isfinite(result.coef).sum(0).tolist()
