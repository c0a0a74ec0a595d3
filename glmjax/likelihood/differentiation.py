"""The first two derivatives of a function of a few scalars, by forward-mode autodiff."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from glmjax.backend import xp

Predictors = tuple[Array, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stacked:
    """A matrix for each row in one array, which is indexed as if it were held entry by entry.

    With many predictors, code that named every entry would grow with the square of their number.

    Attributes:
        values: has the matrix on its last axes, after any axis of rows.
        axes: how many of those there are: 2, or 1 for a line of the matrix.
    """

    values: Array
    axes: int = field(default=2, metadata={"static": True})

    def __len__(self) -> int:
        return self.values.shape[-1]

    def __getitem__(self, index: int) -> Any:
        return Stacked(self.values[..., index, :], 1) if self.axes == 2 else self.values[..., index]

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))


Matrix = Stacked | tuple[tuple[Array, ...], ...]  # one row's, whole or entry by entry


def as_square(matrix: Matrix) -> Array:
    """One row's matrix as an array, however it is held."""
    return matrix.values if isinstance(matrix, Stacked) else xp.array(matrix)


class Derivatives(NamedTuple):
    """A function of k scalars with its gradient and its negative Hessian, entry by entry."""

    value: Array
    score: tuple[Array, ...]
    information: Matrix


def replaced(eta: Predictors, index: int, value: Array) -> Predictors:
    """The predictors with one of them changed."""
    return (*eta[:index], value, *eta[index + 1 :])


def with_slope(function: Callable[[Predictors], Any], index: int, at: Predictors) -> Any:
    """A function's value, and its derivative in one argument."""
    return jax.jvp(lambda x: function(replaced(at, index, x)), (at[index],), (jnp.ones_like(at[index]),))


def differentiate(function: Callable[[Predictors], Array], at: Predictors) -> Derivatives:
    """A function's derivatives. Forward mode carries no NaN out of the unused branch of a `where`."""
    k = len(at)
    score, curvature = [], {}
    for i in range(k):
        for j in range(i + 1):
            (value, first), (_, second) = with_slope(partial(with_slope, function, i), j, at)
            curvature[i, j] = curvature[j, i] = -second
        score.append(first)
    return Derivatives(value, tuple(score), tuple(tuple(curvature[i, j] for j in range(k)) for i in range(k)))


def differentiate_at_once(function: Callable[[Predictors], Array], at: Predictors) -> Derivatives:
    """Compute what `differentiate` does from one copy of the function, which matters where it holds an integral."""
    found = differentiate_stacked(function, at, reverse=False)
    assert isinstance(found.information, Stacked)
    return found._replace(information=tuple(map(tuple, found.information.values)))


def differentiate_stacked(function: Callable[[Predictors], Array], at: Predictors, reverse: bool) -> Derivatives:
    """Compute a function's derivatives with a `Stacked` Hessian. A gradient in `reverse` mode is k times cheaper."""

    def with_gradient(point: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = (jax.grad if reverse else jax.jacfwd)(lambda x: (function(tuple(x)),) * 2, has_aux=True)(
            point
        )
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(with_gradient, has_aux=True)(jnp.stack(at))
    return Derivatives(value, tuple(gradient), Stacked(-hessian))
