"""Tells cheaply whether a Python function still computes what it did, so that compiled code is never stale."""

import functools
import types
from collections.abc import Hashable
from typing import Any

import numpy as np

_PLAIN = (int, float, complex, str, bytes, bool, type(None), np.generic)
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "builtins", "math", "functools")
_DEPTH = 8


class _Same:
    """Equal only for the very same object, which it keeps alive so that its id is not reused."""

    def __init__(self, thing: Any) -> None:
        self.thing = thing

    def __hash__(self) -> int:
        return id(self.thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.thing is other.thing


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[str, ...]:
    inner = (name for constant in code.co_consts if isinstance(constant, types.CodeType) for name in _names(constant))
    return (*code.co_names, *inner)


@functools.lru_cache(maxsize=1024)
def _instructions(code: types.CodeType) -> Hashable:
    """What the code does, wherever in a file it stands."""
    constants = (_instructions(c) if isinstance(c, types.CodeType) else repr(c) for c in code.co_consts)
    return code.co_code, code.co_names, code.co_varnames, code.co_argcount, code.co_flags, *constants


def _from_library(module: Any) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _LIBRARIES


def snapshot(thing: Any, depth: int = _DEPTH, names: tuple[str, ...] = ()) -> Hashable:
    """A key that changes with a function's code, or with anything that it reads: globals, closures, helpers.

    `names` are the attributes that the function reading `thing` mentions.
    """
    if isinstance(thing, _PLAIN):
        return type(thing).__name__, thing if thing == thing else "nan"
    if isinstance(thing, np.ndarray):
        return thing.shape, thing.dtype.str, hash(thing.tobytes())
    if depth == 0:
        return _Same(thing)
    if isinstance(thing, types.FunctionType) and not _from_library(thing.__module__):
        return _of_function(thing, depth - 1)
    if isinstance(thing, types.ModuleType) and _from_library(thing.__name__):
        return thing
    if isinstance(thing, tuple | list):
        return tuple(snapshot(item, depth - 1, names) for item in thing)
    if isinstance(thing, dict):
        return tuple((key, snapshot(item, depth - 1, names)) for key, item in thing.items())
    if isinstance(thing, functools.partial):
        return snapshot((thing.func, thing.args, thing.keywords), depth)
    if isinstance(thing, types.MethodType):
        return _of_method(thing.__func__, thing.__self__, depth)
    if hasattr(type(thing), "_snapshot"):
        return thing._snapshot()
    if isinstance(call := vars(type(thing)).get("__call__"), types.FunctionType) and not _from_library(call.__module__):
        return _of_method(call, thing, depth)
    return _of_attributes(thing, depth, names)


def _of_attributes(thing: Any, depth: int, names: tuple[str, ...]) -> Hashable:
    attributes = getattr(thing, "__dict__", {})
    return _Same(thing), *(snapshot(attributes[name], depth - 1, names) for name in names if name in attributes)


def _of_method(function: Any, owner: Any, depth: int) -> Hashable:
    return snapshot(function, depth - 1), _of_attributes(owner, depth, tuple(getattr(owner, "__dict__", ())))


def _of_function(function: types.FunctionType, depth: int) -> Hashable:
    code, scope = function.__code__, function.__globals__
    names = _names(code)
    read = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            read.append(cell.cell_contents)
        except ValueError:
            read.append(None)
    if not str(function.__module__).startswith("glmjax."):
        read += [scope[name] for name in names if name in scope]
    return _instructions(code), *(snapshot(item, depth, names) for item in read if item is not function)
