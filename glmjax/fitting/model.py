"""A family with data, as functions of the coefficients."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import Array

from glmjax.backend.execution import run
from glmjax.errors import AccuracyWarning, InputError, warn
from glmjax.estimation.options import require_expected_information
from glmjax.fitting.single import fit_problem
from glmjax.indexes import in_order
from glmjax.jaxtools.values import as_array, as_floats, is_traced
from glmjax.likelihood.family import Family
from glmjax.linalg.structured import as_dense
from glmjax.model.inputs.arrays import as_numbers
from glmjax.model.inputs.building import build_problem, in_floats, padded
from glmjax.model.inputs.checks import check_designs, check_responses
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.results.fit import Fit


def _evaluate(quantity: Callable[[Objective, Array], Array], problem: Problem, coef: Array) -> Array:
    return as_dense(quantity(Objective(problem), coef))


def evaluate(quantity: Callable[[Objective, Array], Array], problem: Problem, coef: Array) -> Array:
    """Evaluate a function of a problem's objective, such as `Objective.score`, at some coefficients."""
    return as_array(run(_evaluate, (quantity,), problem, coef, numbers=problem.numbers, in_a_loop=True))


class Model:
    """A `Model` is a family with data, which gives the log-likelihood and its derivatives at any coefficients.

    A marked dispersion is 1 here, unless `known` fixes it or it has a design.

    Args:
        family, X, y, weights, frequencies, offset, known: as in `fit`.

    Examples:
        >>> gj.Model(gj.families.poisson(), np.ones(4), [1, 2, 4, 5])
        Model(poisson, 4 rows, coefficients x0)
    """

    def __init__(
        self,
        family: Family,
        X: Any,
        y: Any,
        *,
        weights: Any = None,
        frequencies: Any = None,
        offset: Any = None,
        known: Mapping[str, Any] | None = None,
    ) -> None:
        problem, self._labels = build_problem(family, X, y, weights, offset, known, frequencies=frequencies)
        self.family, self._rows = family, problem.rows
        if is_traced(problem):
            self._problem = self._unpadded = in_floats(problem)
            return
        check_responses(problem, self._labels, warn_of_fractions=False)
        check_designs(problem, self._labels)
        self._problem = padded(problem)
        self._unpadded = self._problem.map_rows(lambda values: values[: self._rows])

    @property
    def names(self) -> tuple[str, ...]:
        """The coefficients' names.

        Examples:
            >>> model = gj.Model(gj.families.poisson(), np.ones(4), [1, 2, 4, 5])
            >>> model.names
            ('x0',)
        """
        return self._labels.coefficient_names(self._problem.layout)

    def _at(self, quantity: Callable[[Objective, Array], Array], coef: Any) -> Array:
        coef = as_floats(as_numbers(in_order(coef, self.names, "coef"), "coef"))
        coef = coef if coef.ndim else coef[None]
        if coef.shape != (self._problem.layout.size,):
            raise InputError(f"coef has shape {coef.shape}, but must hold one value each for {', '.join(self.names)}.")
        return evaluate(quantity, self._problem, coef)

    def loglik(self, coef: Any) -> Array:
        """Evaluate the log-likelihood ℓ.

        Args:
            coef: all coefficients, on the link scale.

        Returns:
            A scalar, which is NaN where a parameter is out of range.

        Examples:
            >>> model = gj.Model(gj.families.poisson(), np.ones(4), [1, 2, 4, 5])
            >>> print(np.array(model.loglik([0.0])).round(3))
            -12.659
        """
        return self._at(Objective.loglik, coef)

    def score(self, coef: Any) -> Array:
        """Evaluate the score ∂ℓ/∂β.

        Args:
            coef: all coefficients, on the link scale.

        Returns:
            A vector of shape (p,).

        Examples:
            >>> model = gj.Model(gj.families.poisson(), np.ones(4), [1, 2, 4, 5])
            >>> print(np.array(model.score([0.0])).round(3))
            [8.]
        """
        return self._at(Objective.score, coef)

    def observed_information(self, coef: Any) -> Array:
        """Evaluate the observed information -∂²ℓ/∂β∂β'.

        Args:
            coef: all coefficients, on the link scale.

        Returns:
            A matrix of shape (p, p).

        Examples:
            >>> model = gj.Model(gj.families.poisson(), np.ones(4), [1, 2, 4, 5])
            >>> print(np.array(model.observed_information([0.0])).round(3))
            [[4.]]
        """
        return self._at(Objective.observed_information, coef)

    def expected_information(self, coef: Any) -> Array:
        """Evaluate the Fisher information, which is the expectation of the observed one.

        Args:
            coef: all coefficients, on the link scale.

        Returns:
            A matrix of shape (p, p). It is NaN, with a warning, if it cannot be computed accurately.

        Examples:
            >>> model = gj.Model(gj.families.poisson(), np.ones(4), [1, 2, 4, 5])
            >>> print(np.array(model.expected_information([0.0])).round(3))
            [[4.]]
        """
        require_expected_information(self._problem, "Model.expected_information")
        information = self._at(Objective.expected_information, coef)
        if not is_traced(information) and np.isnan(information).any():
            warn("The expected information does not exist here, or could not be computed accurately.", AccuracyWarning)
        return information

    def fit(self, **options: Any) -> Fit:
        """Fit the model by maximum likelihood.

        Args:
            options: those of `fit`.

        Returns:
            A `Fit`.

        Examples:
            >>> model = gj.Model(gj.families.poisson(), np.ones(4), [1, 2, 4, 5])
            >>> model.fit(method="irls")
            Fit(poisson, CONVERGED: x0=1.09861)
        """
        return fit_problem(self.family, self._unpadded, self._labels, **options)

    def __repr__(self) -> str:
        return f"Model({self.family.name}, {self._rows} rows, coefficients {', '.join(self.names)})"


def problem_of(model: Model) -> Problem:
    """Return the padded problem inside a model, for the package's functions that users hand a model to."""
    return model._problem


def require_concrete_model(model: Any, what: str) -> None:
    """Raise an error that names the function `what` unless this is a model of concrete data."""
    if not isinstance(model, Model) or is_traced(problem_of(model)):
        raise InputError(f"{what} takes a gj.Model(family, X, y) of concrete data first, not {model!r}.")
