"""The CDF of a distribution, its survival function and its quantiles.

These need the normalising constant, so a total mass other than 1 counts as error.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from glmjax.backend import control, xp
from glmjax.likelihood.quadrature.adaptive import adaptive_sum, halves, origin, position
from glmjax.likelihood.quadrature.modes import Mode, bounds, from_line, locate, log_densities, log_stretch
from glmjax.likelihood.quadrature.sums import Integrand, Sums, at_point, log_atoms, nothing, weigh
from glmjax.likelihood.row import Distribution
from glmjax.likelihood.supports import ends_passed, is_among


def cdf(distribution: Distribution, y: Array) -> tuple[Array, Array]:
    """P(Y <= y), and its relative error."""
    tails, errors = log_tails(distribution, y, locate(distribution))
    return xp.exp(tails[0]), errors[0]


def log_survival(distribution: Distribution, y: Array) -> tuple[Array, Array]:
    """log P(Y > y), and its error: absolute, or relative where the log is below -1."""
    tails, errors = log_tails(distribution, y, locate(distribution))
    return tails[1], errors[1]


def log_tails(distribution: Distribution, y: Array, mode: Mode) -> tuple[Array, Array]:
    """The logs of P(Y <= y) and P(Y > y), and their errors. Neither is found by subtraction."""
    tails, errors, _ = tail_averages(distribution, y, mode, nothing)
    return tails, errors


def is_outside(distribution: Distribution, y: Array) -> Array:
    """Whether all of the mass lies on one side of y."""
    under, over = ends_passed(y, *bounds(distribution), distribution.discrete, distribution.atoms)
    return under | over


def tail_averages(distribution: Distribution, y: Array, mode: Mode, function: Integrand) -> tuple[Array, Array, Array]:
    """The logs of the two tails at y, their errors, and the mean of a function within each, of shape (2, values)."""
    y = xp.asarray(y, distribution.theta.dtype)
    starts, directions, lengths = halves(distribution, mode)
    cut = control.stop_gradient(xp.floor(y) if distribution.discrete else y)
    under, over = ends_passed(cut, *bounds(distribution), distribution.discrete)
    x = xp.where(under | over, origin(distribution, mode), position(distribution, mode, cut))
    side = (x >= starts[1]).astype(int)
    beyond = x + side.astype(x.dtype) if distribution.discrete else x
    inner = xp.abs(beyond - starts[side])

    # Three pieces: the half without y, from the centre to y, and from y outward.
    pieces = control.vmap(lambda *piece: adaptive_sum(distribution, mode, function, *piece).sums)(
        xp.stack([starts[1 - side], starts[side], beyond]),
        directions[xp.stack([1 - side, side, side])],
        xp.stack([lengths[1 - side], inner, xp.maximum(lengths[side] - inner, 0)]),
        xp.array([True, False, True]),
    )
    upper = xp.where(under | over, under, xp.array([False, False, True]) == (side == 1))
    if not distribution.discrete:
        sliver = _sliver(distribution, function, cut, y, ~under & ~over)
        atoms = [
            at_point(function, atom, log_mass) for atom, log_mass in zip(distribution.atoms, log_atoms(distribution))
        ]
        more = [sliver, sliver._replace(value=-sliver.value), *atoms]
        pieces = jax.tree.map(lambda first, *rest: xp.concatenate([first, xp.stack(rest)]), pieces, *more)
        upper = xp.append(upper, xp.array([False, True, *(cut < atom for atom in distribution.atoms)]))

    member = (upper == xp.array([[False], [True]])) & (pieces.log_unit > xp.finfo(y.dtype).min)
    unit = xp.max(xp.where(member, pieces.log_unit, -xp.inf), axis=1)
    shares = xp.exp(pieces.log_unit - unit[:, None])[..., None]
    sums, errors = (xp.where(member[..., None], shares * part, 0).sum(axis=1) for part in (pieces.value, pieces.error))
    mass = sums[:, 0]
    empty = mass == 0
    logs = xp.where(empty, -xp.inf, unit + xp.log(mass))
    odds = logs - logs[::-1]
    tails = xp.where(odds > 0, -xp.log1p(xp.exp(-odds)), odds - xp.log1p(xp.exp(odds)))
    tails = xp.where(empty, -xp.inf, xp.where(empty[::-1], 0, tails))
    error = xp.where(empty, 0, errors[:, 0] / mass)
    error = (error.sum() * xp.exp(tails[::-1])) / xp.maximum(-tails, 1) + xp.abs(xp.logaddexp(*logs))
    averages = sums[:, 1:] / xp.where(empty, 1, mass)[:, None]
    return xp.where(xp.isnan(y), xp.nan, tails), control.stop_gradient(error), averages


def _sliver(distribution: Distribution, function: Integrand, cut: Array, y: Array, inside: Array) -> Sums:
    """The integral from the cut to y. It is zero, but two Gauss points give its derivatives in y to the fourth."""
    points = cut + (y - cut) * (0.5 + xp.array([-1, 1], y.dtype) / 12**0.5)
    log_density = log_densities(distribution, points)
    unit = control.stop_gradient(log_density[0])
    inside &= xp.isfinite(unit)
    terms = weigh(log_density - unit, control.vmap(function, out_axes=1)(points)).mean(1)
    zeros = xp.zeros_like(terms)
    return Sums(xp.where(inside, unit, -xp.inf), xp.where(inside, (y - cut) * terms, 0), zeros, zeros)


def quantile(distribution: Distribution, q: Array) -> tuple[Array, Array]:
    """The least y with P(Y <= y) >= q, and the relative error of the smaller tail there."""
    q, mode, (low, high) = xp.asarray(q, distribution.theta.dtype), locate(distribution), bounds(distribution)
    interior = (q > 0) & (q < 1)
    level = xp.where(interior, q, 0.5)
    y, error = control.stop_gradient(_search(distribution, mode, control.stop_gradient(level)))
    if not distribution.discrete:
        target = xp.log(level) - xp.log1p(-level)
        y = control.root_of(lambda y: xp.subtract(*log_tails(distribution, y, mode)[0]) - target, y)
    for atom in distribution.atoms:
        y = xp.where(y == atom, atom, y)
        low, high = xp.minimum(low, atom), xp.maximum(high, atom)
    return xp.where(interior, y, xp.where(q == 0, low, xp.where(q == 1, high, xp.nan))), error


class _Search(NamedTuple):
    """The state of the search for a quantile."""

    y: Array  # the next value to try, or the quantile once it is found
    below: Array  # the greatest value known to be too low
    above: Array  # the least value known to be high enough
    error: Array  # of the tail that was last computed
    done: Array
    count: Any  # of the values tried


def _search(distribution: Distribution, mode: Mode, q: Array) -> tuple[Array, Array]:
    """Find a quantile by Newton's method in a bracket, on log(-log) of the smaller tail, which is nearly straight."""
    eps, (low, high) = xp.finfo(q.dtype).eps, bounds(distribution)
    upper = q > 0.5
    sign = xp.where(upper, -1, 1)
    # A count whose CDF was rounded to q must still be its quantile.
    rounding = eps * distribution.discrete
    target = xp.log(xp.where(upper, 1 - q + 4 * rounding, q)) - sign * rounding * (1e4 if eps < 1e-10 else 16)
    spread = mode.width * xp.exp(log_stretch(distribution, mode.centre)) + 1

    def to_x(y: Array) -> Array:
        if distribution.discrete:
            return xp.arcsinh((y - origin(distribution, mode)) / spread)
        return position(distribution, mode, y)

    def to_y(x: Array) -> Array:
        if distribution.discrete:
            return origin(distribution, mode) + spread * xp.sinh(x)
        return from_line(distribution, mode.centre + mode.width * xp.sinh(x))

    def stretch(x: Array) -> Array:
        if distribution.discrete:
            return spread * xp.hypot(1, xp.sinh(x))
        t = mode.centre + mode.width * xp.sinh(x)
        return xp.exp(log_stretch(distribution, t)) * mode.width * xp.hypot(1, xp.sinh(x))

    def refine(state: _Search) -> _Search:
        y, below, above, count = state.y, state.below, state.above, state.count
        tails, errors = log_tails(distribution, y, mode)
        tail, error = xp.where(upper, tails[1], tails[0]), xp.where(upper, errors[1], errors[0])
        reached = sign * (tail - target) >= 0
        below, above = xp.where(reached, below, xp.maximum(y, below)), xp.where(reached, xp.minimum(y, above), above)
        x = to_x(y)
        rate = xp.exp(log_densities(distribution, y[None])[0] - tail) * stretch(x)
        step = sign * xp.log(target / tail) * tail / rate
        limit = 2 + xp.abs(x)
        ends = to_x(xp.stack([below, above]))
        middle = xp.where(xp.isfinite(ends).all(), ends.mean(), x + xp.where(reached, -limit, limit))
        middle = xp.where(xp.isfinite(middle), middle, 0)
        guess = to_y(x + xp.clip(step, -limit, limit))
        # Every fourth step of a long search halves the bracket, in case Newton's steps only creep.
        trusted = (guess > below) & (guess < above) & ((count < 12) | (count % 4 > 0))
        guess = xp.where(trusted, guess, to_y(middle))
        if distribution.discrete:
            guess = xp.clip(xp.ceil(guess), below + 1, above - 1)
            done = above - below <= xp.maximum(1, eps * xp.abs(y))
            return _Search(xp.where(done, above, guess), below, above, error, done, count + 1)
        guess = xp.where((guess > below) & (guess < above), guess, below / 2 + above / 2)
        done = (xp.abs(tail / target - 1) < 16 * eps) | (xp.abs(step) < 16 * eps) | ~((guess > below) & (guess < above))
        if distribution.atoms:
            # The atoms are tried first, from below, until one is not too low.
            atoms = xp.array(distribution.atoms, y.dtype)
            onward = (count + 1 < len(atoms)) & is_among(y, distribution.atoms) & ~reached
            on_atom = reached & xp.any((y == atoms) & (xp.exp(tails[0]) - xp.exp(log_atoms(distribution)) < q))
            guess, done = xp.where(onward, atoms[count + 1], guess), (done & ~onward) | on_atom
        return _Search(xp.where(done, y, guess), below, above, error, done, count + 1)

    first = xp.full_like(q, distribution.atoms[0]) if distribution.atoms else to_y(xp.zeros_like(q))
    start = _Search(first, low - distribution.discrete, high, xp.zeros_like(q), xp.zeros((), bool), 0)
    last = control.while_loop(lambda state: ~state.done & (state.count < 150), refine, start)
    return last.y, xp.where(last.done, last.error, xp.inf)
