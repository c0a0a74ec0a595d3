"""The options of a fit, checked, and split into what is compiled in and what is not."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import tuning
from glmjax.errors import InputError, no_expected_information, unknown_choice
from glmjax.indexes import in_order
from glmjax.jaxtools.values import float_type, is_traced
from glmjax.likelihood.properties.contributions import is_quasi_likelihood
from glmjax.model.censoring import is_censored
from glmjax.model.inputs.arrays import as_numbers
from glmjax.model.inputs.building import as_dict
from glmjax.model.inputs.labels import NO_LABELS, Labels
from glmjax.model.problem import Problem
from glmjax.penalties import as_penalty
from glmjax.penalties.elastic_net import ElasticNet
from glmjax.solvers.methods import Method, as_method
from glmjax.solvers.stopping import Limits

_DATA = ("weights", "frequencies", "offset", "known")


@dataclass(frozen=True)
class Settings:
    """Settings are the options that compiled code is specialised on, so that a change compiles anew."""

    method: Method
    dispersion: str  # "pearson", "ml", "given" or "none"
    trace_rows: int = 0
    safeguards: bool = True

    @property
    def cache_owner(self) -> Any:
        return self.method.cache_owner


class Controls(NamedTuple):
    """Controls are the options that compiled code takes as arguments, so that a change compiles nothing.

    Attributes:
        numbers: tol, max_iter and the given dispersion. They share one array, since each argument costs a transfer.
        start: the given start values, or None.
    """

    numbers: Any
    start: Any

    @classmethod
    def of(cls, tol: Any, max_iter: Any, dispersion: Any, start: Any) -> "Controls":
        """Pack the options. Only this class knows their order in `numbers`."""
        numbers = tol, max_iter, dispersion
        return cls((jnp if is_traced(numbers) else np).array(numbers, float_type()), start)

    @property
    def limits(self) -> Limits:
        """The tolerance and the number of iterations at which to stop."""
        tol, max_iter, _ = self.numbers
        return Limits(tol, max_iter)

    @property
    def dispersion(self) -> Any:
        """The given dispersion, or 1."""
        *_, dispersion = self.numbers
        return dispersion


def _dispersion(problem: Problem, dispersion: Any) -> tuple[str, Any]:
    marked = problem.likelihood.density.dispersion
    if dispersion is None:
        return "pearson" if problem.profiled else "none", 1.0
    if marked is not None and not problem.profiled:
        raise InputError(f"{marked!r} has a design or a known value already, so leave out dispersion=.")
    if isinstance(dispersion, str):
        if dispersion not in ("pearson", "ml"):
            raise unknown_choice("dispersion", dispersion, ["pearson", "ml", "a positive number"])
        if dispersion == "ml" and marked is None:
            raise InputError(
                f"{problem.likelihood.density.name} marks no dispersion, so its likelihood cannot estimate one. "
                "Use dispersion='pearson' for a quasi-likelihood fit."
            )
        if dispersion == "ml" and is_quasi_likelihood(problem.likelihood):
            raise InputError(
                f"{problem.likelihood.density.name} is a quasi-likelihood, which has no maximum in {marked!r}. "
                "Use dispersion='pearson'."
            )
        return dispersion, 1.0
    value = as_numbers(dispersion, "dispersion")
    if value.ndim or not (is_traced(value) or 0 < value < np.inf):
        raise InputError(f"dispersion must be 'pearson', 'ml' or one positive number, not {dispersion!r}.")
    return "given", value


def _start(problem: Problem, start: Any, labels: Labels) -> Any:
    if start is None:
        return None
    free, numpy = tuple(problem.layout.groups), jnp if is_traced(start) else np
    if isinstance(start, Mapping):
        for name in start:
            if name not in free:
                raise unknown_choice("parameter in start", name, free)
        if missing := [name for name in free if name not in start]:
            raise InputError(f"start has no coefficients for {missing[0]!r}. Give some for each of {', '.join(free)}.")
        start = numpy.concatenate([numpy.atleast_1d(as_numbers(start[name], "start")) for name in free], axis=-1)
    start = in_order(start, labels.coefficient_names(problem.layout), "start")
    start = numpy.array(as_numbers(start, "start"), float_type(), ndmin=1)
    if start.shape not in ((problem.layout.size,), (*problem.y.shape[:-1], problem.layout.size)):
        counts = ", ".join(f"{width} for {name}" for name, width in zip(problem.likelihood.free, problem.layout.widths))
        raise InputError(f"start has shape {start.shape}, but there are {problem.layout.size} coefficients: {counts}.")
    # An earlier fit's coef holds NaN for its aliased columns.
    return numpy.where(numpy.isnan(start), 0, start)


def _held(problem: Problem, fixed: Any, labels: Labels) -> Array | np.ndarray | None:
    """Read `fixed` as a value for each coefficient, with NaN for those that are free."""
    fixed = as_dict(dict(fixed.items()) if hasattr(fixed, "items") else fixed, "fixed", "{'x': 0.3}")
    if not fixed:
        return None
    names = labels.coefficient_names(problem.layout)
    numpy = jnp if is_traced(list(fixed.values())) else np
    data_sets, held = problem.y.shape[:-1], numpy.full(len(names), np.nan, float_type())
    for name, given in fixed.items():
        if name not in names and name in problem.likelihood.density.links:
            raise InputError(
                f"{name!r} is a parameter, and fixed= takes coefficients. Hold it by known={{{name!r}: ...}}."
            )
        if name not in names:
            raise unknown_choice("coefficient in fixed", name, names)
        value = as_numbers(given, f"fixed[{name!r}]")
        if value.shape not in ((), data_sets) or not (is_traced(value) or np.isfinite(value).all()):
            each = ", or one for each data set" if data_sets else ""
            raise InputError(f"fixed[{name!r}] must be one finite number on the link scale{each}, not {given!r}.")
        held = numpy.where(np.array(names) == name, numpy.asarray(value, float_type())[..., None], held)
    return held


def require_expected_information(problem: Problem, what: str) -> None:
    """Raise an error that names `what` if the family has no expected information."""
    if is_censored(problem.likelihood):
        mend = f"{what} needs it. Use the observed information (method='newton')."
        raise no_expected_information(problem.likelihood.density.name, mend)


def read_options(
    problem: Problem,
    labels: Labels = NO_LABELS,
    /,
    *,
    method: Any = "auto",
    start: Any = None,
    fixed: Any = None,
    dispersion: Any = None,
    penalty: Any = None,
    tol: Any = None,
    max_iter: Any = None,
    trace: bool = False,
    safeguards: bool = True,
    **misspelt: Any,
) -> tuple[Problem, Settings, Controls]:
    """Check the options of `fit`. Return the problem with its penalty and held coefficients, and the rest."""
    for name in misspelt:
        raise unknown_choice("option", name, [*_DATA, *read_options.__kwdefaults__])  # type: ignore[misc]
    method = as_method(method, tuning.padded_rows(problem.rows), problem.layout.size, penalty is not None)
    if method.scoring:
        require_expected_information(problem, method.rule.name)
    kind, value = _dispersion(problem, dispersion)
    if fixed is not None:
        problem = replace(problem, held=_held(problem, fixed, labels))
    if penalty is not None:
        scale = np.asarray(value, float_type()) if not is_traced(value) else value
        problem = replace(problem, penalty=as_penalty(penalty, problem, labels, scale))
        if isinstance(penalty, ElasticNet) and not (method.is_newton and safeguards):
            raise InputError("An ElasticNet is fitted by proximal Newton steps. Leave out method= and safeguards=.")
        if problem.penalises_information:
            require_expected_information(problem, f"The penalty {penalty!r}")
    if trace or not (safeguards and method.takes_sparse) or problem.penalises_information:
        problem = problem.densified()
    if tol is None:
        tol = tolerances.stopping(method.quadratic)
    elif not (isinstance(tol, jax.core.Tracer) or (isinstance(tol, Real | jax.Array) and 0 <= float(tol) < np.inf)):
        raise InputError(f"tol must be a number that is not negative, not {tol!r}.")
    if max_iter is None:
        max_iter = method.max_iter
    elif not isinstance(max_iter, Integral) or max_iter < 0:
        raise InputError(f"max_iter must be a whole number that is not negative, not {max_iter!r}.")
    controls = Controls.of(tol, max_iter, value, _start(problem, start, labels))
    trace_rows = max(int(max_iter), method.max_iter) + 1 if trace else 0
    return problem, Settings(method, kind, trace_rows, bool(safeguards)), controls
