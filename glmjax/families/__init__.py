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
from glmjax.families.wrappers import censored, truncated, zero_inflated

__all__ = [
    "beta",
    "binomial",
    "censored",
    "exponential",
    "gamma",
    "gaussian",
    "inverse_gaussian",
    "negative_binomial",
    "poisson",
    "student_t",
    "truncated",
    "weibull",
    "zero_inflated",
]
