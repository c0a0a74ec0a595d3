"""Fitting a model by formula."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from glmjax.errors import InputError
from glmjax.fitting.result import Fit
from glmjax.fitting.single import fit_problem
from glmjax.likelihood.family import Family
from glmjax.model.inputs.building import as_dict, build_problem, by_parameter, read_known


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
    from glmjax.fitting.formulas.frame import model_frame

    known, primary = read_known(family, known)
    others = by_parameter(as_dict(formulas, "formulas", "{'shape': '~ g'}"), "formulas", family, known, primary)
    if primary in others:
        raise InputError(f"The main formula already models {primary!r}. Take it out of formulas=.")
    support, caller = family.support, sys._getframe(1)
    trials = support.high if isinstance(support.high, str) else None
    frame = model_frame(
        {primary: formula, **others},
        data,
        weights=weights,
        frequencies=frequencies,
        offsets=by_parameter(offset, "offset", family, known, primary),
        known=known,
        trials=trials,
        binary=support.discrete and (trials is not None or support.high == 1),
        intervals=family._censoring == "interval",
        scope=ChainMap(dict(caller.f_locals), caller.f_globals),
    )
    for name, columns in frame.labels.columns.items():
        if not columns:
            raise InputError(f"The formula for {name!r} has no terms. To hold the parameter fixed, give it in known=.")
    text = "; ".join([formula, *(f"{name} ~ {other.split('~', 1)[-1].strip()}" for name, other in others.items())])
    problem, _ = build_problem(
        family, frame.designs, frame.y, frame.weights, frame.offsets, frame.known, frequencies=frame.frequencies
    )
    return fit_problem(family, problem, replace(frame.labels, formula=text), **options)
