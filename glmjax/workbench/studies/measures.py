"""Performance measures and their Monte Carlo standard errors, after Morris, White and Crowther (2019)."""

from typing import Any

import numpy as np

from glmjax.inference.wald import critical_value

MEASURES = ("average", "bias", "empirical_se", "model_se", "rmse", "coverage", "power")

Measure = tuple[float, float]
_UNKNOWN = (np.nan, np.nan)


def _mean(values: np.ndarray) -> Measure:
    if len(values) < 2:
        return (values[0] if len(values) else np.nan), np.nan
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def _root_mean_square(values: np.ndarray) -> Measure:
    square, error = _mean(values**2)
    return np.sqrt(square), error / (2 * np.sqrt(square)) if square else error


def _standard_deviation(values: np.ndarray) -> Measure:
    if len(values) < 2:
        return _UNKNOWN
    deviation = values.std(ddof=1)
    return deviation, deviation / np.sqrt(2 * (len(values) - 1))


def _proportion(events: np.ndarray) -> Measure:
    if not len(events):
        return _UNKNOWN
    share = events.mean()
    return share, np.sqrt(share * (1 - share) / len(events))


def critical_values(level: float, df: np.ndarray | None) -> Any:
    """Return each replicate's critical value. A t quantile is slow, so each distinct one is found once."""
    if df is None:
        return critical_value(level, None)
    distinct, positions = np.unique(df, return_inverse=True)
    return critical_value(level, distinct)[positions]


def measure(estimates: np.ndarray, se: np.ndarray, margin: np.ndarray, truth: float, null: float) -> dict[str, float]:
    """Measure one coefficient from its usable estimates. `margin` is the half-width of the interval, or NaN."""
    known = np.isfinite(margin)
    error, margin = estimates - truth, margin[known]
    with np.errstate(over="ignore", invalid="ignore"):
        found = (
            _mean(estimates),
            _mean(error),
            _standard_deviation(estimates),
            _root_mean_square(se[known]),
            _root_mean_square(error),
            _UNKNOWN if np.isnan(truth) else _proportion(np.abs(error[known]) <= margin),
            _proportion(np.abs(estimates[known] - null) > margin),
        )
    return {name + suffix: x for name, pair in zip(MEASURES, found) for suffix, x in zip(("", "_mcse"), pair)}
