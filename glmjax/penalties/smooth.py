"""A user's smooth function of the coefficients as a penalty."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
from jax import Array

from glmjax.backend.kernels import array_kernel
from glmjax.jaxtools.code import Code, Computation
from glmjax.jaxtools.program import trace
from glmjax.model.objective import Objective
from glmjax.model.penalty import Penalty, PenaltyTerms


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Smooth(Penalty):
    """A traced function, apart from the numbers that it reads. So a path of strengths compiles once."""

    numbers: tuple[Any, ...]
    code: Code = field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[[Array], Array], size: int, scale: Any) -> "Smooth":
        """Trace the function anew for each fit, so that it is never stale and may close over traced values."""
        code, numbers = Computation.of(trace(function, [(size,)], "The penalty"))
        return cls(scale, tuple(numbers), code)

    def __call__(self, coef: Array) -> Array:
        """The function itself, of the user's coefficients."""
        return _value(self.code, self.numbers, coef)

    def expansion(self, coef: Array) -> PenaltyTerms:
        """The function with its gradient and Hessian, in the user's coefficients."""
        return _terms(self.code, self.numbers, coef)

    def value(self, objective: Objective, coef: Array) -> Array:
        return self.scale * self(objective.for_user(coef))

    def terms(self, objective: Objective, coef: Array) -> PenaltyTerms:
        value, gradient, hessian = self.expansion(objective.for_user(coef))
        if objective.basis is not None:
            gradient, hessian = gradient @ objective.basis, objective.basis.T @ hessian @ objective.basis
        return PenaltyTerms(self.scale * value, self.scale * gradient, self.scale * hessian)


@array_kernel
def _value(code: Code, numbers: tuple[Any, ...], coef: Array) -> Array:
    return code.run(numbers, [coef])[0]


@array_kernel
def _terms(code: Code, numbers: tuple[Any, ...], coef: Array) -> PenaltyTerms:
    function = partial(_value, code, numbers)
    return PenaltyTerms(function(coef), jax.grad(function)(coef), jax.hessian(function)(coef))
