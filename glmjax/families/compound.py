"""The Tweedie distribution, whose density is a series."""

import math
from functools import partial
from numbers import Real

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from glmjax.errors import InputError
from glmjax.families.shortcuts import Shape, tweedie_sample
from glmjax.habits import explains_keywords
from glmjax.likelihood.family import Family, Origin
from glmjax.likelihood.links import Link
from glmjax.likelihood.special import stirling_remainder
from glmjax.likelihood.supports import Interval

_TERMS, _BELOW_THE_PEAK = 72, 32
_SUPPORT = Interval(0, closed=False, atom=0)
_POWER_LINK = Link(lambda eta: 1 + jax.nn.sigmoid(eta), name="logit(power - 1)")


def _at_own_mean(y: Array, dispersion: Array, power: Array | float) -> Array:
    """The log-density at a positive y that equals the mean: the sum over j of Poisson(j) × gamma(y; jα).

    The terms form a smooth bell in j. Where that is wide, every h-th term times h gives the same sum to rounding
    if h is at most half its standard deviation, so a fixed number of terms serves a row of any size.
    """
    peak, alpha = y ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
    stride = lax.stop_gradient(jnp.maximum(jnp.floor(jnp.sqrt(peak * (power - 1)) / 2), 1))
    j = lax.stop_gradient(jnp.maximum(jnp.round(peak) - _BELOW_THE_PEAK * stride, 1)) + stride * jnp.arange(_TERMS)
    # With Stirling's formula taken out of both gamma functions, no large terms cancel.
    fall = (j * jnp.log1p((j - peak) / peak) - (j - peak)) / (power - 1)
    terms = -fall - stirling_remainder(j) - stirling_remainder(j * alpha)
    return logsumexp(terms) + jnp.log(stride * jnp.sqrt(alpha) / (2 * math.pi * y))


def _tweedie(y: Array, mean: Array, dispersion: Array, power: Array | float) -> Array:
    kernel = y * mean ** (1 - power) / (1 - power) - mean ** (2 - power) / (2 - power)
    positive = jnp.where(y > 0, y, 1)
    saturated = positive ** (2 - power) / ((1 - power) * (2 - power) * dispersion)
    return kernel / dispersion + jnp.where(y > 0, _at_own_mean(positive, dispersion, power) - saturated, 0)


@explains_keywords
def tweedie(power: float | None = None, link: str | Link = "log") -> Family:
    """The Tweedie distribution of a Poisson number of gamma amounts, with mean μ (`mean`) and variance φμ^p.

        f(y) = a(y, φ, p) exp((y μ^(1 - p) / (1 - p) - μ^(2 - p) / (2 - p)) / φ),   y >= 0,   a(0, φ, p) = 1

    Args:
        power: p, between 1 and 2. If it is given, φ (`dispersion`) is marked, as in R's `statmod::tweedie`. Otherwise
            `power` is a parameter, all are estimated by maximum likelihood, and weights multiply the log-likelihood.
        link: the link of `mean`, as a name or a `Link`.

    Returns:
        The family. The link of `dispersion` is the log, and that of `power` the logit of p - 1.

    Examples:
        >>> round(float(gj.families.tweedie(1.5).cdf(0.0, mean=1.0, dispersion=2.0)), 4)
        0.3679
    """
    links: dict[str, str | Link] = {"mean": link, "dispersion": "log"}
    make = partial(Family, support=_SUPPORT, _origin=Origin((tweedie, (power, link))))
    if power is None:
        return make(_tweedie, links=links | {"power": _POWER_LINK}, name="tweedie", sample=tweedie_sample)
    if not (isinstance(power, Real) and 1 < power < 2):
        raise InputError(
            f"power must lie strictly between 1 and 2, or be None to have it estimated, not {power!r}. The powers "
            "0, 1, 2 and 3 are the families gaussian, poisson, gamma and inverse_gaussian."
        )
    p = float(power)

    def log_density(y: Array, mean: Array, dispersion: Array) -> Array:
        return _tweedie(y, mean, dispersion, p)

    def sample(key: Array, size: Shape, mean: Array, dispersion: Array) -> Array:
        return tweedie_sample(key, size, mean, dispersion, p)

    return make(log_density, links=links, dispersion="dispersion", name=f"tweedie({p:g})", sample=sample)
