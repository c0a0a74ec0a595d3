"""Checks that a family is finite, meets Bartlett's two identities, and identifies its parameters."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmjax import tolerances
from glmjax.likelihood.expectations.expectation import ACCURACY
from glmjax.likelihood.properties.probing import ProbeTable
from glmjax.likelihood.properties.traits import traits
from glmjax.workbench.checking.measuring import average
from glmjax.workbench.checking.settings import TrialSettings
from glmjax.workbench.report import Finding

_TOLERANCE = min(200 * ACCURACY, 0.03)


def finite(settings: TrialSettings, table: ProbeTable) -> Finding:
    """Check that no response gives NaN under every setting. Minus infinity is only a probability of zero."""
    support, alive = settings.row.density.support, np.isfinite(table.loglik).any(1)
    if not alive.any():
        text = f"The function is finite nowhere that was tried, such as {settings.describe(0)}."
        return Finding("finite", False, text, "everything.", "the log or root of a negative number, or a wrong link.")
    bad = ~(table.loglik[alive] < np.inf)
    # An edge that moves with the parameters leaves some responses out under every setting too.
    if bad.all(0).any() and (bad == bad.all(0)).all(1).mean() > 0.5:
        y = table.y[alive][0, bad.all(0)]
        where = f"y = {y[0]:.3g}" + f" to {y[-1]:.3g}" * bool(np.ptp(y))
        return Finding(
            "finite",
            False,
            f"The function is NaN or +inf at {where}, though its support is {support}.",
            "any fit to data that hold such a value.",
            "the support is too wide, or 0 * log(0) needs jax.scipy.special.xlogy.",
        )
    return Finding("finite", True, f"The function is defined on {support}.")


def differentiable(settings: TrialSettings, table: ProbeTable, examined: np.ndarray, kinked: bool) -> Finding:
    """Check that the first two derivatives are finite wherever data may lie."""
    # Far out in a tail, a plainly written derivative may overflow where no data will ever lie.
    likely = np.isfinite(table.loglik) & (table.loglik > -15)
    bad = likely & ~table.finite & examined[:, None]
    if bad.any(1).sum() > examined.sum() / 4:
        setting, point = np.argwhere(bad)[0]
        return Finding(
            "derivatives",
            False,
            f"The derivatives are not finite at y = {table.y[setting, point]:.3g}, {settings.describe(setting)}.",
            "any fit to data that hold such a value.",
            "a root, power or log of zero that involves a parameter. Make its argument safe with an inner jnp.where.",
        )
    if kinked:
        return Finding("derivatives", True, "They are finite. The score jumps at a kink, which a fit allows for.")
    return Finding("derivatives", True, "The first and second are finite.")


def _edge_moves(table: ProbeTable) -> bool:
    """Whether the density stops abruptly, at a place that differs between settings."""
    inside = np.isfinite(table.loglik)
    cliffs = (inside[:, 1:] != inside[:, :-1]) & (np.fmax(table.loglik[:, 1:], table.loglik[:, :-1]) > -30)
    return len(np.unique(cliffs[cliffs.any(1)], axis=0)) > 1


class ScoreMoments(NamedTuple):
    """The moments of the score at the examined settings, in units that give each score a mean square of 1."""

    settings: TrialSettings
    mean: np.ndarray
    products: np.ndarray  # E[uu']
    conclusive: np.ndarray
    curvature: np.ndarray  # the mean observed information
    curvature_known: np.ndarray

    @classmethod
    def of(cls, settings: TrialSettings, examined: np.ndarray) -> "ScoreMoments":
        k, settings = len(settings.eta), settings.select(examined)
        if not examined.any():
            return cls(settings, np.zeros((0, k)), np.zeros((0, k, k)), examined[:0], np.zeros((0, k, k)), examined[:0])
        split = k + k * k
        first, second = average(settings, split), average(settings, split + k * k)
        root = np.sqrt(first.values[:, k : split : k + 1])
        root = np.where(root == 0, 1, root)
        square = (root[:, :, None] * root[:, None]).reshape(-1, k * k)
        return cls(
            settings,
            first.values[:, :k] / root,
            (first.values[:, k:split] / square).reshape(-1, k, k),
            (first.errors[:, :split] / np.hstack([root, square])).max(1) < _TOLERANCE / 10,
            (second.values[:, split:] / square).reshape(-1, k, k),
            (second.errors[:, split:] / square).max(1) < _TOLERANCE / 10,
        )

    @property
    def off_centre(self) -> np.ndarray:
        return (np.abs(self.mean) > _TOLERANCE) & self.conclusive[:, None]

    def biased(self) -> list[str]:
        """The parameters whose score does not have mean zero."""
        counts = self.off_centre.sum(0)
        return [name for name, count in zip(self.settings.eta, counts) if count > self.conclusive.sum() / 4]


def findings(moments: ScoreMoments, table: ProbeTable, unit_mass: bool, kinked: bool) -> Iterator[Finding]:
    """Check Bartlett's identities, and that the parameters are identified."""
    moving = unit_mass and _edge_moves(table)
    if not moments.conclusive.any():
        if unit_mass:
            yield Finding("score", None, "Its variance may be infinite: the score and information were not checked.")
        return
    centred = moments.conclusive & ~moments.off_centre.any(1)
    # With a moving edge, as in the GEV, the identities hold only where the density falls to zero fast enough.
    if moments.biased() and not (moving and centred.sum() > 2):
        yield _biased_score(moments, unit_mass, moving)
    else:
        yield Finding("score", True, f"It has mean zero at {centred.sum()} settings.")
        yield _information(moments, centred, kinked, moving)
        if moving:
            text = "An end of the support moves. Wald theory needs a density that falls to zero there fast enough."
            yield Finding("edge", None, text)
    if centred.any() or not moving:
        yield _identified(moments)


def _biased_score(moments: ScoreMoments, unit_mass: bool, moving: bool) -> Finding:
    setting = np.argmax(moments.off_centre.any(1))
    text = (
        f"Its mean is not zero for {', '.join(moments.biased())}: {np.abs(moments.mean[setting]).max():.2g} times "
        f"its root mean square at {moments.settings.describe(setting)}."
    )
    if not unit_mass:
        return Finding("score", False, text + " This follows from the wrong mass.")
    if moving:
        slip = "none in the formula: a parameter moves an end of the support, so the maximum is no root of the score."
        return Finding("score", False, text, "estimates and standard errors. Fix that parameter with known=.", slip)
    slip = "a wrong custom derivative, stop_gradient, or a jump in the density at a place that a parameter sets."
    return Finding("score", False, text, "the estimates.", slip)


def _information(moments: ScoreMoments, centred: np.ndarray, kinked: bool, moving: bool) -> Finding:
    usable = centred & moments.curvature_known
    if kinked or not usable.any():
        cause = "At a kink the Hessian misses the jump" if kinked else "The Hessian has no accurate mean"
        return Finding("information", None, f"{cause}, so only the variance of the score gives the information.")
    gaps = np.where(usable, np.abs(moments.curvature - moments.products).max((1, 2)), 0)
    agreed = usable & (gaps <= 5 * _TOLERANCE)
    if agreed.sum() >= (1 if moving else 0.75 * usable.sum()):
        return Finding("information", True, f"Var[score] equals E[-Hessian] at {agreed.sum()} settings.")
    return Finding(
        "information",
        False,
        f"Var[score] and E[-Hessian] differ by {gaps.max():.0%} at {moments.settings.describe(gaps.argmax())}.",
        "standard errors and Newton's steps.",
        "a wrong custom derivative, or a kink that is not written with jnp.abs, jnp.where or jnp.maximum.",
    )


def _identified_across_rows(settings: TrialSettings, covariate: bool) -> bool:
    """Add up the information over rows that differ in their known values, and perhaps in their first predictor."""
    k, free = len(settings.eta), settings.row.free
    absorbed = sorted({each.parameter for each in traits(settings.row).absorbed}) if covariate else []
    rows = replace(settings.select(np.zeros(len(settings), int)), known=settings.known)
    design = np.tile(np.eye(k), (len(settings), 1, 1))
    for j in absorbed or ([0] if covariate else []):
        # The slope is one more coefficient, which must be identified too: in a product of parameters it is not.
        rows = replace(rows, eta=rows.eta | {free[j]: settings.eta[free[j]]})
        design = np.concatenate([design, design[:, :, [j]] * settings.eta[free[j]][:, None, None]], axis=2)
    # A fit gives no intercept to a parameter whose intercept a vector holds.
    design = np.delete(design, absorbed, axis=2)
    values = average(rows, k + k * k).values
    information = values[:, k : k + k * k].reshape(-1, k, k) - values[:, :k, None] * values[:, None, :k]
    total = np.nansum(design.swapaxes(1, 2) @ information @ design, axis=0)
    root = np.sqrt(np.diagonal(total))
    return bool((root > 0).all() and np.linalg.eigvalsh(total / np.outer(root, root))[0] > ACCURACY)


def _identified(moments: ScoreMoments) -> Finding:
    """Check that the information is not singular everywhere. At single points, as for the skew-normal, it may be."""
    mean, names = moments.mean[moments.conclusive], list(moments.settings.eta)
    values, vectors = np.linalg.eigh(moments.products[moments.conclusive] - mean[:, :, None] * mean[:, None])
    flat = values < tolerances.rounding()
    if not flat[:, 0].all():
        return Finding("identified", True, "The information has full rank.")
    settings = moments.settings.select(moments.conclusive)
    if settings.known and _identified_across_rows(settings, covariate=False):
        return Finding("identified", True, "The information has full rank once the known values differ between rows.")
    if _identified_across_rows(settings, covariate=True):
        return Finding(
            "identified", None, f"It needs a covariate: the information is singular unless {names[0]} varies."
        )
    involved = [name for name, share in zip(names, (vectors**2 * flat[:, None]).sum(2).max(0)) if share > 1e-4]
    if len(involved) == 1:
        text, slip = f"The distribution does not depend on {involved[0]}.", "it is unused, or it cancels."
    else:
        text = f"The information is singular: {', '.join(involved)} can change and leave the distribution as it is."
        slip = "only a combination of them enters the density. Drop one, or fix it with known=."
    return Finding("identified", False, text, "the estimates of these, unless their designs tell them apart.", slip)
