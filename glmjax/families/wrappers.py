"""Families made from other families."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax.errors import AccuracyWarning, DataWarning, InputError, warn
from glmjax.jaxtools.values import float_type
from glmjax.likelihood.density import REQUIRED
from glmjax.likelihood.expectations import broadcasting
from glmjax.likelihood.expectations.expectation import ACCURACY, total_mass
from glmjax.likelihood.expectations.tail_integrals import log_tails
from glmjax.likelihood.family import Branch, Family, Origin, pinned
from glmjax.likelihood.links import Link
from glmjax.likelihood.properties.traits import traits
from glmjax.likelihood.special import log_one_minus_exp
from glmjax.likelihood.supports import Bound, Integers, Interval, Support, are_recoded, is_among
from glmjax.likelihood.tracing import SKETCHING, density_of, identity
from glmjax.likelihood.vectors import spread


def zero_inflated(family: Family, link: str | Link = "logit") -> Family:
    """Make a family whose response is 0 with probability π (`zero`), and otherwise follows `family`.

        P(Y = 0) = π + (1 - π) P₀(Y = 0),   f(y) = (1 - π) f₀(y) elsewhere

    Where the family gives 0 no probability of its own, this is the same as `hurdle`.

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
    _warn_of_codes(family, "zero_inflated", [0])
    if family._uncensored is not None:
        return _censored_like(family, zero_inflated(family._uncensored, link))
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

    return _wrap(
        zero_inflated,
        (family, link),
        log_density,
        _with_zero(support),
        links={"zero": link},
        log_survival=log_survival,
        sample=sample if family._supplied.sample else None,
        cdf=cdf if family._supplied.gives_cdf else None,
    )


def hurdle(family: Family, link: str | Link = "logit") -> Family:
    """Make a family whose response is 0 with probability π (`zero`), and otherwise follows `family` without its zeros.

        P(Y = 0) = π,   f(y) = (1 - π) f₀(y) / (1 - P₀(Y = 0)) elsewhere

    R's `pscl::hurdle` models 1 - π, so its coefficients for the zeros have the other sign.

    Args:
        family: the distribution f₀.
        link: the link of `zero`.

    Returns:
        A family with `zero` as its last parameter.

    Examples:
        >>> round(float(gj.families.hurdle(gj.families.poisson()).cdf(0, mean=4.0, zero=0.25)), 6)
        0.25
    """
    _check(family, "hurdle", adds="zero")
    _warn_of_codes(family, "hurdle", [0])
    if family._uncensored is not None:
        return _censored_like(family, hurdle(family._uncensored, link))
    has_zeros = family.support.discrete or 0 in family.support.atoms

    def log_kept(y: Array, values: Mapping[str, Array]) -> Any:
        return log_one_minus_exp(_masked(family, jnp.zeros_like(y), values)) if has_zeros else 0

    def log_density(y: Array, /, zero: Array, **values: Array) -> Array:
        return jnp.where(y == 0, jnp.log(zero), jnp.log1p(-zero) + _masked(family, y, values) - log_kept(y, values))

    def log_survival(y: Array, /, zero: Array, **values: Array) -> Array:
        return jnp.log1p(-zero) + _log_tails(family, y, values)[1] - log_kept(y, values)

    support = _with_zero(family.support)
    return _wrap(
        hurdle,
        (family, link),
        log_density,
        support,
        links={"zero": link},
        log_survival=log_survival if support.low == 0 else None,
        log_kept=lambda y, /, zero, **values: log_kept(y, values),
    )


def _with_zero(support: Support) -> Support:
    if isinstance(support, Interval):
        return replace(support, atom=(0.0, *support.atoms))
    # A named low end may be positive, and a named high end is taken not to be negative.
    low = None if support.low is None else 0.0 if isinstance(support.low, str) else min(support.low, 0.0)
    high = max(support.high, 0.0) if isinstance(support.high, float) else support.high
    return support if (low, high) == (support.low, support.high) else Integers(low, high)


def censored(family: Family, side: str = "right") -> Family:
    """Make a family whose responses may be censored on one side.

        ℓ = log f(y) where the known `event` is 1,   log P(Y > y) or log P(Y <= y) where it is 0

    Mean, variance, CDF, quantiles and draws are those of the response before censoring. The expected
    information is not defined.

    Args:
        family: the distribution of the response before censoring.
        side: "right" if a censored response is above y, as a lifetime is, and "left" if it is at or below y.

    Returns:
        A family that needs `known={"event": ...}`.

    Examples:
        >>> lifetime = gj.families.censored(gj.families.exponential())
        >>> float(lifetime.loglik(3.0, mean=2.0, event=0))
        -1.5
    """
    _check(family, "censored", adds="event")
    if side not in ("right", "left"):
        raise InputError(f"side is 'right' or 'left', not {side!r}. For both, use gj.families.interval_censored.")

    def log_density(y: Array, /, event: Array, **values: Array) -> Array:
        # A time of 0 may be censored, though no density is defined there.
        observed = family.function(jnp.where(event == 0, _interior(family, values), y), **values)
        # An integral is spared for the observed rows.
        derive = family._supplied.log_survival is None and not SKETCHING.get()
        tail = _log_tails(family, jnp.where(event == 0, y, -jnp.inf) if derive else y, values)[int(side == "right")]
        return jnp.where(event == 1, observed, jnp.where(event == 0, tail, jnp.nan))

    name = None if side == "right" else f"censored({family.name}, left)"
    origin = _censoring(family, side)
    return _wrap(censored, (family, side), log_density, family.support, origin, known={"event": REQUIRED}, name=name)


def interval_censored(family: Family) -> Family:
    """Make a family whose response is known to lie above y and at or below the known `upper`.

        ℓ = log P(y < Y <= upper),   or log f(y) where the two ends are equal

    `upper` may be infinite, and y may be at or below the low end of the support, so one data set can mix exact rows
    with all three kinds of censoring. The lower end is left out: the counts from 3 to 5 are y = 2 and upper = 5.

    Args:
        family: the distribution of the response before censoring.

    Returns:
        A family that needs `known={"upper": ...}`. What `censored` says of its mean and information holds here too.

    Examples:
        >>> lifetime = gj.families.interval_censored(gj.families.exponential())
        >>> float(lifetime.loglik(3.0, mean=2.0, upper=np.inf))
        -1.5
    """
    _check(family, "interval_censored", adds="upper")
    _warn_of_codes(family, "interval_censored", family.support.points)

    def tails(end: Array, values: Mapping[str, Array]) -> Array:
        # An integral is spared at minus infinity, and the tails at plus infinity are those in reverse.
        found = _log_tails(family, jnp.where(end == jnp.inf, -jnp.inf, end), values)
        return jnp.where(end == jnp.inf, found[::-1], found)

    def log_density(y: Array, /, upper: Array, **values: Array) -> Array:
        observed = family.function(jnp.where(y == upper, y, _interior(family, values)), **values)
        ends = jnp.stack([jnp.where(y < upper, y, -jnp.inf), jnp.where(y < upper, upper, jnp.inf)])
        between = _log_between(jax.vmap(lambda end: tails(end, values))(ends))
        return jnp.where(y == upper, observed, jnp.where(y < upper, between, jnp.nan))

    origin = _censoring(family, "interval")
    return _wrap(interval_censored, (family,), log_density, family.support, origin, known={"upper": REQUIRED})


def _censoring(family: Family, side: str) -> Origin:
    if family._uncensored is not None:
        raise InputError(f"{family.name} is censored already. interval_censored alone takes every kind of censoring.")
    return Origin(censoring=side, parts=(family, None))


def _censored_like(model: Family, family: Family) -> Family:
    """Censor `family` as `model` is. That is the last thing that happens to a response, so it is outermost."""
    return interval_censored(family) if model._censoring == "interval" else censored(family, str(model._censoring))


def mixture(first: Family, second: Family, link: str | Link = "logit") -> Family:
    """Make a family whose response follows `first` with probability π (`weight`), and otherwise `second`.

        f(y) = π f₁(y) + (1 - π) f₂(y)

    The components' parameters end in `_1` and `_2`, and known arguments of one name are shared. The main formula
    models only the first parameter of `first`: give the others theirs in `formulas=`. For three components, let one
    be a mixture. A fit tries many starts. Components that can change places come in the increasing order of their
    first parameter, unless `start=` is given. `fit.predict(kind="membership")` tells which component a row came from.

    Args:
        first: the distribution f₁.
        second: the distribution f₂. Both are discrete, or both continuous.
        link: the link of `weight`.

    Returns:
        A family with the parameters of `first`, those of `second`, and `weight`.

    Examples:
        >>> two = gj.families.mixture(gj.families.poisson(), gj.families.poisson())
        >>> round(float(two.mean(mean_1=2.0, mean_2=10.0, weight=0.75)), 6)
        4.0
    """
    for family in (first, second):
        _check(family, "mixture")
        if family._uncensored is not None:
            raise InputError(f"{family.name} is censored. Censor the whole instead: censored(mixture(f, g)).")
        if first._levels != second._levels:
            _warn_of_codes(family, "mixture", family.support.points)
    support, parts = _union(first.support, second.support), (_renamed(first, "_1"), _renamed(second, "_2"))
    links, known = {**parts[0].links, **parts[1].links, "weight": link}, {**second.arguments, **first.arguments}
    for name in known:
        if name in links or second.arguments.get(name, known[name]) != known[name]:
            raise InputError(f"The components of a mixture cannot share the argument {name!r}. Rename it in one.")

    def mixed(term: Callable[..., Array]) -> Callable[..., Array]:
        def function(y: Array, /, weight: Array, **values: Array) -> Array:
            one, other = (term(part, y, _taken_by(part, values)) for part in parts)
            return jnp.logaddexp(jnp.log(weight) + one, jnp.log1p(-weight) + other)

        return function

    def log_density(part: Family, y: Array, values: Mapping[str, Array]) -> Array:
        # At the other's atom a density counts for nothing beside a probability.
        foreign = is_among(y, [atom for atom in support.atoms if atom not in part.support.atoms])
        own = part.function(y, **values) if part.support == support else _masked(part, y, values)
        return jnp.where(foreign, -jnp.inf, own)

    survival = mixed(lambda part, y, values: _log_tails(part, y, values)[1])
    components = tuple(leaf for part in parts for leaf in part._origin.components or (part,))
    branches = (*_chosen(parts[0], weight=1.0), *_chosen(parts[1], weight=0.0))
    return _family(
        mixed(log_density),
        support,
        links,
        known,
        _made_by(mixture, (first, second, link), support, Origin(components=components, branches=branches)),
        name=f"mixture({first.name}, {second.name})",
        log_survival=survival if all(part._supplied.log_survival for part in parts) else None,
    )


def _chosen(part: Family, weight: float) -> list[Branch]:
    """The branches of a mixture that lead through one of its two parts, which this weight leaves alone."""

    def through(inner: Branch) -> Branch:
        def log_share(y: Array, values: Mapping[str, Array]) -> Array:
            own = jnp.log(values["weight"]) if weight else jnp.log1p(-values["weight"])
            return own + inner.log_share(y, _taken_by(part, values))

        return Branch({**inner.pins, "weight": weight}, log_share)

    return list(map(through, part._origin.branches or [Branch({}, lambda y, _: jnp.zeros_like(y))]))


def _taken_by(part: Family, values: Mapping[str, Array]) -> dict[str, Array]:
    return {name: x for name, x in values.items() if name in part.links or name in part.arguments}


def _renamed(family: Family, suffix: str) -> Family:
    """The family with a suffix to each parameter's name, and no marked dispersion."""
    names = {name + suffix: name for name in family.parameters}

    def as_before(values: Mapping[str, Array]) -> dict[str, Array]:
        return {names.get(name, name): x for name, x in values.items()}

    def renamed(function: Callable[..., Array]) -> Callable[..., Array]:
        return lambda y, /, **values: function(y, **as_before(values))

    def renamed_branch(branch: Branch) -> Branch:
        pins = {name + suffix: pin for name, pin in branch.pins.items()}
        return Branch(pins, lambda y, values: branch.log_share(y, as_before(values)))

    origin = Origin(
        components=tuple(_renamed(each, suffix) for each in family._origin.components),
        branches=tuple(map(renamed_branch, family._origin.branches)),
    )
    links, survival = dict(zip(names, family.links.values())), family._supplied.log_survival
    options = {"name": family.name, "log_survival": survival and renamed(survival)}
    return _family(renamed(family.function), family.support, links, family.arguments, origin, **options)


def _union(first: Support, second: Support) -> Support:
    if first == second:
        return first
    if first.discrete != second.discrete:
        raise InputError(
            f"A mixture cannot add a probability to a density: one component is on {first}, and one on {second}. "
            "For extra zeros, use zero_inflated."
        )

    def outer(pick: Callable[..., float], *ends: Any) -> Bound:
        return ends[0] if ends[0] == ends[1] else pick(ends) if all(isinstance(end, float) for end in ends) else None

    low, high = outer(min, first.low, second.low), outer(max, first.high, second.high)
    if isinstance(first, Interval) and isinstance(second, Interval):
        closed = any(each.closed and (each.low, each.high) == (low, high) for each in (first, second))
        return Interval(low, high, closed=closed, atom=(*first.atoms, *second.atoms))
    return Integers(low, high)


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
    _warn_of_codes(family, "truncated", family.support.points)
    if family._uncensored is not None:
        return _censored_like(family, truncated(family._uncensored, low, high))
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

    def wrap(function: Callable[..., Array], origin: Origin) -> Family:
        options: dict[str, Any] = {"known": added, "log_survival": log_survival, "log_kept": log_kept}
        return _wrap(truncated, (family, low, high), function, support, origin, **options)

    def part(function: Callable[..., Array]) -> Family:
        # The recipe makes the whole, and families of one recipe share one density.
        made = wrap(function, Origin())
        return made._remade(replace(made._origin, recipe=None))

    return wrap(log_density, Origin(parts=(part(within), part(log_kept))))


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
    return _log_between(jax.vmap(lambda y: _log_tails(family, y, values))(ends))


def _log_between(tails: Array) -> Array:
    (under_low, over_low), (under_high, over_high) = tails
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
    return log_tails(density, identity(density).fingerprints, y, spread(family._vectors, values))


def _interior(family: Family, values: Mapping[str, Array]) -> Any:
    return family.support.interior({**family.arguments, **values})


def _masked(family: Family, y: Array, values: Mapping[str, Array]) -> Array:
    """The log-density, or minus infinity outside the support, where the function may give anything."""
    inside = family.support.contains(y, {**family.arguments, **values})
    return jnp.where(inside, family.function(jnp.where(inside, y, _interior(family, values)), **values), -jnp.inf)


def _check(family: Family, wrapper: str, adds: str | None = None) -> None:
    if not isinstance(family, Family):
        raise InputError(f"{wrapper} takes a family, such as gj.families.poisson() with its brackets, not {family!r}.")
    if family._awaits_categories:
        raise InputError(f"Inside {wrapper}, {family.name} cannot count the response's categories. Give categories=.")
    if adds in (*family.parameters, *family.arguments):
        raise InputError(f"{wrapper} adds {adds!r}, but {family.name} already has an argument of that name.")
    constant_matters = family.support.discrete or wrapper != "zero_inflated"
    if constant_matters and family._recipe is None and REQUIRED not in family.arguments.values():
        _warn_unless_density(family, wrapper)


def _warn_of_codes(family: Family, wrapper: str, values: Iterable[int]) -> None:
    """Warn if the wrapper speaks of some of these values, and they are the codes of other numbers."""
    levels, codes = family._levels or (), family.support.points
    if are_recoded(family._levels, codes) and any(dict(zip(codes, levels)).get(x) != x for x in values):
        warn(
            f"{family.name} sees the categories {levels} as the codes {codes[0]} to {codes[-1]}, and the zero, bounds "
            f"or ends that {wrapper} speaks of are those codes. Number the categories consecutively to avoid that.",
            DataWarning,
        )


def _warn_unless_density(family: Family, wrapper: str) -> None:
    """Warn if the total mass is not 1. A lost term does no harm to a plain fit, but here it changes the estimates."""
    with jax.core.eval_context():
        row = replace(family._row_at(dict.fromkeys(family._elements, 1.0))[0], linked=True)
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
    origin: Origin | None = None,
    *,
    links: Mapping[str, str | Link] | None = None,
    known: Mapping[str, Any] | None = None,
    log_survival: Callable[..., Array] | None = None,
    log_kept: Callable[..., Array] | None = None,
    **options: Any,
) -> Family:
    """Make a wrapper's family. A marked dispersion becomes an ordinary parameter: it no longer just scales scores.

    `links` and `known` are what it adds. `log_kept` is the log of the probability that it divides by, if any.
    """
    family = arguments[0]

    def passed_on(branch: Branch) -> Branch:
        def log_share(y: Array, values: Mapping[str, Array]) -> Array:
            share = branch.log_share(y, _taken_by(family, values))
            if log_kept is None:
                return share
            # A component's share grows with how much of it is kept.
            return share + log_kept(y, **pinned(values, branch.pins)) - log_kept(y, **values)

        return Branch(branch.pins, log_share)

    branches = tuple(map(passed_on, family._origin.branches))
    origin = replace(origin or Origin(), components=family._origin.components, branches=branches)
    origin = _made_by(wrapper, arguments, support, origin)
    options["log_survival"] = log_survival if family._supplied.log_survival else None
    options["name"] = options.get("name") or f"{wrapper.__name__}({family.name})"
    return _family(function, support, family.links | (links or {}), family.arguments | (known or {}), origin, **options)


def _made_by(wrapper: Callable[..., Family], arguments: tuple[Any, ...], support: Support, origin: Origin) -> Origin:
    """Add a wrapper's recipe to its origin, and the levels of the families inside. A new point is its own level."""
    origin = replace(origin, recipe=(wrapper, arguments))
    level_of: dict[int, Any] = {}
    for inner in (each for each in arguments if isinstance(each, Family)):
        for code, level in zip(inner.support.points, inner._levels or ()):
            if level_of.setdefault(code, level) != level:
                raise InputError(
                    f"The components of a mixture need the same categories in the same order, but one has "
                    f"{level_of[code]!r} where the other has {level!r}."
                )
    if not (level_of and support.points):
        return origin

    def on_codes(_: range) -> Family:
        return wrapper(*(x._on_codes(x.support.points) if isinstance(x, Family) else x for x in arguments))

    return replace(origin, levels=tuple(level_of.get(code, code) for code in support.points), on_codes=on_codes)


def _family(
    function: Callable[..., Array],
    support: Support,
    links: Mapping[str, Any],
    known: Mapping[str, Any],
    origin: Origin,
    **options: Any,
) -> Family:
    """Make a family of a function that takes its parameters and known arguments as keywords of any name."""
    named, parameter = {**dict.fromkeys(links, REQUIRED), **known}, inspect.Parameter
    keywords = [parameter(name, parameter.KEYWORD_ONLY, default=default) for name, default in named.items()]
    function.__signature__ = inspect.Signature([parameter("_y", parameter.POSITIONAL_ONLY), *keywords])  # type: ignore[attr-defined]
    return Family(function, support=support, links=links, **options, _origin=origin)
