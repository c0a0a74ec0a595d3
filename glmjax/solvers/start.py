"""Start values, from the responses and the log-likelihood alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax.likelihood.links import approximate_forward, is_dimensionless
from glmjax.model.blocks import Block
from glmjax.model.objective import Objective
from glmjax.solvers.linalg import Inverse

_LADDER = (-5.0, -2.5, -1.0, 0.0, 1.3, 3.0)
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


class RowGuess:
    """A linear predictor for each row of the main parameter, from that row's response."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.problem = objective, objective.problem

        def of_block(block: Block) -> Array:
            one = jnp.ones_like(block.y)
            return block.total(jnp.stack([block.y, jnp.abs(block.y), self._high(block) * one, one]))

        sums = objective.rows.sum(of_block)
        self._mean_share, self._mean_size, self.total_weight = sums[0] / sums[2], sums[1] / sums[3], sums[3]

    def _high(self, block: Block) -> Array | float:
        density = self.problem.row.density
        return density.bounds(block.known)[1] if density.support.high in block.known else 1.0

    def typical_response(self, block: Block) -> Array:
        return self._mean_share * self._high(block)

    def from_response(self, block: Block, y: Array, otherwise: Array | float) -> Array:
        main, traits, row = self.problem.main, self.problem.traits, self.problem.row
        centre, (low, high) = traits.centres[main], traits.ranges[main]
        if centre is None:
            return jnp.full(jnp.shape(y), otherwise, block.y.dtype)
        eta = approximate_forward(row.density.links[row.free[main]], centre.of(y, row.density.bounds(block.known)[1]))
        return jnp.where((eta > low) & (eta < high), eta, otherwise)

    def typical(self, block: Block) -> Array:
        fallback: Array | float = self.problem.traits.reference[self.problem.main]
        if self.problem.row.density.support.low is None:
            # The link may be undefined at the mean response, as log is below 0. Its size keeps the units.
            fallback = self.from_response(block, self._mean_size, fallback)
        return self.from_response(block, self.typical_response(block), fallback)

    def __call__(self, block: Block) -> Array:
        # Responses are drawn toward their mean, since the link may be infinite at them, as log is at 0.
        typical = self.typical_response(block)
        support, size = self.problem.row.density.support, jnp.abs(typical)
        pull: Array | float = 0.05 if self.problem.is_classical else 0.0
        if support.discrete:
            # Small counts are noisy, so pulling them further saves a step.
            pull = jnp.minimum(lax.rsqrt(1 + size), 4 / size) if support.high is None else 0.5 / jnp.maximum(1, size)
        return self.from_response(block, block.y + (typical - block.y) * pull, self.typical(block))

    def weights(self, block: Block) -> Array:
        """What each row would weigh in a fit."""
        if not self.problem.is_classical:
            return block.weighted(jnp.ones_like(block.y))
        _, (score,), ((information,),) = block.map(self.problem.row.derivatives, (self(block),))
        # A row may be straight in its predictor, as a success is under the log link, and still inform the fit.
        information = jnp.where(information == 0, score**2, information)
        return block.weighted(jnp.where(jnp.isfinite(information), jnp.abs(information), 0))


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


def _mean(block: Block, values: Array) -> Array:
    return block.total(values) / block.total(jnp.ones(()))


def _geometric_mean(block: Block, values: Array) -> Array:
    """Unlike the mean, it is not led astray by the rows that a start fits worst."""
    return jnp.exp(_mean(block, jnp.log(values + 1e-9 * _mean(block, values))))


def _candidate_values(block: Block, residual: Array) -> Array:
    """Sizes that a parameter often has: those of the residuals and the responses, and their powers."""
    size, robust = _mean(block, jnp.abs(residual)), 2 * _geometric_mean(block, jnp.abs(residual))
    level = _mean(block, block.y)
    spread = _mean(block, jnp.abs(block.y - level))
    return jnp.stack([size, robust, size**2, 1 / size, 1 / size**2, level, 1 / level, spread, level**3 / spread**2])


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
    values = _candidate_values(sample, residual)
    # Shifts of the whole fit. After the extreme ones, no row overflows however the offsets are spread.
    lifts = [_mean(sample, guess.typical(sample) - at_first), *([residual.min(), residual.max()] if thorough else [])]
    lifted = jnp.stack([*(first + lift * constant for lift in lifts), first if rival is None else rival])

    def candidates_for(j: int) -> Array:
        levels = approximate_forward(row.density.links[row.free[j]], values)
        levels = jnp.concatenate([levels, problem.traits.reference[j] + jnp.array(_LADDER)])
        if j == main:
            levels = levels.at[0].set(jnp.mean(guess.typical(sample)))
        if k == 1 and problem.traits.exact_centres[0]:
            levels = levels[:1]
        return jnp.concatenate([levels[:, None] * constant + shift, lifted])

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
        return options[jnp.argmax(merits)], None

    others = [j for j in range(k) if j != main]
    if thorough or problem.traits.centres[main] is None:
        order = [*others, main] * (1 if k == 1 else 2)
    else:
        order = others * (1 if k == 2 else 2) or [main]
    tables = {j: candidates_for(j) for j in set(order)}
    coef, _ = lax.scan(improve, first, (jnp.array([owner == j for j in order]), jnp.stack([tables[j] for j in order])))

    _, u, _ = sample.map(row.derivatives, sample.predictors(coef))
    weights = jnp.stack([_geometric_mean(sample, x**2) for x in u])
    weights = jnp.where(jnp.isfinite(weights) & (weights > 0), 3 * weights, 1)
    # The start may itself lie on a plateau, which must not become the standard.
    weights = jnp.maximum(weights, np.array([1e-3 * is_dimensionless(row.density.links[name]) for name in row.free]))
    return Start(coef, gram * weights[owner], weights[main] * guess.total_weight / problem.rows, constant)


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
