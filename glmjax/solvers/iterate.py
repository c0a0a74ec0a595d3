"""What a solver is: a rule that turns the current iterate into a step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from jax import Array

from glmjax.backend import xp
from glmjax.errors import InputError
from glmjax.linalg.information import Information, positive_root
from glmjax.linalg.structured import Bordered, Square
from glmjax.model.objective import Objective, Point
from glmjax.model.penalty import PenaltyTerms
from glmjax.solvers.target import Target

Factorise = Callable[[Array], Information]


class Iterate:
    """What a step rule sees of the current point. What the rule does not read is not computed.

    All members but `row_scores` include any penalty.

    Attributes:
        coef: the coefficients.
        loglik: the log-likelihood, up to a constant.
        score: its gradient.
        observed_information: its negative Hessian.

    Examples:
        >>> def half_newton(at: gj.Iterate):
        ...     return at.solve(at.observed_information, at.score) / 2
        >>> gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5], method=gj.StepRule(half_newton)).converged
        True
    """

    def __init__(self, target: Target, coef: Array, point: Point, factorise: Factorise) -> None:
        self.coef, self.loglik = coef, point.value
        self.score, self.observed_information = point.score, point.information
        self.target, self.point, self._factorise = target, point, factorise

    @property
    def objective(self) -> Objective:
        """The target, for a rule that reads its rows."""
        assert isinstance(self.target, Objective)
        return self.target

    @cached_property
    def expected_information(self) -> Array:
        """The expected information."""
        if self.objective.problem.traits.canonical and self.penalty is None:
            return self.observed_information
        # A step needs no certified accuracy: convergence is judged by the score and the observed information.
        return self._penalised(self.objective.expected_information(self.coef, strict=False))

    @cached_property
    def observed(self) -> Information:
        """The observed information, factorised."""
        return self._factorise(self.observed_information)

    @cached_property
    def expected(self) -> Information:
        """The expected information, factorised."""
        matrix = self.expected_information
        return self.observed if matrix is self.observed_information else self._factorise(matrix)

    @cached_property
    def outer_product(self) -> Array:
        """The information as BHHH estimates it, Σ uu' over the rows' scores, allowing for weights and dispersion."""
        if not self.objective.problem.profiled:
            # A weight counts copies of its row, so it enters once, not squared.
            return self._penalised(self.objective.score_products(self.coef))
        # The informations are those at a dispersion of 1, but the scores vary with the true one.
        dispersion = xp.where(self.point.dispersion > 0, self.point.dispersion, 1)
        roots = self.objective.score_roots(self.coef)
        return self._penalised(self.objective.pinned(roots.T @ roots / dispersion))

    @cached_property
    def row_scores(self) -> Array:
        """Each row's contribution to the score, of shape (n, p). Padding adds rows of zeros."""
        return self.objective.row_scores(self.coef)

    @cached_property
    def penalty(self) -> PenaltyTerms | None:
        """The penalty's `value`, `gradient` and `hessian`, or None if there is no penalty."""
        return self.objective.penalty_terms(self.coef)

    def newton_step(self, information: Information) -> Array:
        """The step to the maximum of the quadratic model, given the observed information, factorised."""
        return information.solve(self.score)

    def solve(self, matrix: Array, vector: Array) -> Array:
        """matrix⁻¹ vector for a symmetric matrix, made positive definite first unless safeguards are off."""
        return self._factorise(matrix).inverse @ vector

    def _penalised(self, information: Square) -> Square:
        if self.penalty is None:
            return information
        if isinstance(information, Bordered):
            return information + self.penalty.hessian
        root = positive_root(self.penalty.hessian)
        return information + root.T @ root


@dataclass(frozen=True)
class StepRule:
    """A solver, given by its step. Pass it as `method=`, and the loop shortens the step, stops, and keeps a trace.

    Args:
        step: takes an `Iterate` and returns the change of the coefficients. It is written with `jax.numpy`. With an
            `init`, it takes the state too, and returns the change and the next state.
        init: takes the first `Iterate` and returns the first state, for a rule with a memory.
        name: what messages and tables call the rule.

    Examples:
        >>> bhhh = gj.StepRule(lambda at: at.solve(at.outer_product, at.score), name="BHHH")
        >>> fit = gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5], method=bhhh)
        >>> round(float(np.exp(fit.coef[0])), 4)
        3.0
    """

    step: Callable[..., Any]
    init: Callable[[Iterate], Any] | None = None
    name: str = "custom"

    def __post_init__(self) -> None:
        if not callable(self.step) or not (self.init is None or callable(self.init)):
            raise InputError("StepRule takes functions, as in gj.StepRule(lambda at: 0.1 * at.score, name='ascent').")
