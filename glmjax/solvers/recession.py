"""Whether the log-likelihood keeps rising along some direction, decided inside compiled code.

Some rows keep improving as their linear predictor goes to +∞ or -∞. The maximum fails to exist if a direction
moves at least one of them that way, none the other way, and no other row at all.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax.jaxtools import factorisations
from glmjax.jaxtools.values import epsilon
from glmjax.likelihood.density import replaced
from glmjax.model.blocks import Block
from glmjax.model.objective import Objective
from glmjax.solvers.basis import orthonormalise
from glmjax.solvers.candidates import mean
from glmjax.solvers.guesses import RowGuess
from glmjax.solvers.linalg import absorb

_FAR = np.array([1.0, 4.0, 15.0, 60.0, 300.0, 1e4, 1e9, 1e18, 1e100])


class Tendencies(NamedTuple):
    """What each row does as the main linear predictor runs off."""

    signs: Array  # +1 or -1 where it keeps improving that way, else 0
    informative: Array
    coercive: Array  # one flag: every row's loss grows without bound on the sides where it does not improve


class Recession(NamedTuple):
    """The answer, for the main parameter's coefficients."""

    found: Array
    direction: Array
    undetermined: Array  # the rows that stay finite do not pin the coefficient down
    far_along: Array  # working coefficients, all of them, at which the separated rows are far out


def tendencies(objective: Objective, coef: Array) -> Tendencies:
    """Read the sign of each row's score along a ladder of predictors, the other parameters held at coef."""
    block, row, main = objective.rows.whole(), objective.row, objective.problem.main
    eta, (low, high) = block.predictors(coef), objective.problem.traits.ranges[main]
    own = RowGuess(objective).from_response(block, block.y, 0.0)
    far = _FAR[np.finfo(block.y.dtype).max ** 0.5 > _FAR]
    # Rungs are level + share × the row's own predictor: beside that one, a narrow peak cannot be stepped over.
    spread = mean(block, jnp.abs(own - mean(block, own)))
    levels = jnp.concatenate([-far, far, np.array([-0.5, 0.5, 0, 0]), spread * np.array([-1, -0.1, 0.1, 1])])
    shares = np.concatenate([0 * far, 0 * far, [1, 1, 0.99, 1.01], np.ones(4)])

    def score_at(level: Array | float, share: Array | float) -> Array:
        x = level + share * own
        at = replaced(eta, main, x)
        score = block.map(row.derivatives, at).score[main]
        noise = 16 * epsilon() * block.map(row.magnitude, at) / jnp.maximum(1, jnp.abs(x))
        return jnp.where((x > low) & (x < high) & ~(jnp.abs(score) < noise), score, 0)

    def look(seen: tuple[Array, ...], rung: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        score = score_at(*rung)
        steep = (jnp.abs(rung[0]) == 300) & (jnp.sign(rung[0]) * score < -0.01)
        rises, falls, steep_below, steep_above = seen
        below, above = steep & (rung[0] < 0), steep & (rung[0] > 0)
        return (rises | (score > 0), falls | (score < 0), steep_below | below, steep_above | above), None

    never: tuple[Array, ...] = (jnp.zeros(block.y.shape, bool),) * 4
    (rises, falls, steep_below, steep_above), _ = lax.scan(look, never, (levels, jnp.asarray(shares)))
    up, down = rises & ~falls & np.isinf(high), falls & ~rises & np.isinf(low)
    informative = block.present & (rises | falls)
    coercive = (up | steep_above | np.isfinite(high)) & (down | steep_below | np.isfinite(low))
    signs = jnp.where(informative, up.astype(block.y.dtype) - down, 0)
    return Tendencies(signs, informative, (coercive | ~informative).all())


def _unit_rows(rows: Array, keep: Array) -> Array:
    norms = jnp.linalg.norm(rows, axis=1, keepdims=True)
    return jnp.where(keep[:, None] & (norms > 0), rows / norms, 0)


def standardise(block: Block, informative: Array) -> tuple[Array, Array]:
    """The main design with well-spread unit rows, and the matrix that takes a direction back to its columns."""
    design = block.problem.designs[block.problem.main]
    used = informative[:, None] & (design != 0)
    # A geometric mean, so that one far-out row does not flatten all the others.
    scale = jnp.exp(jnp.log(jnp.where(used, jnp.abs(design), 1)).sum(0) / jnp.maximum(used.sum(0), 1))
    rows = _unit_rows(design / scale, informative)
    whitener = orthonormalise(absorb(jnp.zeros((len(scale),) * 2), rows), len(rows)).matrix
    return _unit_rows(rows @ whitener, informative), whitener / scale[:, None]


def negligible() -> float:
    """The share of a unit row below which a component counts as zero."""
    return epsilon() ** 0.6


def null_space(rows: Array, among: Array) -> Array:
    """Orthonormal columns that the chosen rows are orthogonal to, filled up with zero columns."""
    size = rows.shape[1]
    _, values, vectors = factorisations.svd(absorb(jnp.zeros((size, size)), jnp.where(among[:, None], rows, 0)))
    return vectors.T * (values <= negligible())


def undetermined(rows: Array, separated: Array, back: Array) -> Array:
    """Which coefficients can move without moving any row that stays finite."""
    freedom = jnp.linalg.norm(back @ null_space(rows, ~separated), axis=1)
    return freedom > 100 * negligible() * jnp.linalg.norm(back, axis=1)


def asks_of_rows(rows: Array, signs: Array) -> tuple[Array, Array]:
    """The directions that move no two-sided row, and among them the unit vector that each other row wants."""
    free = null_space(rows, signs == 0)
    asks = signs[:, None] * (rows @ free)
    return free, _unit_rows(asks, jnp.linalg.norm(asks, axis=1) > 10 * negligible())


def find_recession(objective: Objective, tending: Tendencies, coef: Array) -> Recession:
    """Newton's method on Σ log(1 + aᵢ·d), where aᵢ·d ≥ 0 is what row i asks of the direction d.

    That function is self-concordant, so it has a maximum exactly if its Newton decrement is below 1 somewhere
    (Nesterov). Otherwise the rows that can be separated double their margins at each step and the rest settle.
    """
    rows, back = standardise(objective.rows.whole(), tending.informative)
    size = rows.shape[1]
    free, asks = asks_of_rows(rows, tending.signs)
    ridge = jnp.eye(size + 1) * epsilon() ** 0.9

    def advance(carried: tuple[Array, ...]) -> tuple[Array, ...]:
        point, *_, count = carried
        scaled = asks / (1 + asks @ point)[:, None]
        r = absorb(ridge / (1 + jnp.linalg.norm(point)), jnp.column_stack([scaled, asks.any(1)]))
        step = factorisations.solve_triangular(r[:size, :size], r[:size, size])
        growth = scaled @ step
        separated = growth > 0.5
        bounded = ~(growth @ growth >= 0.25)
        settled = separated | (jnp.abs(asks @ step) <= negligible() * jnp.linalg.norm(step))
        longest = 0.9 / jnp.maximum(-growth.min(), 1e-3)
        lengths = jnp.minimum(longest, jnp.array([1 / (1 + jnp.abs(growth).max()), 1.0, 4.0, 32.0]))
        length = lengths[jnp.argmax(jnp.log(1 + lengths[:, None] * growth).sum(1))]
        return point + length * step, step, separated, ~bounded & settled.all(), bounded, count + 1

    no, zeros = jnp.array(False), jnp.zeros(size)
    first: tuple[Array, ...] = (zeros, zeros, jnp.zeros(len(rows), bool), no, no, jnp.zeros((), int))
    _, step, separated, found, _, _ = lax.while_loop(
        lambda carried: ~carried[3] & ~carried[4] & (carried[5] < 200),
        advance,
        first,
    )
    block, main = objective.rows.whole(), objective.problem.main
    part = objective.problem.slices[main]
    change = jnp.zeros_like(coef).at[part].set(back @ free @ step)
    needed = (tending.signs * -np.log(10 * epsilon()) - block.predictors(coef)[main]) / block.changes(change)[main]
    length = jnp.where(found & separated, needed, 0).max()
    back = back if objective.basis is None else objective.basis[part, part] @ back
    loose = found & undetermined(rows, separated, back)
    far_along = jnp.where(found & (length > 0), coef + length * change, coef)
    return Recession(found, clean_direction(back, free @ step, loose), loose, far_along)


def clean_direction(back: Array, direction: Array, loose: Array) -> Array:
    """The direction in the user's coefficients, with exact zeros where only rounding moves them."""
    result, noise = back @ direction, 100 * negligible() * jnp.linalg.norm(back, axis=1) * jnp.linalg.norm(direction)
    return jnp.where(loose & (jnp.abs(result) > noise), result, 0)
