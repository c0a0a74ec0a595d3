"""Guesses at how a parameter follows the response. Probing the log-density tells which of them holds, if any."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from glmjax.backend import xp


class Saturation(NamedTuple):
    """A saturated parameter: `of(y, high)` fits y best, and `response` is its inverse. `high` may be None."""

    of: Callable[[Array, Any], Array]
    response: Callable[[Array, Any], Array]


def _or_one(high: Any) -> Any:
    return 1.0 if high is None else high


SATURATIONS = (
    Saturation(lambda y, high: y / _or_one(high), lambda share, high: share * _or_one(high)),
    Saturation(lambda y, _: y, lambda value, _: value),
    Saturation(lambda y, _: xp.log(y), lambda value, _: xp.exp(value)),
    Saturation(lambda y, _: 1 / y, lambda rate, _: 1 / rate),
    Saturation(lambda y, high: xp.log(y / (_or_one(high) - y)), lambda odds, high: _or_one(high) / (1 + xp.exp(-odds))),
)
