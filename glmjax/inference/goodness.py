"""How well a model fits: its log-likelihood, and its deviance from the saturated and the null model."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax.inference.dispersion import ml_dispersion
from glmjax.inference.estimate import Estimate
from glmjax.inference.state import at_fitted_dispersion
from glmjax.jaxtools.values import epsilon
from glmjax.likelihood import expectation
from glmjax.likelihood.density import Known, Predictors, Row, is_stationary, replaced
from glmjax.likelihood.links import NamedLink, approximate_forward
from glmjax.likelihood.traits import traits
from glmjax.model.blocks import Block, Rows
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.solvers.guesses import RowGuess
from glmjax.solvers.scalar import maximise_scalar

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)
_SHARES = np.linspace(0, 1, 5)  # of the range of an argument, at which the total mass is checked
_OFFSETS = np.append(0, np.outer([-1, 1], np.geomspace(1e-6, 1e6, 500)))  # at which to look for a higher peak


def maximised_loglik(problem: Problem, estimate: Estimate, dispersion_is_given: bool) -> tuple[Array, Array]:
    """The log-likelihood, and a bound on its rounding error."""
    coef, dispersion = estimate.effective_coef, estimate.dispersion
    if problem.profiled and not dispersion_is_given:
        dispersion = ml_dispersion(Objective(problem), coef)
    objective = Objective(problem.at_dispersion(dispersion))
    rounding = epsilon() * objective.rows.total(objective.row.magnitude, coef) / problem.present.sum() ** 0.5
    return jnp.where(problem.profiled & (dispersion == 0), jnp.inf, objective.loglik(coef)), rounding


def masses_of_rows(problem: Problem, estimate: Estimate) -> tuple[Array, Array]:
    """What fitted densities sum or integrate to, with the errors. It is 1 unless some term is lost.

    The rows are those at the ends and across the range of each predictor and known argument, whatever their order.
    """
    block = Rows(at_fitted_dispersion(problem, estimate)).whole()
    eta = block.predictors(estimate.effective_coef)
    table = jnp.stack([jnp.broadcast_to(x, block.y.shape) for x in jax.tree.leaves((eta, block.known))])
    low, span = table.min(1, keepdims=True), jnp.ptp(table, 1, keepdims=True)
    shares = (table - low) / jnp.where(span > 0, span, 1)
    # Of the rows that tie in one argument, the others choose.
    others = np.sqrt(np.arange(2, len(table) + 2, dtype=table.dtype)) @ shares
    distances = jnp.abs(shares[:, None] - _SHARES.astype(table.dtype)[:, None])
    chosen = jnp.argmax(jnp.where(distances == distances.min(-1, keepdims=True), others, -1), -1).ravel()
    arguments = jax.tree.map(lambda x: jnp.broadcast_to(x, block.y.shape)[chosen], (eta, block.known))
    return lax.map(lambda at: expectation.total_mass(problem.row.law(*at)), arguments)


def unit_deviance(row: Row, main: int, y: Array, eta: Predictors, known: Known) -> Array:
    """Twice what one row would gain if its main parameter were its own, the others staying as they are."""
    found, name = traits(row), row.free[main]
    centre, own = found.centres[main], jnp.full_like(y, jnp.nan)
    saturated, (low, high) = own, found.ranges[main]
    if centre is not None and found.exact_centres[main]:
        value = centre.of(y, row.density.bounds(known)[1])
        # On the parameter's own scale, since the link may not reach it, as log does not reach 0.
        theta = replaced(tuple(row.parameters(eta).values()), main, jnp.nan_to_num(value, posinf=700, neginf=-700))
        plain = replace(row, linked=False)
        own = approximate_forward(row.density.links[name], value)
        # At an atom or an inflated count the function has another form, and need not peak at the centre.
        _, score, information = lax.stop_gradient(plain.derivatives(y, theta, known))
        inside = (own > low) & (own < high)
        astray = inside & ~jnp.isnan(score[main]) & ~is_stationary(score[main], information[main][main], theta[main])
        saturated = jnp.where(astray, jnp.nan, plain.loglik(y, theta, known))
        own = jnp.where(astray, jnp.nan, own)
    fixed_y, fixed_eta, fixed_known = lax.stop_gradient((y, eta, known))
    missing = ~jnp.isfinite(saturated)

    def kernel(x: Array) -> Array:
        value = row.kernel(fixed_y, replaced(fixed_eta, main, x), fixed_known)
        return jnp.where((x >= low) & (x <= high), value, jnp.nan)

    start = fixed_eta[main] + 0 * fixed_y
    if found.several_peaks[main]:
        points = start + _OFFSETS.astype(y.dtype)
        start = points[jnp.argmax(jnp.nan_to_num(jax.vmap(kernel)(points), nan=-jnp.inf))]
    best = maximise_scalar(kernel, start, missing)
    # One mapped call, since a function that holds an integral is slow to compile.
    highest, fitted = jax.vmap(lambda x: row.loglik(y, replaced(eta, main, x), known))(jnp.stack([best, eta[main]]))
    gain = jnp.where(missing, highest, saturated) - fitted
    if found.exact_centres[main] and isinstance(row.density.links[name], NamedLink) and not found.kinked:
        # Where the two log-likelihoods cancel, the integral of the score between them keeps its digits.
        reach = jnp.where(jnp.isfinite(own), own - eta[main], 0)
        nodes = eta[main] + reach * (1 + _NODES.astype(y.dtype)) / 2
        scores = jax.vmap(lambda x: row.derivatives(y, replaced(eta, main, x), known).score[main])(nodes)
        cancels = jnp.isfinite(own) & (jnp.abs(gain) < 1e-4 * row.magnitude(y, eta, known))
        gain = jnp.where(cancels, reach * (scores @ _NODE_WEIGHTS.astype(y.dtype)) / 2, gain)
    return 2 * jnp.maximum(gain, 0)


def block_deviances(block: Block, eta: Predictors) -> Array:
    """Each row's unweighted deviance. As in R it is not divided by a constant dispersion."""
    problem = block.problem
    return _unscaled(problem, block.map(lambda *args: unit_deviance(problem.row, problem.main, *args), eta))


def _unscaled(problem: Problem, deviances: Array) -> Array:
    fixed = problem.known.get(str(problem.row.density.dispersion))
    return deviances * fixed if fixed is not None and jnp.ndim(fixed) == 0 else deviances


def deviance(problem: Problem, estimate: Estimate) -> Array:
    rows = Objective(problem).rows
    return rows.sum(lambda block: block.total(block_deviances(block, block.predictors(estimate.effective_coef))))


def has_intercept(problem: Problem) -> Array:
    """Whether the main design has a constant column."""
    design = problem.designs[problem.main]
    if design is None:
        return jnp.array(True)
    first = design[jnp.argmax(problem.present)]
    return (((design == first) | ~problem.present[:, None]).all(0) & (first != 0)).any()


def _with_level(block: Block, coef: Array, level: Array) -> Predictors:
    main = block.problem.main
    offset = block.offsets[main]
    return replaced(block.predictors(coef), main, level if offset is None else level + offset)


def _null_level(problem: Problem, estimate: Estimate) -> Array:
    """As in R: the null model's main predictor is the offset, plus a constant if the design has one."""
    problem, coef = lax.stop_gradient((problem, estimate.effective_coef))
    main, objective = problem.main, Objective(problem)

    def kernel(row: Row, level: Array) -> Array:
        def of_block(block: Block) -> Array:
            eta = _with_level(block, coef, level)
            return block.total(objective.in_range(block.map(row.kernel, eta), eta))

        return objective.rows.sum(of_block)

    guess, whole = RowGuess(objective), objective.rows.whole()
    # Starts from which every row is in range, whichever side the edge is on.
    levels = guess.typical(whole) - _with_level(whole, coef, jnp.zeros(()))[main] + 0 * whole.y
    fitted = whole.changes(coef)[main] + 0 * whole.y
    starts = jnp.stack([f(x) for x in (levels, fitted) for f in (jnp.mean, jnp.min, jnp.max)])
    start = starts[jnp.argmax(jnp.nan_to_num(lax.map(partial(kernel, problem.row.sketch), starts), nan=-jnp.inf))]
    return jnp.where(has_intercept(problem), maximise_scalar(partial(kernel, problem.row), start), 0)


def null_deviance(problem: Problem, estimate: Estimate) -> Array:
    level = _null_level(problem, estimate)
    return Objective(problem).rows.sum(
        lambda block: block.total(block_deviances(block, _with_level(block, estimate.effective_coef, level)))
    )


def explained_deviance(problem: Problem, estimate: Estimate) -> Array:
    """The null deviance less the deviance, with no search for the saturated model."""
    level, coef = _null_level(problem, estimate), estimate.effective_coef

    def of_block(block: Block) -> Array:
        both = zip(block.predictors(coef), _with_level(block, coef, level))
        eta = tuple(jnp.stack(jnp.broadcast_arrays(*pair)) for pair in both)
        fitted, null = jax.vmap(partial(block.map, problem.row.kernel))(eta)
        return block.total(_unscaled(block.problem, 2 * (fitted - null)))

    return Objective(problem).rows.sum(of_block)
