"""Each row's prediction or its slope, with the gradient in the coefficients that the delta method needs.

A prediction m depends on a column x through the linear predictors η = Xb + offset and the known values k. With primes
for derivatives in x,

    m′ = Σⱼ (∂m/∂ηⱼ) ηⱼ′ + (∂m/∂k) k′        ∂m′/∂bⱼ = (∂m/∂ηⱼ) Xⱼ′ + (∂m/∂ηⱼ)′ Xⱼ

A mean may be an integral, which has first derivatives in η only. So (∂m/∂ηⱼ)′ and ∂m/∂k are central differences.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from glmjax import tolerances
from glmjax.backend.execution import run
from glmjax.inference.estimate import Estimate
from glmjax.inference.prediction import Quantity, with_slopes
from glmjax.likelihood.vectors import whole
from glmjax.linalg.sparse import concrete_matrix
from glmjax.model.inputs.building import by_element, padded
from glmjax.model.problem import Problem

Matrix: TypeAlias = np.ndarray | sparse.sparray


class Sensitivity(NamedTuple):
    """Some numbers for each row, with their gradients.

    Attributes:
        values: of shape (rows, numbers).
        gradients: for each linear predictor some pairs (u, X), where u is like `values`. The gradient of a number in
            that predictor's coefficients is the sum of u times the row of X.
    """

    values: np.ndarray
    gradients: list[list[tuple[np.ndarray, Matrix]]]

    def averaged(self, shares: sparse.csr_array) -> np.ndarray:
        """Average by the shares (groups, rows). Each average is followed by its gradient: (groups, numbers, 1 + p)."""

        def average(u: np.ndarray, design: Matrix) -> np.ndarray:
            sums = [(shares * column) @ design for column in u.T]
            return np.stack([each.toarray() if sparse.issparse(each) else each for each in sums], 1)

        parts = [sum(average(*pair) for pair in pairs) for pairs in self.gradients]
        return np.concatenate([(shares @ self.values)[..., None], *parts], -1)


def _predicted(problem: Problem, estimate: Estimate, new: Problem, quantity: Quantity) -> np.ndarray:
    """Predict, with the slopes in the predictors: (rows, numbers, 1 + k). These calls are no sign of a user's loop."""
    arrays = problem, estimate._replace(trace=None), padded(new)
    found = run(with_slopes, (quantity,), *arrays, numbers=new.numbers, in_a_search=True, sparse=new.is_sparse)
    return np.asarray(found)[: new.rows].reshape(new.rows, -1, 1 + len(new.designs))


def _matrices(problem: Problem) -> list[Matrix]:
    return [concrete_matrix(design, problem.rows) for design in problem.designs]


def of_prediction(problem: Problem, estimate: Estimate, new: Problem, quantity: Quantity) -> Sensitivity:
    """Predict some rows."""
    found = _predicted(problem, estimate, new, quantity)
    return Sensitivity(found[..., 0], [[(found[..., j], design)] for j, design in enumerate(_matrices(new), 1)])


def of_slope(
    problem: Problem,
    estimate: Estimate,
    new: Problem,
    quantity: Quantity,
    designs: Mapping[str, Matrix],
    offsets: Mapping[str, np.ndarray],
    known: Mapping[str, np.ndarray],
) -> Sensitivity:
    """Differentiate the prediction of some rows, given the derivatives of those of their inputs that move."""
    moving = [designs.get(whole(name)) for name in new.likelihood.free]
    by_predictor = by_element(new.likelihood.free, dict(offsets))
    rates = _predictors(problem, estimate, moving, [by_predictor.get(name) for name in new.likelihood.free], new.rows)
    found = _predicted(problem, estimate, new, quantity)
    slopes = found[..., 1:]
    # A predictor that stays still adds nothing, even where the slope in it is not finite.
    values = np.where(rates[:, None] == 0, 0, slopes * rates[:, None]).sum(-1)
    bends = np.zeros_like(slopes)
    if quantity.scale != "link":
        bends = _along_predictors(problem, estimate, new, quantity, rates)[..., 1:]
    for name, rate in known.items() if quantity.is_of_response else ():
        change = _along_known(problem, estimate, new, quantity, name) * rate[:, None, None]
        values, bends = values + change[..., 0], bends + change[..., 1:]
    gradients = [[(bends[..., j], design)] for j, design in enumerate(_matrices(new))]
    for j, design in enumerate(moving):
        if design is not None:
            gradients[j].append((slopes[..., j], design))
    return Sensitivity(values, gradients)


def _predictors(
    problem: Problem, estimate: Estimate, designs: list[Matrix | None], offsets: list[np.ndarray | None], rows: int
) -> np.ndarray:
    """Xb + offset, of shape (rows, predictors). What is None counts as zero."""
    coef, eta = np.where(estimate.aliased, 0, estimate.coef), np.zeros((rows, len(designs)))
    for j, (design, offset, part) in enumerate(zip(designs, offsets, problem.layout.slices)):
        if design is not None:
            eta[:, j] += design @ coef[part]
        if offset is not None:
            eta[:, j] += offset
    return eta


def _along_predictors(
    problem: Problem, estimate: Estimate, new: Problem, quantity: Quantity, rates: np.ndarray
) -> np.ndarray:
    """Differentiate `_predicted` as the predictors move at these rates, by a step that is small for each of them."""
    fitted = _predictors(problem, estimate, list(_matrices(problem)), list(problem.offsets), problem.rows)
    if problem.weights is not None:
        fitted = fitted[np.asarray(problem.weights) > 0]
    eta = _predictors(problem, estimate, list(_matrices(new)), list(new.offsets), new.rows)
    scale = np.fmax(np.ptp(fitted, axis=0), tolerances.visible() ** 0.5 * abs(eta))
    low, high = np.transpose(problem.traits.ranges)
    room = np.minimum(eta - low, high - eta)
    scale = np.where(room > 0, np.minimum(scale, room), scale)
    speed = (abs(rates) / np.where(scale > 0, scale, 1)).max(1, keepdims=True)
    step = tolerances.difference_step() / np.where(speed > np.finfo(float).tiny ** 0.5, speed, 1)

    def moved(shifts: np.ndarray) -> np.ndarray:
        offsets = tuple(shift if own is None else own + shift for own, shift in zip(new.offsets, shifts.T))
        return _predicted(problem, estimate, replace(new, offsets=offsets), quantity)

    return (moved(step * rates) - moved(-step * rates)) / (2 * step[..., None])


def _along_known(problem: Problem, estimate: Estimate, new: Problem, quantity: Quantity, name: str) -> np.ndarray:
    """Differentiate `_predicted` in a known value. The end of a discrete support moves by a whole step."""
    value, support = new.known[name], problem.likelihood.density.support

    def moved(shift: np.ndarray | float) -> np.ndarray:
        return _predicted(problem, estimate, replace(new, known={**new.known, name: value + shift}), quantity)

    if support.discrete and name in (support.low, support.high):
        return moved(1.0) - moved(0.0)
    size = np.where(np.isfinite(value), abs(value), 0)
    step = tolerances.difference_step() * np.where(size > 0, size, size.mean() or 1)
    return (moved(step) - moved(-step)) / (2 * step[:, None, None])
