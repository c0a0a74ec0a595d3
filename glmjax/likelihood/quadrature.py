"""Sums and integrals against a law, by panels that march out from its centre and adapt their length.

A continuous law is integrated in x, where t = centre + width * sinh(x) and t maps the support onto the
line. For a discrete law x is y itself. The nodes carry no derivatives, so forward mode differentiates under
the integral sign.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax.likelihood.law import Law
from glmjax.likelihood.locating import (
    Bulk,
    avoid_atom,
    bounds,
    from_line,
    horizon,
    log_densities,
    log_stretch,
    to_line,
)
from glmjax.likelihood.panels import LEVELS, NODES, panel_rule

Integrand = Callable[[Array], Array]

_MAX_STEPS = 700
_SEARCH_REACH = 8.0  # in x: a second hump is sought up to sinh(8), or 1,500, widths away


class Sums(NamedTuple):
    """Sums of p(y) * (1, function(y)), in units of exp(log_unit)."""

    log_unit: Array
    value: Array
    size: Array  # the same sums of absolute values
    error: Array


class Panels(NamedTuple):
    """The accepted panels of a march, for sampling."""

    offset: Array
    length: Array
    log_mass: Array


class March(NamedTuple):
    """The state of a march, and its result."""

    sums: Sums
    offset: Array  # the distance covered
    step: Array
    attempts: Array
    accepted: Array
    retreated: Array
    remainder: Array  # a bound on what lies beyond
    faded: Array
    decay: Array  # the rate at which log-mass falls in t beyond the last node
    panels: Panels | None


def nothing(y: Array) -> Array:
    """The integrand when only the mass is wanted."""
    return jnp.zeros(0, y.dtype)


def origin(law: Law, bulk: Bulk) -> Array:
    """The x at which marches start."""
    return jnp.round(from_line(law, bulk.centre)) if law.discrete else jnp.zeros_like(bulk.centre)


def position(law: Law, bulk: Bulk, y: Array) -> Array:
    """The x of y."""
    return y if law.discrete else jnp.arcsinh((to_line(law, y) - bulk.centre) / bulk.width)


def halves(law: Law, bulk: Bulk) -> tuple[Array, Array, Array]:
    """Start, direction and length of the march down from the centre and of the march up."""
    direction = jnp.array([-1, 1], bulk.centre.dtype)
    start = origin(law, bulk) + (jnp.minimum(direction, 0) if law.discrete else 0 * direction)
    ends = jnp.stack(bounds(law))
    if law.discrete:
        far = min(horizon(law), NODES * 2.0**LEVELS)
        return start, direction, direction * (jnp.clip(ends, -far, far) - start) + 1
    # Stop where rounding y would begin to blur its distance from the edge.
    blur = jnp.finfo(ends.dtype).eps * jnp.abs(ends)
    gap = jnp.maximum(0.1 * jnp.sqrt(blur * jnp.abs(ends - from_line(law, bulk.centre))), 2 * blur)
    last = jnp.where(jnp.isfinite(ends), ends - direction * (gap + 1 / horizon(law)), direction * horizon(law))
    return start, direction, lax.stop_gradient(jnp.maximum(direction * position(law, bulk, last), 0))


def integrate(law: Law, function: Integrand, bulk: Bulk) -> Sums:
    """Sums over the whole support, atom included. The function returns a vector."""
    parts = jax.vmap(lambda *half: march(law, bulk, function, *half).sums)(*halves(law, bulk))
    if law.atom is not None:
        atom = jnp.full(1, law.atom, law.theta.dtype)
        log_mass = log_atom(law)[None]
        unit = lax.stop_gradient(log_mass)
        value = _weigh(log_mass - unit, jax.vmap(function)(atom).T, keep_invalid=True).T
        point = Sums(unit, value, lax.stop_gradient(jnp.abs(value)), jnp.zeros_like(value))
        parts = Sums(*map(jnp.concatenate, zip(parts, point)))
    unit = parts.log_unit.max()
    return Sums(unit, *(jnp.sum(jnp.exp(parts.log_unit - unit)[:, None] * part, axis=0) for part in parts[1:]))


def log_atom(law: Law) -> Array:
    """The log of the probability of the atom."""
    if law.atom is None:
        return jnp.asarray(-jnp.inf, law.theta.dtype)
    return law.log_density(jnp.asarray(law.atom, law.theta.dtype), law.theta).astype(law.theta.dtype)


def march(
    law: Law,
    bulk: Bulk,
    function: Integrand,
    start: Array,
    direction: Array,
    length: Array,
    to_end: Array | bool = True,
    record: int = 0,
) -> March:
    """Sum from `start` over `length`, and if `to_end` over all beyond. Keep up to `record` panels."""
    dtype = law.theta.dtype
    eps = float(jnp.finfo(dtype).eps)
    accuracy = max(1e-9, 30 * eps)
    rule = jax.tree.map(lambda part: jnp.asarray(part, dtype), panel_rule(law.discrete))
    unbounded = jnp.isinf(jnp.where(direction > 0, *bounds(law)[::-1]))

    def unfinished(state: March) -> Array:
        room = state.accepted < record if record else True
        return (state.offset < length) & ~state.faded & (state.attempts < _MAX_STEPS) & room

    def advance(state: March) -> March:
        step = jnp.minimum(state.step, length - state.offset)
        here = start + direction * state.offset
        if law.discrete:
            level = panel_level(step)
            step, summary = jnp.ldexp(jnp.asarray(NODES, dtype), level), rule.summary[level]
            y = here + direction * rule.nodes[level]
            log_mass = jnp.where(state.offset + rule.nodes[level] < length, log_densities(law, y), -jnp.inf)
            shortest = (level == 0) | (step < 100 * eps * jnp.abs(here))
        else:
            summary, grown = rule.summary[0], jnp.exp(here + direction * step * rule.nodes[0])
            t = bulk.centre + bulk.width * (grown - 1 / grown) / 2
            y = from_line(law, t)
            log_mass = log_densities(law, y) + log_stretch(law, t) + jnp.log(bulk.width * (grown + 1 / grown) / 2)
            shortest = step < 8 * eps * (1 + jnp.abs(here))

        heights = lax.stop_gradient(log_mass)
        unit = jnp.maximum(state.sums.log_unit, heights.max())
        before = _in_units(state.sums, unit)
        raw = jax.vmap(function, out_axes=1)(avoid_atom(law, y))
        terms = _weigh(log_mass - unit, raw)
        fixed = lax.stop_gradient(terms)
        size = before.size + step * _dot(jnp.abs(fixed), jnp.abs(summary[0]))
        error = step * jnp.abs(_dot(fixed[:, None], summary[1:])).sum(axis=1)

        # A noisy density never meets the tolerance, so it eases as the budget is spent. The error still counts.
        spent = jnp.maximum(state.attempts / 60 - 2, 0)
        if record:
            spent = jnp.maximum(spent, 16 * (state.accepted / record - 0.5))
        tolerance = accuracy * 10 ** spent.astype(dtype)
        excess = jnp.max(jnp.where(error > 0, error / (tolerance * size), 0))
        hidden = _hides_peak(heights, unit + jnp.log(eps * size[0] / step))
        accept = shortest | ((excess <= 1) & ~hidden)
        factor = jnp.clip(0.9 * excess ** (-1 / 14), 0.3, jnp.where(state.retreated, 1.0, 4.0))
        factor = jnp.where(accept, jnp.maximum(factor, 1.0 if law.discrete else 0.7), jnp.minimum(factor, 0.45))

        # Mass at which the function is not a number is left out, and charged to the error.
        invalid = step * _dot(jnp.where(jnp.isfinite(raw).all(axis=0), 0, fixed[0]), jnp.abs(summary[0]))
        error = error.at[1:].add(jnp.where(invalid > 0, invalid / size[0] * (size[1:] + size[0] * eps), 0))
        if not law.discrete:
            # So far out, a density that stops has overflowed: the support has not ended.
            remote = jnp.abs(y[0]) > 1e8 * jnp.abs(from_line(law, bulk.centre + direction * bulk.width)) + 1e8
            error += jnp.where(remote & (heights[-1] == -jnp.inf) & (fixed[0, 0] < 1e-6 * size[0]), _cliff(fixed), 0)
        sums = Sums(unit, before.value + step * _dot(terms, summary[0]), size, jnp.hypot(before.error, error))

        offset = jnp.where(step >= length - state.offset, length, state.offset + step)
        remainder = jnp.abs(fixed[:, -2:]).max(axis=1) * (offset if law.discrete else 1.0)
        # Counts run to a finite end, which may be inflated.
        searched = unbounded if law.discrete else offset >= _SEARCH_REACH
        faded = searched & jnp.all(remainder <= 1e-4 * accuracy * size) & (heights[-1] <= heights[-2])
        panels = state.panels
        if panels is not None:
            panels = jax.tree.map(
                lambda kept, new: kept.at[state.accepted].set(new), panels, Panels(state.offset, step, heights)
            )
        moved = state._replace(sums=sums, offset=offset, accepted=state.accepted + 1, remainder=remainder, faded=faded)
        kept = jax.tree.map(
            lambda new, old: jnp.where(accept, new, old), moved._replace(panels=None), state._replace(panels=None)
        )
        step = jnp.where(accept, jnp.maximum(step, state.step) if law.discrete else step, step) * factor
        return kept._replace(step=step, attempts=state.attempts + 1, retreated=~accept, panels=panels)

    zero, count, no = jnp.zeros((), dtype), jnp.zeros((), int), jnp.zeros((), bool)
    zeros = jnp.zeros(1 + jax.eval_shape(function, zero).size, dtype)
    panels = Panels(zeros[:1].repeat(record), zeros[:1].repeat(record), jnp.zeros((record, NODES), dtype))
    spread = bulk.width * jnp.exp(log_stretch(law, bulk.centre))
    step = jnp.maximum(3 * spread, NODES) if law.discrete else zero + 1.5
    empty = Sums(zero + jnp.finfo(dtype).min, zeros, zeros, zeros)
    state = March(empty, zero, step, count, count, no, zeros, no, zero, panels if record else None)
    state = lax.while_loop(unfinished, advance, state)

    arrived = state.offset >= length
    if law.discrete or (law.low is None and law.high is None):
        beyond = jnp.where(to_end & unbounded, 10 * state.remainder, 0)
        state = state._replace(sums=state.sums._replace(error=state.sums.error + beyond))
    else:
        edge = bulk.centre + bulk.width * jnp.sinh(start + direction * length)
        state = _extrapolate(law, function, state, edge, direction, to_end & arrived & ~state.faded)
    error = jnp.where(arrived | state.faded, state.sums.error + 4 * eps * state.sums.size, jnp.inf)
    return state._replace(sums=state.sums._replace(error=lax.stop_gradient(error)))


def panel_level(length: Array) -> Array:
    """The level of the longest panel of a sum that fits in this length."""
    return jnp.clip(jnp.frexp(jnp.floor((length + 0.5) / NODES))[1] - 1, 0, LEVELS - 1)


def _extrapolate(law: Law, function: Integrand, state: March, edge: Array, direction: Array, wanted: Array) -> March:
    """Add what floating point cannot reach, between t = edge and the end of the support.

    Where the density goes as a power of the distance, log-mass and score are linear in t, and products of
    scores are quadratic. Four points give those polynomials, and a measure of how well they hold.
    """
    y = from_line(law, edge - direction * jnp.arange(4, dtype=edge.dtype))
    t = to_line(law, y)
    outward = direction * (t - edge)
    log_mass = log_densities(law, y) + log_stretch(law, t)
    rates = -jnp.diff(log_mass) / jnp.diff(outward)
    rate, wanted = rates[0], wanted & jnp.isfinite(log_mass[0])
    log_first = log_mass[0] + rate * outward[0]
    unit = jnp.maximum(state.sums.log_unit, jnp.where(wanted, lax.stop_gradient(log_mass[0]), -jnp.inf))
    before = _in_units(state.sums, unit)

    table = jnp.concatenate([jnp.ones((1, 4), y.dtype), jax.vmap(function, out_axes=1)(y)])
    newton = [table[:, 0]]
    for order in (1, 2, 3):
        table = jnp.diff(table) / (outward[order:] - outward[:-order])
        newton.append(table[:, 0])
    first, second = 1 / rate - outward[0], 1 / rate - outward[1]
    average = newton[0] + newton[1] * first + newton[2] * (first * second + 1 / rate**2)
    mass = jnp.exp(log_first - unit) / rate
    doubt = jnp.abs(average * (rates[1] / rate - 1)) + jnp.abs(newton[3]) * 6 * (1 / rate + 0.5) ** 3
    usable = wanted & (rate > 0) & jnp.isfinite(mass * doubt)
    value = jnp.where(usable, mass * average, 0)
    matters = wanted & (jnp.exp(log_mass[0] - unit) > jnp.finfo(y.dtype).eps * before.size[0])
    error = jnp.where(usable, mass * doubt, jnp.where(matters, jnp.inf, state.remainder * wanted))
    sums = Sums(unit, before.value + value, before.size + lax.stop_gradient(jnp.abs(value)), before.error + error)
    return state._replace(sums=sums, decay=jnp.where(usable[0], rate, jnp.inf))


def _weigh(log_mass: Array, values: Array, keep_invalid: bool = False) -> Array:
    """Mass times (1, values). Where there is no mass, values and their derivatives may be anything."""
    values = jnp.concatenate([jnp.ones_like(log_mass)[None], values.astype(log_mass.dtype)])
    live = (log_mass > np.log(jnp.finfo(log_mass.dtype).tiny)) & (jnp.isfinite(values) | keep_invalid)
    return jnp.where(live, jnp.exp(log_mass) * values, 0)


def _dot(values: Array, weights: Array) -> Array:
    """Along the nodes. Unlike a matrix product, this fuses with what is around it."""
    return jnp.sum(values * weights, axis=-1)


def _in_units(sums: Sums, log_unit: Array) -> Sums:
    ratio = jnp.exp(sums.log_unit - log_unit)
    return Sums(log_unit, *(ratio * part for part in sums[1:]))


def _cliff(terms: Array) -> Array:
    """The terms at the last node with mass."""
    return _dot(jnp.abs(terms[:, :-1]), (terms[0, :-1] > 0) & (terms[0, 1:] == 0))


def _hides_peak(heights: Array, negligible: Array) -> Array:
    """Whether the log-mass turns so sharply at some node that a hump that matters could lie beside it."""
    here, before, after = heights[1:], heights[:-1], jnp.append(heights[2:], heights[-2])
    drop = here - jnp.minimum(before, after)
    peak = (here > before) & (here > after) & (jnp.isfinite(before) == jnp.isfinite(after))
    return jnp.any(peak & (drop > 3) & (here + 2 * drop > negligible))
