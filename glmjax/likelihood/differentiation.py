"""The first two derivatives of a function of a few scalars, by forward-mode autodiff."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Predictors = tuple[Array, ...]


class Derivatives(NamedTuple):
    """A function of k scalars with its gradient and its negative Hessian, entry by entry."""

    value: Array
    score: tuple[Array, ...]
    information: tuple[tuple[Array, ...], ...]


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

    def with_gradient(point: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(lambda x: (function(tuple(x)),) * 2, has_aux=True)(point)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(with_gradient, has_aux=True)(jnp.stack(at))
    return Derivatives(value, tuple(gradient), tuple(tuple(line) for line in -hessian))
