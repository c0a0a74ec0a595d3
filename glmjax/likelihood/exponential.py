"""Exact expectations in an exponential family, from a few values of y.

Whatever is affine in the family's k statistics is affine in its score. So its values at k + 1 probes fix it,
and its expectation is its value where the score is zero.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from glmjax.jaxtools import factorisations
from glmjax.likelihood.law import Law
from glmjax.likelihood.locating import bounds, from_line, locate, log_stretch, only_if


def score_at(law: Law, y: Array) -> Array:
    """The score of one value."""
    return jax.jacfwd(law.log_density, 1)(y, law.theta)


def probe_information(law: Law, probes: Array) -> tuple[Array, Array]:
    """The expected information, and its relative error."""
    hessian = jax.jacfwd(jax.jacfwd(law.log_density, 1), 1)
    scores, hessians = jax.vmap(lambda y: (score_at(law, y), hessian(y, law.theta)))(probes)
    at_mean, at_check = (
        _weights(scores[:-1], target)[:, None, None] * hessians[:-1] for target in (0 * scores[-1], scores[-1])
    )
    information = -at_mean.sum(axis=0)
    root = jnp.sqrt(jnp.abs(jnp.diag(information)))
    norm = jnp.outer(root, root)
    rounding = _ratio(4 * jnp.finfo(root.dtype).eps * jnp.abs(at_mean).sum(axis=0), norm)
    misfit = _ratio(jnp.abs(at_check.sum(axis=0) - hessians[-1]), norm + jnp.abs(at_check).sum(axis=0))
    return information, lax.stop_gradient(
        jnp.where(jnp.diag(information).min() >= 0, jnp.max(rounding + misfit), jnp.inf)
    )


def probe_moments(law: Law) -> tuple[Array, Array, Array, Array]:
    """Mean, variance and their errors, which are large unless y is one of the statistics."""
    probes = choose_probes(law)
    scores = jax.vmap(lambda y: score_at(law, y))(probes)
    mean = jnp.sum(_weights(scores[:-1], 0 * scores[-1]) * probes[:-1])
    slope = _solve(scores[1:-1] - scores[0], probes[1:-1] - probes[0])
    information, error = probe_information(law, probes)
    # y = mean + slope . score, and the score's variance is the information.
    variance = jnp.sum(slope[:, None] * information * slope)

    # Probes may lie far apart, so y must also be affine in the score close to the mean.
    near = lax.stop_gradient(jnp.clip(jnp.ceil(mean) if law.discrete else mean, *bounds(law)))
    checks, check_scores = jnp.stack([probes[-1], near]), jnp.stack([scores[-1], score_at(law, near)])
    eps = jnp.finfo(mean.dtype).eps
    rounding = 64 * eps * (jnp.abs(checks) + jnp.abs(mean) + jnp.abs(check_scores * slope).sum(axis=1))
    misfit = jnp.maximum(jnp.abs(checks - mean - jnp.sum(check_scores * slope, axis=1)) - rounding, 0)
    spread = jnp.abs(checks - mean) + jnp.sqrt(jnp.abs(variance))
    mean_error = jnp.max(_ratio(misfit, spread + jnp.abs(mean))) + jnp.where(variance >= 0, 4 * eps, jnp.inf)
    return mean, variance, *lax.stop_gradient((mean_error, 2 * jnp.max(_ratio(misfit, spread)) + error))


def choose_probes(law: Law) -> Array:
    """k + 1 values whose scores are affinely independent, and one more to check against."""
    if law.theta.size > 1 or law.atoms:
        return _near_the_mass(law)
    probes, found = _around_sign_change(law)
    if law.discrete and law.low is not None and law.high is not None:
        return probes
    return lax.stop_gradient(only_if(~found, _near_the_mass, law, probes))


def _around_sign_change(law: Law) -> tuple[Array, Array]:
    """Two values with scores of opposite sign. Their weights are positive, so distance costs no digits."""
    low, high = bounds(law)
    far = 1 / float(jnp.finfo(low.dtype).eps)
    if law.low is None and law.high is None:
        first, middle, last = jnp.array([-far, 0, far], low.dtype)
    elif not law.discrete:
        first, middle, last = from_line(law, jnp.log(jnp.array([8 / far, 1, far / 8], low.dtype)))
    elif law.low is None:
        first, middle, last = high - far, high - 1, high
    else:
        first, middle, last = low, jnp.minimum(low + 1, high), low + far if law.high is None else high
    scores = jax.vmap(lambda y: score_at(law, y)[0])(jnp.stack([first, middle, last]))
    changes = (jnp.sign(scores) * jnp.sign(scores[1]) <= 0) & jnp.isfinite(scores - scores[1])
    downward = changes[0] | (middle == last)
    other = jnp.where(downward, first, last)
    check = middle + 0.37 * (other - middle)
    if law.discrete:
        beside = jnp.clip(2 * middle - other, low, high)
        check = jnp.where(jnp.abs(other - middle) > 1, jnp.round(check), beside)
    return lax.stop_gradient(jnp.stack([middle, other, check])), changes[0] | changes[2]


def _near_the_mass(law: Law) -> Array:
    """Pick from values around the mode, and from those that may have a statistic of their own."""
    k, (low, high) = law.theta.size, bounds(law)
    centre, width = locate(law)
    steps = jnp.arange(k + 3, dtype=centre.dtype)
    special: list[Array | float] = list(law.atoms)
    if law.discrete:
        middle = jnp.round(from_line(law, centre))
        spacing = jnp.minimum(width * jnp.exp(log_stretch(law, centre)), (high - low) / (k + 2))
        spacing = jnp.maximum(jnp.floor(spacing), 1)
        first = jnp.maximum(jnp.minimum(middle - spacing * (k // 2 + 1), high - spacing * (k + 2)), low)
        near = jnp.minimum(first + spacing * steps, high)
        special += [end for end in (law.low, law.high) if end is not None]
    else:
        width = width if law.low is None and law.high is None else jnp.minimum(width, 1)
        near = from_line(law, centre + width * (2.7 * steps / (k + 2) - 1.2))
    pool = jnp.concatenate([near, jnp.array(special, near.dtype)])
    scores = jax.vmap(lambda y: score_at(law, y))(pool)
    typical = jnp.nanmean(jnp.abs(scores[: k + 3]), axis=0)
    rows = jnp.column_stack([jnp.ones_like(pool), scores / jnp.where(typical > 0, typical, 1)])
    rows = jnp.nan_to_num(rows / jnp.abs(rows).max(axis=1, keepdims=True)).at[k + 3 :].multiply(1e-3)

    def pivot(rows: Array, _: None) -> tuple[Array, Array]:
        lengths = jnp.sum(rows**2, axis=1)
        best = jnp.argmax(lengths)
        return rows - jnp.outer(rows @ rows[best], rows[best]) / lengths[best], best

    chosen = pool[lax.scan(pivot, rows, length=k + 1)[1]]
    check = near[jnp.argmax(jnp.abs(near[:, None] - chosen).min(axis=1))]
    return lax.stop_gradient(jnp.append(chosen, check))


def _weights(scores: Array, target: Array) -> Array:
    """The weights that sum to 1 and combine the probes' scores into the target."""
    if len(scores) == 2:
        # Each weight by its own quotient: the smaller may be far below rounding in the larger.
        gap = scores[1, 0] - scores[0, 0]
        pair = jnp.concatenate([scores[1] - target, target - scores[0]]) / gap
        return jnp.where((gap == 0) & (scores[0, 0] == target[0]), 0.5, pair)
    system = jnp.vstack([jnp.ones_like(scores[:, 0]), scores.T])
    return _solve(system, jnp.append(jnp.ones_like(target[:1]), target))


def _solve(matrix: Array, right: Array) -> Array:
    if len(matrix) == 1:
        return jnp.where(right == 0, 0, right / matrix[0])
    scale = lax.stop_gradient(jnp.abs(matrix).max(axis=1))
    return factorisations.solve(matrix / scale[:, None], right / scale)


def _ratio(error: Array, size: Array) -> Array:
    return jnp.where(error == 0, 0, error / size)
