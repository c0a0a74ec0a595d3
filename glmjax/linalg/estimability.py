"""What a design with aliased columns still determines."""

from typing import Any

import numpy as np

_NEGLIGIBLE = 1e-6  # for columns scaled to a largest value of 1: above the rounding of data in single precision


def _relation(design: np.ndarray, aliased: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The aliased columns as combinations of the others, once each is divided by its scale, and those scales."""
    design = np.asarray(design, float)
    scale = np.where(design.any(0), np.abs(design).max(0, initial=0), 1)
    design = design / scale
    return np.linalg.lstsq(design[:, ~aliased], design[:, aliased])[0], scale


def inestimable_rows(design: np.ndarray, aliased: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Which new rows break the dependence among the design's columns, so that it cannot predict them."""
    relation, scale = _relation(design, aliased)
    new = np.asarray(new) / scale
    return np.abs(new[:, ~aliased] @ relation - new[:, aliased]).max(1) > _NEGLIGIBLE * np.abs(new).max(1)


def moved_rows(new: Any, change: np.ndarray) -> np.ndarray:
    """The same for rows that may be sparse, given a change of the coefficients that moves no row of the design.

    The change is of length about 1 in each aliased column.
    """
    return np.abs(new @ change) > _NEGLIGIBLE * (_NEGLIGIBLE**0.5 + abs(new) @ np.abs(change))


def confounded(design: np.ndarray, aliased: np.ndarray) -> np.ndarray:
    """Which coefficients are aliased, or take up an aliased one's effect. A column of zeros affects no other."""
    found = aliased.copy()
    if design[:, aliased].any():
        found[~aliased] = (np.abs(_relation(design, aliased)[0]) > _NEGLIGIBLE).any(1)
    return found
