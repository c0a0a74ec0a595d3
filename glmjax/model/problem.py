"""A family with its data, as one pytree."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
from jax import Array

from glmjax.backend import xp
from glmjax.likelihood.properties.traits import Traits, traits
from glmjax.likelihood.row import RowLikelihood
from glmjax.linalg.cross_products import pattern_of
from glmjax.linalg.designs import Dense, Design, as_matrix
from glmjax.linalg.sparse import Pattern
from glmjax.model.layout import Layout
from glmjax.model.penalty import Penalty

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """One data set, with the log-likelihood of a row.

    Attributes:
        designs: one for each free parameter. The elements of a vector count as parameters, and share a design.
        y: the responses.
        weights: the prior weights, or None. A row of weight zero is absent.
        offsets: one for each free parameter, or None in its place.
        known: the log-likelihood's other arguments, each a scalar or one value a row.
        likelihood: the log-likelihood of one row. Compiled code is specialised on it and on the two flags.
        profiled: whether a marked dispersion is left out of the coefficients, and taken as 1 while solving.
        masked: whether absent rows may hold anything, NaN included.
        penalty: what is subtracted from the log-likelihood, or None.
        frequencies: how many observations each row stands for, or None. Where one is zero, so is the weight.
        held: for each coefficient the value that it is held at, or NaN if it is free. None if all are free.
    """

    designs: tuple[Design, ...]
    y: Any
    weights: Any
    offsets: tuple[Any, ...]
    known: dict[str, Any]
    likelihood: RowLikelihood = field(metadata=_STATIC)
    profiled: bool = field(metadata=_STATIC)
    masked: bool = field(metadata=_STATIC)
    penalty: Penalty | None = None
    frequencies: Any = None
    held: Any = None

    @property
    def cache_owner(self) -> Any:
        """What is compiled for a problem is kept with its density."""
        return self.likelihood.density

    @property
    def traits(self) -> Traits:
        """What is known of the log-likelihood's form."""
        return traits(self.likelihood)

    @property
    def rows(self) -> int:
        """The number of rows, absent ones included."""
        return self.y.shape[-1]

    @cached_property
    def layout(self) -> Layout:
        """Where each parameter's coefficients lie."""
        widths, constant = zip(*[(design.width, design.is_constant) for design in self.designs])
        return Layout(
            self.likelihood.free, widths, constant, self.likelihood.density.vectors, self.likelihood.density.points
        )

    @property
    def matrices(self) -> dict[str, Any]:
        """The designs as users pass them: an array for each parameter that is not a constant."""
        designs = {name: self.designs[group.start] for name, group in self.layout.groups.items()}
        return {name: as_matrix(design) for name, design in designs.items() if not design.is_constant}

    @property
    def numbers(self) -> int:
        """The number of entries in the designs of one data set: a measure of the work in a pass over it."""
        return self.rows * sum(design.stored for design in self.designs)

    @property
    def is_sparse(self) -> bool:
        """Whether some design is."""
        return any(design.is_sparse for design in self.designs)

    @property
    def pattern(self) -> Pattern | None:
        """The structure of the information, or None with no long factor, or with a penalty that ties its levels."""
        return pattern_of(self.designs) if self.penalty is None or self.penalty.keeps_structure else None

    @property
    def is_held(self) -> Array:
        """Which coefficients are held at a value."""
        return xp.zeros(self.layout.size, bool) if self.held is None else ~xp.isnan(self.held)

    def with_held_values(self, coef: Array) -> Array:
        """The user's coefficients, with those that are held put at their values."""
        return coef if self.held is None else xp.where(self.is_held, self.held, coef)

    def holding(self, which: Array, values: Array | float) -> "Problem":
        """The problem with some more of its coefficients held."""
        return replace(self, held=xp.where(which, values, xp.nan if self.held is None else self.held))

    @property
    def data_only(self) -> "Problem":
        """The problem without what speaks of its coefficients, so that every array in it runs over the rows."""
        return replace(self, penalty=None, held=None)

    def with_data(self, other: "Problem") -> "Problem":
        """The other problem's data, with this one's penalty and held coefficients."""
        return replace(other, penalty=self.penalty, held=self.held)

    def densified(self) -> "Problem":
        """The problem with its sparse designs stored whole, if there is room for that."""
        if not self.is_sparse:
            return self
        return replace(self, designs=tuple(Dense(x.dense(self.rows)) if x.is_sparse else x for x in self.designs))

    @property
    def is_classical(self) -> bool:
        """Whether it is an exponential family with one linear predictor, as in R's glm."""
        return len(self.designs) == 1 and self.traits.exponential

    @property
    def has_several_peaks(self) -> bool:
        """Whether one row's log-likelihood can have several local maxima, so that the start values matter."""
        return bool(self.likelihood.density.components) or self.traits.several_peaks[self.layout.primary]

    @property
    def penalises_information(self) -> bool:
        """Whether the penalty is a function of the expected information, as Jeffreys' is."""
        return self.penalty is not None and self.penalty.from_information

    @property
    def has_prior_information(self) -> bool:
        """Whether the penalty's curvature counts as information about the coefficients, as that of a ridge does."""
        return self.penalty is not None and not self.penalty.from_information

    @property
    def selects(self) -> bool:
        """Whether the penalty sets coefficients to zero, as the lasso does."""
        return self.penalty is not None and self.penalty.selects

    @property
    def has_errors(self) -> bool:
        """Whether the fit gives standard errors, tests and intervals."""
        return self.penalty is None or self.penalty.allows_errors

    @property
    def runs_eagerly(self) -> bool:
        """False where the objective holds derivatives of an integral, which only compiled code can take."""
        return not self.penalises_information or self.is_classical

    @property
    def present(self) -> Array:
        """Which rows have a positive weight."""
        return xp.ones(self.rows, bool) if self.weights is None else self.weights > 0

    @property
    def copies(self) -> Array:
        """How many observations each row stands for, which is none if it is absent."""
        return self.present if self.frequencies is None else xp.where(self.present, self.frequencies, 0)

    @property
    def case_weights(self) -> Array:
        """Each row's weight times its frequency, and 0 if it is absent."""
        return self.copies * (1.0 if self.weights is None else xp.where(self.present, self.weights, 0))

    @property
    def nobs(self) -> Array:
        """The number of observations."""
        return self.copies.sum()

    def map_rows(self, function: Callable[[Array], Array]) -> "Problem":
        """The problem with a function applied to every array that has a value for each row."""
        arrays = {name: getattr(self, name) for name in ("designs", "y", "weights", "offsets", "known", "frequencies")}
        return replace(self, **jax.tree.map(lambda leaf: function(leaf) if getattr(leaf, "ndim", 0) else leaf, arrays))

    def at_dispersion(self, dispersion: Array) -> "Problem":
        """The problem with a profiled dispersion fixed, so that its rows are true densities."""
        if not self.profiled:
            return self
        return replace(self, known={**self.known, str(self.likelihood.density.dispersion): dispersion}, profiled=False)

    def with_penalty_on_data(self) -> "Problem":
        """The problem with what its penalty takes from the user's columns worked out, before those are changed."""
        return self if self.penalty is None else replace(self, penalty=self.penalty.on(self))

    def with_penalty_scale(self, scale: Array) -> "Problem":
        """The problem with its penalty, if it has one, multiplied by another dispersion."""
        return self if self.penalty is None else replace(self, penalty=replace(self.penalty, scale=scale))
