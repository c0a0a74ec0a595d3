"""The membership probabilities of a fitted mixture, for `Fit.predict`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jax.typing import ArrayLike

from glmjax.errors import AccuracyWarning, InputError, warn
from glmjax.fitting.results.new_rows import new_responses, prepared, read_new, sound_rows
from glmjax.fitting.results.record import Record, on_host
from glmjax.inference.membership import memberships
from glmjax.jaxtools.values import float_type, is_traced, numpy_for
from glmjax.likelihood.tracing import density_of


def membership(
    record: Record, new: object, y: ArrayLike | None, offset: object, known: Mapping[str, ArrayLike] | None
) -> ArrayLike:
    """Return the probability of each component given the response, with the components on the last axis."""
    family, given = record.family, record.shapes.row.density.given
    if not (branches := family._origin.branches):
        raise InputError(
            f"kind='membership' is the probability of each component of a mixture, and {family.name} was not made by "
            "gj.families.mixture. For the probability of each value of the response, use kind='probabilities'."
        )
    if new is None and y is not None:
        raise InputError("y= belongs to new rows. Pass the design or the data as well.")
    rows = read_new(record, new, offset, known, needs_known=True, observed=True)
    count = record.metadata.rows if rows is None else rows.rows
    if count == 0:
        return np.empty((*record.batch_shape, 0, len(branches)), float_type())
    if rows is not None:
        rows = replace(rows, y=new_responses(record, new, y, count))
    joints = tuple(density_of(family._joint(branch), given) for branch in branches)
    values = record.compute(memberships, prepared(rows), fixed=(joints,))[..., :count]
    if not is_traced(values):
        problem = rows or record.problem
        gaps = np.isnan(values).any(-2) & np.asarray(record.converged)[..., None]
        gaps &= ~np.isnan(on_host(problem.y)[..., :count]) & sound_rows(problem, count, rows is not None, True)
        if gaps.any():
            warn(
                f"The membership is NaN in {gaps.sum():,} of {gaps.size:,} rows: no component of the fitted "
                f"{family.name} can give that response, or a linear predictor is out of its link's range.",
                AccuracyWarning,
            )
    return numpy_for(values).moveaxis(values, -1, -2)
