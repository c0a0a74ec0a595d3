"""Matches the true values to what each analysis estimates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from glmjax.errors import DataWarning, InputError, unknown_choice, warn
from glmjax.model.inputs.arrays import as_numbers
from glmjax.workbench.studies.analyses import Naming, Output, Predictor
from glmjax.workbench.studies.scenarios import Scenario


@dataclass(frozen=True)
class TrueModel:
    """The coefficients that data are drawn from, and whether a mixture's components are as a fit would sort them."""

    coef: np.ndarray
    naming: Naming
    is_sorted: bool


def read_truth(truth: Any, scenario: Scenario, outputs: Sequence[Output]) -> dict[str, np.ndarray]:
    """Return a vector of true values for each output, with NaN where no truth is given."""
    truth = scenario.evaluate(truth, "truth")
    # Beside a fit, a plain array is some other statistic, which has a truth only if it is named.
    estimates = [output for output in outputs if not output.is_plain] or outputs
    analyses = {name for output in outputs for name in (output.name, output.analysis)}
    if isinstance(truth, Mapping) and truth and set(truth) <= analyses:
        given = {}
        for output in outputs:
            if output.name in truth:
                given[output.name] = truth[output.name]
            elif output in estimates and output.analysis in truth:
                given[output.name] = truth[output.analysis]
            elif not output.is_plain:
                raise InputError(f"truth has nothing for the analysis {output.name!r}. Give its values, or None.")
    else:
        given = {output.name: truth for output in estimates}
        if truth is not None and not (isinstance(truth, TrueModel) or hasattr(truth, "keys")):
            _warn_of_other_parameters(truth, estimates, scenario)
    given = {name: scenario.evaluate(value, "truth") for name, value in given.items()}
    coefficients = dict.fromkeys(name for output in outputs for name in output.coefficients)
    for name in (name for value in given.values() if isinstance(value, Mapping) for name in value):
        if name not in coefficients:
            raise unknown_choice("name in truth", name, [*coefficients, *(output.name for output in outputs)])
    return {output.name: _vector(given.get(output.name), output, scenario) for output in outputs}


def _vector(truth: Any, output: Output, scenario: Scenario) -> np.ndarray:
    names = output.coefficients
    if truth is None:
        return np.full(len(names), np.nan)
    if isinstance(truth, TrueModel):
        if output.naming is not None:
            return _matched(truth, output, output.naming, scenario)
        truth = truth.coef
    if hasattr(truth, "keys") and (isinstance(truth, Mapping) or set(names) & set(truth.keys())):
        if missing := [name for name in names if name not in truth]:
            raise InputError(f"truth has no value for {missing[0]!r} of {output.name!r}. Give one, or NaN for none.")
        truth = [truth[name] for name in names]
    vector = np.array(as_numbers(truth, "truth"), float).ravel()
    if len(vector) != len(names):
        raise InputError(
            f"truth has {len(vector)} values{scenario.place}, but {output.name!r} has {len(names)} coefficients: "
            f"{', '.join(names)}. Give one for each. A dict can give them by analysis, or by coefficient."
        )
    return vector


def _partners(fitted: Naming, true: Naming) -> Iterator[tuple[str, Predictor, Predictor]]:
    """Pair the predictors by name. The primary ones go together whatever their families call them."""
    for name, own in fitted.predictors.items():
        if name in true.predictors:
            yield name, own, true.predictors[name]
        elif name == fitted.primary and true.primary is not None and true.primary not in fitted.predictors:
            yield name, own, true.predictors[true.primary]


def _matches(fitted: Naming, true: Naming) -> Iterator[tuple[int, int]]:
    """Pair the positions of the coefficients that both models have. Columns without names go by their order."""
    for _, own, other in _partners(fitted, true):
        if own.columns and other.columns:
            places = dict(zip(other.columns, other.places))
            yield from ((place, places[column]) for column, place in zip(own.columns, own.places) if column in places)
        elif len(own.places) == len(other.places):
            yield from zip(own.places, other.places)


def _unmatchable(fitted: Naming, true: Naming) -> Iterator[str]:
    """Name the predictors whose designs differ in width, and have no names to say which columns they share."""
    for name, own, other in _partners(fitted, true):
        is_named = own.columns and other.columns
        if not (is_named or own.is_constant or other.is_constant) and len(own.places) != len(other.places):
            yield name


def _matched(truth: TrueModel, output: Output, naming: Naming, scenario: Scenario) -> np.ndarray:
    """Return the truths of a fit's coefficients, by name."""
    if output.sorts_components and not truth.is_sorted:
        warn(
            f"The true mixture's components{scenario.place} are not in the increasing order of their first parameter, "
            f"as those of {output.name!r} will be, so the truths would be exchanged. Give that fit start=coef.",
            DataWarning,
        )
    if name := next(_unmatchable(naming, truth.naming), None):
        raise InputError(
            f"The design of {name!r} in {output.name!r} has other columns than the true one{scenario.place}, and "
            "without names they cannot be matched. Give both designs as data frames, or give truth=, with NaN for none."
        )
    vector = np.full(len(output.coefficients), np.nan)
    for own, true in _matches(naming, truth.naming):
        vector[own] = truth.coef[true]
    return vector


def _warn_of_other_parameters(truth: Any, outputs: Sequence[Output], scenario: Scenario) -> None:
    """Warn if one plain vector gives the same truth to different parameters of two fits."""
    for one, other in combinations(outputs, 2):
        if one.naming is None or other.naming is None:
            continue
        given = np.isfinite(_vector(truth, one, scenario)) & np.isfinite(_vector(truth, other, scenario))
        same = {own for own, place in _matches(one.naming, other.naming) if own == place}
        if differing := [place for place in np.flatnonzero(given) if place not in same]:
            warn(
                f"truth gives one value to {one.coefficients[differing[0]]!r} of {one.name!r} and to "
                f"{other.coefficients[differing[0]]!r} of {other.name!r}. Give a dict by name or by analysis.",
                DataWarning,
            )
            return
