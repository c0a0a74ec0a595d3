"""How a fit ended."""

from enum import IntEnum


class Status(IntEnum):
    """How a fit ended. In a batch or under a JAX transformation, `status` holds these as integers.

    Examples:
        >>> gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5]).status
        <Status.CONVERGED: 0>
    """

    CONVERGED = 0
    """At a strict local maximum."""
    NO_MLE = 1
    """A coefficient runs to infinity."""
    BOUNDARY = 2
    """The supremum lies on the edge of a parameter's range, and `coef` holds the constrained answer."""
    MAX_ITER = 3
    """Still climbing when the iterations ran out."""
    STALLED = 4
    """No step improves the log-likelihood, yet this is no strict maximum."""
    INVALID_INPUT = 5
    """The data hold something that no fit can use."""
