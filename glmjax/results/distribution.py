"""The fitted distribution of each row, and draws from it."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from glmjax import tolerances
from glmjax.errors import InputError, unknown_choice
from glmjax.inference.distribution import FittedRows, fitted_arguments
from glmjax.jaxtools.values import as_array, as_floats, float_type, is_key, is_traced, numpy_for
from glmjax.likelihood.family import Family, require_probabilities
from glmjax.likelihood.properties.contributions import is_of_known_width
from glmjax.likelihood.supports import are_numbers, is_among
from glmjax.likelihood.vectors import stacked
from glmjax.model.censoring import has_distribution
from glmjax.model.inputs.categories import as_levels
from glmjax.model.problem import Problem
from glmjax.results.goodness import is_fractional, is_quasi, lacks_density, lacks_unit_mass
from glmjax.results.new_rows import prepared, read_new, with_weights
from glmjax.results.record import Record, Topic


class Distributions(Topic):
    """The distributions that a fit gives its rows."""

    def distribution(
        self,
        new: Any = None,
        *,
        offset: Any = None,
        known: Mapping[str, Any] | None = None,
        weights: ArrayLike | None = None,
    ) -> "FittedDistribution":
        """Give the fitted distribution of each row, with its quantiles, survival and hazard.

        It is that of one observation, in the response's own levels and before any censoring. A marked dispersion is
        `dispersion` over the row's weight. By default that is Pearson's, whereas `loglik` uses the likeliest, so the
        log-densities sum to `loglik` only with `dispersion="ml"` or a number. Rows of weight zero give NaN.

        Args:
            new, offset, known: the rows, as in `predict`. None stands for the fitted rows.
            weights: the new rows' prior weights, where those divide a dispersion. By default they are the data frame's,
                or the one that all fitted rows have, or else 1 with a warning.

        Returns:
            A `FittedDistribution`.

        Examples:
            >>> fit = gj.glm("y ~ 1", {"y": [1, 2, 4]}, gj.families.lognormal())
            >>> print(np.array(fit.distribution().quantile(0.5)).round(3))
            [2. 2. 2.]
        """
        record = self._record
        rows = read_new(record, new, offset, known, needs_known=True)
        if rows is not None and not rows.rows:
            raise InputError("new has no rows.")
        fitted = fitted_distributions(record, "This needs", with_weights(record, rows, new, weights, needed=True))
        values = stacked(record.shapes.likelihood.density.vectors, fitted.arguments, numpy_for(fitted.arguments))
        return in_own_levels(record, values, fitted.present)

    def simulate(self, key: Array, reps: int | None = None) -> Array:
        """Draw a response for each row from `distribution`. Categories that are not numbers come as their codes.

        Args:
            key: a JAX random key.
            reps: the number of data sets.

        Returns:
            An array of shape (reps, n), as `fit_many` takes it, or (n,) without `reps`.

        Examples:
            >>> gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5]).simulate(jax.random.key(0), 5).shape
            (5, 4)
        """
        record = self._record
        if reps is not None and (not isinstance(reps, Integral) or reps < 0):
            raise InputError(f"reps must be a whole number that is not negative, not {reps!r}.")
        if not hasattr(key, "dtype") or not (is_key(key) or np.ndim(key)):
            raise InputError("simulate takes a random key first, as in fit.simulate(jax.random.key(0), 100).")
        rows = fitted_distributions(record, "Simulating needs")
        codes = record.family.sample(key, () if reps is None else (reps,), **rows.arguments)
        draws = as_levels(record.numeric_levels, record.metadata.family.support.points, codes)
        numpy = numpy_for((draws, rows.present))
        draws = numpy.where(rows.present, draws, np.nan)
        return as_array(draws if reps is None else numpy.moveaxis(draws, 0, -2))


def is_of_events(record: Record) -> bool:
    """Tell whether the rows are probabilities of events that hide the response's density. Of widths, their own tell."""
    row = record.shapes.likelihood
    if not has_distribution(row):
        return True
    if record.is_traced or not is_of_known_width(row):
        return False
    with jax.core.eval_context():
        return bool(lacks_unit_mass(record).any())


def hidden_distribution(record: Record) -> str | None:
    """Say why the model has no distribution, be its responses whole or not, if it has none."""
    if is_quasi(record):
        mend = "Write the whole density" if lacks_density(record) else "Leave out dispersion=, or use a wider family"
        return f"a quasi-likelihood fit has only a mean and a variance. {mend}"
    if is_of_events(record):
        return (
            f"{record.family_name} is censored in a way that hides the response's own. Write its density, and use "
            "gj.families.censored or interval_censored"
        )
    return None


def no_distribution(record: Record) -> str | None:
    """Say why the fit gives the response no distribution, if it gives none."""
    if reason := hidden_distribution(record):
        return reason
    if record.is_traced or not np.any(is_fractional(record)):
        return None
    trials = record.metadata.family.support.high
    mend = "Fit the counts themselves, with any exposure as an offset"
    if isinstance(trials, str):
        mend = f"Give proportions as cbind(successes, failures), or as counts with known={{{trials!r}: ...}}"
    return f"with responses that are not whole, {record.family_name} is only a quasi-likelihood. {mend}"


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
        return rows._replace(present=rows.present & ~jnp.asarray(is_fractional(record))[..., None])
    return rows


class FittedDistribution:
    """The distribution of the response in each of some rows, before any censoring. `Fit.distribution` returns one.

    The rows are on the last axis, and arguments broadcast against them: a number serves all rows, a vector has a value
    for each, and a column of shape (m, 1) gives m values for every row. The estimates are taken as exact.
    Categories that are numbers are taken and given as those numbers. Others are taken as labels or codes, and given
    as codes.

    Attributes:
        family: the family of the response. Of categories it sees the codes.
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


class _OfLabels(FittedDistribution):
    """The distribution of categories that are not numbers. It takes labels or their codes, and gives codes."""

    def __init__(self, family: Family, values: dict[str, Any], present: Any, levels: Sequence[Hashable]) -> None:
        super().__init__(family, values, present)
        self._code_of = dict(zip(levels, family.support.points))

    def _points(self, points: ArrayLike, name: str = "y") -> Any:
        if name == "y" and not is_traced(points) and np.asarray(points).dtype.kind not in "biuf":
            points = np.vectorize(self._code, otypes=[float])(np.asarray(points, object))
        return super()._points(points, name)

    def _code(self, label: Hashable) -> float:
        if label is None or type(label).__name__ == "NAType" or label != label:
            return np.nan
        if label not in self._code_of:
            raise unknown_choice("category", label, map(str, self._code_of))
        return self._code_of[label]


class _OfNumbers(FittedDistribution):
    """The distribution of categories that are numbers other than their codes, as a table of their probabilities."""

    def __init__(self, family: Family, values: dict[str, Any], present: Any, levels: Sequence[float]) -> None:
        super().__init__(family, values, present)
        self._levels, order = tuple(levels), np.argsort(levels)
        self._sorted = np.asarray(levels, float_type())[order]
        codes = np.asarray(family.support.points, float_type())[order].reshape(-1, *[1] * np.ndim(present))
        logs = self.family.loglik(codes, **self.values)
        self._logs = numpy_for(logs).moveaxis(numpy_for(logs).asarray(logs), 0, -1)

    def _expected(self, values: Any, what: str) -> Any:
        """Average values that have the levels on their last axis."""
        self.family._require_order(what)
        return (values * numpy_for(self._logs).exp(self._logs)).sum(-1)

    def _at(self, y: Any, values: Any) -> Array:
        numpy = numpy_for((y, values))
        return self._by_row(numpy.where(numpy.isnan(y), np.nan, values))

    def mean(self) -> Array:
        return self._by_row(self._expected(self._sorted, "mean"))

    def variance(self) -> Array:
        mean = self._expected(self._sorted, "variance")
        return self._by_row(self._expected((self._sorted - mean[..., None]) ** 2, "variance"))

    def logpdf(self, y: ArrayLike) -> Array:
        y = self._points(y)
        return self._at(y, numpy_for((y, self._logs)).where(y[..., None] == self._sorted, self._logs, -np.inf).max(-1))

    def cdf(self, y: ArrayLike) -> Array:
        y = self._points(y)
        below = self._expected(y[..., None] >= self._sorted, "distribution function")
        return self._at(y, numpy_for(below).minimum(below, 1))

    def _log_sf(self, y: ArrayLike) -> Array:
        y = self._points(y)
        above = self._expected(y[..., None] < self._sorted, "survival function")
        with np.errstate(divide="ignore"):
            return self._at(y, numpy_for(above).log(above.clip(0, 1)))

    def quantile(self, q: ArrayLike) -> Array:
        self.family._require_order("quantiles")
        q = require_probabilities(self._points(q, "q"))
        numpy = numpy_for((q, self._logs))
        below = numpy.exp(self._logs).cumsum(-1)[..., :-1]
        passed = (below < q[..., None] * (1 - tolerances.rounding())) | (q[..., None] == 1)
        is_defined = (q >= 0) & (q <= 1) & ~numpy.isnan(below[..., -1])
        return self._by_row(numpy.where(is_defined, numpy.asarray(self._sorted)[passed.sum(-1)], np.nan))

    def sample(self, key: Array, size: int | Iterable[int] = ()) -> Array:
        return as_array(as_levels(self._levels, self.family.support.points, super().sample(key, size)))


def _exp(values: Any) -> Array:
    return as_array(numpy_for(values).exp(values))


def in_own_levels(record: Record, values: dict[str, Any], present: Any) -> FittedDistribution:
    """Make the distribution, at these arguments, of the response as it was given."""
    if record.numeric_levels:
        return _OfNumbers(record.family, values, present, record.numeric_levels)
    if (levels := record.metadata.labels.levels) and not are_numbers(levels):
        return _OfLabels(record.family, values, present, levels)
    return FittedDistribution(record.family, values, present)
