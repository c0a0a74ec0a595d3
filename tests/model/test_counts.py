"""Summaries, splits and draws of counted rows are those of the repeated rows."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmjax as gj
from glmjax.model import counts

VALUES = np.array([0.3, np.nan, -1.0, 2.5, 0.3, -7.0, 4.0])
COUNTS = np.array([2, 0, 5, 1, 4, 0, 2])
REPEATED = np.repeat(VALUES, COUNTS)


def test_summaries():
    shares = np.linspace(0, 1, 23)
    assert_allclose(counts.quantile(VALUES, COUNTS, shares), np.quantile(REPEATED, shares))
    assert VALUES[counts.median_row(VALUES, COUNTS)] == np.sort(REPEATED)[7]
    assert counts.modal_row(np.array([0, 1, 2, 2, 0, 2, 1]), COUNTS) == 0
    assert counts.modal_row(np.array([0, 1, 1, 2, 1, 2, 0]), COUNTS) == 2


def test_rows_are_repeated_only_where_there_is_room():
    assert_array_equal(VALUES[counts.repeated_rows(COUNTS, "This")], REPEATED)
    with pytest.raises(gj.InputError, match="14,000,000,000,000 observations"):
        counts.repeated_rows(COUNTS * 10**12, "This")


def test_a_deal_of_huge_counts_is_random_and_spreads_a_rare_stratum():
    table = np.array([*[10**10] * 200, 2, 2])
    folds = np.array(list(counts.deal(table, np.repeat([0, 1], [200, 2]), 4)))
    assert_array_equal(folds.sum(0), table)
    assert_array_equal(folds[:, 200:].sum(1), 1)
    assert_allclose(folds[:, :200].std(), np.sqrt(10**10 * 3 / 16), rtol=0.1)


@pytest.mark.parametrize("scale", [1, 10**10])
def test_a_resample_is_multinomial(scale):
    table, keys = COUNTS * scale, jax.random.split(jax.random.key(0), 4000)
    drawn = np.asarray(jax.jit(jax.vmap(lambda key: counts.resample(key, table)))(keys))
    assert_array_equal(drawn.sum(1), table.sum())
    deviations = np.sqrt(table * (1 - table / table.sum()))
    assert_allclose(drawn.std(0), deviations, rtol=0.05)
    assert (np.abs(drawn.mean(0) - table) <= 4 * deviations / np.sqrt(4000)).all()
