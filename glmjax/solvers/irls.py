"""Iteratively reweighted least squares.

    z = η + W⁻¹u,    β ← argmin (z - Xβ)' W (z - Xβ)

η is the linear predictor, u its score, W its expected information, and z the working response. The step equals that of
Fisher scoring, but X'WX is never formed: with W = LL' for each row, it is the ordinary least squares of L'z on L'X.
"""

from typing import Any

from jax import Array

from glmjax.backend import control, xp
from glmjax.likelihood.differentiation import Stacked
from glmjax.linalg.information import positive_root
from glmjax.linalg.least_squares import LeastSquares, cholesky_by_row, eliminate_by_row, solve_by_row
from glmjax.model.objective import WorkingData
from glmjax.solvers.iterate import Iterate


def irls(at: Iterate) -> Array:
    """The step of IRLS: to the weighted least-squares fit of the working response."""
    size = len(at.coef)
    regression = at.objective.fold_working_data(_with_block, LeastSquares.empty(size), at.coef)
    if at.objective.aliased is not None or at.objective.problem.held is not None:
        regression = regression.with_rows(xp.eye(size) * at.objective.immobile, xp.zeros(size))
    if at.penalty is None:
        return regression.solve() - at.coef
    # The penalty enters by its quadratic approximation: its curvature as more rows, and its gradient as a slope.
    root = positive_root(at.penalty.hessian)
    return regression.with_rows(root, root @ at.coef).solve(at.penalty.gradient) - at.coef


def _with_block(regression: LeastSquares, data: WorkingData) -> LeastSquares:
    """Add L'X and L'z = L'η + L⁻¹u, which have one row for each observation and parameter."""

    def with_column(regression: LeastSquares, part: tuple[Any, Array]) -> tuple[LeastSquares, None]:
        column, standardised_score = part
        response = sum(entry * eta for entry, eta in zip(column, data.fitted)) + standardised_score
        design = data.scaled_designs([entry * data.root_prior_weights for entry in column])
        return regression.with_rows(design, response * data.root_prior_weights), None

    if isinstance(data.weights, Stacked):
        return control.scan(with_column, regression, eliminate_by_row(data.weights.values, xp.stack(data.score)))[0]
    root = cholesky_by_row(data.weights)
    for part in zip(zip(*root), solve_by_row(root, data.score)):
        regression, _ = with_column(regression, part)
    return regression
