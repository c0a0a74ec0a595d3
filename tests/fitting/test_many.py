import jax
import numpy as np
import pytest

import glmjax as gj

RANDOM = np.random.default_rng(0)
B, N = 37, 20
X = np.concatenate([np.ones((B, N, 1)), RANDOM.normal(size=(B, N, 2))], axis=2)
Y = RANDOM.poisson(np.exp(X @ [1, 0.3, -0.2])) * 1.0
POISSON = gj.families.poisson()


def assert_same_fit(found, wanted):
    for name in ("coef", "se", "df_resid", "status"):
        np.testing.assert_allclose(getattr(found, name), getattr(wanted, name), rtol=1e-6)


def test_separate_designs_and_what_is_computed_on_request():
    many = gj.fit_many(POISSON, X, Y)
    assert len(many) == B and max(leaf.size for leaf in jax.tree.leaves(many)) < B * N
    for index in (0, 17, -1):
        single = gj.fit(POISSON, X[index], Y[index])
        assert_same_fit(many[index], single)
        for name in ("deviance", "fitted", "p_value"):
            np.testing.assert_allclose(np.asarray(getattr(many, name))[index], getattr(single, name), rtol=1e-4)
    assert many[np.arange(B) > 30][0].deviance == pytest.approx(many[31].deviance)
    with pytest.raises(IndexError):
        many[B]


def test_shared_design_with_values_for_each_data_set():
    weights, offset, shape = RANDOM.integers(0, 3, (B, N)), RANDOM.normal(size=N), RANDOM.uniform(1, 3, (B, 1))
    start, family = RANDOM.normal(0, 0.1, (B, 3)), gj.families.weibull()
    many = gj.fit_many(family, X[0], Y + 1, weights=weights, offset=offset, known={"shape": shape}, start=start)
    for i in (0, B - 1):
        single = gj.fit(family, X[0], Y[i] + 1, weights=weights[i], offset=offset, known={"shape": shape[i, 0]})
        assert_same_fit(many[i], single)


def test_a_bad_data_set_changes_no_other():
    designs, responses = X.copy(), Y.copy()
    responses[2, 5], responses[3, 0], responses[4], designs[9, 1, 1] = np.nan, -1, 0, np.inf
    with pytest.warns(gj.ConvergenceWarning, match="33 CONVERGED, 1 NO_MLE, 3 INVALID_INPUT.*NaN in row 5") as caught:
        many = gj.fit_many(POISSON, designs, responses)
    good = np.asarray(many.converged)
    assert len(caught) == 1 and np.flatnonzero(~good).tolist() == [2, 3, 4, 9]
    assert np.isnan(np.asarray(many.coef)[[2, 3, 9]]).all()
    np.testing.assert_array_equal(np.asarray(many.coef)[good], np.asarray(gj.fit_many(POISSON, X, Y).coef)[good])


def test_many_chunks_keep_their_order():
    order = RANDOM.integers(0, B, 9000)
    wanted = np.asarray(gj.fit_many(POISSON, X, Y).coef)[order]
    np.testing.assert_allclose(gj.fit_many(POISSON, X[order], Y[order]).coef, wanted, rtol=1e-12)


def test_overwritten_data_are_noticed():
    responses = Y.copy()
    many = gj.fit_many(POISSON, X, responses)
    responses[1] = responses[1, ::-1].copy()
    assert many[0].converged
    with pytest.raises(gj.InputError, match="has changed"):
        many[1]


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"Y": Y[0]}, "use gj.fit"),
        ({"X": X[:5]}, "5 data sets, but Y has 37"),
        ({"X": X[0] * np.nan}, "NaN in row 0"),
        ({"weights": np.ones(B)}, r"shape \(37, 1\)"),
        ({"metod": "irls"}, "Did you mean 'method'"),
    ],
)
def test_faults_of_the_whole_batch_raise(changes, message):
    with pytest.raises(gj.InputError, match=message):
        gj.fit_many(**{"family": POISSON, "X": X, "Y": Y} | changes)
