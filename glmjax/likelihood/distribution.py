"""The distribution function of a law, and its inverse.

These need the normalising constant, so a total mass other than 1 counts as error.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from glmjax.likelihood.law import Law
from glmjax.likelihood.locating import Bulk, bounds, from_line, locate, log_densities, log_stretch
from glmjax.likelihood.quadrature import halves, march, origin, position
from glmjax.likelihood.sums import log_atoms, nothing
from glmjax.likelihood.supports import is_among


def cdf(law: Law, y: Array) -> tuple[Array, Array]:
    """P(Y <= y), and its relative error."""
    tails, errors = log_tails(law, y, locate(law))
    return jnp.exp(tails[0]), errors[0]


def log_survival(law: Law, y: Array) -> tuple[Array, Array]:
    """log P(Y > y), and its error: absolute, or relative where the log is below -1."""
    tails, errors = log_tails(law, y, locate(law))
    return tails[1], errors[1]


def log_tails(law: Law, y: Array, bulk: Bulk) -> tuple[Array, Array]:
    """The logs of P(Y <= y) and P(Y > y), and their errors. Neither is found by subtraction."""
    y, (low, high) = jnp.asarray(y, law.theta.dtype), bounds(law)
    starts, directions, lengths = halves(law, bulk)
    cut = lax.stop_gradient(jnp.floor(y) if law.discrete else y)
    under, over = (cut < low if law.discrete else cut <= low) | (cut == -jnp.inf), cut >= high
    x = jnp.where(under | over, origin(law, bulk), position(law, bulk, cut))
    side = (x >= starts[1]).astype(int)
    beyond = x + side.astype(x.dtype) if law.discrete else x
    inner = jnp.abs(beyond - starts[side])

    # Three pieces: the half without y, from the centre to y, and from y outward.
    sums = jax.vmap(lambda *piece: march(law, bulk, nothing, *piece).sums)(
        jnp.stack([starts[1 - side], starts[side], beyond]),
        directions[jnp.stack([1 - side, side, side])],
        jnp.stack([lengths[1 - side], inner, jnp.maximum(lengths[side] - inner, 0)]),
        jnp.array([True, False, True]),
    )
    units, masses, errors = sums.log_unit, sums.value[:, 0], sums.error[:, 0]
    outer = jnp.array([False, False, True])
    upper = jnp.where(under | over, under, outer == (side == 1))
    if not law.discrete:
        # The integral from the cut to y is zero, and two Gauss points give its derivatives in y to the fourth.
        points = cut + (y - cut) * (0.5 + jnp.array([-1, 1], y.dtype) / 12**0.5)
        log_density = log_densities(law, points)
        unit = lax.stop_gradient(log_density[0])
        inside = jnp.isfinite(unit) & ~under & ~over
        sliver = jnp.where(inside, (y - cut) * jnp.mean(jnp.exp(log_density - unit)), 0)
        unit, atoms = jnp.where(inside, unit, -jnp.inf), log_atoms(law)
        atom_units = lax.stop_gradient(atoms)
        units = jnp.concatenate([units, jnp.stack([unit, unit]), atom_units])
        masses = jnp.concatenate([masses, jnp.stack([sliver, -sliver]), jnp.exp(atoms - atom_units)])
        errors = jnp.append(errors, jnp.zeros(2 + len(atoms), y.dtype))
        upper = jnp.append(upper, jnp.array([False, True, *(cut < atom for atom in law.atoms)]))

    member = (upper == jnp.array([[False], [True]])) & (units > jnp.finfo(y.dtype).min)
    unit = jnp.max(jnp.where(member, units, -jnp.inf), axis=1)
    mass, error = (jnp.where(member, jnp.exp(units - unit[:, None]) * part, 0).sum(axis=1) for part in (masses, errors))
    empty = mass == 0
    logs = jnp.where(empty, -jnp.inf, unit + jnp.log(mass))
    odds = logs - logs[::-1]
    tails = jnp.where(odds > 0, -jnp.log1p(jnp.exp(-odds)), odds - jnp.log1p(jnp.exp(odds)))
    tails = jnp.where(empty, -jnp.inf, jnp.where(empty[::-1], 0, tails))
    error = jnp.where(empty, 0, error / mass)
    error = (error.sum() * jnp.exp(tails[::-1])) / jnp.maximum(-tails, 1) + jnp.abs(jnp.logaddexp(*logs))
    return jnp.where(jnp.isnan(y), jnp.nan, tails), lax.stop_gradient(error)


def quantile(law: Law, q: Array) -> tuple[Array, Array]:
    """The least y with P(Y <= y) >= q, and the relative error of the smaller tail there."""
    q, bulk, (low, high) = jnp.asarray(q, law.theta.dtype), locate(law), bounds(law)
    interior = (q > 0) & (q < 1)
    level = jnp.where(interior, q, 0.5)
    y, error = lax.stop_gradient(_search(law, bulk, lax.stop_gradient(level)))
    if not law.discrete:
        target = jnp.log(level) - jnp.log1p(-level)
        y = lax.custom_root(
            lambda y: jnp.subtract(*log_tails(law, y, bulk)[0]) - target,
            y,
            lambda _, found: found,
            lambda linear, right: right / linear(jnp.ones_like(right)),
        )
    for atom in law.atoms:
        y = jnp.where(y == atom, atom, y)
        low, high = jnp.minimum(low, atom), jnp.maximum(high, atom)
    return jnp.where(interior, y, jnp.where(q == 0, low, jnp.where(q == 1, high, jnp.nan))), error


def _search(law: Law, bulk: Bulk, q: Array) -> tuple[Array, Array]:
    """Newton's method inside a bracket, on the log of minus the log of the smaller tail: that is nearly straight."""
    eps, (low, high) = jnp.finfo(q.dtype).eps, bounds(law)
    upper = q > 0.5
    sign = jnp.where(upper, -1, 1)
    # A count whose CDF was rounded to q must still be its quantile.
    slack = (4 * eps, 1e4 * eps if eps < 1e-10 else 16 * eps) if law.discrete else (0.0, 0.0)
    target = jnp.log(jnp.where(upper, 1 - q + slack[0], q)) - sign * slack[1]
    spread = bulk.width * jnp.exp(log_stretch(law, bulk.centre)) + 1

    def to_x(y: Array) -> Array:
        return jnp.arcsinh((y - origin(law, bulk)) / spread) if law.discrete else position(law, bulk, y)

    def to_y(x: Array) -> Array:
        if law.discrete:
            return origin(law, bulk) + spread * jnp.sinh(x)
        return from_line(law, bulk.centre + bulk.width * jnp.sinh(x))

    def refine(state: tuple) -> tuple:
        y, below, above, _, _, count = state
        tails, errors = log_tails(law, y, bulk)
        tail, error = jnp.where(upper, tails[1], tails[0]), jnp.where(upper, errors[1], errors[0])
        reached = sign * (tail - target) >= 0
        below, above = (
            jnp.where(reached, below, jnp.maximum(y, below)),
            jnp.where(reached, jnp.minimum(y, above), above),
        )
        x = to_x(y)
        rate = jnp.exp(log_densities(law, y[None])[0] - tail) * jax.jvp(to_y, (x,), (jnp.ones_like(x),))[1]
        step = sign * jnp.log(target / tail) * tail / rate
        limit = 2 + jnp.abs(x)
        ends = to_x(jnp.stack([below, above]))
        middle = jnp.where(jnp.isfinite(ends).all(), ends.mean(), x + jnp.where(reached, -limit, limit))
        middle = jnp.where(jnp.isfinite(middle), middle, 0)
        guess = to_y(x + jnp.clip(step, -limit, limit))
        # Every fourth step of a long search halves the bracket, in case Newton's steps only creep.
        trusted = (guess > below) & (guess < above) & ((count < 12) | (count % 4 > 0))
        guess = jnp.where(trusted, guess, to_y(middle))
        if law.discrete:
            guess = jnp.clip(jnp.ceil(guess), below + 1, above - 1)
            done = above - below <= jnp.maximum(1, eps * jnp.abs(y))
            return jnp.where(done, above, guess), below, above, error, done, count + 1
        guess = jnp.where((guess > below) & (guess < above), guess, below / 2 + above / 2)
        done = (
            (jnp.abs(tail / target - 1) < 16 * eps) | (jnp.abs(step) < 16 * eps) | ~((guess > below) & (guess < above))
        )
        if law.atoms:
            # The atoms are tried first, from below, until one is not too low.
            atoms = jnp.array(law.atoms, y.dtype)
            onward = (count + 1 < len(atoms)) & is_among(y, law.atoms) & ~reached
            on_atom = reached & jnp.any((y == atoms) & (jnp.exp(tails[0]) - jnp.exp(log_atoms(law)) < q))
            guess, done = jnp.where(onward, atoms[count + 1], guess), (done & ~onward) | on_atom
        return jnp.where(done, y, guess), below, above, error, done, count + 1

    first = jnp.full_like(q, law.atoms[0]) if law.atoms else to_y(jnp.zeros_like(q))
    start = (first, low - law.discrete, high, jnp.zeros_like(q), jnp.zeros((), bool), 0)
    y, _, _, error, done, _ = lax.while_loop(lambda state: ~state[4] & (state[5] < 150), refine, start)
    return y, jnp.where(done, error, jnp.inf)
