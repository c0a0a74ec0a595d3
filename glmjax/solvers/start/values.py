"""Start values, from the responses and the log-likelihood alone."""

from typing import NamedTuple

import numpy as np
from jax import Array

from glmjax.backend import control, xp
from glmjax.likelihood.links import is_dimensionless
from glmjax.linalg.structured import diagonal, plus_diagonal
from glmjax.model.blocks import Block
from glmjax.model.censoring import uncensored
from glmjax.model.objective import Edge, Objective
from glmjax.solvers.iterate import Factorise
from glmjax.solvers.start.curves import curve_levels
from glmjax.solvers.start.guesses import Candidates, RowGuess, element_levels, geometric_mean, off_the_plateau
from glmjax.solvers.stopping import Reference

_SEARCHED_ROWS = 128


class Start(NamedTuple):
    """Where a solver starts.

    Attributes:
        coef: the start values.
        reference: the information against which a plateau shows itself.
        constant: the coefficients that come nearest to a predictor of 1 for every parameter, if they were needed.
    """

    coef: Array
    reference: Reference
    constant: Array | None = None


def start_values(objective: Objective, factorise: Factorise, thorough: bool, is_given: bool = False) -> Start:
    """A start that is cheap, or with `thorough` the best of many. If one `is_given`, only the reference matters."""
    if objective.likelihood.density.censored == "interval":
        # The lower ends may all be 0 or infinite, and tell nothing of the response's size.
        objective = Objective(uncensored(objective.problem), objective.basis, objective.aliased)
    guess = RowGuess(objective)
    curve = objective.problem.traits.curve
    # A lone parameter has no false peak for the fast strategy to end on, so only the robust one searches for it.
    of_curve = bool(curve and objective.likelihood.density.given) and (thorough or (len(curve) > 1 and not is_given))
    if not objective.problem.is_classical:
        start = _searched_start(objective, guess, factorise, thorough, of_curve, None)
    else:
        start = _scoring_start(objective, guess, factorise)
        if thorough or objective.problem.traits.saturations[0] is None:
            searched = _searched_start(objective, guess, factorise, thorough, of_curve, start.coef)
            start = searched if of_curve else start._replace(coef=searched.coef)
    return start._replace(coef=_into_range(objective, start.coef, factorise)) if _fixed_edges(objective) else start


def _fixed_edges(objective: Objective) -> list[Edge]:
    """The edges that a start may lie beyond. An ordered vector starts in order."""
    return [edge for edge in objective.edges if edge.after is None]


def _less_offset(block: Block, index: int, eta: Array) -> Array:
    offset = block.offsets[index]
    return eta if offset is None else eta - offset


def _with_ridge(objective: Objective, matrix: Array) -> Array:
    """The matrix with a slight ridge if there is a penalty, which may be all that makes the design full rank."""
    matrix = objective.pinned(matrix)
    if not objective.problem.has_prior_information:
        return matrix
    return plus_diagonal(matrix, 1e-6 * (diagonal(matrix) + 1e-6))


def _scoring_start(objective: Objective, guess: RowGuess, factorise: Factorise) -> Start:
    """One step of IRLS from the rows' own predictors, as R starts."""

    def of_block(block: Block) -> tuple[Array, Array, Array]:
        eta = guess(block)
        _, (u,), ((w,),) = block.map(objective.likelihood.derivatives, (eta,))
        w = xp.abs(w)
        return block.matrix([[w]]), block.vector([w * _less_offset(block, 0, eta) + u]), block.total(w)

    information, right, weight = objective.blocks.sum(of_block)
    information = _with_ridge(objective, information)
    return Start(factorise(information).solve(right), Reference(information, weight / objective.problem.rows))


def _searched_start(
    objective: Objective, guess: RowGuess, factorise: Factorise, thorough: bool, of_curve: bool, rival: Array | None
) -> Start:
    """Least squares for the primary parameter, then the likeliest of some constants for one parameter after another."""
    problem, blocks, row = objective.problem, objective.blocks, objective.likelihood.sketch
    k, primary = len(row.free), problem.layout.primary
    # The elements of a vector move together, from levels that set them apart.
    leaders, apart = np.array(problem.layout.leaders), element_levels(problem)
    owner = leaders[problem.layout.owners]

    def target(block: Block, j: int) -> Array | float:
        if j in apart or any(j == each.parameter for each in problem.traits.absorbed):
            return 0.0
        return guess(block) if j == primary else problem.traits.reference[j]

    def of_block(block: Block) -> tuple[Array, Array]:
        one, zero = xp.ones_like(block.y), xp.zeros_like(block.y)
        targets = (
            [one] * k,
            [_less_offset(block, j, zero + apart[j] if j in apart else zero) for j in range(k)],
            [target(block, j) * one for j in range(k)],
        )
        return block.diagonal_matrix([one] * k), xp.stack(list(map(block.vector, targets)))

    gram, targets = blocks.sum(of_block)
    gram = _with_ridge(objective, gram)
    constant, shift, fitted = targets @ factorise(gram).inverse
    first = fitted + shift

    stride = 1 if thorough else -(-problem.rows // _SEARCHED_ROWS)
    sample = blocks.gathered(stride)
    at_first = sample.predictors(first)[primary]
    residual = guess(sample) - at_first
    sizes = Candidates(sample, residual)
    others = [j for j in problem.layout.secondary if j in leaders]
    for j in others if problem.traits.units else ():
        first = xp.where(owner == j, sizes.reference(j) * constant + shift, first)
    # Shifts of the whole fit. After the extreme ones, no row overflows however the offsets are spread.
    lifts = [sample.mean(guess.typical(sample) - at_first), *([residual.min(), residual.max()] if thorough else [])]
    lifted = [first + lift * constant * (owner == primary) for lift in lifts] + [first if rival is None else rival]

    def candidates_for(j: int) -> Array:
        levels = sizes.levels(j)
        if j == primary:
            levels = xp.concatenate([xp.mean(guess.typical(sample))[None], levels[1:]])
        if k == 1 and problem.traits.exactly_saturated[0]:
            levels = levels[:1]
        return xp.concatenate([levels[:, None] * constant + shift, xp.stack(lifted)])

    def merit(coef: Array) -> Array:
        eta = sample.predictors(coef)
        kernel = objective.in_range(sample.map(row.kernel, eta), eta)
        # Impossible rows count heavily but finitely, so that the search can work its way out of them.
        impossible = ~xp.isfinite(kernel)
        heavy = np.finfo(kernel.dtype).max ** 0.6
        return sample.total(xp.where(impossible, -heavy, xp.maximum(kernel, -heavy / 1e6)))

    def improve(coef: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
        mine, candidates = turn
        options = xp.concatenate([coef[None], xp.where(mine & xp.isfinite(candidates), candidates, coef)])
        merits = control.map(merit, options) if problem.rows > 4096 * stride else control.vmap(merit)(options)
        cautious = thorough and k > 1 and not problem.profiled
        return options[off_the_plateau(options, merits) if cautious else xp.argmax(merits)], None

    if thorough or problem.traits.saturations[primary] is None:
        order = [*others, primary] * (1 if k == 1 else 2)
    else:
        order = others * (1 if k == 2 else 2) or [primary]
    coef = first
    if not (problem.layout.points and not thorough):
        tables = {j: candidates_for(j) for j in set(order)}
        turns = xp.array([owner == j for j in order]), xp.stack([tables[j] for j in order])
        coef, _ = control.scan(improve, first, turns)
    if of_curve:
        # An odd stride does not fall in step with doses that repeat in pairs.
        few = blocks.gathered(-(-problem.rows // _SEARCHED_ROWS) | 1)
        curved = coef
        for j, level in zip(problem.traits.curve, curve_levels(few, few.predictors(coef))):
            curved = xp.where(owner == j, level * constant + shift, curved)
        for j in (j for j in others if j not in problem.traits.curve):
            curved, _ = improve(curved, (owner == j, candidates_for(j)))
        coef = xp.where(merit(curved) > merit(coef), curved, coef)

    _, u, w = sample.map(row.derivatives, sample.predictors(coef))
    # The solver works at a marked dispersion of 1, but the squared scores grow with the true one.
    dispersion: Array | float = 1.0
    if problem.profiled:
        ratio = sample.total(u[primary] ** 2) / sample.total(xp.abs(w[primary][primary]))
        dispersion = xp.where(xp.isfinite(ratio) & (ratio > 0), ratio, 1)
    # An element may hear from the rows of one or two categories alone.
    weights = xp.stack([sample.mean(x**2) / 3 if j in apart else geometric_mean(sample, x**2) for j, x in enumerate(u)])
    weights = xp.where(xp.isfinite(weights) & (weights > 0), 3 * weights / dispersion, 1)
    # The start may itself lie on a plateau, which must not become the standard.
    least = np.array([1e-3 * is_dimensionless(row.density.links[name]) for name in row.free])
    weights = xp.maximum(weights, least * dispersion)
    weight = (dispersion if problem.profiled else weights[primary]) * guess.total_weight / problem.rows
    if not (problem.profiled or is_dimensionless(row.density.links[row.free[primary]])):
        # Gains are judged against it, so it must not depend on the predictor's unit.
        size = geometric_mean(sample, residual**2)
        weight *= xp.where((size > 0) & (problem.traits.saturations[primary] is not None), size, 1)
    return Start(coef, Reference(gram * weights[problem.layout.owners], weight), constant)


def _into_range(objective: Objective, coef: Array, factorise: Factorise) -> Array:
    """Pull the rows that lie beyond an edge just inside it, by least squares, until none does."""
    block, k = objective.blocks.gathered(), len(objective.likelihood.free)

    def outside(carried: tuple[Array, Array]) -> Array:
        coef, count = carried
        eta = block.predictors(coef)
        return (count < 50) & xp.stack([(edge.distance(eta) <= 0).any() for edge in _fixed_edges(objective)]).any()

    def pull(carried: tuple[Array, Array]) -> tuple[Array, Array]:
        coef, count = carried
        eta, moves, weights = block.predictors(coef), [xp.zeros_like(block.y)] * k, [xp.full_like(block.y, 1e-6)] * k
        for edge in _fixed_edges(objective):
            distance = edge.distance(eta)
            margin = 0.1 * 0.7**count * xp.where(distance.any(), xp.mean(xp.abs(distance)), 1)
            moves[edge.parameter] += edge.side * xp.maximum(margin - distance, 0)
            weights[edge.parameter] += distance < margin
        matrix = block.diagonal_matrix(weights)
        return coef + factorise(objective.pinned(matrix)).solve(block.vector(moves)), count + 1

    return control.while_loop(outside, pull, (coef, xp.zeros(())))[0]
