"""Families made from other families."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax.errors import AccuracyWarning, DataWarning, InputError, warn
from glmjax.jaxtools.values import float_type
from glmjax.likelihood.arguments import REQUIRED
from glmjax.likelihood.derived import broadcasting
from glmjax.likelihood.derived.expectation import ACCURACY, total_mass
from glmjax.likelihood.derived.tail_integrals import log_tails
from glmjax.likelihood.family import Family
from glmjax.likelihood.links import Link
from glmjax.likelihood.properties.traits import traits
from glmjax.likelihood.special import log_one_minus_exp
from glmjax.likelihood.supports import Bound, Integers, Interval, Support, is_among
from glmjax.likelihood.tracing import SKETCHING, density_of, identity


def zero_inflated(family: Family, link: str | Link = "logit") -> Family:
    """Make a family whose response is 0 with probability π (`zero`), and otherwise follows `family`.

        P(Y = 0) = π + (1 - π) P₀(Y = 0),   f(y) = (1 - π) f₀(y) elsewhere

    Where the family gives 0 no probability of its own, as a continuous one or `truncated(poisson(), low=1)` does,
    this is a hurdle model.

    Args:
        family: the distribution f₀ of the other responses.
        link: the link of `zero`.

    Returns:
        A family with `zero` as its last parameter.

    Examples:
        >>> inflated = gj.families.zero_inflated(gj.families.poisson())
        >>> round(float(inflated.mean(mean=4.0, zero=0.25)), 6)
        3.0
    """
    _check(family, "zero_inflated", adds="zero")
    if family._uncensored is not None:
        return censored(zero_inflated(family._uncensored, link))
    support = family.support

    def log_density(y: Array, /, zero: Array, **values: Array) -> Array:
        rest = jnp.log1p(-zero)
        if not support.discrete and 0 not in support.atoms:
            own = family.function(jnp.where(y == 0, _interior(family, values), y), **values)
            return jnp.where(y == 0, jnp.log(zero), rest + own)
        own = rest + _masked(family, y, values)
        return jnp.where(y == 0, jnp.logaddexp(jnp.log(zero), own), own)

    def sample(key: Array, size: tuple[int, ...], /, zero: Array, **values: Array) -> Array:
        first, second = jax.random.split(key)
        draws = family._supplied.draws(first, size, values)
        inflated = jnp.where(jax.random.uniform(second, size, zero.dtype) < zero, 0 * jnp.abs(draws), draws)
        return jnp.where((zero >= 0) & (zero <= 1), inflated, jnp.nan)

    def cdf(y: Array, /, zero: Array, **values: Array) -> Array:
        mixed = zero * (y >= 0) + (1 - zero) * family._supplied.lower_tail(y, values)
        return jnp.where((zero >= 0) & (zero <= 1), mixed, jnp.nan)

    def log_survival(y: Array, /, zero: Array, **values: Array) -> Array:
        own = jnp.log1p(-zero) + _log_tails(family, y, values)[1]
        return jnp.where(y < 0, jnp.logaddexp(jnp.log(zero), own), own)

    if isinstance(support, Interval):
        wider: Support = replace(support, atom=(0.0, *support.atoms))
    else:
        # A named low end may be positive, and a named high end is taken not to be negative.
        low = None if support.low is None else 0.0 if isinstance(support.low, str) else min(support.low, 0.0)
        high = max(support.high, 0.0) if isinstance(support.high, float) else support.high
        wider = support if (low, high) == (support.low, support.high) else Integers(low, high)
    options = {
        "sample": sample if family._supplied.sample else None,
        "cdf": cdf if family._supplied.gives_cdf else None,
    }
    return _wrap(zero_inflated, (family, link), log_density, wider, {"zero": link}, {}, log_survival, **options)


def censored(family: Family) -> Family:
    """Make a family whose responses may be right-censored.

        ℓ = log f(y) where the known `event` is 1,   log P(Y > y) where it is 0

    Mean, variance, CDF, quantiles and draws are those of the response before censoring. The expected
    information is not defined.

    Args:
        family: the distribution of the response before censoring.

    Returns:
        A family that needs `known={"event": ...}`.

    Examples:
        >>> lifetime = gj.families.censored(gj.families.exponential())
        >>> float(lifetime.loglik(3.0, mean=2.0, event=0))
        -1.5
    """
    _check(family, "censored", adds="event")

    def log_density(y: Array, /, event: Array, **values: Array) -> Array:
        # A time of 0 may be censored, though no density is defined there.
        observed = family.function(jnp.where(event == 0, _interior(family, values), y), **values)
        # An integral is spared for the observed rows.
        derive = family._supplied.log_survival is None and not SKETCHING.get()
        survived = _log_tails(family, jnp.where(event == 0, y, -jnp.inf) if derive else y, values)[1]
        return jnp.where(event == 1, observed, jnp.where(event == 0, survived, jnp.nan))

    result = _wrap(censored, (family,), log_density, family.support, {}, {"event": REQUIRED})
    result._uncensored, result._parts = family, (family, None)
    return result


def truncated(family: Family, low: Bound = None, high: Bound = None) -> Family:
    """Make the family of a response that is seen only if `low` <= y <= `high`. Both ends are kept.

        f(y) = f₀(y) / P₀(low <= Y <= high)

    So `truncated(poisson(), low=1)` has no zeros, and `truncated(weibull(), low="entry")` has delayed entry.

    Args:
        family: the distribution f₀ before truncation.
        low: a number, the name of a known argument, which may differ by row, or None for no bound.
        high: the same for the upper end.

    Returns:
        A family with the same parameters.

    Examples:
        >>> late = gj.families.truncated(gj.families.exponential(), low=1)
        >>> round(float(late.mean(mean=2.0)), 6)
        3.0
    """
    _check(family, "truncated")
    if family._uncensored is not None:
        return censored(truncated(family._uncensored, low, high))
    own, asked = family.support, Interval(low, high)
    first, last = _cut(own, asked.low, own.low, 1), _cut(own, asked.high, own.high, -1)
    if first is None and last is None:
        warn(
            f"Truncating {family.name} to {asked} removes nothing, since both ends are kept. "
            "To remove the zeros of a count, write low=1.",
            DataWarning,
        )
        return family
    for bound in asked.named_bounds:
        if bound in family.parameters:
            raise InputError(f"The bound {bound!r} is a parameter of {family.name}. Name a known argument instead.")
    added = {bound: REQUIRED for bound in asked.named_bounds if bound not in family.arguments}
    ends = (own.low if first is None else first, own.high if last is None else last)
    kept = Interval(*(bound if isinstance(bound, float) else None for bound in (first, last)))
    atoms = tuple(atom for atom in own.atoms if kept.contains(atom, {}))
    support: Support = Integers(*ends) if own.discrete else Interval(*ends, atom=atoms)

    only_lowest = own.discrete and last is None and isinstance(own.low, float) and first == own.low + 1

    def split(known: Mapping[str, Array]) -> tuple[Any, Any, dict[str, Array]]:
        start, stop = ({**family.arguments, **known}[b] if isinstance(b, str) else b for b in (first, last))
        return start, stop, {name: value for name, value in known.items() if name not in added}

    def within(y: Array, /, **known: Array) -> Array:
        start, stop, values = split(known)
        inside = (True if start is None else y >= start) & (True if stop is None else y <= stop)
        return jnp.where(inside, _masked(family, y, values), -jnp.inf)

    def log_kept(y: Array, /, **known: Array) -> Array:
        start, stop, values = split(known)
        if only_lowest:
            return log_one_minus_exp(family.function(jnp.full_like(y, start - 1), **values))
        return _log_probability(family, _just_below(family, start), stop, values)

    def log_density(y: Array, /, **known: Array) -> Array:
        return within(y, **known) - log_kept(y, **known)

    def log_survival(y: Array, /, **known: Array) -> Array:
        start, stop, values = split(known)
        kept = _log_probability(family, _just_below(family, start), stop, values)
        return _log_probability(family, y, stop, values) - kept

    result, body, constant = (
        _wrap(truncated, (family, low, high), function, support, {}, added, log_survival)
        for function in (log_density, within, log_kept)
    )
    result._parts = body, constant
    return result


def _cut(support: Support, asked: Bound, own: Bound, side: int) -> Bound:
    """The bound, or None if it removes nothing. `side` is 1 for the low end and -1 for the high."""
    if not isinstance(asked, float):
        return asked
    if support.discrete and not asked.is_integer():
        raise InputError(f"The response is a whole number, so a bound must be one too, not {asked:g}. Both are kept.")
    removes_atom = any(side * atom < side * asked for atom in support.atoms)
    return None if isinstance(own, float) and side * asked <= side * own and not removes_atom else asked


def _just_below(family: Family, low: Any) -> Any:
    """A value that Y exceeds exactly when Y >= low."""
    if low is not None and family.support.discrete:
        return jnp.ceil(low) - 1
    if low is None or not family.support.atoms:
        return low
    precision = jnp.finfo(jnp.result_type(float))
    return jnp.where(is_among(low, family.support.atoms), low - abs(low) * precision.eps - precision.tiny, low)


def _log_probability(family: Family, low: Any, high: Any, values: Mapping[str, Array]) -> Array:
    """log P(low < Y <= high), from whichever tail keeps more digits."""
    if low is None:
        return _log_tails(family, high, values)[0]
    if high is None:
        return _log_tails(family, low, values)[1]
    ends = jnp.stack(jnp.broadcast_arrays(low, high))
    (under_low, over_low), (under_high, over_high) = jax.vmap(lambda y: _log_tails(family, y, values))(ends)
    upper = over_low < under_high
    whole, removed = jnp.where(upper, over_low, under_high), jnp.where(upper, over_high, under_low)
    return whole + log_one_minus_exp(removed - whole)


def _log_tails(family: Family, y: Any, values: Mapping[str, Array]) -> Array:
    """log P(Y <= y) and log P(Y > y)."""
    y = jnp.asarray(y, float_type())
    if family._supplied.log_survival is not None:
        return family._supplied.log_tails(y, values)
    if SKETCHING.get():
        return -jnp.logaddexp(0, jnp.stack([-y, y]))
    density = density_of(family, values)
    return log_tails(density, identity(density).fingerprints, y, values)


def _interior(family: Family, values: Mapping[str, Array]) -> Any:
    return family.support.interior({**family.arguments, **values})


def _masked(family: Family, y: Array, values: Mapping[str, Array]) -> Array:
    """The log-density, or minus infinity outside the support, where the function may give anything."""
    inside = family.support.contains(y, {**family.arguments, **values})
    return jnp.where(inside, family.function(jnp.where(inside, y, _interior(family, values)), **values), -jnp.inf)


def _check(family: Family, wrapper: str, adds: str | None = None) -> None:
    if not isinstance(family, Family):
        raise InputError(f"{wrapper} takes a family, such as gj.families.poisson() with its brackets, not {family!r}.")
    if adds in (*family.parameters, *family.arguments):
        raise InputError(f"{wrapper} adds {adds!r}, but {family.name} already has an argument of that name.")
    constant_matters = family.support.discrete or wrapper != "zero_inflated"
    if constant_matters and family._recipe is None and REQUIRED not in family.arguments.values():
        _warn_unless_density(family, wrapper)


def _warn_unless_density(family: Family, wrapper: str) -> None:
    """A lost term does no harm to a plain fit, but here it would change the estimates."""
    with jax.core.eval_context():
        row = replace(family._row_at(dict.fromkeys(family.parameters, 1.0))[0], linked=True)
        mass, error = broadcasting.over_rows(
            total_mass, row, (), tuple(np.array(traits(row).reference, float_type())), {}
        )
        if mass > 1.01 or (error <= ACCURACY and mass < 0.99):
            warn(
                f"{wrapper} needs the whole log-density, but {family.name} has a total probability of {mass:.3g}, "
                "not 1. Restore the terms that were left out.",
                AccuracyWarning,
            )


def _wrap(
    wrapper: Callable[..., Family],
    arguments: tuple[Any, ...],
    function: Callable[..., Array],
    support: Support,
    links: Mapping[str, str | Link],
    known: Mapping[str, Any],
    log_survival: Callable[..., Array] | None = None,
    **options: Any,
) -> Family:
    """A marked dispersion becomes an ordinary parameter: it no longer just scales the score."""
    family = arguments[0]
    links = {**family.links, **links}
    named = {**dict.fromkeys(links, REQUIRED), **family.arguments, **known}
    parameter = inspect.Parameter
    keywords = [parameter(name, parameter.KEYWORD_ONLY, default=default) for name, default in named.items()]
    function.__signature__ = inspect.Signature([parameter("_y", parameter.POSITIONAL_ONLY), *keywords])  # type: ignore[attr-defined]
    options["log_survival"] = log_survival if family._supplied.log_survival else None
    result = Family(function, support=support, links=links, name=f"{wrapper.__name__}({family.name})", **options)
    result._recipe = (wrapper, arguments)
    return result
