"""Draws from a fitted model."""

from numbers import Integral
from typing import Any

import numpy as np

from glmjax.errors import InputError
from glmjax.fitting.results.record import Record
from glmjax.inference.rows import FittedRows, fitted_arguments
from glmjax.jaxtools.values import is_key, numpy_for
from glmjax.model.censoring import has_distribution


def no_distribution(record: Record) -> str | None:
    """Say why the fit gives the response no distribution, if it gives none."""
    if record.is_quasi:
        return "a quasi-likelihood fit has only a mean and a variance. Leave out dispersion=, or use a wider family"
    if not has_distribution(record.shapes.row):
        return f"{record.family.name} is censored in a way that hides the response's own. Use gj.families.censored"
    return None


def require_distribution(record: Record, what: str) -> None:
    """Raise an error that begins with `what` if the fit gives the response no distribution."""
    if reason := no_distribution(record):
        raise InputError(f"{what} a distribution, but {reason}.")


def fitted_distributions(record: Record, what: str) -> FittedRows:
    """Return each row's fitted distribution, or raise an error that begins with `what` if there is none."""
    require_distribution(record, what)
    return record.compute_by_row(fitted_arguments)


def simulate(record: Record, key: Any, reps: int | None) -> Any:
    """Draw responses as `Fit.simulate` describes. Absent rows get NaN."""
    if reps is not None and (not isinstance(reps, Integral) or reps < 0):
        raise InputError(f"reps must be a whole number that is not negative, not {reps!r}.")
    if not hasattr(key, "dtype") or not (is_key(key) or np.ndim(key)):
        raise InputError("simulate takes a random key first, as in fit.simulate(jax.random.key(0), 100).")
    rows = fitted_distributions(record, "Simulating needs")
    draws = record.family.sample(key, () if reps is None else (reps,), **rows.arguments)
    numpy = numpy_for((draws, rows.present))
    draws = numpy.where(rows.present, draws, np.nan)
    return draws if reps is None else numpy.moveaxis(draws, 0, -2)
