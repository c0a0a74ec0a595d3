"""A table of a distribution's CDF, and its inverse at many points at little cost."""

from functools import partial
from typing import NamedTuple

import jax
from jax import Array

from glmjax.backend import control, xp
from glmjax.likelihood.expectations.expectation import ACCURACY
from glmjax.likelihood.quadrature.adaptive import adaptive_sum, halves, panel_level
from glmjax.likelihood.quadrature.modes import Mode, bounds, from_line, locate
from glmjax.likelihood.quadrature.panels import NODES, panel_rule
from glmjax.likelihood.quadrature.sums import log_atoms, nothing
from glmjax.likelihood.row import Distribution

_PANELS = 64  # on each side of the centre


class InversionTable(NamedTuple):
    """A table of the CDF on each side of the centre. The side is the first axis of all but mode, atoms and error."""

    mode: Mode
    start: Array  # where the side begins
    used: Array  # the number of knots
    cumulative: Array  # the probability between the centre and each knot
    knots: Array  # distance from the centre, and the derivative of `cumulative` in it
    total: Array  # the probability of the side
    decay: Array  # the rate at which log-mass falls beyond the last knot
    atoms: Array  # their probabilities
    error: Array  # in probability


def tabulate(distribution: Distribution) -> InversionTable:
    """The nodes of an adaptive sum or integral, with the probability up to each."""
    # More hints would change the last digits of seeded draws, on which stored studies depend.
    mode, dtype = locate(distribution, any_unit=False), distribution.theta.dtype
    starts, directions, lengths = halves(distribution, mode)
    of_side = partial(adaptive_sum, distribution, mode, nothing, record=_PANELS)
    sides = control.vmap(of_side)(starts, directions, lengths)
    assert sides.panels is not None
    offset, length = sides.panels.offset, sides.panels.length
    used = xp.arange(_PANELS) < sides.accepted[:, None]
    mass = xp.where(used[..., None], xp.exp(sides.panels.log_mass), 0)
    rule = jax.tree.map(lambda part: xp.asarray(part, dtype), panel_rule(distribution.discrete))
    if distribution.discrete:
        # A panel at a time, since each has matrices of its own.
        level = panel_level(length)
        matrices = xp.stack([rule.cumulative, rule.slope], axis=1)
        both = control.vmap(partial(control.map, lambda panel: xp.sum(matrices[panel[0]] * panel[1], axis=-1)))(
            (level, mass)
        )
        within, slope, distance = both[:, :, 0], both[:, :, 1], rule.nodes[level]
    else:
        within, slope, distance = mass @ rule.cumulative[0].T, mass, rule.nodes[0] * length[..., None]
    within, distance = length[..., None] * within, offset[..., None] + distance
    before = xp.cumsum(within[..., -1], axis=1) - within[..., -1]
    cumulative = (before[..., None] + within).reshape(2, -1)

    units, atoms = xp.exp(sides.sums.log_unit), xp.exp(log_atoms(distribution))
    total = units * sides.sums.value[:, 0]
    error = xp.sum(units * sides.sums.error[:, 0]) + xp.abs(total.sum() + atoms.sum() - 1)
    knots = xp.stack([distance, slope], axis=-1).reshape(2, -1, 2)
    return InversionTable(mode, starts, sides.accepted * NODES, cumulative, knots, total, sides.decay, atoms, error)


def invert(distribution: Distribution, table: InversionTable, uniform: Array) -> Array:
    """The draws that these uniform numbers stand for, or NaN if they cannot be trusted."""
    # No feasible number of draws could reveal an error in probability of 100 times the usual bar.
    return xp.where(table.error < min(100 * ACCURACY, 0.01), _look_up(distribution, table, uniform), xp.nan)


def _look_up(distribution: Distribution, table: InversionTable, uniform: Array) -> Array:
    """Invert the tabulated CDF, by bisection among the knots and then a monotone cubic between two."""
    on_atoms = table.atoms.sum()
    signed = uniform * (table.total.sum() + on_atoms) - on_atoms - table.total[0]
    upper, wanted = signed >= 0, xp.abs(signed)

    def of_side(pair: Array) -> Array:
        return xp.where(upper, pair[1], pair[0])

    base, used = xp.where(upper, _PANELS * NODES, 0), of_side(table.used)
    cumulative, knots = table.cumulative.ravel(), table.knots.reshape(-1, 2)

    def halve(step: Array, passed: Array) -> Array:
        ahead = passed + (1 << ((_PANELS * NODES).bit_length() - 1 - step))
        below = cumulative.at[base + xp.minimum(ahead, used) - 1].get(mode="clip") < wanted
        return xp.where(below & (ahead <= used), ahead, passed)

    passed = control.fori_loop(0, (_PANELS * NODES).bit_length(), halve, xp.zeros_like(used))
    left, right = base + xp.maximum(passed - 1, 0), base + xp.minimum(passed, used - 1)
    near, far = knots[left], knots[right]
    gap, rise = far[..., 0] - near[..., 0], cumulative[right] - cumulative[left]
    share = xp.where(rise > 0, (wanted - cumulative[left]) / rise, 0)
    first, last = (xp.clip(xp.nan_to_num(rise / (gap * knot[..., 1])), 0, 3) for knot in (near, far))
    curve = share + share * (1 - share) * ((first - 1) * (1 - share) - (last - 1) * share)
    distance, direction = near[..., 0] + gap * curve, xp.where(upper, 1, -1)
    low, high = bounds(distribution)
    if distribution.discrete:
        distance = xp.minimum(xp.maximum(xp.ceil(distance), near[..., 0] + 1), far[..., 0])
        return xp.clip(of_side(table.start) + direction * distance, low, high)

    grown = xp.exp(distance)
    outward = table.mode.width * (grown - 1 / grown) / 2
    if distribution.low is not None or distribution.high is not None:
        # Past the last knot, the mass falls exponentially in t.
        left_over = (of_side(table.total) - wanted) / (of_side(table.total) - cumulative[left])
        outward -= xp.where((passed == used) & (left_over > 0), xp.log(left_over) / of_side(table.decay), 0)
    draws = from_line(distribution, table.mode.centre + direction * outward)
    tiny = xp.finfo(draws.dtype).tiny
    draws = xp.clip(draws, xp.nextafter(low, high) + tiny, xp.nextafter(high, low) - tiny)
    for index, atom in reversed(list(enumerate(distribution.atoms))):
        draws = xp.where(signed < -table.total[0] - table.atoms[index + 1 :].sum(), atom, draws)
    return draws
