"""Sums against a density at fixed nodes, held in units that keep them from overflowing or vanishing."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import control, xp
from glmjax.jaxtools.values import epsilon
from glmjax.likelihood.quadrature.modes import Mode, avoid_atoms, from_line, log_densities, log_stretch
from glmjax.likelihood.row import Distribution, mass_rounding
from glmjax.likelihood.supports import is_among

Integrand = Callable[[Array], Array]

_TRAPEZOID_NODES = 144


class Sums(NamedTuple):
    """Sums of p(y) * (1, function(y)), in units of exp(log_unit)."""

    log_unit: Array
    value: Array
    size: Array  # the same sums of absolute values
    error: Array

    @property
    def log_mass(self) -> Array:
        return self.log_unit + xp.log(self.value[0])

    def in_units(self, log_unit: Array) -> "Sums":
        ratio = xp.exp(self.log_unit - log_unit)
        return Sums(log_unit, ratio * self.value, ratio * self.size, ratio * self.error)

    def plus(self, other: "Sums") -> "Sums":
        unit = xp.maximum(self.log_unit, other.log_unit)
        return jax.tree.map(xp.add, self.in_units(unit), other.in_units(unit))._replace(log_unit=unit)


def nothing(y: Array) -> Array:
    """The integrand when only the mass is wanted."""
    return xp.zeros(0, y.dtype)


def weigh(log_mass: Array, values: Array, keep_invalid: bool = False) -> Array:
    """Mass times (1, values). Where there is no mass, values and their derivatives may be anything."""
    values = xp.concatenate([xp.ones_like(log_mass)[None], values.astype(log_mass.dtype)])
    live = (log_mass > np.log(xp.finfo(log_mass.dtype).tiny)) & (xp.isfinite(values) | keep_invalid)
    return xp.where(live, xp.exp(log_mass) * values, 0)


def continuous_nodes(distribution: Distribution, mode: Mode, exp_x: Array) -> tuple[Array, Array]:
    """The y at each x, where t = centre + width * sinh(x), and the log-density of x."""
    t = mode.centre + mode.width * (exp_x - 1 / exp_x) / 2
    y = from_line(distribution, t)
    stretch = log_stretch(distribution, t) + xp.log(mode.width) + xp.log((exp_x + 1 / exp_x) / 2)
    return avoid_atoms(distribution, y), log_densities(distribution, y) + stretch


def over_points(distribution: Distribution, function: Integrand) -> Sums:
    """Add up the terms of a finite support."""
    y = xp.asarray(np.array(distribution.points), distribution.theta.dtype)
    terms = weigh(log_densities(distribution, y), control.vmap(function, out_axes=1)(y), keep_invalid=True)
    return Sums(xp.zeros((), y.dtype), terms.sum(1), xp.abs(terms).sum(1), xp.zeros(len(terms), y.dtype))


def trapezoid(distribution: Distribution, function: Integrand, mode: Mode) -> Sums:
    """Integrate by one trapezoid rule. Most smooth densities need no more, and it costs a quarter of adaptive panels.

    The error is what a rule with half the nodes would lose: the part of the terms that alternates in sign.
    """
    dtype = distribution.theta.dtype
    u, spacing = np.linspace(-1, 1, _TRAPEZOID_NODES, retstep=True)
    # Nodes are nearly even within six widths of the centre, and then spread out. On the real line a tail may
    # fall only as a power, so they go much further; other supports are mapped by a log, which tames that.
    spread = 22 if distribution.low is None and distribution.high is None else 1.5
    x, weights = 0.47 * u + spread * u**9, spacing * (0.47 + 9 * spread * u**8)
    y, log_mass = continuous_nodes(distribution, Mode(mode.centre, 20 * mode.width), xp.asarray(np.exp(x), dtype))
    unit = control.stop_gradient(log_mass.max())
    values = control.vmap(function, out_axes=1)(y)
    terms = weigh(log_mass - unit, values, keep_invalid=True)
    # Two phases, so that a kink cannot hide by where it falls between the nodes.
    phase = 0.97 * np.pi * np.arange(_TRAPEZOID_NODES)
    products = terms @ xp.asarray(weights * [np.ones(_TRAPEZOID_NODES), np.cos(phase), np.sin(phase)], dtype).T
    size = xp.abs(terms) @ xp.asarray(weights, dtype)
    error = xp.abs(products[:, 1]) + xp.abs(products[:, 2]) + 4 * xp.finfo(dtype).eps * size
    return Sums(unit, products[:, 0], *control.stop_gradient((size, error)))


def suffices(sums: Sums) -> Array:
    """Whether the terms were smooth, and a total mass of 1 shows that no hump was missed."""
    eps = float(xp.finfo(sums.value.dtype).eps)
    # Mass that is lost where y rounds onto an edge counts a thousandfold, since the squared score is that large there.
    complete = xp.abs(sums.log_mass) <= max(2e-12, 30 * eps)
    return complete & xp.all(sums.error <= max(1e-7, 300 * eps) * sums.size)


def log_atoms(distribution: Distribution) -> Array:
    """The log of the probability of each atom."""
    logs = [
        distribution.log_density(xp.asarray(atom, distribution.theta.dtype), distribution.theta)
        for atom in distribution.atoms
    ]
    return xp.array(logs, distribution.theta.dtype)


def with_atoms(distribution: Distribution, function: Integrand, sums: Sums) -> Sums:
    """Add the terms of the atoms."""
    for atom, log_mass in zip(distribution.atoms, log_atoms(distribution)):
        sums = sums.plus(at_point(function, atom, log_mass))
    return sums


def with_end_atoms(distribution: Distribution, function: Integrand, mode: Mode, sums: Sums) -> Sums:
    """Where mass is lacking, add the ends at which the function leaps: there it gives a probability, not a density."""
    lacking = xp.abs(sums.log_mass) > mass_rounding()
    for end in (end for end in (distribution.low, distribution.high) if distribution.closed and end is not None):
        y = xp.asarray(end, distribution.theta.dtype)
        inward = from_line(distribution, mode.centre) - y
        beside = y + inward * tolerances.rounding() + 4 * epsilon() * xp.abs(y) * xp.sign(inward)
        at_end, near = control.vmap(distribution.log_density, (0, None))(xp.stack([y, beside]), distribution.theta)
        leaps = lacking & xp.logical_not(is_among(y, distribution.atoms)) & xp.isfinite(at_end)
        leaps &= ~(xp.abs(at_end - near) < tolerances.visible())
        sums = jax.tree.map(partial(xp.where, leaps), sums.plus(at_point(function, y, at_end)), sums)
    return sums


def at_point(function: Integrand, y: Array | float, log_mass: Array) -> Sums:
    """The term of one point that has a probability of its own."""
    unit = xp.maximum(control.stop_gradient(log_mass), xp.finfo(log_mass.dtype).min)
    values = control.vmap(function, out_axes=1)(xp.full(1, y, unit.dtype))
    terms = weigh((log_mass - unit)[None], values, keep_invalid=True)[:, 0]
    return Sums(unit, terms, control.stop_gradient(xp.abs(terms)), xp.zeros_like(terms))
