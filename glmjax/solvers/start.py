"""Start values, from the responses and the log-likelihood alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax.likelihood.links import is_dimensionless
from glmjax.model.blocks import Block
from glmjax.model.objective import Objective
from glmjax.solvers.candidates import Candidates, geometric_mean, mean, off_the_plateau
from glmjax.solvers.guesses import RowGuess
from glmjax.solvers.linalg import Inverse

_SEARCHED_ROWS = 128

Invert = Callable[[Array], Inverse]


class Start(NamedTuple):
    """Where to start, and the information that the data would hold were they fitted without trouble.

    A likelihood that flattens out shows itself against that reference.
    """

    coef: Array
    reference: Array
    reference_weight: Array  # of a typical row
    constant: Array | None = None  # the coefficients that come nearest to a predictor of 1 for every parameter


def _less_offset(block: Block, index: int, eta: Array) -> Array:
    offset = block.offsets[index]
    return eta if offset is None else eta - offset


def _with_ridge(objective: Objective, matrix: Array) -> Array:
    """A penalty may be all that makes the design full rank."""
    penalty = objective.problem.penalty
    matrix = objective.pinned(matrix)
    return matrix if penalty is None or penalty.code is None else matrix + 1e-6 * jnp.diag(jnp.diagonal(matrix) + 1e-6)


def _scoring_start(objective: Objective, guess: RowGuess, invert: Invert) -> Start:
    """One step of IRLS from the rows' own predictors, as R starts."""

    def of_block(block: Block) -> tuple[Array, Array, Array]:
        eta = guess(block)
        _, (u,), ((w,),) = block.map(objective.row.derivatives, (eta,))
        w = jnp.abs(w)
        return block.matrix([[w]]), block.vector([w * _less_offset(block, 0, eta) + u]), block.total(w)

    information, right, weight = objective.rows.sum(of_block)
    information = _with_ridge(objective, information)
    return Start(invert(information).matrix @ right, information, weight / objective.problem.rows)


def _searched_start(
    objective: Objective, guess: RowGuess, invert: Invert, thorough: bool, rival: Array | None
) -> Start:
    """Least squares for the main parameter, then the likeliest of some constants for one parameter after another."""
    problem, rows, row = objective.problem, objective.rows, objective.row.sketch
    k, main = len(row.free), problem.main
    owner = np.repeat(np.arange(k), [width or 1 for width in problem.widths])

    def of_block(block: Block) -> tuple[Array, Array]:
        one, zero = jnp.ones_like(block.y), jnp.zeros_like(block.y)
        targets = (
            [one] * k,
            [_less_offset(block, j, zero) for j in range(k)],
            [guess(block) if j == main else problem.traits.reference[j] * one for j in range(k)],
        )
        return block.matrix([[one] * k] * k) * (owner == owner[:, None]), jnp.stack(list(map(block.vector, targets)))

    gram, targets = rows.sum(of_block)
    gram = _with_ridge(objective, gram)
    constant, shift, fitted = targets @ invert(gram).matrix
    first = fitted + shift

    stride = 1 if thorough else -(-problem.rows // _SEARCHED_ROWS)
    sample = rows.whole() if stride == 1 else Block(rows.every(stride))
    at_first = sample.predictors(first)[main]
    residual = guess(sample) - at_first
    sizes = Candidates(sample, residual)
    others = [j for j in range(k) if j != main]
    for j in others if problem.traits.units else ():
        first = jnp.where(owner == j, sizes.reference(j) * constant + shift, first)
    # Shifts of the whole fit. After the extreme ones, no row overflows however the offsets are spread.
    lifts = [mean(sample, guess.typical(sample) - at_first), *([residual.min(), residual.max()] if thorough else [])]
    lifted = [first + lift * constant * (owner == main) for lift in lifts] + [first if rival is None else rival]

    def candidates_for(j: int) -> Array:
        levels = sizes.levels(j)
        if j == main:
            levels = levels.at[0].set(jnp.mean(guess.typical(sample)))
        if k == 1 and problem.traits.exact_centres[0]:
            levels = levels[:1]
        return jnp.concatenate([levels[:, None] * constant + shift, jnp.stack(lifted)])

    def merit(coef: Array) -> Array:
        eta = sample.predictors(coef)
        kernel = objective.in_range(sample.map(row.kernel, eta), eta)
        # Impossible rows count heavily but finitely, so that the search can work its way out of them.
        impossible = ~jnp.isfinite(kernel)
        heavy = np.finfo(kernel.dtype).max ** 0.6
        return sample.total(jnp.where(impossible, -heavy, jnp.maximum(kernel, -heavy / 1e6)))

    def improve(coef: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
        mine, candidates = turn
        options = jnp.concatenate([coef[None], jnp.where(mine & jnp.isfinite(candidates), candidates, coef)])
        merits = lax.map(merit, options) if problem.rows > 4096 * stride else jax.vmap(merit)(options)
        cautious = thorough and k > 1 and not problem.profiled
        return options[off_the_plateau(options, merits) if cautious else jnp.argmax(merits)], None

    if thorough or problem.traits.centres[main] is None:
        order = [*others, main] * (1 if k == 1 else 2)
    else:
        order = others * (1 if k == 2 else 2) or [main]
    tables = {j: candidates_for(j) for j in set(order)}
    coef, _ = lax.scan(improve, first, (jnp.array([owner == j for j in order]), jnp.stack([tables[j] for j in order])))

    _, u, _ = sample.map(row.derivatives, sample.predictors(coef))
    weights = jnp.stack([geometric_mean(sample, x**2) for x in u])
    weights = jnp.where(jnp.isfinite(weights) & (weights > 0), 3 * weights, 1)
    # The start may itself lie on a plateau, which must not become the standard.
    weights = jnp.maximum(weights, np.array([1e-3 * is_dimensionless(row.density.links[name]) for name in row.free]))
    weight = weights[main] * guess.total_weight / problem.rows
    if not (problem.profiled or is_dimensionless(row.density.links[row.free[main]])):
        # Gains are judged against it, so it must not depend on the predictor's unit.
        size = geometric_mean(sample, residual**2)
        weight *= jnp.where((size > 0) & (problem.traits.centres[main] is not None), size, 1)
    return Start(coef, gram * weights[owner], weight, constant)


def _into_range(objective: Objective, coef: Array, invert: Invert) -> Array:
    """Pull the rows that lie beyond an edge just inside it, by least squares, until none does."""
    block, k = objective.rows.whole(), len(objective.row.free)

    def outside(carried: tuple[Array, Array]) -> Array:
        distances = objective.distances(block.predictors(carried[0]))
        return (carried[1] < 50) & jnp.stack([(distance <= 0).any() for distance in distances]).any()

    def pull(carried: tuple[Array, Array]) -> tuple[Array, Array]:
        coef, count = carried
        moves, weights = [jnp.zeros_like(block.y)] * k, [jnp.full_like(block.y, 1e-6)] * k
        for (j, _, side), distance in zip(objective.edges, objective.distances(block.predictors(coef))):
            margin = 0.1 * 0.7**count * jnp.where(distance.any(), jnp.mean(jnp.abs(distance)), 1)
            moves[j] += side * jnp.maximum(margin - distance, 0)
            weights[j] += distance < margin
        matrix = block.matrix([[weights[i] * (i == j) for j in range(k)] for i in range(k)])
        return coef + invert(objective.pinned(matrix)).matrix @ block.vector(moves), count + 1

    return lax.while_loop(outside, pull, (coef, jnp.zeros(())))[0]


def start_values(objective: Objective, invert: Invert, thorough: bool) -> Start:
    """A start that is cheap, or with `thorough` the best of many."""
    guess = RowGuess(objective)
    if not objective.problem.is_classical:
        start = _searched_start(objective, guess, invert, thorough, None)
    else:
        start = _scoring_start(objective, guess, invert)
        if thorough or objective.problem.traits.centres[0] is None:
            start = start._replace(coef=_searched_start(objective, guess, invert, thorough, start.coef).coef)
    return start._replace(coef=_into_range(objective, start.coef, invert)) if objective.edges else start
