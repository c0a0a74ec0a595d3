"""Runs the equations of a traced function one by one."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from glmjax.likelihood.program import float_type, run_equation


def read(held: dict[Any, Any], variable: Any) -> Any:
    return variable.val if isinstance(variable, Literal) else held[variable]


def replay(equations: Iterable[Any], held: dict[Any, Any]) -> dict[Any, Any]:
    """Add each equation's results to the values that are held."""
    for equation in equations:
        held.update(zip(equation.outvars, run_equation(equation, [read(held, x) for x in equation.invars])))
    return held


def hoisted(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The function of y, with all that does not depend on y computed now.

    A normalising constant may itself be an integral, which must not be compiled and run again for every panel.
    """
    program = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((), float_type()))
    jaxpr, varying = program.jaxpr, set(program.jaxpr.invars)
    now, later = [], []
    for equation in jaxpr.eqns:
        if any(not isinstance(x, Literal) and x in varying for x in equation.invars):
            varying.update(equation.outvars)
            later.append(equation)
        else:
            now.append(equation)
    held = replay(now, dict(zip(jaxpr.constvars, program.consts)))
    return jax.jit(lambda y: jnp.asarray(read(replay(later, held | {jaxpr.invars[0]: y}), jaxpr.outvars[0])))
