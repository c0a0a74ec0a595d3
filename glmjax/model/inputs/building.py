"""Builds a problem from a user's arguments, checking names and shapes: of rows to fit, or of rows to predict."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from glmjax import families
from glmjax.backend import tuning, xp
from glmjax.errors import InputError, unknown_choice
from glmjax.habits import family_advice
from glmjax.indexes import common_batch_index, common_index, in_order
from glmjax.jaxtools.shards import is_sharded
from glmjax.jaxtools.values import float_type, is_traced, numpy_for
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


class Rows(NamedTuple):
    """The rows that every argument must match, and so the reader of those arguments.

    Attributes:
        shape: (rows,), or in a batch (data sets, rows).
        source: the argument that set it, as an error names it.
    """

    shape: tuple[int, ...]
    source: str

    def design(self, values: Any, what: str) -> Design:
        """Read a design. A vector is one column."""
        if is_sparse_matrix(values):
            values = as_matrix(sparse_design(values, what))
        if isinstance(values, Sparse):
            self._check_rows(what, values.shape[0])
            return values
        design = as_numbers(values, what)
        if design.ndim == 1:
            design = design[:, None]
        if not 2 <= design.ndim <= len(self.shape) + 1:
            shapes = "(rows, columns)" + (" or (data sets, rows, columns)" if len(self.shape) == 2 else "")
            raise InputError(f"{what} must have shape {shapes}, not {design.shape}.")
        self._check_rows(what, design.shape[-2])
        if design.ndim == 3:
            self._check_count(what, len(design))
        if design.shape[-1] == 0:
            raise InputError(f"{what} has no columns. For an intercept alone, pass a column of ones.")
        return Dense(design)

    def values(self, values: Any, what: str, scalar: bool = False) -> Any:
        """Read one value a row. A single value is kept as such if `scalar`, and repeated otherwise."""
        array = as_numbers(values, what)
        batched, count, rows = len(self.shape) == 2, self.shape[0], self.shape[-1]
        if array.ndim == 2 and array.shape[1] == 1 and (not batched or len(array) == rows != count):
            array = array[:, 0]
        if array.ndim > len(self.shape):
            raise InputError(f"{what} must be one number, or one for each row, but has shape {array.shape}.")
        if array.ndim == 2:
            self._check_count(what, len(array))
        if scalar and array.ndim == 0:
            return array
        if array.ndim == 0 or (array.ndim == 2 and array.shape[1] == 1):
            return numpy_for(array).broadcast_to(array, (*array.shape[:-1], rows))
        if batched and array.shape == (count,) and count != rows:
            raise InputError(
                f"{what} has {count} values, but each data set has {rows} rows. "
                f"For one value a data set, give it shape ({count}, 1)."
            )
        self._check_rows(what, array.shape[-1])
        return array

    def offsets(self, free: tuple[str, ...], offsets: Mapping[str, Any], given: Any) -> tuple[Any, ...]:
        """Read offsets by name, which the user wrote as `given`. The result has one, or None, for each predictor."""
        arrays = {name: self.values(values, _label("offset", name, given)) for name, values in offsets.items()}
        return tuple(map(by_element(free, arrays).get, free))

    def known(self, known: Mapping[str, Any]) -> dict[str, Any]:
        """Read known values by name."""
        return {name: self.values(values, f"known[{name!r}]", scalar=True) for name, values in known.items()}

    def _check_rows(self, what: str, length: int) -> None:
        if length != self.shape[-1]:
            raise InputError(
                f"{what} has {length} rows, but {self.source} has {self.shape[-1]}. Give one for each observation."
            )

    def _check_count(self, what: str, count: int) -> None:
        if count != self.shape[0]:
            raise InputError(
                f"{what} has {count} data sets, but Y has {self.shape[0]}. Give one for each, or one to share."
            )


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
    y = _response(y, batched)
    rows = Rows(y.shape, "each data set in Y" if batched else "y")
    matrices = {p: rows.design(design, _label("X", p, X)) for p, design in designs.items()}
    problem = Problem(
        tuple(matrices.get(whole(p), Constant()) for p in free),
        y,
        None if weights is None else rows.values(weights, "weights"),
        rows.offsets(free, offsets, offset),
        rows.known(fixed),
        RowLikelihood(density, free),
        profiled,
        masked=weights is not None,
    )
    if frequencies is not None:
        problem = _with_frequencies(problem, rows.values(frequencies, "frequencies"))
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


def build_new_rows(
    fitted: Problem, labels: Labels, new: Any, offsets: Mapping[str, Any], known: Mapping[str, Any]
) -> Problem:
    """A problem with the model of a fitted one, on new rows. It has no weights, and zeros stand for its responses."""
    matrices, free = fitted.matrices, fitted.likelihood.free
    given = new if isinstance(new, Mapping) else {next(iter(matrices)): new}
    for name in given.keys() - matrices.keys():
        raise unknown_choice("parameter with a design in new", name, matrices)
    for name in matrices.keys() - given.keys():
        raise InputError(f"new has no design for {name!r}. Give a dict with one for each of {', '.join(matrices)}.")
    given = {name: _like_fitted(given[name], matrix, labels.columns.get(name)) for name, matrix in matrices.items()}
    first = next(iter(given))
    rows = Rows(given[first].shape[:1], _label("new", first, new))
    designs = {name: rows.design(matrix, _label("new", name, new)) for name, matrix in given.items()}
    return Problem(
        tuple(designs.get(whole(name), Constant()) for name in free),
        np.zeros(rows.shape, float_type()),
        None,
        rows.offsets(free, offsets, offsets),
        rows.known(known),
        fitted.likelihood,
        fitted.profiled,
        masked=False,
    )


def _like_fitted(new: Any, fitted: Any, names: Sequence[str] | None) -> Any:
    """A new design with a fitted one's columns in their order, and sparse if that is. A vector may be one row."""
    width = fitted.shape[-1]
    given = column_names(new) if hasattr(new, "columns") else None
    if names and given and given != tuple(names):
        if missing := [name for name in names if name not in given]:
            raise InputError(f"new has no column {missing[0]!r}. The fit's columns are {', '.join(names)}.")
        new = new[[new.columns[given.index(name)] for name in names]]
    if not is_sparse_matrix(new):
        new = as_numbers(in_order(new, names, "new") if names and width > 1 else new, "new")
    if new.ndim < 2 and (width == 1 or new.shape == (width,)):
        new = new.reshape(-1, width)
    if new.ndim != 2 or new.shape[1] != width:
        raise InputError(
            f"new has shape {new.shape}, but must have shape (rows, {width}): the columns of the fit's design, "
            "an intercept too. A batch shares one; for one each, use many[i].predict."
        )
    if not isinstance(fitted, Sparse):
        return new.toarray() if is_sparse_matrix(new) else new
    if is_traced(new):
        raise InputError("The fit's design is sparse, so new must be concrete. Predict outside of jit and vmap.")
    return Sparse.of(new)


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
