"""The commonest study draws from one family, with one design and given coefficients, and fits that model."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from glmjax.errors import InputError
from glmjax.fitting.many import check_shared
from glmjax.fitting.single import fit
from glmjax.indexes import in_order
from glmjax.likelihood.family import Family
from glmjax.model.inputs.arrays import as_numbers, is_sparse_matrix
from glmjax.model.inputs.building import build_problem
from glmjax.model.inputs.categories import as_levels
from glmjax.model.inputs.labels import Labels
from glmjax.model.problem import Problem
from glmjax.results.fit import Fit
from glmjax.workbench.studies.analyses import Naming
from glmjax.workbench.studies.mixtures import is_mixture, is_sorted
from glmjax.workbench.studies.responses import draw_responses
from glmjax.workbench.studies.result import Study
from glmjax.workbench.studies.running import Analyses, Grid, study
from glmjax.workbench.studies.scenarios import Scenario
from glmjax.workbench.studies.truths import TrueModel


class _Model(NamedTuple):
    """The model of one scenario, checked. `data` are the arguments of `fit` as they were given, without a response."""

    data: dict[str, Any]
    problem: Problem
    labels: Labels
    coef: np.ndarray
    dispersion: float


def study_model(
    family: Family,
    X: Any,
    coef: Any,
    *,
    true_dispersion: Any = None,
    weights: Any = None,
    frequencies: Any = None,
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

    `X`, `coef`, `true_dispersion`, `weights`, `frequencies`, `offset` and `known` may each be a function of the
    scenario.

    Args:
        family, X, weights, offset, known: the model, as in `fit`.
        frequencies: how many observations each row stands for. Each gets a response of its own.
        coef: the true coefficients, on the link scale.
        true_dispersion: the marked dispersion of the draws.
        analyse: other analyses. A replicate's data are the keyword arguments of `fit`, so one may be
            `lambda data: gj.fit(other, **data)`.
        truth, reps, seed, grid, checkpoint: as in `study`. By default a fit's truths are the entries of `coef` that
            have its coefficients' names, and its other coefficients have none.
        options: those of `fit`. A mixture's fits start from `coef`, so that its components keep their places.

    Returns:
        A `Study`.

    Examples:
        >>> result = gj.study_model(gj.families.poisson(), np.ones(20), [1.0], reps=100)
        >>> result.summary()["coverage"].item()
        0.94
    """
    if analyse is not None and options:
        raise InputError(f"With analyse=, pass {next(iter(options))}= to the fits that it makes.")
    given = {"X": X, "weights": weights, "frequencies": frequencies, "offset": offset, "known": known}

    def model_of(values: dict[str, Any]) -> _Model:
        scenario = Scenario(values)
        # Nothing here is random, so it is computed at once, and can be checked.
        with jax.core.eval_context():
            data = {name: scenario.evaluate(value, name) for name, value in given.items()}
            problem, labels = _checked_model(family, data)
            true_coef = _checked_coef(scenario.evaluate(coef, "coef"), labels.coefficient_names(problem.layout))
            dispersion = _checked_dispersion(scenario.evaluate(true_dispersion, "true_dispersion"), family, problem)
        return _Model(data, problem, labels, true_coef, dispersion)

    def generate(key: Array, /, **values: Any) -> dict[str, Any]:
        model = model_of(values)
        drawn = draw_responses(key, family, model.problem, model.coef, model.dispersion)
        data = model.data if model.problem.frequencies is None else _of_rows(model, drawn.rows)
        data |= {"y": as_levels(family._levels, family.support.points, drawn.y), "frequencies": drawn.frequencies}
        if analyse is None and options.get("start") is None and _is_mixture(model):
            data["start"] = model.coef
        return {name: value for name, value in data.items() if value is not None}

    def true_model(**values: Any) -> TrueModel:
        model = model_of(values)
        naming = Naming.of(model.problem.layout, model.labels)
        return TrueModel(model.coef, naming, is_sorted(model.problem, model.coef))

    def refit(data: dict[str, Any]) -> Fit:
        return fit(family, **(options | data))

    return study(
        generate,
        refit if analyse is None else analyse,
        truth=true_model if truth is None else truth,
        reps=reps,
        seed=seed,
        grid=grid,
        checkpoint=checkpoint,
    )


def _checked_model(family: Family, data: dict[str, Any]) -> tuple[Problem, Labels]:
    designs = data["X"].values() if isinstance(data["X"], Mapping) else [data["X"]]
    first = next((design for design in designs if design is not None), 0)
    rows = np.shape(first if is_sparse_matrix(first) else as_numbers(first, "X"))[:1]
    problem, labels = build_problem(family, y=np.full(rows or 1, (family._levels or [0.0])[0]), **data)
    check_shared(problem, labels)
    return problem, labels


def _of_rows(model: _Model, rows: np.ndarray) -> dict[str, Any]:
    """The arguments of `fit` for these rows, in the form in which they were given."""

    def taken(values: Any) -> Any:
        if isinstance(values, Mapping):
            return {name: taken(each) for name, each in values.items()}
        if hasattr(values, "iloc"):
            return values.iloc[rows].reset_index(drop=True)
        if is_sparse_matrix(values):
            return values.tocsr()[rows]
        if hasattr(values, "columns"):
            return values[rows]
        return np.asarray(values)[rows] if np.ndim(values) else values

    # The problem has a known vector by element, so that it is not taken for a value a row.
    known = model.data["known"] and model.problem.known
    return taken({"known": known} | {name: model.data[name] for name in ("X", "weights", "offset")})


def _is_mixture(model: _Model) -> bool:
    problem, density = model.problem, model.problem.likelihood.density
    with jax.core.eval_context():
        problem = jax.tree.map(np.asarray, problem)
        # Any response will do but the least count, which may be inflated.
        y = density.support.interior({**density.defaults, **problem.known}) + density.support.discrete
        return is_mixture(replace(problem, y=np.broadcast_to(y, problem.rows)), model.coef)


def _checked_coef(coef: Any, names: tuple[str, ...]) -> np.ndarray:
    if isinstance(coef, Mapping) and set(coef) == set(names):
        coef = [coef[name] for name in names]
    coef = in_order(coef, names, "coef")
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
