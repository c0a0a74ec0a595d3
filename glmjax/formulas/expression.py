"""Evaluates one Python expression of a formula, on the data and later on new data.

formulaic would evaluate these itself, but there one missing value spoils a whole centred column, a comparison
turns a missing value into False, and a transform written twice remembers its constants only once.
"""

import ast
import builtins
import importlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from types import MappingProxyType, ModuleType
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from glmjax.errors import DataWarning, InputError, warn
from glmjax.formulas.arithmetic import HELPERS, Arithmetic
from glmjax.formulas.checks import numbers_as_text
from glmjax.formulas.functions import FUNCTIONS, DeclaredFactor
from glmjax.formulas.syntax import mask, unmask
from glmjax.formulas.table import Table, as_column
from glmjax.habits import formula_advice
from glmjax.jaxtools.compat import formulaic_values
from glmjax.model.counts import is_few, repeated_rows

# An expression that calls one of these needs every row in its place, or treats missing values itself.
_SEQUENTIAL = {"ffill", "bfill", "interpolate", "lag", "shift", "diff", "rolling", "roll"}
_HANDLES_MISSING = {"isna", "notna", "isnull", "notnull", "isnan", "isfinite", "fillna", "nan_to_num", *_SEQUENTIAL}
_PROBES = 8
_STAND_INS = 2**22  # about so many observations stand in for those that are too many to write out


@dataclass(frozen=True)
class Values:
    """An expression's value in every row: a series, or a frame for a basis of several columns."""

    data: pd.Series | pd.DataFrame
    declared: DeclaredFactor | None
    missing: np.ndarray
    undefined: np.ndarray  # missing although the inputs were there, as the log of a negative number


@dataclass(frozen=True)
class _Module:
    """A stand-in for a module, since a module cannot be pickled."""

    name: str


class _Binder(ast.NodeTransformer):
    """A binder finds what each name means: a column, else the caller's variable, else a formula function."""

    def __init__(self, table: Table, scope: Mapping[str, Any]) -> None:
        self.table, self.scope = table, scope
        self.columns: list[str] = []
        self.captured: dict[str, Any] = {}
        self.states: list[dict[str, Any]] = []
        self.calls: set[str] = set()
        self._local: set[str] = set()
        self._in_option = False

    def bind(self, code: str) -> str:
        tree = ast.parse(code, mode="eval")
        for node in ast.walk(tree):
            if isinstance(node, ast.arg):
                self._local.add(node.arg)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self._local.add(node.id)
        return ast.unparse(Arithmetic().visit(self.visit(tree)))

    def _column(self, name: str) -> ast.expr:
        if name not in self.table:
            raise self.table.no_column(name)
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_column_{self.columns.index(name)}")

    def _capture(self, name: str) -> ast.expr:
        value = self.scope[name]
        self.captured[f"_caller_{name}"] = _Module(value.__name__) if isinstance(value, ModuleType) else value
        return ast.Name(f"_caller_{name}")

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name = unmask(node.id)
        if node.id in self._local:
            return node
        if name in self.table:
            return self._column(name)
        if name not in self.scope:
            return node if name in FUNCTIONS or hasattr(builtins, name) else self._column(name)
        value = self.scope[name]
        shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
        if isinstance(shape, tuple) and shape[:1] == (self.table.rows,) and not self._in_option:
            if hasattr(value, "columns"):
                raise InputError(f"The formula uses the frame {name!r}. Name its columns directly: x, not {name}.x.")
            self.table.add(name, value)
            return self._column(name)
        return self._capture(name)

    def visit_Attribute(self, node: ast.Attribute | ast.Subscript) -> ast.AST:
        """Take a series in the caller's object, as in extra["z"], for a column, so that its index is checked."""
        names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        callers = {name for name in names - self._local if name in self.scope and name not in self.table}
        is_lookup = names == callers and not any(isinstance(each, ast.Call) for each in ast.walk(node))
        if is_lookup and not self._in_option and not any(hasattr(self.scope[n], "columns") for n in names):
            code, value = ast.unparse(node), None
            with suppress(Exception):  # it is reported when the whole is evaluated
                value = eval(code, {name: self.scope[name] for name in names})
            if isinstance(value, pd.Series) and len(value) == self.table.rows:
                self.table.add(code, value)
                return self._column(code)
        return self.generic_visit(node)

    visit_Subscript = visit_Attribute

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        # levels= and knots= may by chance have as many values as the data have rows.
        outer, self._in_option = self._in_option, node.arg in ("levels", "knots", "bins", "labels", "contrasts")
        self.generic_visit(node)
        self._in_option = outer
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        called = node.func
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(option) for option in node.keywords]
        if not isinstance(called, ast.Name):
            self.calls.add(getattr(called, "attr", ""))
            node.func = self.visit(called)
            return node
        if called.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        self.calls.add(called.id)
        # As in R, only a function hides a function: a column or a number may be called `scale`.
        function = self.scope.get(called.id)
        if callable(function) and not (called.id in FUNCTIONS and _is_unsuited(function)):
            node.func = self._capture(called.id)
        else:
            function = FUNCTIONS.get(called.id)
        if getattr(function, "__is_stateful_transform__", False):
            node.keywords.append(ast.keyword("_state", ast.parse(f"_states[{len(self.states)}]", mode="eval").body))
            self.states.append({})
        return node


def _is_unsuited(function: Any) -> bool:
    """Tell whether an imported namesake would do harm: math.log takes no column, sklearn's scale forgets its mean."""
    return str(getattr(function, "__module__", "")).partition(".")[0] in ("math", "sympy", "sklearn", "formulaic")


class Expression:
    """An expression is code bound to its columns. So that it pickles, it keeps only the variables that it uses."""

    _types: Mapping[str, Any] = MappingProxyType({})  # Earlier pickles have none.

    def __init__(self, code: str, table: Table, scope: Mapping[str, Any]) -> None:
        self.label = unmask(code, "`")
        binder = _Binder(table, scope)
        try:
            self._code = binder.bind(code)
        except SyntaxError as error:
            raise InputError(
                f"Cannot read {self.label!r} as Python: {error.msg}."
                + (formula_advice(self.label) or " A column name with spaces or signs goes between backticks.")
            ) from error
        if code.isidentifier() and not binder.columns:
            raise table.no_column(self.label)
        self.columns, self._captured, self._states = binder.columns, binder.captured, binder.states
        self._sees_gaps, self._sequential = bool(binder.calls & _HANDLES_MISSING), bool(binder.calls & _SEQUENTIAL)
        if not self._code.isidentifier():
            types = {name: table[name].dtype for name in self.columns}
            self._types = {name: each for name, each in types.items() if each == "category" or each.kind in "mM"}

    @property
    def is_sequential(self) -> bool:
        """Whether it needs every row in its place, as a lag does."""
        return self._sequential

    def __getstate__(self) -> dict[str, Any]:
        return _portable(vars(self))

    @classmethod
    def of_column(cls, name: str, table: Table) -> "Expression":
        """Make the expression that is one column, whatever its name."""
        return cls(mask(name), table, {})

    def evaluate(self, table: Table) -> Values:
        """Evaluate it on a table. As in R, a transform sees every row in which its own inputs are present.

        It sees each as often as the table counts it, and so takes its knots, means or medians from the observations.
        """
        present = self._present(table)
        if table.counts is None or self._code.isidentifier() or not table.counts[present].any():
            return self._on_rows(table, present)
        counts = table.counts * present
        if self._states and not any(self._states):
            self.compute(table, _repeats(counts))
        try:
            values = self._on_rows(table, present)
        except InputError:  # a row that counts for nothing may lie beyond a spline's ends
            values = self._on_rows(table, counts > 0)
        if self._sequential or not self.is_rowwise(table, values):
            return self._on_observations(table, counts, values)
        return values

    def _on_rows(self, table: Table, present: np.ndarray) -> Values:
        rows = np.flatnonzero(present)
        data, declared = self.compute(table, rows) if len(rows) else (pd.Series([], dtype=float), None)
        if len(rows) < table.rows:
            nullable = data.astype("boolean") if data.ndim == 1 and data.dtype == bool else data
            data = nullable.set_axis(rows).reindex(range(table.rows))
        missing = _is_missing(data)
        return Values(data, declared, missing, missing & present & (not self._sees_gaps))

    def _on_observations(self, table: Table, counts: np.ndarray, of_rows: Values) -> Values:
        """Evaluate what depends on other rows with each row repeated, given its values `of_rows` as they stand."""
        rows = _repeats(counts)
        data, declared = self.compute(table, rows)
        is_first = np.append(True, np.diff(rows) > 0)
        firsts = data[is_first].reset_index(drop=True)
        if not firsts.iloc[np.cumsum(is_first) - 1].reset_index(drop=True).equals(data):
            warn(
                f"{self.label} would differ among the observations that one row stands for, so it was computed from "
                "the rows as they stand, without their frequencies. If that is meant, make it a column.",
                DataWarning,
            )
            return of_rows
        if len(rows) < counts.sum():
            warn(
                f"{self.label} depends on the other rows, and {counts.sum():,} observations are too many to write out, "
                f"so it was computed from {len(rows):,} in about the same shares. Make it a column.",
                DataWarning,
            )
        data = _overlaid(of_rows.data, firsts.set_axis(rows[is_first]))
        missing = _is_missing(data)
        return Values(data, declared, missing, missing & (counts > 0) & (not self._sees_gaps))

    def is_rowwise(self, table: Table, values: Values) -> bool:
        """Tell whether a row alone gets the value that it got among the others, which x - x.mean() does not."""
        if self._code.isidentifier() or self._sequential:
            return True
        for row in self._probes(table, np.flatnonzero(~values.missing)):
            try:
                alone = self.compute(table, np.array([row]))[0].to_numpy()[0]
            except InputError:
                return False
            among = values.data.iloc[[row]].to_numpy()[0]
            numeric = np.asarray(alone).dtype.kind == "f" and np.shape(alone) == np.shape(among)
            if not (np.allclose(alone, among, rtol=1e-6, atol=1e-12) if numeric else np.array_equal(alone, among)):
                return False
        return True

    def _probes(self, table: Table, rows: np.ndarray) -> set[int]:
        """Choose some of `rows`, with each column's extremes and a gap: capping and imputing change only those."""
        probes = set(rows[:: max(1, len(rows) // _PROBES)])
        for name in self.columns:
            gaps = _is_missing(table[name])[rows]
            probes.update(rows[gaps][:1])
            if table[name].ndim == 1 and table[name].dtype.kind == "f" and len(filled := rows[~gaps]):
                numbers = np.asarray(table[name])[filled]
                probes.update(filled[[numbers.argmin(), numbers.argmax()]])
        return probes

    def _present(self, table: Table) -> np.ndarray:
        gaps = [_is_missing(table[name]) for name in self.columns]
        return ~np.any(gaps, axis=0) if gaps and not self._sees_gaps else np.ones(table.rows, dtype=bool)

    def inputs(self, table: Table, rows: np.ndarray) -> dict[str, Any]:
        """Take its columns in some rows."""
        return {name: _as_fitted(name, _take(table[name], rows), self._types.get(name)) for name in self.columns}

    def compute(
        self, table: Table, rows: np.ndarray, changed: Mapping[str, pd.Series] = MappingProxyType({})
    ) -> tuple[pd.Series | pd.DataFrame, DeclaredFactor | None]:
        """Compute it from some rows, which may have other values in the `changed` columns."""
        columns = {**self.inputs(table, rows), **changed}
        try:
            try:
                result = self.run(columns)
            except TypeError:  # JAX's functions take arrays, but no series
                result = self.run({name: np.asarray(column) for name, column in columns.items()})
            declared = result if isinstance(result, DeclaredFactor) else None
            data = _as_data(declared.values if declared else result, len(rows))
        except Exception as error:  # the user's code can raise anything
            causes = filter(None, (numbers_as_text(name, table[name], table) for name in self.columns))
            hint = formula_advice(self.label) if isinstance(error, NameError | TypeError | ValueError) else ""
            plain = f"{str(error).rstrip('.')}.{hint}" if hint else error
            cause = plain if isinstance(error, NameError) else next(causes, plain)
            raise InputError(f"Cannot evaluate {self.label}: {cause}") from error
        return data, replace(declared, values=None) if declared else None

    def run(self, columns: Mapping[str, Any], functions: Mapping[str, Any] = FUNCTIONS) -> Any:
        """Run its code on any values of its columns."""
        names = {**functions, **HELPERS, "_states": self._states}
        for name, value in self._captured.items():
            names[name] = importlib.import_module(value.name) if isinstance(value, _Module) else value
        names.update({f"_column_{position}": columns[name] for position, name in enumerate(self.columns)})
        with np.errstate(all="ignore"):  # what is not finite is reported later, with its row
            return eval(self._code, names)


def _repeats(counts: np.ndarray) -> np.ndarray:
    """Each row's position as often as it counts or, if that is too often, in about the same shares."""
    if not is_few(counts):
        counts = np.maximum(np.round(counts * (_STAND_INS / counts.sum())), counts > 0)
    return repeated_rows(counts, "A formula")


def _overlaid(old: pd.Series | pd.DataFrame, new: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    """Replace the rows that `new` has. The others keep their values or, among bins that have moved, their ranks."""
    rest = old.drop(index=new.index)
    if new.ndim == 1 and new.dtype == "category":
        codes = np.minimum(rest.cat.codes, len(new.cat.categories) - 1)
        rest = pd.Series(pd.Categorical.from_codes(codes, dtype=new.dtype), rest.index)
    return pd.concat([new, rest]).sort_index() if len(rest) else new


def _is_missing(data: Any) -> np.ndarray:
    gaps = np.asarray(pd.isna(data))
    return np.asarray(gaps.any(axis=1)) if gaps.ndim == 2 else gaps


def _take(column: Any, rows: np.ndarray) -> Any:
    if isinstance(column, np.ndarray):
        return column[rows]
    column = column.iloc[rows].reset_index(drop=True)
    return column.astype(bool) if column.dtype == "boolean" and not column.hasnans else column


def _portable(value: Any) -> Any:
    """Copy a value so that its pickle names neither polars nor pyarrow, in which pandas keeps text if it can."""
    if type(value) is dict:
        return {key: _portable(each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_portable, value))
    if isinstance(value, pd.CategoricalDtype):
        return pd.CategoricalDtype(_portable(value.categories), value.ordered)
    if isinstance(value, pd.StringDtype):  # among the types of earlier pickles
        return np.dtype(object)
    if isinstance(value, pd.Categorical):
        return pd.Categorical.from_codes(value.codes, dtype=_portable(value.dtype))
    if isinstance(value, pd.arrays.ArrowExtensionArray):
        return value.to_numpy()
    if isinstance(value, pd.MultiIndex):
        return value.set_levels([_portable(level) for level in value.levels])
    if isinstance(value, pd.Index | pd.Series):
        data, index = _portable(value.array), {"index": _portable(value.index)} if isinstance(value, pd.Series) else {}
        return (pd.Series if index else pd.Index)(data, dtype=data.dtype, name=value.name, **index)
    if isinstance(value, pd.DataFrame):
        columns = {position: _portable(column) for position, (_, column) in enumerate(value.items())}
        return pd.DataFrame(columns, _portable(value.index)).set_axis(_portable(value.columns), axis=1)
    return np.asarray(value) if nw.dependencies.is_into_series(value) else value


def _as_fitted(name: str, column: Any, fitted: Any) -> Any:
    """Give a column the order of levels, the time zone and the unit of time that the fit saw."""
    if isinstance(fitted, pd.CategoricalDtype) and column.ndim == 1:
        found = pd.Index(column.dropna().unique().tolist())
        unseen = found[~found.isin(fitted.categories)]
        levels = fitted.categories.append(unseen) if len(unseen) else fitted.categories
        return pd.Series(pd.Categorical.from_codes(levels.get_indexer(column), levels, fitted.ordered))
    if column.dtype.kind in "mM" and column.dtype != fitted and column.dtype.kind == getattr(fitted, "kind", ""):
        unit = getattr(fitted, "unit", None) or np.datetime_data(getattr(fitted, "numpy_dtype", fitted))[0]
        zone = getattr(getattr(fitted, "pyarrow_dtype", fitted), "tz", None)
        if (zone is None) != (getattr(column.dtype, "tz", None) is None):
            had = f"the time zone {zone}" if zone else "no time zone"
            raise InputError(f"{name!r} had {had} in the fit, unlike here. Use .dt.tz_localize to make them alike.")
        return (column.dt.tz_convert(zone) if zone else column).dt.as_unit(unit)
    return column


def _as_data(result: Any, rows: int) -> pd.Series | pd.DataFrame:
    result, names = formulaic_values(result)
    if isinstance(result, dict | pd.DataFrame):
        data = pd.DataFrame({name: np.asarray(column, dtype=float) for name, column in result.items()})
    elif np.ndim(result) == 2:
        data = pd.DataFrame(np.asarray(result, dtype=float), columns=names or range(1, np.shape(result)[1] + 1))
    else:
        data = as_column(np.full(rows, result) if np.ndim(result) == 0 else result)
    if len(data) != rows:
        raise ValueError(f"it gives {len(data)} values for {rows} rows.")
    return data
