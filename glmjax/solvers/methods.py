"""Turns the `method` argument into a step rule, with what the loop must know of it."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
from jax import Array

from glmjax.backend import control
from glmjax.errors import InputError, unknown_choice
from glmjax.jaxtools.snapshot import Opaque, snapshot
from glmjax.solvers.fisher_scoring import fisher_scoring
from glmjax.solvers.irls import irls
from glmjax.solvers.iterate import Iterate, StepRule
from glmjax.solvers.newton import newton
from glmjax.solvers.optimisers import LBFGS, optax_rule, trusts_a_bound


@dataclass(frozen=True)
class Method:
    """A step rule, with what the loop must know of it.

    Attributes:
        key: methods with equal keys share compiled code.
        rule: what proposes the steps.
        scoring: whether it uses the expected information.
        monotone: whether a step that loses is shortened.
        quadratic: whether it solves a quadratic model, so that its last step is worth taking unseen.
        max_iter: the default for the most steps.
        runs_eagerly: whether the rule is written with `xp`. One that is written with `jax.numpy` is always compiled.
        takes_sparse: whether the rule can do without the rows and the information as arrays.
    """

    key: Hashable
    rule: StepRule = field(compare=False)
    scoring: bool = False
    monotone: bool = True
    quadratic: bool = False
    max_iter: int = 100
    runs_eagerly: bool = False
    takes_sparse: bool = False

    @property
    def cache_owner(self) -> Hashable:
        """The code compiled for a user's rule is kept while that rule is in use."""
        return None if isinstance(self.key, str) else self.key

    @property
    def is_newton(self) -> bool:
        """Whether it is Newton's method, whose quadratic convergence the stopping rule counts on."""
        return self.rule.step is newton

    def propose(self, at: Iterate, memory: Any, is_start: Array) -> tuple[Array, Any]:
        """The step from an iterate, and the rule's memory after it."""
        if self.rule.init is None:
            return self.rule.step(at), None
        return self.rule.step(at, control.choose(is_start, self.rule.init(at), memory))


def _key(rule: StepRule | tuple[Any, Any]) -> Hashable:
    """A key that is equal for rules that were made alike, so that writing optax.adam(0.1) in a loop compiles once."""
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


NEWTON = Method("newton", StepRule(newton, name="Newton"), quadratic=True, runs_eagerly=True, takes_sparse=True)
_METHODS = {
    "auto": NEWTON,
    "newton": NEWTON,
    "fisher": Method(
        "fisher",
        StepRule(fisher_scoring, name="Fisher scoring"),
        scoring=True,
        quadratic=True,
        max_iter=300,
        runs_eagerly=True,
        takes_sparse=True,
    ),
    "irls": Method(
        "irls",
        StepRule(irls, name="IRLS"),
        scoring=True,
        quadratic=True,
        max_iter=300,
        runs_eagerly=True,
    ),
    "lbfgs": Method("lbfgs", LBFGS, max_iter=1000, takes_sparse=True),
}


def as_method(method: Any) -> Method:
    """The method that a name, a `StepRule` or an Optax optimiser stands for."""
    if isinstance(method, str) and method in _METHODS:
        return _METHODS[method]
    if isinstance(method, StepRule):
        return Method(_key(method), _checked(method), max_iter=1000)
    if callable(getattr(method, "init", None)) and callable(getattr(method, "update", None)):
        key = _key((method.init, method.update))
        return Method(key, optax_rule(method), monotone=trusts_a_bound(method), max_iter=10_000, takes_sparse=True)
    if callable(method):
        raise InputError(
            f"method is the function {getattr(method, '__name__', method)}. Call an Optax optimiser with its settings, "
            "as in optax.adam(0.1), or wrap a step of your own in gj.StepRule."
        )
    raise unknown_choice("method", method, [*_METHODS, "a gj.StepRule", "an Optax optimiser"])
