"""Each answer is verified by itself: at 60 digits, by a linear program, or by the Kuhn-Tucker conditions."""

import warnings

import numpy as np
import pytest
from scipy.optimize import nnls

import glmjax as gj
from tests.reference import newton_correction, separated
from tests.solvers.hard_kinds import KINDS


def fit_instance(case):
    known = None if case.trials is None else {"trials": case.trials}
    family = getattr(gj.families, case.family)(str(case.link))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = gj.fit(family, case.X, case.y, weights=case.weights, offset=case.offset, known=known)
    assert [w.category for w in caught] == ([] if fit.converged else [gj.ConvergenceWarning])
    return fit


def has_no_maximum(case):
    if case.weights is not None and not case.weights.all():
        return False
    X = case.X / np.median(np.abs(case.X) + 0.1 * np.abs(case.X).min(0, where=case.X != 0, initial=np.inf), axis=0)
    X = X / np.linalg.norm(X, axis=1, keepdims=True)
    if case.family == "binomial" and case.link not in ("log", "identity"):
        return separated(X, (case.y == (1 if case.trials is None else case.trials)) * 1.0 - (case.y == 0))
    return (
        case.family in ("poisson", "negative_binomial", "binomial")
        and case.link == "log"
        and separated(X, -1.0 * (case.y == 0))
    )


def assert_constrained_maximum(case, coef):
    """These likelihoods are concave, so it is enough that the score points out through the active edges."""
    X, y, eta = case.X, case.y, case.X @ coef
    low, high = {"log": (-np.inf, 0), "identity": (0, 1)}[case.link] if case.family == "binomial" else (0, np.inf)
    assert (eta >= low).all() and (eta <= high).all()
    with np.errstate(all="ignore"):
        if case.family == "poisson":
            score = (
                np.where(y > 0, y / eta, 0) - 1
                if case.link == "identity"
                else np.where(y > 0, 2 * y / eta, 0) - 2 * eta
            )
        elif case.link == "log":
            score = np.where(y == 1, 1, 1 / np.expm1(-eta) * -1)
        else:
            score = np.where(y == 1, 1 / eta, -1 / (1 - eta))
    normals = np.concatenate([-X[eta < low + 1e-7], X[eta > high - 1e-7]])
    assert len(normals) and nnls(normals.T, X.T @ score)[1] < 1e-5


def verify(case):
    fit = fit_instance(case)
    coef = np.asarray(fit.coef)[:3]
    assert (fit.status == gj.Status.NO_MLE) == has_no_maximum(case), fit
    if fit.status == gj.Status.NO_MLE:
        return fit
    family, extra = case.family, 1 if case.trials is None else case.trials
    if family == "negative_binomial":
        mean = np.exp(case.X @ coef)
        overdispersed = ((case.y - mean) ** 2 - case.y).sum() > 0
        assert fit.converged or (fit.status == gj.Status.BOUNDARY and not overdispersed), fit
        family, extra = (family, np.exp(np.asarray(fit.coef)[3])) if fit.converged else ("poisson", 1)
    elif fit.status == gj.Status.BOUNDARY:
        assert_constrained_maximum(case, coef)
        return fit
    else:
        assert fit.converged, fit
    error = newton_correction(family, case.link, case.X, case.y, coef, case.weights, case.offset, extra)
    assert (np.abs(error) <= 1e-6 * np.abs(coef)).all(), (error, fit)
    return fit


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_hard_kind(kind):
    for seed in range(4):
        verify(kind(np.random.default_rng(seed)))
