"""Reads the arguments of `Fit.predict`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from glmjax.errors import AccuracyWarning, InputError, unknown_choice, warn
from glmjax.fitting.new_rows import new_problem, warn_unless_estimable
from glmjax.fitting.uncertainty import check_level, choose
from glmjax.inference.prediction import Target, intervals, predictions
from glmjax.jaxtools.values import as_array, float_type, is_traced, numpy_for
from glmjax.model.inputs.building import in_floats, padded
from glmjax.model.problem import Problem

if TYPE_CHECKING:
    from glmjax.fitting.result import Fit


def _target(fit: Fit, kind: str) -> Target:
    free, main = fit._shapes.row.free, fit._shapes.layout.primary
    targets = {name: Target("parameter", j) for j, name in enumerate(free)}
    targets |= {"mean": Target("mean", main), "link": Target("link", main)}
    targets |= {f"{scale}:{name}": Target(scale, j) for scale in ("link", "parameter") for j, name in enumerate(free)}
    if isinstance(kind, str) and kind in targets:
        return targets[kind]
    if kind in fit.family.parameters:
        where = "was fixed by known=" if kind in fit._shapes.known else "is one number, in fit.dispersion"
        raise InputError(f"{kind!r} has no coefficients to predict from: it {where}.")
    raise unknown_choice("kind of prediction", kind, targets)


def _level(interval: Any, level: Any) -> Any:
    """The confidence level, or None for no interval."""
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
    fit: Fit, new: Any, kind: str, interval: Any, level: Any, offset: Any, known: Any, covariance: Any, cluster: Any
) -> Array:
    target, level = _target(fit, kind), _level(interval, level)
    rows, count = None, fit._about.rows
    if new is not None:
        rows = new_problem(fit, new, offset, known, needs_known=target.scale == "mean")
        warn_unless_estimable(fit, rows)
        count = rows.rows
    elif offset is not None or known is not None:
        raise InputError("offset= and known= belong to new rows. Pass the design or the data as well.")
    if level is not None:
        check_level(level)
    elif covariance is not None or cluster is not None:
        raise InputError("covariance= and cluster= only change an interval. Add interval=True.")
    if count == 0:
        return as_array(np.empty((*np.shape(fit.converged), 0, *([] if level is None else [3])), float_type()))
    ready = rows and (in_floats(rows) if is_traced(rows) else padded(rows))
    if level is None:
        values = fit._compute(predictions, ready, fixed=(target,))
    else:
        choice, codes = choose(fit, covariance, cluster)
        values = fit._compute(intervals, ready, level, codes, fixed=(target, choice, fit._wald_df is not None))
    values = numpy_for(values).asarray(values)[..., :count]
    if not is_traced(values):
        _warn_of_gaps(fit, rows, target, values, level is not None)
    return as_array(values if level is None else values.swapaxes(-1, -2))


def _warn_of_gaps(fit: Fit, rows: Problem | None, target: Target, values: np.ndarray, with_limits: bool) -> None:
    """A NaN is explained, unless missing data or the fit's status explain it."""
    problem, count = rows or fit._shapes, values.shape[-1]
    sound = np.asarray(fit.converged)[..., None] & np.ones(count, bool)
    centre = values[..., 0, :] if with_limits else values
    if not (np.isnan(values).any() and sound.any()):
        return
    if problem.weights is not None:
        sound &= np.asarray(problem.weights)[..., :count] > 0
    if rows is not None:
        for leaf in [*rows.matrices.values(), *rows.offsets, *(rows.known.values() if target.scale == "mean" else ())]:
            if np.ndim(leaf):
                sound &= np.isfinite(leaf).reshape(count, -1).all(1)
    if (gaps := np.isnan(centre) & sound).any():
        cause = "the mean does not exist or could not be computed, or " if target.scale == "mean" else ""
        warn(
            f"The prediction of the fitted {fit.family.name} is NaN in {gaps.sum():,} of {gaps.size:,} rows: {cause}a "
            "linear predictor is out of its link's range. kind='link' is always defined.",
            AccuracyWarning,
        )
    elif with_limits and (np.isnan(values[..., 1, :]) & sound).any():
        warn("The limits are NaN, since this covariance is. See fit.covariance for the cause.", AccuracyWarning)
