"""The residuals and influence of a fit, for `Fit.plot`."""

from typing import Any

import numpy as np

from glmjax.display.diagnostic_plots import draw_diagnostics
from glmjax.fitting.result import Fit
from glmjax.fitting.simulation import no_distribution
from glmjax.fitting.verdicts import require_single
from glmjax.model.censoring import is_censored


def present_rows(fit: Fit) -> np.ndarray:
    """The positions of the rows with a positive weight."""
    weights = fit._problem.weights
    return np.arange(fit.nobs) if weights is None else np.flatnonzero(np.asarray(weights) > 0)


def _residuals(fit: Fit, leverage: np.ndarray) -> tuple[np.ndarray, str]:
    """Residuals that are about standard normal if the model holds, and their name."""
    shapes = fit._shapes
    smooth_glm = shapes.is_classical and shapes.profiled and not fit.family.support.discrete
    if not (no_distribution(fit) or smooth_glm or fit._has_fractional_counts):
        is_random = fit.family.support.discrete or is_censored(shapes.row)
        return np.asarray(fit.residuals("quantile")), ("Randomised quantile" if is_random else "Quantile") + " residual"
    with np.errstate(all="ignore"):
        scaled = np.asarray(fit.residuals("deviance")) / np.sqrt(float(fit.dispersion) * (1 - leverage))
    return scaled, "Standardised deviance residual"


def plot_diagnostics(fit: Fit, axes: Any) -> Any:
    """Draw the four diagnostic plots."""
    require_single(fit, "plot")
    shapes, rows, kept = fit._shapes, present_rows(fit), fit._about.labels.rows
    leverage, cook = np.asarray(fit.leverage()), np.asarray(fit.cooks_distance())
    residuals, label = _residuals(fit, leverage)
    rank = int(np.isfinite(fit.coef_of(shapes.row.free[shapes.layout.primary])).sum())
    # The contours hold for the residual that Cook's distance is made of, which is Pearson's in a GLM.
    with np.errstate(all="ignore"):
        scores = np.sign(np.asarray(fit.residuals("deviance"))) * np.sqrt(cook * rank * (1 / leverage - 1))
    kind = "Pearson" if shapes.is_classical and shapes.traits.linear else "score"
    return draw_diagnostics(
        axes,
        names=rows if kept is None else kept[rows],
        predictor=np.asarray(fit.predict(kind="link"))[rows],
        residuals=residuals[rows],
        label=label,
        leverage=leverage[rows],
        cook=cook[rows],
        rank=rank,
        scores=scores[rows],
        scores_label=f"Standardised {kind} residual",
    )
