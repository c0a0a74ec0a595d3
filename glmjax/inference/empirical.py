"""Estimates from the data alone, to hold a fit against: survival functions, plotting positions and a smooth."""

import numpy as np

from glmjax.model.counts import quantile

_MOST_STEPS, _CHANGE = 5000, 1e-8


def _total_below(values: np.ndarray, weights: np.ndarray, points: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    return np.append(0, np.cumsum(weights[order]))[np.searchsorted(values[order], points)]


def kaplan_meier(y: np.ndarray, event: np.ndarray, weights: np.ndarray, entry: np.ndarray) -> tuple[np.ndarray, ...]:
    """The distinct times, and the product-limit estimate after each. A row is at risk in (entry, y]."""
    times, places = np.unique(y, return_inverse=True)
    entry = np.minimum(entry, np.nextafter(y, -np.inf))
    at_risk = _total_below(entry, weights, times) - _total_below(y, weights, times)
    return times, np.cumprod(1 - np.bincount(places, weights * event) / at_risk)


def turnbull(lower: np.ndarray, upper: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The distinct upper ends, and the self-consistent estimate after each, for responses in (lower, upper].

    The data do not say where in an interval its probability lies. It is put at the upper end.
    """
    times = np.unique(upper)
    last = np.searchsorted(times, upper) + 1
    first = np.minimum(np.searchsorted(times, lower, "right"), last - 1)
    # A time that no row starts at is never likelier than the one before it.
    mass = np.isin(np.arange(len(times)), first) / len(np.unique(first))
    for _ in range(_MOST_STEPS):
        below = np.append(0, np.cumsum(mass))
        shares = weights / weights.sum() / (below[last] - below[first])
        factors = np.cumsum(np.bincount(first, shares, len(below)) - np.bincount(last, shares, len(below)))[:-1]
        mass, before = mass * factors, mass
        if np.abs(mass - before).max() < _CHANGE:
            break
    return times[times < np.inf], (1 - np.cumsum(mass))[times < np.inf]


def normal_scores(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The standard normal quantile at each row's rank, which is the middle one of the observations it stands for."""
    from scipy.special import ndtri

    order = np.argsort(values)[: np.sum(~np.isnan(values))]
    scores, own = np.full(len(values), np.nan), counts[order]
    scores[order] = ndtri((own.cumsum() - own / 2) / own.sum())
    return scores


def local_line(x: np.ndarray, y: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """A local linear smooth along a grid, whose windows hold two thirds of the observations, if there are enough."""
    x, y, counts = (each[np.isfinite(y)] for each in (x, y, counts))
    if counts.sum() < 10 or len(np.unique(x)) < 5:
        return None
    grid, values, is_plain = np.linspace(x.min(), x.max(), 50), [], (counts == 1).all()
    for centre in grid:
        distance = (x - centre) / np.ptp(x)
        size = np.abs(distance)
        # Without counts no sorting is needed.
        reach = 1e-6 + (np.quantile(size, 2 / 3) if is_plain else quantile(size, counts, 2 / 3))
        roots = np.sqrt(counts) * np.maximum(1 - (size / reach) ** 3, 0) ** 1.5
        values.append(np.linalg.lstsq(np.column_stack([roots, roots * distance]), roots * y)[0][0])
    return grid, np.array(values)
