"""The table of families: each built-in one, each wrapper, and users' families with awkward names and orders."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import gammaln

import glmjax as gj

F = gj.families


@dataclass(frozen=True)
class Specimen:
    """A family, and a way to make data for it.

    Attributes:
        kind: families of one kind take the same branches of the package.
        make: returns the family.
        draw: takes a generator and a signal of about unit size, and returns the response or a dict of columns.
            Any column but y is a known argument.
        second: a further parameter, which options may model or hold, with a value to hold it at.
        facts: words by which laws and refusals pick families.
        uses: the names in `gj.families` that it is made of.
    """

    kind: str
    make: Callable
    draw: Callable
    second: tuple = ()
    facts: str = ""
    uses: set = field(default_factory=set)


@gj.family(support="positive", links={"zeta": "log", "alpha": "log"}, dispersion="alpha")
def backward_gamma(y, alpha, zeta):
    return stats.gamma.logpdf(y, 1 / alpha, scale=zeta * alpha)


@gj.family(support="real", links={"size": "identity", "key": "log"})
def gumbel(y, size, key):
    z = (y - size) / key
    return -z - jnp.exp(-z) - jnp.log(key)


@gj.family(support="positive", links={"weights": "log", "q": "log", "link": "log"})
def burr(y, link, q, weights):
    power = (y / weights) ** q
    return jnp.log(q * link * power / y) - (link + 1) * jnp.log1p(power)


@gj.family(support="real", links={"where": "identity", "spread": "log"})
def skew_laplace(y, where, spread):
    z = (y - where) / spread
    return jnp.log(0.3719 * 0.6281 / spread) - z * (0.3719 - (z < 0))


@gj.family(support="count", links={"rest": "log", "h": "log"})
def dosed(y, rest, h, dose):
    mean = rest * (1 + dose**h)
    return y * jnp.log(mean) - mean - gammaln(y + 1)


@gj.family(support="real", links={"top": "identity", "half": "log", "phi": "log"}, dispersion="phi")
def saturating(y, top, half, phi, dose):
    return stats.norm.logpdf(y, top * dose / (half + dose), jnp.sqrt(phi))


def stereotype_loglik(y, slope, bases):
    logits = jnp.concatenate([jnp.zeros(1), bases]) + slope * jnp.arange(3)
    return jnp.sum(jnp.where(jnp.arange(3) == y, jax.nn.log_softmax(logits), 0))


def stereotype():
    links = {"slope": "identity", "bases": gj.Vector(2)}
    return gj.Family(stereotype_loglik, support=gj.Integers(0, 2), links=links)


def _gamma(r, s):
    return r.gamma(4, np.exp(s) / 4)


def _weibull(r, s):
    return np.exp(s) * r.weibull(1.8, len(s))


def _counts(r, s):
    return r.poisson(np.exp(1 + s))


def _spread_counts(r, s):
    return r.poisson(r.gamma(2, np.exp(1.5 + s) / 2))


def _grades(r, s):
    return np.digitize(2 * s + r.logistic(size=len(s)), [-1, 0, 1])


def _chance(s):
    return 1 / (1 + np.exp(-s))


def _successes(r, chance):
    trials = r.randint(4, 12, len(chance))
    return {"y": r.binomial(trials, chance), "trials": trials}


def _amounts(r, s):
    return r.gamma(2 * r.poisson(1.5 * np.exp(s / 2)), np.exp(s / 2) / 2)


def _with_zeros(draw):
    return lambda r, s: draw(r, s) * (r.random(len(s)) > 0.35)


def _right_censored(r, y):
    limit = np.quantile(y, r.uniform(0.5, 1, len(y)), method="lower")
    return {"y": np.minimum(y, limit), "event": y <= limit}


def _left_censored(r, s):
    y = s + 0.6 * r.normal(size=len(s))
    return {"y": np.maximum(y, -0.5), "event": y > -0.5}


def _visits(r, s):
    upper = np.ceil(2 * _weibull(r, s)) / 2
    return {"y": np.minimum(upper - 0.5, 2), "upper": np.where(upper > 2, np.inf, upper)}


def _open_below(r, s):
    upper = np.maximum(np.ceil(2 * (s + 0.6 * r.normal(size=len(s)))) / 2, -0.5)
    return {"y": np.where(upper > -0.5, upper - 0.5, -np.inf), "upper": upper}


def _late_entry(r, s):
    entry = r.choice([0, 0.1, 0.3], len(s))
    y = np.exp(s) * ((entry / np.exp(s)) ** 1.8 + r.exponential(size=len(s))) ** (1 / 1.8)
    return {"y": y, "entry": entry}


def _two_peaks(r, s):
    return np.where(r.random(len(s)) < 0.6, 9 + 2 * s, 0) + 0.7 * r.normal(size=len(s))


def _dosed(r, s):
    dose = r.choice([0, 0.5, 2, 4], len(s))
    return {"y": r.poisson(np.exp(1 + s) * (1 + dose**1.3)), "dose": dose}


def _saturating(r, s):
    dose = r.choice([0.3, 1, 3, 10], len(s))
    return {"y": (5 + s) * dose / (1.5 + dose) + 0.3 * r.normal(size=len(s)), "dose": dose}


def _built_in(kind, name, draw, second=(), facts="", **arguments):
    return Specimen(kind, lambda: getattr(F, name)(**arguments), draw, second, f"{facts} plain", {name})


def _wrapped(kind, wrapper, name, draw, second=(), facts="", link=None, **arguments):
    def make():
        return getattr(F, wrapper)(getattr(F, name)(*[link] if link else []), **arguments)

    return Specimen(kind, make, draw, second, facts, {wrapper, name})


# "marked": it marks a dispersion. "scale": a change of the response's unit only moves the intercepts.
# "slow": a sample takes it only once or twice.
# "plain": its function is all that there is to it. "cuts": a vector takes the place of the intercept.
SPECIMENS = {
    "gaussian": _built_in("glm", "gaussian", lambda r, s: r.normal(s, 0.7), ("dispersion", 0.5), "marked"),
    "gamma": _built_in("glm", "gamma", _gamma, ("dispersion", 0.25), "marked scale", link="log"),
    "inverse_gaussian": _built_in(
        "glm", "inverse_gaussian", lambda r, s: r.wald(np.exp(s), 5), ("dispersion", 0.2), "marked scale", link="log"
    ),
    "tweedie_known": _built_in("glm", "tweedie", _amounts, ("dispersion", 1.0), "marked atom slow", power=1.4),
    "backward_gamma": Specimen("glm", lambda: backward_gamma, _gamma, ("alpha", 0.25), "marked scale plain"),
    "saturating": Specimen("glm", lambda: saturating, _saturating, ("half", 1.5), "marked plain nonlinear"),
    "logistic": _built_in("one", "binomial", lambda r, s: r.binomial(1, _chance(s)), (), "discrete finite"),
    "probit": _built_in(
        "one", "binomial", lambda r, s: _successes(r, _chance(s)), (), "discrete finite", link="probit"
    ),
    "poisson": _built_in("one", "poisson", _counts, (), "discrete"),
    "exponential": _built_in("one", "exponential", lambda r, s: r.exponential(np.exp(s)), (), "scale"),
    "negative_binomial": _built_in("summed", "negative_binomial", _spread_counts, ("theta", 2.0), "discrete"),
    "beta_binomial": _built_in(
        "summed",
        "beta_binomial",
        lambda r, s: _successes(r, r.beta(3 * _chance(s), 3 * _chance(-s))),
        ("precision", 3.0),
        "discrete finite",
    ),
    "dosed": Specimen("summed", lambda: dosed, _dosed, ("h", 1.3), "discrete plain"),
    "weibull": _built_in("integrated", "weibull", _weibull, ("shape", 1.8), "scale"),
    "lognormal": _built_in("integrated", "lognormal", lambda r, s: r.lognormal(s, 0.5), ("sigma", 0.5), "scale"),
    "log_logistic": _built_in(
        "integrated", "log_logistic", lambda r, s: np.exp(r.logistic(s, 0.15)), ("shape", 6.0), "scale"
    ),
    "beta": _built_in("integrated", "beta", lambda r, s: r.beta(9 * _chance(s), 9 * _chance(-s)), ("precision", 9.0)),
    "student_t": _built_in("integrated", "student_t", lambda r, s: s + r.standard_t(4, len(s)) / 2, ("scale", 0.5)),
    "tweedie": _built_in("integrated", "tweedie", _amounts, ("power", 1.4), "atom slow"),
    "gumbel": Specimen("integrated", lambda: gumbel, lambda r, s: r.gumbel(s, 0.6), ("key", 0.6), "plain"),
    "burr": Specimen(
        "integrated",
        lambda: burr,
        lambda r, s: np.exp(s) * r.pareto(1, len(s)) ** (1 / 6),
        ("q", 6.0),
        "scale plain slow",
    ),
    "skew_laplace": Specimen(
        "kinked", lambda: skew_laplace, lambda r, s: r.laplace(s, 0.5), ("spread", 0.3), "kinked plain"
    ),
    "ordinal": Specimen("vector", lambda: F.ordinal(), _grades, (), "discrete finite cuts", {"ordinal"}),
    "ordinal_named": Specimen(
        "vector",
        lambda: F.ordinal("probit", categories=["low", "fair", "good", "best"]),
        lambda r, s: np.array(["low", "fair", "good", "best"])[_grades(r, s)],
        (),
        "discrete finite cuts named",
        {"ordinal"},
    ),
    "ordinal_gaps": Specimen(
        "vector",
        lambda: F.ordinal(),
        lambda r, s: np.array([1, 2, 4, 7])[_grades(r, s)],
        (),
        "discrete finite cuts gaps",
    ),
    "categorical": Specimen(
        "vector",
        lambda: F.categorical(),
        lambda r, s: np.digitize(s + r.logistic(size=len(s)), [-0.7, 0.7]),
        (),
        "discrete finite unordered",
        {"categorical"},
    ),
    "stereotype": Specimen(
        "vector", stereotype, lambda r, s: np.minimum(_grades(r, s / 2), 2), (), "discrete finite cuts plain"
    ),
    "censored": _wrapped(
        "censored", "censored", "weibull", lambda r, s: _right_censored(r, _weibull(r, s)), ("shape", 1.8), "censored"
    ),
    "tobit": _wrapped("censored", "censored", "gaussian", _left_censored, ("dispersion", 0.4), "censored", side="left"),
    "censored_counts": _wrapped(
        "censored", "censored", "poisson", lambda r, s: _right_censored(r, _counts(r, s)), (), "censored discrete"
    ),
    "visits": _wrapped("censored", "interval_censored", "lognormal", _visits, ("sigma", 0.7), "censored"),
    "open_below": _wrapped("censored", "interval_censored", "gaussian", _open_below, ("dispersion", 0.4), "censored"),
    "zero_inflated": _wrapped("wrapped", "zero_inflated", "poisson", _with_zeros(_counts), ("zero", 0.3), "discrete"),
    "zero_gamma": _wrapped("wrapped", "zero_inflated", "gamma", _with_zeros(_gamma), ("zero", 0.3), "atom", "log"),
    "hurdle": _wrapped(
        "wrapped", "hurdle", "negative_binomial", _with_zeros(_spread_counts), ("zero", 0.4), "discrete slow"
    ),
    "positive_counts": _wrapped(
        "wrapped", "truncated", "poisson", lambda r, s: 1 + _counts(r, s), (), "discrete", low=1
    ),
    "late_entry": _wrapped("wrapped", "truncated", "weibull", _late_entry, ("shape", 1.8), "", low="entry"),
    "mixture": Specimen(
        "mixture", lambda: F.mixture(F.gaussian(), F.gaussian()), _two_peaks, ("weight", 0.6), "mixture", {"mixture"}
    ),
    "mixed_counts": Specimen(
        "mixture",
        lambda: F.mixture(F.poisson(), F.poisson()),
        lambda r, s: r.poisson(np.where(r.random(len(s)) < 0.6, np.exp(3.5 + s / 2), 2)),
        ("mean_2", 2.0),
        "mixture discrete",
        {"mixture"},
    ),
}
