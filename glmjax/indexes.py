"""Checks that pandas objects which describe the same rows have the same index.

Rows are paired by position, so objects whose indexes differ are refused. Aligning them would be a guess: a series
made from a sorted frame's values has the index 0, 1, ..., and is in the right order only as it stands.
"""

import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from glmjax.errors import InputError


def index_of(values: Any) -> Any:
    """The index of a pandas series or frame, and None for anything else. It does not import pandas."""
    pandas = sys.modules.get("pandas")
    return values.index if pandas and isinstance(values, pandas.Series | pandas.DataFrame) else None


def plain_index(index: Any) -> range | np.ndarray | None:
    """An index's labels, in a form whose pickle needs no optional package."""
    if index is None or isinstance(index, range):
        return index
    return range(index.start, index.stop, index.step) if hasattr(index, "step") else np.asarray(index)


def require_index(what: str, index: Any, other: str, expected: Any) -> None:
    """Refuse an index that is not the expected one. None passes, as do unequal lengths, which have their own error."""
    if index is None or expected is None or index is expected or len(index) != len(expected):
        return
    import pandas as pd

    if index.equals(expected := pd.Index(expected) if isinstance(expected, range | np.ndarray) else expected):
        return
    # Equal labels may be held in different types.
    codes = pd.factorize(np.concatenate([index.to_numpy(object), expected.to_numpy(object)]))[0].reshape(2, -1)
    if (differs := codes[0] != codes[1]).any():
        first = differs.argmax()
        how = "is in another order than" if np.array_equal(*np.sort(codes)) else "has other labels than"
        raise InputError(
            f"The index of {what} {how} that of {other}: at position {first} it has {index[first]}, not "
            f"{expected[first]}. To match by label, take both from one frame, or select with .loc[...]. "
            "To match by position, pass .to_numpy()."
        )


def _named(arguments: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for what, given in arguments.items():
        if isinstance(given, Mapping):
            yield from ((f"{what}[{name!r}]", values) for name, values in given.items())
        else:
            yield what, given


def _common(indexes: Sequence[tuple[str, Any]]) -> Any:
    indexes = [(what, index) for what, index in indexes if index is not None]
    for what, index in indexes[1:]:
        require_index(what, index, *indexes[0])
    return indexes[0][1] if indexes else None


def common_index(**arguments: Any) -> Any:
    """The index that all pandas objects among the arguments must share, or None. A dict's values count too."""
    return _common([(what, index_of(values)) for what, values in _named(arguments)])


def common_batch_index(shape: tuple[int, int], X: Any, **arguments: Any) -> Any:
    """The index of the rows that a batch of this shape (data sets, rows) shares, or None.

    A frame other than a design has a row for each data set, and so its columns label the observations. A list has
    an object for each data set, whose index need not be that of the other data sets.
    """
    rows, data_sets = [], []
    own: dict[int, list[tuple[str, Any]]] = {}
    designs = dict(_named({"X": X}))
    for what, values in [*_named(arguments), *designs.items()]:
        if isinstance(values, list | tuple) and len(values) and index_of(values[0]) is not None:
            for position, each in enumerate(values):
                own.setdefault(position, []).append((f"{what}[{position}]", index_of(each)))
            _common([(f"the columns of {what}[{i}]", getattr(x, "columns", None)) for i, x in enumerate(values)])
        elif index_of(values) is None:
            continue
        elif what in designs or values.ndim == 1 or (values.shape == (shape[1], 1) and shape[0] != shape[1]):
            rows.append((what, values.index))
        else:
            data_sets.append((what, values.index))
            rows += [(f"the columns of {what}", values.columns)] * (values.shape[1] > 1)
    for indexes in (data_sets, *(rows + each for each in own.values())):
        _common(indexes)
    return _common(rows)


def in_order(values: Any, names: Sequence[str], what: str) -> Any:
    """Values for these names. A series, or a frame's columns, is matched to them by label unless it is numbered."""
    if index_of(values) is None:
        return values
    labels = list(map(str, values.axes[-1]))
    if labels in (list(names), list(map(str, range(len(labels))))) or not set(labels) & set(names):
        return values
    if sorted(labels) != sorted(set(names)):
        raise InputError(f"{what} is labelled {', '.join(labels)}, but needs one value each for {', '.join(names)}.")
    return values.take([labels.index(name) for name in names], axis=values.ndim - 1)
