"""The estimate: coefficients with their covariance, on the user's scale."""

from dataclasses import replace
from typing import Any, NamedTuple

from jax import Array

from glmjax.backend import control, factorisations, xp
from glmjax.inference.dispersion import ml_dispersion, pearson_statistic
from glmjax.linalg.information import Information
from glmjax.linalg.structured import Square, blanked, congruent, symmetric, trace_of_product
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
        edf: the effective number of coefficients. Without a smooth penalty it counts those that were estimated.
        trace: the iterates, or None.
    """

    coef: Any
    cov: Any
    dispersion: Any
    status: Any
    iterations: Any
    aliased: Any
    infinite: Any
    edf: Any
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
        "expected"
        if problem.is_classical or (problem.traits.kinked and not is_censored(problem.likelihood))
        else "observed"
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


def effective_df(objective: Objective, coef: Array, inverse: Square) -> Array:
    """tr[(I + P)⁻¹ I], given that inverse, where P is the curvature of a smooth penalty. With none it is the rank."""
    rank = objective.rank.astype(float)
    penalty = objective.penalty_terms(coef) if objective.problem.has_prior_information else None
    return rank if penalty is None else rank - trace_of_product(inverse, penalty.hessian)


def _df_of_selection(objective: Objective, coef: Array) -> Array:
    """Each coefficient that a lasso selects costs one degree of freedom. With no thresholds the penalty is a ridge."""
    assert objective.problem.penalty is not None

    def of_ridge() -> Array:
        return effective_df(objective, coef, Information.fast(information_for_covariance(objective, coef)).inverse)

    selected = ((coef != 0) & ~objective.immobile).sum().astype(float)
    return control.cond(xp.asarray(objective.problem.penalty.thresholds).any(), lambda: selected, of_ridge)


def estimate_dispersion(objective: Objective, coef: Array, kind: str, given: Array, edf: Array) -> Array:
    """The dispersion by maximum likelihood or by Pearson's statistic, or else the given one."""
    if kind == "ml":
        return ml_dispersion(objective, coef)
    if kind != "pearson":
        return given
    df = objective.problem.nobs - edf
    return xp.where(df > 0, pearson_statistic(objective, coef) / xp.where(df > 0, df, 1), xp.nan)


def _inverse_information(maximum: Maximum) -> Square:
    """The inverse that gives the covariance. The loop's own serves if it is of the right information."""
    objective, problem = maximum.objective, maximum.objective.problem
    differs = information_kind(problem) == "expected" and not problem.traits.canonical
    if problem.selects or not (differs or problem.penalises_information or problem.traits.kinked):
        return maximum.inverse
    factorise = Information.fast if objective.aliased is None else Information.robust
    return factorise(information_for_covariance(objective, maximum.coef)).inverse


def conclude(maximum: Maximum, dispersion_kind: str, given_dispersion: Array) -> Estimate:
    """Add the dispersion and the covariance to where a strategy ended."""
    objective, problem, status = maximum.objective, maximum.objective.problem, maximum.status
    inverse = _inverse_information(maximum)
    if problem.selects:
        edf = _df_of_selection(objective, maximum.coef)
    else:
        edf = effective_df(objective, maximum.coef, inverse)
    dispersion = estimate_dispersion(objective, maximum.coef, dispersion_kind, given_dispersion, edf)
    coef, aliased = objective.for_user(maximum.coef), xp.zeros(len(maximum.coef), bool)
    if objective.basis is not None:
        inverse = congruent(objective.basis, inverse)
    if objective.aliased is not None:
        invalid = status == Status.INVALID_INPUT
        aliased = objective.aliased & ~invalid
        coef = xp.where(aliased | invalid, xp.nan, coef)
        inverse = blanked(inverse, aliased | maximum.undetermined | invalid | (status == Status.STALLED))
        dispersion = xp.where(invalid, xp.nan, dispersion)
    return Estimate(
        coef=coef,
        cov=symmetric(inverse) * (dispersion if problem.has_errors else xp.nan),
        dispersion=dispersion,
        status=status.astype(xp.int32),
        iterations=maximum.iterations.astype(xp.int32),
        aliased=aliased,
        infinite=maximum.infinite,
        edf=edf,
        trace=maximum.trace and _for_user(maximum.trace, maximum),
    )


def _for_user(trace: Trace, maximum: Maximum) -> Trace:
    """The trace with the log-likelihood's constant, and in the user's coefficients."""
    objective, coef = maximum.objective, maximum.coef
    constant = objective.loglik(coef) - objective.blocks.total(objective.likelihood.kernel, coef)
    trace = replace(trace, loglik=trace.loglik + constant)
    if objective.basis is None:
        return trace
    immobile = objective.immobile
    back = factorisations.inv(objective.basis + xp.diag(immobile)) * ~immobile
    coef = control.vmap(objective.for_user)(trace.coef)
    if objective.aliased is not None:
        coef = xp.where(objective.aliased, xp.nan, coef)
    return replace(trace, coef=coef, score=trace.score @ back, information=back.T @ trace.information @ back)
