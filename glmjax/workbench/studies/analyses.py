"""An analysis turns one replicate into results. This says what is kept of them, and runs it over a chunk."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from glmjax.backend import tuning
from glmjax.backend.batches import Batched, chunk_that_fits, map_in_chunks, run_chunk, shared_on
from glmjax.errors import InputError
from glmjax.estimation.engine import fast_then_robust, robust_deferred
from glmjax.jaxtools.compat import type_of
from glmjax.jaxtools.fingerprints import Code, Computation
from glmjax.jaxtools.values import with_sorted_keys
from glmjax.likelihood.vectors import whole
from glmjax.model.inputs.labels import Labels
from glmjax.model.layout import Layout
from glmjax.results.fit import Fit, record_of
from glmjax.workbench.studies.drawing import Generator, trace_computation

_OWN_FIELDS = ("coef", "se", "df", "status")


@dataclass(frozen=True)
class Predictor:
    """The coefficients of one linear predictor.

    Attributes:
        places: their positions among all coefficients.
        columns: the names of the design's columns, or None where they have none.
        is_constant: whether the parameter has no design.
    """

    places: range
    columns: tuple[str, ...] | None
    is_constant: bool


@dataclass(frozen=True)
class Naming:
    """A model's linear predictors by name, and the name of the primary one, unless it is one of a vector's several."""

    predictors: Mapping[str, Predictor]
    primary: str | None

    @classmethod
    def of(cls, layout: Layout, labels: Labels) -> "Naming":
        """Read it from a model's layout."""
        names = labels.predictor_names(layout)
        predictors = {}
        for name, parameter, part, is_constant in zip(names, layout.parameters, layout.slices, layout.constant):
            columns = tuple(labels.columns.get(whole(parameter), ())) or None
            predictors[name] = Predictor(range(part.start, part.stop), columns, is_constant)
        is_scalar = len(layout.groups[whole(layout.parameters[layout.primary])]) == 1
        return cls(predictors, names[layout.primary] if is_scalar else None)


@dataclass(frozen=True)
class Output:
    """An output is one thing that an analysis returns. Each of its `fields` is stored as "name.field".

    Only a fit has a `naming`. It `sorts_components` if it is of a mixture, and had no start.
    """

    name: str
    analysis: str | None
    coefficients: tuple[str, ...]
    fields: tuple[str, ...]
    naming: Naming | None = None
    sorts_components: bool = False

    @property
    def is_plain(self) -> bool:
        return "se" not in self.fields


def _is_estimate(value: Any) -> bool:
    match value:
        case tuple([Fit() as fit, cov]):
            return getattr(cov, "shape", None) == fit.cov.shape
    return isinstance(value, Fit) or (isinstance(value, Mapping) and {"coef", "se"} <= set(value) <= set(_OWN_FIELDS))


def _of_fit(fit: Fit, cov: Any, what: str) -> dict[str, Any]:
    record = record_of(fit)
    if record.is_batch:
        raise InputError(f"{what} returns a batch of fits. Return one fit, a dict of them, or arrays made from them.")
    se = jnp.sqrt(jnp.diagonal(fit.cov if cov is None else cov))
    fields = {"coef": fit.coef, "se": se, "status": jnp.asarray(fit.status, np.int8), "aliased": fit.aliased}
    return fields if record.wald_df is None else fields | {"df": jnp.asarray(record.wald_df, float)}


def _of_mapping(values: Mapping[str, Any], what: str) -> dict[str, Any]:
    fields = {name: jnp.asarray(values[name], np.int8 if name == "status" else float) for name in values}
    if fields["coef"].shape != fields["se"].shape or any(fields[name].ndim for name in set(fields) - {"coef", "se"}):
        raise InputError(f"In what {what} returns, coef and se must have one shape, and df and status be scalars.")
    return fields


def _is_real(value: Any) -> bool:
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic | Number)
    return is_array and np.dtype(jnp.result_type(value)).kind in "fiub"


def _kept(name: str, analysis: str | None, value: Any, what: str) -> tuple[Output, dict[str, Any]]:
    """Return the description of one result, and the arrays to store."""
    if isinstance(value, Fit | tuple):
        fit, cov = value if isinstance(value, tuple) else (value, None)
        fields = _of_fit(fit, cov, what)
        record = record_of(fit)
        naming = Naming.of(record.shapes.layout, record.metadata.labels)
        sorts = bool(record.shapes.likelihood.density.components) and record.controls.start is None
        return Output(name, analysis, fit.names, tuple(fields), naming, sorts), fields
    if isinstance(value, Mapping):
        fields = _of_mapping(value, what)
    elif _is_real(value):
        fields = {"coef": jnp.asarray(value)}
    else:
        raise InputError(f"{what} must return a fit, real arrays or a dict of those, not {type(value).__name__}.")
    coefficients = tuple(str(list(index)) if index else "value" for index in np.ndindex(fields["coef"].shape))
    return Output(name, analysis, coefficients, tuple(fields)), fields


def _named(result: Any, name: str | None) -> list[tuple[str, Any]]:
    """Return the parts of a result, in the user's order."""
    if isinstance(result, Mapping | tuple | list) and not _is_estimate(result):
        keys = result if isinstance(result, Mapping) else getattr(result, "_fields", range(len(result)))
        parts = zip(keys, result.values() if isinstance(result, Mapping) else result)
        return [pair for key, part in parts for pair in _named(part, str(key) if name is None else f"{name}.{key}")]
    return [(("fit" if _is_estimate(result) else "value") if name is None else name, result)]


class Analysis:
    """One of the user's analyses, traced for the data of one scenario.

    Its `computation` fits by the fast strategy alone, and its last result tells whether that left a fit undecided.
    """

    def __init__(self, name: str | None, analyse: Callable[[Any], Any], generator: Generator) -> None:
        self.name = name
        self._analyse = _without_jit(analyse)
        self._generator = generator
        self._what = "analyse" if name is None else f"The analysis {name!r}"

        def by_fast(*data: Array) -> list[Array]:
            with robust_deferred() as undecided:
                self.outputs, arrays = self._results(data)
            return [*arrays, jnp.any(jnp.array(undecided, bool))]

        self.computation = trace_computation(by_fast, generator.types, self._what)
        if not any(output.coefficients for output in self.outputs):
            raise InputError(f"{self._what} returns nothing. Return a fit, real arrays or a dict of those.")
        jaxpr = self.computation.code.jaxpr
        names = [f"{output.name}.{field}" for output in self.outputs for field in output.fields]
        self.columns = [
            (column, type_of(atom).dtype, type_of(atom).shape) for column, atom in zip(names, jaxpr.outvars)
        ]
        sizes = (type_of(atom).size for equation in jaxpr.eqns for atom in (*equation.invars, *equation.outvars))
        self.numbers_per_replicate = max(sizes, default=1)

    def _results(self, data: Sequence[Array]) -> tuple[list[Output], list[Array]]:
        parts = _named(self._analyse(self._generator.data(data)), self.name)
        kept = [_kept(part, self.name, value, self._what) for part, value in parts]
        return [output for output, _ in kept], [array for _, fields in kept for array in fields.values()]

    @cached_property
    def _with_both_strategies(self) -> Computation:
        return trace_computation(lambda *data: self._results(data)[1], self._generator.types, self._what)

    def _batched(self, numbers: list[Array]) -> Batched:
        return *(False for _ in numbers), *self._generator.varies

    def chunk_that_fits(self, chunk: int) -> int:
        """Return how many replicates, up to `chunk`, a device has the memory to analyse at once."""
        code, numbers = self.computation
        types = zip(self._generator.types, self._generator.varies)
        arrays = [jax.ShapeDtypeStruct((1,) * varies + each.shape, each.dtype) for each, varies in types]
        return chunk_that_fits(Code.run, (code,), (numbers, arrays), self._batched(numbers), chunk)

    def prepare(self, group: int | None, mesh: Mesh | None) -> Callable[[list[Array], int, np.ndarray], None]:
        """Return a function of a chunk's arrays and their number of replicates, which fills in the records."""
        shared = shared_on(mesh, self.computation.numbers)

        def analyse(arrays: list[Array], count: int, records: np.ndarray) -> None:
            def by_fast() -> tuple[list[np.ndarray], np.ndarray]:
                code = self.computation.code
                results = run_chunk(Code.run, (code,), (shared, arrays), self._batched(shared), group, mesh, count)
                *columns, undecided = (np.asarray(result)[:count].copy() for result in results)
                return columns, undecided

            def by_robust(which: np.ndarray | None) -> list[np.ndarray]:
                code, numbers = self._with_both_strategies
                sizes = tuning.straggler_sizes(len(arrays[self._generator.varies.index(True)]))
                which = np.arange(count) if which is None else which
                return map_in_chunks(Code.run, (code,), (numbers, arrays), self._batched(numbers), *sizes, which)

            for (column, _, _), values in zip(self.columns, fast_then_robust(by_fast, by_robust)):
                records[column] = values

        return analyse


def _without_jit(analyse: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Take off a user's `jax.jit`, which would hide the fits from `robust_deferred`. Dicts stay sorted, as under it."""
    if not isinstance(analyse, jax.stages.Wrapped):
        return analyse
    return lambda data: with_sorted_keys(analyse.__wrapped__(data))  # type: ignore[attr-defined]


def read_analyses(analyse: Any) -> dict[str | None, Callable[[Any], Any]]:
    """Return the analyses by name. A lone function has none."""
    if callable(analyse):
        return {None: analyse}
    if isinstance(analyse, Mapping) and analyse and all(isinstance(k, str) and callable(f) for k, f in analyse.items()):
        return dict(analyse)
    raise InputError("analyse must be a function of one replicate's data, or a dict of such functions by name.")
