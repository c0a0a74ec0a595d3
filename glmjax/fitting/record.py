"""What a fit holds, and how a function of one fit is evaluated on it, be it single, batched or traced."""

import operator
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, Self, TypeVar, cast

import jax
import numpy as np

from glmjax import devices
from glmjax.backend.execution import run
from glmjax.fitting.batches import Batched, map_in_chunks, map_in_groups, pick
from glmjax.fitting.options import Controls, Settings
from glmjax.fitting.source import Source
from glmjax.inference.estimate import Estimate
from glmjax.jaxtools import caches
from glmjax.jaxtools.factorisations import deadlock_free
from glmjax.jaxtools.values import as_array, is_traced, numpy_for
from glmjax.likelihood.family import Family
from glmjax.model.inputs.building import in_floats, padded
from glmjax.model.inputs.labels import Labels
from glmjax.model.problem import Problem

T = TypeVar("T")


@dataclass(frozen=True)
class About:
    """The part of a fit that is not arrays."""

    family: Family = field(compare=False)
    labels: Labels
    settings: Settings
    rows: int  # without padding
    penalty: Any = field(default=None, compare=False)  # as the user gave it
    batched: Batched | None = None  # the problem's leaves that differ between the data sets of fit_many
    source: Source | None = None  # holds the problem of a concrete batch


def _on_floats(function: Callable[..., Any], fixed: tuple[Hashable, ...], problem: Problem, *rest: Any) -> Any:
    return function(in_floats(problem), *rest, *fixed)


def _for_each(
    function: Callable[..., Any],
    fixed: tuple[Hashable, ...],
    batched: Batched | None,
    problem: Problem,
    estimate: Estimate,
    extra: Any,
) -> Any:
    """Of the estimate's leading axes, that of fit_many is innermost, and any others are vmap's."""

    def one(problem: Problem, estimate: Estimate) -> Any:
        return _on_floats(function, fixed, problem, estimate, *extra)

    def many(problem: Problem, estimate: Estimate) -> Any:
        axes = (*(batched or ()), *(True for _ in jax.tree.leaves(estimate)))
        return map_in_groups(one, (problem, estimate), axes, None)

    mapped = one if batched is None else many
    for _ in range(estimate.status.ndim - (batched is not None)):
        mapped = jax.vmap(mapped)
    return mapped(problem, estimate)


_for_each_traced = caches.jit(deadlock_free(_for_each), static_argnums=(0, 1, 2))


def remembered(compute: Callable[[Any], T]) -> T:
    """A property that is computed once. A traced value is not kept, since it would outlive its trace."""

    @wraps(compute)
    def get(self: Any) -> T:
        key = f"_remembered_{compute.__name__}"
        if key in vars(self):
            return vars(self)[key]
        value = compute(self)
        if not is_traced(value):
            vars(self)[key] = value
        return value

    return cast(T, property(get))


class Record:
    """The data, the estimate and the options. `Fit` adds what users ask of them."""

    def __init__(self, problem: Problem | None, estimate: Estimate, controls: Controls, about: About) -> None:
        self._data, self._estimate, self._controls, self._about = problem, estimate, controls, about

    def __copy__(self) -> Self:
        return type(self)(self._data, self._estimate, self._controls, self._about)

    def tree_flatten(self) -> tuple[tuple[Any, ...], About]:
        return (self._data, self._estimate, self._controls), self._about

    @classmethod
    def tree_unflatten(cls, about: About, children: tuple[Any, ...]) -> Self:
        problem, estimate, controls = children
        return cls(problem, estimate, controls, about)

    @property
    def _shapes(self) -> Problem:
        """The problem, for its shapes and family only."""
        return self._about.source.shapes if self._about.source else self._problem

    @property
    def _problem(self) -> Problem:
        problem = self._about.source.problem() if self._about.source else self._data
        assert problem is not None
        return problem

    @property
    def _is_traced(self) -> bool:
        return is_traced((self._estimate, self._data))

    @property
    def _is_batch(self) -> bool:
        return np.ndim(self._estimate.status) > 0

    def _varies_by_row(self, values: Any) -> bool:
        """Whether one of the problem's known values has an axis of rows."""
        return np.ndim(values) > np.ndim(self._estimate.status) - (self._about.batched is not None)

    def _compute(self, function: Callable[..., Any], *extra: Any, fixed: tuple[Hashable, ...] = ()) -> Any:
        """function(problem, estimate, *extra, *fixed), compiled, for each fit. `extra` arrays are shared."""
        about, estimate, problem = self._about, self._estimate._replace(trace=None), self._problem
        if self._is_traced or is_traced(extra):
            return _for_each_traced(function, fixed, about.batched, problem, estimate, extra)
        if about.source is None or about.batched is None:
            numbers = problem.y.size * problem.layout.size + sum(map(np.size, jax.tree.leaves(extra)))
            eager, arrays = problem.runs_eagerly and not self._is_batch, (problem, estimate, extra)
            result = run(_for_each, (function, fixed, about.batched), *arrays, numbers=numbers, eager=eager)
            return jax.tree.map(as_array, result)
        axes = (*about.batched, *(True for _ in jax.tree.leaves(estimate)), *(False for _ in jax.tree.leaves(extra)))
        sizes = (
            devices.chunk_size(problem.rows, problem.layout.size),
            devices.group_size(problem.rows, problem.layout.size),
        )
        with jax.core.eval_context():
            return jax.device_put(
                map_in_chunks(_on_floats, (function, fixed), (problem, estimate, *extra), axes, *sizes)
            )

    def _compute_by_row(self, function: Callable[..., Any], *extra: Any, fixed: tuple[Hashable, ...] = ()) -> Any:
        """The same for results with the rows on their last axis, which lose their padding."""

        def trimmed(values: Any) -> Any:
            return as_array(numpy_for(values).asarray(values)[..., : self._about.rows])

        return jax.tree.map(trimmed, self._compute(function, *extra, fixed=fixed))

    def __len__(self) -> int:
        if not self._is_batch:
            raise TypeError("A single fit has no length. Only the result of fit_many or vmap does.")
        return len(self._estimate.status)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        """One whole fit of a batch, or with a slice, a mask or several indices a smaller batch."""
        count, about = len(self), self._about
        if not is_traced(index) and not isinstance(index, slice):
            index = operator.index(index) if np.ndim(index) == 0 else np.asarray(index)
            if isinstance(index, int) and not -count <= index < count:
                raise IndexError(f"There is no fit {index} in a batch of {count}.")
        traced = self._is_traced or is_traced(index)

        def take(leaf: Any) -> Any:
            return (jax.numpy if traced else np).asarray(leaf)[index]

        estimate, controls = jax.tree.map(take, self._estimate), self._controls
        if about.batched is None or np.ndim(self._estimate.status) > 1:
            return type(self)(jax.tree.map(take, self._data), estimate, jax.tree.map(take, controls), about)
        if np.ndim(controls.start) == 2:
            controls = controls._replace(start=take(controls.start))
        if traced or about.source is None:
            problem = in_floats(pick(self._problem, about.batched, take))
            batched = about.batched if np.ndim(estimate.status) else None
            return type(self)(problem, estimate, controls, replace(about, batched=batched, source=None))
        problem = about.source.problem(index)
        if np.ndim(estimate.status):
            return type(self)(None, estimate, controls, replace(about, source=Source(problem, about.batched)))
        return type(self)(padded(problem), estimate, controls, replace(about, batched=None, source=None))
