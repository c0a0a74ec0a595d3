"""Links: how a parameter follows from its linear predictor."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from glmjax.backend import control, logarithm, xp
from glmjax.backend.execution import probe
from glmjax.backend.traced import traced_by_row
from glmjax.errors import InputError, unknown_choice
from glmjax.jaxtools.values import float_type
from glmjax.likelihood import special

Elementwise = Callable[[Array], Array]


@dataclass(frozen=True)
class Link:
    """A link g, made from its inverse: the function that gives a parameter θ = g⁻¹(η) from its linear predictor η.

    Args:
        inverse: a monotone function, written with `jax.numpy`.
        name: what tables call the link.

    Examples:
        >>> gj.families.poisson(gj.Link(jax.nn.softplus, name="softplus"))
        Family(poisson; mean: softplus)
    """

    inverse: Elementwise
    name: str = field(default="", kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.inverse):
            raise InputError(f"Link takes the inverse link as a function, not {self.inverse!r}.")
        if not self.name:
            object.__setattr__(self, "name", f"inverse of {getattr(self.inverse, '__name__', 'a function')}")

    def __repr__(self) -> str:
        return f"Link({self.name})"


@dataclass(frozen=True, repr=False)
class NamedLink(Link):
    """A built-in link. `log_tails` gives log p and log(1 - p) where p itself would round to 0 or 1."""

    forward: Elementwise
    log_tails: Callable[[Array], special.Pair] | None = None

    def __reduce__(self) -> tuple[Callable[[str], Link], tuple[str]]:
        return as_link, (self.name,)


def _cauchy_cdf(eta: Array) -> Array:
    return jnp.arctan2(1, -eta) / math.pi


_LINKS = {
    link.name: link
    for link in (
        NamedLink(lambda eta: eta, lambda value: value, name="identity"),
        NamedLink(jnp.exp, logarithm.log, name="log"),
        NamedLink(jax.nn.sigmoid, lambda p: logarithm.log(p / (1 - p)), name="logit"),
        NamedLink(ndtr, ndtri, special.normal_log_tails, name="probit"),
        NamedLink(
            lambda eta: -jnp.expm1(-jnp.exp(eta)),
            lambda p: jnp.log(-jnp.log1p(-p)),
            special.gumbel_log_tails,
            name="cloglog",
        ),
        NamedLink(
            _cauchy_cdf,
            lambda p: jnp.tan(math.pi * (p - 0.5)),
            lambda eta: (jnp.log(_cauchy_cdf(eta)), jnp.log(_cauchy_cdf(-eta))),
            name="cauchit",
        ),
        NamedLink(lambda eta: 1 / eta, lambda value: 1 / value, name="inverse"),
        NamedLink(lambda eta: 1 / jnp.sqrt(eta), lambda value: 1 / value**2, name="inverse_squared"),
        # As in R, a negative predictor is out of range: otherwise two predictors would give one mean.
        NamedLink(lambda eta: jnp.where(eta < 0, jnp.nan, eta**2), jnp.sqrt, name="sqrt"),
    )
}


def is_dimensionless(link: Link) -> bool:
    """Whether a change of 1 in the predictor is known to mean the same whatever the units of the data."""
    return isinstance(link, NamedLink) and link.name in ("log", "logit", "probit", "cloglog", "cauchit")


def increases(link: Link) -> bool:
    """Whether a larger linear predictor gives a larger parameter."""
    if isinstance(link, NamedLink):
        return not link.name.startswith("inverse")
    _, predictors = _table(link)
    return bool(predictors[-1] > predictors[0])


def as_link(link: str | Link) -> Link:
    """The link that a name stands for."""
    if isinstance(link, Link):
        return link
    if callable(link):
        raise InputError("A link is a name or a Link. Wrap the inverse link function: gj.Link(inverse).")
    if not isinstance(link, str) or link not in _LINKS:
        raise unknown_choice("link", link, _LINKS)
    return _LINKS[link]


def approximate_forward(link: Link, value: Array) -> Array:
    """The linear predictor that gives `value`, or NaN. For a user's link it is only good enough to start from."""
    if isinstance(link, NamedLink):
        return _forward(link, value)
    values, predictors = _table(link)
    return xp.interp(value, values, predictors, left=xp.nan, right=xp.nan)


@traced_by_row
def _forward(link: NamedLink, value: Array) -> Array:
    return link.forward(jnp.asarray(value, float))


@traced_by_row
def inverse_with_slope(link: Link, eta: Array) -> tuple[Array, Array]:
    """The parameter that a linear predictor gives, and its derivative."""
    return jax.jvp(link.inverse, (eta,), (jnp.ones_like(eta),))


def inverses_with_slopes(link: Link, predictors: Array) -> tuple[Array, Array]:
    """Apply `inverse_with_slope` to a vector of predictors."""
    return control.vmap(partial(inverse_with_slope, link))(predictors)


@lru_cache(maxsize=64)
def _table(link: Link) -> tuple[np.ndarray, np.ndarray]:
    positive = np.geomspace(1e-12, 1e12, 4000)
    predictors = np.concatenate([-positive[::-1], positive])
    values = probe(inverses_with_slopes, (link,), predictors.astype(float_type()))[0].astype(float)
    usable = np.isfinite(values)
    steps = np.diff(values[usable])
    if (steps > 0).any() and (steps < 0).any():
        usable &= predictors > 0
    values, first = np.unique(values[usable], return_index=True)
    if len(values) < 2:
        raise InputError(f"The {link.name} gives no range of finite values. Link takes a monotone function.")
    return values, predictors[usable][first]
