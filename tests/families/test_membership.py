"""The membership probabilities of mixtures, against Bayes' rule on SciPy's distributions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmjax as gj
from glmjax.families import censored, exponential, gaussian, hurdle, mixture, poisson, truncated, zero_inflated

Y = np.array([0, 0, 0, 1, 1, 2, 2, 3, 5, 7, 8, 9, 12.0])
TWO, MEANS = mixture(poisson(), poisson()), {"mean_1": 1.5, "mean_2": 8.0}


def bayes(*joints):
    return np.column_stack(joints) / sum(joints)[:, None]


def weight_of(fit):
    return np.asarray(fit.predict(kind="weight"))


def test_fitted_and_new_rows():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.normal(size=40)})
    data["y"] = np.exp(data.x + np.repeat([0, 3], 20) + random.normal(size=40))
    known = {"dispersion_1": 1.0, "dispersion_2": 1.5}
    fit = gj.glm("log(y) ~ x", data, mixture(gaussian(), gaussian()), known=known, start=[0, 1, 3, 0])
    (a, b, c, _), weight, y = np.asarray(fit.coef), weight_of(fit), np.log(data.y.to_numpy())
    right = bayes(weight * stats.norm.pdf(y, a + b * data.x), (1 - weight) * stats.norm.pdf(y, c, 1.5**0.5))
    assert_allclose(fit.predict(kind="membership"), right)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(data[:3], "membership"), right[:3])
    assert_allclose(fit.predict(data[["x"]], "membership", y=y), right)
    assert np.isnan(fit.predict({"x": [0.0, 0.0], "y": [1.0, np.nan]}, "membership")).sum(1).tolist() == [0, 2]
    assert_allclose(fit.predict({"x": [0.0]}, "membership", y=[500.0]), [[0, 1]], atol=1e-300)
    with pytest.raises(gj.InputError, match="need theirs"):
        fit.predict(data[["x"]], "membership")


def test_three_components():
    known = {"mean_1": 0.3, "mean_1_2": 2.0, "mean_2_2": 8.0, "weight_2": 0.4}
    fit = gj.fit(mixture(poisson(), TWO), np.ones(13), Y, known=known, start=[0.0])
    shares = weight_of(fit), (1 - weight_of(fit)) * 0.4, (1 - weight_of(fit)) * 0.6
    right = bayes(*(share * stats.poisson.pmf(Y, mean) for share, mean in zip(shares, (0.3, 2, 8))))
    assert_allclose(fit.predict(kind="membership"), right)


@pytest.mark.parametrize(
    "family, known, at_zero",
    [
        (truncated(TWO, low=1), {}, None),
        (hurdle(TWO), {"zero": 0.2}, lambda mean: stats.poisson.sf(0, mean)),
        (zero_inflated(TWO), {"zero": 0.1}, lambda mean: 0.1 + 0.9 * np.exp(-mean)),
    ],
)
def test_a_wrapped_mixture(family, known, at_zero):
    y = Y if at_zero else Y[3:]
    fit = gj.fit(family, np.ones(len(y)), y, known=MEANS | known, start=[0.0])
    first, second = (np.where(y > 0, stats.poisson.pmf(y, m), at_zero(m) if at_zero else 0) for m in MEANS.values())
    assert_allclose(fit.predict(kind="membership"), bayes(weight_of(fit) * first, (1 - weight_of(fit)) * second))


def test_a_censored_row_is_judged_by_its_tails():
    y, event = Y + 0.5, np.arange(13) % 3 > 0
    family = censored(mixture(exponential(), exponential()))
    fit = gj.fit(family, np.ones(13), y, known=MEANS | {"event": event}, start=[0.0])
    first, second = (np.exp(-y / mean) / np.where(event, mean, 1) for mean in MEANS.values())
    right = bayes(weight_of(fit) * first, (1 - weight_of(fit)) * second)
    assert_allclose(fit.predict(np.ones(13), "membership", y=y, known={"event": event}), right)
    with pytest.raises(gj.InputError, match="event"):
        fit.predict(np.ones(13), "membership", y=y)
    with pytest.warns(gj.AccuracyWarning, match="no component"):
        assert np.isnan(fit.predict(np.ones(1), "membership", y=[-1.0], known={"event": 1})).all()


def test_other_families_have_none():
    with pytest.raises(gj.InputError, match="mixture"):
        gj.fit(poisson(), np.ones(13), Y).predict(kind="membership")
