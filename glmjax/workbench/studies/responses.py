"""Draws a new response for every observation of a problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from glmjax.errors import InputError
from glmjax.inference.distribution import rows_at
from glmjax.likelihood.family import Family
from glmjax.model.censoring import is_censored
from glmjax.model.counts import as_counts, is_few, repeated_rows
from glmjax.model.inputs.building import in_floats
from glmjax.model.problem import Problem

_COPIES_UNDER_WAY = 8  # of a replicate's data, over the chunks that are drawn and fitted at one time


class Drawn(NamedTuple):
    """One replicate's responses.

    Attributes:
        rows: for each response, the row of the problem that it was drawn for. It is the same in all replicates.
        y: the responses.
        frequencies: how often each was drawn, or None for once.
    """

    rows: np.ndarray
    y: ArrayLike
    frequencies: Array | None = None


def draw_responses(key: Array, family: Family, problem: Problem, coef: ArrayLike, dispersion: ArrayLike) -> Drawn:
    """Draw from a concrete problem. Each of the observations that a row stands for gets a response of its own."""
    _require_sampler(family, problem)
    arguments = rows_at(in_floats(problem), jnp.asarray(coef, float), jnp.asarray(dispersion, float)).arguments
    if problem.frequencies is None:
        return Drawn(np.arange(problem.rows), family.sample(key, **arguments))
    with jax.core.eval_context():
        counts = as_counts(problem.frequencies, problem.rows)
        low, high = _ends(problem, counts > 0)
    cells = problem.rows * (high.max() - low.min() + 1)
    if not is_few(counts) and problem.likelihood.density.support.discrete and cells < counts.sum():
        return _draw_table(key, family, arguments, counts, low, high)
    columns = _COPIES_UNDER_WAY * (problem.layout.size + len(arguments) + 1)
    advice = f"Only a response with finitely many values is drawn as counts, which that of {family.name} is not."
    rows = repeated_rows(counts, "Drawing responses", columns, advice)
    return Drawn(rows, family.sample(key, **{name: values[rows] for name, values in arguments.items()}))


def _require_sampler(family: Family, problem: Problem) -> None:
    if is_censored(problem.likelihood):
        raise InputError(
            f"{family.name} does not say how its censoring arises, so responses cannot be drawn from it. "
            "Write that in a `generate` for gj.study, or use the bootstrap of cases."
        )
    if family.dispersion is None and problem.weights is not None and not np.isin(problem.weights, (0, 1)).all():
        raise InputError(
            f"Weights multiply the log-likelihood of {family.name}, so a row stands for several responses and one "
            "draw would not do. Repeat the rows instead, or give whole numbers as frequencies=."
        )


def _ends(problem: Problem, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest whole response of each row. An absent row has none between them."""
    density = problem.likelihood.density
    low, high = density.support.ends({**density.defaults, **problem.known})
    return np.where(present, np.ceil(np.asarray(low)), np.inf), np.where(present, np.floor(np.asarray(high)), -np.inf)


def _draw_table(
    key: Array, family: Family, arguments: dict[str, Array], counts: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Drawn:
    """Draw how often each row takes each value of a finite support."""
    points = np.arange(low.min(), high.max() + 1)[:, None]
    possible = (points >= low) & (points <= high)
    logliks = jnp.where(possible, family.loglik(np.where(possible, points, low.min()), **arguments), -jnp.inf)
    present = np.flatnonzero(counts)
    table = jax.random.multinomial(key, counts[present].astype(float), jax.nn.softmax(logliks.T[present]))
    rows, places = np.nonzero(possible.T[present])
    return Drawn(present[rows], points[places, 0], table[rows, places])
