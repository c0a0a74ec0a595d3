"""Sums and integrals against a law, by panels that march out from its centre and adapt their length.

A continuous law is integrated in x, where t = centre + width * sinh(x) and t maps the support onto the
line. For a discrete law x is y itself. The nodes carry no derivatives, so forward mode differentiates under
the integral sign.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax.likelihood.law import Law
from glmjax.likelihood.locating import (
    Bulk,
    bounds,
    from_line,
    horizon,
    just_above,
    log_densities,
    log_stretch,
    only_if,
    to_line,
)
from glmjax.likelihood.panels import LEVELS, NODES, Rule, panel_rule
from glmjax.likelihood.sums import Integrand, Sums, continuous_nodes, weigh, with_atoms
from glmjax.likelihood.trapezoid import suffices, trapezoid

_MAX_STEPS = 700
_MISFIT_SLACK = 1e3  # at a kink, a panel's polynomial strays from the density by many times its estimated error
_SEARCH_REACH = 8.0  # in x: a second hump is sought up to sinh(8), or 1,500, widths away


class Panels(NamedTuple):
    """The accepted panels of a march, for sampling."""

    offset: Array
    length: Array
    log_mass: Array


class _Control(NamedTuple):
    """What the choice of the next panel rests on."""

    step: Array
    retreated: Array  # whether the last panel was rejected
    roughness: Array  # its error over its size
    noise: Array  # the roughness that no shortening removes
    seen: Array  # the log of the size of the sums, counting rejected panels that were roughly right


class March(NamedTuple):
    """The state of a march, and its result."""

    sums: Sums
    offset: Array  # the distance covered
    control: _Control
    attempts: Array
    accepted: Array
    remainder: Array  # a bound on what lies beyond
    faded: Array
    decay: Array  # the rate at which log-mass falls in t beyond the last node
    panels: Panels | None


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
    gap = jnp.maximum(0.03 * jnp.sqrt(blur * jnp.abs(ends - from_line(law, bulk.centre))), 2 * blur)
    last = jnp.where(jnp.isfinite(ends), ends - direction * (gap + 1 / horizon(law)), direction * horizon(law))
    return start, direction, lax.stop_gradient(jnp.maximum(direction * position(law, bulk, last), 0))


def integrate(law: Law, function: Integrand, bulk: Bulk) -> Sums:
    """Sums over the whole support, atoms included. The function returns a vector."""

    def by_marching(law: Law) -> Sums:
        both = jax.vmap(lambda *half: march(law, bulk, function, *half).sums)(*halves(law, bulk))
        down, up = (Sums(*parts) for parts in zip(*both))
        return with_atoms(law, function, down.plus(up))

    if law.discrete:
        return by_marching(law)
    quick = with_atoms(law, function, trapezoid(law, function, bulk))
    return only_if(~suffices(quick), by_marching, law, quick)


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
    # This bounds the highest coefficients. Where all is smooth, the sum itself is good to about its square.
    accuracy = max(1e-9 if record else 2e-8, 30 * eps)
    unbounded = jnp.isinf(jnp.where(direction > 0, *bounds(law)[::-1]))
    marks = _marks(law, bulk, start, direction)

    def unfinished(state: March) -> Array:
        room = state.accepted < record if record else True
        return (state.offset < length) & ~state.faded & (state.attempts < _MAX_STEPS) & room

    def advance(carry: tuple[March, Panels]) -> tuple[March, Panels]:
        state, panels = carry
        step, y, log_mass, rule, shortest = _panel(
            law, bulk, start + direction * state.offset, direction, state.control.step, length - state.offset
        )
        heights, summary = lax.stop_gradient(log_mass), rule.summary
        unit = jnp.maximum(state.sums.log_unit, heights.max())
        before = state.sums.in_units(unit)
        values = jax.vmap(function, out_axes=1)(y)
        terms = weigh(log_mass - unit, values)
        fixed = lax.stop_gradient(terms)
        products = step * (terms @ summary.T)
        own_size = step * (jnp.abs(fixed) @ jnp.abs(summary[0]))
        size, error = before.size + own_size, lax.stop_gradient(jnp.abs(products[:, 1:]).sum(axis=1))

        # What cannot be resolved must not use up the budget, so the tolerance eases. The error still counts.
        spent = jnp.maximum(state.attempts / 60 - 2, 16 * (state.accepted / record - 0.5) if record else 0)
        tolerance = accuracy * jnp.exp(np.log(10) * jnp.maximum(spent, 0).astype(dtype))
        tolerance += 8 * eps * jnp.abs(unit)  # far in a tail, the rounding of the log-mass itself
        hidden = _hides_peak(heights, unit + jnp.log(eps * size[0] / step))
        if marks is not None:
            nodes = state.offset + rule.nodes * (1 if law.discrete else step)
            misfit = _misfit(nodes, rule, fixed[0], marks[0], jnp.exp(marks[1] - unit))
            # A count may also be missing. A continuous density that is 0 at one point has lost nothing.
            misfit = jnp.abs(misfit) if law.discrete else misfit
            hidden |= jnp.any(step * misfit > _MISFIT_SLACK * error[0] + tolerance * size[0])
        accept, control = _judge(
            state.control, step, unit, error, own_size, size, tolerance, hidden, shortest, law.discrete
        )

        # Mass at which the function is not a number is left out, and charged to the error.
        invalid = step * jnp.where(jnp.isfinite(values.sum(axis=0)), 0, fixed[0]) @ jnp.abs(summary[0])
        error = error.at[1:].add(jnp.where(invalid > 0, invalid / size[0] * (size[1:] + size[0] * eps), 0))
        if not law.discrete:
            # So far out, a density that stops has overflowed: the support has not ended.
            remote = jnp.abs(y[0]) > 1e8 * (1 + jnp.abs(from_line(law, bulk.centre + direction * bulk.width)))
            overflowed = remote & (heights[-1] == -jnp.inf) & (fixed[0, 0] < 1e-6 * size[0])
            error += jnp.where(overflowed, own_size / step, 0)
        sums = Sums(unit, before.value + products[:, 0], size, jnp.hypot(before.error, error))

        offset = jnp.where(step >= length - state.offset, length, state.offset + step)
        remainder = jnp.maximum(jnp.abs(fixed[:, -1]), jnp.abs(fixed[:, -2])) * (offset if law.discrete else 1.0)
        faded = jnp.all(remainder <= max(1e-12, eps / 10) * size) & (heights[-1] <= heights[-2])
        # One more stride looks for a second hump. Counts run to a finite end, which may be inflated.
        stride = jnp.where(unbounded, 0, length - offset) if law.discrete else _SEARCH_REACH + 0.1 - offset
        control = control._replace(
            step=jnp.where(accept & faded & ~state.control.retreated, jnp.maximum(control.step, stride), control.step)
        )
        faded &= unbounded if law.discrete else offset >= _SEARCH_REACH
        if marks is not None and not record:
            # The steep foot of a far hump stays rough when it is shortened, but is no sign of noise in the hump.
            noise = jnp.where(error <= tolerance * size, jnp.minimum(control.noise, state.control.noise), control.noise)
            control = control._replace(noise=noise)
        if marks is not None:
            beyond = jnp.exp(marks[1] - unit) * (marks[0] if law.discrete else 1.0)
            faded &= ~jnp.any((marks[0] >= offset) & (beyond > max(1e-11, eps) * size[0]))
        if record:
            new = Panels(state.offset, step, heights)
            panels = jax.tree.map(lambda kept, row: kept.at[state.accepted].set(row), panels, new)
        moved = state._replace(sums=sums, offset=offset, accepted=state.accepted + 1, remainder=remainder, faded=faded)
        kept = jax.tree.map(lambda new, old: jnp.where(accept, new, old), moved, state)
        return kept._replace(control=control, attempts=state.attempts + 1), panels

    zero, count, no = jnp.zeros((), dtype), jnp.zeros((), int), jnp.zeros((), bool)
    zeros = jnp.zeros(1 + jax.eval_shape(function, zero).size, dtype)
    panels = Panels(jnp.zeros(record, dtype), jnp.zeros(record, dtype), jnp.zeros((record, NODES), dtype))
    spread = bulk.width * jnp.exp(log_stretch(law, bulk.centre))
    control = _Control(
        jnp.maximum(4 * spread, NODES) if law.discrete else zero + 1.7, no, zeros, zeros, zeros - jnp.inf
    )
    empty = Sums(zero + jnp.finfo(dtype).min, zeros, zeros, zeros)
    state = March(empty, zero, control, count, count, zeros, no, zero, None)
    state, panels = lax.while_loop(lambda carry: unfinished(carry[0]), advance, (state, panels))

    arrived = state.offset >= length
    if law.discrete or (law.low is None and law.high is None):
        beyond = jnp.where(to_end & unbounded, 10 * state.remainder, 0)
        state = state._replace(sums=state.sums._replace(error=state.sums.error + beyond))
    else:
        edge = bulk.centre + bulk.width * jnp.sinh(start + direction * length)
        state = _extrapolate(law, function, state, edge, direction, to_end & arrived & ~state.faded)
    error = jnp.where(arrived | state.faded, state.sums.error + 4 * eps * state.sums.size, jnp.inf)
    return state._replace(sums=state.sums._replace(error=lax.stop_gradient(error)), panels=panels)


def _marks(law: Law, bulk: Bulk, start: Array, direction: Array) -> tuple[Array, Array] | None:
    """How far along the march each landmark lies, and the log-mass there."""
    if law.landmarks is None:
        return None
    if law.discrete:
        # Beyond 1/eps integers merge, and differences of log-gamma functions are noise.
        x = jnp.where(jnp.abs(law.landmarks) < 1 / jnp.finfo(start.dtype).eps, jnp.round(law.landmarks), jnp.nan)
        log_mass = log_densities(law, x)
    else:
        x = position(law, bulk, just_above(law, law.landmarks))
        log_mass = continuous_nodes(law, bulk, jnp.exp(x))[1]
    return lax.stop_gradient((direction * (x - start), log_mass))


def _misfit(nodes: Array, rule: Rule, values: Array, points: Array, wanted: Array) -> Array:
    """By how much the wanted values exceed the polynomial through the nodes, at the points that lie among these."""
    weights = rule.barycentric / (points[:, None] - nodes)
    return jnp.where((points > nodes[0]) & (points < nodes[-1]), wanted - weights @ values / weights.sum(axis=1), 0)


def _panel(
    law: Law, bulk: Bulk, here: Array, direction: Array, step: Array, room: Array
) -> tuple[Array, Array, Array, Rule, Array]:
    """The next panel: its length, nodes, log-masses and rule, and whether it is as short as can be."""
    rule = jax.tree.map(lambda part: jnp.asarray(part, here.dtype), panel_rule(law.discrete))
    step, eps = jnp.minimum(step, room), jnp.finfo(here.dtype).eps
    if law.discrete:
        level = panel_level(step)
        rule = Rule(*(part[level] for part in rule))
        step = rule.nodes[-1] + 1
        y = here + direction * rule.nodes
        log_mass = jnp.where(rule.nodes < room, log_densities(law, y), -jnp.inf)
        return step, y, log_mass, rule, (level == 0) | (step < 100 * eps * jnp.abs(here))
    rule = Rule(*(part[0] for part in rule))
    y, log_mass = continuous_nodes(law, bulk, jnp.exp(here + direction * step * rule.nodes))
    shortest = (step < 8 * eps * (1 + jnp.abs(here))) | (jnp.abs(y[-1] - y[0]) < 200 * eps * jnp.abs(y[0]))
    return step, y, log_mass, rule, shortest


def _judge(
    control: _Control,
    step: Array,
    unit: Array,
    error: Array,
    own_size: Array,
    size: Array,
    tolerance: Array,
    hidden: Array,
    shortest: Array,
    discrete: bool,
) -> tuple[Array, _Control]:
    """Whether to accept a panel, and how long to make the next."""
    roughness = jnp.where(error > 0, error / own_size, 0)
    seen = jnp.where(roughness < 0.01, jnp.maximum(control.seen, unit + jnp.log(size)), control.seen)
    allowed = tolerance * jnp.maximum(size, jnp.exp(seen - unit)) + 4 * control.noise * own_size
    excess = jnp.max(jnp.where(error > 0, error / allowed, 0))
    accept = shortest | ((excess <= 1) & ~hidden)
    # Roughness that is slight, and that shortening did not cure, is rounding noise in the user's function.
    incurable = control.retreated & (roughness > control.roughness / 10) & (roughness < 1e-3)
    noise = jnp.where(incurable, roughness, jnp.minimum(control.noise, 4 * roughness))
    factor = jnp.clip(jnp.exp(jnp.log(excess) / -14), 0.3, jnp.where(control.retreated, 1.0, 4.0))
    if discrete:
        # Panels come in powers of two, so what was not used of the step is kept.
        onward = jnp.minimum(jnp.maximum(step, control.step) * jnp.maximum(factor, 1.2), 8 * step)
    else:
        onward = step * jnp.maximum(factor, 1.0)
    step = jnp.where(accept, onward, step * jnp.minimum(factor, 0.5))
    return accept, _Control(step, ~accept, roughness, jnp.where(accept, noise, control.noise), seen)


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
    before = state.sums.in_units(unit)

    table = jnp.concatenate([jnp.ones((1, 4), y.dtype), jax.vmap(function, out_axes=1)(y)])
    newton = [table[:, 0]]
    for order in (1, 2, 3):
        table = jnp.diff(table) / (outward[order:] - outward[:-order])
        newton.append(table[:, 0])
    first, second = 1 / rate - outward[0], 1 / rate - outward[1]
    average = newton[0] + newton[1] * first + newton[2] * (first * second + 1 / rate**2)
    mass = jnp.exp(log_first - unit) / rate
    doubt = jnp.abs(average * (rates[1] / rate - 1)) + jnp.abs(newton[3]) * 6 * (1 / rate + 0.5) ** 3
    usable = wanted & (mass > 0) & jnp.isfinite(mass * doubt)
    value = jnp.where(usable, mass * average, 0)
    matters = wanted & (jnp.exp(log_mass[0] - unit) > jnp.finfo(y.dtype).eps * before.size[0])
    error = jnp.where(usable, mass * doubt, jnp.where(matters, jnp.inf, state.remainder * wanted))
    sums = Sums(unit, before.value + value, before.size + lax.stop_gradient(jnp.abs(value)), before.error + error)
    return state._replace(sums=sums, decay=jnp.where(usable[0], rate, jnp.inf))


def _hides_peak(heights: Array, negligible: Array) -> Array:
    """Whether the log-mass turns so sharply at some node that a hump that matters could lie beside it."""
    here, before, after = heights[1:], heights[:-1], jnp.append(heights[2:], heights[-2])
    drop = here - jnp.minimum(before, after)
    peak = (here > before) & (here > after) & (jnp.isfinite(before) == jnp.isfinite(after))
    return jnp.any(peak & (drop > 3) & (here + 2 * drop > negligible))
