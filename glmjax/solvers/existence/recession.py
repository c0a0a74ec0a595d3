"""Whether the log-likelihood keeps rising along some direction, decided inside compiled code.

Some rows keep improving as their linear predictor goes to +∞ or -∞. The maximum fails to exist if a direction
moves at least one of them that way, none the other way, and no other row at all.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from glmjax.backend import control, factorisations, xp
from glmjax.jaxtools.values import epsilon
from glmjax.likelihood.differentiation import replaced
from glmjax.linalg.basis import orthonormalise
from glmjax.linalg.least_squares import LeastSquares, absorb
from glmjax.model.blocks import Block
from glmjax.model.objective import Objective
from glmjax.solvers.start.guesses import RowGuess
from glmjax.tolerances import negligible

_FAR = np.array([1.0, 4.0, 15.0, 60.0, 300.0, 1e4, 1e9, 1e18, 1e100])


class RowLimits(NamedTuple):
    """What each row's log-likelihood does as the primary linear predictor runs off.

    Attributes:
        signs: the separation signs: +1 or -1 where the row keeps improving that way, and otherwise 0.
        informative: whether the row depends on the predictor at all.
        coercive: one flag: every row's loss grows without bound on the sides where it does not improve.
    """

    signs: Array
    informative: Array
    coercive: Array


class Recession(NamedTuple):
    """A direction of recession in the primary parameter's coefficients.

    Attributes:
        found: whether there is one.
        direction: in the user's coefficients.
        undetermined: the coefficients that the rows which stay finite do not pin down.
        far_along: working coefficients, all of them, at which the separated rows are far out.
    """

    found: Array
    direction: Array
    undetermined: Array
    far_along: Array


class _Search(NamedTuple):
    """The state of the search for a direction. It ends once one is `found`, or the function is `bounded`."""

    point: Array
    step: Array
    separated: Array
    found: Array
    bounded: Array
    steps: Array


def row_limits(objective: Objective, coef: Array) -> RowLimits:
    """The rows' limits, from the signs of their scores along a ladder of predictors, with the others held at coef."""
    block, row, primary = objective.blocks.gathered(), objective.likelihood, objective.problem.layout.primary
    eta, (low, high) = block.predictors(coef), objective.problem.traits.ranges[primary]
    own = RowGuess(objective).from_response(block, block.y, 0.0)
    far = _FAR[np.finfo(block.y.dtype).max ** 0.5 > _FAR]
    # Rungs are level + share × the row's own predictor: beside that one, a narrow peak cannot be stepped over.
    spread = block.mean(xp.abs(own - block.mean(own)))
    levels = xp.concatenate([-far, far, np.array([-0.5, 0.5, 0, 0]), spread * np.array([-1, -0.1, 0.1, 1])])
    shares = np.concatenate([0 * far, 0 * far, [1, 1, 0.99, 1.01], np.ones(4)])

    def score_at(level: Array | float, share: Array | float) -> Array:
        x = level + share * own
        at = replaced(eta, primary, x)
        score = block.map(row.derivatives, at).score[primary]
        noise = 16 * epsilon() * block.map(row.magnitude, at) / xp.maximum(1, xp.abs(x))
        return xp.where((x > low) & (x < high) & ~(xp.abs(score) < noise), score, 0)

    def look(seen: tuple[Array, ...], rung: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        score = score_at(*rung)
        steep = (xp.abs(rung[0]) == 300) & (xp.sign(rung[0]) * score < -0.01)
        rises, falls, steep_below, steep_above = seen
        below, above = steep & (rung[0] < 0), steep & (rung[0] > 0)
        return (rises | (score > 0), falls | (score < 0), steep_below | below, steep_above | above), None

    never: tuple[Array, ...] = (xp.zeros(block.y.shape, bool),) * 4
    (rises, falls, steep_below, steep_above), _ = control.scan(look, never, (levels, xp.asarray(shares)))
    up, down = rises & ~falls & np.isinf(high), falls & ~rises & np.isinf(low)
    informative = block.present & (rises | falls)
    coercive = (up | steep_above | np.isfinite(high)) & (down | steep_below | np.isfinite(low))
    signs = xp.where(informative, up.astype(block.y.dtype) - down, 0)
    return RowLimits(signs, informative, (coercive | ~informative).all())


def _unit_rows(rows: Array, keep: Array) -> Array:
    norms = xp.linalg.norm(rows, axis=1, keepdims=True)
    return xp.where(keep[:, None] & (norms > 0), rows / norms, 0)


def standardise(block: Block, informative: Array) -> tuple[Array, Array]:
    """The primary design with well-spread unit rows, and the matrix that takes a direction back to its columns."""
    design = block.dense_design(block.problem.layout.primary)
    used = informative[:, None] & (design != 0)
    # A geometric mean, so that one far-out row does not flatten all the others.
    scale = xp.exp(xp.log(xp.where(used, xp.abs(design), 1)).sum(0) / xp.maximum(used.sum(0), 1))
    rows = _unit_rows(design / scale, informative)
    whitener = orthonormalise(absorb(xp.zeros((len(scale),) * 2), rows), len(rows)).matrix
    return _unit_rows(rows @ whitener, informative), whitener / scale[:, None]


def null_space(rows: Array, among: Array) -> Array:
    """Orthonormal columns that the chosen rows are orthogonal to, filled up with zero columns."""
    size = rows.shape[1]
    _, values, vectors = factorisations.svd(absorb(xp.zeros((size, size)), xp.where(among[:, None], rows, 0)))
    return vectors.T * (values <= negligible())


def undetermined(rows: Array, separated: Array, back: Array) -> Array:
    """Which coefficients can move without moving any row that stays finite."""
    freedom = xp.linalg.norm(back @ null_space(rows, ~separated), axis=1)
    return freedom > 100 * negligible() * xp.linalg.norm(back, axis=1)


def constraints_of_rows(rows: Array, signs: Array) -> tuple[Array, Array]:
    """The directions that move no two-sided row, and among them the unit vector that each other row wants."""
    free = null_space(rows, signs == 0)
    constraints = signs[:, None] * (rows @ free)
    return free, _unit_rows(constraints, xp.linalg.norm(constraints, axis=1) > 10 * negligible())


def find_recession(objective: Objective, limits: RowLimits, coef: Array) -> Recession:
    """A direction along which the log-likelihood keeps rising, if there is one.

    It is Newton's method on Σ log(1 + aᵢ·d), where aᵢ·d ≥ 0 is row i's constraint on the direction d.
    That function is self-concordant, so it has a maximum exactly if its Newton decrement is below 1 somewhere
    (Nesterov). Otherwise the rows that can be separated double their margins at each step and the rest settle.
    """
    rows, back = standardise(objective.blocks.gathered(), limits.informative)
    size = rows.shape[1]
    free, constraints = constraints_of_rows(rows, limits.signs)
    ridge = xp.eye(size + 1) * 40 * epsilon()

    def advance(last: _Search) -> _Search:
        scaled = constraints / (1 + constraints @ last.point)[:, None]
        regression = LeastSquares(ridge / (1 + xp.linalg.norm(last.point)))
        step = regression.with_rows(scaled, constraints.any(1)).solve()
        growth = scaled @ step
        # A row that has not come to rest may still grow, but by nothing beside the rows that are separated.
        still = xp.abs(constraints @ step) <= negligible() * xp.linalg.norm(step)
        separated, bounded = (growth > 0.5) & ~still, ~(growth @ growth >= 0.25)
        settled = separated | still
        longest = 0.9 / xp.maximum(-growth.min(), 1e-3)
        lengths = xp.minimum(longest, xp.array([1 / (1 + xp.abs(growth).max()), 1.0, 4.0, 32.0]))
        length = lengths[xp.argmax(xp.log(1 + lengths[:, None] * growth).sum(1))]
        return _Search(last.point + length * step, step, separated, ~bounded & settled.all(), bounded, last.steps + 1)

    no, zeros = xp.array(False), xp.zeros(size)
    first = _Search(zeros, zeros, xp.zeros(len(rows), bool), no, no, xp.zeros((), int))
    search = control.while_loop(lambda at: ~at.found & ~at.bounded & (at.steps < 200), advance, first)
    step, separated, found = search.step, search.separated, search.found
    block, primary = objective.blocks.gathered(), objective.problem.layout.primary
    part = objective.problem.layout.slices[primary]
    change = xp.zeros_like(coef).at[part].set(back @ free @ step)
    needed = (limits.signs * -np.log(10 * epsilon()) - block.predictors(coef)[primary]) / block.changes(change)[primary]
    length = xp.where(found & separated, needed, 0).max()
    back = back if objective.basis is None else objective.basis[part, part] @ back
    loose = found & undetermined(rows, separated, back)
    far_along = xp.where(found & (length > 0), coef + length * change, coef)
    return Recession(found, clean_direction(back, free @ step, loose), loose, far_along)


def clean_direction(back: Array, direction: Array, loose: Array) -> Array:
    """The direction in the user's coefficients, with exact zeros where only rounding moves them."""
    result, noise = back @ direction, 100 * negligible() * xp.linalg.norm(back, axis=1) * xp.linalg.norm(direction)
    return xp.where(loose & (xp.abs(result) > noise), result, 0)
