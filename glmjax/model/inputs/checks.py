"""Checks the values of concrete data, and names the first bad row."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from glmjax.backend.memory import require_memory
from glmjax.errors import DataWarning, InputError, warn
from glmjax.linalg.sparse import Sparse
from glmjax.model.censoring import is_possible
from glmjax.model.inputs.labels import Labels, term_of
from glmjax.model.problem import Problem
from glmjax.model.validity import are_counts, needs_every_category

OPEN_ENDS = "An open end of an interval is -inf or inf, and not a missing value as in R."
_COPIES_OF_INFORMATION = 12
_ROUNDING = 1e-3  # a sheet saves fractions as it shows them, so their total is a little off
ADVICE = "It was fitted as an observation. If it is none, drop it."


def _first(bad: np.ndarray, labels: Labels) -> tuple[int, str]:
    """The first bad row, and its name: counted from 0 in what the user passed."""
    index = int(np.argmax(bad))
    others = int(bad.sum()) - 1
    more = f" (and {others} more)" if others else ""
    return index, f"row {index if labels.rows is None else labels.rows[index]}{more}"


def _check_finite(what: str, values: Any, present: Any, labels: Labels, columns: Any = None) -> None:
    # A finite sum clears a large array in one pass, with no temporary.
    if np.isfinite(values.sum()):
        return
    if values.ndim == 0:
        raise InputError(f"{what} is {values}. It must be finite.")
    bad = ~np.isfinite(values).reshape(len(values), -1).all(1) & present
    if bad.any():
        index, place = _first(bad, labels)
        value = values[index]
        if values.ndim == 2:
            column = int(np.argmax(~np.isfinite(value)))
            value, place = value[column], f"{place}, column {repr(columns[column]) if columns else column}"
        raise InputError(
            f"{what} has {'NaN' if np.isnan(value) else f'an infinite value ({value})'} in {place}. "
            "Mend or drop the row, or give it weight 0; gj.glm drops rows with missing values."
        )


def check_designs(problem: Problem, labels: Labels) -> None:
    """Raise an error if a design is not finite in a row that is present."""
    with np.errstate(all="ignore"):
        for name, matrix in problem.matrices.items():
            what, columns = f"X[{name!r}]" if len(problem.matrices) > 1 else "X", labels.columns.get(name)
            if isinstance(matrix, Sparse):
                values = np.column_stack([matrix.whole, matrix.entries])
                row = np.argmax(~np.isfinite(values).all(1) & _present(problem))
                places = [int(j) for j in (*matrix.pattern.whole, *matrix.places[row])]
                _check_finite(what, values, _present(problem), labels, [columns[j] if columns else j for j in places])
            elif matrix.ndim == 2:  # A design for each data set of a batch is judged with that data set.
                _check_finite(what, np.asarray(matrix), _present(problem), labels, columns)


def check_size(problem: Problem, labels: Labels) -> None:
    """Raise an error that names the cause if the information of a sparse model cannot fit in memory."""
    if not problem.is_sparse:
        return
    size, pattern = problem.layout.size, problem.pattern
    shared, names = range(size) if pattern is None else pattern.shared, labels.coefficient_names(problem.layout)
    term, count = Counter(term_of(names[j]) for j in shared).most_common(1)[0]
    cause = f"{len(shared):,} of them belong to no one level of the longest factor"
    cause = "A penalty, or a design with no long factor, needs the whole information" if pattern is None else cause
    advice = f"{cause}. " + f"The term {term} has {count:,} of them: drop it, or merge its levels." * (count > 1)
    require_memory(_COPIES_OF_INFORMATION * size * len(shared), f"A fit of {size:,} coefficients", advice)


def _present(problem: Problem) -> Any:
    return True if problem.weights is None else np.asarray(problem.weights) > 0


def check_responses(problem: Problem, labels: Labels, warn_of_fractions: bool = True) -> None:
    """Check the responses, weights, offsets and known values: all but the designs."""
    y, known = np.asarray(problem.y), {name: np.asarray(values) for name, values in problem.known.items()}
    present, density = _present(problem), problem.likelihood.density
    check_weights(problem, labels)
    with np.errstate(all="ignore"):
        for offset in problem.offsets:
            if offset is not None:
                _check_finite("offset", np.asarray(offset), present, labels)
        for name, values in known.items():
            if (name, density.censored) != ("upper", "interval"):
                _check_finite(f"known[{name!r}]", values, present, labels)
        if density.censored == "interval":
            _check_ends(y, np.broadcast_to(known["upper"], y.shape), present, labels)
        elif density.censored:
            _check_events(np.broadcast_to(known["event"], y.shape), present, labels)
        outside = ~is_possible(density, y, known) & present
        if outside.any():
            _check_finite(labels.response, y, outside, labels)
            raise _outside_support(problem, y, known, outside, labels)
        if density.points and density.censored != "interval":
            _check_whole(y, present, labels)
        if warn_of_fractions:
            check_categories(problem, labels)
        if warn_of_fractions and (doubt := fractional_counts(problem, labels)):
            warn(doubt, DataWarning)
        if warn_of_fractions and labels.index is not None and labels.formula is None and np.ravel(present)[-1]:
            _warn_of_totals(problem, y, labels)


def fractional_counts(problem: Problem, labels: Labels) -> str | None:
    """The warning that is due if a discrete family has a response that is not whole."""
    y = np.asarray(problem.y)
    if not (problem.likelihood.density.support.discrete and y.dtype.kind == "f"):
        return None
    with np.errstate(all="ignore"):
        fractional = (np.abs(y - y.round()) > 1e-7) & _present(problem)
    if not fractional.any():
        return None
    index, place = _first(fractional, labels)
    return f"{labels.response} is {y[index]:g} in {place}. {fractional_advice(problem)}"


def _check_whole(y: np.ndarray, present: Any, labels: Labels) -> None:
    if y.dtype.kind == "f" and (fractional := (y != y.round()) & present).any():
        index, place = _first(fractional, labels)
        raise InputError(f"{labels.response} is {y[index]:g} in {place}, but a category is a whole number.")


def check_categories(problem: Problem, labels: Labels) -> None:
    """Raise an error if a category that has coefficients of its own has no observation."""
    if not needs_every_category(problem):
        return
    y, points = np.asarray(problem.y), problem.layout.points
    counts = np.bincount(y[np.broadcast_to(_present(problem), y.shape)].astype(int) - points[0], minlength=len(points))
    if not counts.all():
        empty = ", ".join(repr(level) for level, count in zip(labels.levels or points, counts) if not count)
        raise InputError(
            f"{labels.response} has no observation in the category {empty}, whose coefficients therefore have no "
            "estimate. Leave it out of the categories (in pandas, .cat.remove_unused_categories()), or merge it."
        )


def _warn_of_totals(problem: Problem, y: np.ndarray, labels: Labels) -> None:
    """A frame may come from a spreadsheet. The response is tried first, which spares a pass over the design."""
    if not problem.is_sparse and np.isclose(2 * y[-1], y.sum(), rtol=0.01, atol=0):
        columns = {
            f"column {j} of X": x
            for j, x in enumerate(np.asarray(problem.designs[problem.layout.primary].dense(len(y)), float).T)
        }
        if found := summed_columns({labels.response: y.astype(float), **columns}, len(y) - 1):
            warn(f"The last row looks like a row of totals: it sums up {', '.join(found)}. {ADVICE}", DataWarning)


def _check_ends(lower: np.ndarray, upper: np.ndarray, present: Any, labels: Labels) -> None:
    bad = ~(lower <= upper) & present
    if bad.any():
        index, place = _first(bad, labels)
        cause = "The upper end is below the lower." if upper[index] < lower[index] else OPEN_ENDS
        raise InputError(f"{labels.response} is {lower[index]:g} and upper is {upper[index]:g} in {place}. {cause}")


def _check_events(event: np.ndarray, present: Any, labels: Labels) -> None:
    bad = (event != 0) & (event != 1) & present
    if bad.any():
        index, place = _first(bad, labels)
        raise InputError(
            f"known['event'] is {event[index]:g} in {place}, but must be 1 for observed and 0 for censored. "
            "Where it is coded 1 and 2, as in R's survival data, pass status == 2."
        )


def fractional_advice(problem: Problem) -> str:
    """What to tell a user who gave a discrete family responses that are not whole."""
    density = problem.likelihood.density
    advice = f"{density.name} expects integers: with non-integer responses the fit is a quasi-likelihood one, and "
    advice += "has no log-likelihood or AIC."
    if isinstance(density.support.high, str):
        advice += f" For proportions, pass the counts, with known={{{density.support.high!r}: ...}}."
    return advice


def _check_frequencies(frequencies: Any, labels: Labels) -> None:
    with np.errstate(all="ignore"):
        bad = ~np.asarray(are_counts(frequencies))
    if bad.any():
        index, place = _first(bad, labels)
        raise InputError(
            f"frequencies has {frequencies[index]:g} in {place}. A frequency counts the observations that a row stands "
            "for, so it is whole and not negative. For fractions, use weights=."
        )
    if not frequencies.any():
        raise InputError("All frequencies are zero, which leaves no rows to fit.")


def check_weights(problem: Problem, labels: Labels) -> None:
    """Raise an error unless the weights and frequencies are finite, none is negative and some are positive."""
    if problem.weights is None:
        return
    if problem.frequencies is not None:
        _check_frequencies(np.asarray(problem.frequencies, float), labels)
    weights = np.asarray(problem.weights)
    bad = ~((weights >= 0) & (weights < np.inf))
    if bad.any():
        index, place = _first(bad, labels)
        value = weights[index]
        kind = "NaN" if np.isnan(value) else f"a negative value ({value:g})" if value < 0 else "an infinite value"
        raise InputError(f"weights has {kind} in {place}. Weights are finite and not negative; 0 leaves a row out.")
    if not weights.any():
        raise InputError("All weights are zero, which leaves no rows to fit. Give some rows a positive weight.")


def _outside_support(problem: Problem, y: Any, known: Any, outside: np.ndarray, labels: Labels) -> InputError:
    density = problem.likelihood.density
    index, place = _first(outside, labels)
    values = {**density.defaults, **known}
    bounds = "".join(
        f", where {name} is {np.broadcast_to(values[name], y.shape)[index]:g}" for name in density.support.named_bounds
    )
    if density.censored == "interval":
        bounds += f", and upper is {np.broadcast_to(known['upper'], y.shape)[index]:g}"
    missing = [name for name in density.support.named_bounds if name not in known]
    mend = f"Pass known={{{missing[0]!r}: ...}}, mend" if missing else "Mend"
    return InputError(
        f"{labels.response} is {y[index]:g} in {place}, outside the support of {density.name}: {density.support}"
        f"{bounds}. {mend} the value, or choose a family that allows it."
    )


def _is_sum(values: np.ndarray, row: int) -> bool:
    others = np.delete(values, row)
    others = others[np.isfinite(others) & (others != 0)]
    if len(others) < 3 or not abs(values[row]) > np.abs(others).max():
        return False
    return bool(abs(values[row] - others.sum()) <= _ROUNDING * abs(others.sum()) * (others % 1 != 0).any())


def _could_be_summary(values: np.ndarray) -> bool:
    """Whether the last value is blank, the largest or the mean, as in a row that sums up the rest."""
    others = values[:-1][np.isfinite(values[:-1])]
    return not (len(others) and values[-1] < others.max()) or bool(np.isclose(values[-1], others.mean(), _ROUNDING))


def summed_columns(columns: Mapping[str, np.ndarray], row: int) -> list[str]:
    """The columns in which a row holds the sum of all other rows, if that is too much for chance.

    One column may do so by chance, as the doses 1, 1, 2, 4, 8 do. It counts only in the last row, if the sum dwarfs
    its terms and no other column speaks against it.
    """
    names = [name for name, values in columns.items() if _is_sum(values, row)]
    if len({columns[name].tobytes() for name in names}) != 1:
        return names
    sizes = np.abs(np.nan_to_num(columns[names[0]]))
    dwarfs = row == len(sizes) - 1 and sizes[-1] >= 3 * sizes[:-1].max() and np.count_nonzero(sizes) > 5
    return names if dwarfs and all(map(_could_be_summary, columns.values())) else []
