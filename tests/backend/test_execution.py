"""Which way a fit runs."""

import numpy as np
import pytest

import glmjax as gj

RANDOM = np.random.default_rng(0)


def fit(rows, columns=3):
    X, y = np.vander(np.linspace(-1, 1, rows), columns), RANDOM.poisson(3, rows)
    result = gj.fit(gj.families.poisson("sqrt"), X, y)
    # The likelihood equations of this link.
    np.testing.assert_allclose(X.T @ (y / (X @ np.asarray(result.coef)) - X @ np.asarray(result.coef)), 0, atol=1e-7)


def test_a_loop_of_small_fits_starts_eagerly_and_is_then_compiled_once(compilations):
    for columns in range(1, 7):
        fit(700, columns)
    assert not compilations
    for _ in range(40):
        fit(700)
    assert compilations.count("jit(_estimate)") == 1


def test_large_data_are_compiled_unless_the_setting_says_otherwise(compilations):
    with gj.execution("eager"):
        fit(50_000)
    assert not compilations
    fit(50_000)
    assert compilations


def test_the_setting_is_put_back(compilations):
    with gj.execution("compiled"):
        fit(300)
    assert compilations
    compilations.clear()
    fit(300, 2)
    assert not compilations


def test_an_unknown_way_is_named():
    with pytest.raises(gj.InputError, match="Did you mean 'compiled'"):
        gj.execution("compile")
