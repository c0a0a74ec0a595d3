"""The built-in log-likelihoods, written as a user would write them."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from glmjax.families import shortcuts
from glmjax.likelihood.family import Family
from glmjax.likelihood.links import Link
from glmjax.likelihood.special import log_gamma_ratio, stirling_remainder
from glmjax.likelihood.supports import Integers

_LOG_2PI = math.log(2 * math.pi)


def _made_by(maker: Callable[..., Family], link: str | Link, function: Callable[..., Array], **options: Any) -> Family:
    family = Family(function, name=maker.__name__, **options)
    family.recipe = (maker, (link,))
    return family


def _gaussian(y: Array, mean: Array, dispersion: Array) -> Array:
    return -((y - mean) ** 2) / (2 * dispersion) - (_LOG_2PI + jnp.log(dispersion)) / 2


def gaussian(link: str | Link = "identity") -> Family:
    """The normal distribution, with `mean` and the variance as `dispersion`."""
    links = {"mean": link, "dispersion": "log"}
    return _made_by(
        gaussian,
        link,
        _gaussian,
        support="real",
        links=links,
        dispersion="dispersion",
        sample=shortcuts.gaussian_sample,
        cdf=shortcuts.gaussian_cdf,
        log_survival=shortcuts.gaussian_log_survival,
    )


def _gamma(y: Array, mean: Array, dispersion: Array) -> Array:
    shape = 1 / dispersion
    constant = (jnp.log(shape) - _LOG_2PI) / 2 - stirling_remainder(shape) - jnp.log(y)
    return shape * (jnp.log(y / mean) - y / mean + 1) + constant


def gamma(link: str | Link = "inverse") -> Family:
    """The gamma distribution, with `mean` and variance `dispersion` × mean²."""
    links = {"mean": link, "dispersion": "log"}
    return _made_by(
        gamma,
        link,
        _gamma,
        support="positive",
        links=links,
        dispersion="dispersion",
        sample=shortcuts.gamma_sample,
        cdf=shortcuts.gamma_cdf,
    )


def _inverse_gaussian(y: Array, mean: Array, dispersion: Array) -> Array:
    density = -((y / mean - 1) ** 2) / (2 * dispersion * y) - (_LOG_2PI + jnp.log(dispersion) + 3 * jnp.log(y)) / 2
    return jnp.where(mean < 0, jnp.nan, density)


def inverse_gaussian(link: str | Link = "inverse_squared") -> Family:
    """The inverse Gaussian distribution, with `mean` and variance `dispersion` × mean³."""
    links = {"mean": link, "dispersion": "log"}
    return _made_by(
        inverse_gaussian,
        link,
        _inverse_gaussian,
        support="positive",
        links=links,
        dispersion="dispersion",
        sample=shortcuts.inverse_gaussian_sample,
        cdf=shortcuts.inverse_gaussian_cdf,
    )


def _binomial(y: Array, prob: Array, trials: Array | float = 1.0) -> Array:
    ways = gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
    return ways + y * jnp.log(prob) + (trials - y) * jnp.log1p(-prob)


def binomial(link: str | Link = "logit") -> Family:
    """y successes, each with probability `prob`, in the known number of `trials` (1 unless given)."""
    return _made_by(
        binomial,
        link,
        _binomial,
        support=Integers(0, "trials"),
        links={"prob": link},
        sample=shortcuts.binomial_sample,
        cdf=shortcuts.binomial_cdf,
    )


def _poisson(y: Array, mean: Array) -> Array:
    return y * jnp.log(mean) - mean - gammaln(y + 1)


def poisson(link: str | Link = "log") -> Family:
    """The Poisson distribution, with `mean`."""
    return _made_by(
        poisson,
        link,
        _poisson,
        support="count",
        links={"mean": link},
        sample=shortcuts.poisson_sample,
        cdf=shortcuts.poisson_cdf,
    )


def _exponential(y: Array, mean: Array) -> Array:
    return -jnp.log(mean) - y / mean


def exponential(link: str | Link = "log") -> Family:
    """The exponential distribution, with `mean`."""
    return _made_by(
        exponential,
        link,
        _exponential,
        support="positive",
        links={"mean": link},
        sample=shortcuts.exponential_sample,
        log_survival=shortcuts.exponential_log_survival,
    )


def _negative_binomial(y: Array, mean: Array, theta: Array) -> Array:
    return log_gamma_ratio(theta, y) - gammaln(y + 1) + y * jnp.log(mean) - (theta + y) * jnp.log1p(mean / theta)


def negative_binomial(link: str | Link = "log") -> Family:
    """The negative binomial distribution, with `mean` and variance mean + mean² / `theta`."""
    return _made_by(
        negative_binomial,
        link,
        _negative_binomial,
        support="count",
        links={"mean": link, "theta": "log"},
        sample=shortcuts.negative_binomial_sample,
        cdf=shortcuts.negative_binomial_cdf,
    )


def _weibull(y: Array, scale: Array, shape: Array) -> Array:
    z = jnp.log(y / scale)
    return jnp.log(shape / y) + shape * z - jnp.exp(shape * z)


def weibull(link: str | Link = "log") -> Family:
    """The Weibull distribution, with survival function exp(-(y / `scale`) ** `shape`)."""
    return _made_by(
        weibull,
        link,
        _weibull,
        support="positive",
        links={"scale": link, "shape": "log"},
        sample=shortcuts.weibull_sample,
        log_survival=shortcuts.weibull_log_survival,
    )


def _beta(y: Array, mean: Array, precision: Array) -> Array:
    a, b = mean * precision, (1 - mean) * precision
    density = gammaln(precision) - gammaln(a) - gammaln(b) + (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y)
    return jnp.where((mean < 0) | (mean > 1), jnp.nan, density)


def beta(link: str | Link = "logit") -> Family:
    """The beta distribution, with `mean` and variance mean (1 - mean) / (1 + `precision`)."""
    return _made_by(
        beta,
        link,
        _beta,
        support="unit",
        links={"mean": link, "precision": "log"},
        sample=shortcuts.beta_sample,
        cdf=shortcuts.beta_cdf,
    )


def _student_t(y: Array, location: Array, scale: Array, df: Array) -> Array:
    z = (y - location) / scale
    return log_gamma_ratio(df / 2, 0.5) - _LOG_2PI / 2 - jnp.log(scale) - (df + 1) / 2 * jnp.log1p(z**2 / df)


def student_t(link: str | Link = "identity") -> Family:
    """Student's t distribution, with `location`, `scale` and `df` degrees of freedom."""
    links = {"location": link, "scale": "log", "df": "log"}
    return _made_by(
        student_t,
        link,
        _student_t,
        support="real",
        links=links,
        sample=shortcuts.student_t_sample,
        cdf=shortcuts.student_t_cdf,
    )
