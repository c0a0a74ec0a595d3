"""Families that are not built in, written as plainly as a textbook gives them."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

import glmjax as gj
from glmjax.backend import compiling
from glmjax.likelihood.differentiation import differentiate
from glmjax.likelihood.row import Distribution


def hasty_jit(function):
    return jax.jit(function, compiler_options=compiling.compiler_options(compiling.Effort.LEAST))


@gj.family(support="real", links={"location": "identity", "scale": "log"})
def cauchy(y, location, scale):
    return -jnp.log(jnp.pi * scale * (1 + ((y - location) / scale) ** 2))


@gj.family(support="real", links={"location": "identity", "scale": "log"})
def laplace(y, location, scale):
    return -jnp.log(2 * scale) - jnp.abs(y - location) / scale


@gj.family(support="positive", links={"mu": "identity", "scale": "log"})
def log_laplace(y, mu, scale):
    return -jnp.log(2 * scale * y) - jnp.abs(jnp.log(y) - mu) / scale


@gj.family(support="positive", links={"scale": "log", "shape": "log"})
def weibull(y, scale, shape):
    return jnp.log(shape / scale) + (shape - 1) * jnp.log(y / scale) - (y / scale) ** shape


@gj.family(support="positive", links={"scale": "log"})
def weibull_scale(y, scale, shape):
    return jnp.log(shape / scale) + (shape - 1) * jnp.log(y / scale) - (y / scale) ** shape


@gj.family(support="unit", links={"a": "log", "b": "log"})
def kumaraswamy(y, a, b):
    return jnp.log(a * b) + (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-(y**a))


@gj.family(support="positive", links={"scale": "log", "shape": "identity"})
def pareto(y, scale, shape):
    return -jnp.log(scale) - (1 + 1 / shape) * jnp.log(1 + shape * y / scale)


@gj.family(support="real", links={"location": "identity", "scale": "log", "shape": "identity"})
def gev(y, location, scale, shape):
    t = (1 + shape * (y - location) / scale) ** (-1 / shape)
    return -jnp.log(scale) + (shape + 1) * jnp.log(t) - t


@gj.family(support="real", links={"share": "logit", "gap": "identity"})
def two_normals(y, share, gap):
    first, second = jnp.log1p(-share) - y**2 / 2, jnp.log(share) - (y - gap) ** 2 / 2
    return jnp.logaddexp(first, second) - jnp.log(2 * jnp.pi) / 2


@gj.family(support="count", links={"mean": "log", "theta": "log"})
def negative_binomial(y, mean, theta):
    ways = gammaln(y + theta) - gammaln(theta) - gammaln(y + 1)
    return ways + theta * jnp.log(theta / (theta + mean)) + y * jnp.log(mean / (theta + mean))


@gj.family(support=gj.Integers(0, "trials"), links={"a": "log", "b": "log"})
def beta_binomial(y, a, b, trials):
    ways = gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
    posterior = gammaln(y + a) + gammaln(trials - y + b) - gammaln(trials + a + b)
    return ways + posterior - gammaln(a) - gammaln(b) + gammaln(a + b)


@gj.family(support="count", links={"mean": "log"})
def poisson_kernel(y, mean):
    return y * jnp.log(mean) - mean


def continuous(log_density, theta, low):
    """A distribution made without a family, from a function of y and the vector of parameters."""

    def derivatives(y, at):
        return differentiate(lambda point: log_density(y, point), tuple(at))

    return Distribution(log_density, lambda y, at: derivatives(y, at).score, derivatives, theta, low, None, False)
