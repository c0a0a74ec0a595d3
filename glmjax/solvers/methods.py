"""Turns the `method` argument into a step rule, with what the loop must know of it."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from types import FunctionType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from glmjax.errors import InputError, unknown_choice
from glmjax.jaxtools.snapshot import snapshot
from glmjax.solvers.steps import Iterate, StepRule, fisher_scoring, irls, newton


@dataclass(frozen=True)
class Method:
    """Methods with equal keys share compiled code."""

    key: Hashable
    rule: StepRule = field(compare=False)
    scoring: bool = False  # it uses the expected information
    monotone: bool = True  # a step that loses is shortened
    exact: bool = False  # it solves a quadratic model, so its last step is worth taking unseen
    max_iter: int = 100

    @property
    def is_newton(self) -> bool:
        return self.rule.step is newton


def _lbfgs_init(at: Iterate) -> Any:
    import optax

    # Working in units of the first standard errors makes the path independent of the columns' scales.
    scale = jnp.abs(jnp.diagonal(at.observed_information)) ** -0.5
    return jnp.where(jnp.isfinite(scale), scale, 1), optax.scale_by_lbfgs().init(at.coef)


def _lbfgs_step(at: Iterate, state: Any) -> tuple[Array, Any]:
    import optax

    scale, memory = state
    descent, memory = optax.scale_by_lbfgs().update(-at.score * scale, memory, at.coef / scale)
    step = -descent * scale
    # Negative curvature between two iterates can turn the step downhill.
    return jnp.where(step @ at.score < 0, -step, step), (scale, memory)


def _optax_rule(optimiser: Any) -> StepRule:
    import optax

    optimiser = optax.with_extra_args_support(optimiser)

    def step(at: Iterate, state: Any) -> tuple[Array, Any]:
        def loss(coef: Array) -> Array:
            return -at._objective.value(coef)

        return optimiser.update(-at.score, state, at.coef, value=-at.loglik, grad=-at.score, value_fn=loss)

    return StepRule(step, lambda at: optimiser.init(at.coef), "Optax")


def _optax_key(part: Any, depth: int = 12) -> Hashable:
    """Equal for optimisers that were made alike, so that writing optax.adam(0.1) in a loop compiles once."""
    if isinstance(part, jax.core.Tracer):
        raise InputError("An optimiser's settings are compiled in, so they cannot be traced. Loop over them in Python.")
    if depth and isinstance(part, tuple | list):
        return tuple(_optax_key(item, depth - 1) for item in part)
    if depth and isinstance(part, FunctionType) and part.__module__.startswith("optax."):
        read = [cell.cell_contents for cell in part.__closure__ or ()]
        return part.__code__, _optax_key([*read, part.__defaults__, part.__kwdefaults__], depth - 1)
    return snapshot(part)


def _checked(rule: StepRule) -> StepRule:
    """A user's rule, which says what is wrong if it returns the wrong thing."""

    def step(at: Iterate, *state: Any) -> Any:
        result = rule.step(at, *state)
        if state and not (isinstance(result, tuple) and len(result) == 2):
            raise InputError(f"The step rule {rule.name} has an init, so it must return (change, next state).")
        change = result[0] if state else result
        if getattr(change, "shape", None) != at.coef.shape:
            raise InputError(
                f"The step rule {rule.name} must return the change of the coefficients, an array of shape "
                f"{at.coef.shape}, not {getattr(change, 'shape', type(change).__name__)}. To carry a state, give init=."
            )
        return result

    return replace(rule, step=step)


_NEWTON = Method("newton", StepRule(newton, name="Newton"), exact=True)
_METHODS = {
    "auto": _NEWTON,
    "newton": _NEWTON,
    "fisher": Method("fisher", StepRule(fisher_scoring, name="Fisher scoring"), True, exact=True, max_iter=300),
    "irls": Method("irls", StepRule(irls, name="IRLS"), True, exact=True, max_iter=300),
    "lbfgs": Method("lbfgs", StepRule(_lbfgs_step, _lbfgs_init, "L-BFGS"), max_iter=1000),
}


def as_method(method: Any) -> Method:
    """The method that a name, a `StepRule` or an Optax optimiser stands for."""
    if isinstance(method, str) and method in _METHODS:
        return _METHODS[method]
    if isinstance(method, StepRule):
        return Method(snapshot((method.step, method.init, method.name)), _checked(method), max_iter=1000)
    if callable(getattr(method, "init", None)) and callable(getattr(method, "update", None)):
        return Method(_optax_key((method.init, method.update)), _optax_rule(method), monotone=False, max_iter=10_000)
    if callable(method):
        raise InputError(
            f"method is the function {getattr(method, '__name__', method)}. Call an Optax optimiser with its settings, "
            "as in optax.adam(0.1), or wrap a step of your own in gj.StepRule."
        )
    raise unknown_choice("method", method, [*_METHODS, "a gj.StepRule", "an Optax optimiser"])
