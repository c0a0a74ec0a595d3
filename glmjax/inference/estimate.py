"""The estimate: coefficients with their covariance, on the user's scale."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

from jax import Array

from glmjax.backend import factorisations, xp
from glmjax.inference.dispersion import ml_dispersion, pearson_statistic
from glmjax.linalg.information import Information
from glmjax.linalg.structured import blanked, congruent, symmetric
from glmjax.model.censoring import is_censored
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.solvers.status import Status
from glmjax.solvers.strategies.maximum import Maximum
from glmjax.solvers.trace import Trace


class Estimate(NamedTuple):
    """What a fit computes at once. All else follows from this and the data, on request.

    Attributes:
        coef: the user's coefficients, with NaN for the aliased ones.
        cov: their covariance. With a long factor it is `LowRank`, and is made whole only on request.
        dispersion: the one that scales the covariance.
        status: a `Status`.
        iterations: the number of steps taken.
        aliased: which columns are determined by earlier ones.
        infinite: for each coefficient, -1 or +1 if it runs to that infinity, and otherwise 0.
        trace: the iterates, or None.
    """

    coef: Any
    cov: Any
    dispersion: Any
    status: Any
    iterations: Any
    aliased: Any
    infinite: Any
    trace: Trace | None

    @property
    def effective_coef(self) -> Array:
        """The coefficients with 0 for the aliased ones, ready to multiply the design."""
        return xp.where(self.aliased, 0, self.coef)


def information_kind(problem: Problem) -> str:
    """Which information gives the default covariance.

    It is the expected one as in R's glm, and else the observed as in survreg. At a kink it is the expected one too,
    where that is defined.
    """
    return (
        "expected" if problem.is_classical or (problem.traits.kinked and not is_censored(problem.row)) else "observed"
    )


def information_for_covariance(objective: Objective, coef: Array, kind: str | None = None) -> Array:
    """The information whose inverse is the covariance: of the given kind, or else the problem's default."""
    problem = objective.problem
    if (kind or information_kind(problem)) == "expected":
        information = objective.expected_information(coef)
    elif problem.traits.kinked:
        # The Hessian misses the curvature at a kink, which the products of the scores keep.
        information = objective.score_products(coef)
    else:
        information = objective.observed_information(coef)
    return objective.with_prior_information(information, coef)


def estimate_dispersion(objective: Objective, coef: Array, kind: str, given: Array) -> Array:
    """The dispersion by maximum likelihood or by Pearson's statistic, or else the given one."""
    if kind == "ml":
        return ml_dispersion(objective, coef)
    if kind != "pearson":
        return given
    rank = len(coef) if objective.aliased is None else (~objective.aliased).sum()
    df = objective.problem.nobs - rank
    return xp.where(df > 0, pearson_statistic(objective, coef) / xp.maximum(df, 1), xp.nan)


def conclude(maximum: Maximum, dispersion_kind: str, given_dispersion: Array) -> Estimate:
    """Add the dispersion and the covariance to where a path ended."""
    objective, coef, inverse, status = maximum.objective, maximum.coef, maximum.inverse, maximum.status
    problem, basis = objective.problem, objective.basis
    expected = information_kind(problem) == "expected" and not problem.traits.canonical
    if problem.selects:
        # No matrix allows for the selection, and each selected coefficient costs one degree of freedom.
        inverse, objective = xp.full_like(inverse, xp.nan), copy.copy(objective)
        objective.aliased = coef == 0
    elif expected or problem.penalises_information or problem.traits.kinked:
        factorise = Information.fast if basis is None else Information.robust
        inverse = factorise(information_for_covariance(objective, coef)).inverse
    dispersion = estimate_dispersion(objective, coef, dispersion_kind, given_dispersion)
    trace = maximum.trace and _for_user(maximum.trace, maximum)
    aliased = xp.zeros(len(coef), bool) if maximum.objective.aliased is None else maximum.objective.aliased
    if basis is not None:
        invalid = status == Status.INVALID_INPUT
        aliased &= ~invalid
        coef = xp.where(aliased | invalid, xp.nan, basis @ coef)
        meaningless = aliased | maximum.undetermined | invalid | (status == Status.STALLED)
        inverse = blanked(congruent(basis, inverse), meaningless)
        dispersion = xp.where(invalid, xp.nan, dispersion)
    cov = symmetric(inverse) * dispersion
    status, iterations = status.astype(xp.int32), maximum.iterations.astype(xp.int32)
    return Estimate(coef, cov, dispersion, status, iterations, aliased, maximum.infinite, trace)


def _for_user(trace: Trace, maximum: Maximum) -> Trace:
    """The trace with the log-likelihood's constant, and in the user's coefficients."""
    objective, coef = maximum.objective, maximum.coef
    constant = objective.loglik(coef) - objective.blocks.total(objective.row.kernel, coef)
    trace = replace(trace, loglik=trace.loglik + constant)
    if objective.basis is None or objective.aliased is None:
        return trace
    basis, aliased = objective.basis, objective.aliased
    back = factorisations.inv(basis + xp.diag(aliased)) * ~aliased
    coef = xp.where(aliased, xp.nan, trace.coef @ basis.T)
    return replace(trace, coef=coef, score=trace.score @ back, information=back.T @ trace.information @ back)
