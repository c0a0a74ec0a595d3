"""The estimators keep scikit-learn's contract, and agree with its own where both have the model."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import sklearn
from jax.scipy.special import gammaln
from joblib.externals.loky import get_reusable_executor
from sklearn.base import clone
from sklearn.linear_model import ElasticNet, LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import glmjax as gj
from glmjax.estimators import GLMClassifier, GLMRegressor

random = np.random.default_rng(0)
X = random.normal(size=(90, 4))
y = random.poisson(np.exp(0.5 + X @ [0.5, -0.3, 0, 0]))
NO_PENALTY = {"alpha": 0} if "alpha" in LogisticRegression().get_params() else {"C": np.inf}


@pytest.fixture(autouse=True)
def _eager():
    with gj.execution("eager"):
        yield


# The checks' data are often separable, or have more columns than rows.
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [GLMRegressor(), GLMClassifier()], ids=repr)
def test_estimator_checks(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert len(results) > 50
    assert not {each["check_name"]: str(each["exception"])[:300] for each in results if each["status"] == "failed"}


def test_equal_to_scikit_learns_own():
    ours = GLMRegressor(penalty=gj.ElasticNet(0.3, 0.6, factors=np.ones(4), standardize=False)).fit(X, y)
    theirs = ElasticNet(0.3, l1_ratio=0.6, tol=1e-14).fit(X, y)
    np.testing.assert_allclose([ours.intercept_, *ours.coef_], [theirs.intercept_, *theirs.coef_], atol=1e-9)
    labels = np.where(y > 1, "many", "few")
    theirs = LogisticRegression(**NO_PENALTY, solver="newton-cholesky", tol=1e-12).fit(X, labels)
    np.testing.assert_allclose(GLMClassifier().fit(X, labels).predict_proba(X), theirs.predict_proba(X), atol=1e-8)
    with pytest.raises(gj.InputError, match="0 or 1"):
        GLMClassifier(gj.families.poisson()).fit(X, labels)


def test_a_search_in_several_jobs_with_an_own_family(monkeypatch):
    monkeypatch.setenv("GLMJAX_EXECUTION", "eager")

    @gj.family(support="count", links={"rate": "log"})
    def counts(y, rate):
        return y * jnp.log(rate) - rate - gammaln(y + 1)

    def search(estimator, name, **options):
        grid = {f"{type(estimator).__name__.lower()}__{name}": [0.01, 3.0]}
        return GridSearchCV(make_pipeline(StandardScaler(), estimator), grid, cv=2, **options).fit(X, y)

    try:
        ours = search(GLMRegressor(counts, gj.ElasticNet(1.0, 0.0)), "penalty__strength", scoring="r2", n_jobs=2)
    finally:
        get_reusable_executor().shutdown()
    theirs = search(PoissonRegressor(solver="newton-cholesky", tol=1e-12), "alpha", scoring="r2")
    np.testing.assert_allclose(ours.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"], atol=1e-7)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-7)


FRAME = pd.DataFrame(X, columns=["age", "bmi", "dose", "x0"])
GRADES = np.array(["low", "mid", "high"])[np.minimum(y, 2)]


def test_several_classes_equal_scikit_learns_multinomial_logit():
    theirs = LogisticRegression(**NO_PENALTY, solver="newton-cholesky", tol=1e-12).fit(X, GRADES)
    numbers = np.unique(GRADES, return_inverse=True)[1] * 10 + 5
    for family, labels in [
        (gj.families.categorical(), GRADES),
        (gj.families.categorical(["mid", "high", "low"]), GRADES),
        (gj.families.categorical(3), numbers),
    ]:
        ours = clone(GLMClassifier(family)).fit(X, labels)
        np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)
        assert ours.score(X, labels) == theirs.score(X, GRADES)
    np.testing.assert_allclose(ours.coef_, theirs.coef_[1:] - theirs.coef_[0], atol=1e-5)


def test_ordered_classes_keep_their_order():
    order = ["low", "mid", "high"]
    wanted = gj.fit(gj.families.ordinal(), X, np.minimum(y, 2))
    declared = pd.Series(pd.Categorical(GRADES, ["absent", *order], ordered=True))
    for family, labels in [(gj.families.ordinal(), declared), (gj.families.ordinal(categories=order), GRADES)]:
        model = GLMClassifier(family).fit(X, labels)
        assert model.classes_.tolist() == ["high", "low", "mid"]
        np.testing.assert_allclose(model.predict_proba(X)[:, [1, 2, 0]], wanted.predict(kind="probabilities"))
        np.testing.assert_allclose(model.coef_[0], wanted.coef[:4])
    with pytest.raises(gj.InputError, match="written for 4 categories"):
        GLMClassifier(gj.families.ordinal(categories=4)).fit(X, declared)
    with pytest.raises(gj.InputError, match="1 class has any weight"):
        GLMClassifier(gj.families.ordinal()).fit(X, declared, sample_weight=y == 0)
    with pytest.warns(gj.DataWarning, match="alphabetical"):
        GLMClassifier(gj.families.ordinal()).fit(X, GRADES)


def test_a_classifier_takes_one_trial():
    with pytest.raises(gj.InputError, match="unless 'trials' is 1"):
        GLMClassifier().fit(X, y > 1, known={"trials": 3})
    with pytest.raises(gj.InputError, match="unless 'trials' is 1"):
        GLMClassifier().fit(X, y > 1, known={"trials": 1}).predict_proba(X, known={"trials": 3})


@pytest.mark.parametrize("factors", [pd.Series({"dose": 0, "x0": 1, "age": 1, "bmi": 1}), {"dose": 0}, {"x3": 0}])
def test_factors_go_by_the_features_names(factors):
    penalty = gj.ElasticNet(50.0, factors=factors)
    model = clone(GLMRegressor(gj.families.poisson(), penalty)).fit(FRAME, y)
    assert model.fit_.names == ("Intercept", *FRAME)
    assert (model.coef_ != 0).tolist() == [False, False, True, False]
    model = GLMClassifier(gj.families.categorical(), penalty).fit(FRAME, GRADES)
    assert (model.coef_ != 0).tolist() == [[False, False, True, False]] * 2


def test_labels_that_cannot_be_matched_are_reported():
    with pytest.warns(gj.DataWarning, match="labels of factors"):
        GLMRegressor(penalty=gj.ElasticNet(1.0, factors=pd.Series(1.0, list("abcd")))).fit(X, y)
    with pytest.warns(gj.DataWarning, match="index of offset"):
        GLMRegressor().fit(FRAME, y, offset=FRAME["age"].sort_values())


def test_offsets_trials_and_weights_are_routed_to_the_score():
    family, offset, weights, trials = (
        gj.families.binomial(),
        X[:, 3],
        1.0 + np.arange(90) % 3,
        y + np.arange(90) % 4 + 1,
    )
    params = {"offset": offset, "sample_weight": weights, "known": pd.DataFrame({"trials": trials})}
    with sklearn.config_context(enable_metadata_routing=True):
        requests = dict.fromkeys(params, True)
        model = GLMRegressor(family).set_fit_request(**requests).set_score_request(**requests)
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        scores = cross_val_score(make_pipeline(scaler, model), X[:, :2], y, cv=2, params=params)
    design = np.column_stack([np.ones(90), X[:, :2]])
    for score, (train, test) in zip(scores, KFold(2).split(X)):
        rest = {"offset": offset[train], "weights": weights[train], "known": {"trials": trials[train]}}
        coef = np.asarray(gj.fit(family, design[train], y[train], **rest).coef)
        residuals = (y - trials / (1 + np.exp(-design @ coef - offset)))[test]
        total = np.cov(y[test], aweights=weights[test], ddof=0)
        np.testing.assert_allclose(score, 1 - np.average(residuals**2, weights=weights[test]) / total)
