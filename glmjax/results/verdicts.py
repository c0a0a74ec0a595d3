"""Says in words what is wrong with a fit, and what to do."""

import jax
import numpy as np

from glmjax.errors import AccuracyWarning, DataWarning, abridged, warn
from glmjax.inference import description
from glmjax.inference.state import uninformed
from glmjax.jaxtools.values import float_type
from glmjax.likelihood.proofs.structure import has_series
from glmjax.results.goodness import wrong_mass
from glmjax.results.record import Record
from glmjax.solvers.status import Status


def _runaways(record: Record) -> str:
    lost = np.isnan(record.se) & ~record.aliased & np.isfinite(record.dispersion) & (record.shapes.has_errors)
    return abridged(
        f"{name} → {'+' if sign > 0 else '-'}inf" if sign else f"{name} undetermined"
        for name, sign, undetermined in zip(record.names, record.infinite, lost)
        if sign or undetermined
    )


def _meeting_elements(record: Record) -> str:
    """Name the neighbours in an ordered vector that have no room between them."""
    layout = record.shapes.layout
    later = [j for name in layout.ordered for j in layout.groups.get(name, range(0))[1:]]
    gaps, names = record.compute(description.least_gaps) if later else (), record.predictor_names
    return ", and ".join(f"{names[j - 1]} and {names[j]} meet" for j in later if gaps[j - 1] < 1e-5)


def _spikes(record: Record) -> str:
    """Name the parameters of a mixture's first component that is a spike."""
    parts = record.shapes.likelihood.density.components
    found = np.flatnonzero(record.compute(description.which_spikes)) if parts else np.empty(0, int)
    return " and ".join(parts[found[0]].links) if len(found) else ""


def verdict(record: Record) -> str | None:
    """Give the cause and the mend for a single concrete fit, or None if it converged."""
    status = record.status
    if status == Status.NO_MLE:
        return (
            f"NO_MLE: the maximum likelihood estimate does not exist ({_runaways(record)}), as when predictors "
            "separate the outcomes or a group has only zeros. These coefficients are where the method stopped, and "
            "have no standard errors. Drop or merge their columns, or use penalty='jeffreys' (Firth)."
        )
    if status == Status.BOUNDARY and np.any(record.infinite):
        return (
            f"BOUNDARY: the likelihood is highest at the edge of a parameter's range ({_runaways(record)} on the link "
            "scale). The other coefficients are those of that limit, and a simpler family fits as well."
        )
    if status == Status.BOUNDARY and (spike := _spikes(record)):
        return (
            f"BOUNDARY: the component with {spike} is a spike on a few rows that lie close together. A mixture's "
            "likelihood has no bound as a spread shrinks, so this maximum is spurious, and its standard errors and "
            "tests do not hold. Use fewer components, hold their spreads fixed with known=, or give another start=."
        )
    if status == Status.BOUNDARY and (meeting := _meeting_elements(record)):
        return (
            f"BOUNDARY: the likelihood is highest where {meeting} in some rows, and would cross if they were free to. "
            "coef holds the constrained answer, for which Wald standard errors and tests do not hold. Give the "
            "ordered parameter fewer terms, or merge the categories."
        )
    if status == Status.BOUNDARY:
        return (
            "BOUNDARY: the likelihood is highest where some rows' parameter is at the edge of its range. coef holds "
            "the constrained answer, for which Wald standard errors and tests do not hold. A link that cannot reach "
            "the edge, such as logit or log, avoids this."
        )
    if status in (Status.MAX_ITER, Status.STALLED) and record.shapes.likelihood.density.components:
        return (
            f"{status.name}: no run found a maximum in {record.iterations} iterations. A component may be closing in "
            "on single values, where a mixture's likelihood has no bound, or the data may need fewer components. "
            "Hold the components' spreads fixed with known=, give start= or raise max_iter."
        )
    if status == Status.MAX_ITER:
        method = record.metadata.settings.method
        other = "give start=" if method.is_newton else "try method='newton'"
        penalty = " A penalty must be smooth, or a gj.ElasticNet." * callable(record.metadata.penalty)
        return (
            f"MAX_ITER: {method.rule.name} had not converged after {record.iterations} iterations. "
            f"Raise max_iter, {other}, or look at the path with trace=True.{penalty}"
        )
    if status == Status.STALLED:
        return (
            f"STALLED: after {record.iterations} iterations no step improves the log-likelihood, yet this is no strict "
            "maximum. A parameter may not be identified, the likelihood may be unbounded, not finite or not smooth "
            "here, or the steps unsuited. Run gj.check_family, give start=, or try method='newton' with safeguards."
        )
    if status == Status.INVALID_INPUT:
        return "INVALID_INPUT: the data or the start cannot be fitted. gj.fit on this data set names the cause."
    return None


def why_invalid(record: Record) -> str:
    """Give the cause of INVALID_INPUT in a single fit, whose data have passed the checks on the host."""
    if not record.compute(description.has_valid_data):
        if float_type() == np.float32:
            return "The data overflow single precision. Rescale them, or turn on JAX's 64-bit mode."
        return "The data hold a value that cannot be fitted: one that is not finite, or a category with no rows."
    if record.controls.start is not None:
        return (
            "The log-likelihood or its derivatives are not finite at start. Start is on the link scale, and must "
            "keep every row's parameters in range. Leave it out to have it derived."
        )
    return (
        "No start was found at which the log-likelihood and its derivatives are finite. Give start=, on the link "
        "scale, with every row's parameters in range, or run gj.check_family."
    )


def status_counts(statuses: np.ndarray) -> str:
    """Count the statuses in words, such as "9,990 CONVERGED, 10 NO_MLE"."""
    counts = np.bincount(np.ravel(statuses), minlength=len(Status))
    return ", ".join(f"{count:,} {status.name}" for status, count in zip(Status, counts) if count)


def warn_of_uninformed(record: Record) -> None:
    """Warn of coefficients that no row informs. Unlike an aliased column, that cannot be seen in the design."""
    if not (record.shapes.traits.silent_rows and record.aliased.any()):
        return
    if names := [record.names[j] for j in np.flatnonzero(record.compute(uninformed))]:
        warn(
            f"No row informs {abridged(names)}: the rows that would tell it from the other coefficients say nothing of "
            "its parameter, as zeros say nothing of a hurdle's counts. It is set aside as aliased, and counts as 0 in "
            "fitted values.",
            DataWarning,
        )


def warn_of_short_series(record: Record) -> None:
    """Warn of a series that is cut short. That spoils the estimates, so it is checked with the fit."""
    if has_series(record.shapes.likelihood.density):
        with jax.core.eval_context():
            if doubt := wrong_mass(record):
                warn(doubt, AccuracyWarning)
