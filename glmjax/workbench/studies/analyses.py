"""An analysis of one replicate: what is kept of its result, and how it runs over a chunk."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax import devices
from glmjax.errors import InputError
from glmjax.fitting.batches import map_in_chunks, run_chunk, shared_on
from glmjax.fitting.result import Fit
from glmjax.jaxtools.code import Code
from glmjax.jaxtools.replaying import CALLS, callee, run_equation, run_program
from glmjax.workbench.studies.drawing import Generator
from glmjax.workbench.studies.tracing import trace_computation

_OWN_FIELDS = ("coef", "se", "df", "status")


@dataclass(frozen=True)
class Output:
    """One thing that an analysis returns. Each of its `fields` is stored as "name.field"."""

    name: str
    analysis: str | None
    coefficients: tuple[str, ...]
    fields: tuple[str, ...]

    @property
    def is_plain(self) -> bool:
        return "se" not in self.fields


def _is_estimate(value: Any) -> bool:
    if isinstance(value, tuple) and len(value) == 2 and isinstance(value[0], Fit):
        return np.shape(value[1]) == value[0]._estimate.cov.shape if hasattr(value[1], "shape") else False
    return isinstance(value, Fit) or (isinstance(value, Mapping) and {"coef", "se"} <= set(value) <= set(_OWN_FIELDS))


def _of_fit(fit: Fit, cov: Any, what: str) -> dict[str, Any]:
    if fit._is_batch:
        raise InputError(f"{what} returns a batch of fits. Return one fit, a dict of them, or arrays made from them.")
    se = jnp.sqrt(jnp.diagonal(fit.cov if cov is None else cov))
    fields = {"coef": fit.coef, "se": se, "status": jnp.asarray(fit.status, np.int8), "aliased": fit.aliased}
    return fields if fit._wald_df is None else fields | {"df": jnp.asarray(fit._wald_df, float)}


def _of_record(record: Mapping[str, Any], what: str) -> dict[str, Any]:
    fields = {name: jnp.asarray(record[name], np.int8 if name == "status" else float) for name in record}
    if fields["coef"].shape != fields["se"].shape or any(fields[name].ndim for name in set(fields) - {"coef", "se"}):
        raise InputError(f"In what {what} returns, coef and se must have one shape, and df and status be scalars.")
    return fields


def _kept(value: Any, what: str) -> tuple[tuple[str, ...], dict[str, Any]]:
    """The coefficients' names, and the arrays to store."""
    if isinstance(value, Fit | tuple):
        fit, cov = value if isinstance(value, tuple) else (value, None)
        return fit.names, _of_fit(fit, cov, what)
    if isinstance(value, Mapping):
        fields = _of_record(value, what)
    elif (
        isinstance(value, jax.Array | np.ndarray | np.generic | Number)
        and np.dtype(jnp.result_type(value)).kind in "fiub"
    ):
        fields = {"coef": jnp.asarray(value)}
    else:
        raise InputError(f"{what} must return a fit, real arrays or a dict of those, not {type(value).__name__}.")
    return tuple(str(list(index)) if index else "value" for index in np.ndindex(fields["coef"].shape)), fields


def _named(result: Any, name: str | None) -> list[tuple[str, Any]]:
    """The parts of a result, in the user's order."""
    if isinstance(result, Mapping | tuple | list) and not _is_estimate(result):
        parts = (
            result.items()
            if isinstance(result, Mapping)
            else zip(getattr(result, "_fields", range(len(result))), result)
        )
        return [pair for key, part in parts for pair in _named(part, str(key) if name is None else f"{name}.{key}")]
    return [(("fit" if _is_estimate(result) else "value") if name is None else name, result)]


def _inner_conditions(equation: Any) -> bool:
    """Whether a call holds a branch with its own rule for batches. A fit's careful route is one."""
    name = equation.primitive.name
    return name == "custom_vmap_call" or (name in CALLS and _holds_conditions(callee(equation)))


@lru_cache(maxsize=1024)
def _holds_conditions(jaxpr: Any) -> bool:
    return any(map(_inner_conditions, jaxpr.eqns))


def _hopefully(code: Code, numbers: list[Array], arrays: list[Array]) -> tuple[list[Array], Array]:
    """The results if no fit needs the careful route, and whether one did. That route is then never compiled."""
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
            kept = [(part, *_kept(value, what)) for part, value in _named(analyse(generator.data(data)), name)]
            self.outputs = [Output(part, name, names, tuple(fields)) for part, names, fields in kept]
            return [array for _, _, fields in kept for array in fields.values()]

        self.name, self.computation, self._varies = (
            name,
            trace_computation(arrays, generator.types, what),
            generator.varies,
        )
        if not any(output.coefficients for output in self.outputs):
            raise InputError(f"{what} returns nothing. Return a fit, real arrays or a dict of those.")
        jaxpr = self.computation.code.jaxpr
        names = [f"{output.name}.{field}" for output in self.outputs for field in output.fields]
        self.columns = [(column, atom.aval.dtype, atom.aval.shape) for column, atom in zip(names, jaxpr.outvars)]
        self.numbers_per_replicate = max((a.aval.size for e in jaxpr.eqns for a in (*e.invars, *e.outvars)), default=1)

    def prepare(self, group: int | None, mesh: Any) -> Callable[[list[Array], int, np.ndarray], None]:
        """A function of a chunk's arrays and how many replicates they hold, which fills in the records of those."""
        code, numbers = self.computation.code, shared_on(mesh, self.computation.numbers)
        batched = (*(False for _ in numbers), *self._varies)

        def analyse(arrays: list[Array], count: int, records: np.ndarray) -> None:
            results, doubtful = run_chunk(_hopefully, (code,), (numbers, arrays), batched, group, mesh, count)
            for (column, _, _), result in zip(self.columns, results):
                records[column] = np.asarray(result)[:count]
            if len(again := np.flatnonzero(np.asarray(doubtful)[:count])):
                sizes = devices.straggler_sizes(len(doubtful))
                results = map_in_chunks(Code.run, (code,), (numbers, arrays), batched, *sizes, again)
                for (column, _, _), result in zip(self.columns, results):
                    records[column][again] = result

        return analyse


def read_analyses(analyse: Any) -> dict[str | None, Callable[[Any], Any]]:
    """The analyses by name. A lone function has none."""
    if callable(analyse):
        return {None: analyse}
    if isinstance(analyse, Mapping) and analyse and all(isinstance(k, str) and callable(f) for k, f in analyse.items()):
        return dict(analyse)
    raise InputError("analyse must be a function of one replicate's data, or a dict of such functions by name.")
