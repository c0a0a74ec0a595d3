"""Says in words what is wrong with a fit, and what to do."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from glmjax.errors import InputError
from glmjax.inference import goodness
from glmjax.model.censoring import is_censored
from glmjax.solvers.status import Status

if TYPE_CHECKING:
    from glmjax.fitting.result import Fit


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
    doubts = [doubt] if (doubt := _missing_constant(fit)) else []
    if (np.asarray(rounding) > 1e-3 + 1e-5 * np.abs(loglik)).any():
        doubts.append(
            f"The log-likelihood's terms are so large that rounding leaves it uncertain by about "
            f"{np.nanmax(rounding):.1g}."
            + " The estimates and the deviance are not affected."
            * bool(np.all(fit.converged))
        )
    return doubts


def _missing_constant(fit: Fit) -> str | None:
    """What to tell the user if the fitted density does not have mass 1."""
    if is_censored(fit._layout.row):
        return None
    while fit._is_batch:
        fit = fit[int(np.argmin(np.asarray(fit._estimate.status).reshape(len(fit), -1)[:, 0]))]
    if not fit.converged or not fit.dispersion > 0:
        return None
    mass, error = map(float, fit._compute(goodness.mass_of_a_row))
    if abs(mass - 1) <= 1e-4 + 10 * min(error, 1e-2):
        return None
    found = f"has total mass {mass:.6g}" if error < 1e-2 else "could not be shown to have a finite total mass"
    return (
        f"The density {fit.family.name} {found}, where 1 is right, so its log-likelihood seems to lack a "
        "constant. That spoils loglik, aic and bic for comparison with other families, but not the estimates."
    )


def require_concrete(fit: Fit, what: str) -> None:
    if fit._is_traced:
        raise InputError(f"{what} needs concrete numbers. Return the fit from jit or vmap, and ask for it outside.")


def require_single(fit: Fit, what: str) -> None:
    require_concrete(fit, what)
    if fit._is_batch:
        raise InputError(f"{what} is for one fit, and this is a batch. Pick one, as in many[0].")
