"""Fitting a model by formula."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from types import FrameType
from typing import Any

import numpy as np

from glmjax.backend.execution import probe
from glmjax.errors import InputError
from glmjax.fitting.single import fit_problem
from glmjax.likelihood.family import Family
from glmjax.likelihood.links import inverse_with_slope
from glmjax.likelihood.vectors import whole
from glmjax.model.inputs.building import as_dict, build_problem, by_parameter, read_known
from glmjax.model.inputs.categories import on_levels, read_categories, takes_categories
from glmjax.model.inputs.labels import Labels
from glmjax.model.problem import Problem
from glmjax.results.fit import Fit


def glm(
    formula: str,
    data: Any,
    family: Family,
    *,
    formulas: Mapping[str, str] | None = None,
    weights: Any = None,
    frequencies: Any = None,
    offset: Any = None,
    known: Mapping[str, Any] | None = None,
    **options: Any,
) -> Fit:
    """Fit a family by an R-style formula.

    A formula is evaluated as Python, among the caller's variables: never take one from a source that you do not trust.

    Args:
        formula: models the first parameter that `known` does not hold fixed, as in "y ~ x + g".
        data: a pandas or polars frame, or a dict of columns. Rows with a missing value are dropped.
        family: the distribution of the response.
        formulas: the formulas of any other parameters, as in `{"shape": "~ g"}`.
        weights, frequencies, offset, known: as in `fit`. They, and the values of `known`, may name columns.
        options: those of `fit`.

    Returns:
        A `Fit`, which predicts from data frames.

    Examples:
        >>> gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
        Fit(binomial, CONVERGED: Intercept=15.0429, temp=-0.232163)
    """
    arguments = formulas, weights, frequencies, offset, known
    return fit_problem(*formula_problem(formula, data, family, *arguments, caller=sys._getframe(1)), **options)


def formula_problem(
    formula: str,
    data: Any,
    family: Family,
    formulas: Mapping[str, str] | None,
    weights: Any,
    frequencies: Any,
    offset: Any,
    known: Mapping[str, Any] | None,
    caller: FrameType,
) -> tuple[Family, Problem, Labels]:
    """What the arguments of `glm` stand for, among the variables of the caller."""
    from glmjax.formulas.frame import ModelFrame, model_frame

    known, primary = read_known(family, known)
    others = by_parameter(as_dict(formulas, "formulas", "{'shape': '~ g'}"), "formulas", family, known, primary)
    if primary in others:
        raise InputError(f"The main formula already models {primary!r}. Take it out of formulas=.")
    support = family.support
    trials = support.high if isinstance(support.high, str) else None
    frame = model_frame(
        {primary: formula, **others},
        data,
        weights=weights,
        frequencies=frequencies,
        offsets=by_parameter(offset, "offset", family, known, primary),
        known={name: values for name, values in known.items() if name not in family._vectors},
        trials=trials,
        binary=support.discrete and (trials is not None or support.high == 1),
        intervals=family._censoring == "interval",
        categorical=takes_categories(family),
        scope=ChainMap(dict(caller.f_locals), caller.f_globals),
    )
    for name, columns in frame.labels.columns.items():
        if not columns:
            raise InputError(f"The formula for {name!r} has no terms. To hold the parameter fixed, give it in known=.")
    text = "; ".join([formula, *(f"{name} ~ {other.split('~', 1)[-1].strip()}" for name, other in others.items())])
    y, levels = read_categories(family, frame.y, frame.labels.response)
    family = on_levels(family, levels)

    def problem_of(frame: ModelFrame) -> Problem:
        arrays = frame.weights, frame.offsets, known | frame.known
        return build_problem(family, frame.designs, y, *arrays, frequencies=frame.frequencies)[0]

    problem = problem_of(frame)
    for name, vector in (absorbed := _absorbed(problem, frame.labels.columns)).items():
        if len(frame.labels.columns[name]) > 1:
            frame = frame.without_intercept(name)
        elif name not in frame.offsets:
            # Nothing is left of the parameter, so its linear predictor is zero.
            known[name], _ = probe(inverse_with_slope, (family._elements[name],), np.zeros(()))
            frame = frame.handed_over(name, vector)
    problem = problem_of(frame) if absorbed else problem
    return family, problem, replace(frame.labels, formula=text, levels=levels)


def _absorbed(problem: Problem, columns: Mapping[str, Any]) -> dict[str, str]:
    """Find the parameters whose intercept is held by a vector, as by the cuts of an ordinal model, with that vector."""
    pairs = (
        (problem.likelihood.free[x.parameter], whole(problem.likelihood.free[x.vector]))
        for x in problem.traits.absorbed
    )
    with_intercept = {name for name, own in columns.items() if own[0] == "Intercept"}
    return {
        name: own for name, own in pairs if name in with_intercept and (own in with_intercept or own not in columns)
    }
