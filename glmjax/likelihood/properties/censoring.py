"""Recognises a log-likelihood in which a known argument says that a row is censored."""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from glmjax import tolerances
from glmjax.likelihood.properties.probing import on_arrays
from glmjax.likelihood.properties.trial_values import CENSORING_CODES, PLAIN_VALUE
from glmjax.likelihood.row import RowLikelihood


class Censoring(NamedTuple):
    """How the rows of a family say that they are censored.

    Attributes:
        name: the known argument that says it.
        side: "right" or "left" if it is an indicator of Y > y or of Y <= y, and "interval" if it is the upper end.
        observed: an indicator's value in observed rows.
        censored: its values in censored rows.
    """

    name: str
    side: str
    observed: float = 1.0
    censored: tuple[float, ...] = (0.0,)


def find_censoring(row: RowLikelihood, eta: tuple[float, ...]) -> Censoring | None:
    """Find what a wrapper declares, or a known argument that turns the density at `eta` into its own tail."""
    density = row.density
    if density.censored:
        return Censoring("upper" if density.censored == "interval" else "event", density.censored)
    candidates = [name for name in density.given if name not in density.support.named_bounds]
    if not candidates:
        return None
    plain = {name: PLAIN_VALUE for name in density.inputs if name not in row.free}
    plain |= {end: value for end, value in ((density.support.low, 1.0), (density.support.high, 9.0)) if end in plain}
    step, y = tolerances.difference_step(), density.support.interior({**density.defaults, **plain})
    if density.support.discrete:
        # A count is taken above its low end, so that there is one before it.
        y = y if density.support.low is None else y + 1
        before, after = y - 1, y
    else:
        # Off a round number: at y = 1 a gamma density of shape 2 is the slope of that of shape 1.
        y += 0.23 * min(1.0, float(density.ends(plain)[1] - y))
        before, after = y - step, y + step
    responses, codes = np.array([before, y, after]), np.array(CENSORING_CODES)[:, None]
    for name in candidates:
        logliks = on_arrays(RowLikelihood.loglik, row, responses, eta, plain | {name: codes})
        with np.errstate(over="ignore"):
            heights = dict(zip(CENSORING_CODES, np.exp(logliks).tolist()))
        for observed, censored in permutations(CENSORING_CODES, 2):
            (_, height, _), (first, _, last) = heights[observed], heights[censored]
            if abs(abs(last - first) / (after - before) - height) < 20 * step * height:
                alike = tuple(code for code in CENSORING_CODES if heights[code] == heights[censored])
                return Censoring(name, "right" if last < first else "left", observed, alike)
    return None
