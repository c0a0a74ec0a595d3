"""Dimensional analysis: how each parameter changes with the unit in which the response is measured."""

import numpy as np

from glmjax import tolerances
from glmjax.likelihood.properties.probing import Probe, ProbeTable


def powers_of_the_unit(probe: Probe, at: ProbeTable, regular: np.ndarray) -> tuple[float, ...] | None:
    """The p for each free parameter such that c·y goes with cᵖ times the parameter, if there are any.

    Then the log-likelihood's slope in log c is the same for every y, and that is linear in the p. A parameter that
    follows log y counts as having no unit.
    """
    density, free, step = probe.row.density, probe.row.free, tolerances.difference_step()
    if density.support.discrete or not probe.row.linked or not regular.any():
        return None
    up, down = np.exp(step), np.exp(-step)
    in_y = (probe.loglik(probe.y * up) - probe.loglik(probe.y * down)) / (2 * step)
    in_known = [
        (probe.loglik(known={name: x * up}) - probe.loglik(known={name: x * down})) / (2 * step)
        for name, x in probe.known.items()
    ]
    # A predictor is shifted by log c, or multiplied by a power of c.
    shifted = list(np.moveaxis(at.score, -1, 0))
    columns = np.stack([*shifted, *(u * eta for u, eta in zip(shifted, probe.eta)), *np.nan_to_num(in_known), in_y], -1)
    usable = regular[:, None] & (np.abs(at.loglik) < 30) & np.isfinite(columns).all(-1)
    centred = [table[kept] - table[kept].mean(0) for table, kept in zip(columns, usable) if kept.sum() > 2]
    if len(centred) < 8:
        return None
    table = np.concatenate(centred)
    table /= 1 + np.abs(table).max(1, keepdims=True)
    solution = np.round(2 * np.linalg.lstsq(table[:, :-1], -table[:, -1], rcond=step)[0]) / 2
    if np.abs(table[:, :-1] @ solution + table[:, -1]).max() > np.sqrt(step):
        return None
    powers = []
    for name, shift, factor in zip(free, solution, solution[len(free) :]):
        link = density.links[name].name
        if (link, factor) == ("log", 0) or (link == "identity" and shift * factor == 0) or shift == factor == 0:
            powers.append(float(shift if link == "log" else factor))
        else:
            return None
    return tuple(powers)
