"""Responses at which a density may hold mass that a sum from its mode would pass by, read from its traced code.

A function that compares y with something may have a spike there. One that takes the log of a sum of terms in y may be
a mixture, whose humps lie at or near the numbers that y meets. Any other function has no landmarks.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax.jaxtools.compat import COMPARISONS, Program, callee, function_name, run_equation
from glmjax.jaxtools.programs import run_program
from glmjax.jaxtools.values import is_key

_MOST_ELEMENTS = 8  # a longer array holds the terms of a series, not the components of a mixture


class _FromResponse(NamedTuple):
    """Stands for a value that depends on y."""

    curved: bool = False  # it has been through an exponential, a power or a division
    blended: bool = False  # it holds a sum of several such terms


def landmarks(program: Program, arguments: Sequence[Array], high: Any) -> Array | None:
    """Find the landmarks of a program that takes y and then the arguments. Each may be any number, or NaN."""
    compared: dict[Any, Any] = {}
    met: dict[Any, Any] = {id(x): x for x in arguments}
    mixtures = []

    def apply(equation: Any, inputs: list[Any]) -> list[Any]:
        name, from_response = equation.primitive.name, [x for x in inputs if isinstance(x, _FromResponse)]
        if not from_response:
            return run_equation(equation, inputs)
        if name == "custom_jvp_call" and function_name(callee(equation)) == "logaddexp":
            mixtures.append(len(from_response) == 2)
        elif name in ("jit", "custom_jvp_call"):
            return run_program(callee(equation), inputs, apply)
        for x in inputs:
            if not isinstance(x, _FromResponse) and not is_key(x) and np.size(x) <= _MOST_ELEMENTS:
                (compared if name in COMPARISONS else met)[id(x) if isinstance(x, Array) else repr(x)] = x
        curved, blended = (any(flags) for flags in zip(*from_response))
        mixtures.append(blended and name == "log")
        several = name in ("reduce_sum", "dot_general") or (name == "add" and sum(x.curved for x in from_response) == 2)
        curved |= name in ("exp", "pow", "logistic", "select_n") or (
            name == "div" and isinstance(inputs[1], _FromResponse)
        )
        return [_FromResponse(curved, blended or several)] * len(equation.outvars)

    def joined(values: dict[Any, Any]) -> Array:
        return jnp.concatenate([jnp.ravel(jnp.asarray(x, program.in_avals[0].dtype)) for x in values.values()])

    run_program(program, [_FromResponse(), *arguments], apply)
    found = [joined(compared)] if compared else []
    if any(mixtures):
        # y may meet a place by its log, as in y log(mean), and a count its probability.
        places = joined(met)
        found += [places, jnp.exp(places), -places if high is None else high * jnp.exp(places)]
    return jnp.concatenate(found) if found else None
