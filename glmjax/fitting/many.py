"""Fitting many data sets."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from glmjax.backend import tuning
from glmjax.backend.batches import Batched, map_in_chunks, map_in_groups, pick
from glmjax.errors import ConvergenceWarning, DataWarning, InputError, warn
from glmjax.estimation import engine
from glmjax.estimation.options import Controls, Settings, read_options
from glmjax.inference.estimate import Estimate
from glmjax.jaxtools.values import is_traced
from glmjax.likelihood.family import Family
from glmjax.model.inputs.building import build_problem, in_floats
from glmjax.model.inputs.checks import (
    check_categories,
    check_designs,
    check_responses,
    check_weights,
    fractional_advice,
)
from glmjax.model.inputs.labels import Labels
from glmjax.model.problem import Problem
from glmjax.model.validity import has_fractional_counts
from glmjax.results.fit import Fit
from glmjax.results.record import Metadata, Record, Source
from glmjax.results.verdicts import status_counts, warn_of_short_series
from glmjax.solvers.status import Status
from glmjax.solvers.strategies.maximum import UNDECIDED


def fit_many(
    family: Family,
    X: Any,
    Y: Any,
    *,
    weights: Any = None,
    frequencies: Any = None,
    offset: Any = None,
    known: Mapping[str, Any] | None = None,
    **options: Any,
) -> Fit:
    """Fit one model to each of many data sets, in compiled code on all of this process's devices.

    A bad data set gets the status `INVALID_INPUT` and changes no other. One warning counts the statuses.
    `jax.default_device` confines the work to one device.

    Args:
        family: the distribution of the response.
        X: as in `fit`. A design has shape (n, p) if it is shared, or (B, n, p).
        Y: the responses, of shape (B, n).
        weights, frequencies, offset, known: of shape (n,) if shared, (B, n), or (B, 1) for one value a data set.
        options: those of `fit`. `start` has shape (p,) or (B, p).

    Returns:
        A `Fit` with a leading axis, of which `many[i]` is one whole fit. It refers to the data, and does not copy them.

    Examples:
        >>> many = gj.fit_many(gj.families.poisson(), np.ones((4, 1)), [[1, 2, 4, 5], [0, 1, 1, 2]])
        >>> print(np.exp(many.coef).round(6).ravel())
        [3. 1.]
    """
    problem, labels = build_problem(family, X, Y, weights, offset, known, batched=True, frequencies=frequencies)
    problem, settings, controls = read_options(problem, labels, **options)
    batched = _batched_leaves(problem)
    axes = (*batched, False, *([] if controls.start is None else [controls.start.ndim == 2]))
    metadata = Metadata(family, labels, settings, problem.rows, options.get("penalty"), batched)
    if is_traced((problem, controls)):
        problem = in_floats(problem)
        group = tuning.group_size(problem.rows, problem.layout.size)
        estimate = map_in_groups(partial(engine.estimate_traced, settings), (problem, controls), axes, group)
        return Fit(Record(problem, estimate, controls, metadata))
    check_shared(problem, labels)
    with jax.core.eval_context():
        estimate, fractional = _estimate_all(settings, problem, controls, axes)
        _report(estimate.status, fractional, problem, batched, labels)
        record = Record(None, estimate, controls, replace(metadata, source=Source(problem, batched)))
        warn_of_short_series(record)
    return Fit(record)


def _batched_leaves(problem: Problem) -> Batched:
    flags = replace(
        jax.tree.map(lambda leaf: np.ndim(leaf) == 2, problem),
        designs=jax.tree.map(lambda design: design.ndim == 3, problem.designs),
        penalty=jax.tree.map(lambda _: False, problem.penalty),
    )
    return tuple(jax.tree.leaves(flags))


def check_shared(problem: Problem, labels: Labels) -> None:
    """Raise an error for a fault in what all data sets share, which is no fault of one of them."""
    if problem.weights is not None and problem.weights.ndim == 2:
        return
    check_weights(problem, labels)
    check_designs(problem, labels)


def _one(strategy: engine.Strategy, settings: Settings, problem: Problem, controls: Controls) -> tuple[Estimate, Array]:
    problem = in_floats(problem)
    return strategy(settings, problem, controls), has_fractional_counts(problem)


def _estimate_all(
    settings: Settings, problem: Problem, controls: Controls, axes: Batched
) -> tuple[Estimate, np.ndarray]:
    """Fit all by the fast strategy, and then by the robust one the few that it gave up on."""
    shared = len(problem.designs) == 1 and np.ndim(jax.tree.leaves(problem.designs)[0]) == 2 and problem.weights is None
    chunk = tuning.chunk_size(problem.rows, problem.layout.size)
    group = (tuning.shared_design_group_size if shared else tuning.group_size)(problem.rows, problem.layout.size)
    fit_all = partial(map_in_chunks, _one, unit="fits")

    def by_fast() -> tuple[tuple[Estimate, np.ndarray], np.ndarray]:
        estimate, fractional = fit_all((engine.fast, settings), (problem, controls), axes, chunk, group)
        return (estimate, fractional), estimate.status == UNDECIDED

    by_robust = partial(fit_all, (engine.robust, settings), (problem, controls), axes, *tuning.straggler_sizes(chunk))
    return engine.fast_then_robust(by_fast if engine.has_fast_strategy(settings, problem) else None, by_robust)


def _report(statuses: np.ndarray, fractional: np.ndarray, problem: Problem, batched: Batched, labels: Labels) -> None:
    invalid = statuses == Status.INVALID_INPUT
    if (fractional := fractional & ~invalid).any():
        first = fractional.argmax()
        warn(f"Y has non-integer values, first in data set {first}. {fractional_advice(problem)}", DataWarning)
    failed = np.flatnonzero(statuses != Status.CONVERGED)
    if not len(failed):
        return
    message = f"{len(failed):,} of {len(statuses):,} fits did not converge: {status_counts(statuses)}. "
    message += f"See `status`; many[{failed[0]}].summary() explains the first."
    if invalid.any():
        faulty = pick(problem, batched, lambda leaf: np.asarray(leaf)[invalid.argmax()])
        try:
            check_designs(faulty, labels)
            check_responses(faulty, labels, warn_of_fractions=False)
            check_categories(faulty, labels)
        except InputError as error:
            message += f" In data set {invalid.argmax()}: {error}"
    warn(message, ConvergenceWarning)
