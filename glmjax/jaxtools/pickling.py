"""Helpers that let one `__reduce__` serve both pickle and cloudpickle, with which joblib and Dask reach workers.

An object is not told which of the two is at work. But they differ on a function of a script or a notebook: pickle
stores its name, and cloudpickle its code and its closure.
"""

import pickle
from collections.abc import Callable
from typing import Any

UNPICKLABLE = (pickle.PicklingError, AttributeError, TypeError)


class _Either:
    """A holder of one function in this process, and of the result of `elsewhere()` once it is unpickled."""

    def __init__(self, here: Callable[..., Any], elsewhere: Callable[[], Callable[..., Any]] | None = None) -> None:
        self.here, self.elsewhere = here, elsewhere

    def __reduce__(self) -> tuple[Any, ...]:
        return _Either, (self.here if self.elsewhere is None else self.elsewhere(),)


def by_name_or_value(module: str, name: str, here: Callable[..., Any], elsewhere: Any = None) -> Callable[..., Any]:
    """Return a function that pickle stores as `module.name`, where it must be found, and that acts as `here`.

    Where cloudpickle sends it by value, it arrives acting as the result of `elsewhere()`, if that is given.
    """
    either = _Either(here, elsewhere)

    def function(*arguments: Any) -> Any:
        return either.here(*arguments)

    function.__module__, function.__qualname__ = module, name
    return function


class _ByValueOnly:
    """A stand-in that cloudpickle turns into its value. Pickle fails to find a name, which is the advice."""

    def __init__(self, value: Any, advice: str) -> None:
        self._function = by_name_or_value("glmjax", f"({advice})", lambda: value)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._function, ()


def or_advice(value: Any, advice: str) -> Any:
    """Return what to store for a value, so that pickle raises a `PicklingError` with the advice if it cannot."""
    try:
        pickle.dumps(value)
    except UNPICKLABLE:
        return _ByValueOnly(value, advice)
    return value
