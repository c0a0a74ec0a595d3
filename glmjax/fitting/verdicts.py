"""Says in words what is wrong with a fit, and what to do."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from glmjax.errors import AccuracyWarning, InputError, warn
from glmjax.inference import goodness
from glmjax.likelihood.proofs.structure import has_series
from glmjax.model.censoring import is_censored
from glmjax.solvers.status import Status

if TYPE_CHECKING:
    from glmjax.fitting.result import Fit

_MASS_TOLERANCE = 1e-4  # a row's log-likelihood is then off by too little to sway a comparison
_MOST_COEFFICIENTS = 8  # bounds the number of fits of a batch that are looked at


def _runaways(fit: Fit) -> str:
    infinite, lost = np.asarray(fit.infinite), np.isnan(fit.se) & ~np.asarray(fit.aliased)
    named = [
        f"{name} → {'+' if sign > 0 else '-'}inf" if sign else f"{name} undetermined"
        for name, sign, undetermined in zip(fit.names, infinite, lost)
        if sign or (undetermined and np.isfinite(fit.dispersion))
    ]
    return ", ".join(named)


def verdict(fit: Fit) -> str | None:
    """The cause and the mend for a single concrete fit, or None if it converged."""
    status = fit.status
    if status == Status.NO_MLE:
        return (
            f"NO_MLE: the maximum likelihood estimate does not exist ({_runaways(fit)}), as when predictors separate "
            "the outcomes or a group has only zeros. These coefficients are where the climb stopped, and have no "
            "standard errors. Drop or merge their columns, or use penalty='jeffreys' (Firth)."
        )
    if status == Status.BOUNDARY and np.any(fit.infinite):
        return (
            f"BOUNDARY: the likelihood is highest at the edge of a parameter's range ({_runaways(fit)} on the link "
            "scale). The other coefficients are those of that limit, and a simpler family fits as well."
        )
    if status == Status.BOUNDARY:
        return (
            "BOUNDARY: the likelihood is highest where some rows' parameter is at the edge of its range. coef holds "
            "the constrained answer, for which Wald standard errors and tests do not hold. A link that cannot reach "
            "the edge, such as logit or log, avoids this."
        )
    if status == Status.MAX_ITER:
        method = fit._about.settings.method
        other = "give start=" if method.is_newton else "try method='newton'"
        penalty = " A penalty must be smooth, which the lasso's is not." * callable(fit._about.penalty)
        return (
            f"MAX_ITER: {method.rule.name} had not converged after {fit.iterations} iterations. "
            f"Raise max_iter, {other}, or look at the path with trace=True.{penalty}"
        )
    if status == Status.STALLED:
        return (
            f"STALLED: after {fit.iterations} iterations no step improves the log-likelihood, yet this is no strict "
            "maximum. A parameter may not be identified, the likelihood may be unbounded, not finite or not smooth "
            "here, or the steps unsuited. Run gj.check_family, give start=, or try method='newton' with safeguards."
        )
    if status == Status.INVALID_INPUT:
        return "INVALID_INPUT: the data hold a value that cannot be fitted. gj.fit on this data set names it."
    return None


def status_counts(statuses: np.ndarray) -> str:
    """Such as "9,990 CONVERGED, 10 NO_MLE"."""
    counts = np.bincount(np.ravel(statuses), minlength=len(Status))
    return ", ".join(f"{count:,} {status.name}" for status, count in zip(Status, counts) if count)


def doubts_about_loglik(fit: Fit, loglik: Array, rounding: Array) -> list[str]:
    """Why a concrete log-likelihood may not be comparable with others."""
    doubts = [doubt] if (doubt := _wrong_mass(fit)) else []
    if (np.asarray(rounding) > 1e-3 + 1e-5 * np.abs(loglik)).any():
        doubts.append(
            f"The log-likelihood's terms are so large that rounding leaves it uncertain by about "
            f"{np.nanmax(rounding):.1g}."
            + " The estimates and the deviance are not affected."
            * bool(np.all(fit.converged))
        )
    return doubts


def _outermost(fit: Fit) -> Iterator[Fit]:
    """The fit if it converged. Of a batch, those converged fits that have the least and the most of a coefficient."""
    converged = np.asarray(fit.converged) & (np.asarray(fit._estimate.dispersion) > 0)
    if not converged.any():
        return
    coef = np.nan_to_num(np.asarray(fit._estimate.coef)[converged])[:, -_MOST_COEFFICIENTS:]
    for place in np.argwhere(converged)[np.unique([coef.argmin(0), coef.argmax(0)])]:
        yield reduce(operator.getitem, place, fit)


def _wrong_mass(fit: Fit) -> str | None:
    """What to tell the user if the fitted densities do not have mass 1."""
    row = fit._shapes.row
    checks = [] if is_censored(row) else [each._compute(goodness.masses_of_rows) for each in _outermost(fit)]
    mass, error = np.concatenate([np.empty((2, 0)), *map(np.asarray, checks)], axis=1)
    wrong = ~(np.abs(mass - 1) <= _MASS_TOLERANCE + 10 * np.minimum(error, 1e-2))
    if not wrong.any():
        return None
    worst = np.argmax(np.where(wrong, np.abs(mass - 1), -1))
    found = (
        f"has total mass {mass[worst]:.6g}" if error[worst] < 1e-2 else "could not be shown to have a finite total mass"
    )
    if has_series(row.density):
        cause = "for some rows. Its series may be too short there, which spoils the estimates too: add terms."
    elif not wrong.all():
        cause = "for some rows. Their parameters may be out of range, or the function wrong: run gj.check_family."
    else:
        cause = (
            "so its log-likelihood seems to lack a constant. That spoils loglik, aic and bic for comparison with other "
            "families, but not the estimates."
        )
    return f"The density {fit.family.name} {found}, where 1 is right, {cause}"


def warn_of_short_series(fit: Fit) -> None:
    """A series that is cut short spoils the estimates, so it is checked at once and not only for the log-likelihood."""
    if has_series(fit._shapes.row.density) and (doubt := _wrong_mass(fit)):
        warn(doubt, AccuracyWarning)


def require_concrete(fit: Fit, what: str) -> None:
    if fit._is_traced:
        raise InputError(f"{what} needs concrete numbers. Return the fit from jit or vmap, and ask for it outside.")


def require_single(fit: Fit, what: str) -> None:
    require_concrete(fit, what)
    if fit._is_batch:
        raise InputError(f"{what} is for one fit, and this is a batch. Pick one, as in many[0].")
