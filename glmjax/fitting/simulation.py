"""Draws from a fitted model."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from glmjax.errors import InputError
from glmjax.inference.rows import fitted_arguments
from glmjax.jaxtools.values import as_array, is_key, numpy_for
from glmjax.model.censoring import has_distribution

if TYPE_CHECKING:
    from glmjax.fitting.result import Fit


def is_quasi(fit: Fit) -> bool:
    """Whether a dispersion scales a likelihood that has none."""
    return fit._about.settings.dispersion != "none" and not fit._shapes.profiled


def no_distribution(fit: Fit) -> str | None:
    """Why the fit gives the response no distribution, if it gives none."""
    if is_quasi(fit):
        return "a quasi-likelihood fit has only a mean and a variance. Leave out dispersion=, or use a wider family"
    if not has_distribution(fit._shapes.row):
        return f"{fit.family.name} is censored in a way that hides the response's own. Use gj.families.censored"
    return None


def fitted_distributions(fit: Fit, what: str) -> tuple[dict[str, Array], Array, Array, Array]:
    """The family's keyword arguments by row, y, and which rows are present and censored."""
    if reason := no_distribution(fit):
        raise InputError(f"{what} a distribution, but {reason}.")
    return fit._compute_by_row(fitted_arguments)


def simulate(fit: Fit, key: Any, reps: int | None) -> Array:
    if reps is not None and (not isinstance(reps, Integral) or reps < 0):
        raise InputError(f"reps must be a whole number that is not negative, not {reps!r}.")
    if not hasattr(key, "dtype") or not (is_key(key) or np.ndim(key)):
        raise InputError("simulate takes a random key first, as in fit.simulate(jax.random.key(0), 100).")
    values, _, present, _ = fitted_distributions(fit, "Simulating needs")
    draws = fit.family.sample(key, () if reps is None else (reps,), **values)
    numpy = numpy_for((draws, present))
    draws = numpy.where(present, draws, np.nan)
    return as_array(draws if reps is None else numpy.moveaxis(draws, 0, -2))
