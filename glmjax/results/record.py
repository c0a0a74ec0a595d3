"""What a fit holds, and how a function of one fit is evaluated on it, be it single, batched or traced."""

import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial, wraps
from itertools import compress
from numbers import Integral
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

from glmjax.backend import tuning
from glmjax.backend.batches import Batched, map_in_chunks, map_in_groups, pick
from glmjax.backend.execution import MOST_NUMBERS, run
from glmjax.display.progress import progress_bar
from glmjax.errors import InputError, unknown_choice
from glmjax.estimation.options import Controls, Settings
from glmjax.inference.description import count_observations, own_variances, whole_covariance
from glmjax.inference.estimate import Estimate
from glmjax.jaxtools import caches
from glmjax.jaxtools.lapack import deadlock_free
from glmjax.jaxtools.shards import gathered, is_sharded
from glmjax.jaxtools.values import is_traced, numpy_for
from glmjax.likelihood.family import Family
from glmjax.likelihood.supports import are_recoded
from glmjax.linalg.structured import LowRank
from glmjax.model.inputs.building import in_floats, padded
from glmjax.model.inputs.categories import on_levels
from glmjax.model.inputs.labels import Labels
from glmjax.model.layout import Layout
from glmjax.model.problem import Problem
from glmjax.solvers.status import Status

T = TypeVar("T")
Values: TypeAlias = np.ndarray | jax.Array  # concrete values, or traced ones


class Source:
    """A source holds a batch's data. If the caller overwrites an array, that is noticed, and never answered from.

    Attributes:
        shapes: the problem, unchecked, and so for its shapes and family only.
    """

    def __init__(self, problem: Problem, batched: Batched) -> None:
        shared = tuple(not each for each in batched)
        self.shapes = pick(problem, shared, lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf)
        self._batched = batched
        self._sums = [_checksums(leaf) for leaf in self._mutable()]

    def _mutable(self) -> list[np.ndarray]:
        return [leaf for leaf in compress(jax.tree.leaves(self.shapes), self._batched) if isinstance(leaf, np.ndarray)]

    def problem(self, index: Any = slice(None)) -> Problem:
        """Return the data sets at `index`, once they are known to be unchanged."""
        for leaf, sums in zip(self._mutable(), self._sums):
            chosen = [index] if isinstance(index, int) else index
            if not np.allclose(_checksums(leaf[chosen]), sums[chosen], rtol=1e-12, atol=0, equal_nan=True):
                raise InputError(
                    "An array given to fit_many has changed since, and this needs the data. The estimates still "
                    "hold. Pass a copy to fit_many if the array is to be reused."
                )
        if isinstance(index, slice) and index == slice(None):
            return self.shapes
        return pick(self.shapes, self._batched, lambda leaf: np.asarray(leaf)[index])


@dataclass(frozen=True)
class Metadata:
    """The part of a fit that is not arrays.

    Attributes:
        family: the family, as the user gave it.
        labels: the names of columns and rows, and the formula.
        settings: the options that compiled code is specialised on.
        rows: the number of rows, without padding.
        penalty: the penalty, as the user gave it. An unpickled fit keeps it only if it is a function.
        batched: which of the problem's leaves differ between the data sets of `fit_many`.
        source: the holder of a concrete batch's problem.
    """

    family: Family = field(compare=False)
    labels: Labels
    settings: Settings
    rows: int
    penalty: Any = field(default=None, compare=False)
    batched: Batched | None = None
    source: Source | None = None

    def __post_init__(self) -> None:
        # A family may have waited for the response to tell it its categories.
        object.__setattr__(self, "family", on_levels(self.family, self.labels.levels))


def on_host(values: Any) -> Any:
    """Return concrete values as a NumPy array, on which no operation compiles. Traced ones stay as they are."""
    return values if isinstance(values, jax.core.Tracer) else gathered(values)


def root_of_diagonal(matrix: Any) -> Any:
    """Return the standard errors that a covariance matrix implies."""
    numpy = numpy_for(matrix)
    variances = numpy.diagonal(on_host(matrix), axis1=-2, axis2=-1)
    return numpy.sqrt(numpy.where(variances < 0, np.nan, variances))


def root_of(variances: Any) -> Any:
    """Return the standard errors for variances that are differences, and so may be rounded to below zero."""
    numpy = numpy_for(variances)
    return numpy.sqrt(numpy.maximum(variances, 0))


def remembered(compute: Callable[["Record"], T]) -> Callable[["Record"], T]:
    """Compute a function of a record once. A traced value is not kept, since it would outlive its trace."""
    key = f"{compute.__module__}.{compute.__qualname__}"

    @wraps(compute)
    def recall(record: "Record") -> T:
        if key in vars(record):
            return vars(record)[key]
        value = compute(record)
        if not is_traced(value):
            vars(record)[key] = value
        return value

    return recall


@dataclass(eq=False, repr=False)
class Record:
    """The state of a fit, which the package's own code works on. Users hold a `Fit`, which wraps one.

    Its members read the problem and the estimate. Whatever is derived from those belongs to the file of its topic, and
    gets there by `compute`. Concrete values come as NumPy arrays, and traced ones as tracers.

    Attributes:
        data: the problem, or None where `metadata.source` holds it.
        estimate: what the fit computed at once.
        controls: the options that compiled code takes as arguments.
        metadata: all that is not arrays.
    """

    data: Problem | None
    estimate: Estimate
    controls: Controls
    metadata: Metadata

    @property
    def problem(self) -> Problem:
        """The problem that was fitted, with the padding of a single fit."""
        problem = self.metadata.source.problem() if self.metadata.source else self.data
        assert problem is not None
        return problem

    @property
    def shapes(self) -> Problem:
        """The problem, for its shapes and family only. A batch's data are not checked for changes."""
        return self.metadata.source.shapes if self.metadata.source else self.problem

    @property
    @remembered
    def is_traced(self) -> bool:
        return is_traced((self.estimate, self.data))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes. That of `fit_many` is the last, and any others are those of `vmap`."""
        return np.shape(self.estimate.status)

    @property
    def is_batch(self) -> bool:
        return bool(self.batch_shape)

    @property
    def has_rows_on_host(self) -> bool:
        return not (self.is_traced or self.is_batch or is_sharded(self.shapes.y))

    @property
    def family(self) -> Family:
        """The family, to compute with. The user may edit it at any time, so each read traces it to see.

        Its support, parameters and links can be read from `metadata.family` at no cost.
        """
        return self.metadata.family._as_fitted(self.shapes.likelihood.density)

    @property
    def family_name(self) -> str:
        return self.metadata.family.name

    @property
    def numeric_levels(self) -> tuple[float, ...] | None:
        """The response's categories, if they are numbers other than the codes that the log-likelihood sees."""
        levels = self.metadata.labels.levels
        return levels if are_recoded(levels, self.metadata.family.support.points) else None

    @property
    @remembered
    def layout(self) -> Layout:
        """Where the coefficients of each parameter and of each term lie."""
        return replace(self.shapes.layout, terms=self.metadata.labels.terms(self.shapes.layout))

    @property
    @remembered
    def names(self) -> tuple[str, ...]:
        return self.metadata.labels.coefficient_names(self.shapes.layout)

    @property
    def predictor_names(self) -> tuple[str, ...]:
        """The name of each linear predictor: a parameter, or an element of a vector."""
        return self.metadata.labels.predictor_names(self.shapes.layout)

    @property
    def printed_names(self) -> list[str]:
        """The names, each with its link's scale where a reader could take it for the parameter's own value."""
        layout, names = self.shapes.layout, []
        for j, (parameter, part) in enumerate(zip(layout.parameters, layout.slices)):
            link = self.shapes.likelihood.density.links[parameter].name
            scale = f" ({link} scale)" * (layout.leaders[j] != layout.primary and link != "identity")
            names += [name + scale for name in self.names[part]]
        return names

    def position_of(self, coefficient: Any) -> int:
        """Return the position of a coefficient that is given by name or by position."""
        if isinstance(coefficient, Integral) and -len(self.names) <= int(coefficient) < len(self.names):
            return int(coefficient) % len(self.names)
        if coefficient not in self.names:
            raise unknown_choice("coefficient", coefficient, self.names)
        return self.names.index(coefficient)

    @property
    def coef(self) -> Any:
        return on_host(self.estimate.coef)

    @property
    def aliased(self) -> Any:
        return on_host(self.estimate.aliased)

    @property
    def infinite(self) -> Any:
        return on_host(self.estimate.infinite)

    @property
    def cov(self) -> Any:
        return self.compute(whole_covariance) if self.has_long_factor else on_host(self.estimate.cov)

    @property
    def se(self) -> Any:
        return root_of(_variances(self)) if self.has_long_factor else root_of_diagonal(self.estimate.cov)

    @property
    def has_long_factor(self) -> bool:
        """Whether the covariance is held by its structure, and so computed only as far as it is asked for."""
        return isinstance(self.estimate.cov, LowRank)

    @property
    def dispersion(self) -> Any:
        shapes, dispersion = self.shapes, on_host(self.estimate.dispersion)
        known = shapes.known.get(str(shapes.likelihood.density.dispersion))
        return dispersion if known is None or self.varies_by_row(known) else (dispersion.T * on_host(known).T).T

    @property
    def status(self) -> Any:
        status = self._count(self.estimate.status)
        return Status(status) if isinstance(status, int) else status

    @property
    def converged(self) -> Any:
        return self.status == Status.CONVERGED

    @property
    def at_supremum(self) -> Any:
        """Whether the likelihood is as high as it gets, be that inside, on an edge or at infinity."""
        return self.converged | (self.status == Status.NO_MLE) | (self.status == Status.BOUNDARY)

    @property
    def iterations(self) -> Any:
        return self._count(self.estimate.iterations)

    def _count(self, values: Any) -> Any:
        return on_host(values) if self.is_batch or isinstance(values, jax.core.Tracer) else int(on_host(values))

    @property
    @remembered
    def nobs(self) -> Any:
        weights = self.shapes.weights
        if weights is None:
            return self._count(np.full(self.batch_shape, self.metadata.rows))
        if not self.has_rows_on_host:
            return self._count(self.compute(count_observations))
        frequencies = self.shapes.frequencies
        return int(np.count_nonzero(np.asarray(weights)) if frequencies is None else np.sum(frequencies))

    @property
    def present_rows(self) -> np.ndarray:
        """The positions of a single fit's rows that have a positive weight."""
        weights = self.problem.weights
        return np.arange(self.nobs) if weights is None else np.flatnonzero(on_host(weights))

    @property
    def frequencies(self) -> np.ndarray:
        """How many observations each of the `present_rows` stands for."""
        frequencies, rows = self.problem.frequencies, self.present_rows
        return np.ones(len(rows)) if frequencies is None else np.asarray(frequencies)[rows]

    @property
    def is_held(self) -> Any:
        """Which coefficients are held at a value."""
        held = self.shapes.held
        if held is None:
            return np.zeros(self.shapes.layout.size, bool)
        # The axis of `fit_many` comes after those of `vmap`, and a shared array lacks it.
        lacks_axis = self.metadata.batched is not None and 1 < np.ndim(held) <= len(self.batch_shape)
        return ~numpy_for(held).isnan(on_host(held)[..., None, :] if lacks_axis else on_host(held))

    @property
    def estimated(self) -> Any:
        """Which coefficients are neither aliased, nor held, nor set to zero by a penalty."""
        free = ~self.aliased & ~self.is_held
        return free & (self.coef != 0) if self.shapes.selects else free

    @property
    def rank(self) -> Any:
        """The number of estimated coefficients."""
        return self.estimated.sum(-1)

    @property
    def edf(self) -> Any:
        return on_host(self.estimate.edf)

    @property
    def df_resid(self) -> Any:
        if not self.shapes.has_prior_information:
            return self._count(self.nobs - self.rank)
        df = self.nobs - self.edf
        if self.is_batch or is_traced(df):
            return df
        return int(df) if float(df).is_integer() else float(df)

    @property
    def wald_df(self) -> Any:
        """The degrees of freedom of Student's t, or None where the normal distribution serves."""
        return self.df_resid if self.metadata.settings.dispersion == "pearson" else None

    def varies_by_row(self, values: Any) -> bool:
        """Tell whether one of the problem's known values has an axis of rows."""
        return np.ndim(values) > len(self.batch_shape) - (self.metadata.batched is not None)

    def require_concrete(self, what: str) -> None:
        """Raise an error that names `what` if the fit is traced."""
        if self.is_traced:
            raise InputError(f"{what} needs concrete numbers. Return the fit from jit or vmap, and ask for it outside.")

    def require_no_selection(self, what: str) -> None:
        """Raise an error that names `what` if a penalty chose the coefficients. Every test and interval must ask."""
        if not self.shapes.has_errors:
            raise InputError(
                f"{what} does not hold for an ElasticNet fit, since it ignores that the data chose and shrank the "
                "coefficients. Choose the columns on one part of the data, and fit them without a penalty on the rest."
            )

    def require_frame(self, what: str) -> None:
        """Raise an error that names `what` unless the fit still has its formula and its data frame."""
        labels = self.metadata.labels
        if labels.formula is None:
            raise InputError(f"{what} needs a formula, and this fit has none. Fit it with gj.glm.")
        if not hasattr(labels.encoder, "recipe") or labels.table is None:
            raise InputError(f"{what} needs the fit's data frame, which was lost in pickling. Fit it again.")

    def require_single(self, what: str) -> None:
        """Raise an error that names `what` unless this is one concrete fit."""
        self.require_concrete(what)
        if self.is_batch:
            raise InputError(f"{what} is for one fit, and this is a batch. Pick one, as in many[0].")

    def compute(
        self, function: Callable[..., Any], *extra: Any, fixed: tuple[Hashable, ...] = (), small: "Record | None" = None
    ) -> Any:
        """Evaluate function(problem, estimate, *extra, *fixed) for each fit, in the way that suits this record.

        Args:
            function: a function of one fit, written with `xp` and `control`.
            extra: pytrees of arrays, which the fits of a batch share.
            fixed: the arguments that compiled code is specialised on.
            small: a record of the same batch shape to compare with. Its problem and estimate come first.

        Returns:
            The function's result with the batch's leading axes, as NumPy arrays or tracers.
        """
        records = [self] if small is None else [small, self]
        fits = tuple((record.problem, record.estimate._replace(trace=None)) for record in records)
        axes, problem = len(self.batch_shape), self.shapes
        batched: Batched = ()
        if axes:
            for record, (data, estimate) in zip(records, fits):
                batched += (record.metadata.batched or _flags(data, True)) + _flags(estimate, True)
        if any(record.is_traced for record in records) or is_traced(extra):
            return _for_each_traced(function, fixed, batched, axes, fits, extra)
        if axes == 1:
            shape = problem.rows, problem.layout.size
            sizes = tuning.chunk_size(*shape), tuning.group_size(*shape)
            batched += _flags(extra, False)
            with jax.core.eval_context():
                return map_in_chunks(_for_one, (function, fixed), (fits, extra), batched, *sizes, unit="fits")
        numbers = problem.y.size * problem.layout.size + sum(map(np.size, jax.tree.leaves(extra)))
        eager = problem.runs_eagerly and not axes
        call = (_for_each, (function, fixed, batched, axes)) if axes else (_for_one, (function, fixed))
        with progress_bar(None, None if eager and numbers <= MOST_NUMBERS else "Computing"):
            result = run(*call, fits, extra, numbers=numbers, eager=eager, sparse=problem.is_sparse)
            return jax.tree.map(on_host, result)

    def compute_by_row(self, function: Callable[..., Any], *extra: Any, fixed: tuple[Hashable, ...] = ()) -> Any:
        """Evaluate a function whose results have the rows on their last axis, as `compute` does, without padding."""
        results = self.compute(function, *extra, fixed=fixed)
        return jax.tree.map(lambda values: values[..., : self.metadata.rows], results)

    def select(self, index: Any) -> "Record":
        """Return one whole fit of a batch, or with a slice, a mask or several indices a smaller batch."""
        count, metadata = self.batch_shape[0], self.metadata
        if not is_traced(index) and not isinstance(index, slice):
            index = operator.index(index) if np.ndim(index) == 0 else np.asarray(index)
            if isinstance(index, int) and not -count <= index < count:
                raise IndexError(f"There is no fit {index} in a batch of {count}.")
        traced = self.is_traced or is_traced(index)

        def take(leaf: Any) -> Any:
            return (jax.numpy if traced else np).asarray(leaf)[index]

        estimate, controls = jax.tree.map(take, self.estimate), self.controls
        if metadata.batched is None or len(self.batch_shape) > 1:
            return Record(jax.tree.map(take, self.data), estimate, jax.tree.map(take, controls), metadata)
        if np.ndim(controls.start) == 2:
            controls = controls._replace(start=take(controls.start))
        if traced or metadata.source is None:
            problem = in_floats(pick(self.problem, metadata.batched, take))
            batched = metadata.batched if np.ndim(estimate.status) else None
            return Record(problem, estimate, controls, replace(metadata, batched=batched, source=None))
        problem = metadata.source.problem(index)
        if np.ndim(estimate.status):
            return Record(None, estimate, controls, replace(metadata, source=Source(problem, metadata.batched)))
        return Record(padded(problem), estimate, controls, replace(metadata, batched=None, source=None))


class Topic:
    """The members of `Fit` on one topic. A file of this folder defines them, and `Fit` inherits them all."""

    def __init__(self, record: Record) -> None:
        self._record = record


@remembered
def _variances(record: Record) -> Values:
    return record.compute(own_variances)


def _flags(tree: Any, flag: bool) -> Batched:
    return (flag,) * len(jax.tree.leaves(tree))


def _for_one(function: Callable[..., Any], fixed: tuple[Hashable, ...], fits: Any, extra: Any) -> Any:
    return function(*(part for problem, estimate in fits for part in (in_floats(problem), estimate)), *extra, *fixed)


def _for_each(
    function: Callable[..., Any], fixed: tuple[Hashable, ...], batched: Batched, axes: int, fits: Any, extra: Any
) -> Any:
    one = partial(_for_one, function, fixed, extra=extra)
    mapped = (lambda own: map_in_groups(one, (own,), batched, None)) if axes else one
    for _ in range(axes - 1):
        mapped = jax.vmap(mapped)
    return mapped(fits)


_for_each_traced = caches.jit(deadlock_free(_for_each), static_argnums=(0, 1, 2, 3))


def _checksums(leaf: np.ndarray) -> np.ndarray:
    """Return one number for each data set, which changes with any of its values or their order."""
    length = leaf[0].size
    multipliers, step = np.sin(np.arange(1.0, length + 1)), max(1, 2**16 // length)
    sums = np.empty(len(leaf))
    with np.errstate(all="ignore"):
        for first in range(0, len(leaf), step):
            part = leaf[first : first + step].reshape(-1, length)
            found = np.einsum("ij,j->i", part, multipliers)
            if not np.isfinite(found).all():
                found = np.einsum("ij,j->i", np.nan_to_num(part, nan=0.1, posinf=0.2, neginf=0.3), multipliers)
            sums[first : first + step] = found
    return sums
