"""Exact expectations in an exponential family, from a few values of y.

Whatever is affine in the family's k statistics is affine in its score. So its values at k + 1 probes fix it,
and its expectation is its value where the score is zero. With one parameter the probes can often be named at once.
Otherwise they are searched for.
"""

from typing import NamedTuple

from jax import Array

from glmjax.backend import control, factorisations, xp
from glmjax.backend.traced import traced_by_row
from glmjax.likelihood.density import Known
from glmjax.likelihood.differentiation import Derivatives, Matrix, Predictors, with_slope
from glmjax.likelihood.properties.traits import misses_peak, traits
from glmjax.likelihood.quadrature.modes import bounds, from_line, locate, log_stretch, only_if
from glmjax.likelihood.row import Distribution, RowLikelihood
from glmjax.likelihood.special import masked_product


class Moments(NamedTuple):
    """The mean and variance of a distribution, with their relative errors. The mean's is relative to E|y|."""

    mean: Array
    variance: Array
    mean_error: Array
    variance_error: Array


def score_at(distribution: Distribution, y: Array) -> Array:
    """The score of one value."""
    return xp.stack(distribution.score(y, distribution.theta))


def exact_information(row: RowLikelihood, y: Array, eta: Predictors, known: Known) -> Matrix | None:
    """The expected information from responses that need no search, or None if the family has no such responses."""
    found = traits(row)
    if found.canonical:
        return row.derivatives(y, eta, known).information
    if not found.exponential or len(eta) > 1:
        return None
    low, high = row.density.bounds(known)
    discrete = row.density.support.discrete
    if discrete and low is not None and high is not None:
        ends = xp.asarray(low, float), xp.asarray(high, float)
        return ((xp.where(high > low, _from_two_responses(row, ends, eta, known), 0),),)
    if not found.exactly_saturated[0]:
        return None
    neutral = _neutral_response(row, eta, known)
    if discrete:
        below = xp.floor(neutral) if low is None else xp.maximum(xp.floor(neutral), low)
        return ((_from_two_responses(row, (below, 2 * xp.abs(below) + 1), eta, known),),)
    at_neutral = row.derivatives(neutral, eta, known)
    missed = misses_peak(row, 0, at_neutral, eta[0], eta[0])
    return ((xp.where(missed, xp.nan, at_neutral.information[0][0]),),)


def _neutral_response(row: RowLikelihood, eta: Predictors, known: Known) -> Array:
    """The response whose score is zero, in a row whose one parameter is exactly saturated."""
    saturation = traits(row).saturations[0]
    assert saturation is not None
    return saturation.response(row.parameters(eta)[row.free[0]], row.density.bounds(known)[1])


@traced_by_row
def _from_two_responses(row: RowLikelihood, responses: tuple[Array, Array], eta: Predictors, known: Known) -> Array:
    """Average the observed information with the weights that make the average score zero."""
    first, second = (row.derivatives(xp.asarray(y, eta[0].dtype), eta, known) for y in responses)
    (a,), (b,) = first.score, second.score
    overflowed = xp.isinf(a) | xp.isinf(b)
    weight_a = xp.where(overflowed, xp.isinf(b), b / (b - a))
    weight_b = xp.where(overflowed, xp.isinf(a), a / (a - b))
    return masked_product(weight_a, first.information[0][0]) + masked_product(weight_b, second.information[0][0])


@traced_by_row
def _along_response(row: RowLikelihood, y: Array, eta: Predictors, known: Known) -> tuple[Derivatives, Derivatives]:
    """The row's derivatives, and their slopes in y."""
    return with_slope(lambda at: row.derivatives(at[0], eta, known), 0, (y,))


def has_exact_moments(row: RowLikelihood) -> bool:
    """Whether the score is b (y - μ), with μ a known function of the one parameter."""
    found = traits(row)
    return len(row.free) == 1 and found.linear and found.exactly_saturated[0]


def exact_moments(row: RowLikelihood, eta: Predictors, known: Known, information: Array) -> tuple[Array, Array]:
    """The mean and variance where the score is b (y - μ): μ is its root, and the variance is the information / b²."""
    neutral = _neutral_response(row, eta, known)
    at_neutral, along = _along_response(row, neutral, eta, known)
    slope = along.score[0]
    # The score is proved to be affine in y, so from a response that misses the root, one step reaches it.
    missed = misses_peak(row, 0, at_neutral, eta[0], eta[0]) & xp.isfinite(at_neutral.score[0])
    step = xp.where(missed, at_neutral.score[0], 0) / xp.where(missed, slope, 1)
    return neutral - step, xp.where(information == 0, 0, information / slope**2)


def probe_information(distribution: Distribution) -> tuple[Array, Array]:
    """The expected information, and its relative error."""
    return _information_from(distribution, _choose_probes(distribution))


def _information_from(distribution: Distribution, probes: Array) -> tuple[Array, Array]:
    at_probes = control.vmap(distribution.derivatives, (0, None))(probes, distribution.theta)
    scores = xp.stack(at_probes.score, 1)
    hessians = -xp.moveaxis(xp.array(at_probes.information), -1, 0)
    at_mean = _weights(scores[:-1], 0 * scores[-1])[:, None, None] * hessians[:-1]
    at_check = _weights(scores[:-1], scores[-1])[:, None, None] * hessians[:-1]
    information = -at_mean.sum(axis=0)
    root = xp.sqrt(xp.abs(xp.diag(information)))
    norm = xp.outer(root, root)
    rounding = relative(4 * xp.finfo(root.dtype).eps * xp.abs(at_mean).sum(axis=0), norm)
    misfit = relative(xp.abs(at_check.sum(axis=0) - hessians[-1]), norm + xp.abs(at_check).sum(axis=0))
    error = xp.where(xp.diag(information).min() >= 0, xp.max(rounding + misfit), xp.inf)
    return information, control.stop_gradient(error)


def probe_moments(distribution: Distribution) -> Moments:
    """Mean, variance and their errors, which are large unless y is one of the statistics."""
    probes = _choose_probes(distribution)
    scores = control.vmap(lambda y: score_at(distribution, y))(probes)
    mean = xp.sum(_weights(scores[:-1], 0 * scores[-1]) * probes[:-1])
    slope = _solve(scores[1:-1] - scores[0], probes[1:-1] - probes[0])
    information, error = _information_from(distribution, probes)
    # y = mean + slope . score, and the score's variance is the information.
    variance = xp.sum(slope[:, None] * information * slope)

    # Probes may lie far apart, so y must also be affine in the score close to the mean.
    near = control.stop_gradient(xp.clip(xp.ceil(mean) if distribution.discrete else mean, *bounds(distribution)))
    checks, check_scores = xp.stack([probes[-1], near]), xp.stack([scores[-1], score_at(distribution, near)])
    eps = xp.finfo(mean.dtype).eps
    rounding = 64 * eps * (xp.abs(checks) + xp.abs(mean) + xp.abs(check_scores * slope).sum(axis=1))
    misfit = xp.maximum(xp.abs(checks - mean - xp.sum(check_scores * slope, axis=1)) - rounding, 0)
    spread = xp.abs(checks - mean) + xp.sqrt(xp.abs(variance))
    mean_error = xp.max(relative(misfit, spread + xp.abs(mean))) + xp.where(variance >= 0, 4 * eps, xp.inf)
    return Moments(mean, variance, *control.stop_gradient((mean_error, 2 * xp.max(relative(misfit, spread)) + error)))


def _choose_probes(distribution: Distribution) -> Array:
    """k + 1 values whose scores are affinely independent, and one more to check against."""
    if distribution.theta.size > 1 or distribution.atoms:
        return _near_the_mass(distribution)
    probes, found = _around_sign_change(distribution)
    if distribution.discrete and distribution.low is not None and distribution.high is not None:
        return probes
    return control.stop_gradient(only_if(~found, _near_the_mass, distribution, probes))


def _around_sign_change(distribution: Distribution) -> tuple[Array, Array]:
    """Choose two values with scores of opposite sign. Their weights are positive, so distance costs no digits."""
    low, high = bounds(distribution)
    far = 1 / float(xp.finfo(low.dtype).eps)
    if distribution.low is None and distribution.high is None:
        first, middle, last = xp.array([-far, 0, far], low.dtype)
    elif not distribution.discrete:
        first, middle, last = from_line(distribution, xp.log(xp.array([8 / far, 1, far / 8], low.dtype)))
    elif distribution.low is None:
        first, middle, last = high - far, high - 1, high
    else:
        first, middle, last = low, xp.minimum(low + 1, high), low + far if distribution.high is None else high
    scores = control.vmap(lambda y: score_at(distribution, y)[0])(xp.stack([first, middle, last]))
    changes = (xp.sign(scores) * xp.sign(scores[1]) <= 0) & xp.isfinite(scores - scores[1])
    downward = changes[0] | (middle == last)
    other = xp.where(downward, first, last)
    check = middle + 0.37 * (other - middle)
    if distribution.discrete:
        beside = xp.clip(2 * middle - other, low, high)
        check = xp.where(xp.abs(other - middle) > 1, xp.round(check), beside)
    return control.stop_gradient(xp.stack([middle, other, check])), changes[0] | changes[2]


def _near_the_mass(distribution: Distribution) -> Array:
    """Choose the probes from values around the mode, and from those that may have a statistic of their own."""
    k, (low, high) = distribution.theta.size, bounds(distribution)
    centre, width = locate(distribution, any_unit=False)
    steps = xp.arange(k + 3, dtype=centre.dtype)
    special: list[Array | float] = list(distribution.atoms)
    if distribution.discrete:
        middle = xp.round(from_line(distribution, centre))
        spacing = xp.minimum(width * xp.exp(log_stretch(distribution, centre)), (high - low) / (k + 2))
        spacing = xp.maximum(xp.floor(spacing), 1)
        first = xp.maximum(xp.minimum(middle - spacing * (k // 2 + 1), high - spacing * (k + 2)), low)
        near = xp.minimum(first + spacing * steps, high)
        special += [end for end in (distribution.low, distribution.high) if end is not None]
    else:
        width = width if distribution.low is None and distribution.high is None else xp.minimum(width, 1)
        near = from_line(distribution, centre + width * (2.7 * steps / (k + 2) - 1.2))
    pool = xp.concatenate([near, xp.array(special, near.dtype)])
    scores = control.vmap(lambda y: score_at(distribution, y))(pool)
    typical = xp.nanmean(xp.abs(scores[: k + 3]), axis=0)
    rows = xp.column_stack([xp.ones_like(pool), scores / xp.where(typical > 0, typical, 1)])
    rows = xp.nan_to_num(rows / xp.abs(rows).max(axis=1, keepdims=True)).at[k + 3 :].multiply(1e-3)

    def pivot(rows: Array, _: None) -> tuple[Array, Array]:
        lengths = xp.sum(rows**2, axis=1)
        best = xp.argmax(lengths)
        return rows - xp.outer(rows @ rows[best], rows[best]) / lengths[best], best

    chosen = pool[control.scan(pivot, rows, length=k + 1)[1]]
    check = near[xp.argmax(xp.abs(near[:, None] - chosen).min(axis=1))]
    return control.stop_gradient(xp.append(chosen, check))


def _weights(scores: Array, target: Array) -> Array:
    """The weights that sum to 1 and combine the probes' scores into the target."""
    if len(scores) == 2:
        # Each weight by its own quotient: the smaller may be far below rounding in the larger.
        gap = scores[1, 0] - scores[0, 0]
        pair = xp.concatenate([scores[1] - target, target - scores[0]]) / gap
        return xp.where((gap == 0) & (scores[0, 0] == target[0]), 0.5, pair)
    system = xp.vstack([xp.ones_like(scores[:, 0]), scores.T])
    return _solve(system, xp.append(xp.ones_like(target[:1]), target))


def _solve(matrix: Array, right: Array) -> Array:
    if len(matrix) == 1:
        return xp.where(right == 0, 0, right / matrix[0])
    scale = control.stop_gradient(xp.abs(matrix).max(axis=1))
    return factorisations.solve(matrix / scale[:, None], right / scale)


def relative(error: Array, size: Array) -> Array:
    """An error as a share of a size, which may be zero if the error is."""
    return xp.where(error == 0, 0, error / size)
