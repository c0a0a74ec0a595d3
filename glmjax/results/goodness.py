"""The log-likelihood, information criteria and deviances of a fit, and the reasons to doubt them."""

from functools import reduce

import numpy as np
from jax import Array

from glmjax.errors import AccuracyWarning, warn
from glmjax.inference import goodness
from glmjax.inference.description import has_fractions
from glmjax.jaxtools.values import as_array, numpy_for
from glmjax.likelihood.family import Family
from glmjax.likelihood.links import Link, NamedLink
from glmjax.likelihood.proofs.structure import has_series
from glmjax.likelihood.properties.contributions import is_of_known_width, is_quasi_likelihood
from glmjax.model.censoring import is_censored
from glmjax.model.validity import has_fractional_counts
from glmjax.results.record import Record, Topic, Values, on_host, remembered

_MOST_COEFFICIENTS = 8  # bounds the number of fits of a batch whose masses are checked
_MASS_TOLERANCE = 1e-4  # a row's log-likelihood is then off by too little to sway a comparison
FRACTIONS = "the response is not a whole number in every row, and so has no probability"


class Goodness(Topic):
    """How well a fit describes its data."""

    @property
    def loglik(self) -> Array:
        """The log-likelihood ℓ at the estimate, with no penalty, and maximised over a dispersion that is not given.

        It is the sum of the log-densities of `distribution`, but for three things. Those use `dispersion`, which by
        default is Pearson's and not the likeliest. Frequencies, and weights that divide no dispersion, multiply them.
        And a censored row gives a probability. It is NaN, with a warning, if the function is a quasi-likelihood.

        Examples:
            >>> round(float(gj.fit(gj.families.binomial(), np.ones(2), [0, 1]).loglik), 3)  # 2 log ½
            -1.386
        """
        return _with_doubts(self._record, loglik(self._record))

    @property
    def aic(self) -> Array:
        """Akaike's criterion, -2ℓ + 2k. An estimated dispersion counts among the k parameters.

        Examples:
            >>> fit = gj.fit(gj.families.gaussian(), np.ones(4), [1, 2, 4, 5])
            >>> round(float(fit.aic + 2 * fit.loglik), 3)  # k counts the mean and the variance
            4.0
        """
        return _with_doubts(self._record, criterion(self._record))

    @property
    def bic(self) -> Array:
        """Schwarz's criterion, -2ℓ + k log n.

        Examples:
            >>> fit = gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5])
            >>> round(float(fit.bic + 2 * fit.loglik), 3)  # log 4
            1.386
        """
        record = self._record
        log_nobs = numpy_for(record.nobs).log(record.nobs)
        return _with_doubts(record, criterion(record, log_nobs))

    @property
    def deviance(self) -> Array:
        """Twice the log-likelihood lost against the saturated model, at a dispersion of 1.

        Examples:
            >>> round(float(gj.fit(gj.families.gaussian(), np.ones(4), [1, 2, 4, 5]).deviance), 3)  # the sum of squares
            10.0
        """
        return as_array(deviance(self._record))

    @property
    def null_deviance(self) -> Array:
        """The deviance with only the offset, and an intercept if the design has a constant column.

        Examples:
            >>> fit = gj.fit(gj.families.gaussian(), np.vander([1, 2, 3, 10], 2), [1, 3, 2, 4])
            >>> round(float(1 - fit.deviance / fit.null_deviance), 3)  # R²
            0.676
        """
        return as_array(null_deviance(self._record))


def lacks_density(record: Record) -> bool:
    """Tell whether the family's function is a quasi-likelihood, which no dispersion turns into a density."""
    return record.shapes.profiled and is_quasi_likelihood(record.shapes.likelihood)


def is_quasi(record: Record) -> bool:
    """Tell whether a dispersion scales a likelihood that has none, or the family's function is a quasi-likelihood."""
    return lacks_density(record) or (record.metadata.settings.dispersion != "none" and not record.shapes.profiled)


@remembered
def is_fractional(record: Record) -> Values | bool:
    """Tell for each fit whether a discrete family was given a response that is not whole, such as a proportion."""
    if not record.metadata.family.support.discrete:
        return False
    return has_fractional_counts(record.problem) if record.has_rows_on_host else record.compute(has_fractions)


@remembered
def maximised(record: Record) -> tuple[Values, Values]:
    """Return the value of the family's function at the estimate, and its rounding error."""
    if lacks_density(record):
        return record.compute(goodness.quasi_loglik)
    return record.compute(goodness.maximised_loglik, fixed=(record.metadata.settings.dispersion == "given",))


def loglik(record: Record) -> Values:
    """Return the log-likelihood, which is NaN where the family's function is none."""
    value, _ = maximised(record)
    has_none = is_fractional(record) | lacks_density(record)
    return numpy_for((value, has_none)).where(has_none, np.nan, value)


def parameter_count(record: Record) -> Values:
    """Return the effective number of estimated parameters, a dispersion among them."""
    return record.edf + (record.shapes.profiled and record.metadata.settings.dispersion != "given")


def criterion(record: Record, cost_of_a_parameter: Values | float = 2) -> Values:
    """Return an information criterion, by default Akaike's."""
    return cost_of_a_parameter * parameter_count(record) - 2 * loglik(record)


@remembered
def deviance(record: Record) -> Values:
    """Return the deviance at a dispersion of 1."""
    return record.compute(goodness.deviance)


@remembered
def null_deviance(record: Record) -> Values:
    """Return the null model's deviance. If the saturated model takes a search, that of `deviance` serves both."""
    shapes = record.shapes
    if shapes.likelihood.is_categorical:
        return record.compute(goodness.deviance_of_shares)
    if shapes.traits.exactly_saturated[shapes.layout.primary]:
        return record.compute(goodness.null_deviance)
    return deviance(record) + record.compute(goodness.explained_deviance)


def _with_doubts(record: Record, values: Values) -> Array:
    """Return what follows from the log-likelihood, with a warning if that is in doubt."""
    if not record.is_traced:
        for doubt in doubts_about_loglik(record):
            warn(doubt, AccuracyWarning)
    return as_array(values.astype(loglik(record).dtype))


def doubts_about_loglik(record: Record) -> list[str]:
    """List the reasons why a concrete log-likelihood may not be comparable with others."""
    if lacks_density(record):
        return ["The log-likelihood, AIC and BIC are NaN, since a quasi-likelihood has none. Compare fits by gj.anova."]
    value, rounding = maximised(record)
    doubts = [doubt] if (doubt := wrong_mass(record)) else []
    if (rounding > 1e-3 + 1e-5 * np.abs(value)).any():
        comfort = " The estimates and the deviance are not affected." * bool(np.all(record.converged))
        size = f"about {np.nanmax(rounding):.1g}.{comfort}"
        doubts.append(f"The log-likelihood's terms are so large that rounding leaves it uncertain by {size}")
    if np.any(is_fractional(record)):
        mend = " Give proportions as cbind(successes, failures)." * isinstance(record.metadata.family.support.high, str)
        doubts.append(f"The log-likelihood, AIC and BIC are NaN, since {FRACTIONS}.{mend}")
    return doubts


def is_built_in(part: object) -> bool:
    """Tell whether a family, or an argument that one was made from, holds no code of a user's."""
    if isinstance(part, Family):
        return part._recipe is not None and all(map(is_built_in, part._recipe[1]))
    return isinstance(part, NamedLink) or not isinstance(part, Link)


def lacks_unit_mass(record: Record) -> np.ndarray:
    """Mark those of a concrete fit's total masses that are not 1."""
    mass, error = _masses(record)
    return ~(np.abs(mass - 1) <= _MASS_TOLERANCE + 10 * np.minimum(error, 1e-2))


def wrong_mass(record: Record) -> str | None:
    """Say what is wrong if the fitted densities do not have mass 1."""
    row = record.shapes.likelihood
    # The built-in densities have their constants, and their series follow the largest terms.
    if is_built_in(record.metadata.family) or is_censored(row) or lacks_density(record):
        return None
    (mass, error), wrong = _masses(record), lacks_unit_mass(record)
    if not wrong.any() or is_of_known_width(row):
        return None
    worst = np.argmax(np.where(wrong, np.abs(mass - 1), -1))
    is_known = error[worst] < 1e-2
    found = f"has total mass {mass[worst]:.6g}" if is_known else "could not be shown to have a finite total mass"
    is_constant = all(each.compute(goodness.lacks_at_most_a_constant).all() for each in _examined(record))
    if has_series(row.density) and not is_constant:
        cause = "for some rows. Its series may be too short there, which spoils the estimates too: add terms."
    elif not (wrong.all() or is_constant):
        cause = "for some rows. Their parameters may be out of range, or the function wrong: run gj.check_family."
    else:
        cause = (
            "so its log-likelihood seems to lack a constant. That spoils loglik, aic and bic for comparison with other "
            "families, but not the estimates."
        )
    return f"The density {record.family_name} {found}, where 1 is right, {cause}"


@remembered
def _masses(record: Record) -> np.ndarray:
    """Return the total masses of some fitted densities, and their errors, as two rows."""
    masses = [np.asarray(each.compute(goodness.masses_of_rows)) for each in _examined(record)]
    return np.concatenate([np.empty((2, 0)), *masses], axis=1)


def _examined(record: Record) -> list[Record]:
    """Return the converged fits to look at: of a batch, those that have the least or the most of a coefficient."""
    converged = record.converged & (on_host(record.estimate.dispersion) > 0)
    if not np.any(converged):
        return []
    if not record.is_batch:
        return [record]
    coef = np.nan_to_num(record.coef[converged])[:, -_MOST_COEFFICIENTS:]
    places = np.argwhere(converged)[np.unique([coef.argmin(0), coef.argmax(0)])]
    return [reduce(Record.select, place, record) for place in places]
