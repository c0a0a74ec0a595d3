"""Holds the user's data as columns of a few plain types, whichever library they come from."""

import difflib
from collections.abc import Iterator, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from glmjax.errors import InputError
from glmjax.indexes import index_of, require_index

# Before pandas 3, "str" gives objects, and turns a missing value into a word.
TEXT = "string" if pd.__version__.startswith("2.") else "str"
_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}


def _from_other_library(values: Any) -> Any:
    """Convert a polars or Arrow column, keeping what NumPy would lose. Its own to_pandas would need pyarrow."""
    if nw.is_ordered_categorical(values):
        return pd.Categorical(values.to_list(), values.cat.get_categories().to_list(), ordered=True)
    if values.dtype in (nw.Int64, nw.UInt64) and values.null_count():  # floats would round them
        return pd.array(values.to_list(), dtype=str(values.dtype))
    if zone := getattr(values.dtype, "time_zone", None):
        return pd.to_datetime(values.to_numpy(), utc=True).tz_convert(zone)
    return values.to_list() if values.dtype == nw.Categorical else values.to_numpy()


def as_column(values: Any) -> pd.Series:
    """Convert values to a series indexed by position, of floats, Booleans, text, categories or times."""
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | list | tuple | np.ndarray):
        values = nw.from_native(values, series_only=True, pass_through=True)
        values = _from_other_library(values) if isinstance(values, nw.Series) else np.asarray(values)
    if getattr(values, "dtype", None) == np.float64 and not np.ma.isMaskedArray(values):
        return pd.Series(np.array(values))
    column = pd.Series(values).reset_index(drop=True)
    arrow = getattr(column.dtype, "pyarrow_dtype", None)
    if arrow is not None and (getattr(arrow, "ordered", False) or column.dtype.kind in "mM"):
        return column.array.__arrow_array__().to_pandas(date_as_object=False)
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "mMc":
        return column
    if column.dtype.kind not in "biuf":
        column = column.astype(object)
        column = column.where(column.notna(), None)
    held = pd.api.types.infer_dtype(column, skipna=True)
    if held == "boolean":
        return column.astype("boolean" if column.hasnans else bool)
    if held in ("date", "datetime"):
        return pd.to_datetime(column)
    if held not in _NUMERIC_OBJECTS:
        return column.astype(TEXT)
    # Powers and products of integers overflow silently. Only identifiers too long for a float stay integers.
    if column.dtype.kind in "iu" and column.count() and max(int(column.max()), -int(column.min())) > 2**53:
        return column
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))


class Table:
    """A table holds the columns of a data frame or a dict, and converts each when it is first used.

    `index` is that of a pandas frame, or else of the first pandas object used. All others must have the same.
    `counts` tells how many observations each row stands for, if the fit has frequencies.
    """

    def __init__(self, data: Any) -> None:
        self.index, self._indexed = index_of(data), "the data"
        if isinstance(data, pd.DataFrame | Mapping):
            pairs = list(data.items())
        elif isinstance(data, np.ndarray) and data.dtype.names:
            pairs = [(name, data[name]) for name in data.dtype.names]
        elif isinstance(frame := nw.from_native(data, pass_through=True), nw.DataFrame | nw.LazyFrame):
            pairs = [(column.name, column.to_native()) for column in frame.lazy().collect().iter_columns()]
        else:
            raise InputError(
                f"With a formula, the data must be a pandas or polars frame or a dict of columns, "
                f"not {type(data).__name__}."
            )
        self.names = [str(name) for name, _ in pairs]
        self._given = {str(name): values for name, values in pairs}
        self.counts: np.ndarray | None = None
        self._converted: dict[str, pd.Series | np.ndarray] = {}
        lengths = {name: len(values) for name, values in self._given.items() if np.ndim(values)}
        if len(set(lengths.values())) > 1:
            raise InputError(f"The columns of the data differ in length: {lengths}.")
        self.rows = len(data) if isinstance(data, pd.DataFrame) else next(iter(lengths.values()), 1)

    def __contains__(self, name: str) -> bool:
        return name in self._given

    def __getitem__(self, name: str) -> pd.Series | np.ndarray:
        if name not in self._converted:
            if name not in self:
                raise self.no_column(name)
            if self.names.count(name) > 1:
                raise InputError(f"The data have {self.names.count(name)} columns named {name!r}. Rename all but one.")
            values = self._given[name]
            if self.index is None:
                self.index, self._indexed = index_of(values), repr(name)
            require_index(repr(name), index_of(values), self._indexed, self.index)
            if isinstance(values, np.ma.MaskedArray) and values.ndim > 1:
                values = np.ma.filled(values.astype(float), np.nan)
            if np.ndim(values) == 0:
                values = [values if isinstance(values, str) else np.asarray(values).item()] * self.rows
            self._converted[name] = np.asarray(values, dtype=float) if np.ndim(values) > 1 else as_column(values)
        return self._converted[name]

    def add(self, name: str, values: Any) -> None:
        """Take in values that were given beside the data, one for each row."""
        if len(values) != self.rows:
            raise InputError(f"{name!r} has {len(values)} values, but the data have {self.rows} rows.")
        self._given[name] = values

    def texts_in(self, position: int) -> Iterator[tuple[str, Any]]:
        """Yield each piece of text in one row, with the column or index that holds it."""
        for values in (*self._given.values(), self.index):
            if getattr(getattr(values, "dtype", None), "kind", "O") in "OUT" and np.ndim(values) == 1:
                cell = getattr(values, "iloc", values)[int(position)]
                if isinstance(cell, str):
                    yield cell, values

    def row(self, position: int) -> str:
        """Name a row as the user would look it up."""
        if self.index is None or str(self.index[position]) == str(position):
            return f"row {position}"
        return f"row {position} (index {self.index[position]})"

    def no_column(self, name: str) -> InputError:
        """Make the error for a name that the data lack, with the likely cause."""
        plain = {column.strip().casefold(): column for column in self.names}
        close = difflib.get_close_matches(name.casefold(), plain, n=1)
        if len(self.names) == 1 and name in self.names[0] and set(self.names[0]) & set(",;\t|"):
            hint = " Was the file read with the wrong separator?"
        elif name in ("T", "F"):
            hint = " For R's T and F, write True and False."
        elif close:
            hint = f" Did you mean {plain[close[0]]!r}?"
            hint += "" if plain[close[0]].isidentifier() else " In a formula, such a name goes between backticks."
        else:
            hint = ""
        listed = ", ".join(map(repr, self.names[:20])) + (", ..." if len(self.names) > 20 else "")
        return InputError(f"The data have no column {name!r}. Their columns are {listed}.{hint}")
