"""Fitting one data set."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np
from jax import Array

from glmjax.backend.execution import MOST_NUMBERS
from glmjax.display.progress import progress_bar
from glmjax.errors import AccuracyWarning, ConvergenceWarning, InputError, warn
from glmjax.estimation.engine import estimate_concrete, estimate_traced
from glmjax.estimation.options import Controls, read_options
from glmjax.estimation.screening import Screening, repays_screening
from glmjax.jaxtools.shards import gathered
from glmjax.jaxtools.values import is_traced
from glmjax.likelihood.family import Family
from glmjax.model.inputs.building import build_problem, in_floats, padded
from glmjax.model.inputs.checks import check_designs, check_responses, check_size
from glmjax.model.inputs.labels import Labels
from glmjax.model.inputs.sharded import (
    check_sharded_responses,
    check_shards,
    has_sharded_rows,
    on_mesh,
    refuse_explicit_shards,
    require_same_call,
)
from glmjax.model.problem import Problem
from glmjax.penalties.elastic_net import ElasticNet, Net
from glmjax.results.fit import Fit
from glmjax.results.record import Metadata, Record
from glmjax.results.verdicts import verdict, warn_of_short_series, warn_of_uninformed, why_invalid
from glmjax.solvers.status import Status


def fit(
    family: Family,
    X: Any,
    y: Any,
    *,
    weights: Any = None,
    frequencies: Any = None,
    offset: Any = None,
    known: Mapping[str, Any] | None = None,
    method: Any = "auto",
    start: Any = None,
    fixed: Mapping[str, Any] | None = None,
    dispersion: str | float | None = None,
    penalty: str | ElasticNet | Callable[[Array], Array] | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    trace: bool = False,
    safeguards: bool = True,
) -> Fit:
    """Fit a family by maximum likelihood. It is a pure function: `jit`, `vmap` and `grad` work through it.

    Args:
        family: the distribution of the response.
        X: the first parameter's design, used as given, or a dict with a design for each of some parameters.
            The others are constants. A design may be a sparse matrix of SciPy's. Arrays that are sharded by rows are
            fitted where they lie.
        y: the responses.
        weights: prior weights. They divide a marked dispersion, and otherwise multiply a row's log-likelihood.
            A row of weight zero is absent.
        frequencies: how many observations each row stands for. Every result is that of the data with the rows
            repeated, and a result by row is that of one of the copies.
        offset: added to the first parameter's linear predictor, or a dict by parameter.
        known: the function's other arguments, and parameters to hold fixed: scalars, or one value a row.
        method: "auto", "newton", "fisher", "irls", "lbfgs", an Optax optimiser or a `StepRule`.
        start: coefficients to start from, flat or as a dict by parameter. None derives them.
        fixed: coefficients to hold, by name, at values on the link scale. They stay in `coef` with a standard error
            of 0, and count in no degrees of freedom.
        dispersion: "pearson" (the default where one is marked), "ml", or a number.
        penalty: "jeffreys", an `ElasticNet`, or a smooth function of `coef` to subtract from the log-likelihood.
        tol: the distance from the maximum, in standard errors, at which to stop. About 1e-8 by default.
        max_iter: by default 100 for Newton, 300 for scoring, 10,000 for Optax and 1,000 for other rules.
        trace: keep every iterate, in `fit.trace`.
        safeguards: False takes every step in full, on the unmodified matrix.

    Returns:
        A `Fit`. On concrete arrays, any status but `CONVERGED` comes with a warning.

    Raises:
        InputError: concrete data or options cannot be fitted.

    Examples:
        >>> X = np.column_stack([np.ones(4), [0, 1, 2, 3]])
        >>> gj.fit(gj.families.poisson(), X, [2, 4, 8, 16])
        Fit(poisson, CONVERGED: x0=0.693147, x1=0.693147)
    """
    problem, labels = build_problem(family, X, y, weights, offset, known, frequencies=frequencies, shards=True)
    stopping = {"tol": tol, "max_iter": max_iter}
    solver = {"method": method, "start": start, "trace": trace, "safeguards": safeguards}
    return fit_problem(
        family, problem, labels, dispersion=dispersion, penalty=penalty, fixed=fixed, **solver, **stopping
    )


def fit_problem(family: Family, problem: Problem, labels: Labels, **options: Any) -> Fit:
    """Fit a problem that has been built already. The options are those of `fit`."""
    problem, settings, controls = read_options(problem, labels, **options)
    if not repays_screening(problem):  # Screening holds no matrix over all columns.
        check_size(problem, labels)
    metadata = Metadata(family, labels, settings, problem.rows, options.get("penalty"))
    if is_traced((problem, controls)):
        refuse_explicit_shards(problem)
        problem = in_floats(problem)
        return Fit(Record(problem, estimate_traced(settings, problem, controls), controls, metadata))
    if has_sharded_rows(problem):
        return _fit_shards(on_mesh(problem), controls, metadata)
    check_responses(problem, labels)
    own = padded(problem)
    # Larger designs are searched for NaN only if the fit meets one, which saves a pass over them.
    if (is_small := own.numbers <= MOST_NUMBERS) or own.selects:
        check_designs(problem, labels)
    is_quick = is_small and settings.method.runs_eagerly and own.runs_eagerly
    with nullcontext() if is_quick else progress_bar(None, "Fitting"):
        if isinstance(own.penalty, Net) and not settings.trace_rows and repays_screening(own):
            estimate = Screening(settings, own, controls).fit(float(own.penalty.strength))
        else:
            estimate = estimate_concrete(settings, own, controls, lambda: check_designs(problem, labels))
    return _reported(Record(own, estimate, controls, metadata))


def _fit_shards(problem: Problem, controls: Controls, metadata: Metadata) -> Fit:
    """Fit rows where they lie. Every decision rests on sums that all processes share, so all take the same."""
    settings, labels = metadata.settings, metadata.labels
    require_same_call(problem, controls, settings.method.rule.name, settings.dispersion, settings.safeguards)
    check_sharded_responses(problem, labels)
    with progress_bar(None, "Fitting"):
        estimate = estimate_concrete(settings, problem, controls, lambda: check_shards(problem, labels, check_designs))
    record = Record(problem, jax.tree.map(gathered, estimate), controls, metadata)
    # Counted now, so that one process can print the table of coefficients by itself.
    _ = record.nobs
    return _reported(record)


def _reported(record: Record) -> Fit:
    """Return the fit, after raising an error or warning of whatever is wrong with it."""
    status, is_pearson = record.status, record.metadata.settings.dispersion == "pearson"
    if status == Status.INVALID_INPUT:
        raise InputError(why_invalid(record))
    if status != Status.CONVERGED and (message := verdict(record)):
        warn(message, ConvergenceWarning)
    elif record.shapes.has_errors and (is_pearson or not record.shapes.traits.canonical):
        if np.isnan(record.estimate.dispersion):
            cause = "no residual degrees of freedom are left" if record.df_resid <= 0 else "the variance is not finite"
            warn(f"The dispersion cannot be estimated, since {cause}. Standard errors are NaN.", AccuracyWarning)
        elif np.isnan(record.se).all() and not record.aliased.all():
            warn("The expected information could not be computed accurately. Standard errors are NaN.", AccuracyWarning)
    warn_of_uninformed(record)
    warn_of_short_series(record)
    return Fit(record)
