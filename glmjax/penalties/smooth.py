"""Penalties that are a smooth function of the coefficients alone, whose derivatives come from autodiff."""

from abc import abstractmethod
from collections.abc import Callable

import jax
from jax import Array

from glmjax.backend.kernels import array_kernel
from glmjax.model.objective import Objective
from glmjax.model.penalty import Penalty, PenaltyTerms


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
        value, gradient, hessian = self.expansion(objective.for_user(coef))
        if objective.basis is not None:
            gradient, hessian = gradient @ objective.basis, objective.basis.T @ hessian @ objective.basis
        return PenaltyTerms(self.scale * value, self.scale * gradient, self.scale * hessian)


@array_kernel
def _value(function: Callable[..., Array], penalty: Smooth, coef: Array) -> Array:
    return function(penalty, coef)


@array_kernel
def _expansion(function: Callable[..., Array], penalty: Smooth, coef: Array) -> PenaltyTerms:
    at = penalty, coef
    return PenaltyTerms(function(*at), jax.grad(function, 1)(*at), jax.hessian(function, 1)(*at))
