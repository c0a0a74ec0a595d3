"""The values at which a log-likelihood is tried, to find its properties or to check it.

Few are round, since many special cases and many slips vanish at 0 or 1. What is found for a family, and so its seeded
draws, may change with any of these values or with their order.
"""

from typing import Any

import numpy as np

# For the traits, which every first fit waits for: few values, and responses far out in both tails.
PREDICTORS = (0.31, 0.58, 0.83, 1.27, 1.9, 2.6, -0.37, -0.71, -1.4)
# 0 and 1 are among them because a known argument may be an indicator that changes the function's form.
KNOWN_VALUES = (0.0, 1.0, 0.37, 0.61, 1.43, 1.71, 2.6, 5.0)
POINTS = 14
_REAL = np.array([-410, -37, -6.1, -2.3, -1.1, -0.43, 0.19, 0.47, 0.93, 1.61, 2.9, 7.3, 43, 390])
_POSITIVE = np.array([0.003, 0.04, 0.17, 0.39, 0.67, 0.91, 1.23, 1.7, 2.3, 3.4, 5.9, 13, 47, 390])
_UNIT = np.array([0.003, 0.02, 0.09, 0.17, 0.26, 0.34, 0.43, 0.52, 0.63, 0.71, 0.82, 0.9, 0.97, 0.996])
_COUNTS = np.array([0, 1, 2, 3, 4, 5, 6, 7, 9, 12, 17, 31, 90, 400.0])

# For censoring: the codes that an indicator may have, and a value for the other known arguments.
CENSORING_CODES, PLAIN_VALUE = (1.0, 0.0, 2.0, -1.0), 0.61

# For locations and scales: the parameters themselves, which no link keeps in range.
PARAMETERS = (0.31, 0.58, 0.83, 1.0, 1.27, 1.9, 2.6, 7.0, 40.0, 0.0, -0.37, -1.4)

# For `check_family`: more values, and only such as a plainly written density can take without overflowing.
CHECKED_PREDICTORS = (-1.4, -0.9, -0.62, -0.37, -0.19, 0.23, 0.31, 0.44, 0.58, 0.71, 0.83, 1.27, 1.6, 1.9, 2.3, 3.4)
CHECKED_KNOWN_VALUES = (0.23, 0.37, 0.61, 0.8, 1.3, 1.45, 1.7, 2, 3, 5)
CHECKED_KNOWN_COUNTS = (2, 4, 7, 11, 16, 23, 40, 60)  # for sizes of samples and populations, which the others are not
_CHECKED_POINTS = 40

# For `derive`, which reads from the values that work whether an argument may be negative or 0.
SIGNED_KNOWN_VALUES = (-1.3, 0, 1, 1, 2, 5, 0.4, 1.6)


def far_responses(low: Any, high: Any, whole: bool) -> np.ndarray:
    """Return `POINTS` responses across a support and far into its tails. They are whole numbers if asked."""
    if whole:
        return _across(low, high, np.round(_REAL * 2), _COUNTS, _COUNTS % (high - low + 1))
    return _across(low, high, _REAL, _POSITIVE, (high - low) * _UNIT)


def near_responses(low: Any, high: Any, whole: bool) -> np.ndarray:
    """Return increasing responses inside a support, not so far out that a plainly written density overflows."""
    count = _CHECKED_POINTS
    if whole:
        steps = np.arange(count)
        return _across(low, high, steps - count // 2, steps, np.round((high - low) * np.linspace(0, 1, count)))
    line, shares = np.sinh(np.linspace(-3.1, 3.13, count)), np.linspace(0.004, 0.993, count)
    return _across(low, high, line, np.geomspace(0.004, 23, count), (high - low) * shares)


def _across(low: Any, high: Any, line: np.ndarray, from_one_end: np.ndarray, from_low: np.ndarray) -> np.ndarray:
    """Place responses on a support: on the line if it has no end, and else at distances from its one or its low end."""
    one_sided = np.where(np.isfinite(low), low + from_one_end, high - from_one_end[::-1])
    return np.select([np.isfinite(high - low), np.isfinite(low) | np.isfinite(high)], [low + from_low, one_sided], line)
