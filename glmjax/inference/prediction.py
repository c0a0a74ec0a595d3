"""Predictions, and confidence intervals for them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from glmjax import tolerances
from glmjax.backend import control, xp
from glmjax.inference.covariance import SANDWICHES, Choice, chosen_covariance, lost_coefficients
from glmjax.inference.distribution import (
    as_distributions,
    log_probability_slopes,
    mean_slopes,
    moments,
    new_or_fitted,
    probabilities,
    with_limits,
)
from glmjax.inference.estimate import Estimate
from glmjax.inference.wald import critical_value
from glmjax.likelihood.differentiation import Predictors
from glmjax.linalg.structured import LowRank, Square, congruent
from glmjax.model.blocks import Block, by_row
from glmjax.model.problem import Problem


class Quantity(NamedTuple):
    """What is predicted: "mean", or the "link" or "parameter" of the free parameter at `position`.

    Or it is the "probabilities" of the `points` of a finite support, which then take an axis before the rows.
    """

    scale: str
    position: int
    points: range = range(0)

    @property
    def is_of_response(self) -> bool:
        """Whether it takes the whole distribution, known values included."""
        return self.scale in ("mean", "probabilities")


def _rows(problem: Problem, estimate: Estimate, new: Problem | None, quantity: Quantity) -> Problem:
    """The rows to predict."""
    rows = new_or_fitted(problem, new)
    return as_distributions(rows, estimate) if quantity.is_of_response else rows


def _value(block: Block, quantity: Quantity, eta: Predictors) -> Array:
    row = block.problem.likelihood
    if quantity.scale == "mean":
        return moments(block, eta)[0]
    if quantity.scale == "probabilities":
        return probabilities(block, eta, quantity.points).T
    if quantity.scale == "link":
        return eta[quantity.position]
    return block.map(lambda _, at, __: row.parameters(at)[row.free[quantity.position]], eta)


def _slopes(block: Block, quantity: Quantity, eta: Predictors) -> Array:
    """The derivatives of the mean, or of a parameter, in each linear predictor, of shape (predictors, rows)."""
    if quantity.scale == "mean":
        return mean_slopes(block, eta)
    own = block.map(lambda _, at, __: block.problem.likelihood.parameter_slopes(at)[quantity.position], eta)
    return own * (xp.arange(len(eta)) == quantity.position)[:, None]


def predictions(problem: Problem, estimate: Estimate, new: Problem | None, quantity: Quantity) -> Array:
    """One prediction for each of the new rows, or without any, for each fitted row."""

    def of_block(block: Block) -> Array:
        values = _value(block, quantity, block.predictors(estimate.effective_coef))
        return values.T if quantity.points else xp.broadcast_to(values, block.y.shape)

    return by_row(_rows(problem, estimate, new, quantity), of_block).T


def with_slopes(quantity: Quantity, problem: Problem, estimate: Estimate, new: Problem) -> Array:
    """Each new row's prediction and then its derivatives in the linear predictors, along the last axis."""

    def of_block(block: Block) -> Array:
        eta = tuple(xp.broadcast_to(x, block.y.shape) for x in block.predictors(estimate.effective_coef))
        if quantity.points:
            chances = probabilities(block, eta, quantity.points)[..., None]
            of_logs = log_probability_slopes(block, eta, quantity.points)
            return xp.concatenate([chances, xp.where(chances == 0, 0, chances * of_logs)], -1)
        slopes = (
            xp.eye(len(eta))[quantity.position, :, None] if quantity.scale == "link" else _slopes(block, quantity, eta)
        )
        return xp.column_stack([xp.broadcast_to(x, block.y.shape) for x in (_value(block, quantity, eta), *slopes)])

    return by_row(_rows(problem, estimate, new, quantity), of_block)


def intervals(
    problem: Problem,
    estimate: Estimate,
    new: Problem | None,
    level: Array,
    cluster: Array | None,
    quantity: Quantity,
    choice: Choice,
    student: bool,
) -> Array:
    """The prediction and its lower and upper limits, of shape (3, rows) or (points, 3, rows)."""
    objective, _, covariance, bread, floor = chosen_covariance(problem, estimate, cluster, choice, whole=False)
    basis = objective.basis
    assert basis is not None
    if isinstance(covariance, LowRank):
        covariance, bread = congruent(basis, covariance), congruent(basis, bread)
    critical = critical_value(level, problem.nobs - estimate.edf if student else None)
    lost, j, k = lost_coefficients(estimate), quantity.position, len(problem.designs)

    def half_width(variance_by: Callable[[Square], Array], is_lost: Array | bool) -> Array:
        variance = variance_by(covariance)
        if choice.kind in SANDWICHES:
            is_lost |= variance < floor * variance_by(bread)
        return xp.where(is_lost, xp.nan, critical * xp.sqrt(xp.maximum(variance, 0)))

    def of_block(block: Block) -> Array:
        def margin(slopes: Any) -> Array:
            """The half-width of an interval, by the delta method, given the slopes in the predictors."""
            if isinstance(covariance, LowRank):
                parts = zip(block.designs, problem.layout.slices, slopes)
                reach = sum(jax.tree.map(xp.abs, x).matvec(1.0 * lost[part]) * xp.abs(u) for x, part, u in parts)
                return half_width(lambda v: v.by_row(block.designs, slopes, len(block.y), cluster is None), reach > 0)
            gradients = block.scaled_designs(slopes)
            working = gradients @ basis
            return half_width(lambda v: ((working @ v) * working).sum(1), ((gradients != 0) & lost).any(1))

        eta = xp.stack([xp.broadcast_to(x, block.y.shape) for x in block.predictors(estimate.effective_coef)])
        if quantity.points:
            slopes = xp.moveaxis(log_probability_slopes(block, tuple(eta), quantity.points), 0, -1)
            return with_limits(probabilities(block, tuple(eta), quantity.points), control.map(margin, slopes).T)
        units = xp.broadcast_to(xp.eye(k)[:, :, None], (k, *eta.shape))
        reach = margin(units[j])
        ends = xp.stack([eta[j] - reach, eta[j] + reach])
        if quantity.scale == "link":
            return xp.stack([eta[j], *ends], axis=1)
        # The estimate and both ends in one mapped call, since a mean by quadrature is slow to compile.
        points = xp.stack([eta] * 3).at[1:, j].set(xp.clip(ends, *problem.traits.ranges[j]))
        centre, before, after = control.vmap(lambda at: _value(block, quantity, tuple(at)))(points)
        slopes = _slopes(block, quantity, tuple(eta))
        lower, upper = _ordered(centre, slopes[j], before, after, xp.isnan(reach))
        if quantity.scale == "mean":
            if k > 1:
                slopes = xp.where(xp.abs(slopes) <= tolerances.half_precision() * xp.abs(slopes[j]), 0, slopes)
                alone, reach = ((units[j] > 0) | (slopes == 0)).all(0), margin(slopes)
                lower, upper = xp.where(alone, lower, centre - reach), xp.where(alone, upper, centre + reach)
            lower, upper = (xp.clip(end, *problem.likelihood.density.bounds(block.known)) for end in (lower, upper))
        return xp.stack([centre, lower, upper], axis=1)

    return by_row(_rows(problem, estimate, new, quantity), of_block).T


def _ordered(centre: Array, slope: Array, before: Array, after: Array, unknown: Array) -> tuple[Array, Array]:
    """Limits from the values at the ends of a predictor's interval. Past a pole of the link, a limit is infinite."""
    rising = xp.where(slope == 0, after >= before, slope > 0)
    lower, upper = xp.where(rising, before, after), xp.where(rising, after, before)
    rounding = tolerances.slight() * xp.abs(centre)
    lower = xp.where(lower <= centre + rounding, xp.minimum(lower, centre), -xp.inf)
    upper = xp.where(upper >= centre - rounding, xp.maximum(upper, centre), xp.inf)
    unknown |= xp.isnan(centre)
    return xp.where(unknown, xp.nan, lower), xp.where(unknown, xp.nan, upper)
