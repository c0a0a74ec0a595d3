"""Wald statistics, and their normal and Student's t distributions."""

from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import Array, lax

from glmjax import tolerances
from glmjax.jaxtools.values import epsilon, is_traced, numpy_for

_MANY_DF = 1000  # from here the series in 1 / df is more accurate than betainc


def rounding_error(gradients: Any, cov: Any) -> Any:
    """A bound on the rounding error of each g'Vg. A degenerate sandwich leaves no more than that."""
    return 64 * epsilon() * ((abs(gradients) @ abs(cov)) * abs(gradients)).sum(-1)


def wald_statistic(values: Any, gradients: Any, cov: Any, se: Any) -> tuple[Any, Any]:
    """h'(GVG')⁻¹h and the rank of G, for values h with gradients G. Any leading axes are those of a batch.

    Constraints that follow from the others count for nothing. That is judged in units of the standard errors `se`.
    The statistic is NaN if the constraints contradict each other, or GVG' is singular.
    """
    numpy = numpy_for((values, gradients, cov))
    se = numpy.where(se > 0, se, 1)
    scaled = numpy.nan_to_num(gradients * se[..., None, :], posinf=0, neginf=0)
    lengths = numpy.linalg.norm(scaled, axis=-1)
    lengths = numpy.where(lengths > 0, lengths, 1)
    values = values / lengths

    # An orthonormal set of constraints that says the same.
    left, sizes, right = numpy.linalg.svd(scaled / lengths[..., None], full_matrices=False)
    tested = sizes > tolerances.half_precision()
    along = (left * values[..., None]).sum(-2) * tested
    contradiction = abs(values - (left * along[..., None, :]).sum(-1)).max(-1)
    right = right * tested[..., None] / se[..., None, :]

    spread = right @ cov @ right.swapaxes(-1, -2) + numpy.eye(sizes.shape[-1]) * ~tested[..., None]
    variances, axes = numpy.linalg.eigh(spread)
    distances = (axes * (along / numpy.where(tested, sizes, 1))[..., None]).sum(-2)
    statistic = (distances**2 / variances).sum(-1)

    sound = tested.any(-1) & numpy.isfinite(gradients).all((-2, -1))
    sound &= variances[..., 0] > tolerances.rounding() * variances[..., -1]
    sound &= variances[..., 0] > rounding_error(right, cov).max(-1)
    sound &= contradiction <= tolerances.slight() * (1 + abs(values).max(-1))
    return numpy.where(sound, statistic, np.nan), tested.sum(-1)


def two_sided_p(estimate: Any, se: Any, df: Any) -> Any:
    """The two-sided p-value P(|T| > |estimate / se|), with `df` for each fit, or None for the normal."""
    if is_traced((estimate, se, df)):
        z = jnp.abs(estimate / se)
        if df is None:
            return 2 * jax.scipy.special.ndtr(-z)
        df = jnp.asarray(df, z.dtype)[..., None]
        return jax.scipy.special.betainc(df / 2, 0.5, df / (df + z**2))
    from scipy import special

    with np.errstate(all="ignore"):
        size = np.abs(np.asarray(estimate) / np.asarray(se))
    return 2 * (special.ndtr(-size) if df is None else special.stdtr(np.asarray(df)[..., None], -size))


def critical_value(level: Any, df: Any) -> Any:
    """The q with P(|T| <= q) = level, with `df` for each fit, or None for the normal."""
    tail = (1 - level) / 2
    if is_traced((level, df)):
        return -jax.scipy.special.ndtri(tail) if df is None else _t_quantile(tail, jnp.asarray(df, float))
    from scipy import special

    return -special.ndtri(np.asarray(tail)) if df is None else -special.stdtrit(np.asarray(df), np.asarray(tail))


def _t_quantile(tail: Array, df: Array) -> Array:
    """The t with P(T > t) = tail. JAX has none."""
    from jax.scipy import stats

    z = -jax.scipy.special.ndtri(tail)
    terms = ((z**3 + z) / 4, (5 * z**5 + 16 * z**3 + 3 * z) / 96, (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384)
    series = z + sum(term / df ** (power + 1) for power, term in enumerate(terms))
    few = jnp.minimum(df, _MANY_DF)

    def newton(_: int, t: Array) -> Array:
        # log P is concave in log t and nearly linear far out, so the steps cannot go astray.
        beyond = jax.scipy.special.betainc(few / 2, 0.5, few / (few + t**2)) / 2
        return t * jnp.exp(jnp.log(beyond / tail) * beyond / (t * stats.t.pdf(t, few)))

    return jnp.where(df >= _MANY_DF, series, lax.fori_loop(0, 8, newton, series))
