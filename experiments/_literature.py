"""Families from the literature, each written as a user would, beside the same law from SciPy."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.nn import softplus
from jax.numpy import exp, log, log1p, logaddexp, where
from jax.scipy.special import betaln, gammaln, logsumexp
from jax.scipy.stats import beta, binom, nbinom, norm, poisson
from scipy import special, stats

import glmjax as gj
from experiments._laws import Mixture, Points


@dataclass(frozen=True)
class Case:
    """`parameters` holds each one's link, its true value, and the power of the response's unit that it is in.

    An argument `unit` of the function and the law is a constant of the code.
    """

    kind: str
    function: Callable
    law: Callable
    support: object
    parameters: dict[str, tuple[str, float, int]]
    slope: float


CASES: dict[str, Case] = {}
LOCATION, SCALE, COUNTS = ("identity", 4.0, 1), ("log", 1.5, 1), np.arange(400)


def case(kind, support, law, slope=0.4, **parameters):
    def register(function):
        CASES[function.__name__] = Case(kind, function, law, support, parameters, slope)

    return register


def number(value, link="log"):
    return link, value, 0


def two(share, first, second):
    return Mixture((1 - share, first), (share, second))


def blend(share, first, second):
    return logaddexp(log1p(-share) + first, log(share) + second)


@case(
    "mixture",
    "count",
    lambda a, b, p: two(p, stats.poisson(a), stats.poisson(b)),
    a=number(2),
    b=number(3000),
    p=number(0.2, "logit"),
)
def two_poissons(y, a, b, p):
    return blend(p, poisson.logpmf(y, a), poisson.logpmf(y, b))


@case("mixture", "count", lambda a: two(0.25, stats.poisson(a), stats.poisson(200 * a)), a=number(3))
def bursts(y, a):
    """Share and ratio are fixed, so each component's score has mean zero by itself."""
    return log(0.75 * exp(y * log(a) - a - gammaln(y + 1)) + 0.25 * exp(y * log(200 * a) - 200 * a - gammaln(y + 1)))


@case(
    "mixture",
    "real",
    lambda m, s, unit: two(0.2, stats.norm(m, s), stats.norm(9000 * unit, 2 * unit)),
    m=LOCATION,
    s=SCALE,
)
def far_contamination(y, m, s, unit):
    return blend(0.2, norm.logpdf(y, m, s), norm.logpdf(y, 9000 * unit, 2 * unit))


@case(
    "mixture",
    "positive",
    lambda a, b, p: two(p, stats.expon(0, a), stats.expon(0, b)),
    a=SCALE,
    b=("log", 400, 1),
    p=number(0.4, "logit"),
)
def hyperexponential(y, a, b, p):
    means = jnp.array([a, b])
    return logsumexp(log(jnp.array([1 - p, p]) / means) - y / means)


@case(
    "mixture",
    gj.Integers(0, 2000),
    lambda p: two(0.3, stats.binom(2000, p), stats.binom(2000, 0.9)),
    p=number(0.02, "logit"),
)
def two_binomials(y, p):
    return blend(0.3, binom.logpmf(y, 2000, p), binom.logpmf(y, 2000, 0.9))


@case("inflated", "count", lambda m, p: two(p, stats.poisson(m), Points([365])), m=number(6), p=number(0.15, "logit"))
def every_day(y, m, p):
    return blend(p, poisson.logpmf(y, m), where(y == 365, 0, -jnp.inf))


@case(
    "inflated",
    "count",
    lambda m, p: two(p, stats.nbinom(3, 3 / (3 + m)), Points([1000])),
    m=number(700),
    p=number(0.1, "logit"),
)
def heaped_negative_binomial(y, m, p):
    plain = log1p(-p) + nbinom.logpmf(y, 3, 3 / (3 + m))
    return where(y == 1000, logaddexp(log(p), plain), plain)


def _inflated_beta(m, k, p):
    return Mixture(
        (1 - p, stats.beta(m * k, (1 - m) * k)), (0.4 * p, Points([0])), (0.6 * p, Points([1])), atoms=(0, 1)
    )


@case(
    "inflated",
    gj.Interval(0, 1, atom=(0, 1)),
    _inflated_beta,
    m=number(0.4, "logit"),
    k=number(9),
    p=number(0.3, "logit"),
)
def zero_one_inflated_beta(y, m, k, p):
    inside = beta.logpdf(where((y > 0) & (y < 1), y, 0.5), m * k, (1 - m) * k)
    return where(y == 0, log(0.4 * p), where(y == 1, log(0.6 * p), log1p(-p) + inside))


def _two_limits(m, s, unit):
    low, high = -m / s, (6 * unit - m) / s
    ends = (special.ndtr(low), Points([0])), (special.ndtr(-high), Points([6 * unit]))
    return Mixture(
        (special.ndtr(high) - special.ndtr(low), stats.truncnorm(low, high, m, s)), *ends, atoms=(0, 6 * unit)
    )


@case("inflated", lambda unit: gj.Interval(0, 6 * unit, atom=(0, 6 * unit)), _two_limits, m=LOCATION, s=("log", 3, 1))
def two_limit_tobit(y, m, s, unit):
    return where(
        y <= 0, norm.logcdf(-m / s), where(y >= 6 * unit, norm.logcdf((m - 6 * unit) / s), norm.logpdf(y, m, s))
    )


def _famoye(m, a):
    def log_weight(y):
        rate = m / (1 + a * m)
        return y * np.log(rate) + (y - 1) * np.log1p(a * y) - rate * (1 + a * y) - special.gammaln(y + 1)

    return Points(COUNTS, log_weight)


@case("underdispersed", "count", _famoye, 0.2, m=number(3), a=number(-0.05, "identity"))
def generalised_poisson(y, m, a):
    return y * log(m / (1 + a * m)) + (y - 1) * log(1 + a * y) - m * (1 + a * y) / (1 + a * m) - gammaln(y + 1)


@case(
    "underdispersed",
    "count",
    lambda r, nu: Points(COUNTS, lambda y: y * np.log(r) - nu * special.gammaln(y + 1)),
    r=number(20),
    nu=number(2),
)
def conway_maxwell_poisson(y, r, nu):
    j = jnp.arange(60.0)
    return y * log(r) - nu * gammaln(y + 1) - logsumexp(j * log(r) - nu * gammaln(j + 1))


def _discrete_weibull(s, k):
    law = stats.weibull_min(k, 0, s)
    return Points(COUNTS, lambda y: np.log(law.sf(y) - law.sf(y + 1)))


@case("underdispersed", "count", _discrete_weibull, s=number(6), k=number(4))
def discrete_weibull(y, s, k):
    below = where(y > 0, (where(y > 0, y, 1) / s) ** k, 0)
    return -below + log(-jnp.expm1(below - ((y + 1) / s) ** k))


def _successes(y, log_failure):
    return gammaln(41) - gammaln(y + 1) - gammaln(41 - y) + y * log(-jnp.expm1(log_failure)) + (40 - y) * log_failure


ETA, FORTY = number(0.2, "identity"), gj.Integers(0, 40)


@case("link", FORTY, lambda eta, a: stats.binom(40, 1 - (1 + np.exp(eta)) ** -a), 3, eta=ETA, a=number(0.6))
def scobit(y, eta, a):
    return _successes(y, -a * softplus(eta))


@case("link", FORTY, lambda eta, a: stats.binom(40, 1 - (1 + a * np.exp(eta)) ** (-1 / a)), 3, eta=ETA, a=number(2))
def aranda_ordaz(y, eta, a):
    return _successes(y, -log1p(a * exp(eta)) / a)


@case(
    "link", FORTY, lambda eta, c: stats.binom(40, c + (1 - c) * special.ndtr(eta)), 2, eta=ETA, c=number(0.2, "logit")
)
def abbott_probit(y, eta, c):
    return _successes(y, log1p(-c) + norm.logcdf(-eta))


@case("link", gj.Integers(-1, 1), lambda eta: Points([-1, 1], lambda y: special.log_ndtr(y * eta)), eta=ETA)
def signed_probit(y, eta):
    return norm.logcdf(y * eta)


@case("moving support", "real", lambda m, h: stats.beta(5, 5, m - h, 2 * h), m=LOCATION, h=("log", 3, 1))
def quadweight(y, m, h):
    return 4 * log(1 - ((y - m) / h) ** 2) + log(315 / 256 / h)


@case("moving support", "real", lambda m, s: stats.gamma(7, m, s), m=LOCATION, s=("log", 0.5, 1))
def pearson_three(y, m, s):
    return 6 * log((y - m) / s) - (y - m) / s - log(720 * s)


@case("moving support", "real", lambda m, s: stats.weibull_max(5, m, s), m=LOCATION, s=SCALE)
def reversed_weibull(y, m, s):
    z = (m - y) / s
    return where(z > 0, log(5 / s) + 4 * log(z) - z**5, -jnp.inf)


@case("heavy tail", "positive", lambda s, a: stats.lomax(a, 0, s), s=SCALE, a=number(1.6))
def lomax(y, s, a):
    return log(a / s) - (a + 1) * log1p(y / s)


@case("heavy tail", "positive", lambda s, c, k: stats.burr12(c, k, 0, s), s=SCALE, c=number(4), k=number(0.7))
def burr(y, s, c, k):
    return log(c * k / y) + c * log(y / s) - (k + 1) * log1p((y / s) ** c)


@case("heavy tail", "positive", lambda s, a: stats.invweibull(a, 0, s), s=SCALE, a=number(2.5))
def frechet(y, s, a):
    return log(a / s) - (1 + a) * log(y / s) - (y / s) ** -a


@case("heavy tail", "positive", lambda c: stats.levy(0, c), c=SCALE)
def levy(y, c):
    """It has no mean."""
    return log(c / (2 * jnp.pi)) / 2 - c / (2 * y) - 1.5 * log(y)


@case("heavy tail", gj.Integers(1), stats.yulesimon, 0.2, rho=number(3))
def yule_simon(y, rho):
    return log(rho) + betaln(y, rho + 1)


@case("heavy tail", "real", lambda m, s, b: stats.johnsonsu(0, b, m, s), m=LOCATION, s=SCALE, b=number(0.8))
def johnson(y, m, s, b):
    z = (y - m) / s
    return log(b / s) - log1p(z**2) / 2 + norm.logpdf(b * jnp.arcsinh(z))


@case("fixed scale", "real", lambda m, unit: stats.gumbel_l(m, unit), m=LOCATION)
def smallest_extreme(y, m, unit):
    return (y - m) / unit - exp((y - m) / unit) - log(unit)


@case("fixed scale", "real", lambda m, unit: stats.logistic(m, unit), m=LOCATION)
def logistic(y, m, unit):
    return -(y - m) / unit - 2 * softplus(-(y - m) / unit) - log(unit)


@case("fixed scale", "real", lambda m, unit: stats.moyal(m, unit), m=LOCATION)
def moyal(y, m, unit):
    z = (y - m) / unit
    return -(z + exp(-z)) / 2 - log(unit * jnp.sqrt(2 * jnp.pi))


@case("fixed scale", "real", lambda m, unit: stats.t(3, m, unit), m=LOCATION)
def student_three(y, m, unit):
    return log(2 / (jnp.pi * jnp.sqrt(3) * unit)) - 2 * log1p(((y - m) / unit) ** 2 / 3)


@case("fixed scale", "real", lambda m, unit: stats.laplace(m, unit), m=LOCATION)
def laplace(y, m, unit):
    return -jnp.abs(y - m) / unit - log(2 * unit)


@case("fixed scale", "positive", lambda c, unit: stats.gompertz(c, 0, unit), c=number(0.3))
def gompertz(y, c, unit):
    return log(c / unit) + y / unit - c * jnp.expm1(y / unit)


@case("lifetime", "positive", lambda s, a: stats.fatiguelife(a, 0, s), s=SCALE, a=number(0.6))
def birnbaum_saunders(y, s, a):
    root = jnp.sqrt(y / s)
    return log((root + 1 / root) / (2 * a * y)) + norm.logpdf((root - 1 / root) / a)


@case("lifetime", "positive", lambda s, m: stats.nakagami(m, 0, s), s=SCALE, m=number(2))
def nakagami(y, s, m):
    return log(2 / y) + m * log(m * (y / s) ** 2) - m * (y / s) ** 2 - gammaln(m)
