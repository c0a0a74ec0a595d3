"""A named penalty is added as the architecture says: by its function alone."""

import pickle
from dataclasses import dataclass

import jax
import numpy as np
from numpy.testing import assert_allclose

import glmjax as gj
from glmjax import penalties
from glmjax.penalties.smooth import Smooth


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ridge(Smooth):
    name = "ridge"

    def function(self, coef):
        return coef @ coef / 2


def test_a_named_ridge_on_a_design_that_needs_a_working_basis(monkeypatch):
    monkeypatch.setitem(penalties.NAMED, Ridge.name, Ridge)
    year = np.arange(1990.0, 2020)
    X, y = np.column_stack([np.ones(30), year, year**2]), np.random.default_rng(0).normal(size=30)
    fit = gj.fit(gj.families.gaussian(), X, y, penalty="ridge", dispersion=1.0)
    smoother = np.linalg.pinv(np.vstack([X, np.eye(3)]))[:, :30]
    roots = smoother * (y - X @ smoother @ y)
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(each.coef, smoother @ y, rtol=1e-6)
        assert_allclose(np.diag(each.covariance("HC0")), (roots**2).sum(1), rtol=1e-6)
        assert "Penalty: ridge" in str(each.summary())
