"""How the package calls the compiler: with what effort and options, and where the code is kept."""

from collections.abc import Callable
from enum import IntEnum
from functools import cache
from typing import Any

import jax

from glmjax.backend.tuning import on_cpu
from glmjax.jaxtools import caches, compat
from glmjax.jaxtools.forks import require_threads


class Effort(IntEnum):
    """How hard the compiler works. On small data compiling takes a thousand times as long as running."""

    LEAST = 0
    SOME = 1
    FULL = 3


def effort_for(numbers: int, repeated: bool = False) -> Effort:
    """The effort for a computation on so many numbers, which may be `repeated` in a user's loop."""
    return Effort.FULL if numbers > 20_000 else Effort.SOME if repeated else Effort.LEAST


@cache
def compiler_options(effort: Effort = Effort.FULL) -> dict[str, int]:
    """Options for glmjax's own outermost `jit` calls. No global setting is touched."""
    return compat.cpu_options(int(effort)) if on_cpu() else {}


def _jitted(function: Callable[..., Any], effort: Effort, static: int, arguments: tuple[Any, ...]) -> Any:
    def make() -> Any:
        return caches.fresh_jit(function, static_argnums=range(static), compiler_options=compiler_options(effort))

    return caches.kept_for(arguments, (function, effort, static), make)


def compiled(function: Callable[..., Any], effort: Effort, static: int = 0) -> Callable[..., Any]:
    """`jit` of a function whose first `static` arguments are fixed. It runs on concrete arrays only."""

    def run(*arguments: Any) -> Any:
        require_threads()
        with jax.core.eval_context():
            return _jitted(function, effort, static, arguments)(*arguments)

    return run


def bytes_needed(function: Callable[..., Any], effort: Effort, static: int, *arguments: Any) -> int:
    """The device memory that a call of `compiled` takes, as the compiler reports it. Shapes may stand for arrays."""
    with jax.core.eval_context():
        found = _jitted(function, effort, static, arguments).lower(*arguments).compile().memory_analysis()
    return found.temp_size_in_bytes + found.argument_size_in_bytes + found.output_size_in_bytes if found else 0
