"""What censored rows say of their responses, so that starts, residuals and predictions can speak of those."""

from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from glmjax.backend import xp
from glmjax.likelihood.density import Density, Known
from glmjax.likelihood.properties.contributions import hides_response, may_be_censored
from glmjax.likelihood.row import RowLikelihood
from glmjax.model.problem import Problem


def is_censored(row: RowLikelihood) -> bool:
    """Tell whether the function may stand for a censored observation, by a wrapper or as the user wrote it."""
    return may_be_censored(row)


def has_distribution(row: RowLikelihood) -> bool:
    """Tell whether the response's own distribution is known, as it is unless the censoring is not recognised."""
    return not hides_response(row)


def is_possible(density: Density, y: Any, known: Known) -> Any:
    """Mark the rows that lie in the support or, as an interval, reach into it. It takes NumPy and JAX arrays alike."""
    inside = density.contains(y, known)
    if density.censored != "interval":
        return inside
    upper, (low, high) = known["upper"], density.ends(known)
    reaches = (y < high) & (upper >= low if density.support.discrete else upper > low)
    for atom in density.support.atoms:
        reaches |= (y < atom) & (upper >= atom)
    return (inside & (y == upper)) | (reaches & (y < upper))


def response_limits(problem: Problem) -> tuple[Array, Array]:
    """The ends of what each row says, lower < Y <= upper. They are equal where Y was observed."""
    censoring, y = problem.traits.censoring, problem.y
    if censoring is None:
        return y, y
    values = xp.broadcast_to(problem.known[censoring.name], y.shape)
    if censoring.side == "interval":
        return y, values
    censored = xp.isin(values, np.array(censoring.censored))
    return (y, xp.where(censored, xp.inf, y)) if censoring.side == "right" else (xp.where(censored, -xp.inf, y), y)


def uncensored(problem: Problem) -> Problem:
    """The problem with every row taken as observed: an interval at its middle, or at its only finite end."""
    censoring = problem.traits.censoring
    if censoring is None:
        return problem
    y, values = problem.y, problem.known[censoring.name]
    if censoring.side == "interval":
        y = values = _middle(problem.likelihood.density, y, values, problem.known)
    else:
        values = xp.where(xp.isin(values, np.array(censoring.censored)), censoring.observed, values)
    return replace(problem, y=y, known={**problem.known, censoring.name: values})


def _middle(density: Density, y: Array, upper: Array, known: Known) -> Array:
    support, known = density.support, {**density.defaults, **known}
    low, high = support.ends(known)
    first, last = xp.maximum(y, low), xp.minimum(upper, high)
    middle = xp.where(xp.isinf(first), last, xp.where(xp.isinf(last), first, (first + last) / 2))
    middle = xp.ceil(middle) if support.discrete else middle
    return xp.where(y == upper, y, xp.where(support.contains(middle, known), middle, support.interior(known)))
