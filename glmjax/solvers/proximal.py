"""The proximal Newton step, for a penalty with a corner at zero.

    β ← argmax  U'(b - β) - (b - β)' J (b - β) / 2 - Σ t_j |b_j|

U and J are the score and the observed information of all that is smooth, and t the penalty's thresholds. On a face,
where each coefficient has a fixed sign or is zero, this is a linear system. An active-set search finds the right face,
so the step is exact and its zeros are too. From a warm start one system is usually enough.
"""

from functools import cached_property
from typing import NamedTuple

from jax import Array

from glmjax import tolerances
from glmjax.backend import control, factorisations, xp
from glmjax.linalg.information import Information
from glmjax.model.objective import Point
from glmjax.solvers.iterate import Factorise, Iterate
from glmjax.solvers.target import Target


class ProximalIterate(Iterate):
    """An iterate whose Newton step is the proximal one.

    Its score is the slope of steepest ascent, which is zero just where the optimality conditions hold. Its factorised
    information is that of the face that the step leads to. So the loop shortens and stops as it does for any step.
    """

    def __init__(self, target: Target, coef: Array, point: Point, factorise: Factorise) -> None:
        assert point.thresholds is not None
        self._thresholds = thresholds = point.thresholds
        self._smooth_score = score = point.score + thresholds * xp.sign(coef)
        steepest = xp.where(coef == 0, score - xp.clip(score, -thresholds, thresholds), point.score)
        # With more columns than rows a face can be singular. Damping changes the steps there, but not where they end.
        diagonal = xp.abs(xp.diagonal(point.information))
        damped = point.information + xp.diag(xp.where(diagonal == 0, 1, tolerances.rounding() * diagonal))
        super().__init__(target, coef, point._replace(score=steepest, information=damped), factorise)

    @cached_property
    def _destination(self) -> Array:
        matrix = _definite(self.observed_information, (self.coef != 0) | (self._thresholds == 0))
        return maximise_model(matrix, self._smooth_score, self.coef, self._thresholds)

    @cached_property
    def observed(self) -> Information:
        face = (self._destination != 0) | (self._thresholds == 0)
        return self._factorise(_on_face(self.observed_information, face))._replace(escape=None)

    def newton_step(self, information: Information) -> Array:
        return self._destination - self.coef


def _on_face(matrix: Array, face: Array) -> Array:
    """The matrix with the coefficients off the face cut loose from all others."""
    return xp.where(face & face[:, None], matrix, xp.diag(xp.abs(xp.diagonal(matrix))))


def _definite(matrix: Array, face: Array) -> Array:
    """The matrix, made positive definite. The face's block is spared if it can be, which keeps convergence fast."""

    def mended() -> Array:
        scale = xp.sqrt(xp.abs(xp.diagonal(matrix)))
        values, vectors = factorisations.eigh(xp.where(face == face[:, None], matrix / scale / scale[:, None], 0))
        vectors = scale[:, None] * vectors
        return (vectors * xp.maximum(xp.abs(values), tolerances.rounding())) @ vectors.T

    return control.cond(xp.isfinite(factorisations.cholesky(matrix)).all(), lambda: matrix, mended)


class _Search(NamedTuple):
    """The state of the active-set search.

    Attributes:
        coef: the best point so far.
        signs: the face to solve on next. A coefficient that is about to enter has a sign, though it is still zero.
        last_signs: the last face whose maximum was reached.
        turns_left: 0 once the search has ended.
    """

    coef: Array
    signs: Array
    last_signs: Array
    turns_left: Array


def maximise_model(matrix: Array, score: Array, start: Array, thresholds: Array) -> Array:
    """The b that maximises score'(b - start) - (b - start)' matrix (b - start) / 2 - Σ thresholds |b|."""
    free, scale = thresholds == 0, xp.sqrt(xp.diagonal(matrix))
    scaled = matrix / scale / scale[:, None]

    def slope(coef: Array) -> Array:
        return score - matrix @ (coef - start)

    def gain(coef: Array) -> Array:
        return (score + slope(coef)) @ (coef - start) / 2 - thresholds @ (xp.abs(coef) - xp.abs(start))

    def with_entrants(coef: Array) -> Array:
        pull = slope(coef)
        enters = (coef == 0) & (xp.abs(pull) > thresholds * (1 + tolerances.negligible()))
        return xp.where(free, 0, xp.sign(xp.where(enters, pull, coef)))

    def turn(search: _Search) -> _Search:
        coef, signs, face = search.coef, search.signs, free | (search.signs != 0)
        right = xp.where(face, slope(coef) - thresholds * signs, 0) / scale
        step = factorisations.solve(_on_face(scaled, face), right) / scale
        crosses = (coef + step) * signs < 0
        # Go as far as the first change of sign, or all the way with every such coefficient left at zero.
        reach = xp.where(crosses, -coef / step, 1)
        leaves = crosses & (reach <= reach.min())
        short, projected = xp.where(leaves, 0, coef + reach.min() * step), xp.where(crosses, 0, coef + step)
        far, arrived = gain(projected) > gain(short), ~crosses.any()
        coef = xp.where(far, projected, short)
        following = xp.where(arrived, with_entrants(coef), xp.where(xp.where(far, crosses, leaves), 0, signs))
        # Only rounding can lead back to the same face.
        done = arrived & ((following == signs).all() | (search.last_signs == signs).all()) | xp.isnan(step).any()
        return _Search(coef, following, xp.where(arrived, signs, search.last_signs), (search.turns_left - 1) * ~done)

    first = _Search(start, with_entrants(start), xp.full_like(start, xp.nan), xp.full((), 50 + 10 * len(start), int))
    return control.while_loop(lambda search: search.turns_left > 0, turn, first).coef
