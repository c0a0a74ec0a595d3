"""A family's function as it was when traced, and the log-likelihood of one row that follows from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from glmjax.jaxtools import caches
from glmjax.jaxtools.program import Program
from glmjax.jaxtools.values import epsilon
from glmjax.likelihood import rewriting
from glmjax.likelihood.landmarks import landmarks
from glmjax.likelihood.law import Law, mass_rounding
from glmjax.likelihood.links import Link, NamedLink
from glmjax.likelihood.rewriting import Value
from glmjax.likelihood.structure import few_points, idle_points
from glmjax.likelihood.supports import Interval, Support, is_among

Known = Mapping[str, Any]
Predictors = tuple[Array, ...]

# The key among known values of the prior weight that divides a marked dispersion. No argument has this name.
PRIOR_WEIGHT = "prior weight"


@dataclass(frozen=True, eq=False)
class Density:
    """The traced function. Compiled code is cached on this object, which equal families share."""

    name: str
    program: Program  # of y, the parameters, then `given`
    links: Mapping[str, Link]
    link_programs: Mapping[str, Program]
    given: tuple[str, ...]  # the other arguments that are supplied; the rest keep their defaults
    defaults: Mapping[str, Any]
    support: Support
    dispersion: str | None
    censored: bool
    sketch: "Density | None" = None  # the same without its integrals, which are too slow to probe
    # For a wrapper: the response's own log-density, and a term free of y that is to be subtracted from it.
    parts: "tuple[Density, Density | None] | None" = None

    @property
    def cache_owner(self) -> "Density":
        """All that `jaxtools.caches` keeps for a family is filed under its density."""
        return self

    def bounds(self, known: Known) -> tuple[Any, Any]:
        return self.support.bounds({**self.defaults, **known})

    def contains(self, y: Any, known: Known) -> Any:
        return self.support.contains(y, {**self.defaults, **known})


class Derivatives(NamedTuple):
    """A function of k scalars with its gradient and its negative Hessian, entry by entry."""

    value: Array
    score: tuple[Array, ...]
    information: tuple[tuple[Array, ...], ...]


def replaced(eta: Predictors, index: int, value: Array) -> Predictors:
    return (*eta[:index], value, *eta[index + 1 :])


def is_stationary(score: Any, information: Any, at: Any) -> Any:
    """Whether a score is zero, but for a step far below a standard error or within the rounding of the point."""
    negligible = epsilon() ** 0.3  # in standard errors, so that it holds in any units
    return abs(score) <= negligible * abs(information) ** 0.5 + 64 * epsilon() * abs(information * at)


def differentiate(function: Callable[[Predictors], Array], at: Predictors) -> Derivatives:
    """Forward mode only: it carries no NaN out of the unused branch of a `where`."""

    def slope(of: Callable[[Predictors], Any], index: int, point: Predictors) -> Any:
        def along(x: Array) -> Any:
            return of(replaced(point, index, x))

        return jax.jvp(along, (point[index],), (jnp.ones_like(point[index]),))

    k = len(at)
    score, curvature = [], {}
    for i in range(k):
        for j in range(i + 1):
            (value, first), (_, second) = slope(partial(slope, function, i), j, at)
            curvature[i, j] = curvature[j, i] = -second
        score.append(first)
    return Derivatives(value, tuple(score), tuple(tuple(curvature[i, j] for j in range(k)) for i in range(k)))


def differentiate_at_once(function: Callable[[Predictors], Array], at: Predictors) -> Derivatives:
    """The same from one copy of the function, which matters where it holds an integral."""

    def with_gradient(point: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(lambda x: (function(tuple(x)),) * 2, has_aux=True)(point)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(with_gradient, has_aux=True)(jnp.stack(at))
    return Derivatives(value, tuple(gradient), tuple(tuple(line) for line in -hessian))


@dataclass(frozen=True)
class Row:
    """The log-likelihood of one observation, as a function of the free parameters' linear predictors.

    With `linked` False they are the parameters themselves. `known` holds all other arguments.
    """

    density: Density
    free: tuple[str, ...]
    linked: bool = True

    @property
    def cache_owner(self) -> Density:
        return self.density

    def _parameter(self, name: str, eta: Array) -> Value:
        if not self.linked:
            return Value(eta, varies=True)
        link = self.density.links[name]
        if isinstance(link, NamedLink) and link.log_tails is not None:
            return rewriting.probability(link.inverse(eta), partial(link.log_tails, eta))
        return rewriting.evaluate(self.density.link_programs[name], [Value(eta, varies=True)])

    def parameters(self, eta: Predictors) -> dict[str, Array]:
        return {name: self._parameter(name, x).raw for name, x in zip(self.free, eta)}

    def _evaluate(self, y: Array, eta: Predictors, known: Known, flipped: bool = False) -> Value:
        density = self.density
        dtype = density.program.in_avals[0].dtype

        def number(x: Any) -> Array:
            return jnp.asarray(x, dtype)

        values = {name: Value(number(x)) for name, x in known.items()}
        values |= {name: self._parameter(name, number(x)) for name, x in zip(self.free, eta)}
        if density.dispersion is not None and PRIOR_WEIGHT in known:
            values[density.dispersion] = rewriting.divided(values[density.dispersion], known[PRIOR_WEIGHT])
        inputs = [Value(number(y)), *(values[name] for name in (*density.links, *density.given))]
        return rewriting.evaluate(density.program, inputs, flipped)

    def loglik(self, y: Array, eta: Predictors, known: Known) -> Array:
        return self._evaluate(y, eta, known).raw

    def kernel(self, y: Array, eta: Predictors, known: Known) -> Array:
        """The log-likelihood without the terms that hold no free parameter."""
        return self._evaluate(y, eta, known).split()[0]

    def magnitude(self, y: Array, eta: Predictors, known: Known) -> Array:
        """The summed sizes of the kernel's terms: its rounding error is about eps times this."""
        return self._evaluate(y, eta, known).split()[1]

    def smoothed(self, y: Array, eta: Predictors, known: Known, width: Array) -> Array:
        """The log-likelihood with its kink rounded off, changed by at most `width`.

        At a kink it is the lesser of two smooth branches, and this is a hyperbola between them.
        """
        taken, other = self.loglik(y, eta, known), self._evaluate(y, eta, known, flipped=True).raw
        gap = (other - taken) / 2
        # A negative gap is no kink: there two branches join smoothly, as in a Laplace tail, and must stay joined.
        gap = jnp.where(gap < -1e-6 * width - 16 * epsilon() * jnp.abs(taken), -gap, gap)
        rounded = taken - width**2 / (gap + jnp.sqrt(gap**2 + width**2))
        return jnp.where(jnp.isfinite(gap), rounded, taken)

    @partial(caches.jit, static_argnums=0)
    def derivatives(self, y: Array, eta: Predictors, known: Known) -> Derivatives:
        """The kernel, the score and the observed information."""
        how = differentiate if self.density.sketch is None else differentiate_at_once
        return how(lambda point: self.kernel(y, point, known), eta)

    @property
    def sketch(self) -> "Row":
        """The row without its integrals, if it has any: near enough to start from."""
        return replace(self, density=self.density.sketch or self.density)

    def law(self, eta: Predictors, known: Known) -> Law:
        """The distribution of the response, before any censoring."""
        if self.density.parts is not None:
            body, constant = self.density.parts
            law = replace(self, density=body).law(eta, known)
            return law if constant is None else _less_constant(law, replace(self, density=constant), eta, known)
        density, support = self.density, self.density.support
        low, high = density.bounds(known)
        values = lax.stop_gradient({**known, **self.parameters(eta)})
        arguments = [
            jnp.asarray(values[name], density.program.in_avals[0].dtype) for name in (*density.links, *density.given)
        ]
        law = Law(
            lambda y, theta: self.loglik(y, tuple(theta), known),
            jnp.stack(eta),
            low,
            high,
            support.discrete,
            support.atoms,
            isinstance(support, Interval) and support.closed,
            landmarks(density.program, arguments, lax.stop_gradient(high)),
        )
        idle = idle_points(self)
        return _without_gaps(law, idle, few_points(density)) if idle else law


def _without_gaps(law: Law, idle: list[int], points: range) -> Law:
    """Points that say nothing of the parameters are gaps in the support if the others hold all the mass.

    So is 0 for a response coded -1 and 1, which `Integers` cannot leave out.
    """
    others = jnp.array([y for y in points if y not in idle], law.theta.dtype)
    mass = jnp.exp(jax.vmap(law.log_density, (0, None))(others, law.theta)).sum()
    whole = jnp.abs(mass - 1) < mass_rounding()
    return replace(
        law, log_density=lambda y, at: jnp.where(whole & is_among(y, idle), -jnp.inf, law.log_density(y, at))
    )


def _less_constant(law: Law, constant: Row, eta: Predictors, known: Known) -> Law:
    """The constant may be an integral, so it is computed once. Its Taylor series gives the exact derivatives at eta."""
    value, gradient, information = differentiate_at_once(lambda at: constant.loglik(jnp.zeros(()), at, known), eta)

    def log_density(y: Array, theta: Array) -> Array:
        shift = theta - law.theta
        return law.log_density(y, theta) - value - (jnp.array(gradient) - jnp.array(information) @ shift / 2) @ shift

    return replace(law, log_density=log_density)
