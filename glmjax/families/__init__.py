"""Built-in families. `link` is the first parameter's."""

from glmjax.families.builtin import (
    beta,
    binomial,
    exponential,
    gamma,
    gaussian,
    inverse_gaussian,
    negative_binomial,
    poisson,
    student_t,
    weibull,
)

__all__ = [
    "beta",
    "binomial",
    "exponential",
    "gamma",
    "gaussian",
    "inverse_gaussian",
    "negative_binomial",
    "poisson",
    "student_t",
    "weibull",
]
