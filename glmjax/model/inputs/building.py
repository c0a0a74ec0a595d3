"""Builds a problem from a user's arguments, checking names and shapes."""

import operator
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, reduce
from typing import Any

import jax
import numpy as np

from glmjax import families
from glmjax.backend import tuning, xp
from glmjax.errors import InputError, unknown_choice
from glmjax.habits import family_advice
from glmjax.indexes import common_batch_index, common_index
from glmjax.jaxtools.shards import is_sharded
from glmjax.jaxtools.values import float_type, numpy_for
from glmjax.likelihood.family import Family
from glmjax.likelihood.row import RowLikelihood
from glmjax.likelihood.tracing import density_of
from glmjax.likelihood.vectors import spread, whole
from glmjax.linalg.designs import Constant, Dense, Design, as_matrix
from glmjax.linalg.sparse import Sparse
from glmjax.model.inputs.arrays import (
    as_numbers,
    column_names,
    is_sparse_matrix,
    padded_copy,
    refuse_other_processes,
    sparse_design,
)
from glmjax.model.inputs.categories import on_levels, read_categories
from glmjax.model.inputs.labels import NO_LABELS, Labels
from glmjax.model.problem import Problem


def require_family(family: Any) -> None:
    """Raise an error that says what to write, unless this is a family."""
    if isinstance(family, Family):
        return
    if getattr(family, "__module__", "").startswith("glmjax.families") and callable(family):
        raise InputError(f"Call it to get the family: gj.families.{family.__name__}().")
    name = family if isinstance(family, str) else getattr(family, "__name__", type(family).__name__)
    order = " The order is glm(formula, data, family)." * (hasattr(family, "columns") or isinstance(family, Mapping))
    raise InputError(
        f"The family must be one from gj.families, such as gj.families.poisson(), or a function decorated with "
        f"@gj.family(...), not {type(family).__name__}.{family_advice(name, families.__all__) or order}"
    )


def read_known(family: Family, known: Any) -> tuple[dict[str, Any], str]:
    """The known values by name, checked, and the first parameter that they leave free."""
    require_family(family)
    known = as_dict(known, "known", "{'trials': n}")
    family._require_names(known)
    if (first := next(map(whole, _not_known(family, known)), None)) is None:
        raise InputError(f"known fixes every parameter of {family.name}, so nothing is left to fit.")
    return known, first


def _not_known(family: Family, known: Mapping[str, Any]) -> list[str]:
    return [name for name in family._elements if name not in known and whole(name) not in known]


def as_dict(given: Any, what: str, example: str) -> dict[str, Any]:
    """The `known` argument as a mapping, which is empty for None."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{what} must map names to values. Give a dict, as in {what}={example}.")
    return dict(given or {})


def by_parameter(values: Any, what: str, family: Family, known: Mapping[str, Any], first: str) -> dict[str, Any]:
    """A design, formula or offset for each parameter that has one. A plain one belongs to the parameter `first`."""
    values = values if isinstance(values, Mapping) else {first: values}
    for name in values:
        if name not in family.links and not (what == "offset" and name in family._elements):
            raise unknown_choice(f"parameter in {what}", name, family.parameters)
        if name in known:
            raise InputError(f"{name!r} is both in {what} and fixed by known. Leave it out of one.")
    return {name: value for name, value in values.items() if value is not None}


def by_element(free: tuple[str, ...], offsets: Mapping[str, Any]) -> dict[str, Any]:
    """The offset of each predictor that has one. A vector's is added to every element, beside the element's own."""
    found = {name: [offsets[key] for key in {name, whole(name)} if key in offsets] for name in free}
    return {name: reduce(operator.add, parts) for name, parts in found.items() if parts}


def _label(what: str, name: str, given: Any) -> str:
    return f"{what}[{name!r}]" if isinstance(given, Mapping) else what


def _response(y: Any, batched: bool) -> Any:
    what = "Y" if batched else "y"
    y = as_numbers(y, what)
    if y.ndim == 2 + batched and y.shape[-1] == 1:
        y = y[..., 0]
    if y.ndim != 1 + batched:
        if batched:
            raise InputError(f"Y must have shape (data sets, rows), not {y.shape}. For one data set, use gj.fit.")
        raise InputError(
            f"y must have one value a row, but has shape {y.shape}. Use gj.fit_many for many data sets, and "
            "known={'trials': ...} for successes out of trials."
        )
    if 0 in y.shape:
        raise InputError(f"{what} has no rows: its shape is {y.shape}. A fit needs at least one observation.")
    return y


def _check_rows(what: str, length: int, y: Any) -> None:
    if length != y.shape[-1]:
        response = "y" if y.ndim == 1 else "each data set in Y"
        raise InputError(f"{what} has {length} rows, but {response} has {y.shape[-1]}. Give one for each observation.")


def _check_count(what: str, count: int, y: Any) -> None:
    if count != len(y):
        raise InputError(f"{what} has {count} data sets, but Y has {len(y)}. Give one for each, or one to share.")


def _design(values: Any, what: str, y: Any) -> Design:
    if is_sparse_matrix(values):
        values = as_matrix(sparse_design(values, what))
    if isinstance(values, Sparse):
        _check_rows(what, values.shape[0], y)
        return values
    design = as_numbers(values, what)
    if design.ndim == 1:
        design = design[:, None]
    if not 2 <= design.ndim <= y.ndim + 1:
        shapes = "(rows, columns)" + (" or (data sets, rows, columns)" if y.ndim == 2 else "")
        raise InputError(f"{what} must have shape {shapes}, not {design.shape}.")
    _check_rows(what, design.shape[-2], y)
    if design.ndim == 3:
        _check_count(what, len(design), y)
    if design.shape[-1] == 0:
        raise InputError(f"{what} has no columns. For an intercept alone, pass a column of ones.")
    return Dense(design)


def _row_values(values: Any, what: str, y: Any, scalar: bool) -> Any:
    """One value a row. A single value is kept as such if `scalar`, and repeated otherwise."""
    array = as_numbers(values, what)
    if array.ndim == 2 and array.shape[1] == 1 and (y.ndim == 1 or len(array) == y.shape[1] != len(y)):
        array = array[:, 0]
    if array.ndim > y.ndim:
        raise InputError(f"{what} must be one number, or one for each row, but has shape {array.shape}.")
    if array.ndim == 2:
        _check_count(what, len(array), y)
    if array.ndim == 0 or (array.ndim == 2 and array.shape[1] == 1):
        spread = numpy_for(array).broadcast_to
        return array if scalar and array.ndim == 0 else spread(array, (*array.shape[:-1], y.shape[-1]))
    if y.ndim == 2 and array.shape == (len(y),) != y.shape[1:]:
        raise InputError(
            f"{what} has {len(array)} values, but each data set has {y.shape[1]} rows. "
            f"For one value a data set, give it shape ({len(y)}, 1)."
        )
    _check_rows(what, array.shape[-1], y)
    return array


def build_problem(
    family: Family,
    X: Any,
    y: Any,
    weights: Any,
    offset: Any,
    known: Any,
    batched: bool = False,
    frequencies: Any = None,
    shards: bool = False,
) -> tuple[Problem, Labels]:
    """The problem, with the arrays as they were given. If `batched`, some have a leading axis of data sets.

    With `shards`, the caller can deal with rows that other processes hold.
    """
    if not shards and jax.distributed.is_initialized():
        refuse_other_processes(X, y, weights, offset, known, frequencies)
    require_family(family)
    given, (y, levels) = y, read_categories(family, y, "Y" if batched else "y")
    family = on_levels(family, levels)
    known, first = read_known(family, known)
    density = density_of(family, fixed := spread(family._vectors, known))
    designs, offsets = by_parameter(X, "X", family, known, first), by_parameter(offset, "offset", family, known, first)
    if not designs:
        raise InputError("X gives no design. For an intercept alone, pass a column of ones.")
    profiled = family.dispersion is not None and not any(family.dispersion in d for d in (known, designs, offsets))
    free = tuple(p for p in _not_known(family, known) if not (profiled and p == family.dispersion))
    y, shifts = _response(y, batched), by_element(free, offsets)
    matrices = {p: _design(design, _label("X", p, X), y) for p, design in designs.items()}
    problem = Problem(
        tuple(matrices.get(whole(p), Constant()) for p in free),
        y,
        None if weights is None else _row_values(weights, "weights", y, False),
        tuple(_row_values(shifts[p], _label("offset", p, offset), y, False) if p in shifts else None for p in free),
        {name: _row_values(values, f"known[{name!r}]", y, True) for name, values in fixed.items()},
        RowLikelihood(density, free),
        profiled,
        masked=weights is not None,
    )
    if frequencies is not None:
        problem = _with_frequencies(problem, _row_values(frequencies, "frequencies", y, False))
    if profiled and problem.traits.kinked:
        raise InputError(
            f"{family.name} has a kink, so its standard errors do not scale as those of a dispersion model. Leave out "
            f"dispersion={family.dispersion!r}: it is then estimated like any other parameter."
        )
    if profiled and not problem.traits.dispersion_scales:
        raise InputError(
            f"{family.dispersion!r} is marked as the dispersion of {family.name}, but the score is not proportional "
            "to its inverse, so the other estimates depend on it. Mark a variance, not a standard deviation or a "
            "shape, or mark nothing: it is then estimated like any other parameter."
        )
    columns = {name: names for name, design in designs.items() if (names := column_names(design))}
    rest = {"weights": weights, "offset": offset, "known": known, "frequencies": frequencies}
    index = common_batch_index(y.shape, X, Y=given, **rest) if batched else common_index(X=X, y=given, **rest)
    if columns or levels or (index is not None and not hasattr(index, "step")):
        return problem, Labels(columns, index=index, levels=levels)
    return problem, NO_LABELS if index is None else _numbered(range(index.start, index.stop, index.step))


def _with_frequencies(problem: Problem, frequencies: Any) -> Problem:
    """A row of frequency zero gets weight zero, so that the weights alone say which rows are absent."""
    given = frequencies, problem.weights
    numpy = jax.numpy if any(map(is_sharded, given)) else numpy_for(given)
    weights = numpy.where(numpy.asarray(frequencies) == 0, 0.0, 1.0 if problem.weights is None else problem.weights)
    return replace(problem, weights=weights, frequencies=frequencies, masked=True)


@lru_cache(maxsize=64)
def _numbered(index: range) -> Labels:
    """Shared, since a jitted function of a fit is compiled again for each new `Labels`."""
    return Labels(index=index)


def in_floats(problem: Problem) -> Problem:
    """A traced problem, in the precision in force."""
    return jax.tree.map(lambda leaf: xp.asarray(leaf, float_type()), problem)


def _padded_counts(frequencies: Any, weights: np.ndarray) -> np.ndarray:
    return np.where(weights > 0, padded_copy(frequencies, len(weights)).round(), 0)


def padded(problem: Problem) -> Problem:
    """A concrete problem's own copy, filled up with rows of weight zero to a length that others share."""
    given, rows = problem.rows, tuning.padded_rows(problem.rows)
    weights = np.zeros(rows, float_type())
    weights[:given] = 1 if problem.weights is None else problem.weights
    leaders = problem.layout.leaders
    designs = {j: jax.tree.map(lambda leaf: padded_copy(leaf, rows), problem.designs[j]) for j in set(leaders)}
    return Problem(
        tuple(designs[j] for j in leaders),
        padded_copy(problem.y, rows),
        weights,
        tuple(None if offset is None else padded_copy(offset, rows) for offset in problem.offsets),
        {name: padded_copy(values, rows) for name, values in problem.known.items()},
        problem.likelihood,
        problem.profiled,
        masked=problem.masked and not weights[:given].all(),
        penalty=problem.penalty,
        held=problem.held,
        frequencies=None if problem.frequencies is None else _padded_counts(problem.frequencies, weights),
    )
