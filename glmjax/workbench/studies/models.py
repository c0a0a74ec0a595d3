"""The commonest study draws from one family, with one design and given coefficients, and fits that model."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax.errors import InputError
from glmjax.fitting.many import check_shared
from glmjax.fitting.single import fit
from glmjax.inference.rows import rows_at
from glmjax.likelihood.family import Family
from glmjax.model.censoring import is_censored
from glmjax.model.inputs.arrays import as_numbers
from glmjax.model.inputs.building import build_problem, in_floats
from glmjax.model.problem import Problem
from glmjax.workbench.studies.result import Study
from glmjax.workbench.studies.running import Analyses, Grid, study
from glmjax.workbench.studies.scenarios import Scenario


def draw_responses(key: Array, family: Family, problem: Problem, coef: Any, dispersion: Any) -> Array:
    """Draw new responses for the rows of a concrete problem."""
    if is_censored(problem.row):
        raise InputError(
            f"{family.name} does not say how its censoring arises, so responses cannot be drawn from it. "
            "Write that in a `generate` for gj.study, or use the bootstrap of cases."
        )
    if family.dispersion is None and problem.weights is not None and not np.isin(problem.weights, (0, 1)).all():
        raise InputError(
            f"Weights multiply the log-likelihood of {family.name}, so a row stands for several responses and one "
            "draw would not do. Repeat the rows instead."
        )
    coef = jnp.asarray(coef, float)
    return family.sample(key, **rows_at(in_floats(problem), coef, jnp.asarray(dispersion, float)).arguments)


def study_model(
    family: Family,
    X: Any,
    coef: Any,
    *,
    true_dispersion: Any = None,
    weights: Any = None,
    offset: Any = None,
    known: Any = None,
    analyse: Analyses | None = None,
    truth: Any = None,
    reps: int = 1000,
    seed: int = 0,
    grid: Grid = None,
    checkpoint: str | PathLike | None = None,
    **options: Any,
) -> Study:
    """Draw responses from a model with a fixed design, and fit that model to each.

    `X`, `coef`, `true_dispersion`, `weights`, `offset` and `known` may each be a function of the scenario.

    Args:
        family, X, weights, offset, known: the model, as in `fit`.
        coef: the true coefficients, on the link scale.
        true_dispersion: the marked dispersion of the draws.
        analyse: other analyses. A replicate's data are the keyword arguments of `fit`, so one may be
            `lambda data: gj.fit(other, **data)`.
        truth, reps, seed, grid, checkpoint: as in `study`. The truth is `coef` by default.
        options: those of `fit`.

    Returns:
        A `Study`.

    Examples:
        >>> result = gj.study_model(gj.families.poisson(), np.ones(20), [1.0], reps=100)
        >>> result.summary()["coverage"].item()
        0.94
    """
    if analyse is not None and options:
        raise InputError(f"With analyse=, pass {next(iter(options))}= to the fits that it makes.")
    given = {"X": X, "weights": weights, "offset": offset, "known": known}

    def generate(key: Array, /, **values: Any) -> dict[str, Any]:
        scenario = Scenario(values)
        # Nothing here is random, so it is computed at once, and can be checked.
        with jax.core.eval_context():
            data = {name: scenario.evaluate(value, name) for name, value in given.items()}
            problem, names = _checked_model(family, data)
            true_coef = _checked_coef(scenario.evaluate(coef, "coef"), names)
            dispersion = _checked_dispersion(scenario.evaluate(true_dispersion, "true_dispersion"), family, problem)
        data["y"] = draw_responses(key, family, problem, true_coef, dispersion)
        return {name: value for name, value in data.items() if value is not None}

    analyse = (lambda data: fit(family, **data, **options)) if analyse is None else analyse
    truth = coef if truth is None else truth
    return study(generate, analyse, truth=truth, reps=reps, seed=seed, grid=grid, checkpoint=checkpoint)


def _checked_model(family: Family, data: dict[str, Any]) -> tuple[Problem, tuple[str, ...]]:
    designs = data["X"].values() if isinstance(data["X"], Mapping) else [data["X"]]
    rows = next((np.shape(as_numbers(design, "X"))[:1] for design in designs if design is not None), ())
    problem, labels = build_problem(family, y=np.full(rows or 1, (family._levels or [0.0])[0]), **data)
    check_shared(problem, labels)
    return problem, labels.coefficient_names(problem.layout)


def _checked_coef(coef: Any, names: tuple[str, ...]) -> np.ndarray:
    if hasattr(coef, "keys") and set(coef.keys()) == set(names):
        coef = [coef[name] for name in names]
    vector = np.zeros(0) if isinstance(coef, Mapping) else np.array(as_numbers(coef, "coef"), float, ndmin=1)
    if vector.shape != (len(names),) or not np.isfinite(vector).all():
        raise InputError(f"coef must hold a finite value, on the link scale, for each of {', '.join(names)}.")
    return vector


def _checked_dispersion(dispersion: Any, family: Family, problem: Problem) -> float:
    if not problem.profiled:
        if dispersion is not None:
            raise InputError(f"This model of {family.name} has no dispersion to set. Leave out true_dispersion=.")
        return 1.0
    value = np.asarray(np.nan if dispersion is None else as_numbers(dispersion, "true_dispersion"))
    if value.ndim or not 0 < value < np.inf:
        raise InputError(f"Drawing from {family.name} needs true_dispersion=, one positive number, not {dispersion!r}.")
    return float(value)
