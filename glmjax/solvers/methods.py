"""Turns the `method` argument into a step rule, with what the loop must know of it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
from jax import Array

from glmjax.backend import control
from glmjax.errors import InputError, unknown_choice
from glmjax.jaxtools.fingerprints import Computation
from glmjax.jaxtools.user_code import edition, trace_as_it_stands
from glmjax.jaxtools.values import float_type, is_traced
from glmjax.model.penalty import PenaltyTerms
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


def _stand_in(rows: int, size: int) -> dict[str, Any]:
    """The types of all that an `Iterate` offers a user's rule. `mark` stands for what its functions read."""
    number, vector, matrix, by_row = (
        jax.ShapeDtypeStruct(shape, float_type()) for shape in ((), (size,), (size, size), (rows, size))
    )
    matrices = dict.fromkeys(("observed_information", "expected_information", "outer_product"), matrix)
    penalty = PenaltyTerms._make((number, vector, matrix))
    return dict(coef=vector, loglik=number, score=vector, row_scores=by_row, penalty=penalty, mark=number, **matrices)


def _key(one_step: Callable[[Any], Any], members: dict[str, Any], what: str) -> Hashable:
    """The fingerprint of a step from any iterate, so that writing optax.adam(0.1) in a loop compiles once."""

    def from_members(members: dict[str, Array]) -> Any:
        return one_step(SimpleNamespace(**members, solve=lambda matrix, vector: (members["mark"] * matrix) @ vector))

    try:
        program = trace_as_it_stands(from_members, members)
    except Exception:  # The rule asks for more than the stand-in has, or has a fault that the fit will report.
        return object()
    if not is_traced(program.consts):
        computation = Computation.of(program)
        return computation.fingerprint, computation.code.unique
    if what == "optimiser":
        raise InputError("An optimiser's settings are compiled in, so they cannot be traced. Loop over them in Python.")
    return object()


def _step_of_rule(rule: StepRule, at: Iterate) -> Any:
    if rule.init is None:
        return rule.step(at)
    # The barrier hides the first state's values, which the step could otherwise fold into its constants.
    return rule.step(at, jax.lax.optimization_barrier(rule.init(at)))


def _step_of_optimiser(optimiser: Any, at: SimpleNamespace) -> Any:
    import optax

    state = jax.lax.optimization_barrier(optimiser.init(at.coef))
    loss = {"value": at.loglik, "grad": at.score, "value_fn": lambda coef: at.mark * coef @ coef}
    return optax.with_extra_args_support(optimiser).update(at.score, state, at.coef, **loss)


def _checked(rule: StepRule, key: Hashable) -> StepRule:
    """A user's rule, which says what is wrong if it returns the wrong thing."""

    def step(at: Iterate, *state: Any) -> Any:
        with edition(key):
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


def as_method(method: Any, rows: int = 128, size: int = 2, penalised: bool = False) -> Method:
    """The method that a name, a `StepRule` or an Optax optimiser stands for.

    The last two are traced, as for a problem with so many rows and coefficients, with or without a penalty.
    """
    if isinstance(method, str) and method in _METHODS:
        return _METHODS[method]
    members = _stand_in(rows, size) | ({} if penalised else {"penalty": None})
    if isinstance(method, StepRule):
        key = _key(partial(_step_of_rule, method), members, "rule")
        return Method(key, _checked(method, key), max_iter=1000)
    if callable(getattr(method, "init", None)) and callable(getattr(method, "update", None)):
        key = _key(partial(_step_of_optimiser, method), members | {"row_scores": None}, "optimiser")
        return Method(key, optax_rule(method), monotone=trusts_a_bound(method), max_iter=10_000, takes_sparse=True)
    if callable(method):
        raise InputError(
            f"method is the function {getattr(method, '__name__', method)}. Call an Optax optimiser with its settings, "
            "as in optax.adam(0.1), or wrap a step of your own in gj.StepRule."
        )
    raise unknown_choice("method", method, [*_METHODS, "a gj.StepRule", "an Optax optimiser"])
