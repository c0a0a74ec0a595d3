"""Built-in families. `link` is the first parameter's."""

from typing import TYPE_CHECKING

from glmjax.families.builtin import (
    beta,
    beta_binomial,
    binomial,
    exponential,
    gamma,
    gaussian,
    inverse_gaussian,
    log_logistic,
    lognormal,
    negative_binomial,
    poisson,
    student_t,
    weibull,
)
from glmjax.families.categories import categorical, ordinal
from glmjax.families.compound import tweedie
from glmjax.families.wrappers import censored, hurdle, interval_censored, mixture, truncated, zero_inflated
from glmjax.habits import family_advice

__all__ = [
    "beta",
    "beta_binomial",
    "binomial",
    "categorical",
    "censored",
    "exponential",
    "gamma",
    "gaussian",
    "hurdle",
    "interval_censored",
    "inverse_gaussian",
    "log_logistic",
    "lognormal",
    "mixture",
    "negative_binomial",
    "ordinal",
    "poisson",
    "student_t",
    "truncated",
    "tweedie",
    "weibull",
    "zero_inflated",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> None:
        raise AttributeError(f"module 'glmjax.families' has no attribute {name!r}.{family_advice(name, __all__)}")
