"""A finished fit's objective, for what is computed on request."""

from functools import partial

from jax import Array

from glmjax.backend import control, xp
from glmjax.inference.estimate import Estimate
from glmjax.linalg.information import Information
from glmjax.linalg.structured import Square, diagonal
from glmjax.model.basis import find_basis, in_basis, informing_rows, present_rows
from glmjax.model.blocks import Block, Blocks
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.solvers.start.guesses import RowGuess


def working_state(problem: Problem, estimate: Estimate, structured: bool = False) -> tuple[Objective, Array]:
    """The objective in a well-conditioned basis, and the estimate in that basis.

    Whatever inverts an information matrix should work here, and map back through `objective.basis`. Sparse designs
    are made dense, unless the caller can take an information and a basis that are `structured`.
    """
    problem, aliased = problem.with_penalty_on_data(), estimate.aliased
    if problem.selects:
        # Under a small change of the data, the coefficients that were not selected stay at zero.
        aliased = aliased | (estimate.coef == 0)
    problem = problem if structured else problem.densified()
    basis = find_basis(problem, RowGuess(Objective(control.stop_gradient(problem))).weights, aliased)
    return in_basis(problem, basis), basis.inverse @ estimate.effective_coef


def null_direction(problem: Problem, estimate: Estimate) -> Array:
    """A change of the coefficients that moves no informing row's predictor, and every aliased one by its own amount.

    A new row can be predicted if this does not move it either.
    """
    objective, _ = working_state(problem, estimate, structured=True)
    basis = objective.basis
    assert basis is not None
    given = Objective(problem).blocks

    def gram_of(block: Block) -> Square:
        return block.diagonal_matrix(list(informing_rows(block).astype(float)))

    def moved_by(change: Array, block: Block) -> Array:
        return block.vector([x * counts for x, counts in zip(block.changes(change), informing_rows(block))])

    squares = diagonal(given.sum(gram_of))
    gram = Information.robust(objective.pinned(objective.blocks.sum(gram_of)))
    change = estimate.aliased * (2 + xp.sin(xp.arange(len(squares)))) / xp.sqrt(xp.where(squares > 0, squares, 1))

    def projected(_: Array, change: Array) -> Array:
        moved = given.sum(partial(moved_by, change))
        return change - basis @ gram.solve(moved @ basis)

    return control.fori_loop(0, 2, projected, change)


def informing(problem: Problem, _: Estimate) -> Array:
    """Which rows say something of each parameter, of shape (rows, parameters)."""
    return Blocks(problem).by_row(lambda block: informing_rows(block).T)


def uninformed(problem: Problem, estimate: Estimate) -> Array:
    """The coefficients that are aliased only because the rows which would determine them say nothing of them."""
    by_design = find_basis(
        problem.with_penalty_on_data(), RowGuess(Objective(problem)).weights, counted=present_rows
    ).aliased
    return estimate.aliased & ~by_design


def at_fitted_dispersion(problem: Problem, estimate: Estimate) -> Problem:
    """The problem whose rows are the fitted distributions."""
    return at_usable_dispersion(problem, estimate.dispersion)


def at_usable_dispersion(problem: Problem, dispersion: Array) -> Problem:
    """The problem at a dispersion, which becomes NaN unless it is positive and finite."""
    return problem.at_dispersion(xp.where((dispersion > 0) & xp.isfinite(dispersion), dispersion, xp.nan))


def scaled_state(problem: Problem, estimate: Estimate, structured: bool = False) -> tuple[Objective, Array, Array]:
    """The working objective and estimate for taking expectations, and the dispersion that is still to divide them.

    Outside the exponential families an expectation depends on a marked dispersion, so it goes into the rows.
    """
    objective, coef = working_state(problem, estimate, structured)
    if not problem.profiled or problem.is_classical:
        return objective, coef, estimate.dispersion
    own = at_fitted_dispersion(objective.problem, estimate)
    own = own if own.penalty is None else own.with_penalty_scale(own.penalty.scale / estimate.dispersion)
    return Objective(own, objective.basis, objective.aliased), coef, xp.ones(())
