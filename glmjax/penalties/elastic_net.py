"""The lasso and the elastic net."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from glmjax.backend import xp
from glmjax.errors import InputError, unknown_choice
from glmjax.indexes import in_order
from glmjax.jaxtools.values import float_type, is_traced, numpy_for
from glmjax.linalg.structured import diagonal_in_basis
from glmjax.model.inputs.arrays import as_numbers
from glmjax.model.layout import Layout
from glmjax.model.objective import Objective
from glmjax.model.penalty import Penalty, PenaltyTerms
from glmjax.model.problem import Problem

# In place of a factor: 1, unless the column is constant.
_BY_COLUMN = -1.0


@dataclass(frozen=True)
class ElasticNet:
    """The lasso, the ridge or a mixture of them, as the `penalty` of a fit. The fit minimises glmnet's objective,

        -loglik / Σweights + strength · Σ factor_j (l1_ratio |b_j| + (1 - l1_ratio) b_j² / 2),

    with a marked dispersion held at 1. Coefficients that are not selected are exactly 0. Such a fit has no standard
    errors, tests or intervals, since the usual ones ignore the selection and the shrinkage.

    Args:
        strength: glmnet's lambda. `fit_path` tries many, and chooses by cross-validation.
        l1_ratio: glmnet's alpha: 1 for the lasso, and 0 for the ridge.
        factors: one for each coefficient or for each of the first design's, or a dict by the name of a coefficient
            or a parameter. They are not rescaled. By default they are 1, but 0 for constant columns and for the
            other parameters.
        standardize: whether b_j is the coefficient times its column's standard deviation, so that units do not
            matter. The coefficients that are reported are on the scale of X either way.

    Examples:
        >>> X = np.column_stack([np.ones(4), [0, 1, 2, 3], [1, 0, 0, 1]])
        >>> gj.fit(gj.families.poisson(), X, [2, 4, 8, 16], penalty=gj.ElasticNet(1.0))
        Fit(poisson, CONVERGED: x0=1.04507, x1=0.532741, x2=0)
    """

    strength: Any
    l1_ratio: Any = 1.0
    factors: Any = None
    standardize: bool = True

    def __post_init__(self) -> None:
        for name, most, wanted in (("strength", np.inf, "that is not negative"), ("l1_ratio", 1, "from 0 to 1")):
            value = as_numbers(given := getattr(self, name), name)
            if value.ndim or not (is_traced(value) or (0 <= float(value) <= most and np.isfinite(value))):
                several = " For several strengths, use gj.fit_path." * (name == "strength" and value.ndim > 0)
                raise InputError(f"{name} must be one number {wanted}, not {given!r}.{several}")


@dataclass(frozen=True)
class _AnyNet(Penalty):
    """What both forms of the penalty share. Without `has_lasso` it is fitted as the smooth ridge that it is."""

    has_lasso: bool = field(default=True, kw_only=True, metadata={"static": True})

    allows_errors = False

    @property
    def selects(self) -> bool:
        return self.has_lasso

    @property
    def keeps_structure(self) -> bool:
        return not self.has_lasso


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WeightedNet(_AnyNet):
    """Σ lasso_j |β_j| + ridge_j β_j² / 2, in the units of the log-likelihood and of the user's coefficients."""

    lasso: Any
    ridge: Any

    @property
    def thresholds(self) -> Array:
        return self.scale * self.lasso

    @property
    def penalised(self) -> Array:
        return self.thresholds + self.scale * self.ridge > 0

    def value(self, objective: Objective, coef: Array) -> Array:
        coef = objective.for_user(coef)
        return self.scale * (self.lasso @ xp.abs(coef) + self.ridge @ coef**2 / 2)

    def terms(self, objective: Objective, coef: Array) -> PenaltyTerms:
        own, basis, ridge = objective.for_user(coef), objective.basis, self.scale * self.ridge
        gradient = xp.where(own == 0, 0, self.thresholds * xp.sign(own)) + ridge * own
        hessian = diagonal_in_basis(ridge, basis, objective.problem.pattern)
        return PenaltyTerms(self.value(objective, coef), gradient if basis is None else gradient @ basis, hessian)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Net(_AnyNet):
    """An `ElasticNet` with a factor for each coefficient. Its weights depend on the data, so `on` must come first."""

    strength: Any
    l1_ratio: Any
    factors: Any
    standardize: bool = field(metadata={"static": True})
    name = "elastic net"

    @classmethod
    def of(cls, given: ElasticNet, layout: Layout, names: Sequence[str]) -> "Net":
        """The penalty for coefficients of these names."""
        numbers = 1.0, given.strength, given.l1_ratio, _factors(given.factors, layout, names)
        scale, strength, l1_ratio, factors = (numpy_for(x).asarray(x, float_type()) for x in numbers)
        return cls(scale, strength, l1_ratio, factors, bool(given.standardize))

    def smooth_if_ridge(self) -> "Net":
        """The penalty, marked as smooth if its numbers show it to be a ridge."""
        is_ridge = not is_traced((self.strength, self.l1_ratio)) and self.l1_ratio == 0 and self.strength > 0
        return replace(self, has_lasso=not is_ridge)

    @property
    def description(self) -> str:
        if np.ndim(self.strength):
            return self.name
        return f"{self.name} of strength {float(self.strength):g}, l1_ratio {float(self.l1_ratio):g}"

    def on(self, problem: Problem) -> WeightedNet:
        weights = problem.case_weights
        moments = [design.moments(weights / weights.sum()) for design in problem.designs]
        mean, variance = (xp.concatenate(parts) for parts in zip(*moments))
        # A column of zeros is no intercept. With a penalty its coefficient is 0, and not undefined.
        factors = xp.where(self.factors == _BY_COLUMN, (variance > 0) | (mean == 0), self.factors)
        sd = xp.sqrt(xp.where((variance > 0) & self.standardize, variance, 1))
        size = self.strength * weights.sum() * xp.where(problem.is_held, 0, factors)
        lasso, ridge = size * self.l1_ratio * sd, size * (1 - self.l1_ratio) * sd**2
        return WeightedNet(self.scale, lasso, ridge, has_lasso=self.has_lasso)

    def value(self, objective: Objective, coef: Array) -> Array:
        return self.terms(objective, coef).value

    def terms(self, objective: Objective, coef: Array) -> PenaltyTerms:
        assert objective.aliased is None, "The columns' standard deviations are those of the user's design."
        return self.on(objective.problem).terms(objective, coef)


def _factors(given: Any, layout: Layout, names: Sequence[str]) -> Any:
    factors = np.where(layout.of_primary, _BY_COLUMN, 0.0)
    if given is None:
        return factors
    parts = {name: layout.span(name) for name in layout.groups}
    if isinstance(given, Mapping):
        places = {name: slice(j, j + 1) for j, name in enumerate(names)} | parts
        for name in given:
            if name not in places:
                raise unknown_choice("coefficient or parameter in factors", name, places)
        # A coefficient's own factor prevails over its parameter's.
        entries = [(places[name], given[name], f"factors[{name!r}]") for name in sorted(given, key=parts.__contains__)]
        entries.reverse()
    else:
        first = next(part for part in parts.values() if part.start == layout.slices[layout.primary].start)
        entries = [(slice(None) if np.shape(given) == (layout.size,) else first, given, "factors")]
    for part, values, what in entries:
        values, count = as_numbers(in_order(values, names[part], what), what), len(names[part])
        if values.shape != (count,) and not (isinstance(given, Mapping) and values.ndim == 0):
            raise InputError(f"{what} has shape {values.shape}. Give one for each of the {count} coefficients.")
        if not (is_traced(values) or np.all((values >= 0) & (values < np.inf))):
            raise InputError(
                f"{what} must be finite and not negative. To exclude a column, leave it out of the design."
            )
        numpy = numpy_for((factors, values))
        start, stop, _ = part.indices(layout.size)
        factors = numpy.concatenate([factors[:start], numpy.broadcast_to(values, (count,)), factors[stop:]])
    if not is_traced(factors) and (layout.for_all_elements(factors == 0) != (factors == 0)).any():
        raise InputError("A column's factor must be 0 for all elements of a vector parameter, or for none.")
    return factors
