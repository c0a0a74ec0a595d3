"""The result of a path."""

from typing import NamedTuple

from jax import Array

from glmjax.linalg.structured import Square
from glmjax.model.objective import Objective
from glmjax.solvers.trace import Trace

# The status from the fast path when it has no answer.
UNDECIDED = -1


class Maximum(NamedTuple):
    """Where a path ended.

    Attributes:
        objective: what was maximised. `coef`, `inverse` and `trace` are in its working coefficients.
        coef: the last iterate.
        inverse: the inverse of the penalised observed information there.
        status: a `Status`, or `UNDECIDED`.
        iterations: the number of steps taken.
        infinite: for each of the user's coefficients, -1 or +1 if it runs to that infinity, and otherwise 0.
        undetermined: which of them the data do not pin down.
        trace: the iterates, or None.
    """

    objective: Objective
    coef: Array
    inverse: Square
    status: Array
    iterations: Array
    infinite: Array
    undetermined: Array
    trace: Trace | None
