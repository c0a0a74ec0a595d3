"""Sums against a density, held in units that keep them from overflowing or vanishing."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax.jaxtools.values import epsilon
from glmjax.likelihood.law import Law, mass_rounding
from glmjax.likelihood.locating import Bulk, avoid_atoms, from_line, log_densities, log_stretch
from glmjax.likelihood.supports import is_among

Integrand = Callable[[Array], Array]


class Sums(NamedTuple):
    """Sums of p(y) * (1, function(y)), in units of exp(log_unit)."""

    log_unit: Array
    value: Array
    size: Array  # the same sums of absolute values
    error: Array

    @property
    def log_mass(self) -> Array:
        return self.log_unit + jnp.log(self.value[0])

    def in_units(self, log_unit: Array) -> "Sums":
        ratio = jnp.exp(self.log_unit - log_unit)
        return Sums(log_unit, *(ratio * part for part in self[1:]))

    def plus(self, other: "Sums") -> "Sums":
        unit = jnp.maximum(self.log_unit, other.log_unit)
        return Sums(unit, *map(jnp.add, self.in_units(unit)[1:], other.in_units(unit)[1:]))


def nothing(y: Array) -> Array:
    """The integrand when only the mass is wanted."""
    return jnp.zeros(0, y.dtype)


def weigh(log_mass: Array, values: Array, keep_invalid: bool = False) -> Array:
    """Mass times (1, values). Where there is no mass, values and their derivatives may be anything."""
    values = jnp.concatenate([jnp.ones_like(log_mass)[None], values.astype(log_mass.dtype)])
    live = (log_mass > np.log(jnp.finfo(log_mass.dtype).tiny)) & (jnp.isfinite(values) | keep_invalid)
    return jnp.where(live, jnp.exp(log_mass) * values, 0)


def continuous_nodes(law: Law, bulk: Bulk, exp_x: Array) -> tuple[Array, Array]:
    """The y at each x, where t = centre + width * sinh(x), and the log-density of x."""
    t = bulk.centre + bulk.width * (exp_x - 1 / exp_x) / 2
    y = from_line(law, t)
    stretch = log_stretch(law, t) + jnp.log(bulk.width) + jnp.log((exp_x + 1 / exp_x) / 2)
    return avoid_atoms(law, y), log_densities(law, y) + stretch


def log_atoms(law: Law) -> Array:
    """The log of the probability of each atom."""
    logs = [law.log_density(jnp.asarray(atom, law.theta.dtype), law.theta) for atom in law.atoms]
    return jnp.array(logs, law.theta.dtype)


def with_atoms(law: Law, function: Integrand, sums: Sums) -> Sums:
    """Add the terms of the atoms."""
    for atom, log_mass in zip(law.atoms, log_atoms(law)):
        sums = _with_point(function, sums, atom, log_mass)
    return sums


def with_end_atoms(law: Law, function: Integrand, bulk: Bulk, sums: Sums) -> Sums:
    """Where mass is lacking, add the ends at which the function leaps: there it gives a probability, not a density."""
    lacking = jnp.abs(sums.log_mass) > mass_rounding()
    for end in (end for end in (law.low, law.high) if law.closed and end is not None):
        y = jnp.asarray(end, law.theta.dtype)
        inward = from_line(law, bulk.centre) - y
        beside = y + inward * epsilon() ** 0.75 + 4 * epsilon() * jnp.abs(y) * jnp.sign(inward)
        at_end, near = jax.vmap(law.log_density, (0, None))(jnp.stack([y, beside]), law.theta)
        leaps = lacking & jnp.logical_not(is_among(y, law.atoms)) & jnp.isfinite(at_end)
        leaps &= ~(jnp.abs(at_end - near) < epsilon() ** 0.25)
        sums = jax.tree.map(partial(jnp.where, leaps), _with_point(function, sums, y, at_end), sums)
    return sums


def _with_point(function: Integrand, sums: Sums, y: Array | float, log_mass: Array) -> Sums:
    unit = jnp.maximum(lax.stop_gradient(log_mass), jnp.finfo(log_mass.dtype).min)
    values = jax.vmap(function, out_axes=1)(jnp.full(1, y, unit.dtype))
    terms = weigh((log_mass - unit)[None], values, keep_invalid=True)[:, 0]
    return sums.plus(Sums(unit, terms, lax.stop_gradient(jnp.abs(terms)), jnp.zeros_like(terms)))
