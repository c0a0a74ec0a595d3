"""Penalties that are a smooth function of the coefficients alone, such as a user's own, with their derivatives."""

import pickle
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import control, xp
from glmjax.backend.execution import probe
from glmjax.backend.traced import traced_whole
from glmjax.jaxtools.fingerprints import Code, Computation
from glmjax.jaxtools.pickling import or_advice
from glmjax.jaxtools.user_code import trace
from glmjax.jaxtools.values import digest, float_type, is_traced
from glmjax.linalg.structured import diagonal_in_basis
from glmjax.model.objective import Objective
from glmjax.model.penalty import Penalty, PenaltyTerms

_PROBED_SIZES = np.geomspace(1e-3, 1e2, 6)


class Smooth(Penalty):
    """A penalty for which a subclass writes only `function`."""

    @abstractmethod
    def function(self, coef: Array) -> Array:
        """The penalty on the user's coefficients, in `jax.numpy` and without `scale`."""

    def expansion(self, coef: Array) -> PenaltyTerms:
        """The function with its gradient and Hessian, in the user's coefficients."""
        return _expansion(type(self).function, self, coef)

    def value(self, objective: Objective, coef: Array) -> Array:
        return self.scale * _value(type(self).function, self, objective.for_user(coef))

    def terms(self, objective: Objective, coef: Array) -> PenaltyTerms:
        coef, basis, pattern = objective.for_user(coef), objective.basis, objective.problem.pattern
        if pattern is None:
            value, gradient, hessian = self.expansion(coef)
            hessian = self.scale * (hessian if basis is None else basis.T @ hessian @ basis)
        else:
            # A diagonal matrix times ones is its diagonal.
            value, gradient, curvatures = _along(type(self).function, self, coef, xp.ones_like(coef))
            hessian = diagonal_in_basis(self.scale * curvatures, basis, pattern)
        return PenaltyTerms(self.scale * value, self.scale * (gradient if basis is None else gradient @ basis), hessian)


@traced_whole
def _value(function: Callable[..., Array], penalty: Smooth, coef: Array) -> Array:
    return function(penalty, coef)


@traced_whole
def _expansion(function: Callable[..., Array], penalty: Smooth, coef: Array) -> PenaltyTerms:
    at = penalty, coef
    return PenaltyTerms(function(*at), jax.grad(function, 1)(*at), jax.hessian(function, 1)(*at))


@traced_whole
def _along(function: Callable[..., Array], penalty: Smooth, coef: Array, direction: Array) -> tuple[Array, ...]:
    """The function, its gradient, and its Hessian times a direction."""
    (value, gradient), (_, change) = jax.jvp(jax.value_and_grad(partial(function, penalty)), (coef,), (direction,))
    return value, gradient, change


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UserFunction(Smooth):
    """A traced function, apart from the numbers that it reads. So a path of strengths compiles once."""

    numbers: tuple[Any, ...]
    code: Code = field(metadata={"static": True})
    is_separable: bool = field(default=False, metadata={"static": True})
    name = "function"
    description = "a function of coef"

    @classmethod
    def of(cls, function: Callable[[Array], Array], size: int, scale: Any) -> "UserFunction":
        """Trace the function anew for each fit, so that it is never stale and may close over traced values."""
        code, numbers = Computation.of(trace(function, [(size,)], "The penalty"))
        return cls(scale, tuple(numbers), code)

    @property
    def keeps_structure(self) -> bool:
        return self.is_separable

    def probed_for_structure(self, size: int) -> "UserFunction":
        """The penalty, marked as separable if its Hessian acts as a diagonal one at points near and far."""
        if is_traced(self.numbers):
            return self
        draws = np.random.default_rng(0).normal(size=(2, len(_PROBED_SIZES), size)).astype(float_type())
        points, directions = draws[0] * _PROBED_SIZES[:, None].astype(draws.dtype), draws[1]
        along = control.vmap(partial(_along, UserFunction.function), (None, 0, 0))
        *_, curvatures = probe(along, (), replace(self, scale=None), points, np.ones_like(points))
        *_, changes = probe(along, (), replace(self, scale=None), points, directions)
        agree = np.allclose(changes, curvatures * directions, rtol=tolerances.rounding(), atol=0)
        return replace(self, is_separable=bool(agree))

    def function(self, coef: Array) -> Array:
        return self.code.run(self.numbers, [coef])[0]

    def stored_form(self, given: Any, size: int) -> dict[str, Any]:
        """The function by its name, or a quadratic one, such as a ridge, by its numbers. That may be a lambda."""
        if np.ndim(scale := np.asarray(self.scale)):
            raise pickle.PicklingError(
                "Fits that vmap made with a penalty function are pickled one by one, as many[i]."
            )
        points = np.random.default_rng(0).normal(size=(8, size)) * np.array([0, *np.geomspace(1e-4, 1e8, 7)])[:, None]
        values, gradients, hessians = probe(control.vmap(Smooth.expansion, (None, 0)), (), self, points)
        terms = {"constant": values[0], "gradient": gradients[0], "hessian": hessians[0]}
        with np.errstate(all="ignore"):
            if np.allclose([_quadratic(at, **terms) for at in points], values, rtol=tolerances.rounding(), atol=0):
                return {"kind": "quadratic", "scale": scale, **terms}
        now = UserFunction.of(given, size, scale)
        if now.code.key != self.code.key or digest(*now.numbers) != digest(*self.numbers):
            raise pickle.PicklingError(
                "The penalty, or something that it reads, has changed since this fit. Fit it again."
            )
        advice = "The penalty cannot be pickled: define it at the top level of a module"
        return {"kind": self.name, "scale": scale, "function": or_advice(given, advice)}


def stored_function(state: Mapping[str, Any]) -> Callable[[Array], Array]:
    """The function of the coefficients that `UserFunction.stored_form` holds."""
    if state["kind"] == UserFunction.name:
        return state["function"]
    return partial(_quadratic, **{name: state[name] for name in ("constant", "gradient", "hessian")})


def _quadratic(coef: Any, constant: Any, gradient: Any, hessian: Any) -> Array:
    return constant + coef @ gradient + coef @ (hessian @ coef) / 2
