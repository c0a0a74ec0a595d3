"""What the objective asks of a penalty. The penalties themselves are in `glmjax.penalties`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from glmjax.linalg.structured import Square


class PenaltyTerms(NamedTuple):
    """A penalty's value with its first two derivatives in the coefficients."""

    value: Array
    gradient: Array
    hessian: Square


@dataclass(frozen=True)
class Penalty(ABC):
    """A function of the coefficients that is subtracted from the log-likelihood.

    A subclass is a frozen dataclass, registered with `jax.tree_util.register_dataclass`, so that its numbers can change
    with no new compiling. Its methods get the `Objective`, and coefficients in that objective's working basis.

    Attributes:
        scale: the dispersion. The solvers work with the dispersion times the log-likelihood, so the penalty is
            multiplied by it too.
        name: what a stored fit calls it, and what users write in `penalty=` if it is one of `NAMED`.
        from_information: whether it is a function of the expected information. Such a penalty changes with the
            dispersion, and its curvature is no information about the coefficients, as that of a ridge is.
        allows_errors: False if a fit is to give no standard errors, tests or intervals.
    """

    scale: Any
    name: ClassVar[str]
    from_information: ClassVar[bool] = False
    allows_errors: ClassVar[bool] = True

    @property
    def selects(self) -> bool:
        """Whether it may have a corner at zero. Its gradient counts that slope as 0, and `thresholds` gives it."""
        return False

    @property
    def keeps_structure(self) -> bool:
        """Whether its Hessian is diagonal, and so can be added to the information of a long factor."""
        return False

    @property
    def description(self) -> str:
        """What a fit's summary calls it."""
        return self.name

    def stored_form(self, given: Any, size: int) -> dict[str, Any]:
        """What a pickled fit holds of it: by default its name, as "kind", and its fields.

        `given` is the user's `penalty` argument, and `size` the number of coefficients.
        """
        return {"kind": self.name, **vars(jax.tree.map(np.asarray, self))}

    def on(self, problem: Any) -> "Penalty":
        """The penalty with what it takes from the data worked out. Call it before the columns are changed."""
        return self

    @property
    def thresholds(self) -> Any:
        """For each coefficient, the score that it takes to pull it off zero."""
        return 0.0

    @property
    def penalised(self) -> Any:
        """Which coefficients it may act on."""
        return True

    @abstractmethod
    def value(self, objective: Any, coef: Array) -> Array:
        """The penalty, times `scale`."""

    @abstractmethod
    def terms(self, objective: Any, coef: Array) -> PenaltyTerms:
        """The penalty with its gradient and Hessian in the working coefficients, all times `scale`."""
