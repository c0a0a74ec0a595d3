"""A process that is forked after JAX has started has none of XLA's threads, and would wait for them for ever.

So such a process runs eagerly what it can. Whatever needs those threads raises an error.
"""

import os

import jax

from glmjax.jaxtools import compat

_process = {"has_lost_threads": False}


def has_lost_threads() -> bool:
    """Tell whether this process was forked from one in which JAX had started."""
    return _process["has_lost_threads"]


def require_threads() -> None:
    """Raise an error in a process where compiled code would hang."""
    if has_lost_threads():
        raise RuntimeError(
            "This needs compiled code, which JAX cannot make or run in a process that was forked after JAX had "
            'started. Start workers with the "spawn" method, as multiprocessing.get_context("spawn") does.'
        )


def _before_compiling(event: str, value: float, **details: str | int) -> None:
    if compat.is_compilation(event):
        require_threads()


def _in_child() -> None:
    if compat.has_started() and not has_lost_threads():
        _process["has_lost_threads"] = True
        # Any operation on a JAX array may compile, and JAX announces each compilation here.
        jax.monitoring.register_scalar_listener(_before_compiling)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_child)
