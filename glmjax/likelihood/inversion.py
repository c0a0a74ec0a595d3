"""A table of a law's distribution function, and its inverse at many points at little cost."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from glmjax.likelihood.expectation import ACCURACY
from glmjax.likelihood.law import Law
from glmjax.likelihood.locating import Bulk, bounds, from_line, locate
from glmjax.likelihood.panels import NODES, panel_rule
from glmjax.likelihood.quadrature import halves, march, panel_level
from glmjax.likelihood.sums import log_atoms, nothing

_PANELS = 64  # on each side of the centre


class Table(NamedTuple):
    """Knots on each side of the centre: the first axis of all but `bulk`, `atoms` and `error` is the side."""

    bulk: Bulk
    start: Array
    used: Array  # the number of knots
    cumulative: Array  # the probability between the centre and each knot
    knots: Array  # distance from the centre, and the derivative of `cumulative` in it
    total: Array
    decay: Array
    atoms: Array  # their probabilities
    error: Array


def tabulate(law: Law) -> Table:
    """The nodes of an adaptive sum or integral, with the probability up to each."""
    # More hints would change the last digits of seeded draws, on which stored studies depend.
    bulk, dtype = locate(law, any_unit=False), law.theta.dtype
    starts, directions, lengths = halves(law, bulk)
    sides = jax.vmap(partial(march, law, bulk, nothing, record=_PANELS))(starts, directions, lengths)
    assert sides.panels is not None
    offset, length, log_mass = sides.panels
    used = jnp.arange(_PANELS) < sides.accepted[:, None]
    mass = jnp.where(used[..., None], jnp.exp(log_mass), 0)
    rule = jax.tree.map(lambda part: jnp.asarray(part, dtype), panel_rule(law.discrete))
    if law.discrete:
        # A panel at a time, since each has matrices of its own.
        level = panel_level(length)
        matrices = jnp.stack([rule.cumulative, rule.slope], axis=1)
        both = jax.vmap(partial(lax.map, lambda panel: jnp.sum(matrices[panel[0]] * panel[1], axis=-1)))((level, mass))
        within, slope, distance = both[:, :, 0], both[:, :, 1], rule.nodes[level]
    else:
        within, slope, distance = mass @ rule.cumulative[0].T, mass, rule.nodes[0] * length[..., None]
    within, distance = length[..., None] * within, offset[..., None] + distance
    before = jnp.cumsum(within[..., -1], axis=1) - within[..., -1]
    cumulative = (before[..., None] + within).reshape(2, -1)

    units, atoms = jnp.exp(sides.sums.log_unit), jnp.exp(log_atoms(law))
    total = units * sides.sums.value[:, 0]
    error = jnp.sum(units * sides.sums.error[:, 0]) + jnp.abs(total.sum() + atoms.sum() - 1)
    knots = jnp.stack([distance, slope], axis=-1).reshape(2, -1, 2)
    return Table(bulk, starts, sides.accepted * NODES, cumulative, knots, total, sides.decay, atoms, error)


def invert(law: Law, table: Table, uniform: Array) -> Array:
    """The draws that these uniform numbers stand for, or NaN if they cannot be trusted."""
    # No feasible number of draws could reveal an error in probability of 100 times the usual bar.
    return jnp.where(table.error < min(100 * ACCURACY, 0.01), _look_up(law, table, uniform), jnp.nan)


def _look_up(law: Law, table: Table, uniform: Array) -> Array:
    """Bisection among the knots, then a monotone cubic between two."""
    on_atoms = table.atoms.sum()
    signed = uniform * (table.total.sum() + on_atoms) - on_atoms - table.total[0]
    upper, wanted = signed >= 0, jnp.abs(signed)

    def of_side(pair: Array) -> Array:
        return jnp.where(upper, pair[1], pair[0])

    base, used = jnp.where(upper, _PANELS * NODES, 0), of_side(table.used)
    cumulative, knots = table.cumulative.ravel(), table.knots.reshape(-1, 2)

    def halve(step: Array, passed: Array) -> Array:
        ahead = passed + (1 << ((_PANELS * NODES).bit_length() - 1 - step))
        below = cumulative.at[base + jnp.minimum(ahead, used) - 1].get(mode="clip") < wanted
        return jnp.where(below & (ahead <= used), ahead, passed)

    passed = lax.fori_loop(0, (_PANELS * NODES).bit_length(), halve, jnp.zeros_like(used))
    left, right = base + jnp.maximum(passed - 1, 0), base + jnp.minimum(passed, used - 1)
    near, far = knots[left], knots[right]
    gap, rise = far[..., 0] - near[..., 0], cumulative[right] - cumulative[left]
    share = jnp.where(rise > 0, (wanted - cumulative[left]) / rise, 0)
    first, last = (jnp.clip(jnp.nan_to_num(rise / (gap * knot[..., 1])), 0, 3) for knot in (near, far))
    curve = share + share * (1 - share) * ((first - 1) * (1 - share) - (last - 1) * share)
    distance, direction = near[..., 0] + gap * curve, jnp.where(upper, 1, -1)
    low, high = bounds(law)
    if law.discrete:
        distance = jnp.minimum(jnp.maximum(jnp.ceil(distance), near[..., 0] + 1), far[..., 0])
        return jnp.clip(of_side(table.start) + direction * distance, low, high)

    grown = jnp.exp(distance)
    outward = table.bulk.width * (grown - 1 / grown) / 2
    if law.low is not None or law.high is not None:
        # Past the last knot, the mass falls exponentially in t.
        left_over = (of_side(table.total) - wanted) / (of_side(table.total) - cumulative[left])
        outward -= jnp.where((passed == used) & (left_over > 0), jnp.log(left_over) / of_side(table.decay), 0)
    draws = from_line(law, table.bulk.centre + direction * outward)
    tiny = jnp.finfo(draws.dtype).tiny
    draws = jnp.clip(draws, jnp.nextafter(low, high) + tiny, jnp.nextafter(high, low) - tiny)
    for index, atom in reversed(list(enumerate(law.atoms))):
        draws = jnp.where(signed < -table.total[0] - table.atoms[index + 1 :].sum(), atom, draws)
    return draws
