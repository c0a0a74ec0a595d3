"""Sums and integrals against a distribution, by panels that step out from its centre and adapt their length.

A continuous distribution is integrated in x, where t = centre + width * sinh(x) and t maps the support onto the
line. For a discrete distribution x is y itself. The nodes carry no derivatives, so forward mode differentiates under
the integral sign.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from glmjax.backend import control, xp
from glmjax.likelihood.quadrature import modes
from glmjax.likelihood.quadrature.modes import Mode, bounds, from_line, horizon, log_densities, log_stretch, to_line
from glmjax.likelihood.quadrature.panels import LEVELS, NODES, Rule, panel_rule
from glmjax.likelihood.quadrature.sums import Integrand, Sums, continuous_nodes, suffices, trapezoid, weigh, with_atoms
from glmjax.likelihood.row import Distribution

_MAX_STEPS = 700
_MISFIT_SLACK = 1e3  # at a kink, a panel's polynomial strays from the density by many times its estimated error
_SEARCH_REACH = 8.0  # in x: a second hump is sought up to sinh(8), or 1,500, widths away


class Panels(NamedTuple):
    """The accepted panels of an adaptive sum, for sampling."""

    offset: Array  # from the start of the sum
    length: Array
    log_mass: Array  # at each node


class _Marks(NamedTuple):
    """The landmarks as a sum meets them: how far along it each lies, and the log-mass there."""

    offset: Array
    log_mass: Array


class _Stepping(NamedTuple):
    """What the choice of the next panel rests on."""

    step: Array  # the length to try
    retreated: Array  # whether the last panel was rejected
    roughness: Array  # its error over its size
    noise: Array  # the roughness that no shortening removes
    seen: Array  # the log of the size of the sums, counting rejected panels that were roughly right


class AdaptiveSum(NamedTuple):
    """The state of an adaptive sum, and its result."""

    sums: Sums
    offset: Array  # the distance covered
    stepping: _Stepping
    attempts: Array  # the number of panels tried
    accepted: Array  # and of those kept
    remainder: Array  # a bound on what lies beyond
    faded: Array  # whether the terms have died out, which ends the sum
    decay: Array  # the rate at which log-mass falls in t beyond the last node
    panels: Panels | None  # those that were recorded


def origin(distribution: Distribution, mode: Mode) -> Array:
    """The x at which sums start."""
    return xp.round(from_line(distribution, mode.centre)) if distribution.discrete else xp.zeros_like(mode.centre)


def position(distribution: Distribution, mode: Mode, y: Array) -> Array:
    """The x of y."""
    return y if distribution.discrete else xp.arcsinh((to_line(distribution, y) - mode.centre) / mode.width)


def halves(distribution: Distribution, mode: Mode) -> tuple[Array, Array, Array]:
    """Start, direction and length of the sum down from the centre and of the sum up."""
    direction = xp.array([-1, 1], mode.centre.dtype)
    start = origin(distribution, mode) + (xp.minimum(direction, 0) if distribution.discrete else 0 * direction)
    ends = xp.stack(bounds(distribution))
    if distribution.discrete:
        far = min(horizon(distribution), NODES * 2.0**LEVELS)
        return start, direction, direction * (xp.clip(ends, -far, far) - start) + 1
    # Stop where rounding y would begin to blur its distance from the edge.
    blur = xp.finfo(ends.dtype).eps * xp.abs(ends)
    gap = xp.maximum(0.03 * xp.sqrt(blur * xp.abs(ends - from_line(distribution, mode.centre))), 2 * blur)
    last = xp.where(
        xp.isfinite(ends), ends - direction * (gap + 1 / horizon(distribution)), direction * horizon(distribution)
    )
    return start, direction, control.stop_gradient(xp.maximum(direction * position(distribution, mode, last), 0))


def integrate(distribution: Distribution, function: Integrand, mode: Mode) -> Sums:
    """Sums over the whole support, atoms included. The function returns a vector."""

    def adaptively(distribution: Distribution) -> Sums:
        of_halves = control.vmap(lambda *half: adaptive_sum(distribution, mode, function, *half).sums)
        down, up = (Sums(*parts) for parts in zip(*of_halves(*halves(distribution, mode))))
        return with_atoms(distribution, function, down.plus(up))

    if distribution.discrete:
        return adaptively(distribution)
    quick = with_atoms(distribution, function, trapezoid(distribution, function, mode))
    return modes.only_if(~suffices(quick), adaptively, distribution, quick)


def adaptive_sum(
    distribution: Distribution,
    mode: Mode,
    function: Integrand,
    start: Array,
    direction: Array,
    length: Array,
    to_end: Array | bool = True,
    record: int = 0,
) -> AdaptiveSum:
    """Sum from `start` over `length`, and if `to_end` over all beyond. Keep up to `record` panels."""
    dtype = distribution.theta.dtype
    eps = float(xp.finfo(dtype).eps)
    # This bounds the highest coefficients. Where all is smooth, the sum itself is good to about its square.
    accuracy = max(1e-9 if record else 2e-8, 30 * eps)
    unbounded = xp.isinf(xp.where(direction > 0, *bounds(distribution)[::-1]))
    marks = _marks(distribution, mode, start, direction)

    def unfinished(state: AdaptiveSum) -> Array:
        room = state.accepted < record if record else True
        return (state.offset < length) & ~state.faded & (state.attempts < _MAX_STEPS) & room

    def advance(carry: tuple[AdaptiveSum, Panels]) -> tuple[AdaptiveSum, Panels]:
        state, panels = carry
        step, y, log_mass, rule, shortest = _panel(
            distribution, mode, start + direction * state.offset, direction, state.stepping.step, length - state.offset
        )
        heights, summary = control.stop_gradient(log_mass), rule.summary
        unit = xp.maximum(state.sums.log_unit, heights.max())
        before = state.sums.in_units(unit)
        values = control.vmap(function, out_axes=1)(y)
        terms = weigh(log_mass - unit, values)
        fixed = control.stop_gradient(terms)
        products = step * (terms @ summary.T)
        own_size = step * (xp.abs(fixed) @ xp.abs(summary[0]))
        size, error = before.size + own_size, control.stop_gradient(xp.abs(products[:, 1:]).sum(axis=1))

        # What cannot be resolved must not use up the budget, so the tolerance eases. The error still counts.
        spent = xp.maximum(state.attempts / 60 - 2, 16 * (state.accepted / record - 0.5) if record else 0)
        tolerance = accuracy * xp.exp(np.log(10) * xp.maximum(spent, 0).astype(dtype))
        tolerance += 8 * eps * xp.abs(unit)  # far in a tail, the rounding of the log-mass itself
        hidden = _hides_peak(heights, unit + xp.log(eps * size[0] / step))
        if marks is not None:
            nodes = state.offset + rule.nodes * (1 if distribution.discrete else step)
            misfit = _misfit(nodes, rule, fixed[0], marks.offset, xp.exp(marks.log_mass - unit))
            # A count may also be missing. A continuous density that is 0 at one point has lost nothing.
            misfit = xp.abs(misfit) if distribution.discrete else misfit
            hidden |= xp.any(step * misfit > _MISFIT_SLACK * error[0] + tolerance * size[0])
        accept, stepping = _judge(
            state.stepping, step, unit, error, own_size, size, tolerance, hidden, shortest, distribution.discrete
        )

        # Mass at which the function is not a number is left out, and charged to the error.
        invalid = step * xp.where(xp.isfinite(values.sum(axis=0)), 0, fixed[0]) @ xp.abs(summary[0])
        error = error.at[1:].add(xp.where(invalid > 0, invalid / size[0] * (size[1:] + size[0] * eps), 0))
        if not distribution.discrete:
            # So far out, a density that stops has overflowed: the support has not ended.
            remote = xp.abs(y[0]) > 1e8 * (1 + xp.abs(from_line(distribution, mode.centre + direction * mode.width)))
            overflowed = remote & (heights[-1] == -xp.inf) & (fixed[0, 0] < 1e-6 * size[0])
            # A high power of y may still matter where it overflows itself, or where the mass underflows.
            cut_off = remote & (fixed[:, -1] == 0) & (fixed[0, 0] < eps * size[0])
            error += xp.where(overflowed | cut_off, own_size / step, 0)
        sums = Sums(unit, before.value + products[:, 0], size, xp.hypot(before.error, error))

        offset = xp.where(step >= length - state.offset, length, state.offset + step)
        remainder = xp.maximum(xp.abs(fixed[:, -1]), xp.abs(fixed[:, -2])) * (offset if distribution.discrete else 1.0)
        faded = xp.all(remainder <= max(1e-12, eps / 10) * size) & (heights[-1] <= heights[-2])
        # One more stride looks for a second hump. Counts run to a finite end, which may be inflated.
        stride = xp.where(unbounded, 0, length - offset) if distribution.discrete else _SEARCH_REACH + 0.1 - offset
        stepping = stepping._replace(
            step=xp.where(accept & faded & ~state.stepping.retreated, xp.maximum(stepping.step, stride), stepping.step)
        )
        faded &= unbounded if distribution.discrete else offset >= _SEARCH_REACH
        if marks is not None and not record:
            # The steep foot of a far hump stays rough when it is shortened, but is no sign of noise in the hump.
            calm = xp.minimum(stepping.noise, state.stepping.noise)
            stepping = stepping._replace(noise=xp.where(error <= tolerance * size, calm, stepping.noise))
        if marks is not None:
            beyond = xp.exp(marks.log_mass - unit) * (marks.offset if distribution.discrete else 1.0)
            faded &= ~xp.any((marks.offset >= offset) & (beyond > max(1e-11, eps) * size[0]))
        if record:
            new = Panels(state.offset, step, heights)
            panels = jax.tree.map(lambda kept, row: kept.at[state.accepted].set(row), panels, new)
        moved = state._replace(sums=sums, offset=offset, accepted=state.accepted + 1, remainder=remainder, faded=faded)
        kept = control.choose(accept, moved, state)
        return kept._replace(stepping=stepping, attempts=state.attempts + 1), panels

    zero, count, no = xp.zeros((), dtype), xp.zeros((), int), xp.zeros((), bool)
    zeros = xp.zeros(1 + control.zeros_from(function, zero).size, dtype)
    panels = Panels(xp.zeros(record, dtype), xp.zeros(record, dtype), xp.zeros((record, NODES), dtype))
    spread = mode.width * xp.exp(log_stretch(distribution, mode.centre))
    stepping = _Stepping(
        xp.maximum(4 * spread, NODES) if distribution.discrete else zero + 1.7, no, zeros, zeros, zeros - xp.inf
    )
    empty = Sums(zero + xp.finfo(dtype).min, zeros, zeros, zeros)
    state = AdaptiveSum(empty, zero, stepping, count, count, zeros, no, zero, None)
    state, panels = control.while_loop(lambda carry: unfinished(carry[0]), advance, (state, panels))

    arrived = state.offset >= length
    if distribution.discrete or (distribution.low is None and distribution.high is None):
        beyond = xp.where(to_end & unbounded, 10 * state.remainder, 0)
        state = state._replace(sums=state.sums._replace(error=state.sums.error + beyond))
    else:
        edge = mode.centre + mode.width * xp.sinh(start + direction * length)
        state = _extrapolate(distribution, function, state, edge, direction, to_end & arrived & ~state.faded)
    error = xp.where(arrived | state.faded, state.sums.error + 4 * eps * state.sums.size, xp.inf)
    return state._replace(sums=state.sums._replace(error=control.stop_gradient(error)), panels=panels)


def _marks(distribution: Distribution, mode: Mode, start: Array, direction: Array) -> _Marks | None:
    if distribution.landmarks is None:
        return None
    if distribution.discrete:
        # Beyond 1/eps integers merge, and differences of log-gamma functions are noise.
        x = xp.where(
            xp.abs(distribution.landmarks) < 1 / xp.finfo(start.dtype).eps, xp.round(distribution.landmarks), xp.nan
        )
        log_mass = log_densities(distribution, x)
    else:
        x = position(distribution, mode, modes.just_above(distribution, distribution.landmarks))
        log_mass = continuous_nodes(distribution, mode, xp.exp(x))[1]
    return control.stop_gradient(_Marks(direction * (x - start), log_mass))


def _misfit(nodes: Array, rule: Rule, values: Array, points: Array, wanted: Array) -> Array:
    """By how much the wanted values exceed the polynomial through the nodes, at the points that lie among these."""
    weights = rule.barycentric / (points[:, None] - nodes)
    return xp.where((points > nodes[0]) & (points < nodes[-1]), wanted - weights @ values / weights.sum(axis=1), 0)


def _panel(
    distribution: Distribution, mode: Mode, here: Array, direction: Array, step: Array, room: Array
) -> tuple[Array, Array, Array, Rule, Array]:
    """The next panel: its length, nodes, log-masses and rule, and whether it is as short as can be."""
    rule = jax.tree.map(lambda part: xp.asarray(part, here.dtype), panel_rule(distribution.discrete))
    step, eps = xp.minimum(step, room), xp.finfo(here.dtype).eps
    if distribution.discrete:
        level = panel_level(step)
        rule = Rule(*(part[level] for part in rule))
        step = rule.nodes[-1] + 1
        y = here + direction * rule.nodes
        log_mass = xp.where(rule.nodes < room, log_densities(distribution, y), -xp.inf)
        return step, y, log_mass, rule, (level == 0) | (step < 100 * eps * xp.abs(here))
    rule = Rule(*(part[0] for part in rule))
    y, log_mass = continuous_nodes(distribution, mode, xp.exp(here + direction * step * rule.nodes))
    shortest = (step < 8 * eps * (1 + xp.abs(here))) | (xp.abs(y[-1] - y[0]) < 200 * eps * xp.abs(y[0]))
    return step, y, log_mass, rule, shortest


def _judge(
    stepping: _Stepping,
    step: Array,
    unit: Array,
    error: Array,
    own_size: Array,
    size: Array,
    tolerance: Array,
    hidden: Array,
    shortest: Array,
    discrete: bool,
) -> tuple[Array, _Stepping]:
    """Whether to accept a panel, and how long to make the next."""
    roughness = xp.where(error > 0, error / own_size, 0)
    seen = xp.where(roughness < 0.01, xp.maximum(stepping.seen, unit + xp.log(size)), stepping.seen)
    allowed = tolerance * xp.maximum(size, xp.exp(seen - unit)) + 4 * stepping.noise * own_size
    excess = xp.max(xp.where(error > 0, error / allowed, 0))
    accept = shortest | ((excess <= 1) & ~hidden)
    # Roughness that is slight, and that shortening did not cure, is rounding noise in the user's function.
    incurable = stepping.retreated & (roughness > stepping.roughness / 10) & (roughness < 1e-3)
    noise = xp.where(incurable, roughness, xp.minimum(stepping.noise, 4 * roughness))
    factor = xp.clip(xp.exp(xp.log(excess) / -14), 0.3, xp.where(stepping.retreated, 1.0, 4.0))
    if discrete:
        # Panels come in powers of two, so what was not used of the step is kept.
        onward = xp.minimum(xp.maximum(step, stepping.step) * xp.maximum(factor, 1.2), 8 * step)
    else:
        onward = step * xp.maximum(factor, 1.0)
    step = xp.where(accept, onward, step * xp.minimum(factor, 0.5))
    return accept, _Stepping(step, ~accept, roughness, xp.where(accept, noise, stepping.noise), seen)


def panel_level(length: Array) -> Array:
    """The level of the longest panel of a sum that fits in this length."""
    return xp.clip(xp.frexp(xp.floor((length + 0.5) / NODES))[1] - 1, 0, LEVELS - 1)


def _extrapolate(
    distribution: Distribution, function: Integrand, state: AdaptiveSum, edge: Array, direction: Array, wanted: Array
) -> AdaptiveSum:
    """Add what floating point cannot reach, between t = edge and the end of the support.

    Where the density goes as a power of the distance, log-mass and score are linear in t, and products of
    scores are quadratic. Four points give those polynomials, and a measure of how well they hold.
    """
    y = from_line(distribution, edge - direction * xp.arange(4, dtype=edge.dtype))
    t = to_line(distribution, y)
    outward = direction * (t - edge)
    log_mass = log_densities(distribution, y) + log_stretch(distribution, t)
    rates = -xp.diff(log_mass) / xp.diff(outward)
    rate, wanted = rates[0], wanted & xp.isfinite(log_mass[0])
    log_first = log_mass[0] + rate * outward[0]
    unit = xp.maximum(state.sums.log_unit, xp.where(wanted, control.stop_gradient(log_mass[0]), -xp.inf))
    before = state.sums.in_units(unit)

    table = xp.concatenate([xp.ones((1, 4), y.dtype), control.vmap(function, out_axes=1)(y)])
    newton = [table[:, 0]]
    for order in (1, 2, 3):
        table = xp.diff(table) / (outward[order:] - outward[:-order])
        newton.append(table[:, 0])
    first, second = 1 / rate - outward[0], 1 / rate - outward[1]
    average = newton[0] + newton[1] * first + newton[2] * (first * second + 1 / rate**2)
    mass = xp.exp(log_first - unit) / rate
    doubt = xp.abs(average * (rates[1] / rate - 1)) + xp.abs(newton[3]) * 6 * (1 / rate + 0.5) ** 3
    usable = wanted & (mass > 0) & xp.isfinite(mass * doubt)
    value = xp.where(usable, mass * average, 0)
    matters = wanted & (xp.exp(log_mass[0] - unit) > xp.finfo(y.dtype).eps * before.size[0])
    error = xp.where(usable, mass * doubt, xp.where(matters, xp.inf, state.remainder * wanted))
    sums = Sums(unit, before.value + value, before.size + control.stop_gradient(xp.abs(value)), before.error + error)
    return state._replace(sums=sums, decay=xp.where(usable[0], rate, xp.inf))


def _hides_peak(heights: Array, negligible: Array) -> Array:
    """Whether the log-mass turns so sharply at some node that a hump that matters could lie beside it."""
    here, before, after = heights[1:], heights[:-1], xp.append(heights[2:], heights[-2])
    drop = here - xp.minimum(before, after)
    peak = (here > before) & (here > after) & (xp.isfinite(before) == xp.isfinite(after))
    return xp.any(peak & (drop > 3) & (here + 2 * drop > negligible))
