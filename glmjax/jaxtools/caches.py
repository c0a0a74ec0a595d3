"""Caches that hold what was computed for the families in recent use, and let go of the rest.

JAX keeps a compiled program for as long as its function lives, and each maps memory, of which Linux allows a process
only so much. So whatever is kept for a family goes through `cached` or `jit`, never `functools.cache` or a `jax.jit`
at the top of a module. An argument says whose it is by an attribute `cache_owner`: that of a `Row` or a `Problem`
is its `Density`.
"""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


class Recent:
    """A cache of the values that were asked for last, which threads may share."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self._lock = capacity, threading.RLock()
        self._values: OrderedDict[Hashable, Any] = OrderedDict()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return the value that is kept under the key, or make and keep one."""
        with self._lock:
            if (value := self._values.get(key)) is not None:
                self._values.move_to_end(key)
                return value
        value = make()
        with self._lock:
            value = self._values.setdefault(key, value)
            self.keep(self.capacity)
        return value

    def keep(self, count: int) -> None:
        """Drop all but the most recent values."""
        with self._lock:
            while len(self._values) > count:
                self._values.popitem(last=False)


_STORES = Recent(32)
_UNOWNED = Recent(256)
# Linux allows 65,530 memory maps, and a family in full use takes a few thousand. Near that, fewer families are kept.
_MOST_MAPS, _FEWEST_STORES = 45_000, 4


def _new_store() -> dict[Hashable, Any]:
    with suppress(OSError), open("/proc/self/maps", "rb") as maps:
        if maps.read().count(b"\n") > _MOST_MAPS:
            _STORES.keep(_FEWEST_STORES)
            gc.collect()
    return {}


def _owners(arguments: Iterable[Any]) -> dict[Hashable, None]:
    found: dict[Hashable, None] = {}
    for argument in arguments:
        if type(argument) is tuple:
            found |= _owners(argument)
        elif hasattr(type(argument), "cache_owner") and (owner := argument.cache_owner) is not None:
            found[owner] = None
    return found


def kept_for(arguments: Iterable[Any], key: Hashable, make: Callable[[], T]) -> T:
    """Return what is kept under the key for the owners of the arguments, or make and keep it."""
    owners = tuple(_owners(arguments))
    if not owners:
        return _UNOWNED.get(key, make)
    store: dict[Hashable, Any] = _STORES.get(owners, _new_store)
    try:
        return store[key]
    except KeyError:
        pass
    return store.setdefault(key, make())


def cached(function: F) -> F:
    """Remember a function's results, as `functools.cache` does, while its arguments' family is in recent use."""

    @wraps(function)
    def remembered(*arguments: Any, **keywords: Any) -> Any:
        key = function, arguments, *keywords.items()
        return kept_for((*arguments, *keywords.values()), key, lambda: function(*arguments, **keywords))

    return cast(F, remembered)


def fresh_jit(function: Callable[..., Any], **options: Any) -> Any:
    """Apply `jax.jit` to a new wrapper, with which its traces and compiled programs die."""

    @wraps(function)
    def in_full_precision(*arguments: Any, **keywords: Any) -> Any:
        # By default a GPU rounds the factors of a single-precision product to three digits.
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return jax.jit(in_full_precision, **options)


def jit(function: F, **options: Any) -> F:
    """Compile a function as `jax.jit` does, and keep the code while its arguments' family is in recent use."""
    key = function, *options.items()

    @wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        jitted = kept_for((*arguments, *keywords.values()), key, lambda: fresh_jit(function, **options))
        return jitted(*arguments, **keywords)

    return cast(F, run)
