"""Samplers and distribution functions that make the built-in families faster. None is needed.

Each gives NaN for a parameter out of range, and a CDF also where JAX's special functions lose their digits.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.scipy import special

from glmjax import tolerances
from glmjax.likelihood.special import log_ndtr, logistic_log_tails

Shape = tuple[int, ...]


def _positive(x: Array) -> Array:
    return jnp.where(x > 0, x, jnp.nan)


def _between(x: Array, low: float, high: float = jnp.inf) -> Array:
    return jnp.where((x >= low) & (x <= high) & jnp.isfinite(x), x, jnp.nan)


def _moderate(shape: Array) -> Array:
    """A shape of an incomplete gamma or beta function, whose relative error grows as shape × eps."""
    return jnp.where((shape > 0) & (shape < 0.01 / tolerances.half_precision()), shape, jnp.nan)


def _above_zero(draws: Array) -> Array:
    return jnp.maximum(draws, jnp.finfo(draws.dtype).tiny)


def _standard_gamma(key: Array, size: Shape, shape: Array) -> Array:
    # JAX's rejection loop is not handed what it cannot end on.
    valid = (shape > 0) & jnp.isfinite(shape)
    return jnp.where(valid, random.gamma(key, jnp.where(valid, shape, 1), size, shape.dtype), jnp.nan)


@partial(jax.jit, static_argnums=1)
def gaussian_sample(key: Array, size: Shape, mean: Array, dispersion: Array) -> Array:
    return mean + jnp.sqrt(dispersion) * random.normal(key, size, mean.dtype)


def gaussian_log_survival(y: Array, mean: Array, dispersion: Array) -> Array:
    return special.log_ndtr((mean - y) / jnp.sqrt(dispersion))


def gaussian_cdf(y: Array, mean: Array, dispersion: Array) -> Array:
    return special.ndtr((y - mean) / jnp.sqrt(dispersion))


@partial(jax.jit, static_argnums=1)
def gamma_sample(key: Array, size: Shape, mean: Array, dispersion: Array) -> Array:
    return _above_zero(_positive(mean) * dispersion * _standard_gamma(key, size, 1 / dispersion))


def gamma_cdf(y: Array, mean: Array, dispersion: Array) -> Array:
    return special.gammainc(_moderate(1 / dispersion), y / (_positive(mean) * dispersion))


@partial(jax.jit, static_argnums=1)
def inverse_gaussian_sample(key: Array, size: Shape, mean: Array, dispersion: Array) -> Array:
    # The method of `random.wald`, from the larger of its two roots: the smaller cancels for a skewed distribution.
    first, second = random.split(key)
    half = _positive(mean) * _positive(dispersion) * random.normal(first, size, mean.dtype) ** 2 / 2
    root = 1 + half + jnp.sqrt(half * (half + 2))
    return mean * jnp.where(random.uniform(second, size, mean.dtype) * (1 + root) < 1, root, 1 / root)


def inverse_gaussian_cdf(y: Array, mean: Array, dispersion: Array) -> Array:
    spread, exponent = jnp.sqrt(dispersion * y), _moderate(2 / (mean * dispersion))
    return special.ndtr((y / mean - 1) / spread) + jnp.exp(exponent + special.log_ndtr(-(y / mean + 1) / spread))


@partial(jax.jit, static_argnums=1)
def binomial_sample(key: Array, size: Shape, prob: Array, trials: Array | None = None) -> Array:
    valid = (prob >= 0) & (prob <= 1)
    if trials is None:
        return jnp.where(valid, random.uniform(key, size, prob.dtype) < prob, jnp.nan)
    valid &= (trials == jnp.floor(trials)) & jnp.isfinite(_between(trials, 0))
    draws = random.binomial(key, jnp.where(valid, trials, 0), jnp.where(valid, prob, 0.5), size, prob.dtype)
    return jnp.where(valid, draws, jnp.nan)


def binomial_cdf(y: Array, prob: Array, trials: Array | float = 1.0) -> Array:
    return special.betainc(_moderate(trials - y), _moderate(y + 1), 1 - _between(prob, 0, 1))


@partial(jax.jit, static_argnums=1)
def poisson_sample(key: Array, size: Shape, mean: Array) -> Array:
    # `random.poisson` works in single precision, and fails tests of fit from a mean of 1e5. So count arrivals
    # in bulk first: the m-th comes at a gamma time, which is 9 standard deviations short of the time left.
    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        *_, time = state
        return jnp.any(time > 300)

    def skip_ahead(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, count, time = state
        key, fresh = random.split(key)
        arrivals = jnp.where(time > 300, jnp.floor(time - 9 * jnp.sqrt(time)), 0)
        elapsed = jnp.where(arrivals > 0, _standard_gamma(fresh, size, arrivals), 0)
        return key, count + arrivals, jnp.maximum(time - elapsed, 0)

    mean = jnp.broadcast_to(_between(lax.stop_gradient(mean), 0), size)
    start = (key, 0 * mean, jnp.nan_to_num(mean))
    key, count, time = lax.while_loop(unfinished, skip_ahead, start)
    return count + random.poisson(key, time, size)


def poisson_cdf(y: Array, mean: Array) -> Array:
    return special.gammaincc(_moderate(y + 1), _between(mean, 0))


@partial(jax.jit, static_argnums=1)
def exponential_sample(key: Array, size: Shape, mean: Array) -> Array:
    return _above_zero(_positive(mean) * random.exponential(key, size, mean.dtype))


def exponential_log_survival(y: Array, mean: Array) -> Array:
    return -y / _positive(mean)


@partial(jax.jit, static_argnums=1)
def negative_binomial_sample(key: Array, size: Shape, mean: Array, theta: Array) -> Array:
    first, second = random.split(key)
    return poisson_sample(second, size, _between(mean, 0) * _standard_gamma(first, size, theta) / theta)


def negative_binomial_cdf(y: Array, mean: Array, theta: Array) -> Array:
    return special.betainc(_moderate(theta), _moderate(y + 1), theta / (theta + _between(mean, 0)))


@partial(jax.jit, static_argnums=1)
def weibull_sample(key: Array, size: Shape, scale: Array, shape: Array) -> Array:
    return _above_zero(_positive(scale) * random.exponential(key, size, scale.dtype) ** (1 / _positive(shape)))


def weibull_log_survival(y: Array, scale: Array, shape: Array) -> Array:
    return -jnp.exp(_positive(shape) * jnp.log(y / scale))


@partial(jax.jit, static_argnums=1)
def lognormal_sample(key: Array, size: Shape, mu: Array, sigma: Array) -> Array:
    return _above_zero(jnp.exp(mu + _positive(sigma) * random.normal(key, size, mu.dtype)))


def lognormal_log_survival(y: Array, mu: Array, sigma: Array) -> Array:
    return log_ndtr((mu - jnp.log(y)) / _positive(sigma))


@partial(jax.jit, static_argnums=1)
def log_logistic_sample(key: Array, size: Shape, scale: Array, shape: Array) -> Array:
    return _above_zero(_positive(scale) * jnp.exp(random.logistic(key, size, scale.dtype) / _positive(shape)))


def log_logistic_log_survival(y: Array, scale: Array, shape: Array) -> Array:
    return logistic_log_tails(_positive(shape) * jnp.log(y / scale))[1]


@partial(jax.jit, static_argnums=1)
def tweedie_sample(key: Array, size: Shape, mean: Array, dispersion: Array, power: Array) -> Array:
    first, second = random.split(key)
    rate, shape = _positive(mean) ** (2 - power) / (dispersion * _positive(2 - power)), (2 - power) / (power - 1)
    count = poisson_sample(first, size, rate)
    return jnp.where(count == 0, 0, _above_zero(mean / (rate * shape) * _standard_gamma(second, size, count * shape)))


@partial(jax.jit, static_argnums=1)
def beta_sample(key: Array, size: Shape, mean: Array, precision: Array) -> Array:
    a, b = mean * precision, (1 - mean) * precision
    valid = (a > 0) & (b > 0) & jnp.isfinite(precision)
    draws = random.beta(key, jnp.where(valid, a, 1), jnp.where(valid, b, 1), size, mean.dtype)
    return jnp.where(valid, jnp.minimum(_above_zero(draws), 1 - jnp.finfo(mean.dtype).epsneg), jnp.nan)


def beta_cdf(y: Array, mean: Array, precision: Array) -> Array:
    return special.betainc(_moderate(mean * precision), _moderate((1 - mean) * precision), y)


@partial(jax.jit, static_argnums=1)
def student_t_sample(key: Array, size: Shape, location: Array, scale: Array, df: Array) -> Array:
    first, second = random.split(key)
    spread = _positive(scale) * jnp.sqrt(df / 2 / _above_zero(_standard_gamma(first, size, df / 2)))
    return location + spread * random.normal(second, size, location.dtype)


def student_t_cdf(y: Array, location: Array, scale: Array, df: Array) -> Array:
    z, half = (y - location) / _positive(scale), _moderate(df / 2)
    # Near the centre df / (df + z²) rounds to 1, so its complement is used.
    central = jnp.abs(z) < 1
    a, b = jnp.where(central, 0.5, half), jnp.where(central, half, 0.5)
    part = special.betainc(a, b, jnp.where(central, z**2, df) / (df + z**2))
    tail = jnp.where(central, 1 - part, part) / 2
    return jnp.where(z < 0, tail, 1 - tail)
