"""Draws from a fitted model."""

from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from glmjax.errors import InputError
from glmjax.fitting.results.new_rows import prepared
from glmjax.fitting.results.record import Record
from glmjax.fitting.results.verdicts import lacks_unit_mass
from glmjax.inference.rows import FittedRows, fitted_arguments
from glmjax.jaxtools.values import is_key, numpy_for
from glmjax.likelihood.properties.contributions import is_of_known_width
from glmjax.model.censoring import has_distribution
from glmjax.model.inputs.categories import as_levels
from glmjax.model.problem import Problem


def is_of_events(record: Record) -> bool:
    """Tell whether the rows are probabilities of events that hide the response's density. Of widths, their own tell."""
    row = record.shapes.row
    if not has_distribution(row):
        return True
    if record.is_traced or not is_of_known_width(row):
        return False
    with jax.core.eval_context():
        return bool(lacks_unit_mass(record).any())


def hidden_distribution(record: Record) -> str | None:
    """Say why the model has no distribution, be its responses whole or not, if it has none."""
    if record.is_quasi:
        mend = "Write the whole density" if record.lacks_density else "Leave out dispersion=, or use a wider family"
        return f"a quasi-likelihood fit has only a mean and a variance. {mend}"
    if is_of_events(record):
        return (
            f"{record.family.name} is censored in a way that hides the response's own. Write its density, and use "
            "gj.families.censored or interval_censored"
        )
    return None


def no_distribution(record: Record) -> str | None:
    """Say why the fit gives the response no distribution, if it gives none."""
    if reason := hidden_distribution(record):
        return reason
    if record.is_traced or not np.any(record.has_fractional_counts):
        return None
    trials = record.family.support.high
    mend = "Fit the counts themselves, with any exposure as an offset"
    if isinstance(trials, str):
        mend = f"Give proportions as cbind(successes, failures), or as counts with known={{{trials!r}: ...}}"
    return f"with responses that are not whole, {record.family.name} is only a quasi-likelihood. {mend}"


def fitted_distributions(record: Record, what: str, new: Problem | None = None, fractions: bool = False) -> FittedRows:
    """Return the distribution of each new or fitted row, or raise an error that begins with `what` if there is none.

    Under a trace the values cannot raise one, and leave no row present. With `fractions` the caller deals with counts
    that are not whole.
    """
    if reason := (hidden_distribution if fractions else no_distribution)(record):
        raise InputError(f"{what} a distribution, but {reason}.")
    count = record.metadata.rows if new is None else new.rows
    rows = jax.tree.map(lambda x: x[..., :count], record.compute(fitted_arguments, prepared(new)))
    if record.is_traced and not fractions:
        return rows._replace(present=rows.present & ~jnp.asarray(record.has_fractional_counts)[..., None])
    return rows


def simulate(record: Record, key: Any, reps: int | None) -> Any:
    """Draw responses as `Fit.simulate` describes. Absent rows get NaN."""
    if reps is not None and (not isinstance(reps, Integral) or reps < 0):
        raise InputError(f"reps must be a whole number that is not negative, not {reps!r}.")
    if not hasattr(key, "dtype") or not (is_key(key) or np.ndim(key)):
        raise InputError("simulate takes a random key first, as in fit.simulate(jax.random.key(0), 100).")
    rows = fitted_distributions(record, "Simulating needs")
    codes = record.family.sample(key, () if reps is None else (reps,), **rows.arguments)
    draws = as_levels(record.numeric_levels, record.family.support.points, codes)
    numpy = numpy_for((draws, rows.present))
    draws = numpy.where(rows.present, draws, np.nan)
    return draws if reps is None else numpy.moveaxis(draws, 0, -2)
