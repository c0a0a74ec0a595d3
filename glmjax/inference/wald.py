"""The normal and Student's t distributions of Wald statistics."""

from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import Array, lax

from glmjax.jaxtools.values import is_traced

_MANY_DF = 1000  # from here the series in 1 / df is more accurate than betainc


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
