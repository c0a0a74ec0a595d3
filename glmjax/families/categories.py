"""The families for a response in categories, ordered or not."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from glmjax.errors import InputError
from glmjax.likelihood.family import Family, Origin
from glmjax.likelihood.links import Link, NamedLink, as_link, increases
from glmjax.likelihood.special import Pair, logistic_log_tails
from glmjax.likelihood.supports import Integers, Unordered, codes_of, plain_level
from glmjax.likelihood.vectors import Vector

Categories = int | Iterable[Any] | None


def _log_tails(link: Link, x: Array) -> Pair:
    """log F(x) and log(1 - F(x))."""
    if isinstance(link, NamedLink):
        return (link.log_tails or logistic_log_tails)(x)
    return jnp.log(link.inverse(x)), jnp.log1p(-link.inverse(x))


def _ordinal(link: Link, lowest: int, y: Array, eta: Array, cuts: Array) -> Array:
    k, last = y.astype(int) - lowest, len(cuts)
    below_start, above_start = _log_tails(link, cuts[jnp.maximum(k - 1, 0)] - eta)
    below_end, above_end = _log_tails(link, cuts[jnp.minimum(k, last - 1)] - eta)
    # The probability is a difference of two lower tails or of two upper ones. The smaller pair keeps its digits.
    from_below = (k == 0) | ((k < last) & (below_start < above_end))
    larger, smaller = jnp.where(from_below, below_end, above_start), jnp.where(from_below, below_start, above_end)
    between = (k > 0) & (k < last)
    return larger + jnp.where(between, jnp.log(-jnp.expm1(jnp.where(between, smaller - larger, -1))), 0)


def ordinal(link: str | Link = "logit", categories: Categories = None) -> Family:
    """The cumulative link model for ordered categories, as R's `polr` and `clm`.

        P(y ≤ k) = F(cuts[k] - eta)

    The `cuts` stand in for an intercept, so `glm` gives `eta` none. `formulas={"cuts": "~ g"}` frees the odds.

    Args:
        link: gives F: "logit", "probit", "cloglog", "cauchit", or a `Link` made from a distribution function.
        categories: the levels in order, or their number for a response coded from 0. None takes them from the response.

    Returns:
        The family. Its coefficients are the slopes, and then the cuts.

    Examples:
        >>> gj.glm("y ~ x", {"y": [1, 1, 2, 1, 3, 2, 3], "x": range(7)}, gj.families.ordinal()).names
        ('x', 'cuts[1|2]', 'cuts[2|3]')
    """
    own = as_link(link)
    if not increases(own) or (isinstance(own, NamedLink) and own.log_tails is None and own.name != "logit"):
        raise InputError(f"The link of ordinal must give a distribution function, which the {own.name} does not.")

    def on(codes: range, origin: Origin) -> Family:
        links: dict[str, Any] = {"eta": "identity", "cuts": Vector(len(codes) - 1, ordered=True)}
        name = "ordinal" if own.name == "logit" else f"ordinal({own.name})"
        support = Integers(codes[0], codes[-1])
        return Family(partial(_ordinal, own, codes[0]), support=support, links=links, name=name, _origin=origin)

    return _with_categories(on, categories, ordinal, link)


def _categorical(lowest: int, y: Array, eta: Array) -> Array:
    k, logits = y.astype(int) - lowest, jnp.concatenate([jnp.zeros(1, eta.dtype), eta])
    # It is -log(1 + the odds of the other categories), which keeps its digits where this one is nearly certain.
    log_odds = logits - logits[k]
    top = lax.stop_gradient(log_odds.max())
    others = jnp.where(jnp.arange(len(logits)) == k, 0, jnp.exp(log_odds - top)).sum()
    return -top - jnp.log1p(jnp.expm1(-top) + others)


def categorical(categories: Categories = None) -> Family:
    """The multinomial logit model for unordered categories, as R's `multinom`.

        log(P(y = k) / P(y = the first category)) = eta[k]

    Args:
        categories: the levels, or their number for a response coded from 0. None takes them from the response.

    Returns:
        The family. Its coefficients run category by category.

    Examples:
        >>> gj.glm("y ~ 1", {"y": list("abbcccc")}, gj.families.categorical())
        Fit(categorical, CONVERGED: eta[b]:Intercept=0.693147, eta[c]:Intercept=1.38629)
    """

    def on(codes: range, origin: Origin) -> Family:
        support, links = Unordered(codes[0], codes[-1]), {"eta": Vector(len(codes) - 1)}
        return Family(partial(_categorical, codes[0]), support=support, links=links, name="categorical", _origin=origin)

    return _with_categories(on, categories, categorical)


def _with_categories(
    on: Callable[[range, Origin], Family], categories: Categories, maker: Callable[..., Family], *options: Any
) -> Family:
    """Make the family on its codes. Where those are yet to be read from a response, two stand in for them."""
    levels: Any = range(categories) if isinstance(categories, Integral) else categories
    if isinstance(levels, str) or not isinstance(levels, Iterable | None):
        raise InputError(f"categories is a list of levels, or their number, not {categories!r}.")
    if levels is not None and not (isinstance(levels, range) and levels.step == 1):
        levels = tuple(map(plain_level, levels))
    if levels is not None and not 2 <= len(levels) == len(set(levels)):
        raise InputError(f"{maker.__name__} needs at least two categories, all different, not {list(levels)}.")
    origin = Origin((maker, (*options, levels)))
    if not isinstance(levels, range):
        origin = replace(origin, levels=levels, on_codes=partial(maker, *options))
    return on(range(2) if levels is None else codes_of(levels), origin)
