"""Turns the `method` argument into a step rule, with what the loop must know of it."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from glmjax.backend import control
from glmjax.errors import InputError, unknown_choice
from glmjax.jaxtools.snapshot import Opaque, snapshot
from glmjax.solvers.fisher_scoring import fisher_scoring
from glmjax.solvers.irls import irls
from glmjax.solvers.iterate import Iterate, StepRule
from glmjax.solvers.newton import newton


@dataclass(frozen=True)
class Method:
    """Methods with equal keys share compiled code."""

    key: Hashable
    rule: StepRule = field(compare=False)
    scoring: bool = False  # it uses the expected information
    monotone: bool = True  # a step that loses is shortened
    quadratic: bool = False  # it solves a quadratic model, so its last step is worth taking unseen
    max_iter: int = 100

    @property
    def cache_owner(self) -> Hashable:
        """The code compiled for a user's rule is kept while that rule is in use."""
        return None if isinstance(self.key, str) else self.key

    @property
    def runs_eagerly(self) -> bool:
        """Whether the step is written with `xp`. A user's rule and Optax's are written with JAX, and so compiled."""
        return self.rule.step in (newton, fisher_scoring, irls)

    @property
    def is_newton(self) -> bool:
        return self.rule.step is newton

    def propose(self, at: Iterate, memory: Any, is_start: Array) -> tuple[Array, Any]:
        """The step from an iterate, and the rule's memory after it."""
        if self.rule.init is None:
            return self.rule.step(at), None
        return self.rule.step(at, control.choose(is_start, self.rule.init(at), memory))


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


def _dropped_constant(at: Iterate) -> Array:
    objective = at.objective
    penalty = 0 if objective.problem.penalty is None else objective.problem.penalty.value(objective, at.coef)
    constant = objective.loglik(at.coef) - penalty - at.loglik
    return jnp.where(jnp.isfinite(constant), constant, 0)


def _optax_rule(optimiser: Any) -> StepRule:
    import optax

    optimiser = optax.with_extra_args_support(optimiser)

    def step(at: Iterate, state: tuple[Array, Any]) -> tuple[Array, Any]:
        # The loop drops the terms that hold no parameter, but a setting such as f_min speaks of the whole loss.
        constant, own = state
        constant = jax.lax.cond(jnp.isnan(constant), lambda: _dropped_constant(at), lambda: constant)

        def loss(coef: Array) -> Array:
            return -at.objective.value(coef) - constant

        change, own = optimiser.update(
            -at.score, own, at.coef, value=-at.loglik - constant, grad=-at.score, value_fn=loss
        )
        return change, (constant, own)

    return StepRule(step, lambda at: (jnp.full_like(at.loglik, jnp.nan), optimiser.init(at.coef)), "Optax")


def _key(rule: StepRule | tuple[Any, Any]) -> Hashable:
    """Equal for rules that were made alike, so that writing optax.adam(0.1) in a loop compiles once."""
    try:
        return snapshot(rule)
    except Opaque as error:
        if isinstance(rule, tuple) and isinstance(error.args[0], jax.core.Tracer):
            raise InputError(
                "An optimiser's settings are compiled in, so they cannot be traced. Loop over them in Python."
            ) from None
        return object()  # It may have changed unseen, so it is compiled anew.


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


NEWTON = Method("newton", StepRule(newton, name="Newton"), quadratic=True)
_METHODS = {
    "auto": NEWTON,
    "newton": NEWTON,
    "fisher": Method("fisher", StepRule(fisher_scoring, name="Fisher scoring"), True, quadratic=True, max_iter=300),
    "irls": Method("irls", StepRule(irls, name="IRLS"), True, quadratic=True, max_iter=300),
    "lbfgs": Method("lbfgs", StepRule(_lbfgs_step, _lbfgs_init, "L-BFGS"), max_iter=1000),
}


def as_method(method: Any) -> Method:
    """The method that a name, a `StepRule` or an Optax optimiser stands for."""
    if isinstance(method, str) and method in _METHODS:
        return _METHODS[method]
    if isinstance(method, StepRule):
        return Method(_key(method), _checked(method), max_iter=1000)
    if callable(getattr(method, "init", None)) and callable(getattr(method, "update", None)):
        return Method(_key((method.init, method.update)), _optax_rule(method), monotone=False, max_iter=10_000)
    if callable(method):
        raise InputError(
            f"method is the function {getattr(method, '__name__', method)}. Call an Optax optimiser with its settings, "
            "as in optax.adam(0.1), or wrap a step of your own in gj.StepRule."
        )
    raise unknown_choice("method", method, [*_METHODS, "a gj.StepRule", "an Optax optimiser"])
