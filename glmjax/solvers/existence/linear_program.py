"""Decides by linear programming whether the maximum likelihood estimate exists."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax import Array

from glmjax.backend import xp
from glmjax.backend.execution import run
from glmjax.errors import InputError
from glmjax.jaxtools.values import is_traced
from glmjax.likelihood.family import Family
from glmjax.model.basis import find_basis, in_basis
from glmjax.model.inputs.building import build_problem, padded
from glmjax.model.inputs.checks import check_designs, check_responses
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.solvers.existence.recession import clean_direction, constraints_of_rows, row_limits, standardise
from glmjax.solvers.start.guesses import RowGuess
from glmjax.tolerances import negligible


@dataclass(frozen=True)
class Existence:
    """The answer of `check_existence`. It is true if the maximum likelihood estimate exists.

    Attributes:
        exists: whether it does.
        direction: one along which the log-likelihood keeps rising. It is zero if the estimate exists.
        infinite: the signs of the direction.
        separated: which rows the direction fits ever better.
        names: the names of the coefficients.

    Examples:
        >>> X = [[1, 0], [1, 0], [1, 1], [1, 1]]
        >>> gj.check_existence(gj.families.poisson(), X, [2, 3, 0, 0]).separated
        array([False, False,  True,  True])
    """

    exists: bool
    direction: np.ndarray
    infinite: np.ndarray
    separated: np.ndarray = field(repr=False)
    names: tuple[str, ...] = field(repr=False)

    def __bool__(self) -> bool:
        return self.exists

    def __str__(self) -> str:
        if self.exists:
            return "The maximum likelihood estimate exists: no direction improves some rows and harms none."
        runaways = ", ".join(f"{name} → {'+' if s > 0 else '-'}inf" for name, s in zip(self.names, self.infinite) if s)
        rows = self.separated.sum()
        return f"The maximum likelihood estimate does not exist: {runaways}, fitting {rows} rows ever better."


def _constraints(problem: Problem) -> tuple[Array, ...]:
    basis = find_basis(problem, RowGuess(Objective(problem)).weights)
    objective = in_basis(problem, basis)
    limits = row_limits(objective, xp.zeros(problem.layout.size))
    rows, back = standardise(objective.blocks.gathered(), limits.informative)
    return (basis.matrix @ back, *constraints_of_rows(rows, limits.signs))


def _in_coefficients(back: Array, direction: Array) -> Array:
    # A row that gains too little to count as separated must not pin a coefficient down.
    return clean_direction(back, direction, xp.ones(len(back), bool))


def _solve(constraints: np.ndarray, goal: np.ndarray, tolerance: float) -> np.ndarray:
    from scipy.optimize import linprog

    # HiGHS drops entries below 1e-9, and can fail if the answer turns on them. In larger units it keeps them.
    for unit in (1, 2**10):
        options = {"primal_feasibility_tolerance": unit * tolerance, "dual_feasibility_tolerance": tolerance}
        result = linprog(
            -goal, -unit * constraints, np.zeros(len(constraints)), bounds=(-1, 1), method="highs", options=options
        )
        if result.status == 0:
            return result.x
    raise RuntimeError(f"The linear program of check_existence failed: {result.message}")


def _best_direction(constraints: np.ndarray, goal: np.ndarray) -> np.ndarray:
    """Maximise goal·d over the unit box with constraints·d ≥ 0. Rows join the program only once they are violated."""
    batch, tolerance = 50 * constraints.shape[1], max(1e-10, negligible() / 4)
    included = np.zeros(len(constraints), bool)
    included[:: max(1, len(constraints) // batch)] = True
    while True:
        direction = _solve(constraints[included], goal, tolerance)
        margins = np.where(included, 0, constraints @ direction)
        worst = np.argsort(margins)[:batch]
        if margins[worst[0]] >= -tolerance:
            return direction
        included[worst[margins[worst] < 0]] = True


def check_existence(
    family: Family, X: Any, y: Any, *, weights: Any = None, offset: Any = None, known: Mapping[str, Any] | None = None
) -> Existence:
    """Decide whether the maximum likelihood estimate exists, for a family with one linear predictor.

    The log-likelihood tells which rows keep improving as their predictor goes to +∞ or -∞. A linear program (SciPy's
    HiGHS) then looks for a direction that moves some of them that way and harms no row. Rows that overlap by less than
    about 1e-9 of the design's spread count as tied, and so as separated.

    Args:
        family: the family, with one free parameter.
        X: the design.
        y: the responses.
        weights: prior weights, as in `fit`.
        offset: added to the linear predictor.
        known: the function's other arguments, and the parameters to hold fixed.

    Returns:
        An `Existence`.

    Examples:
        >>> X = [[1, 0], [1, 0], [1, 1], [1, 1]]
        >>> print(gj.check_existence(gj.families.poisson(), X, [2, 3, 0, 0]))
        The maximum likelihood estimate does not exist: x1 → -inf, fitting 2 rows ever better.
    """
    problem, labels = build_problem(family, X, y, weights, offset, known)
    if is_traced(problem):
        raise InputError("check_existence needs concrete arrays. Under a JAX transformation, read the fit's status.")
    if len(problem.designs) > 1:
        raise InputError(
            f"check_existence decides for one linear predictor, but {', '.join(problem.likelihood.free)} are all free. "
            "Fix the others with known=, or read the fit's status."
        )
    check_responses(problem, labels, warn_of_fractions=False)
    check_designs(problem, labels)
    problem = problem.densified()
    back, free, constraints = (
        np.asarray(x, float) for x in run(_constraints, (), padded(problem), numbers=problem.numbers)
    )
    # Each round separates more rows, and the sum of directions separates them all.
    direction, separated, live = np.zeros(problem.layout.size), np.zeros(len(constraints), bool), constraints.any(1)
    while (waiting := live & ~separated).any():
        step = _best_direction(constraints[live], constraints[waiting].sum(0))
        gained = waiting & (constraints @ step > 10 * negligible())
        if not gained.any():
            break
        direction, separated = direction + step, separated | gained
    direction = np.asarray(run(_in_coefficients, (), back, free @ direction, numbers=back.size), float)
    names = labels.coefficient_names(problem.layout)
    if separated.any():
        direction = direction / np.abs(direction).max()
    return Existence(not separated.any(), direction, np.sign(direction).astype(int), separated[: problem.rows], names)
