import jax.numpy as jnp
import numpy as np
import pytest

import glmjax as gj
from tests.reference import separated

POISSON, LOGISTIC = gj.families.poisson(), gj.families.binomial()
FOUR = np.column_stack([np.ones(4), [-2, -1, 2, 0], [1, -1, 0, 2]])


def test_the_four_counts():
    assert gj.check_existence(POISSON, FOUR, [1, 2, 1, 0]).exists
    found = gj.check_existence(POISSON, FOUR, [1, 2, 0, 0])
    np.testing.assert_allclose(found.direction, [-1, -2 / 3, -1 / 3])
    assert not found.exists and found.separated.tolist() == [False, False, True, True]
    with pytest.warns(gj.ConvergenceWarning, match="x0 → -inf, x1 → -inf, x2 → -inf.*jeffreys"):
        fit = gj.fit(POISSON, FOUR, [1, 2, 0, 0])
    assert fit.status == gj.Status.NO_MLE and np.isnan(fit.se).all()


@pytest.mark.parametrize("family", [POISSON, LOGISTIC], ids=lambda family: family.name)
def test_statuses_agree_with_the_linear_program_on_a_thousand_problems(family):
    random = np.random.default_rng(0)
    X = np.where(
        random.random((1000, 1, 3)) < 0.6, random.integers(-1, 2, (1000, 9, 3)), random.normal(size=(1000, 9, 3))
    )
    X[..., 0] = 1
    mean = np.exp(X @ [-0.9, 0.8, -0.5])
    Y = random.poisson(mean) if family is POISSON else 1 * (random.random(mean.shape) < mean / (1 + mean))
    with pytest.warns(gj.ConvergenceWarning, match="NO_MLE"):
        many = gj.fit_many(family, X, Y)
    wanted = np.array([separated(x, (y == 1) * (family is LOGISTIC) - 1.0 * (y == 0)) for x, y in zip(X, Y)])
    assert 200 < wanted.sum() < 800
    np.testing.assert_array_equal(many.status, np.where(wanted, gj.Status.NO_MLE, gj.Status.CONVERGED))
    for x, y, no_maximum in zip(X[:200], Y, wanted):
        found = gj.check_existence(family, x, y)
        assert found.exists != no_maximum
        change = x @ found.direction
        assert (change[y == 0] < 1e-9).all() and (change[y > 0] > -1e-9).all() and (abs(change).max() > 0) == no_maximum


def test_a_family_of_ones_own():
    geometric = gj.family(support="count", links={"p": "logit"})(lambda y, p: y * jnp.log(1 - p) + jnp.log(p))
    X = np.column_stack([np.ones(6), [0, 0, 0, 0, 1, 1], [1, 2, 3, 4, 5, 6]])
    assert gj.check_existence(geometric, X, [3, 0, 1, 2, 0, 0]).infinite.tolist() == [0, 1, 0]
    assert gj.check_existence(geometric, X, [3, 0, 1, 2, 0, 0], weights=[1, 1, 1, 1, 0, 0]).exists


def test_the_finite_coefficients_are_those_of_the_limit():
    random = np.random.default_rng(1)
    X = np.column_stack([np.ones(50), random.normal(size=50), np.arange(50) < 5])
    y = (random.random(50) < 0.5) & (X[:, 2] == 0)
    with pytest.warns(gj.ConvergenceWarning, match=r"\(x2 → -inf\)"):
        fit = gj.fit(LOGISTIC, X, y)
    limit = gj.fit(LOGISTIC, X[5:], y[5:])
    np.testing.assert_allclose(np.array([fit.coef, fit.se])[:, :2], np.array([limit.coef, limit.se])[:, :2], rtol=1e-6)


@pytest.mark.parametrize("gap", [3e-9, 1e-9])
def test_rows_that_are_barely_separated_leave_the_direction_whole(gap):
    X = np.column_stack([np.ones(8), 0.5 + np.array([-1, 1, 0, gap, 0, gap, 0, gap]), [0, 1, 1, 1, -1, -1, 0, 0]])
    found = gj.check_existence(LOGISTIC, X, np.arange(8) % 2)
    np.testing.assert_allclose(found.direction, [-0.5, 1, 0], atol=1e-8)


@pytest.mark.parametrize("seed", [406, 453, 458])
def test_an_overlap_of_the_size_that_highs_drops(seed):
    tied, rest = np.random.default_rng(seed).normal(size=(2, 6))
    z = np.r_[tied, tied, rest[:4]]
    X = np.column_stack([np.ones(16), z + np.r_[np.zeros(6), np.full(6, -1e-9), -1, -2, 1, 2], z])
    assert gj.check_existence(LOGISTIC, X, np.repeat([0, 1, 0, 1], [6, 6, 2, 2])).exists
