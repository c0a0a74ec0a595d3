"""The normal and Student's t distributions of Wald statistics."""

from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from glmjax.model.arrays import is_traced


def two_sided_p(estimate: Any, se: Any, df: Any) -> Any:
    """P(|T| > |estimate / se|), with `df` for each fit, or None for the normal."""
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
