"""Which rows are censored, so that predictions and draws can speak of the response before censoring."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax import devices
from glmjax.likelihood import expectation
from glmjax.likelihood.density import Row
from glmjax.likelihood.program import float_type
from glmjax.likelihood.traits import traits
from glmjax.model.problem import Problem


class Indicator(NamedTuple):
    """A known argument, and its value (0 or 1) in the rows that were observed."""

    name: str
    observed: float


def _mass_and_height(row: Row, known: dict[str, Array]) -> tuple[Array, Array, Array]:
    """The total mass with its error, and the function's value at a response inside the support."""
    eta = tuple(map(jnp.asarray, traits(row).reference))
    low, high = row.density.bounds(known)
    if low is None:
        inside = 1.0 if high is None else high - 1
    else:
        inside = low + 1 if high is None or row.density.support.discrete else (low + high) / 2
    return *expectation.total_mass(row.law(eta, known)), row.loglik(jnp.asarray(inside), eta, known)


@cache
def censoring_indicator(row: Row) -> Indicator | None:
    """The known argument with which the function is a density at one of 0 and 1, and finite but none at the other."""
    density = row.density
    if density.censored:
        return Indicator("event", 1.0)
    candidates = [name for name in density.given if name not in density.support.named_bounds]
    if traits(row).exponential or not candidates:
        return None
    plain = {name: 0.61 for name in (*density.links, *density.given) if name not in row.free}
    plain |= {end: value for end, value in ((density.support.low, 1.0), (density.support.high, 9.0)) if end in plain}
    probe = devices.compiled(_mass_and_height, devices.Effort.LEAST, 1)
    for name in candidates:
        settings = [plain | dict.fromkeys(candidates, 1.0) | {name: value} for value in (0.0, 1.0)]
        mass, error, height = np.array([probe(row, jax.tree.map(float_type().type, known)) for known in settings]).T
        is_density = (np.abs(mass - 1) < 1e-4) & (error < 1e-4)
        if is_density.sum() == 1 and -np.inf < height[is_density.argmin()] <= 0:
            return Indicator(name, float(is_density.argmax()))
    return None


def is_censored(row: Row) -> bool:
    return traits(row).censored or censoring_indicator(row) is not None


def has_distribution(row: Row) -> bool:
    """False where rows are censored in a way that leaves the response's own distribution unknown."""
    return not traits(row).censored or censoring_indicator(row) is not None


def censored_rows(problem: Problem) -> Array:
    indicator = censoring_indicator(problem.row)
    censored = False if indicator is None else problem.known[indicator.name] == 1 - indicator.observed
    return jnp.broadcast_to(censored, problem.y.shape)


def uncensored(problem: Problem) -> Problem:
    """The problem with every row taken as observed."""
    indicator = censoring_indicator(problem.row)
    if indicator is None:
        return problem
    values = problem.known[indicator.name]
    values = jnp.where(values == 1 - indicator.observed, indicator.observed, values)
    return replace(problem, known={**problem.known, indicator.name: values})
