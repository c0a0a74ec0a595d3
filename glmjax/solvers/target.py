"""What the loop maximises."""

from collections.abc import Sized
from typing import Protocol

from jax import Array

from glmjax.linalg.structured import Square
from glmjax.model.objective import Point


class Target(Protocol):
    """A function of some coefficients, with its first two derivatives. An `Objective` is one.

    Newton's method and L-BFGS need no more. A rule that reads the rows, as scoring does, needs an `Objective`.
    """

    def evaluate(self, coef: Array, exact_magnitude: bool = False) -> Point:
        """The value at coef, with its score and observed information. It is NaN outside the range."""

    def filled_inverse(self, size: int, value: float) -> Square:
        """A matrix in the form that the information's inverse has, filled with one value."""

    @property
    def observations(self) -> int:
        """The number of terms in the value."""

    @property
    def edges(self) -> Sized:
        """The ends of the range, if it has any."""
