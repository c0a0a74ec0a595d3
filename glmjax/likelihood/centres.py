"""Guesses at how a parameter follows the response. Probing the log-density tells which of them holds, if any."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Centre(NamedTuple):
    """The parameter value `of(y, high)`, and the way back. `high` is the support's upper bound, or None."""

    of: Callable[[Array, Any], Array]
    response: Callable[[Array, Any], Array]


def _or_one(high: Any) -> Any:
    return 1.0 if high is None else high


CENTRES = (
    Centre(lambda y, high: y / _or_one(high), lambda share, high: share * _or_one(high)),
    Centre(lambda y, _: y, lambda value, _: value),
    Centre(lambda y, _: jnp.log(y), lambda value, _: jnp.exp(value)),
    Centre(lambda y, _: 1 / y, lambda rate, _: 1 / rate),
    Centre(lambda y, high: jnp.log(y / (_or_one(high) - y)), lambda odds, high: _or_one(high) / (1 + jnp.exp(-odds))),
)
