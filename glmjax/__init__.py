"""Write a log-likelihood, get a generalized linear model."""

from glmjax import _precision  # noqa: F401
