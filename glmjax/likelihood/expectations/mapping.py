"""Applies a function of one row to arrays, in bounded memory and in either mode of differentiation."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from glmjax.backend import control, xp
from glmjax.backend.mode import mode

_EAGER_BLOCKS = 32  # NumPy pays for each call, and not for leaving the cache
ROWS_IN_CACHE = 128  # with the panels of their integrals


def map_rows(function: Callable[..., Any], *arguments: Any, block: int | None = None) -> Any:
    """Broadcast every leaf of the arguments, and map the function over them, `block` rows at a time."""
    shape = xp.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(arguments)))
    rows = math.prod(shape)
    flat = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, shape).ravel(), arguments)
    if block is None or rows <= block * (_EAGER_BLOCKS if mode.eager else 1):
        results = control.vmap(function)(*flat)
    else:
        # A short last block would be compiled apart, so it is filled with copies of the last row.
        index = xp.minimum(xp.arange(rows + -rows % block), rows - 1).reshape(-1, block)
        blocks = control.map(lambda at: control.vmap(function)(*jax.tree.map(lambda leaf: leaf[at], flat)), index)
        results = jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:rows], blocks)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)


def reversible(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let `jax.grad` through a function of scalars that only forward mode can differentiate, such as a loop."""

    if mode.eager:
        return function

    def on_leaves(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        return _by_partials(lambda *flat: function(*jax.tree.unflatten(structure, flat)))(*leaves)

    return on_leaves


def _by_partials(function: Callable[..., Any]) -> Callable[..., Any]:
    def with_slopes(moving: tuple[int, ...], *at: Array) -> Any:
        # All partial derivatives from one copy of the function, since each copy is compiled.
        def along(point: Array) -> Any:
            changed = dict(zip(moving, point))
            return (function(*(changed.get(index, x) for index, x in enumerate(at))),) * 2

        return jax.jacfwd(along, has_aux=True)(xp.stack([at[index] for index in moving]))

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> Any:
        moving = tuple(index for index, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero))
        slopes, value = _by_partials(partial(with_slopes, moving))(*primals)
        change = xp.stack([tangents[index] for index in moving])
        return value, jax.tree.map(lambda slope: (slope * change).sum(-1), slopes)

    wrapped = jax.custom_jvp(lambda *at: function(*at))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
