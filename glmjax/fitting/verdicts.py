"""Says in words why a fit did not converge, and what to do."""

import numpy as np

from glmjax.fitting.result import Fit
from glmjax.solvers.status import Status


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
        return (
            f"MAX_ITER: {fit._about.settings.method.rule.name} had not converged after {fit.iterations} iterations. "
            "Raise max_iter, try method='newton', or look at the path with trace=True."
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
