"""Residuals and influence as a fit gives them, with a word where they are not defined."""

from typing import Any

import jax
import jax.scipy.special
import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.errors import AccuracyWarning, unknown_choice, warn
from glmjax.habits import explains_keywords
from glmjax.inference.influence import influence
from glmjax.inference.residuals import deviance, pearson, response, working
from glmjax.jaxtools.values import as_array, epsilon, is_traced, numpy_for
from glmjax.likelihood.expectations import broadcasting, sampling, tails
from glmjax.likelihood.family import Family
from glmjax.likelihood.supports import Integers, Unordered, is_among
from glmjax.results.distribution import fitted_distributions
from glmjax.results.goodness import FRACTIONS, is_fractional
from glmjax.results.prediction import require_mean
from glmjax.results.record import Record, Topic, Values, on_host, remembered

_PLAIN = {"response": response, "pearson": pearson, "deviance": deviance, "working": working}
_CAUSES = {
    "response residual": "y has no mean",
    "pearson residual": "y has no finite variance",
    "deviance residual": "a row's own likelihood has no maximum",
    "quantile residual": "the dispersion is not known",
}
# Not a seed that anyone's data were drawn with: the same uniform numbers would bend the residuals.
_SEED = 1_996_236


class Residuals(Topic):
    """How far each row lies from the fit, and how much it moves it."""

    @explains_keywords
    def residuals(self, kind: str = "deviance", *, key: Array | None = None) -> Array:
        """Compute residuals.

        Args:
            kind: "response" for y - μ, "pearson" for that over its standard deviation at a dispersion of 1,
                "deviance", "working", or "quantile" for Φ⁻¹(F(y)).
            key: randomises the quantile residuals of discrete or censored rows. By default a fixed one does.

        Returns:
            One value a row.

        Examples:
            >>> fit = gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5])
            >>> print(np.array(fit.residuals("response")).round(3))
            [-2. -1.  1.  2.]
        """
        record = self._record
        if kind not in [*_PLAIN, "quantile"]:
            raise unknown_choice("kind of residual", kind, [*_PLAIN, "quantile"])
        if kind in ("response", "pearson"):
            require_mean(record, f"{kind} residuals")
        if kind == "working":
            record.metadata.family._require_order("working residuals")
        values = _quantile_residuals(record, key) if kind == "quantile" else record.compute_by_row(_PLAIN[kind])
        return _warn_of_gaps(record, values, f"{kind} residual")

    def leverage(self) -> Array:
        """Compute the diagonal of the hat matrix W½ X (X'WX)⁻¹ X' W½, for the primary parameter's design.

        Returns:
            One value a row, between 0 and 1.

        Examples:
            >>> fit = gj.fit(gj.families.gaussian(), np.vander([1, 2, 3, 10], 2), [1, 3, 2, 4])
            >>> print(np.array(fit.leverage()).round(2))
            [0.43 0.33 0.27 0.97]
        """
        leverage, _ = _influence(self._record)
        return _warn_of_gaps(self._record, leverage, "leverage")

    def cooks_distance(self) -> Array:
        """Compute Cook's distance: how far each row moves the primary parameter's coefficients.

        Returns:
            One value a row. As in R it is NaN at a leverage of 1.

        Examples:
            >>> fit = gj.fit(gj.families.gaussian(), np.vander([1, 2, 3, 10], 2), [1, 3, 2, 4])
            >>> print(np.array(fit.cooks_distance()).round(2))
            [0.42 0.47 0.02 2.4 ]
        """
        leverage, distance = _influence(self._record)
        return _warn_of_gaps(self._record, distance, "Cook's distance", defined=leverage != 1)


@remembered
def _influence(record: Record) -> tuple[Values, Values]:
    return record.compute_by_row(influence)


def _warn_of_gaps(record: Record, values: Values, what: str, defined: Values | bool = True) -> Array:
    """Return the values, with a warning if a converged fit has NaN for a row that is present."""
    if is_traced(values):
        return as_array(values)
    gaps = np.isnan(values) & defined & np.asarray(record.converged)[..., None]
    if gaps.any() and record.shapes.weights is not None:
        gaps &= on_host(record.shapes.weights)[..., : record.metadata.rows] > 0
    if gaps.any():
        warn(
            f"The {what} of the fitted {record.family_name} is NaN in {gaps.sum():,} of {gaps.size:,} rows: "
            f"{_CAUSES.get(what, 'the information is not finite')}, or it could not be computed accurately.",
            AccuracyWarning,
        )
    return as_array(values)


def _quantile_residuals(record: Record, key: Array | None) -> Values:
    """Compute Dunn and Smyth's Φ⁻¹(U), with U uniform over the probabilities that the observation stands for."""
    if not record.is_traced and np.any(is_fractional(record)):
        warn(f"Quantile residuals do not hold, since {FRACTIONS}. Use deviance residuals.", AccuracyWarning)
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
