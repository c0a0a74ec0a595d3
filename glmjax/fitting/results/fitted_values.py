"""Fitted and predicted values: reads the arguments of `Fit.predict`, and explains any NaN in its answer."""

from typing import Any

import numpy as np

from glmjax.errors import AccuracyWarning, InputError, unknown_choice, warn
from glmjax.fitting.results.new_rows import new_problem, warn_unless_estimable
from glmjax.fitting.results.record import Record, on_host
from glmjax.fitting.results.uncertainty import check_level, choose
from glmjax.inference.prediction import Target, intervals, predictions
from glmjax.jaxtools.values import float_type, is_traced
from glmjax.model.inputs.building import in_floats, padded
from glmjax.model.problem import Problem


def read_kind(record: Record, kind: str) -> Target:
    """Return what a kind of prediction stands for."""
    free, primary = record.shapes.row.free, record.shapes.layout.primary
    targets = {name: Target("parameter", j) for j, name in enumerate(free)}
    targets |= {"mean": Target("mean", primary), "link": Target("link", primary)}
    targets |= {f"{scale}:{name}": Target(scale, j) for scale in ("link", "parameter") for j, name in enumerate(free)}
    if isinstance(kind, str) and kind in targets:
        return targets[kind]
    if kind in record.family.parameters:
        where = "was fixed by known=" if kind in record.shapes.known else "is one number, in fit.dispersion"
        raise InputError(f"{kind!r} has no coefficients to predict from: it {where}.")
    raise unknown_choice("kind of prediction", kind, targets)


def _level(interval: Any, level: Any) -> Any:
    """Return the confidence level, or None for no interval."""
    if interval is None:
        return level
    if isinstance(interval, str):
        if interval != "confidence":
            raise InputError(
                f"interval must be True, 'confidence' or a level, not {interval!r}. For the range of a new response, "
                "give the predicted parameters to family.quantile."
            )
    elif not isinstance(interval, bool | np.bool_):
        if level is not None:
            raise InputError("Give the level once: as interval=0.9, or as interval=True, level=0.9.")
        return interval
    return (0.95 if level is None else level) if interval else None


def predict(
    record: Record,
    new: Any = None,
    kind: str = "mean",
    interval: Any = None,
    level: Any = None,
    offset: Any = None,
    known: Any = None,
    covariance: Any = None,
    cluster: Any = None,
) -> Any:
    """Predict as `Fit.predict` describes."""
    target, level = read_kind(record, kind), _level(interval, level)
    rows, count = None, record.metadata.rows
    if new is not None:
        rows = new_problem(record, new, offset, known, needs_known=target.scale == "mean")
        warn_unless_estimable(record, rows)
        count = rows.rows
    elif offset is not None or known is not None:
        raise InputError("offset= and known= belong to new rows. Pass the design or the data as well.")
    if level is not None:
        check_level(level)
    elif covariance is not None or cluster is not None:
        raise InputError("covariance= and cluster= only change an interval. Add interval=True.")
    if count == 0:
        return np.empty((*record.batch_shape, 0, *([] if level is None else [3])), float_type())
    ready = rows and (in_floats(rows) if is_traced(rows) else padded(rows))
    if level is None:
        values = record.compute(predictions, ready, fixed=(target,))
    else:
        choice, codes = choose(record, covariance, cluster)
        values = record.compute(intervals, ready, level, codes, fixed=(target, choice, record.wald_df is not None))
    values = values[..., :count]
    if not is_traced(values):
        _warn_of_gaps(record, rows, target, values, level is not None)
    return values if level is None else values.swapaxes(-1, -2)


def _warn_of_gaps(record: Record, rows: Problem | None, target: Target, values: np.ndarray, with_limits: bool) -> None:
    """Explain any NaN in a warning, unless missing data or the fit's status explain it."""
    problem, count = rows or record.shapes, values.shape[-1]
    sound = np.asarray(record.converged)[..., None] & np.ones(count, bool)
    centre = values[..., 0, :] if with_limits else values
    if not (np.isnan(values).any() and sound.any()):
        return
    if problem.weights is not None:
        sound &= on_host(problem.weights)[..., :count] > 0
    if rows is not None:
        for leaf in [*rows.matrices.values(), *rows.offsets, *(rows.known.values() if target.scale == "mean" else ())]:
            if np.ndim(leaf):
                sound &= np.isfinite(leaf).reshape(count, -1).all(1)
    if (gaps := np.isnan(centre) & sound).any():
        cause = "the mean does not exist or could not be computed, or " if target.scale == "mean" else ""
        warn(
            f"The prediction of the fitted {record.family.name} is NaN in {gaps.sum():,} of {gaps.size:,} rows: "
            f"{cause}a linear predictor is out of its link's range. kind='link' is always defined.",
            AccuracyWarning,
        )
    elif with_limits and (np.isnan(values[..., 1, :]) & sound).any():
        warn("The limits are NaN, since this covariance is. See fit.covariance for the cause.", AccuracyWarning)
