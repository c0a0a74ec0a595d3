"""A snapshot is a cheap proof that a Python function still computes what it did, which saves tracing it again.

It records all that the function can reach. Where that cannot be done in full, there is no snapshot.
"""

import builtins
import dis
import functools
import hashlib
import sys
import types
from collections.abc import Hashable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np

_PLAIN = {int, str, bytes, bool, type(None), type(...), type(NotImplemented), range}
_LIBRARIES = {"jax", "numpy", "scipy", "optax", "glmjax", "math", "operator", "_operator", "functools", "inspect"}
# These read files or hidden state, whoever they belong to.
_IMPURE = {
    *("open", "input", "eval", "exec", "globals", "__import__", "__globals__", "rvs"),
    *("load", "loadtxt", "genfromtxt", "fromfile", "memmap", "datetime64"),
}
_IMPURE_MODULES = ("numpy.random", "scipy.io", "scipy.stats", "glmjax.datasets")
_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__module__", "__doc__", "__annotations__", "__repr__", "__orig_bases__"),
    *("__dataclass_fields__", "__dataclass_params__", "_abc_impl", "__match_args__"),
}
_HEAP_TYPE = 1 << 9  # the flag of a class that is made at run time, as all in Python are
_JITTED = type(jax.jit(abs))
_MOST_OBJECTS = 2000  # beyond this, tracing is as quick
_CONSTANTS: dict[int, Any] = {}  # by id, those that `_is_constant` has found
_LAST_SEEN: WeakKeyDictionary[Any, Hashable] = WeakKeyDictionary()


class Opaque(Exception):
    """The error that a snapshot raises for an object whose state it cannot see. That object is its argument."""


class Same:
    """A key that is equal only for the very same object, which it keeps alive so that its id is not reused."""

    def __init__(self, thing: Any) -> None:
        self.thing = thing

    def __hash__(self) -> int:
        return id(self.thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.thing is other.thing


class _Reading(NamedTuple):
    """What a code object does, wherever in a file it stands, and the dotted global names that it loads."""

    instructions: Hashable
    paths: tuple[tuple[str, ...], ...]
    pure: bool


@functools.lru_cache(maxsize=1024)
def _read(code: types.CodeType) -> _Reading:
    inner = {id(constant): _read(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)}
    paths: list[list[str]] = []
    pure, in_path = _IMPURE.isdisjoint(code.co_names) and all(each.pure for each in inner.values()), False
    for step in dis.get_instructions(code):
        pure &= step.opname != "IMPORT_NAME"
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"):
            paths, in_path = [*paths, [step.argval]], True
        elif in_path := in_path and step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            paths[-1].append(step.argval)
    constants = (inner[id(c)].instructions if id(c) in inner else repr(c) for c in code.co_consts)
    signature = code.co_varnames, code.co_argcount, code.co_kwonlyargcount, code.co_flags
    everywhere = dict.fromkeys([*map(tuple, paths), *(path for each in inner.values() for path in each.paths)])
    return _Reading((code.co_code, code.co_exceptiontable, code.co_names, *signature, *constants), (*everywhere,), pure)


@functools.lru_cache(maxsize=1024)
def _is_library(module: str | None) -> bool:
    return module is not None and module.partition(".")[0] in _LIBRARIES and not module.startswith(_IMPURE_MODULES)


def _is_constant(thing: Any) -> bool:
    """Tell whether a library offers this function or class under its name. Those are taken never to change."""
    if isinstance(thing, np.ufunc):
        return "vectorized" not in thing.__name__
    module, name = getattr(thing, "__module__", None), getattr(thing, "__name__", "")
    if not isinstance(module, str) or name in _IMPURE:
        return False
    if isinstance(thing, type) and not thing.__flags__ & _HEAP_TYPE:
        return module in ("builtins", "types") or _is_library(module)
    return (module == "builtins" or _is_library(module)) and getattr(sys.modules.get(module), name, None) is thing


def snapshot(thing: Any) -> Hashable:
    """Return a key that changes with the thing, or with anything that it can reach, or else raise `Opaque`.

    A user's jitted function that has changed loses its cache, since JAX would go on answering for the old one.
    """
    try:
        return _key(thing, {})
    except RecursionError:
        raise Opaque(thing) from None


def _key(thing: Any, seen: dict[int, tuple[int, Any]]) -> Hashable:
    kind: Any = type(thing)
    if kind in _PLAIN:
        return kind, thing
    if kind is float or kind is complex:
        return kind, repr(thing)
    if kind is tuple:
        return tuple([_key(item, seen) for item in thing])
    if id(thing) in _CONSTANTS or (callable(thing) and _is_constant(thing)):
        return _CONSTANTS.setdefault(id(thing), thing)
    if id(thing) in seen:
        return "as before", seen[id(thing)][0]
    if len(seen) > _MOST_OBJECTS or isinstance(thing, jax.core.Tracer):
        raise Opaque(thing)
    seen[id(thing)] = len(seen), thing
    if kind is types.FunctionType:
        return _of_function(thing, seen)
    if kind is _JITTED:
        return _of_jitted(thing)
    if (kind is np.ndarray or isinstance(thing, np.generic)) and not thing.dtype.hasobject:
        return kind, thing.shape, thing.dtype, hashlib.sha256(thing.tobytes()).digest()
    if isinstance(thing, jax.Array | np.dtype) or (kind is types.ModuleType and thing.__name__.startswith("jax.")):
        return Same(thing)
    return "class" if isinstance(thing, type) else _key(kind, seen), _key(_parts(thing), seen)


def _parts(thing: Any) -> tuple[Any, ...]:
    """Return the whole state of a container, a class or an instance."""
    kind = type(thing)
    if kind in (list, set, frozenset):
        return tuple(thing)
    if kind is dict:
        return tuple(thing.items())
    if hasattr(kind, "_state_to_trace"):
        return thing._state_to_trace()
    if kind is functools.partial:
        return thing.func, thing.args, thing.keywords
    if kind is types.MethodType:
        return thing.__func__, thing.__self__
    if kind in (staticmethod, classmethod, property):
        return (thing.fget if kind is property else thing.__func__,)
    if isinstance(thing, type):
        members = {name: value for name, value in vars(thing).items() if name not in _BOOKKEEPING}
        if issubclass(thing, tuple):  # these only read and fill a named tuple's fields
            generated = *getattr(thing, "_fields", ()), "_make", "_replace", "_asdict", "__new__", "__getnewargs__"
            members = {name: value for name, value in members.items() if name not in generated}
        return thing.__name__, thing.__bases__, kind, tuple(members.items())
    if isinstance(thing, tuple):
        return tuple(thing), getattr(thing, "__dict__", None)
    if kind in (types.SimpleNamespace, jax.custom_jvp) or all(map(_holds_only_a_dict, kind.__mro__[:-1])):
        return tuple(getattr(thing, "__dict__", {}).items())
    raise Opaque(thing)


def _holds_only_a_dict(kind: type) -> bool:
    """Tell whether a class is ours or a user's. Slots and native methods are found when its members are recorded."""
    return bool(kind.__flags__ & _HEAP_TYPE) and (kind.__module__.startswith("glmjax.") or not _is_constant(kind))


def _of_jitted(jitted: Any) -> Hashable:
    key = _key(jitted.__wrapped__, {id(jitted): (0, jitted)})
    if _LAST_SEEN.get(jitted) != key:
        _LAST_SEEN[jitted] = key
        jitted.clear_cache()
    return "jit", key


def _of_function(function: Any, seen: dict[int, tuple[int, Any]]) -> Hashable:
    reading, scope = _read(function.__code__), function.__globals__
    try:
        read = [function.__defaults__, function.__kwdefaults__, *(c.cell_contents for c in function.__closure__ or ())]
    except ValueError:  # a variable that is not yet assigned
        raise Opaque(function) from None
    if not _is_library(scope.get("__name__")):
        if not reading.pure:
            raise Opaque(function)
        read += [vars(function) or None, *(_loaded(path, scope) for path in reading.paths)]
    return reading.instructions, _key(tuple(read), seen)


def _loaded(path: tuple[str, ...], scope: dict[str, Any]) -> Any:
    """Follow a dotted name through modules, which are too large to record whole."""
    found = scope.get(path[0], vars(builtins).get(path[0]))
    for name in path[1:]:
        if not isinstance(found, types.ModuleType):
            break
        found = getattr(found, name, None)
    return found
