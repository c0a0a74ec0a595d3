"""A family is one value that wrappers take whole, and a fit answers in the levels that it was given."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import glmjax as gj
from glmjax import families

_RANDOM = np.random.default_rng(0)
X = _RANDOM.normal(size=60)
CODES = np.digitize(X + _RANDOM.logistic(size=60), [-1, 1])
GRADES, COUNTS = ["C", "B", "A"], [10, 20, 30, 40]


@pytest.mark.parametrize("levels", [GRADES, [3, 2, 1], [1, 2, 5]])
def test_a_wrapper_keeps_the_order_of_categories(levels):
    data, family = {"x": X, "y": np.array(levels)[CODES]}, families.censored(families.ordinal(categories=levels))
    wrapped = gj.glm("y ~ x", data, pickle.loads(pickle.dumps(family)), known={"event": 1})
    assert_allclose(wrapped.coef, gj.glm("y ~ x", {"x": X, "y": CODES}, families.ordinal()).coef, rtol=1e-6)
    assert wrapped.names[1] == f"cuts[{levels[0]}|{levels[1]}]"
    logs = pickle.loads(pickle.dumps(wrapped)).distribution().logpdf(data["y"])
    assert logs.sum() == pytest.approx(float(wrapped.loglik))


def test_a_wrapper_that_changes_the_support_keeps_the_levels_that_are_left():
    family = families.truncated(families.ordinal(categories=["D", *GRADES]), low=1)
    fit = gj.fit(family, np.ones(6), ["C", "B", "B", "A", "A", "A"], known={"eta": 0.0, "cuts[0]": -3.0})
    assert_allclose(fit.distribution().pdf([["C"], ["B"], ["A"]])[:, 0], np.array([1, 2, 3]) / 6, rtol=1e-6)


def test_a_wrapper_says_where_it_would_mistake_a_level():
    with pytest.warns(gj.DataWarning, match="are those codes"):
        families.truncated(families.ordinal(categories=[1, 2, 4, 5]), low=2)
    with pytest.raises(gj.InputError, match="same order"):
        families.mixture(families.ordinal(categories=GRADES), families.ordinal(categories=sorted(GRADES)))


def test_a_family_cannot_be_changed():
    with pytest.raises(AttributeError, match="cannot be changed"):
        families.poisson().support = gj.Integers(1)


@pytest.mark.parametrize("levels", [[1, 2, 4, 5], [3, 0.5, 2, -1], [3, 2, 1, 0]])
def test_the_distribution_of_numbered_categories_is_on_their_own_scale(levels):
    fit = gj.glm("y ~ 1", {"y": levels}, families.ordinal(categories=levels), frequencies=COUNTS)
    law, right = fit.distribution({"x": [0]}), stats.rv_discrete(values=(levels, np.array(COUNTS) / 100))
    y, q = np.arange(-2, 7, 0.5), [0.05, 0.35, 0.55, 0.95, 1]
    chances = [np.dot(np.equal(levels, each), COUNTS) / 100 for each in y]
    assert_allclose(law.pdf(y), chances, atol=1e-8)
    assert_allclose([law.cdf(y), law.sf(y)], [np.cumsum(chances), 1 - np.cumsum(chances)], atol=1e-8)
    assert_allclose([law.mean()[0], law.variance()[0]], [right.mean(), right.var()])
    assert_array_equal(law.quantile(q), right.ppf(q))
    assert [label.get_text() for label in fit.plot_rootogram().get_xticklabels()] == list(map(str, levels))


def test_draws_are_in_the_levels_and_can_be_fitted_again():
    fit = gj.glm("y ~ 1", {"y": np.repeat([1, 2, 4, 5], COUNTS)}, families.ordinal())
    draws = np.asarray(fit.simulate(jax.random.key(0)))
    levels, counts = np.unique(draws, return_counts=True)
    assert_array_equal(levels, [1, 2, 4, 5])
    for y in (draws, levels.searchsorted(draws)):
        again = gj.glm("y ~ 1", {"y": y}, fit.family)
        assert_allclose(again.predict(kind="probabilities")[0], counts / 100, rtol=1e-7)


def test_a_traced_response_is_read_in_the_same_levels():
    from glmjax.model.inputs.categories import read_categories

    family = families.ordinal(categories=[2, 1, 0])
    codes = jax.jit(lambda y: read_categories(family, y, "y")[0])(np.array([0.0, 2, 1, 7]))
    assert_array_equal(codes, [2, 0, 1, np.nan])


def test_labels_are_taken_as_they_were_given():
    y = pd.Series(pd.Categorical(np.repeat(["z", "b", "k", "a"], COUNTS), ["z", "b", "k", "a"]))
    law = gj.glm("y ~ 1", {"y": y}, families.ordinal()).distribution()
    assert_allclose([law.pdf("k")[0], law.cdf("b")[0], law.pdf(y)[-1], law.pdf(0)[0]], [0.3, 0.3, 0.4, 0.1])
    with pytest.raises(gj.InputError, match="category"):
        law.pdf("q")
    unordered = gj.glm("y ~ 1", {"y": np.repeat([10, 20, 30, 70], COUNTS)}, families.categorical()).distribution()
    assert unordered.pdf(70)[0] == pytest.approx(0.4)
    with pytest.raises(gj.InputError, match="no order"):
        unordered.cdf(20)
