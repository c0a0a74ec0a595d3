"""The user's data as columns of a few plain types, whichever library holds them."""

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmjax.errors import DataWarning, InputError, warn

_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}


def _is_polars(value: object) -> bool:
    return type(value).__module__.partition(".")[0] == "polars"


def as_column(values: Any) -> pd.Series:
    """A series indexed by position: float64, Boolean, text, categorical or times, with missing values marked."""
    if _is_polars(values):
        kind = type(values.dtype).__name__
        if kind == "Enum":
            values = pd.Categorical(values.to_list(), categories=values.dtype.categories.to_list())
        elif kind in ("Int64", "UInt64") and values.null_count():  # to_numpy would round them to floats
            values = pd.array(values.to_list(), dtype=kind)
        else:
            values = values.to_numpy()  # to_pandas would need pyarrow
    elif not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | list | tuple | np.ndarray):
        values = np.asarray(values)
    column = pd.Series(values).reset_index(drop=True)
    if getattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered", False):  # Arrow's ordered categorical
        return column.array.__arrow_array__().to_pandas()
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
        return column.astype("str")
    # Powers and products of integers overflow silently. Only identifiers too long for a float stay integers.
    if column.dtype.kind in "iu" and column.count() and max(int(column.max()), -int(column.min())) > 2**53:
        return column
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))


def _is_reordered(index: pd.Index, other: pd.Index) -> bool:
    return not index.equals(other) and bool(index.isin(other).all())


class Table:
    """A pandas or polars frame, or a dict of columns. A column is converted when it is first used."""

    def __init__(self, data: Any) -> None:
        if _is_polars(data) and hasattr(data, "collect"):
            data = data.collect()
        self._index = data.index if isinstance(data, pd.DataFrame) else None
        if isinstance(data, pd.DataFrame | Mapping):
            pairs = list(data.items())
        elif _is_polars(data) and hasattr(data, "columns"):
            pairs = [(name, data[name]) for name in data.columns]
        elif isinstance(data, np.ndarray) and data.dtype.names:
            pairs = [(name, data[name]) for name in data.dtype.names]
        else:
            raise InputError(
                f"With a formula, the data must be a pandas or polars frame or a dict of columns, "
                f"not {type(data).__name__}."
            )
        self.names = [str(name) for name, _ in pairs]
        self._given = {str(name): values for name, values in pairs}
        self._converted: dict[str, pd.Series | np.ndarray] = {}
        lengths = {name: len(values) for name, values in self._given.items() if np.ndim(values)}
        if len(set(lengths.values())) > 1:
            raise InputError(f"The columns of the data differ in length: {lengths}.")
        self.rows = len(data) if isinstance(data, pd.DataFrame) else next(iter(lengths.values()), 1)
        self._first_series: tuple[str, pd.Index] | None = None

    def __contains__(self, name: str) -> bool:
        return name in self._given

    def __getitem__(self, name: str) -> pd.Series | np.ndarray:
        if name not in self._converted:
            if name not in self:
                raise self.no_column(name)
            if self.names.count(name) > 1:
                raise InputError(f"The data have {self.names.count(name)} columns named {name!r}. Rename all but one.")
            values = self._given[name]
            if isinstance(values, pd.Series) and self._index is None:
                self._check_order(name, values.index)
            elif isinstance(values, np.ma.MaskedArray) and values.ndim > 1:
                values = np.ma.filled(values.astype(float), np.nan)
            if np.ndim(values) == 0:
                values = [values if isinstance(values, str) else np.asarray(values).item()] * self.rows
            self._converted[name] = np.asarray(values, dtype=float) if np.ndim(values) > 1 else as_column(values)
        return self._converted[name]

    def _check_order(self, name: str, index: pd.Index) -> None:
        """pandas would match the series of a dict by index, and here rows are matched by position."""
        first, order = self._first_series = self._first_series or (name, index)
        if _is_reordered(index, order):
            warn(
                f"{name!r} and {first!r} are series whose indexes are in different orders, and were matched by "
                "position. If that is meant, pass their .to_numpy(). To match by index, put them in a DataFrame.",
                DataWarning,
            )

    def add(self, name: str, values: Any) -> None:
        """Take in values that were given beside the data, one for each row."""
        if len(values) != self.rows:
            raise InputError(f"{name!r} has {len(values)} values, but the data have {self.rows} rows.")
        if isinstance(values, pd.Series) and self._index is not None and _is_reordered(values.index, self._index):
            raise InputError(
                f"{name!r} is a series whose index is in another order than the data's. Make it a column of "
                "the data to match rows by index, or pass its .to_numpy() to match them by position."
            )
        self._given[name] = values

    def row(self, position: int) -> str:
        """A row as the user would look it up."""
        if self._index is None or str(self._index[position]) == str(position):
            return f"row {position}"
        return f"row {position} (index {self._index[position]})"

    def no_column(self, name: str) -> InputError:
        """The error for a name that the data lack, with the likely cause."""
        plain = {column.strip().casefold(): column for column in self.names}
        close = difflib.get_close_matches(name.casefold(), plain, n=1)
        if len(self.names) == 1 and name in self.names[0] and set(self.names[0]) & set(",;\t|"):
            hint = " Was the file read with the wrong separator?"
        elif close:
            hint = f" Did you mean {plain[close[0]]!r}?"
            hint += "" if plain[close[0]].isidentifier() else " In a formula, such a name goes between backticks."
        else:
            hint = ""
        listed = ", ".join(map(repr, self.names[:20])) + (", ..." if len(self.names) > 20 else "")
        return InputError(f"The data have no column {name!r}. Their columns are {listed}.{hint}")
