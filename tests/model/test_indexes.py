import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import glmjax as gj
from tests.inference.examples import DATA, MODELS, R

POISSON = MODELS["poisson"][1]
FRAME = DATA.assign(one=1.0).set_axis([f"id{i}" for i in range(len(DATA))])
X, Y, OFFSET = FRAME[["one", "x", "z"]], FRAME["count"], np.log(FRAME.t)
FORMULA = "count ~ x + z + offset(log(t))"


@pytest.fixture(scope="module")
def fit():
    return gj.fit(POISSON, X, Y, offset=OFFSET)


@pytest.mark.parametrize("spoil", [lambda s: s[::-1], lambda s: s.reset_index(drop=True)], ids=["order", "labels"])
def test_every_entry_point_refuses_another_index(fit, spoil):
    other, by_formula = spoil(FRAME.t), gj.glm(FORMULA, FRAME, POISSON)
    for call in [
        lambda: gj.fit(POISSON, X, spoil(Y)),
        lambda: gj.fit(POISSON, X.to_numpy(), Y, weights=other.to_frame()),
        lambda: gj.fit(gj.families.weibull(), {"scale": X, "shape": spoil(X)}, np.ones(60)),
        lambda: gj.Model(POISSON, X, Y, offset={"mean": other}),
        lambda: gj.check_existence(gj.families.binomial(), X, FRAME.wins, known={"trials": spoil(FRAME.trials)}),
        lambda: gj.fit_many(POISSON, X, pd.DataFrame([spoil(Y)] * 2)),
        lambda: gj.fit_many(POISSON, [X, X], [Y, spoil(Y)]),
        lambda: gj.fit_many(POISSON, [X, X[["one", "z", "x"]]], [Y, Y]),
        lambda: gj.fit_many(POISSON, X, np.ones((2, 60)), offset=other),
        lambda: gj.fit_many(POISSON, X, pd.DataFrame([Y, Y]), weights=pd.DataFrame([1, 2], index=[1, 0])),
        lambda: gj.study_model(POISSON, X, [0, 0, 0], offset=other),
        lambda: gj.glm("count ~ x", FRAME, POISSON, offset=other),
        lambda: gj.glm("count ~ other", FRAME, POISSON) if other.size else None,
        lambda: gj.glm("y ~ x", {"y": Y, "x": other}, POISSON),
        lambda: gj.glm("y ~ 1", {"y": Y}, POISSON, weights=other),
        lambda: fit.predict(X, offset=other),
        lambda: by_formula.predict(FRAME, offset=other),
        lambda: fit.covariance(cluster=spoil(FRAME.g)),
        lambda: by_formula.summary(cluster=spoil(FRAME.g)),
        lambda: pickle.loads(pickle.dumps(by_formula)).confint(cluster=spoil(FRAME.g)),
        lambda: gj.anova(fit, fit, "wald", cluster=spoil(FRAME.g)),
        lambda: fit.plot_curve(other, ax=Figure().subplots()),
    ]:
        with pytest.raises(gj.InputError, match="The index of"):
            call()


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(61),
        pd.Index([7] * 61),
        pd.Index([np.nan, *range(60)]),
        pd.CategoricalIndex(list("ab" * 31)[:61]),
        pd.date_range("2020", periods=61, tz="Asia/Tokyo"),
        pd.MultiIndex.from_product([["a"], range(61)]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_clusters_may_have_the_index_of_the_frame_or_of_the_rows_kept(index):
    frame = pd.concat([DATA[:1].assign(x=np.nan), DATA]).set_axis(index)
    fit = gj.glm(FORMULA, frame, POISSON)
    stored = pickle.dumps(fit)
    assert b"pyarrow" not in stored
    for each in (fit, pickle.loads(stored)):
        for cluster in (frame.g, frame.dropna().g):
            assert_allclose(each.covariance(cluster=cluster), R["poisson"]["clustered"]["HC0"], rtol=1e-6)


def test_labelled_coefficients_and_a_labelled_new_row_are_matched_by_name(fit):
    coef = pd.Series(R["poisson"]["coef"], X.columns)
    start = gj.fit(POISSON, X, Y, offset=OFFSET, start=coef[::-1], tol=1e-3)
    assert start.iterations <= 1
    assert_allclose(fit.predict(X.iloc[3][::-1], offset=0.0), np.exp(X.iloc[3] @ coef), rtol=1e-6)
    with pytest.raises(gj.InputError, match="one value each for one, x, z"):
        gj.Model(POISSON, X, Y).loglik(coef.rename({"z": "w"}))


def test_a_frames_row_of_totals_is_noticed_without_a_formula():
    frame = FRAME[["one", "t", "z", "count"]]
    frame = pd.concat([frame, frame.sum().to_frame().T.assign(one=1.0)])
    with pytest.warns(gj.DataWarning, match="row of totals"):
        gj.fit(POISSON, frame[["one", "t", "z"]], frame["count"])
