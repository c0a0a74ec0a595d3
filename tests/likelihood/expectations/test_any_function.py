"""Expectations of any function of the response and its score, against closed forms."""

import jax.numpy as jnp
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import special

import glmjax as gj
from glmjax.backend import xp
from glmjax.likelihood.expectations import broadcasting
from glmjax.likelihood.expectations.expectation import ACCURACY, expect


def powers_of_the_last_score(distribution):
    return expect(distribution, lambda _, score: xp.stack([score[-1] ** 3, score[-1] ** 4]))


def third_and_fourth(family, **values):
    row, theta, known = family._row_at(values)
    return broadcasting.over_rows(powers_of_the_last_score, row, (), theta, known)


def test_a_density_that_lacks_its_constant():
    # The score in the shape a is log y - ψ(a), whose cumulants are the derivatives of ψ.
    gamma = gj.Family(
        lambda y, a: a * jnp.log(y) - y - gammaln(a) - jnp.log(y / 7), support="positive", links={"a": "log"}
    )
    found = third_and_fourth(gamma, a=2.5)
    second, third, fourth = special.polygamma([1, 2, 3], 2.5)
    assert_allclose(found.value, [third, fourth + 3 * second**2], rtol=1e-8)
    assert (found.error < ACCURACY * found.size).all() and found.doubt < ACCURACY


def test_counts():
    found = third_and_fourth(gj.families.poisson(), mean=3.0)
    assert_allclose(found.value, [3 / 3**3, (3 + 3 * 3**2) / 3**4], rtol=1e-9)


def test_a_wrong_term_is_doubted():
    wrong = gj.Family(lambda y, rate: 2 * jnp.log(rate) - rate * y, support="positive", links={"rate": "log"})
    found = third_and_fourth(wrong, rate=4.0)
    assert_allclose(found.mean_score, [1 / 4], rtol=1e-8)
    assert found.doubt > 0.1


def test_a_moment_that_does_not_exist_has_a_large_error():
    row, theta, known = gj.families.student_t()._row_at({"location": 0.0, "scale": 1.0, "df": [3.5, 4.0, 4.5]})
    found = broadcasting.over_rows(lambda each: expect(each, lambda y, _: y[None] ** 4), row, (), theta, known)
    assert (found.error < ACCURACY * found.size).ravel().tolist() == [False, False, True]
    assert_allclose(found.value[2], 3 * 4.5**2 / (2.5 * 0.5), rtol=1e-7)
