"""How well a model fits: its log-likelihood, and its deviance from the saturated and the null model."""

from dataclasses import replace
from functools import partial, reduce

import jax
import numpy as np
from jax import Array

from glmjax.backend import control, xp
from glmjax.backend.traced import traced_by_row
from glmjax.inference.dispersion import deviance_from_dispersion, ml_dispersion, pearson_statistic
from glmjax.inference.estimate import Estimate
from glmjax.inference.scalar_search import Parabola, maximise_scalar
from glmjax.inference.state import at_fitted_dispersion
from glmjax.jaxtools.shards import row_at
from glmjax.jaxtools.values import epsilon
from glmjax.likelihood.density import Known
from glmjax.likelihood.differentiation import Derivatives, Predictors, differentiate, replaced
from glmjax.likelihood.expectations import expectation
from glmjax.likelihood.links import NamedLink, approximate_forward
from glmjax.likelihood.properties.contributions import is_quasi_likelihood
from glmjax.likelihood.properties.traits import misses_peak, traits
from glmjax.likelihood.row import RowLikelihood
from glmjax.linalg.sparse import Sparse
from glmjax.model.blocks import Block, Blocks
from glmjax.model.censoring import uncensored
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.model.validity import category_totals
from glmjax.solvers.start.guesses import RowGuess

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)
_SHARES = np.linspace(0, 1, 5)  # of the range of an argument, at which the total mass is checked
_FAR = np.array([-80, -12, 12, 80])
_OFFSETS = np.append(0, np.outer([-1, 1], np.geomspace(1e-6, 1e6, 500)))  # at which to look for a higher peak


def maximised_loglik(problem: Problem, estimate: Estimate, dispersion_is_given: bool) -> tuple[Array, Array]:
    """The log-likelihood, and a bound on its rounding error."""
    coef, dispersion = estimate.effective_coef, estimate.dispersion
    if problem.profiled and not dispersion_is_given:
        dispersion = ml_dispersion(Objective(problem), coef)
    value, rounding = _with_rounding(problem.at_dispersion(dispersion), coef)
    return xp.where(problem.profiled & (dispersion == 0), xp.inf, value), rounding


def quasi_loglik(problem: Problem, estimate: Estimate) -> tuple[Array, Array]:
    """The quasi-likelihood at a dispersion of 1, and a bound on its rounding error. Only its differences count."""
    return _with_rounding(problem, estimate.effective_coef)


def unscaled_loglik(problem: Problem, estimate: Estimate) -> Array:
    """The family's function at the estimate, with a profiled dispersion left at 1."""
    return Objective(problem).loglik(estimate.effective_coef)


def _with_rounding(problem: Problem, coef: Array) -> tuple[Array, Array]:
    objective = Objective(problem)
    rounding = epsilon() * objective.blocks.total(objective.likelihood.magnitude, coef) / problem.nobs**0.5
    return objective.loglik(coef), rounding


def masses_of_rows(problem: Problem, estimate: Estimate) -> tuple[Array, Array]:
    """What fitted densities sum or integrate to, with the errors. It is 1 unless some term is lost."""
    rows = _rows_across_the_range(problem, estimate)
    return control.vmap(lambda at: expectation.total_mass(problem.likelihood.distribution(*at)))(rows)


def lacks_at_most_a_constant(problem: Problem, estimate: Estimate) -> Array:
    """Whether the mass of each of the same rows is free of the parameters, as a score of mean zero shows."""

    def of_row(at: tuple[Predictors, Known]) -> Array:
        found = expectation.expect(problem.likelihood.distribution(*at), lambda y, _: xp.zeros(0, y.dtype))
        return found.doubt <= expectation.ACCURACY

    return control.vmap(of_row)(_rows_across_the_range(problem, estimate))


def _rows_across_the_range(problem: Problem, estimate: Estimate) -> tuple[Predictors, Known]:
    """The rows at the ends and across the range of each predictor and known argument, whatever their order."""
    block = Blocks(at_fitted_dispersion(problem, estimate)).gathered()
    eta = block.predictors(estimate.effective_coef)
    table = xp.stack([xp.broadcast_to(x, block.y.shape) for x in jax.tree.leaves((eta, block.known))])
    low, span = table.min(1, keepdims=True), xp.ptp(table, 1, keepdims=True)
    shares = (table - low) / xp.where(span > 0, span, 1)
    # Of the rows that tie in one argument, the others choose.
    others = np.sqrt(np.arange(2, len(table) + 2, dtype=table.dtype)) @ shares
    distances = xp.abs(shares[:, None] - _SHARES.astype(table.dtype)[:, None])
    chosen = xp.argmax(xp.where(distances == distances.min(-1, keepdims=True), others, -1), -1).ravel()
    return jax.tree.map(lambda x: xp.broadcast_to(x, block.y.shape)[chosen], (eta, block.known))


@traced_by_row
def _along(parameter: tuple[RowLikelihood, int], y: Array, eta: Predictors, known: Known) -> Derivatives:
    """A row's derivatives in one of its linear predictors."""
    row, index = parameter
    return differentiate(lambda at: row.kernel(y, replaced(eta, index, at[0]), known), (eta[index],))


def unit_deviance(row: RowLikelihood, primary: int, y: Array, eta: Predictors, known: Known) -> Array:
    """Twice what one row would gain if its primary parameter were its own, the others staying as they are."""
    if row.is_categorical:
        # With parameters of its own, a row would be certain of its category.
        return -2 * row.loglik(y, eta, known)
    found, name = traits(row), row.free[primary]
    centre, own = found.saturations[primary], xp.full_like(y, xp.nan)
    saturated, (low, high) = own, found.ranges[primary]
    if centre is not None and found.exactly_saturated[primary]:
        value = centre.of(y, row.density.bounds(known)[1])
        # On the parameter's own scale, since the link may not reach it, as log does not reach 0.
        theta = replaced(tuple(row.parameters(eta).values()), primary, xp.nan_to_num(value, posinf=700, neginf=-700))
        plain = replace(row, linked=False)
        own = approximate_forward(row.density.links[name], value)
        # At an atom or an inflated count the function has another form, and need not peak at the centre.
        at_centre = control.stop_gradient(plain.derivatives(y, theta, known))
        mismatch = misses_peak(row, primary, at_centre, theta[primary], own)
        saturated = xp.where(mismatch, xp.nan, plain.loglik(y, theta, known))
        own = xp.where(mismatch, xp.nan, own)
    fixed_y, fixed_eta, fixed_known = control.stop_gradient((y, eta, known))
    if row.density.censored and row.density.sketch is not None:
        # A log-probability is at most 0. If it gets there far out, no search need follow it through many integrals.
        outer = fixed_eta[primary] + _FAR.astype(y.dtype)
        heights = control.vmap(lambda x: row.loglik(fixed_y, replaced(fixed_eta, primary, x), fixed_known))(outer)
        censored = fixed_known["upper"] > y if row.density.censored == "interval" else fixed_known["event"] == 0
        certain = censored & xp.any((heights > -epsilon()) & (outer >= low) & (outer <= high))
        saturated = xp.where(certain, 0, saturated)
        # The searches below run on all rows. They take these for exact ones, which need no integral.
        mark, exact = ("upper", fixed_y) if row.density.censored == "interval" else ("event", 1)
        fixed_known = {**fixed_known, mark: xp.where(certain, exact, fixed_known[mark])}
    missing = ~xp.isfinite(saturated)

    def within_range(x: Array, value: Array) -> Array:
        return xp.where((x >= low) & (x <= high), value, xp.nan)

    def kernel(x: Array) -> Array:
        return within_range(x, row.kernel(fixed_y, replaced(fixed_eta, primary, x), fixed_known))

    def parabola(x: Array) -> Parabola:
        value, (slope,), ((curvature,),) = _along((row, primary), fixed_y, replaced(fixed_eta, primary, x), fixed_known)
        return Parabola(within_range(x, value), slope, curvature)

    start = fixed_eta[primary] + xp.zeros_like(fixed_y)
    if found.several_peaks[primary]:
        points = start + _OFFSETS.astype(y.dtype)
        start = xp.where(missing, points[xp.argmax(xp.nan_to_num(control.vmap(kernel)(points), nan=-xp.inf))], start)
    best = maximise_scalar(parabola, start, missing)
    # One mapped call, since a function that holds an integral is slow to compile.
    highest, fitted = control.vmap(lambda x: row.loglik(y, replaced(eta, primary, x), known))(
        xp.stack([best, eta[primary]])
    )
    gain = xp.where(missing, highest, saturated) - fitted
    if found.exactly_saturated[primary] and isinstance(row.density.links[name], NamedLink) and not found.kinked:
        # Where the two log-likelihoods cancel, the integral of the score between them keeps its digits.
        reach = xp.where(xp.isfinite(own), own - eta[primary], 0)
        nodes = eta[primary] + reach * (1 + _NODES.astype(y.dtype)) / 2
        scores = control.vmap(lambda x: row.derivatives(y, replaced(eta, primary, x), known).score[primary])(nodes)
        cancels = xp.isfinite(own) & (xp.abs(gain) < 1e-4 * row.magnitude(y, eta, known))
        gain = xp.where(cancels, reach * (scores @ _NODE_WEIGHTS.astype(y.dtype)) / 2, gain)
    return 2 * xp.maximum(gain, 0)


def block_deviances(block: Block, eta: Predictors) -> Array:
    """Each row's unweighted deviance. As in R it is not divided by a constant dispersion."""
    problem = block.problem
    row, primary = problem.likelihood, problem.layout.primary
    # A curve is saturated through whichever of its parameters can take it to the row's response.
    curve = problem.traits.curve_with(primary)
    deviances = reduce(xp.fmax, (block.map(partial(unit_deviance, row, j), eta) for j in curve or [primary]))
    if curve and problem.profiled and not is_quasi_likelihood(row):
        # At a dose of 0 none may be able to.
        deviances = xp.where(deviances == 0, block.map(partial(deviance_from_dispersion, row), eta), deviances)
    return _unscaled(problem, deviances)


def _unscaled(problem: Problem, deviances: Array) -> Array:
    fixed = problem.known.get(str(problem.likelihood.density.dispersion))
    return deviances * fixed if fixed is not None and xp.ndim(fixed) == 0 else deviances


def deviance(problem: Problem, estimate: Estimate) -> Array:
    """The weighted sum of the rows' deviances."""
    return Blocks(problem).sum(
        lambda block: block.total(block_deviances(block, block.predictors(estimate.effective_coef)))
    )


def pearson(problem: Problem, estimate: Estimate) -> Array:
    """Pearson's statistic."""
    return pearson_statistic(Objective(problem), estimate.effective_coef)


def has_intercept(problem: Problem, _: Estimate) -> Array:
    """Whether the primary design has a constant column that is not held."""
    own = problem.designs[problem.layout.primary]
    if problem.held is not None:
        own = own.masked(~problem.is_held[problem.layout.slices[problem.layout.primary]])
    design = own.whole if isinstance(own, Sparse) else own.dense(problem.rows)
    first = row_at(design, xp.argmax(problem.present))
    return (((design == first) | ~problem.present[:, None]).all(0) & (first != 0)).any()


def _with_level(block: Block, coef: Array, level: Array) -> Predictors:
    primary = block.problem.layout.primary
    offset = block.offsets[primary]
    return replaced(block.predictors(coef), primary, level if offset is None else level + offset)


def _null_level(problem: Problem, estimate: Estimate) -> Array:
    """The null model's constant. As in R it is added to the offset, and is 0 unless the design has an intercept."""
    problem, coef = control.stop_gradient((problem, estimate.effective_coef))
    primary, objective = problem.layout.primary, Objective(problem)

    def roughly(level: Array) -> Array:
        def of_block(block: Block) -> Array:
            eta = _with_level(block, coef, level)
            return block.total(objective.in_range(block.map(problem.likelihood.sketch.kernel, eta), eta))

        return objective.blocks.sum(of_block)

    def parabola(level: Array) -> Parabola:
        def of_block(block: Block) -> Parabola:
            eta = _with_level(block, coef, level)
            value, (slope,), ((curvature,),) = block.map(partial(_along, (problem.likelihood, primary)), eta)
            return Parabola(*map(block.total, (objective.in_range(value, eta), slope, curvature)))

        return objective.blocks.sum(of_block)

    guess, whole = RowGuess(Objective(uncensored(problem))), objective.blocks.gathered()
    # Starts from which every row is in range, whichever side the edge is on.
    levels = guess.typical(whole) - _with_level(whole, coef, xp.zeros(()))[primary] + xp.zeros_like(whole.y)
    fitted = whole.changes(coef)[primary] + xp.zeros_like(whole.y)
    starts = xp.stack([f(x) for x in (levels, fitted) for f in (xp.mean, xp.min, xp.max)])
    start = starts[xp.argmax(xp.nan_to_num(control.map(roughly, starts), nan=-xp.inf))]
    return xp.where(has_intercept(problem, estimate), maximise_scalar(parabola, start), 0)


def null_deviance(problem: Problem, estimate: Estimate) -> Array:
    """The deviance of the null model, with the other parameters held as they were estimated."""
    level = _null_level(problem, estimate)
    return Blocks(problem).sum(
        lambda block: block.total(block_deviances(block, _with_level(block, estimate.effective_coef, level)))
    )


def deviance_of_shares(problem: Problem, _: Estimate) -> Array:
    """The deviance of the null model for categories, which gives each its share of the observations."""
    totals = category_totals(problem)
    return -2 * xp.where(totals > 0, totals * xp.log(totals / totals.sum()), 0).sum()


def explained_deviance(problem: Problem, estimate: Estimate) -> Array:
    """The null deviance less the deviance, with no search for the saturated model."""
    level, coef = _null_level(problem, estimate), estimate.effective_coef

    def of_block(block: Block) -> Array:
        both = zip(block.predictors(coef), _with_level(block, coef, level))
        eta = tuple(xp.stack(xp.broadcast_arrays(*pair)) for pair in both)
        fitted, null = control.vmap(partial(block.map, problem.likelihood.kernel))(eta)
        return block.total(_unscaled(block.problem, 2 * (fitted - null)))

    return Blocks(problem).sum(of_block)
