"""Matrix factorisations for `EagerArray`. As in JAX, and unlike in NumPy, a failure gives NaN."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from glmjax.backend.eager.array import EagerArray, as_eager, elementwise
from glmjax.backend.eager.functions import concatenate

_LARGEST_ELIMINATED = 48


def _or_nan(factorise: Callable[[np.ndarray], Any], matrix: Any) -> tuple[EagerArray, ...]:
    """The factors of each matrix in a stack, and NaN for those that have none."""

    def attempt(values: np.ndarray) -> tuple[np.ndarray, ...]:
        try:
            if np.isfinite(values).all():
                return factorise(values)
        except np.linalg.LinAlgError:
            pass
        if values.ndim > 2:
            return tuple(map(np.stack, zip(*map(attempt, values))))
        return tuple(np.nan * part for part in factorise(np.eye(*values.shape)))

    x = as_eager(matrix)
    return tuple(EagerArray(part, x.depth) for part in attempt(x.values))


def _symmetric(values: np.ndarray) -> np.ndarray:
    return (values + values.swapaxes(-1, -2)) / 2


def cholesky(matrix: Any) -> EagerArray:
    return _or_nan(lambda values: (np.linalg.cholesky(_symmetric(values)),), matrix)[0]


def eigh(matrix: Any) -> tuple[EagerArray, ...]:
    return _or_nan(lambda values: np.linalg.eigh(_symmetric(values)), matrix)


def svd(matrix: Any) -> tuple[EagerArray, ...]:
    return _or_nan(partial(np.linalg.svd, full_matrices=False), matrix)


def qr_triangle(matrix: Any) -> EagerArray:
    return _or_nan(lambda values: (np.linalg.qr(values, mode="r"),), matrix)[0]


def inv(matrix: Any) -> EagerArray:
    return _or_nan(lambda values: (np.linalg.inv(values),), matrix)[0]


def solve(matrix: Any, right: Any) -> EagerArray:
    def both(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if a.ndim == 2 and np.isfinite(a).all():
            with suppress(np.linalg.LinAlgError):
                return np.linalg.solve(a, b)
        singular = ~np.isfinite(np.linalg.slogdet(a)[1])[..., None, None]
        return np.where(singular, np.nan, np.linalg.solve(np.where(singular, np.eye(a.shape[-1]), a), b))

    right = as_eager(right)
    return elementwise(both, matrix, right[:, None])[:, 0] if right.ndim == 1 else elementwise(both, matrix, right)


def solve_triangular(matrix: Any, right: Any, lower: bool = False) -> EagerArray:
    if len(matrix) > _LARGEST_ELIMINATED:
        # NumPy has no triangular solver. By halves, most of the work is a matrix product.
        half = len(matrix) // 2
        first, second = (slice(half), slice(half, None))[:: 1 if lower else -1]
        known = solve_triangular(matrix[first, first], right[first], lower)
        rest = solve_triangular(matrix[second, second], right[second] - matrix[second, first] @ known, lower)
        return concatenate([known, rest] if lower else [rest, known])
    # Elimination exchanges no rows of an upper triangle, so it is back substitution.
    return solve(matrix[::-1, ::-1], right[::-1])[::-1] if lower else solve(matrix, right)
