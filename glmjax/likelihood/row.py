"""The log-likelihood of one row, as a function of its linear predictors, and the distribution that it gives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax import tolerances
from glmjax.backend import control, xp
from glmjax.backend.execution import probe
from glmjax.backend.traced import traced_by_row
from glmjax.jaxtools import caches
from glmjax.jaxtools.programs import by_output
from glmjax.jaxtools.shards import meshless_trace
from glmjax.jaxtools.values import epsilon, float_type
from glmjax.likelihood.density import PRIOR_WEIGHT, Density, Known
from glmjax.likelihood.differentiation import (
    Derivatives,
    Predictors,
    differentiate,
    differentiate_at_once,
    differentiate_stacked,
    with_slope,
)
from glmjax.likelihood.links import NamedLink
from glmjax.likelihood.proofs.landmarks import landmarks
from glmjax.likelihood.proofs.structure import few_points, idle_points
from glmjax.likelihood.rewriting import rules
from glmjax.likelihood.rewriting.rules import Value
from glmjax.likelihood.supports import Interval, is_among
from glmjax.likelihood.vectors import whole

_ROUNDINGS = 64  # the units in the last place that a link and its inverse may cost a point
_BRANCH_ROUNDINGS = 16  # and those by which two branches of one value may differ
_JOINED = 1e-6  # the share of the smoothing width within which two branches count as meeting
_MOST_BY_ENTRY = 4  # up to so many predictors, compiled code is faster with every entry of a Hessian written out

Numbers = TypeVar("Numbers", Array, np.ndarray)


def is_stationary(score: Numbers, information: Numbers, at: Numbers) -> Numbers:
    """Whether a score is zero, but for a step far below a standard error or within the rounding of the point."""
    negligible = tolerances.slight()  # in standard errors, so that it holds in any units
    return abs(score) <= negligible * abs(information) ** 0.5 + _ROUNDINGS * epsilon() * abs(information * at)


def mass_rounding() -> float:
    """How far from 1 the rounding of a plainly written density may leave its total mass."""
    return 1e3 * tolerances.rounding()


@dataclass(frozen=True)
class Distribution:
    """The distribution of one observation, in the form that sums, integrals and samplers need.

    `log_density(y, theta)` takes a scalar and the k free parameters, on whichever scale derivatives are
    wanted. `score` and `derivatives` take the same.
    A bound is None where the support has none. `atoms` are points with probabilities of their own in
    an otherwise continuous distribution: there `log_density` gives the log of the probability.
    """

    log_density: Callable[[Array, Array], Array]
    score: Callable[[Array, Array], tuple[Array, ...]]
    derivatives: Callable[[Array, Array], Derivatives]
    theta: Array
    low: Array | float | None
    high: Array | float | None
    discrete: bool
    atoms: tuple[float, ...] = ()
    closed: bool = False  # the ends of a continuous distribution may be observed
    landmarks: Array | None = None  # where there may be a spike or another hump
    points: range = range(0)  # the whole support, where plain sums over it serve


class _Programs(NamedTuple):
    """The traced forms of the methods of these names. Each takes y, the predictors and the known values."""

    loglik: Callable[..., Array]
    kernel: Callable[..., Array]
    magnitude: Callable[..., Array]


@dataclass(frozen=True)
class RowLikelihood:
    """The log-likelihood of one observation, as a function of the free parameters' linear predictors.

    With `linked` False they are the parameters themselves. `known` holds all other arguments.
    """

    density: Density
    free: tuple[str, ...]
    linked: bool = True

    @property
    def cache_owner(self) -> Density:
        return self.density

    @property
    def vectors(self) -> dict[str, range]:
        """The positions of each free vector's elements among the predictors."""
        wholes = list(map(whole, self.free))
        firsts = {name: wholes.index(name) for name in self.density.vectors if name in wholes}
        return {name: range(first, first + wholes.count(name)) for name, first in firsts.items()}

    @property
    def is_categorical(self) -> bool:
        """Whether a free vector has room to give each of finitely many categories a probability of its own."""
        return any(len(part) + 1 >= len(self.density.points) > 0 for part in self.vectors.values())

    @property
    def is_stacked(self) -> bool:
        """Whether the row's matrices are `Stacked`."""
        return bool(self.density.vectors) and len(self.free) > _MOST_BY_ENTRY

    def _parameter(self, name: str, eta: Array) -> Value:
        if not self.linked:
            return Value(eta, varies=True)
        link = self.density.links[name]
        if isinstance(link, NamedLink) and link.log_tails is not None:
            return rules.probability(link.inverse(eta), partial(link.log_tails, eta))
        return rules.evaluate(self.density.link_programs[name], [Value(eta, varies=True)])

    @traced_by_row
    def parameters(self, eta: Predictors) -> dict[str, Array]:
        """The free parameters at these linear predictors, by name."""
        return {name: self._parameter(name, x).raw for name, x in zip(self.free, eta)}

    @traced_by_row
    def parameter_slopes(self, eta: Predictors) -> tuple[Array, ...]:
        """The derivative of each parameter in its linear predictor."""
        return tuple(with_slope(self.parameters, j, eta)[1][name] for j, name in enumerate(self.free))

    def _evaluate(self, y: Array, eta: Predictors, known: Known, flipped: bool = False) -> Value:
        density = self.density
        values = {name: Value(x) for name, x in known.items()}
        values |= {name: self._parameter(name, x) for name, x in zip(self.free, eta)}
        if density.dispersion is not None and PRIOR_WEIGHT in known:
            values[density.dispersion] = rules.divided(values[density.dispersion], known[PRIOR_WEIGHT])
        inputs = [Value(y), *(values[name] for name in density.inputs)]
        return rules.evaluate(density.program, inputs, flipped)

    @caches.cached
    def _programs(self, known: tuple[str, ...], flipped: bool) -> _Programs:
        """Rewrite the function once. Autodiff then meets only the primitives that it needs, which saves much time."""

        def forms(y: Array, eta: Predictors, values: tuple[Array, ...]) -> tuple[Array, ...]:
            value = self._evaluate(y, eta, dict(zip(known, values)), flipped)
            return value.raw, *value.split()

        number = jax.ShapeDtypeStruct((), self.density.program.in_avals[0].dtype)
        with meshless_trace():
            program = jax.make_jaxpr(forms)(number, (number,) * len(self.free), (number,) * len(known))
        return _Programs(*by_output(program))

    def _run(self, form: str, y: Array, eta: Predictors, known: Known, flipped: bool = False) -> Array:
        names, dtype = tuple(sorted(known)), self.density.program.in_avals[0].dtype
        arguments = [jnp.asarray(x, dtype) for x in (y, *eta, *(known[name] for name in names))]
        return jnp.asarray(getattr(self._programs(names, flipped), form)(*arguments))

    @traced_by_row
    def loglik(self, y: Array, eta: Predictors, known: Known) -> Array:
        """The log-likelihood."""
        return self._run("loglik", y, eta, known)

    @traced_by_row
    def kernel(self, y: Array, eta: Predictors, known: Known) -> Array:
        """The log-likelihood without the terms that hold no free parameter."""
        return self._run("kernel", y, eta, known)

    @traced_by_row
    def magnitude(self, y: Array, eta: Predictors, known: Known) -> Array:
        """The summed sizes of the kernel's terms: its rounding error is about eps times this."""
        return self._run("magnitude", y, eta, known)

    def smoothed(self, y: Array, eta: Predictors, known: Known, width: Array) -> Array:
        """The log-likelihood with its kink rounded off, changed by at most `width`.

        At a kink it is the lesser of two smooth branches, and this is a hyperbola between them.
        """
        taken, other = self.loglik(y, eta, known), self._run("loglik", y, eta, known, flipped=True)
        gap = (other - taken) / 2
        # A negative gap is no kink: there two branches join smoothly, as in a Laplace tail, and must stay joined.
        slack = _JOINED * width + _BRANCH_ROUNDINGS * epsilon() * jnp.abs(taken)
        gap = jnp.where(gap < -slack, -gap, gap)
        rounded = taken - width**2 / (gap + jnp.sqrt(gap**2 + width**2))
        return jnp.where(jnp.isfinite(gap), rounded, taken)

    @traced_by_row
    @partial(caches.jit, static_argnums=0)
    def derivatives(self, y: Array, eta: Predictors, known: Known) -> Derivatives:
        """The kernel, the score and the observed information."""
        return self.differentiate(lambda point: self.kernel(y, point, known), eta)

    def differentiate(self, function: Callable[[Predictors], Array], eta: Predictors) -> Derivatives:
        """Differentiate the kernel, or a function like it, in the way that suits this row."""
        if self.is_stacked:
            return differentiate_stacked(function, eta, _reverses(self))
        how = differentiate if self.density.sketch is None else differentiate_at_once
        return how(function, eta)

    @traced_by_row
    @partial(caches.jit, static_argnums=0)
    def score(self, y: Array, eta: Predictors, known: Known) -> tuple[Array, ...]:
        """The score alone."""
        if self.density.sketch is not None or self.is_stacked:
            gradient = jax.grad if self.is_stacked and _reverses(self) else jax.jacfwd
            return tuple(gradient(lambda at: self.kernel(y, tuple(at), known))(jnp.stack(eta)))
        return tuple(with_slope(lambda at: self.kernel(y, at, known), j, eta)[1] for j in range(len(eta)))

    @traced_by_row
    def _landmarks(self, eta: Predictors, known: Known) -> Array | None:
        density, values = self.density, lax.stop_gradient({**known, **self.parameters(eta)})
        dtype = density.program.in_avals[0].dtype
        arguments = [jnp.asarray(values[name], dtype) for name in density.inputs]
        return landmarks(density.program, arguments, lax.stop_gradient(density.bounds(known)[1]))

    @property
    def sketch(self) -> "RowLikelihood":
        """The row without its integrals, if it has any: near enough to start from."""
        return replace(self, density=self.density.sketch or self.density)

    def distribution(self, eta: Predictors, known: Known) -> Distribution:
        """The distribution of the response, before any censoring."""
        if self.density.parts is not None:
            body, constant = self.density.parts
            distribution = replace(self, density=body).distribution(eta, known)
            if constant is None:
                return distribution
            return _less_constant(distribution, replace(self, density=constant), eta, known)
        density, support = self.density, self.density.support
        low, high = density.bounds(known)
        distribution = Distribution(
            lambda y, theta: self.loglik(y, tuple(theta), known),
            lambda y, theta: self.score(y, tuple(theta), known),
            lambda y, theta: self.derivatives(y, tuple(theta), known),
            xp.stack(eta),
            low,
            high,
            support.discrete,
            support.atoms,
            isinstance(support, Interval) and support.closed,
            None if density.points else self._landmarks(eta, known),
            density.points,
        )
        idle = [] if density.points else idle_points(density, self.free, self.linked)
        return _without_gaps(distribution, idle, few_points(density)) if idle else distribution


@traced_by_row
def _both_ways(row: RowLikelihood, y: Array, eta: Predictors, known: Known) -> tuple[Array, Array]:
    """The score by forward mode, and the sum of the Hessian's lines by forward over reverse mode."""
    point = jnp.stack(eta)

    def kernel(at: Array) -> Array:
        return row.kernel(y, tuple(at), known)

    return jax.jacfwd(kernel)(point), jax.jvp(jax.grad(kernel), (point,), (jnp.ones_like(point),))[1]


@caches.cached
def _reverses(row: RowLikelihood) -> bool:
    """Whether reverse mode gives the Hessian wherever forward mode gives the score, near and far out.

    It may not, since it carries NaN out of the unused branch of a `where`, and cannot pass through a `while_loop`.
    """
    density = row.density
    if not density.points or density.given:
        return False
    line = np.linspace(-1, 1.1, len(row.free))
    settings = np.stack([line, line + 1.2, 50 * line, 900 * line], axis=1)
    eta = tuple(np.repeat(settings, len(density.points), axis=1).astype(float_type()))
    y = np.resize(np.array(density.points, float_type()), len(eta[0]))
    known = {name: np.ones_like(y) for name in density.links if name not in row.free}
    try:
        with jax.core.eval_context():
            forward, reverse = probe(control.vmap(partial(_both_ways, row)), (), y, eta, known)
    except (NotImplementedError, ValueError, TypeError):
        return False
    usable = np.isfinite(forward).all(1)
    return bool(usable.any() and np.isfinite(reverse[usable]).all())


def _without_gaps(distribution: Distribution, idle: list[int], points: range) -> Distribution:
    """Leave out the points that say nothing of the parameters, if the others hold all the mass.

    Such a point is 0 for a response coded -1 and 1, which `Integers` cannot leave out.
    """
    others = xp.array([y for y in points if y not in idle], distribution.theta.dtype)
    mass = xp.exp(control.vmap(distribution.log_density, (0, None))(others, distribution.theta)).sum()
    whole = xp.abs(mass - 1) < mass_rounding()
    return replace(
        distribution,
        log_density=lambda y, at: xp.where(whole & is_among(y, idle), -xp.inf, distribution.log_density(y, at)),
    )


def _less_constant(distribution: Distribution, constant: RowLikelihood, eta: Predictors, known: Known) -> Distribution:
    """The distribution with a term free of y subtracted from its log-density.

    The term may be an integral, so it is computed once, at the distribution's own parameters.
    """
    term = constant.derivatives(xp.zeros(()), eta, known)
    value = constant.loglik(xp.zeros(()), eta, known)
    return replace(
        distribution,
        log_density=lambda y, theta: distribution.log_density(y, theta) - value,
        score=lambda y, theta: jax.tree.map(xp.subtract, distribution.score(y, theta), term.score),
        derivatives=lambda y, theta: jax.tree.map(xp.subtract, distribution.derivatives(y, theta), term),
    )
