"""The built-in log-likelihoods, written as a user would write them."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from glmjax.families import shortcuts
from glmjax.habits import explains_keywords
from glmjax.likelihood.family import Family, Origin
from glmjax.likelihood.links import Link
from glmjax.likelihood.special import log_gamma_ratio, logistic_log_tails, stirling_remainder
from glmjax.likelihood.supplied import Shortcut
from glmjax.likelihood.supports import Integers, Support

_LOG_2PI = math.log(2 * math.pi)

_Supplied = dict[str, Shortcut]  # a family's `sample`, `cdf` and `log_survival`, as far as it has them


def _built_in(
    maker: Callable[..., Family],
    function: Callable[..., Array],
    support: str | Support,
    supplied: _Supplied,
    **links: str | Link,
) -> Family:
    """Make the family that `maker` returns. Its first link is the maker's argument, from which a pickle remakes it."""
    name = maker.__name__
    marked = "dispersion" if "dispersion" in links else None
    origin = Origin((maker, (next(iter(links.values())),)))
    return Family(function, support=support, links=links, dispersion=marked, name=name, **supplied, _origin=origin)


def _gaussian(y: Array, mean: Array, dispersion: Array) -> Array:
    return -((y - mean) ** 2) / (2 * dispersion) - (_LOG_2PI + jnp.log(dispersion)) / 2


def gaussian(link: str | Link = "identity") -> Family:
    """The normal distribution, with mean μ (`mean`) and variance φ (`dispersion`).

        f(y) = exp(-(y - μ)² / 2φ) / √(2πφ),   y real

    Args:
        link: the link of `mean`, as a name or a `Link`.

    Returns:
        The family. The link of `dispersion` is the log.

    Examples:
        >>> round(float(gj.families.gaussian().variance(mean=1.0, dispersion=4.0)), 4)
        4.0
    """
    supplied: _Supplied = {
        "sample": shortcuts.gaussian_sample,
        "cdf": shortcuts.gaussian_cdf,
        "log_survival": shortcuts.gaussian_log_survival,
    }
    return _built_in(gaussian, _gaussian, "real", supplied, mean=link, dispersion="log")


def _gamma(y: Array, mean: Array, dispersion: Array) -> Array:
    shape = 1 / dispersion
    constant = (jnp.log(shape) - _LOG_2PI) / 2 - stirling_remainder(shape) - jnp.log(y)
    return shape * (jnp.log(y / mean) - y / mean + 1) + constant


def gamma(link: str | Link = "inverse") -> Family:
    """The gamma distribution, with mean μ (`mean`) and variance φμ², where φ is the `dispersion`.

        f(y) = (ky / μ)^k exp(-ky / μ) / (y Γ(k)),   k = 1 / φ,   y > 0

    Args:
        link: the link of `mean`, as a name or a `Link`.

    Returns:
        The family. The link of `dispersion` is the log.

    Examples:
        >>> round(float(gj.families.gamma().variance(mean=2.0, dispersion=0.5)), 4)
        2.0
    """
    supplied: _Supplied = {"sample": shortcuts.gamma_sample, "cdf": shortcuts.gamma_cdf}
    return _built_in(gamma, _gamma, "positive", supplied, mean=link, dispersion="log")


def _inverse_gaussian(y: Array, mean: Array, dispersion: Array) -> Array:
    density = -((y / mean - 1) ** 2) / (2 * dispersion * y) - (_LOG_2PI + jnp.log(dispersion) + 3 * jnp.log(y)) / 2
    return jnp.where(mean < 0, jnp.nan, density)


def inverse_gaussian(link: str | Link = "inverse_squared") -> Family:
    """The inverse Gaussian distribution, with mean μ (`mean`) and variance φμ³, where φ is the `dispersion`.

        f(y) = exp(-(y - μ)² / (2φμ²y)) / √(2πφy³),   y > 0

    Args:
        link: the link of `mean`, as a name or a `Link`.

    Returns:
        The family. The link of `dispersion` is the log.

    Examples:
        >>> round(float(gj.families.inverse_gaussian().variance(mean=2.0, dispersion=0.5)), 4)
        4.0
    """
    supplied: _Supplied = {"sample": shortcuts.inverse_gaussian_sample, "cdf": shortcuts.inverse_gaussian_cdf}
    return _built_in(inverse_gaussian, _inverse_gaussian, "positive", supplied, mean=link, dispersion="log")


def _binomial(y: Array, prob: Array, trials: Array | float = 1.0) -> Array:
    ways = gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
    return ways + y * jnp.log(prob) + (trials - y) * jnp.log1p(-prob)


def binomial(link: str | Link = "logit") -> Family:
    """The binomial distribution of the successes in n known `trials` (1 unless given), each with probability `prob`.

        f(y) = C(n, y) p^y (1 - p)^(n - y),   y = 0, 1, ..., n

    Args:
        link: the link of `prob`, as a name or a `Link`.

    Returns:
        The family.

    Examples:
        >>> round(float(gj.families.binomial().mean(prob=0.3, trials=10)), 4)
        3.0
    """
    supplied: _Supplied = {"sample": shortcuts.binomial_sample, "cdf": shortcuts.binomial_cdf}
    return _built_in(binomial, _binomial, Integers(0, "trials"), supplied, prob=link)


def _poisson(y: Array, mean: Array) -> Array:
    return y * jnp.log(mean) - mean - gammaln(y + 1)


def poisson(link: str | Link = "log") -> Family:
    """The Poisson distribution, whose mean and variance are both μ (`mean`).

        f(y) = μ^y exp(-μ) / y!,   y = 0, 1, 2, ...

    Args:
        link: the link of `mean`, as a name or a `Link`.

    Returns:
        The family.

    Examples:
        >>> round(float(gj.families.poisson().variance(mean=3.0)), 4)
        3.0
    """
    supplied: _Supplied = {"sample": shortcuts.poisson_sample, "cdf": shortcuts.poisson_cdf}
    return _built_in(poisson, _poisson, "count", supplied, mean=link)


def _exponential(y: Array, mean: Array) -> Array:
    return -jnp.log(mean) - y / mean


def exponential(link: str | Link = "log") -> Family:
    """The exponential distribution, with mean μ (`mean`) and variance μ².

        f(y) = exp(-y / μ) / μ,   y > 0

    Args:
        link: the link of `mean`, as a name or a `Link`.

    Returns:
        The family.

    Examples:
        >>> round(float(gj.families.exponential().variance(mean=3.0)), 4)
        9.0
    """
    supplied: _Supplied = {"sample": shortcuts.exponential_sample, "log_survival": shortcuts.exponential_log_survival}
    return _built_in(exponential, _exponential, "positive", supplied, mean=link)


def _negative_binomial(y: Array, mean: Array, theta: Array) -> Array:
    return log_gamma_ratio(theta, y) - gammaln(y + 1) + y * jnp.log(mean) - (theta + y) * jnp.log1p(mean / theta)


@explains_keywords
def negative_binomial(link: str | Link = "log") -> Family:
    """The negative binomial distribution, with mean μ (`mean`) and variance μ + μ² / θ, where θ is `theta`.

        f(y) = Γ(y + θ) / (Γ(θ) y!) × θ^θ μ^y / (θ + μ)^(θ + y),   y = 0, 1, 2, ...

    Args:
        link: the link of `mean`, as a name or a `Link`.

    Returns:
        The family. The link of `theta` is the log.

    Examples:
        >>> round(float(gj.families.negative_binomial().variance(mean=2.0, theta=4.0)), 4)
        3.0
    """
    supplied: _Supplied = {"sample": shortcuts.negative_binomial_sample, "cdf": shortcuts.negative_binomial_cdf}
    return _built_in(negative_binomial, _negative_binomial, "count", supplied, mean=link, theta="log")


def _weibull(y: Array, scale: Array, shape: Array) -> Array:
    z = jnp.log(y / scale)
    return jnp.log(shape / y) + shape * z - jnp.exp(shape * z)


def weibull(link: str | Link = "log") -> Family:
    """The Weibull distribution, with `scale` λ and `shape` k.

        f(y) = (k / y) (y / λ)^k exp(-(y / λ)^k),   y > 0

    Args:
        link: the link of `scale`, as a name or a `Link`.

    Returns:
        The family. The link of `shape` is the log.

    Examples:
        >>> round(float(gj.families.weibull().cdf(2.0, scale=2.0, shape=3.0)), 4)
        0.6321
    """
    supplied: _Supplied = {"sample": shortcuts.weibull_sample, "log_survival": shortcuts.weibull_log_survival}
    return _built_in(weibull, _weibull, "positive", supplied, scale=link, shape="log")


def _lognormal(y: Array, mu: Array, sigma: Array) -> Array:
    return -(((jnp.log(y) - mu) / sigma) ** 2) / 2 - jnp.log(sigma) - jnp.log(y) - _LOG_2PI / 2


def lognormal(link: str | Link = "identity") -> Family:
    """The log-normal distribution: log y is normal, with mean μ (`mu`) and standard deviation σ (`sigma`).

        f(y) = exp(-(log y - μ)² / 2σ²) / (yσ √(2π)),   y > 0

    Args:
        link: the link of `mu`, as a name or a `Link`.

    Returns:
        The family. The link of `sigma` is the log.

    Examples:
        >>> round(float(gj.families.lognormal().mean(mu=0.5, sigma=1.0)), 4)
        2.7183
    """
    supplied: _Supplied = {"sample": shortcuts.lognormal_sample, "log_survival": shortcuts.lognormal_log_survival}
    return _built_in(lognormal, _lognormal, "positive", supplied, mu=link, sigma="log")


def _log_logistic(y: Array, scale: Array, shape: Array) -> Array:
    below, above = logistic_log_tails(shape * jnp.log(y / scale))
    return jnp.log(shape / y) + below + above


def log_logistic(link: str | Link = "log") -> Family:
    """The log-logistic distribution, with median λ (`scale`) and `shape` k. It has a mean only if k > 1.

        f(y) = (k / y) (y / λ)^k / (1 + (y / λ)^k)²,   y > 0

    Args:
        link: the link of `scale`, as a name or a `Link`.

    Returns:
        The family. The link of `shape` is the log.

    Examples:
        >>> round(float(gj.families.log_logistic().cdf(4.0, scale=2.0, shape=2.0)), 4)
        0.8
    """
    supplied: _Supplied = {"sample": shortcuts.log_logistic_sample, "log_survival": shortcuts.log_logistic_log_survival}
    return _built_in(log_logistic, _log_logistic, "positive", supplied, scale=link, shape="log")


def _beta_binomial(y: Array, prob: Array, precision: Array, trials: Array | float = 1.0) -> Array:
    # As the binomial and a correction, which keeps its digits as the precision grows.
    successes, failures = log_gamma_ratio(prob * precision, y), log_gamma_ratio((1 - prob) * precision, trials - y)
    return _binomial(y, prob, trials) + successes + failures - log_gamma_ratio(precision, trials)


def beta_binomial(link: str | Link = "logit") -> Family:
    """The successes in n known `trials`, whose probability is beta distributed with mean p (`prob`) and `precision` ν.

        f(y) = C(n, y) B(y + a, n - y + b) / B(a, b),   a = pν,   b = (1 - p)ν,   y = 0, 1, ..., n

    The correlation of two trials is 1 / (1 + ν).

    Args:
        link: the link of `prob`, as a name or a `Link`.

    Returns:
        The family. The link of `precision` is the log.

    Examples:
        >>> round(float(gj.families.beta_binomial().variance(prob=0.5, precision=2.0, trials=4)), 4)
        2.0
    """
    return _built_in(beta_binomial, _beta_binomial, Integers(0, "trials"), {}, prob=link, precision="log")


def _beta(y: Array, mean: Array, precision: Array) -> Array:
    a, b = mean * precision, (1 - mean) * precision
    density = gammaln(precision) - gammaln(a) - gammaln(b) + (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y)
    return jnp.where((mean < 0) | (mean > 1), jnp.nan, density)


def beta(link: str | Link = "logit") -> Family:
    """The beta distribution, with mean μ (`mean`) and variance μ(1 - μ) / (1 + ν), where ν is the `precision`.

        f(y) = y^(a - 1) (1 - y)^(b - 1) / B(a, b),   a = μν,   b = (1 - μ)ν,   0 < y < 1

    Args:
        link: the link of `mean`, as a name or a `Link`.

    Returns:
        The family. The link of `precision` is the log.

    Examples:
        >>> round(float(gj.families.beta().variance(mean=0.5, precision=4.0)), 4)
        0.05
    """
    supplied: _Supplied = {"sample": shortcuts.beta_sample, "cdf": shortcuts.beta_cdf}
    return _built_in(beta, _beta, "unit", supplied, mean=link, precision="log")


def _student_t(y: Array, location: Array, scale: Array, df: Array) -> Array:
    z = (y - location) / scale
    return log_gamma_ratio(df / 2, 0.5) - _LOG_2PI / 2 - jnp.log(scale) - (df + 1) / 2 * jnp.log1p(z**2 / df)


def student_t(link: str | Link = "identity") -> Family:
    """Student's t distribution, with `location` μ, `scale` σ and ν degrees of freedom (`df`).

        f(y) = Γ((ν + 1) / 2) / (Γ(ν / 2) σ √(νπ)) × (1 + ((y - μ) / σ)² / ν)^(-(ν + 1) / 2),   y real

    Args:
        link: the link of `location`, as a name or a `Link`.

    Returns:
        The family. The link of `scale` and `df` is the log.

    Examples:
        >>> round(float(gj.families.student_t().cdf(1.0, location=0.0, scale=1.0, df=1.0)), 4)
        0.75
    """
    supplied: _Supplied = {"sample": shortcuts.student_t_sample, "cdf": shortcuts.student_t_cdf}
    return _built_in(student_t, _student_t, "real", supplied, location=link, scale="log", df="log")
