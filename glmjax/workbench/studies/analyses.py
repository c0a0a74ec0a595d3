"""An analysis turns one replicate into results. This says what is kept of them, and runs it over a chunk."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax.backend import tuning
from glmjax.backend.batches import chunk_that_fits, map_in_chunks, run_chunk, shared_on
from glmjax.errors import InputError
from glmjax.jaxtools.compat import CALLS, callee, run_equation
from glmjax.jaxtools.fingerprints import Code
from glmjax.jaxtools.programs import run_program
from glmjax.results.fit import Fit, record_of
from glmjax.workbench.studies.drawing import Generator, trace_computation
from glmjax.workbench.studies.naming import Naming

_OWN_FIELDS = ("coef", "se", "df", "status")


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
        fields, record = _of_fit(fit, cov, what), record_of(fit)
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


def _inner_conditions(equation: Any) -> bool:
    """Tell whether a call holds a branch with its own rule for batches. A fit's robust strategy is one."""
    name = equation.primitive.name
    return name == "custom_vmap_call" or (name in CALLS and any(map(_inner_conditions, callee(equation).eqns)))


def _by_fast_strategy(code: Code, numbers: list[Array], arrays: list[Array]) -> tuple[list[Array], Array]:
    """Return the results if no fit needs the robust strategy, and whether one did. That path is not compiled."""
    taken = jnp.zeros((), bool)

    def first_branch(equation: Any, operands: list[Any]) -> list[Any]:
        nonlocal taken
        if equation.primitive.name != "cond":
            return run_equation(equation, operands)
        taken |= operands[0] != 0
        return run_program(equation.params["branches"][0], operands[1:], run_equation)

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        if not _inner_conditions(equation):
            return run_equation(equation, operands)
        return run_program(callee(equation), operands, apply if equation.primitive.name in CALLS else first_branch)

    return code.run(numbers, arrays, apply), taken


class Analysis:
    """One of the user's analyses, traced for the data of one scenario."""

    def __init__(self, name: str | None, analyse: Callable[[Any], Any], generator: Generator) -> None:
        what = "analyse" if name is None else f"The analysis {name!r}"

        def arrays(*data: Array) -> list[Array]:
            kept = [_kept(part, name, value, what) for part, value in _named(analyse(generator.data(data)), name)]
            self.outputs = [output for output, _ in kept]
            return [array for _, fields in kept for array in fields.values()]

        self.name, self._generator = name, generator
        self.computation = trace_computation(arrays, generator.types, what)
        if not any(output.coefficients for output in self.outputs):
            raise InputError(f"{what} returns nothing. Return a fit, real arrays or a dict of those.")
        jaxpr = self.computation.code.jaxpr
        names = [f"{output.name}.{field}" for output in self.outputs for field in output.fields]
        self.columns = [(column, atom.aval.dtype, atom.aval.shape) for column, atom in zip(names, jaxpr.outvars)]
        self.numbers_per_replicate = max((a.aval.size for e in jaxpr.eqns for a in (*e.invars, *e.outvars)), default=1)

    def chunk_that_fits(self, chunk: int) -> int:
        """Return how many replicates, up to `chunk`, a device has the memory to analyse at once."""
        (code, numbers), types, varies = self.computation, self._generator.types, self._generator.varies
        arrays = [jax.ShapeDtypeStruct((1,) * each + x.shape, x.dtype) for x, each in zip(types, varies)]
        return chunk_that_fits(
            _by_fast_strategy, (code,), (numbers, arrays), (*(False for _ in numbers), *varies), chunk
        )

    def prepare(self, group: int | None, mesh: Any) -> Callable[[list[Array], int, np.ndarray], None]:
        """Return a function of a chunk's arrays and their number of replicates, which fills in the records."""
        code, numbers = self.computation.code, shared_on(mesh, self.computation.numbers)
        batched = (*(False for _ in numbers), *self._generator.varies)

        def analyse(arrays: list[Array], count: int, records: np.ndarray) -> None:
            results, doubtful = run_chunk(_by_fast_strategy, (code,), (numbers, arrays), batched, group, mesh, count)
            for (column, _, _), result in zip(self.columns, results):
                records[column] = np.asarray(result)[:count]
            if len(again := np.flatnonzero(np.asarray(doubtful)[:count])):
                sizes = tuning.straggler_sizes(len(doubtful))
                results = map_in_chunks(Code.run, (code,), (numbers, arrays), batched, *sizes, again)
                for (column, _, _), result in zip(self.columns, results):
                    records[column][again] = result

        return analyse


def read_analyses(analyse: Any) -> dict[str | None, Callable[[Any], Any]]:
    """Return the analyses by name. A lone function has none."""
    if callable(analyse):
        return {None: analyse}
    if isinstance(analyse, Mapping) and analyse and all(isinstance(k, str) and callable(f) for k, f in analyse.items()):
        return dict(analyse)
    raise InputError("analyse must be a function of one replicate's data, or a dict of such functions by name.")
