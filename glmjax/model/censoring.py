"""Which rows are censored, so that predictions and draws can speak of the response before censoring."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax import devices
from glmjax.jaxtools.values import float_type
from glmjax.likelihood.density import Row
from glmjax.likelihood.traits import traits
from glmjax.model.problem import Problem


class Indicator(NamedTuple):
    """A known argument, its value (0 or 1) in observed rows, and whether censored rows lie above their y."""

    name: str
    observed: float
    above: bool


def _heights(row: Row, responses: Array, known: dict[str, Array]) -> Array:
    eta = tuple(map(jnp.asarray, traits(row).reference))
    return jnp.exp(jax.vmap(lambda y: row.loglik(y, eta, known))(responses))


@cache
def censoring_indicator(row: Row) -> Indicator | None:
    """The known argument with which the function is a density at one of 0 and 1, and its tail at the other."""
    density = row.density
    if density.censored:
        return Indicator("event", 1.0, True)
    candidates = [name for name in density.given if name not in density.support.named_bounds]
    if traits(row).exponential or not candidates:
        return None
    plain = {name: 0.61 for name in (*density.links, *density.given) if name not in row.free}
    plain |= {end: value for end, value in ((density.support.low, 1.0), (density.support.high, 9.0)) if end in plain}
    low, high = density.bounds(plain)
    step = np.finfo(float_type()).eps ** (1 / 3)
    y = (1.0 if high is None else high - 1) if low is None else low + 1
    if density.support.discrete:
        before, after = y - 1, y
    else:
        y = y if low is None or high is None else (low + high) / 2
        before, after = y - step, y + step
    probe, responses = devices.compiled(_heights, devices.Effort.LEAST, 1), np.array([before, y, after], float_type())
    for name in candidates:
        settings = [jax.tree.map(float_type().type, plain | {name: value}) for value in (0.0, 1.0)]
        heights = [np.asarray(probe(row, responses, known)).tolist() for known in settings]
        for observed in (1, 0):
            height, (first, _, last) = heights[observed][1], heights[1 - observed]
            if abs(abs(last - first) / (after - before) - height) < 20 * step * height:
                return Indicator(name, float(observed), last < first)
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
