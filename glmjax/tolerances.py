"""The package's relative tolerances. Each keeps a fixed share of the digits, so it follows the precision in force.

The figures are those of double precision.
"""

from glmjax.jaxtools.values import epsilon


def visible() -> float:
    """1e-4. A difference this large is no rounding error, even after a formula has lost half of its digits twice."""
    return epsilon() ** 0.25


def difference_step() -> float:
    """6e-6. The step of a central difference, at which its truncation and its rounding error are equal."""
    return epsilon() ** (1 / 3)


def slight() -> float:
    """5e-7. The least that counts in a quantity which follows from an estimate or an integral, each good to 1e-8."""
    return epsilon() ** 0.4


def half_precision() -> float:
    """1e-8. How well a function's values locate its maximum, since they change only with the squared distance."""
    return epsilon() ** 0.5


def negligible() -> float:
    """4e-10. What counts as zero after a calculation that may have lost six digits to its conditioning."""
    return epsilon() ** 0.6


def rounding() -> float:
    """1e-11. The most that rounding adds up to in a long calculation that is well conditioned."""
    return epsilon() ** 0.7


def stopping(quadratic: bool) -> float:
    """The default `tol`: 7e-9 for a method whose last step solves a quadratic model, and else 9e-8.

    A method that sees only values and slopes cannot come nearer than `half_precision`, so it stops just short of that.
    """
    return epsilon() ** (0.52 if quadratic else 0.45)
