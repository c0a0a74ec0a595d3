"""Folds hold observations, and the standard error of their loss is that of a deviance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import glmjax as gj

F = gj.families
RANDOM = np.random.default_rng(0)
X = np.column_stack([np.ones(30), RANDOM.normal(size=(30, 2))])
COUNTS, WEIGHTS = RANDOM.integers(0, 5, 30), RANDOM.uniform(0.5, 2, 30)
LABELS, STRENGTHS = np.arange(30) % 3, [0.3, 0.05]


@pytest.fixture(autouse=True)
def _eager():
    with gj.execution("eager"):
        yield


@pytest.mark.parametrize("folds", [3, LABELS], ids=["dealt", "labelled"])
@pytest.mark.parametrize("family, values", [(F.binomial(), 2), (F.poisson(), 9), (F.ordinal(), 3)], ids=str)
def test_frequencies_equal_repeated_rows(family, values, folds):
    y, rows = np.arange(30) // 3 % values, np.repeat(np.arange(30), COUNTS)
    design = X[:, values == 3 :]
    table = gj.fit_path(family, design, y, strengths=STRENGTHS, folds=folds, weights=WEIGHTS, frequencies=COUNTS)
    folds = folds[rows] if np.ndim(folds) else folds
    repeated = gj.fit_path(family, design[rows], y[rows], strengths=STRENGTHS, folds=folds, weights=WEIGHTS[rows])
    assert_allclose([table.loss, table.loss_se], [repeated.loss, repeated.loss_se], rtol=1e-5)


def test_a_huge_table_has_the_loss_of_its_shares():
    design, cells = np.array([[1, 0], [1, 0], [1, 1], [1, 1]]), np.array([6, 4, 3, 7])
    path = gj.fit_path(F.binomial(), design, [0, 1, 0, 1], strengths=[9, 0], folds=5, frequencies=cells * 10**10)
    entropies = [stats.entropy([9, 11]), (stats.entropy([6, 4]) + stats.entropy([3, 7])) / 2]
    assert_allclose(path.loss, entropies, rtol=1e-8)


def test_the_standard_error_is_that_of_the_deviance():
    offset = np.linspace(-2, 5, 30)
    y = np.random.default_rng(1).poisson(np.exp(offset + 0.2 * X[:, 1]))
    path = gj.fit_path(F.poisson(), X, y, strengths=[0.3], folds=LABELS, offset=offset, weights=WEIGHTS)
    halves, totals = [], np.bincount(LABELS, WEIGHTS)
    for held in np.arange(3)[:, None] == LABELS:
        rest = {"offset": offset[~held], "weights": WEIGHTS[~held], "penalty": gj.ElasticNet(0.3)}
        mean = np.exp(X @ np.asarray(gj.fit(F.poisson(), X[~held], y[~held], **rest).coef) + offset)
        halves.append(np.average(special.kl_div(y, mean)[held], weights=WEIGHTS[held]))
    assert_allclose(path.loss_se, np.sqrt(np.cov(halves, aweights=totals, ddof=0) / 2), rtol=1e-6)


def test_the_standard_error_is_free_of_the_units_of_each_row():
    y, units = np.exp(X[:, 1] + np.random.default_rng(1).normal(size=30)), np.geomspace(1, 1e6, 30) ** LABELS
    options = {"strengths": STRENGTHS, "folds": LABELS}
    plain = gj.fit_path(F.weibull(), X, y, **options)
    scaled = gj.fit_path(F.weibull(), X, y * units, offset=np.log(units), **options)
    assert_allclose(scaled.loss_se, plain.loss_se, rtol=1e-5)


@pytest.mark.parametrize("family", [F.categorical(), F.ordinal()], ids=str)
def test_a_rare_category_is_in_every_training_set(family):
    for first in range(0, 8, 2):
        y = np.arange(30) % 2
        y[first : first + 2] = 2
        assert np.isfinite(gj.fit_path(family, X[:, family.name == "ordinal" :], y, strengths=[0.3], folds=2).loss)
