"""The residuals and influence of a fit, for `Fit.plot`."""

from functools import partial
from typing import Any

import numpy as np

from glmjax.display.diagnostic_plots import draw_diagnostics
from glmjax.fitting.results import diagnostics
from glmjax.fitting.results.fitted_values import predict
from glmjax.fitting.results.record import Record
from glmjax.fitting.results.simulation import no_distribution
from glmjax.inference.diagnostics.empirical import local_line, normal_scores
from glmjax.inference.diagnostics.influence import concerned
from glmjax.model.censoring import is_censored
from glmjax.model.counts import as_counts


def _residuals(record: Record, leverage: np.ndarray) -> tuple[np.ndarray, str]:
    """Return residuals that are about standard normal if the model holds, and their name."""
    shapes = record.shapes
    smooth_glm = shapes.is_classical and shapes.profiled and not record.family.support.discrete
    if not (no_distribution(record) or smooth_glm):
        is_random = record.family.support.discrete or is_censored(shapes.row)
        label = "Randomised quantile residual" if is_random else "Quantile residual"
        return diagnostics.residuals(record, "quantile"), label
    with np.errstate(all="ignore"):
        scaled = diagnostics.residuals(record, "deviance") / np.sqrt(float(record.dispersion) * (1 - leverage))
    return scaled, "Standardised deviance residual"


def plot_diagnostics(record: Record, axes: Any) -> Any:
    """Draw the four diagnostic plots."""
    record.require_single("plot")
    shapes, rows, kept = record.shapes, record.present_rows, record.metadata.labels.rows
    leverage, cook = diagnostics.leverage(record), diagnostics.cooks_distance(record)
    residuals, label = _residuals(record, leverage)
    primary = record.predictor_names[shapes.layout.primary]
    rank = int(np.sum(~record.aliased & concerned(shapes)))
    # The contours hold for the residual that Cook's distance is made of, which is Pearson's in a GLM.
    with np.errstate(all="ignore"):
        scores = np.sign(diagnostics.residuals(record, "deviance")) * np.sqrt(cook * rank * (1 / leverage - 1))
    kind = "Pearson" if shapes.is_classical and shapes.traits.linear else "score"
    counts = as_counts(record.frequencies, len(rows))
    return draw_diagnostics(
        axes,
        names=rows if kept is None else kept[rows],
        predictor=predict(record, kind=f"link:{primary}")[rows],
        residuals=residuals[rows],
        label=label,
        leverage=leverage[rows],
        cook=cook[rows],
        rank=rank,
        scores=scores[rows],
        scores_label=f"Standardised {kind} residual",
        normal_scores=normal_scores(residuals[rows], counts),
        smooth=partial(local_line, counts=counts),
    )
