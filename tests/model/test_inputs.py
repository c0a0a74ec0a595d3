import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from jax.scipy.special import gammainc
from scipy import sparse

import glmjax as gj

X = np.column_stack([np.ones(6), np.arange(6.0), [0, 1, 0, 1, 1, 0]])
Y = np.array([1.0, 0, 3, 2, 6, 4])
POISSON = gj.families.poisson()


def spoilt(values, index, value):
    values = np.array(values, float)
    values[index] = value
    return values


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"X": spoilt(X, (4, 1), np.nan)}, "X has NaN in row 4, column 1"),
        ({"y": spoilt(Y, [2, 3], np.inf)}, r"y has an infinite value \(inf\) in row 2 \(and 1 more\)"),
        ({"y": spoilt(Y, 5, -1)}, "y is -1 in row 5, outside the support"),
        ({"y": pd.array([1, 2, None, 1, 1, 1], dtype="Int64")}, "y has NaN in row 2"),
        ({"y": np.ma.masked_equal(Y, 2)}, "y has NaN in row 3"),
        ({"y": list("abcdef")}, "y must hold numbers, but has 'a' in row 0"),
        ({"y": Y[:5]}, "X has 6 rows, but y has 5"),
        ({"y": np.c_[Y, Y]}, "one value a row"),
        ({"X": X[:0], "y": []}, "no rows"),
        ({"y": sparse.csr_array(Y[:, None])}, "toarray"),
        ({"X": {"maen": X}}, "Did you mean 'mean'"),
        ({"weights": spoilt(Y, 1, -2)}, r"weights has a negative value \(-2\) in row 1"),
        ({"weights": 0 * Y}, "All weights are zero"),
        ({"weights": Y[:4]}, "weights has 4 rows, but y has 6"),
        ({"offset": spoilt(Y, 0, -np.inf)}, "offset has an infinite value .* in row 0"),
        ({"method": "newtn"}, "'newton', 'fisher', 'irls'"),
        ({"known": {"trials": 3}}, "Unknown argument of poisson 'trials'"),
        ({"known": {"mean": 3}}, "nothing is left to fit"),
        ({"start": [0, 0]}, "3 coefficients"),
        ({"start": [1e4, 0, 0]}, "not finite at start"),
        ({"dispersion": "ml"}, "marks no dispersion"),
        ({"dispersion": -1}, "one positive number"),
        ({"penalty": "firth"}, "'jeffreys'"),
        ({"max_iter": 2.5}, "whole number"),
        ({"family": gj.families.poisson}, r"gj.families.poisson\(\)"),
        ({"family": gj.families.censored(POISSON), "known": {"event": [1, 1, 2, 1, 2, 1]}}, "is 2 in row 2"),
        ({"family": gj.families.gamma()}, "y is 0 in row 1, outside the support"),
        ({"family": gj.families.binomial()}, "y is 3 in row 2.*known={'trials'"),
        ({"family": gj.families.binomial(), "known": {"trials": [5] * 6}}, "y is 6 in row 4.*trials is 5"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(gj.InputError, match=message):
        gj.fit(**{"family": POISSON, "X": X, "y": Y} | changes)


def test_misspelt_links_and_supports_list_the_choices():
    with pytest.raises(gj.InputError, match="'cloglog'.*Did you mean 'logit'"):
        gj.families.binomial("logitt")
    with pytest.raises(gj.InputError, match="'count'"):
        gj.family(support="counts", links={"mean": "log"})(lambda y, mean: y)
    with pytest.raises(gj.InputError, match="Did you mean 'mean'"):
        gj.family(support="count", links={"means": "log"})(lambda y, mean: y)


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda y, a: y * np.log(a) - a, "jax.numpy"),
        (lambda y, a: y * math.log(a) - a, "jax.numpy"),
        (lambda y, a: -a if y == 0 else y * jnp.log(a) - a, "jnp.where"),
        (lambda y, a: jnp.log(gammainc(a, y + 1)), "cannot differentiate .* twice"),
        (lambda y, a: jnp.array([y, a]), "one number"),
        (lambda y, a, size: y * a * size, "needs 'size'"),
    ],
)
def test_unusable_functions_are_told_what_to_write(function, message):
    with pytest.raises(gj.InputError, match=message):
        gj.fit(gj.family(support="count", links={"a": "log"})(function), X, Y)


def test_a_standard_deviation_marked_as_dispersion_is_refused():
    normal = gj.family(support="real", links={"mean": "identity", "sd": "log"}, dispersion="sd")
    with pytest.raises(gj.InputError, match="not a standard deviation"):
        gj.fit(normal(lambda y, mean, sd: -(((y - mean) / sd) ** 2) / 2 - jnp.log(sd)), X, Y)


def test_containers_and_types_simply_work():
    wanted, columns = gj.fit(POISSON, X, Y).coef, {"one": X[:, 0], "dose": X[:, 1].astype(int), "male": X[:, 2] > 0}
    for design, y in [
        (X.tolist(), Y.astype(int).tolist()),
        (X.astype(np.float32), Y.astype(np.uint8)[:, None]),
        (jnp.asarray(X), jnp.asarray(Y)),
        (pd.DataFrame(columns), pd.DataFrame({"y": Y})),
        (pl.DataFrame(columns), pl.Series(Y)),
    ]:
        fit = gj.fit(POISSON, design, y)
        np.testing.assert_array_equal(fit.coef, wanted)
    assert fit.names == ("one", "dose", "male")


def test_fractional_counts_fit_with_a_warning():
    with pytest.warns(gj.DataWarning, match="0.25 in row 0.*non-integer"):
        fit = gj.fit(POISSON, X, Y / 4)
    np.testing.assert_allclose(fit.coef, gj.fit(POISSON, X, Y).coef - np.array([np.log(4), 0, 0]), rtol=1e-9)
