"""Completes the new data of a prediction with what the fit had, and warns where the fit does not determine them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from glmjax.errors import DataWarning, InputError, abridged, unknown_choice, warn
from glmjax.indexes import common_index
from glmjax.inference.state import informing, null_direction
from glmjax.jaxtools.values import is_traced
from glmjax.likelihood.density import REQUIRED
from glmjax.likelihood.family import with_levels
from glmjax.likelihood.properties.traits import Absorption
from glmjax.likelihood.vectors import spread, whole
from glmjax.linalg.basis import inestimable_rows, moved_rows
from glmjax.linalg.designs import as_matrix
from glmjax.linalg.sparse import Sparse
from glmjax.model.inputs.building import Rows, as_dict, build_new_rows, in_floats, padded
from glmjax.model.inputs.categories import read_categories
from glmjax.model.inputs.labels import UnopenedEncoder
from glmjax.model.problem import Problem
from glmjax.results.record import Record, on_host


def new_problem(
    record: Record, new: Any, offset: Any, known: Any, needs_known: bool, observed: bool = False
) -> Problem:
    """Build the new rows. Known values that are the same in all of the fit's rows may be left for it to supply.

    With `observed` the rows will have responses, so they must say how those are censored and of how many trials.
    """
    shapes, free = record.shapes, record.shapes.likelihood.free
    offsets = dict(offset) if isinstance(offset, Mapping) else {} if offset is None else {whole(free[0]): offset}
    known = spread(shapes.likelihood.density.vectors, as_dict(known, "known", "{'trials': n}"))
    common_index(new=new, offset=offset, known=known)
    for name in offsets.keys() - free - shapes.layout.groups.keys():
        raise unknown_choice("parameter in offset", name, free)
    for name in known.keys() - shapes.known.keys():
        raise InputError(f"known gives {name!r}, which the fit was not given. It had {list(shapes.known) or 'none'}.")
    if _is_frame(record, new):
        new, own_offsets, own_known = _encoded(record, new, offsets, known)
        offsets, known = own_offsets | offsets, own_known | known
    for name, own in zip(free, shapes.offsets):
        if own is not None and name not in offsets and whole(name) not in offsets:
            offsets[name] = _shared(record, own, f"an offset for {name!r}", f"offset={{{name!r}: ...}}")
    for name, own in shapes.known.items():
        if name in known or not record.varies_by_row(own):
            continue
        known[name] = _shared_known(record, name, own) if observed else _missing_known(record, name, own, needs_known)
    return build_new_rows(shapes, record.metadata.labels, new, offsets, known)


def read_new(
    record: Record, new: Any, offset: Any, known: Any, needs_known: bool, observed: bool = False
) -> Problem | None:
    """Read a user's new rows, and warn if the fit does not determine them. None stands for the fitted rows."""
    if new is None:
        if offset is not None or known is not None:
            raise InputError("offset= and known= belong to new rows. Pass the design or the data as well.")
        return None
    rows = new_problem(record, new, offset, known, needs_known, observed)
    warn_unless_estimable(record, rows)
    return rows


def with_weights(
    record: Record, rows: Problem | None, new: Any, weights: ArrayLike | None, needed: bool
) -> Problem | None:
    """Give new rows their prior weights: the given ones, the frame's, or the one that all fitted rows have.

    They are `needed` if the answer changes with a marked dispersion. Other weights change no distribution.
    """
    if rows is None:
        if weights is not None:
            raise InputError("weights= belongs to new rows. Pass the design or the data as well.")
        return None
    if weights is not None:
        common_index(new=new, weights=weights)
    if not needed or record.shapes.likelihood.density.dispersion is None:
        return rows
    if weights is None and record.shapes.weights is not None:
        weights = _from_frame(record, new, "weights")
        weights = _shared_weight(record) if weights is None else weights
    if weights is None:
        return rows
    weights = Rows((rows.rows,), "new").values(weights, "weights")
    if not is_traced(weights) and np.any(bad := (weights < 0) | np.isinf(weights)):
        raise InputError(f"The new rows' weights hold {weights[bad][0]:g}. Weights are finite and not negative.")
    return replace(rows, weights=weights, masked=True)


def _shared_weight(record: Record) -> ArrayLike | None:
    """Return the one weight that all fitted rows have, or None with a warning. Under a trace that is NaN."""
    weights = record.shapes.weights
    if is_traced(weights):
        highest = weights.max()
        return jnp.where(((weights == highest) | (weights == 0)).all(), highest, np.nan)
    weights = on_host(weights)
    if len(distinct := np.unique(weights[weights > 0])) == 1:
        return distinct[0]
    warn(
        "The fit's weights divide its dispersion, but the new rows have none, so each was given a weight of 1. "
        "Pass weights=, or after glm put the fit's column of weights in the new data.",
        DataWarning,
    )
    return None


def new_responses(record: Record, new: Any, y: Any, rows: int) -> ArrayLike:
    """Read the responses of new rows, as the log-likelihood sees them: the given ones, or else the frame's."""
    labels, family = record.metadata.labels, record.family
    common_index(new=new, y=y)
    if y is None and (y := _from_frame(record, new, "response")) is None:
        where = f"Put what {labels.response} needs in the new data, or pass" if _is_frame(record, new) else "Pass"
        raise InputError(f"Membership is given the response, so the new rows need theirs. {where} y=.")
    if labels.levels:
        y, _ = read_categories(with_levels(family, labels.levels), y, labels.response)
    y = Rows((rows,), "new").values(y, labels.response)
    if family.support.discrete and not is_traced(y) and np.any(bad := np.abs(y - np.round(y)) > 1e-7):
        raise InputError(f"{labels.response} is {y[bad][0]:g} in the new rows, but {family.name} needs whole numbers.")
    return y


def _from_frame(record: Record, new: Any, role: str) -> Any:
    """Evaluate the formula's "response" or "weights" on new data, or return None if those lack what it needs."""
    source = getattr(record.metadata.labels.encoder, role, None) if _is_frame(record, new) else None
    if source is None or isinstance(source, float):
        return source
    from glmjax.formulas.table import Table  # it imports pandas

    table = Table(new)
    if not all(name in table for name in source.columns):
        return None
    data = source.evaluate(table).data
    # Of cbind's two columns, the first is the response.
    return data.iloc[:, 0] if data.ndim == 2 else data


def sound_rows(problem: Problem, count: int, is_new: bool, needs_known: bool) -> np.ndarray:
    """Mark the first `count` rows in which neither a weight of zero nor a missing value would explain a NaN."""
    sound = np.ones(count, bool) if problem.weights is None else on_host(problem.weights)[..., :count] > 0
    if is_new:
        for leaf in jax.tree.leaves((problem.designs, problem.offsets, problem.known if needs_known else ())):
            if np.ndim(leaf):
                sound = sound & np.isfinite(leaf).reshape(count, -1).all(1)
    return sound


def prepared(rows: Problem | None) -> Problem | None:
    """Put new rows in the form that `Record.compute` takes: padded, unless they are traced."""
    return rows and (in_floats(rows) if is_traced(rows) else padded(rows))


def _is_frame(record: Record, new: Any) -> bool:
    """Tell whether `new` is data for the formula, as is anything but a matrix or a dict of matrices by parameter."""
    if record.metadata.labels.formula is None:
        return False
    if isinstance(new, Mapping):
        links = record.metadata.family.links
        return not (new and all(name in links and np.ndim(design) == 2 for name, design in new.items()))
    return hasattr(new, "columns") or hasattr(new, "collect") or bool(getattr(getattr(new, "dtype", 0), "names", 0))


def _encoded(record: Record, new: Any, offsets: Mapping[str, Any], known: Mapping[str, Any]) -> tuple[Any, Any, Any]:
    encoder: Any = record.metadata.labels.encoder
    if isinstance(encoder, UnopenedEncoder):
        raise InputError(
            f"This fit was unpickled, but its formula could not be opened here ({encoder.cause}). Install or define "
            "what is missing and unpickle it again, pass a design matrix, or fit again."
        )
    if encoder is None:
        raise InputError(
            "This fit was unpickled without its formula, which uses a function or value that could not be stored. "
            "Pass a design matrix, or fit again."
        )
    return encoder.reduced(new, offsets, known)(new)


def _shared(record: Record, values: Any, what: str, argument: str) -> Any:
    """Return the one value that all fitted rows have, or raise an error that asks for the new rows' own."""
    if is_traced(values) or len(distinct := np.unique(np.asarray(values)[..., : record.metadata.rows])) > 1:
        raise InputError(f"The fit had {what}, so the new rows need that too. Pass {argument} to predict.")
    return distinct[0]


def _missing_known(record: Record, name: str, own: Any, needed: bool) -> Any:
    censoring = record.shapes.traits.censoring
    if censoring is not None and name == censoring.name:
        return censoring.observed
    if not needed:
        return np.nan
    default = record.metadata.family.arguments.get(name, REQUIRED)
    support = record.metadata.family.support
    # One trial gives a probability, unless the support then has no other value, as after truncation at 1.
    if name == support.high and default is not REQUIRED and support.low == 0:
        return default
    return _shared_known(record, name, own)


def _shared_known(record: Record, name: str, own: ArrayLike) -> ArrayLike:
    return _shared(record, own, f"a value of {name!r} for each row", f"known={{{name!r}: ...}}")


def warn_unless_estimable(record: Record, new: Problem) -> None:
    """Warn if a new row breaks the dependence among columns that made one of them aliased."""
    if record.is_traced or is_traced(new) or not record.aliased.any():
        return
    aliased = record.aliased.reshape(-1, new.layout.size)
    if record.is_batch:
        which = f"in {aliased.any(1).sum():,} of the fits "
    elif doubtful := _inestimable_rows(record, new).sum():
        which = f"for {doubtful} of the {new.rows} new rows "
    else:
        return
    names = abridged(record.names[index] for index in np.flatnonzero(aliased.any(0)))
    warn(
        f"The fit is rank-deficient, and the prediction {which}depends on aliased coefficients ({names}), which the "
        "data do not determine. They were taken as 0.",
        DataWarning,
    )


def _inestimable_rows(record: Record, new: Problem) -> np.ndarray:
    doubtful = np.zeros(new.rows, bool)
    if record.has_long_factor:
        change = record.compute(null_direction)
        for matrix, part in zip(map(as_matrix, new.designs), new.layout.slices):
            if matrix is not None:
                doubtful |= moved_rows(matrix.to_scipy() if isinstance(matrix, Sparse) else matrix, change[part])
        return doubtful
    holders = {each.parameter: each for each in new.traits.absorbed}
    for position, part in enumerate(new.layout.slices):
        if record.aliased[part].any():
            holder = holders.get(position)
            fitted, aliased = _rival_columns(record.problem, position, holder, record.aliased)
            rows, _ = _rival_columns(new, position, holder, record.aliased)
            informs = np.asarray(record.compute(informing))[:, position]
            doubtful |= inestimable_rows(fitted[informs], aliased, rows)
    return doubtful


def _rival_columns(
    problem: Problem, position: int, holder: Absorption | None, aliased: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A predictor's columns after those that a vector holds for it, such as an intercept, and which are aliased."""
    positions = [holder.vector, position] if holder and holder.by_column else [position]
    columns = [on_host(problem.designs[j].dense(problem.rows)) for j in positions]
    flags = [aliased[problem.layout.slices[j]] for j in positions]
    if holder and not holder.by_column:
        columns.insert(0, np.ones((problem.rows, 1)))
        flags.insert(0, np.zeros(1, bool))
    return np.hstack(columns), np.concatenate(flags)
