"""The arguments of a family's function that are not parameters, read from its signature."""

import inspect
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from glmjax.errors import unknown_choice

# Stands for the default of an argument that has none.
REQUIRED = inspect.Parameter.empty

# A built-in family is often made anew for each fit of a loop, and inspecting is slow.
_remembered_signature = lru_cache(maxsize=64)(inspect.signature)


def other_arguments(function: Callable[..., Any], name: str, parameters: tuple[str, ...]) -> dict[str, Any]:
    """Return the arguments of the function that are neither y nor a parameter, each with its default."""
    signature = _remembered_signature(function) if inspect.isfunction(function) else inspect.signature(function)
    after_y = list(signature.parameters.values())[1:]
    named = {p.name: p.default for p in after_y if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    if not any(p.kind is p.VAR_KEYWORD for p in after_y):
        for parameter in parameters:
            if parameter not in named:
                raise unknown_choice(f"parameter of {name} (after y, which comes first)", parameter, named)
    return {argument: default for argument, default in named.items() if argument not in parameters}
