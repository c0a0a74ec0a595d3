"""The objective: the penalised log-likelihood of the coefficients, with its score and both informations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax.backend import xp
from glmjax.backend.traced import traced_by_row
from glmjax.likelihood.density import Known
from glmjax.likelihood.differentiation import Derivatives, Matrix, Predictors, Stacked
from glmjax.likelihood.expectations.interpolation import information_by_row
from glmjax.likelihood.row import RowLikelihood
from glmjax.likelihood.special import masked_product
from glmjax.linalg.structured import Square, filled_inverse, identity, plus_diagonal, with_unit_columns
from glmjax.model.blocks import Block, Blocks
from glmjax.model.penalty import PenaltyTerms
from glmjax.model.problem import Problem

T = TypeVar("T")


class Point(NamedTuple):
    """The objective at one value of the coefficients, from one pass over the data.

    Attributes:
        value: the penalised log-likelihood without its constant. It is NaN outside the parameters' range.
        score: its gradient.
        information: its negative Hessian, the observed information.
        magnitude: the summed sizes of the terms in the value, which set its rounding error.
        dispersion: Σu² / ΣW for the primary parameter, a rough estimate that gives gains their unit.
        resolution: ΣW offset², which with the coefficients sets how finely the predictors are rounded.
        thresholds: if the value has a corner where a coefficient is zero, the score that it takes to pull each off it.
    """

    value: Array
    score: Array
    information: Square
    magnitude: Array
    dispersion: Array
    resolution: Array
    thresholds: Array | None = None


class WorkingData(NamedTuple):
    """A block of rows as IRLS sees it. Each member has an entry, or a matrix of entries, for each parameter.

    Attributes:
        fitted: the linear predictors less their offsets, η.
        score: the rows' scores in their predictors, u.
        weights: the rows' expected information about their predictors, W.
        root_prior_weights: the roots of the weights that multiply each row's log-likelihood.
        scaled_designs: puts the designs side by side, each row times its parameter's value.
    """

    fitted: Predictors
    score: Predictors
    weights: Matrix
    root_prior_weights: Array
    scaled_designs: Callable[[Sequence[Array]], Array]


class Edge(NamedTuple):
    """An end of the range of a linear predictor. `side` is 1 if the range lies above it, and otherwise -1.

    In an ordered vector the end moves with the element before, whose position is then given as `after`.
    """

    parameter: int
    position: float
    side: int
    after: int | None = None

    def distance(self, eta: Predictors) -> Array:
        """How far the predictor is inside the edge."""
        return self.side * (eta[self.parameter] - (self.position if self.after is None else eta[self.after]))


@dataclass(frozen=True, eq=False)
class Objective:
    """The penalised log-likelihood of a problem, as a function of its working coefficients.

    An aliased or held coefficient has a column of zeros, and a 1 on the diagonal of every information keeps it still.

    Attributes:
        problem: the data, with the designs of the working coefficients.
        basis: the user's coefficients are this times the working ones, but for those that are held. None leaves them.
        aliased: which columns earlier ones determine. None if that was not looked into.
        smoothing: a width by which `evaluate` rounds off a kink, and that of its log barrier at each edge.
        stale_information: what `evaluate` takes for the log-likelihood's information, and so costs far less.
        integrates_for_steps: if False, a step of scoring is NaN beyond the family's table, so no integral is compiled.
        blocks: the way to the rows. It is made at once, so that a loop does not make it again at every turn.
    """

    problem: Problem
    basis: Square | None = None
    aliased: Array | None = None
    smoothing: Array | None = None
    stale_information: Array | None = None
    integrates_for_steps: bool = True
    blocks: Blocks = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        problem = self.problem
        if self.blocks is not None and self.blocks.problem is problem:
            return
        object.__setattr__(self, "blocks", Blocks(problem))
        if problem.held is not None:
            basis = identity(problem.pattern, problem.layout.size) if self.basis is None else self.basis
            object.__setattr__(self, "basis", with_unit_columns(basis, problem.is_held, 0.0))

    @property
    def likelihood(self) -> RowLikelihood:
        """The log-likelihood of one row."""
        return self.problem.likelihood

    @property
    def observations(self) -> int:
        """The number of rows, over which the rounding and the tolerance of a gain are shared."""
        return self.problem.rows

    @cached_property
    def edges(self) -> tuple[Edge, ...]:
        """The ends of the predictors' ranges."""
        layout, edges = self.problem.layout, []
        for j, limits in enumerate(self.problem.traits.ranges):
            edges += [Edge(j, position, side) for position, side in zip(limits, (1, -1)) if np.isfinite(position)]
        for name in layout.ordered:
            edges += [Edge(j, 0.0, 1, j - 1) for j in layout.groups.get(name, range(0))[1:]]
        return tuple(edges)

    @property
    def immobile(self) -> Array:
        """Which coefficients are aliased or held."""
        return self.problem.is_held if self.aliased is None else self.aliased | self.problem.is_held

    @property
    def rank(self) -> Array:
        """The number of coefficients that are neither aliased nor held."""
        return (~self.immobile).sum()

    def smoothed(self, width: Array | None) -> "Objective":
        """The objective with this width of `smoothing`."""
        return replace(self, smoothing=width)

    def released(self, coef: Array) -> tuple["Objective", Array]:
        """The objective in which no coefficient is held, and the same point in its working coefficients."""
        problem = self.problem
        if problem.held is None:
            return self, coef
        basis = with_unit_columns(self.basis, problem.is_held, 1.0)
        return replace(self, problem=replace(problem, held=None), basis=basis), problem.with_held_values(coef)

    def for_user(self, coef: Array) -> Array:
        """The user's coefficients that these working ones stand for."""
        return self.problem.with_held_values(coef if self.basis is None else self.basis @ coef)

    def pinned(self, matrix: Square) -> Square:
        """An information matrix that keeps the aliased and held coefficients still."""
        if self.aliased is None and self.problem.held is None:
            return matrix
        return plus_diagonal(matrix, self.immobile.astype(float))

    def filled_inverse(self, size: int, value: float) -> Square:
        """An inverse of the information in its form, but filled with one value, as the first state of a loop."""
        return filled_inverse(self.problem.pattern, size, value)

    def in_range(self, value: Array, eta: Predictors) -> Array:
        """The value, or NaN beyond an edge. A row can be finite there, as a success is at a probability above 1."""
        for edge in self.edges:
            value = xp.where(edge.distance(eta) >= 0, value, xp.nan)
        return value

    def evaluate(self, coef: Array, exact_magnitude: bool = False) -> Point:
        """All that a solver needs at coef. Unless it is to be exact, the magnitude is just the size of the value."""
        primary, derivatives = self.problem.layout.primary, self.likelihood.derivatives
        if self.smoothing is not None:
            derivatives = partial(_smoothed, (self.likelihood, self.problem.traits.kinked, self.edges), self.smoothing)

        def of_block(block: Block) -> dict[str, Array]:
            eta = block.predictors(coef)
            value, u, w = block.map(derivatives, eta)
            curvature = w[primary][primary] if self.problem.traits.canonical else xp.abs(w[primary][primary])
            offset, zero = block.offsets[primary], xp.zeros(())
            return {
                "value": block.total(self.in_range(value, eta)),
                "score": block.vector(u),
                "information": block.matrix(w) if self.stale_information is None else zero,
                "magnitude": block.total(block.map(self.likelihood.magnitude, eta)) if exact_magnitude else zero,
                "resolution": zero if offset is None else block.total(curvature * offset**2),
                "squares": block.total(block.weighted(u[primary] ** 2)),
                "curvature": block.total(curvature),
            }

        sums = self.blocks.sum(of_block)
        if self.stale_information is not None:
            sums["information"] = self.stale_information
        squares, curvature = sums.pop("squares"), sums.pop("curvature")
        point = Point(**sums, dispersion=xp.where(curvature > 0, squares / curvature, 0))
        if self.problem.penalty is not None and self.problem.selects:
            point = point._replace(thresholds=self.problem.penalty.thresholds)
        point = point if exact_magnitude else point._replace(magnitude=xp.abs(point.value))
        if (penalty := self.penalty_terms(coef)) is not None:
            point = point._replace(
                value=point.value - penalty.value,
                score=point.score - penalty.gradient,
                information=point.information + penalty.hessian,
                magnitude=point.magnitude + xp.abs(penalty.value),
            )
        return point._replace(information=self.pinned(point.information))

    def value(self, coef: Array) -> Array:
        """The penalised log-likelihood without its constant."""
        value = self.blocks.total(lambda y, eta, known: self.in_range(self.likelihood.kernel(y, eta, known), eta), coef)
        return value if self.problem.penalty is None else value - self.problem.penalty.value(self, coef)

    def penalty_terms(self, coef: Array) -> PenaltyTerms | None:
        """The penalty with its derivatives, or None if there is none."""
        return None if self.problem.penalty is None else self.problem.penalty.terms(self, coef)

    def with_prior_information(self, information: Array, coef: Array) -> Array:
        """An information matrix plus what the penalty adds to it. Jeffreys' adds nothing, as in R's brglm2."""
        penalty = self.penalty_terms(coef) if self.problem.has_prior_information else None
        return information if penalty is None else information + penalty.hessian

    def loglik(self, coef: Array) -> Array:
        """The log-likelihood with its constant. Like all that follow, it holds no penalty."""
        return self.blocks.total(lambda y, eta, known: self.in_range(self.likelihood.loglik(y, eta, known), eta), coef)

    def score(self, coef: Array) -> Array:
        """The gradient of the log-likelihood."""
        return self.blocks.sum(lambda block: block.vector(self._derivatives(block, coef).score))

    def row_scores(self, coef: Array) -> Array:
        """Each row's weighted part of the score, of shape (rows, coefficients)."""
        return self.blocks.by_row(lambda b: b.scaled_designs(list(map(b.weighted, self._derivatives(b, coef).score))))

    def predictor_scores(self, coef: Array) -> list[Array]:
        """Each row's weighted score in each linear predictor. Times the designs, these are the `row_scores`."""

        def of_block(block: Block) -> list[Array]:
            return [block.weighted(xp.broadcast_to(u, block.y.shape)) for u in self._derivatives(block, coef).score]

        return self.blocks.by_row(of_block)

    def score_roots(self, coef: Array) -> Array:
        """The matrix S for which S'S sums the outer products of the weighted scores of all observations."""
        scores, frequencies = self.row_scores(coef), self.problem.frequencies
        return scores if frequencies is None else scores / xp.sqrt(xp.maximum(frequencies, 1))[:, None]

    def score_products(self, coef: Array) -> Array:
        """The weighted sum of the outer products of the rows' scores."""

        def of_block(block: Block) -> Array:
            score = self._derivatives(block, coef).score
            if self.likelihood.is_stacked:
                return block.matrix(Stacked((u := xp.stack(score, -1))[:, :, None] * u[:, None, :]))
            return block.matrix([[a * b for a in score] for b in score])

        return self.pinned(self.blocks.sum(of_block))

    def observed_information(self, coef: Array, stride: int = 1) -> Array:
        """The negative Hessian of the log-likelihood. With a stride, only that of every stride-th block of rows."""
        return self.pinned(self.blocks.sum(lambda b: b.matrix(self._derivatives(b, coef).information), stride))

    def expected_information(self, coef: Array, strict: bool = True) -> Array:
        """The Fisher information, X'WX. With `strict` it is NaN if a row's integral missed its accuracy."""
        return self.pinned(self.blocks.sum(lambda b: b.matrix(self.working_weights(b, b.predictors(coef), strict))))

    def working_weights(self, block: Block, eta: Predictors, strict: bool = True) -> Matrix:
        """Each row's expected information about its linear predictors, W."""
        rows = block.y, tuple(eta), block.known
        integrates = strict or self.integrates_for_steps
        return information_by_row(self.likelihood, rows, self.problem.layout.primary, strict, integrates)

    def fold_working_data(self, function: Callable[[T, WorkingData], T], initial: T, coef: Array) -> T:
        """Carry a value through the working data at coef, a block of rows at a time."""

        def add_block(value: T, block: Block) -> T:
            weights = self.working_weights(block, block.predictors(coef), strict=False)
            score, roots = self._derivatives(block, coef).score, xp.sqrt(block.weighted(xp.ones_like(block.y)))
            return function(value, WorkingData(block.changes(coef), score, weights, roots, block.scaled_designs))

        return self.blocks.fold(add_block, initial)

    def _derivatives(self, block: Block, coef: Array) -> Derivatives:
        return block.map(self.likelihood.derivatives, block.predictors(coef))


@traced_by_row
def _smoothed(
    form: tuple[RowLikelihood, bool, tuple[Edge, ...]], width: Array, y: Array, eta: Predictors, known: Known
) -> Derivatives:
    """A row's derivatives with its kink rounded off and a log barrier at each edge."""
    row, kinked, edges = form

    def value(at: Predictors) -> Array:
        own = row.smoothed(y, at, known, width) if kinked else row.kernel(y, at, known)
        return sum((masked_product(width, jnp.log(edge.distance(at))) for edge in edges), own)

    return row.differentiate(value, eta)
