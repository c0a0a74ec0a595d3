import pickle
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmjax as gj
from glmjax.backend import xp
from glmjax.model.penalty import Penalty, PenaltyTerms
from glmjax.penalties import NAMED
from glmjax.results import storage
from glmjax.results.fit import record_of
from tests.inference.examples import DATA, MODELS, NEW, R, X, fitted, lifetime


def reopened(fit):
    return pickle.loads(pickle.dumps(fit))


def test_a_fit_stored_in_version_1_opens():
    # fitted("poisson"), pickled by glmjax 0.1.0. Never write this file again: add one for a new version.
    fit = pickle.loads((Path(__file__).parent / "version_1.pickle").read_bytes())
    assert fit.names == ("Intercept", "x", "z") and fit.converged
    assert_allclose(fit.cov, R["poisson"]["cov"], rtol=1e-6)
    assert_allclose(fit.predict(NEW), np.exp(R["poisson"]["link"]), rtol=1e-6)
    assert_allclose(fit.covariance(cluster=DATA.g), R["poisson"]["clustered"]["HC0"], rtol=1e-6)


def test_a_fit_comes_back_whole():
    assert reopened(fitted("gamma")).summary() == fitted("gamma").summary()
    fit = gj.fit(lifetime, X, DATA.time, known={"died": DATA.event})
    assert reopened(fit).family is lifetime
    assert_array_equal(reopened(fit).fitted, fit.fitted)


def test_a_ridge_may_be_a_lambda():
    fit = gj.fit(MODELS["poisson"][1], X, DATA["count"], penalty=lambda coef: 7 * jnp.sum(coef[1:] ** 2))
    mean, y = np.exp(X @ np.asarray(fit.coef)), DATA["count"].to_numpy()
    bread = np.linalg.inv(X.T * mean @ X + np.diag([0, 14, 14]))
    assert_allclose(reopened(fit).covariance("HC0"), bread @ (X.T * (y - mean) ** 2 @ X) @ bread, rtol=1e-7)


def test_a_function_that_cannot_be_stored_costs_only_prediction_from_frames():
    def doubled(x):
        return 2 * x

    fit = reopened(gj.glm("count ~ doubled(x) + z + offset(log(t))", DATA, MODELS["poisson"][1]))
    assert_allclose(fit.coef * np.array([1, 2, 1]), R["poisson"]["coef"], rtol=1e-6)
    with pytest.raises(gj.InputError, match="unpickled"):
        fit.predict(NEW)


def test_a_later_version_is_refused():
    with pytest.raises(gj.InputError, match="Upgrade"):
        storage.restore(storage.stored(record_of(fitted("poisson"))) | {"version": storage.VERSION + 1})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UnitRidge(Penalty):
    name = "unit ridge"

    def value(self, objective, coef):
        return self.terms(objective, coef).value

    def terms(self, objective, coef):
        own, basis = objective.for_user(coef), xp.eye(len(coef)) if objective.basis is None else objective.basis
        return PenaltyTerms(self.scale * (own @ own) / 2, self.scale * own @ basis, self.scale * basis.T @ basis)


def test_a_new_penalty_needs_only_its_name_to_be_shown_and_stored(monkeypatch):
    monkeypatch.setitem(NAMED, UnitRidge.name, UnitRidge)
    fit = reopened(gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5], penalty="unit ridge"))
    assert "Penalty: unit ridge" in fit.summary()
    assert_allclose(12 - 4 * np.exp(fit.coef), fit.coef)
    assert isinstance(record_of(fit).problem.penalty, UnitRidge)
