"""Residuals and influence as a fit gives them, with a word where they are not defined."""

from typing import Any

import jax
import jax.scipy.special
import numpy as np

from glmjax import tolerances
from glmjax.errors import AccuracyWarning, unknown_choice, warn
from glmjax.inference import residuals as plain
from glmjax.jaxtools.values import epsilon, is_traced, numpy_for
from glmjax.likelihood.expectations import broadcasting, sampling, tails
from glmjax.likelihood.family import Family
from glmjax.likelihood.supports import Integers, Unordered, is_among
from glmjax.results.distribution import fitted_distributions
from glmjax.results.prediction import require_mean
from glmjax.results.record import Record, on_host
from glmjax.results.verdicts import FRACTIONS

_PLAIN = {"response": plain.response, "pearson": plain.pearson, "deviance": plain.deviance, "working": plain.working}
_CAUSES = {
    "response residual": "y has no mean",
    "pearson residual": "y has no finite variance",
    "deviance residual": "a row's own likelihood has no maximum",
    "quantile residual": "the dispersion is not known",
}
# Not a seed that anyone's data were drawn with: the same uniform numbers would bend the residuals.
_SEED = 1_996_236


def leverage(record: Record) -> Any:
    """Return the diagonal of the hat matrix."""
    hat, _ = record.influence
    return _warn_of_gaps(record, hat, "leverage")


def cooks_distance(record: Record) -> Any:
    """Return Cook's distances, which are rightly NaN at a leverage of 1."""
    hat, distance = record.influence
    return _warn_of_gaps(record, distance, "Cook's distance", hat != 1)


def _warn_of_gaps(record: Record, values: Any, what: str, defined: Any = True) -> Any:
    """Return the values, with a warning if a converged fit has NaN for a row that is present."""
    if is_traced(values):
        return values
    gaps = np.isnan(values) & defined & np.asarray(record.converged)[..., None]
    if gaps.any() and record.shapes.weights is not None:
        gaps &= on_host(record.shapes.weights)[..., : record.metadata.rows] > 0
    if gaps.any():
        warn(
            f"The {what} of the fitted {record.family.name} is NaN in {gaps.sum():,} of {gaps.size:,} rows: "
            f"{_CAUSES.get(what, 'the information is not finite')}, or it could not be computed accurately.",
            AccuracyWarning,
        )
    return values


def residuals(record: Record, kind: str, key: Any = None) -> Any:
    """Return the residuals of one kind."""
    if kind in ("response", "pearson"):
        require_mean(record, f"{kind} residuals")
    if kind == "working":
        record.metadata.family._require_order("working residuals")
    if kind == "quantile":
        if not record.is_traced and np.any(record.has_fractional_counts):
            warn(f"Quantile residuals do not hold, since {FRACTIONS}. Use deviance residuals.", AccuracyWarning)
        return _warn_of_gaps(record, _quantile_residuals(record, key), "quantile residual")
    if kind not in list(_PLAIN):
        raise unknown_choice("kind of residual", kind, [*_PLAIN, "quantile"])
    return _warn_of_gaps(record, record.compute_by_row(_PLAIN[kind]), f"{kind} residual")


def _quantile_residuals(record: Record, key: Any) -> Any:
    """Compute Dunn and Smyth's Φ⁻¹(U), with U uniform over the probabilities that the observation stands for."""
    rows = fitted_distributions(record, "Quantile residuals need", fractions=True)
    (family, values), (y, upper) = record.family._before_censoring(rows.arguments), rows.limits
    numpy, censoring = numpy_for((y, values, key)), record.shapes.traits.censoring
    if isinstance(family.support, Unordered):
        # U is uniform whatever the order, so that of the codes will do.
        support = Integers(family.support.low, family.support.high)
        family = Family(family.function, support=support, links=family.links, name=family.name)
    y, discrete, atoms = numpy.asarray(y), family.support.discrete, family.support.atoms
    through, above = _tails(family, y, values)
    # The observation stands for a stretch of probability of this width, with the rest below and above it.
    below, width = through, numpy.zeros_like(through)
    if discrete or atoms:
        width = numpy.exp(numpy.where(discrete or is_among(y, atoms), family.loglik(y, **values), -np.inf))
        below = numpy.asarray(family.cdf(y - 1, **values)) if discrete else numpy.maximum(through - width, 0)
    if censoring is not None:
        through_upper, beyond = _tails(family, upper, values)
        stretch = through, numpy.where(through < above, through_upper - through, above - beyond), beyond
        below, width, above = (numpy.where(y < upper, *pair) for pair in zip(stretch, (below, width, above)))
    if discrete or atoms or censoring is not None:
        key = sampling.as_key(jax.random.key(_SEED, impl=sampling.THREEFRY) if key is None else key)
        share = numpy.asarray(jax.random.uniform(key, y.shape, y.dtype, minval=epsilon()))
        below, above = below + share * width, above + (1 - share) * width
    if numpy is np:
        from scipy.special import ndtri
    else:
        ndtri = jax.scipy.special.ndtri
    return numpy.where(rows.present, numpy.where(below < above, ndtri(below), -ndtri(above)), np.nan)


def _tails(family: Family, y: Any, values: dict[str, Any]) -> tuple[Any, Any]:
    """Return P(Y <= y) and P(Y > y). Where the second is lost in rounding, it is derived for itself."""
    below = family.cdf(y, **values)
    if is_traced(below):
        return below, 1 - below
    above = 1 - np.asarray(below)
    far = (above < tolerances.negligible()) & (y < np.asarray(family.support.ends({**family.arguments, **values})[1]))
    if far.any():
        row, theta, known = family._row_at({name: np.asarray(value)[far] for name, value in values.items()})
        logs, errors = broadcasting.over_rows(tails.log_survival, row, (), theta, known, y[far])
        above[far] = np.where(np.asarray(errors) < 1e-3, np.exp(np.asarray(logs)), above[far])
    return np.asarray(below), above
