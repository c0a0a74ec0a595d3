"""Which way this thread is running, and the array namespace that follows from it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp

from glmjax.backend.eager import functions
from glmjax.backend.eager.array import EagerArray


class _Mode(threading.local):
    """The state of one thread."""

    eager: bool = False
    depth: int = 0  # the number of eager calls of `vmap` under way
    active: EagerArray | None = None  # the lanes whose loops still run; None stands for all


mode = _Mode()


@contextmanager
def switched(eager: bool, depth: int = 0, active: EagerArray | None = None) -> Iterator[None]:
    """Run a block in another mode."""
    before = mode.eager, mode.depth, mode.active
    mode.eager, mode.depth, mode.active = eager, depth, active
    try:
        yield
    finally:
        mode.eager, mode.depth, mode.active = before


class _Namespace:
    """`jax.numpy`, or during an eager run its counterpart on NumPy."""

    def __getattribute__(self, name: str) -> Any:
        return getattr(functions if mode.eager else jnp, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Namespace()
