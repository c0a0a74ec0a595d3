"""The fitted distribution of each row."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from glmjax.errors import InputError
from glmjax.fitting.results.new_rows import prepared, read_new
from glmjax.fitting.results.record import Record
from glmjax.fitting.results.simulation import require_distribution
from glmjax.inference.rows import fitted_arguments
from glmjax.jaxtools.values import as_array, as_floats, numpy_for
from glmjax.likelihood.family import Family
from glmjax.likelihood.supports import is_among
from glmjax.likelihood.vectors import stacked


class FittedDistribution:
    """The distribution of the response in each of some rows, before any censoring. `Fit.distribution` returns one.

    The rows are on the last axis, and arguments broadcast against them: a number serves all rows, a vector has a value
    for each, and a column of shape (m, 1) gives m values for every row. The estimates are taken as exact.

    Attributes:
        family: the family of the response.
        values: its parameters and known arguments, by row.

    Examples:
        >>> lifetimes = gj.fit(gj.families.exponential(), np.ones(2), [1, 3]).distribution()
        >>> print(np.array(lifetimes.sf([[2], [4]])).round(3))
        [[0.368 0.368]
         [0.135 0.135]]
    """

    def __init__(self, family: Family, values: dict[str, Any], present: Any) -> None:
        self.family, self.values = family._before_censoring(values)
        self._present = present

    def __repr__(self) -> str:
        return f"FittedDistribution({self.family.name}, shape {np.shape(self._present)})"

    def _by_row(self, values: Any) -> Array:
        return as_array(numpy_for((values, self._present)).where(self._present, values, np.nan))

    def _points(self, points: ArrayLike, name: str = "y") -> Any:
        array, rows = as_floats(points), np.shape(self._present)[-1]
        if array.ndim and rows != 1 and array.shape[-1] not in (1, rows):
            raise InputError(
                f"{name} has {array.shape[-1]} values on its last axis, but there are {rows} rows. For every value in "
                f"every row, pass a column: np.reshape({name}, (-1, 1))."
            )
        return numpy_for(array).asarray(array)

    def mean(self) -> Array:
        """Compute the mean E[Y]."""
        return self._by_row(self.family.mean(**self.values))

    def variance(self) -> Array:
        """Compute the variance Var[Y]."""
        return self._by_row(self.family.variance(**self.values))

    def logpdf(self, y: ArrayLike) -> Array:
        """Compute the log of `pdf`."""
        y, support, known = self._points(y), self.family.support, {**self.family.arguments, **self.values}
        numpy = numpy_for((y, self.values))
        inside = support.contains(y, known) & (y == numpy.floor(y) if support.discrete else True)
        own = self.family.loglik(numpy.where(inside, y, support.interior(known)), **self.values)
        return self._by_row(numpy.where(inside, own, numpy.where(numpy.isnan(y), np.nan, -np.inf)))

    def pdf(self, y: ArrayLike) -> Array:
        """Compute the density, which for a count or an atom is the probability. It is 0 outside the support."""
        return _exp(self.logpdf(y))

    def cdf(self, y: ArrayLike) -> Array:
        """Compute the distribution function P(Y <= y)."""
        return self._by_row(self.family.cdf(self._points(y), **self.values))

    def _log_sf(self, y: ArrayLike) -> Array:
        self.family._require_order("survival function")
        return self._by_row(self.family._log_survival(self._points(y), self.values))

    def sf(self, y: ArrayLike) -> Array:
        """Compute the survival function P(Y > y), which keeps its digits far in the tail."""
        return _exp(self._log_sf(y))

    def hazard(self, y: ArrayLike) -> Array:
        """Compute the hazard f(y) / P(Y >= y)."""
        y, support = self._points(y), self.family.support
        numpy = numpy_for((y, self.values))
        own, beyond = numpy.asarray(self.logpdf(y)), numpy.asarray(self._log_sf(y))
        with np.errstate(invalid="ignore"):
            at_risk = numpy.where(support.discrete or is_among(y, support.atoms), numpy.logaddexp(own, beyond), beyond)
            return _exp(own - at_risk)

    def quantile(self, q: ArrayLike) -> Array:
        """Compute the least y with P(Y <= y) >= q. The median is `quantile(0.5)`."""
        return self._by_row(self.family.quantile(self._points(q, "q"), **self.values))

    def sample(self, key: Array, size: int | Iterable[int] = ()) -> Array:
        """Draw responses with a JAX random key, in an array of shape `size` + that of the rows."""
        return self._by_row(self.family.sample(key, size, **self.values))


def _exp(values: Any) -> Array:
    return as_array(numpy_for(values).exp(values))


def distribution(record: Record, new: Any = None, offset: Any = None, known: Any = None) -> FittedDistribution:
    """Make the distribution that `Fit.distribution` describes."""
    require_distribution(record, "This needs")
    rows = read_new(record, new, offset, known, needs_known=True)
    if not (count := record.metadata.rows if rows is None else rows.rows):
        raise InputError("new has no rows.")
    fitted = jax.tree.map(lambda x: x[..., :count], record.compute(fitted_arguments, prepared(rows)))
    values = stacked(record.shapes.row.density.vectors, fitted.arguments, numpy_for(fitted.arguments))
    return FittedDistribution(record.family, values, fitted.present)
