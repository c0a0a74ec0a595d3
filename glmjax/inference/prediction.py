"""Predictions, and confidence intervals for them."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from glmjax.inference.covariance import Choice, lost_coefficients, working_covariance
from glmjax.inference.estimate import Estimate
from glmjax.inference.rows import as_distributions, moments
from glmjax.inference.wald import critical_value
from glmjax.jaxtools.values import epsilon
from glmjax.likelihood.density import Predictors
from glmjax.model.blocks import Block, by_row
from glmjax.model.problem import Problem


class Target(NamedTuple):
    """What is predicted: "mean", or the "link" or "parameter" of the free parameter at `position`."""

    scale: str
    position: int


def _rows(problem: Problem, estimate: Estimate, new: Problem | None, target: Target) -> Problem:
    """The rows to predict. New ones take from the fit the known values that they lack."""
    rows = problem if new is None else replace(new, known={**problem.known, **new.known})
    return as_distributions(rows, estimate) if target.scale == "mean" else rows


def _value(block: Block, target: Target, eta: Predictors) -> Array:
    row = block.problem.row
    if target.scale == "mean":
        return moments(block, eta)[0]
    if target.scale == "link":
        return eta[target.position]
    return block.map(lambda _, at, __: row.parameters(at)[row.free[target.position]], eta)


def predictions(problem: Problem, estimate: Estimate, new: Problem | None, target: Target) -> Array:
    def of_block(block: Block) -> Array:
        return jnp.broadcast_to(_value(block, target, block.predictors(estimate.effective_coef)), block.y.shape)

    return by_row(_rows(problem, estimate, new, target), of_block)


def intervals(
    problem: Problem,
    estimate: Estimate,
    new: Problem | None,
    level: Array,
    cluster: Array | None,
    target: Target,
    choice: Choice,
    student: bool,
) -> Array:
    """The prediction and its lower and upper limits, of shape (3, rows)."""
    objective, _, covariance = working_covariance(problem, estimate, cluster, choice)
    basis = objective.basis
    assert basis is not None
    critical = critical_value(level, problem.present.sum() - (~estimate.aliased).sum() if student else None)
    lost, j, k = lost_coefficients(estimate), target.position, len(problem.designs)

    def of_block(block: Block) -> Array:
        def margin(slopes: Any) -> Array:
            """By the delta method, for a quantity with these slopes in the predictors."""
            gradients = block.scaled_designs(slopes)
            working = gradients @ basis
            variance = jnp.maximum(((working @ covariance) * working).sum(1), 0)
            return jnp.where(((gradients != 0) & lost).any(1), jnp.nan, critical * jnp.sqrt(variance))

        def value_and_slope(at: Array, along: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: _value(block, target, tuple(x)), (at,), (along,))

        eta = jnp.stack([jnp.broadcast_to(x, block.y.shape) for x in block.predictors(estimate.effective_coef)])
        units = jnp.broadcast_to(jnp.eye(k)[:, :, None], (k, *eta.shape))
        reach = margin(units[j])
        ends = jnp.stack([eta[j] - reach, eta[j] + reach])
        if target.scale == "link":
            return jnp.stack([eta[j], *ends], axis=1)
        # The slopes and both ends in one mapped call, since a mean by quadrature is slow to compile.
        points = jnp.stack([eta] * (k + 2)).at[k:, j].set(jnp.clip(ends, *problem.traits.ranges[j]))
        values, slopes = jax.vmap(value_and_slope)(points, jnp.zeros_like(points).at[:k].set(units))
        centre, slopes = values[0], slopes[:k]
        lower, upper = _ordered(centre, slopes[j], values[k], values[k + 1], jnp.isnan(reach))
        if target.scale == "mean":
            if k > 1:
                slopes = jnp.where(jnp.abs(slopes) <= epsilon() ** 0.45 * jnp.abs(slopes[j]), 0, slopes)
                alone, reach = ((units[j] > 0) | (slopes == 0)).all(0), margin(slopes)
                lower, upper = jnp.where(alone, lower, centre - reach), jnp.where(alone, upper, centre + reach)
            lower, upper = (jnp.clip(end, *problem.row.density.bounds(block.known)) for end in (lower, upper))
        return jnp.stack([centre, lower, upper], axis=1)

    return by_row(_rows(problem, estimate, new, target), of_block).T


def _ordered(centre: Array, slope: Array, before: Array, after: Array, unknown: Array) -> tuple[Array, Array]:
    """Limits from the values at the ends of a predictor's interval. Past a pole of the link, a limit is infinite."""
    rising = jnp.where(slope == 0, after >= before, slope > 0)
    lower, upper = jnp.where(rising, before, after), jnp.where(rising, after, before)
    rounding = epsilon() ** 0.4 * jnp.abs(centre)
    lower = jnp.where(lower <= centre + rounding, jnp.minimum(lower, centre), -jnp.inf)
    upper = jnp.where(upper >= centre - rounding, jnp.maximum(upper, centre), jnp.inf)
    unknown |= jnp.isnan(centre)
    return jnp.where(unknown, jnp.nan, lower), jnp.where(unknown, jnp.nan, upper)
