"""The estimate: coefficients with their covariance, on the user's scale."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from glmjax.inference.dispersion import ml_dispersion, pearson_statistic
from glmjax.jaxtools import factorisations
from glmjax.model.censoring import is_censored
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.solvers.linalg import quick_inverse, robust_inverse
from glmjax.solvers.routes import Maximum
from glmjax.solvers.status import Status
from glmjax.solvers.trace import Trace


class Estimate(NamedTuple):
    """What a fit computes at once. All else follows from this and the data, on request."""

    coef: Any
    cov: Any
    dispersion: Any
    status: Any
    iterations: Any
    aliased: Any
    infinite: Any  # -1, 0 or +1: where each coefficient runs off to
    trace: Trace | None

    @property
    def effective_coef(self) -> Array:
        """The coefficients with 0 for the aliased ones, ready to multiply the design."""
        return jnp.where(self.aliased, 0, self.coef)


def information_kind(problem: Problem) -> str:
    """Expected as in R's glm, else observed as in survreg. At a kink it is expected too, where that is defined."""
    return (
        "expected" if problem.is_classical or (problem.traits.kinked and not is_censored(problem.row)) else "observed"
    )


def information_for_covariance(objective: Objective, coef: Array, kind: str | None = None) -> Array:
    """A user's penalty adds its curvature. Jeffreys' does not, as in R's brglm2."""
    problem = objective.problem
    if (kind or information_kind(problem)) == "expected":
        information = objective.expected_information(coef)
    elif problem.traits.kinked:
        # The Hessian misses the curvature at a kink, which the products of the scores keep.
        information = objective.pinned(objective.score_products(coef))
    else:
        information = objective.observed_information(coef)
    if problem.penalty is None or problem.has_jeffreys_penalty:
        return information
    return information + objective.penalty_derivatives(coef)[2]


def estimate_dispersion(objective: Objective, coef: Array, kind: str, given: Array) -> Array:
    if kind == "ml":
        return ml_dispersion(objective, coef)
    if kind != "pearson":
        return given
    rank = len(coef) if objective.aliased is None else (~objective.aliased).sum()
    df = objective.problem.present.sum() - rank
    return jnp.where(df > 0, pearson_statistic(objective, coef) / jnp.maximum(df, 1), jnp.nan)


def conclude(maximum: Maximum, dispersion_kind: str, given_dispersion: Array) -> Estimate:
    """Add the dispersion and the covariance to where a route ended."""
    objective, coef, inverse, status = maximum.objective, maximum.coef, maximum.inverse, maximum.status
    problem, basis = objective.problem, objective.basis
    expected = information_kind(problem) == "expected" and not problem.traits.canonical
    if expected or problem.has_jeffreys_penalty or problem.traits.kinked:
        invert = quick_inverse if basis is None else robust_inverse
        inverse = invert(information_for_covariance(objective, coef)).matrix
    dispersion = estimate_dispersion(objective, coef, dispersion_kind, given_dispersion)
    trace = maximum.trace and _for_user(maximum.trace, maximum)
    aliased = jnp.zeros(len(coef), bool) if objective.aliased is None else objective.aliased
    if basis is not None:
        invalid = status == Status.INVALID_INPUT
        aliased &= ~invalid
        coef = jnp.where(aliased | invalid, jnp.nan, basis @ coef)
        meaningless = aliased | maximum.undetermined | invalid | (status == Status.STALLED)
        inverse = jnp.where(meaningless | meaningless[:, None], jnp.nan, basis @ inverse @ basis.T)
        dispersion = jnp.where(invalid, jnp.nan, dispersion)
    cov = dispersion * (inverse + inverse.T) / 2
    status, iterations = status.astype(jnp.int32), maximum.iterations.astype(jnp.int32)
    return Estimate(coef, cov, dispersion, status, iterations, aliased, maximum.infinite, trace)


def _for_user(trace: Trace, maximum: Maximum) -> Trace:
    """With the log-likelihood's constant, and in the user's coefficients."""
    objective, coef = maximum.objective, maximum.coef
    constant = objective.loglik(coef) - objective.rows.total(objective.row.kernel, coef)
    trace = replace(trace, loglik=trace.loglik + constant)
    if objective.basis is None or objective.aliased is None:
        return trace
    basis, aliased = objective.basis, objective.aliased
    back = factorisations.inv(basis + jnp.diag(aliased)) * ~aliased
    coef = jnp.where(aliased, jnp.nan, trace.coef @ basis.T)
    return replace(trace, coef=coef, score=trace.score @ back, information=back.T @ trace.information @ back)
