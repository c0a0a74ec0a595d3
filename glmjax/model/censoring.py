"""Which rows are censored, so that predictions and draws can speak of the response before censoring."""

from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import xp
from glmjax.jaxtools import caches
from glmjax.likelihood.properties.probing import on_arrays
from glmjax.likelihood.properties.traits import traits
from glmjax.likelihood.row import RowLikelihood
from glmjax.model.problem import Problem

_CODES = (1.0, 0.0, 2.0, -1.0)


class Indicator(NamedTuple):
    """A known argument, its values in observed and in censored rows, and whether censored rows lie above their y."""

    name: str
    observed: float
    censored: tuple[float, ...]
    above: bool


@caches.cached
def censoring_indicator(row: RowLikelihood) -> Indicator | None:
    """The known argument with which the function is a density at one value, and its tail at another."""
    density = row.density
    if density.censored:
        return Indicator("event", 1.0, (0.0,), True)
    candidates = [name for name in density.given if name not in density.support.named_bounds]
    if traits(row).exponential or not candidates:
        return None
    plain = {name: 0.61 for name in (*density.links, *density.given) if name not in row.free}
    plain |= {end: value for end, value in ((density.support.low, 1.0), (density.support.high, 9.0)) if end in plain}
    low, high = density.bounds(plain)
    step = tolerances.difference_step()
    y = (1.0 if high is None else high - 1) if low is None else low + 1
    if density.support.discrete:
        before, after = y - 1, y
    else:
        y = y if low is None or high is None else (low + high) / 2
        before, after = y - step, y + step
    responses, eta = np.array([before, y, after]), traits(row).reference
    for name in candidates:
        logliks = on_arrays(RowLikelihood.loglik, row, responses, eta, plain | {name: np.array(_CODES)[:, None]})
        with np.errstate(over="ignore"):
            heights = dict(zip(_CODES, np.exp(logliks).tolist()))
        for observed, censored in permutations(_CODES, 2):
            (_, height, _), (first, _, last) = heights[observed], heights[censored]
            if abs(abs(last - first) / (after - before) - height) < 20 * step * height:
                alike = tuple(code for code in _CODES if heights[code] == heights[censored])
                return Indicator(name, observed, alike, last < first)
    return None


def is_censored(row: RowLikelihood) -> bool:
    """Tell whether the function may stand for a censored observation, by a wrapper or as the user wrote it."""
    return traits(row).censored or censoring_indicator(row) is not None


def has_distribution(row: RowLikelihood) -> bool:
    """Tell whether the response's own distribution is known, as it is unless the censoring is not recognised."""
    return not traits(row).censored or censoring_indicator(row) is not None


def censored_rows(problem: Problem) -> Array:
    """Mark the rows that are censored."""
    indicator = censoring_indicator(problem.row)
    censored = False if indicator is None else xp.isin(problem.known[indicator.name], np.array(indicator.censored))
    return xp.broadcast_to(censored, problem.y.shape)


def uncensored(problem: Problem) -> Problem:
    """The problem with every row taken as observed."""
    indicator = censoring_indicator(problem.row)
    if indicator is None:
        return problem
    values = problem.known[indicator.name]
    values = xp.where(xp.isin(values, np.array(indicator.censored)), indicator.observed, values)
    return replace(problem, known={**problem.known, indicator.name: values})
