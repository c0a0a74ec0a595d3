import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmjax as gj


def exponential(y, rate):
    return jnp.log(rate) - rate * y


def with_cdf(cdf):
    return gj.family(support="positive", links={"rate": "log"}, cdf=cdf)(exponential)


def test_small_questions_compile_nothing(compilations):
    y, values = np.linspace(0.1, 5, 200), {"scale": 2, "shape": 1.5}
    family, reference = gj.families.weibull(), stats.weibull_min(1.5, scale=2)
    assert_allclose(family.cdf(y, **values), reference.cdf(y))
    assert_allclose(gj.families.censored(family).cdf(y, event=y > 1, **values), reference.cdf(y))
    assert_allclose(family.quantile(reference.cdf(y), **values), y)
    assert_allclose(gj.families.poisson().cdf(y, mean=2), stats.poisson.cdf(y, 2))
    halved = gj.family(support="positive", links={"rate": "log"})(lambda y, rate: jnp.log(rate) - rate * y / 2)
    assert "should be doubled" in gj.check_family(halved).problems["mass"].slip
    assert not compilations


def test_a_supplied_cdf_may_need_concrete_arrays():
    family = with_cdf(lambda y, rate: stats.gamma.cdf(np.asarray(y * rate), 2))
    assert_allclose(family.cdf(np.array([-1, 1, 2]), rate=3), stats.gamma.cdf([-3, 3, 6], 2))


def test_an_edit_to_a_supplied_cdf_is_seen():
    power = [1.0]
    family = with_cdf(lambda y, rate: (1 - jnp.exp(-rate * y)) ** power[0])
    before, power[0] = float(family.cdf(1, rate=1)), 2.0
    assert_allclose([before, family.cdf(1, rate=1)], (1 - np.exp(-1)) ** np.array([1, 2]))


@pytest.mark.parametrize(
    "call",
    [
        lambda a, b: gj.families.poisson().loglik(a, mean=b),
        lambda a, b: gj.families.poisson().quantile(a / 10, mean=b),
        lambda a, b: gj.families.gamma().mean(mean=a, dispersion=b),
        lambda a, b: gj.families.censored(gj.families.exponential()).cdf(a, mean=b, event=1),
        lambda a, b: gj.check_family(gj.families.student_t(), known={"scale": a, "df": b}),
    ],
)
def test_series_whose_indexes_differ_are_refused(call):
    series = pd.Series([1.0, 2.0, 3.0])
    with pytest.raises(gj.InputError, match="index"):
        call(series, series[::-1])
