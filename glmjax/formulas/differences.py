"""Slopes and jumps of a function that can only be evaluated, as a user's own in a formula."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from glmjax import tolerances
from glmjax.errors import InputError
from glmjax.jaxtools.values import epsilon

# Given some rows and a value of x for each, it gives a line of numbers for each.
RowFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]

_FIRST_STEP = 0.0271  # of a row's scale. No round number, which might be a period
_SHRINKING = 4
_MOST_STEPS = 24
_ORDER = 4
_PROBES = 128
_CELLS = 32
_ZOOMS = 11  # each is by 16, so the last cell is near the rounding of x


def slopes(
    function: RowFunction, rows: np.ndarray, x: np.ndarray, fitted: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Differentiate from both sides. Return the mean of the sides that have a slope, and where one has none.

    `fitted` and `values` are x and the function in the data, and give the scales. The function may not be defined
    beyond their range, so only a row with no slope on the inside looks there.
    """
    low, high = min(fitted.min(), x.min()), max(fitted.max(), x.max())
    if low == high:
        low, high = low + np.array([-1, 1]) * (abs(low) or 1)
    usual_step = _FIRST_STEP * np.minimum(np.maximum(abs(x), _small(fitted)), high - low)
    usual_slope = np.ptp(values, axis=0) / (high - low)
    size = np.array([_small(column) for column in values.T])
    total, sides, rough = np.zeros((len(x), values.shape[1])), np.zeros((len(x), 1)), np.zeros(len(x), bool)

    def add_side(own: np.ndarray, step: np.ndarray) -> None:
        slope, error = _from_one_side(function, rows[own], x[own], step[own], size)
        settled = (error <= tolerances.visible() * (abs(slope) + usual_slope)).all(1)
        total[own[settled]] += slope[settled]
        sides[own[settled]] += 1
        rough[own] |= ~settled & np.isfinite(slope).all(1)

    for sign, room in ((1, high - x), (-1, x - low)):
        add_side(np.flatnonzero(room > tolerances.visible() * usual_step), sign * np.minimum(usual_step, room / 2))
    with suppress(InputError):
        at_an_end = (x == low) | (x == high)
        add_side(np.flatnonzero(at_an_end & (sides[:, 0] == 0)), np.where(x == low, -usual_step, usual_step))
    return total / sides, rough | (sides[:, 0] == 0)


def _small(values: np.ndarray) -> float:
    """A size that few of the values fall below, zeros aside."""
    return float(np.quantile(abs(values[values != 0]), 0.1)) if values.any() else 0.0


def _from_one_side(
    function: RowFunction, rows: np.ndarray, x: np.ndarray, step: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Ridders' method: extrapolate the quotients of ever smaller steps to 0, and keep the one with the least error."""
    best, least = np.full((len(x), len(size)), np.nan), np.full((len(x), len(size)), np.inf)
    if not len(x):
        return best, least
    centre, active = function(rows, x), np.arange(len(x))
    steps: list[np.ndarray] = []
    previous: list[np.ndarray] = []
    for turn in range(_MOST_STEPS):
        moved = x[active] + step[active] / _SHRINKING**turn
        steps.insert(0, (moved - x[active])[:, None])
        line = [(function(rows[active], moved) - centre[active]) / steps[0]]
        for earlier, longer in zip(previous[: _ORDER - 1], steps[1:]):
            line.append(line[-1] + (line[-1] - earlier) / (longer / steps[0] - 1))
        noise = 4 * epsilon() * (abs(centre[active]) + size) / abs(steps[0])
        if previous:
            error = abs(line[-1] - previous[-1]) + noise
            best[active] = np.where(error < least[active], line[-1], best[active])
            least[active] = np.fmin(error, least[active])
        done = (least[active] <= np.fmax(tolerances.negligible() * abs(best[active]), _SHRINKING * noise)).all(1)
        active = active[~done]
        steps, previous = ([each[~done] for each in table[:_ORDER]] for table in (steps, line))
        if not len(active):
            break
    return best, least


def has_jump(function: RowFunction, rows: np.ndarray, x: np.ndarray, values: np.ndarray) -> bool:
    """Search the range of x for a jump, by zooming in on the sharpest bend. Only a jump's does not fade.

    Some rows are followed to their neighbours in x, and across the whole range too, since other columns may move it.
    """
    chosen = np.argsort(x)[np.unique(np.linspace(0, len(x) - 1, _PROBES).round().astype(int))]
    rows = rows[np.append(chosen[:-1], chosen)]
    low = np.append(x[chosen[:-1]], np.full(len(chosen), x.min()))
    high = np.append(x[chosen[1:]], np.full(len(chosen), x.max()))
    size = np.where(values.any(0), abs(values).max(0), 1)
    bend = np.zeros(len(rows))
    for _ in range(_ZOOMS):
        grid = np.linspace(low, high, _CELLS + 1, axis=1)
        found = function(np.repeat(rows, _CELLS + 1), grid.ravel()).reshape(*grid.shape, -1) / size
        rises = np.diff(np.where(np.isfinite(found), found, np.nan), axis=1)
        bends = np.nan_to_num(abs(np.diff(rises, axis=1))).max(2)
        # The rounding of x bends even a straight line. A jump takes up two cells at the most.
        slope = np.sort(np.nan_to_num(abs(rises)).max(2), axis=1)[:, -3] * _CELLS / (high - low)
        noise = tolerances.negligible() + tolerances.rounding() * abs(grid).max(1) * slope
        if not len(kept := np.flatnonzero(bends.max(1) > noise)):
            return False
        sharpest = bends[kept].argmax(1)
        before, bend = bend[kept], bends[kept, sharpest]
        rows, low, high = rows[kept], grid[kept, sharpest], grid[kept, sharpest + 2]
        if ((high - low <= _CELLS * np.spacing(abs(low))) & (bend > before / 2)).any():
            return True
    return bool((bend > before / 2).any())
