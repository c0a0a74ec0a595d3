"""Turns what users pass into arrays of floats."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from glmjax.backend import tuning
from glmjax.errors import InputError
from glmjax.jaxtools.shards import spans_processes
from glmjax.jaxtools.values import aligned_empty, float_type, is_traced
from glmjax.linalg.designs import Design
from glmjax.linalg.sparse import best_design

_PARALLEL_BYTES = 2**23


def as_numbers(values: Any, what: str) -> Any:
    """A NumPy or JAX array of real numbers, not copied if it is one already."""
    if type(values) is np.ndarray and values.dtype.kind in "fiub":
        return values
    if isinstance(values, list | tuple) and is_traced(values):
        values = jnp.asarray(values)
    if isinstance(values, jax.Array) and not jnp.iscomplexobj(values):
        return values
    if hasattr(values, "toarray"):
        raise InputError(f"{what} is a sparse matrix, which only a design may be. Pass {what}.toarray().")
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{what} is not rectangular: its rows differ in length.") from error
    if array.dtype.kind in "fiub":
        return array
    if array.dtype.kind not in "OUS":
        raise InputError(f"{what} must hold real numbers, not {array.dtype}. Convert it first.")
    numbers = np.empty(array.shape)
    for index, value in np.ndenumerate(array):
        try:
            if isinstance(value, str | bytes):
                raise ValueError
            numbers[index] = np.nan if value is None or type(value).__name__ == "NAType" else value
        except (TypeError, ValueError):
            where = f" in row {index[0]}" if index else ""
            shown = value.item() if isinstance(value, np.generic) else value
            raise InputError(
                f"{what} must hold numbers, but has {shown!r}{where}. Convert it, or let gj.glm code factors."
            ) from None
    return numbers


def refuse_other_processes(*arguments: Any) -> None:
    """Raise an error if other processes hold parts of any of these arrays, or of those in a dict."""
    for argument in arguments:
        if any(map(spans_processes, argument.values() if isinstance(argument, Mapping) else [argument])):
            raise InputError(
                "Other processes hold rows of these data, and this needs them all in one place. Across processes, use "
                "gj.fit and the fit's methods. To predict, pass a process's own rows as a NumPy array."
            )


def is_sparse_matrix(values: Any) -> bool:
    """Whether it is one of SciPy's sparse matrices or arrays. This does not import SciPy."""
    return hasattr(values, "tocsr")


def sparse_design(matrix: Any, what: str) -> Design:
    """The design of one of SciPy's sparse matrices or arrays."""
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(f"{what} must have shape (rows, columns), with some of each, not {matrix.shape}.")
    if matrix.dtype.kind not in "fiub":
        raise InputError(f"{what} must hold real numbers, not {matrix.dtype}. Convert it first.")
    return best_design(matrix)


def column_names(design: Any) -> tuple[str, ...] | None:
    """The names that a data frame or a series gives its columns, or None."""
    columns = getattr(design, "columns", None)
    if columns is None:
        name = getattr(design, "name", None)
        return (name,) if isinstance(name, str) and name else None
    return tuple(map(str, columns))


def padded_copy(values: Any, rows: int) -> np.ndarray:
    """A copy in floats, filled up with its first row. A fit keeps it, so later changes by the caller do no harm."""
    values = np.asarray(values)
    if values.ndim == 0:
        return values.astype(float_type())
    copy, given = aligned_empty((rows, *values.shape[1:]), float_type()), len(values)
    if copy.nbytes < _PARALLEL_BYTES:
        copy[:given] = values
    else:
        ends = np.linspace(0, given, tuning.workers() + 1).astype(int)
        with ThreadPoolExecutor(len(ends) - 1) as pool:
            list(pool.map(lambda part: np.copyto(copy[part], values[part]), map(slice, ends[:-1], ends[1:])))
    copy[given:] = values[0]
    return copy
