"""Says in words what is wrong with a fit, and what to do."""

from typing import Any

import jax
import numpy as np
from jax import Array

from glmjax.backend import xp
from glmjax.errors import AccuracyWarning, DataWarning, abridged, warn
from glmjax.inference.estimate import Estimate
from glmjax.inference.state import uninformed
from glmjax.jaxtools.values import float_type
from glmjax.likelihood.family import Family
from glmjax.likelihood.links import Link, NamedLink
from glmjax.likelihood.proofs.structure import has_series
from glmjax.likelihood.properties.contributions import is_of_known_width
from glmjax.model.blocks import Blocks
from glmjax.model.censoring import is_censored
from glmjax.model.components import spikes
from glmjax.model.problem import Problem
from glmjax.model.validity import is_valid
from glmjax.results.record import Record
from glmjax.solvers.status import Status

_MASS_TOLERANCE = 1e-4  # a row's log-likelihood is then off by too little to sway a comparison
FRACTIONS = "the response is not a whole number in every row, and so has no probability"


def _runaways(record: Record) -> str:
    lost = np.isnan(record.se) & ~record.aliased & np.isfinite(record.dispersion) & (record.shapes.has_errors)
    return abridged(
        f"{name} → {'+' if sign > 0 else '-'}inf" if sign else f"{name} undetermined"
        for name, sign, undetermined in zip(record.names, record.infinite, lost)
        if sign or undetermined
    )


def _gaps(problem: Problem, estimate: Estimate) -> Any:
    """For each predictor but the first, its least distance above the one before."""
    block = Blocks(problem).gathered()
    return xp.diff(xp.stack([x + 0 * block.y for x in block.predictors(estimate.effective_coef)]), axis=0).min(1)


def _meeting_elements(record: Record) -> str:
    """Name the neighbours in an ordered vector that have no room between them."""
    layout = record.shapes.layout
    later = [j for name in layout.ordered for j in layout.groups.get(name, range(0))[1:]]
    gaps, names = record.compute(_gaps) if later else (), record.predictor_names
    return ", and ".join(f"{names[j - 1]} and {names[j]} meet" for j in later if gaps[j - 1] < 1e-5)


def _which_spikes(problem: Problem, estimate: Estimate) -> Array:
    return spikes(problem, estimate.effective_coef)


def _spikes(record: Record) -> str:
    """Name the parameters of a mixture's first component that is a spike."""
    parts = record.shapes.likelihood.density.components
    found = np.flatnonzero(record.compute(_which_spikes)) if parts else np.empty(0, int)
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


def _has_valid_data(problem: Problem, _: Estimate) -> Array:
    return is_valid(problem)


def why_invalid(record: Record) -> str:
    """Give the cause of INVALID_INPUT in a single fit, whose data have passed the checks on the host."""
    if not record.compute(_has_valid_data):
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


def doubts_about_loglik(record: Record) -> list[str]:
    """List the reasons why a concrete log-likelihood may not be comparable with others."""
    if record.lacks_density:
        return ["The log-likelihood, AIC and BIC are NaN, since a quasi-likelihood has none. Compare fits by gj.anova."]
    loglik, rounding = record.maximised
    doubts = [doubt] if (doubt := _wrong_mass(record)) else []
    if (rounding > 1e-3 + 1e-5 * np.abs(loglik)).any():
        comfort = " The estimates and the deviance are not affected." * bool(np.all(record.converged))
        size = f"about {np.nanmax(rounding):.1g}.{comfort}"
        doubts.append(f"The log-likelihood's terms are so large that rounding leaves it uncertain by {size}")
    if np.any(record.has_fractional_counts):
        mend = " Give proportions as cbind(successes, failures)." * isinstance(record.family.support.high, str)
        doubts.append(f"The log-likelihood, AIC and BIC are NaN, since {FRACTIONS}.{mend}")
    return doubts


def is_built_in(part: Any) -> bool:
    """Tell whether a family, or an argument that one was made from, holds no code of a user's."""
    if isinstance(part, Family):
        return part._recipe is not None and all(map(is_built_in, part._recipe[1]))
    return isinstance(part, NamedLink) or not isinstance(part, Link)


def lacks_unit_mass(record: Record) -> np.ndarray:
    """Mark those of a concrete fit's `masses` that are not 1."""
    mass, error = record.masses
    return ~(np.abs(mass - 1) <= _MASS_TOLERANCE + 10 * np.minimum(error, 1e-2))


def _wrong_mass(record: Record) -> str | None:
    """Say what is wrong if the fitted densities do not have mass 1."""
    row = record.shapes.likelihood
    # The built-in densities have their constants, and their series follow the largest terms.
    if is_built_in(record.family) or is_censored(row) or record.lacks_density:
        return None
    (mass, error), wrong = record.masses, lacks_unit_mass(record)
    if not wrong.any() or is_of_known_width(row):
        return None
    worst = np.argmax(np.where(wrong, np.abs(mass - 1), -1))
    is_known = error[worst] < 1e-2
    found = f"has total mass {mass[worst]:.6g}" if is_known else "could not be shown to have a finite total mass"
    if has_series(row.density):
        cause = "for some rows. Its series may be too short there, which spoils the estimates too: add terms."
    elif not wrong.all():
        cause = "for some rows. Their parameters may be out of range, or the function wrong: run gj.check_family."
    else:
        cause = (
            "so its log-likelihood seems to lack a constant. That spoils loglik, aic and bic for comparison with other "
            "families, but not the estimates."
        )
    return f"The density {record.family.name} {found}, where 1 is right, {cause}"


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
            if doubt := _wrong_mass(record):
                warn(doubt, AccuracyWarning)
