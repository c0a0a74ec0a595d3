"""The estimators keep scikit-learn's contract, and agree with its own where both have the model."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from joblib.externals.loky import get_reusable_executor
from sklearn.linear_model import ElasticNet, LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import glmjax as gj
from glmjax.estimators import GLMClassifier, GLMRegressor

random = np.random.default_rng(0)
X = random.normal(size=(90, 4))
y = random.poisson(np.exp(0.5 + X @ [0.5, -0.3, 0, 0]))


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
    no_penalty = {"alpha": 0} if "alpha" in LogisticRegression().get_params() else {"C": np.inf}
    theirs = LogisticRegression(**no_penalty, solver="newton-cholesky", tol=1e-12).fit(X, labels)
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
