"""The choice between running an algorithm eagerly and compiling it."""

import os
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack
from contextvars import copy_context
from functools import lru_cache
from itertools import count
from typing import Any

import jax
import numpy as np

from glmjax.backend import compiling, tuning
from glmjax.backend.eager.array import as_eager
from glmjax.backend.eager.handover import PROBING
from glmjax.backend.mode import switched
from glmjax.errors import unknown_choice
from glmjax.jaxtools import caches
from glmjax.jaxtools.forks import has_lost_threads
from glmjax.jaxtools.shards import is_sharded, meshless_trace, without_mesh
from glmjax.jaxtools.values import float_type

_WAYS = ("auto", "eager", "compiled")
# Beyond so many numbers, data count as large.
MOST_NUMBERS = 2**17
# Compiling costs about as much as a hundred eager runs, so a call that has come back this often is taken for a loop.
_EAGER_RUNS = 32


def _checked(way: str) -> str:
    if way not in _WAYS:
        raise unknown_choice("way of execution", way, _WAYS)
    return way


_setting = {"way": _checked(os.environ.get("GLMJAX_EXECUTION", "auto"))}


def execution(way: str) -> AbstractContextManager[Any]:
    """Choose whether single fits, and all that follows from them, run eagerly or compiled.

    An eager run takes NumPy through the same code and answers at once. Compiled code takes seconds to make, and then
    runs ten times as fast. Batches, calls under `jit`, `vmap` or `grad`, step rules of your own, Optax optimisers and
    single precision are compiled whatever the setting. The environment variable `GLMJAX_EXECUTION` gives its first
    value.

    Args:
        way: "eager", "compiled", or "auto", which runs small data eagerly until the same call has come 32 times.

    Returns:
        A context manager. The setting holds at once, in all threads. At the end of a `with` block it is put back.

    Examples:
        >>> with gj.execution("eager"):
        ...     fit = gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5])
        >>> round(float(np.exp(fit.coef[0])), 6)
        3.0
    """
    way, restore = _checked(way), ExitStack()
    restore.callback(_setting.update, dict(_setting))
    _setting["way"] = way
    return restore


@lru_cache(maxsize=256)
def _runs(signature: Hashable) -> Iterator[int]:
    """Counts the calls that one compiled program would serve."""
    return count()


def run(
    function: Callable[..., Any],
    fixed: tuple[Hashable, ...],
    *arrays: Any,
    numbers: int,
    eager: bool = True,
    in_a_search: bool = False,
    in_a_loop: bool = False,
    sparse: bool = False,
) -> Any:
    """function(*fixed, *arrays), in the way that answers soonest.

    Args:
        function: written with `xp` and `control`, so that it runs either way.
        fixed: the arguments that compiled code is specialised on.
        arrays: pytrees of arrays, concrete or traced.
        numbers: about how many numbers the function works on.
        eager: False if the function can only be compiled.
        in_a_search: the package itself repeats the call, which therefore is no sign of a user's loop.
        in_a_loop: users often repeat the call, so it is worth compiling well.
        sparse: the work is mostly to gather and scatter, which NumPy does as fast as a CPU's compiled code.
    """
    leaves, structure = jax.tree.flatten(arrays)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return caches.jit(function, static_argnums=range(len(fixed)))(*fixed, *arrays)
    if any(map(is_sharded, leaves)):
        with switched(eager=False), without_mesh():
            return compiling.compiled(function, compiling.effort_for(numbers), len(fixed))(*fixed, *arrays)
    way = _setting["way"] if eager and float_type() == np.float64 else "compiled"
    if way == "auto" and has_lost_threads():
        way = "eager"
    if way == "auto" and (numbers <= MOST_NUMBERS or (sparse and tuning.on_cpu())):
        signature = (function, fixed, structure, *(getattr(leaf, "shape", ()) for leaf in leaves))
        way = "eager" if in_a_search or next(_runs(signature)) < _EAGER_RUNS else "compiled"
    if way == "eager":
        return _eagerly(function, fixed, arrays)
    with switched(eager=False):
        effort = compiling.effort_for(numbers, repeated=in_a_search or in_a_loop)
        return compiling.compiled(function, effort, len(fixed))(*fixed, *arrays)


def probe(function: Callable[..., Any], fixed: tuple[Hashable, ...], *arrays: Any) -> Any:
    """The same for a question about a family, on a few concrete values. It is never worth compiling."""
    if float_type() == np.float64:
        context = copy_context()
        context.run(PROBING.set, True)
        return context.run(_eagerly, function, fixed, arrays)
    return jax.tree.map(np.asarray, compiling.compiled(function, compiling.Effort.LEAST, len(fixed))(*fixed, *arrays))


def _eagerly(function: Callable[..., Any], fixed: tuple[Hashable, ...], arrays: Any) -> Any:
    with switched(eager=True), np.errstate(all="ignore"), jax.core.eval_context(), meshless_trace():
        return jax.tree.map(np.array, function(*fixed, *jax.tree.map(as_eager, arrays)))
