"""Holds hand-written derivatives against automatic ones."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax.errors import InputError
from glmjax.fitting.model import Model, evaluate, problem_of, require_concrete_model
from glmjax.jaxtools.values import as_floats
from glmjax.likelihood.density import Known
from glmjax.likelihood.differentiation import Derivatives, Predictors
from glmjax.likelihood.expectations.expectation import ACCURACY
from glmjax.model.blocks import Block
from glmjax.model.censoring import is_censored
from glmjax.model.inputs.arrays import as_numbers
from glmjax.model.objective import Objective
from glmjax.workbench.report import Finding, Report, first_line

_POINTS = 6
_METHODS = {"score": "score", "observed": "observed_information", "expected": "expected_information"}

Formula = Callable[[np.ndarray], Any]


def compare(
    model: Model,
    *,
    score: Formula | None = None,
    observed: Formula | None = None,
    expected: Formula | None = None,
    at: Any = None,
) -> Report:
    """Check a hand-derived score and informations against autodiff.

    Each formula is a NumPy or JAX function of the coefficients β. Give any of the three.

    Args:
        model: the `Model` that the formulas describe.
        score: the gradient ∂ℓ/∂β of the log-likelihood.
        observed: the observed information -∂²ℓ/∂β∂βᵀ.
        expected: the expected information.
        at: coefficients to compare at, one point a row. By default, the maximum and seeded points around it.

    Returns:
        A report to print, with `.ok`. It shows the worst entry, and names the slip if it is a usual one.

    Examples:
        >>> X, y = np.vander(np.arange(4.0), 2), np.array([1, 2, 4, 5])
        >>> gj.compare(gj.Model(gj.families.poisson(), X, y), score=lambda b: X.T @ (y - np.exp(X @ b))).ok
        True
    """
    formulas = {name: f for name, f in zip(_METHODS, (score, observed, expected)) if f is not None}
    require_concrete_model(model, "compare")
    if not formulas or not all(map(callable, formulas.values())):
        raise InputError("compare needs at least one of score=, observed= and expected=, each a function of coef.")
    points = _around_the_maximum(model) if at is None else _given_points(model, at)
    return Report(model.family.name, tuple(_check(model, name, f, points) for name, f in formulas.items()))


def _given_points(model: Model, at: Any) -> np.ndarray:
    points = np.atleast_2d(np.asarray(as_numbers(at, "at"), float))
    if not points.size or not all(np.isfinite(model.loglik(point)) for point in points):
        raise InputError("at must hold coefficients at which the log-likelihood is finite, one point a row.")
    return points


def _quiet_fit(model: Model, **options: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return model.fit(**options)


def _around_the_maximum(model: Model) -> np.ndarray:
    """Choose points around the maximum, at which itself any multiple of the score is right."""
    fit = _quiet_fit(model)
    centre = np.nan_to_num(np.asarray((fit if fit.converged else _quiet_fit(model, max_iter=0)).coef, float))
    curvature = np.abs(np.diagonal(model.observed_information(centre)))
    with np.errstate(all="ignore"):
        # Each row moves by a fraction of its own standard deviation, however many rows there are.
        reach = 0.4 * np.sqrt(fit.nobs * np.nan_to_num(float(fit.dispersion), nan=1) / curvature / len(centre))
    reach = np.where(np.isfinite(reach) & (reach > 1e-6 * np.abs(centre)), reach, 0.1 * (np.abs(centre) + 0.1))
    points = [centre]
    for step in reach * np.random.default_rng(0).normal(size=(_POINTS - 1, len(centre))):
        # Twice the step must be in range too, which keeps the point clear of an edge.
        fractions = (f for f in 0.5 ** np.arange(30) if np.isfinite(model.loglik(centre + 2 * f * step)))
        points.append(centre + next(fractions, 0) * step)
    return np.array(points)


def _automatic(model: Model, name: str, points: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        return np.array([getattr(model, _METHODS[name])(point) for point in points], float)


def _by_hand(formula: Formula, point: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        try:
            return np.asarray(formula(point.copy()), float)
        except AttributeError:
            return np.asarray(formula(jnp.asarray(point)), float)  # type: ignore[arg-type]


def _units(values: np.ndarray) -> np.ndarray:
    """The size against which each entry's error counts. It does not depend on the scales of the columns."""
    if values.ndim == 2:
        units = np.broadcast_to(np.abs(values).max(0), values.shape)
    else:
        root = np.sqrt(np.abs(np.diagonal(values, axis1=1, axis2=2)))
        units = np.maximum(root[:, :, None] * root[:, None], np.abs(values))
    return np.where(units > 0, units, 1)


def _errors(own: np.ndarray, right: np.ndarray, units: np.ndarray | None = None) -> np.ndarray:
    return np.nan_to_num(np.abs(own - right) / (_units(right) if units is None else units), nan=np.inf)


def _check(model: Model, name: str, formula: Formula, points: np.ndarray) -> Finding:
    right = _automatic(model, name, points)
    usable = np.isfinite(right).reshape(len(points), -1).all(1)
    if not usable.any():
        return Finding(name, False, "glmjax could not compute it at any point. Run gj.check_family.")
    points, right = points[usable], right[usable]
    # The formula is the user's, so any error may come out of it.
    try:
        own = np.array([_by_hand(formula, point) for point in points])
    except Exception as error:
        return Finding(name, False, f"The function raised {first_line(error)}")
    if own[0].squeeze().shape != right[0].squeeze().shape:
        text = f"It has shape {own.shape[1:]}, but must have shape {right.shape[1:]}, for {', '.join(model.names)}."
        return Finding(name, False, text, slip="a sum over the rows is missing, or a parameter is left out.")
    own, units = own.reshape(right.shape), _units(right)
    if name == "score":
        # Given only the maximum, the score is all rounding, so its standard deviation sets the size.
        curvature = np.diagonal(_automatic(model, "observed", points), axis1=1, axis2=2)
        units = np.fmax(units, 1e-3 * np.sqrt(np.abs(curvature)) * (len(points) < _POINTS))
    errors = _errors(own, right, units)
    if errors.max() <= ACCURACY:
        return Finding(name, True, f"It agrees with autodiff at {len(points)} points, to {errors.max():.0e}.")
    worst = np.unravel_index(errors.argmax(), errors.shape)
    text = (
        f"The worst entry is {_entry(model, worst[1:])}: {own[worst]:.8g} by hand and {right[worst]:.8g} by autodiff, "
        f"at coef = [{', '.join(f'{x:.6g}' for x in points[worst[0]])}]."
    )
    return Finding(name, False, text, slip=_slip(model, name, points, own, right))


def _entry(model: Model, index: Any) -> str:
    return f"[{', '.join(model.names[j] for j in index)}]"


def _factor(own: np.ndarray, right: np.ndarray, units: np.ndarray) -> float | None:
    """The constant c with own = c × right, if there is one."""
    with np.errstate(all="ignore"):
        factor = np.sum(own * right / units**2) / np.sum((right / units) ** 2)
        return float(factor) if own.size > 1 and _errors(own / factor, right, units).max() <= ACCURACY else None


def _slip(model: Model, name: str, points: np.ndarray, own: np.ndarray, right: np.ndarray) -> str:
    if not np.isfinite(own).all():
        return "it overflows, or divides by zero."
    units = _units(right)
    if factor := _factor(own, right, units):
        return _factor_in_words(model, name, factor)
    for words, other in _near_misses(model, name, points):
        if factor := _factor(own, other, _units(other)):
            return f"{words}." if _near(factor, 1) else f"{words}, and {_factor_in_words(model, name, factor)}"
    wrong = _errors(own, right).max(0) > ACCURACY
    if not wrong.all():
        listed = [index for index in np.argwhere(wrong) if index[0] <= index[-1] or not wrong[tuple(index[::-1])]]
        entries = ", ".join(_entry(model, index) for index in listed[:6]) + ", ..." * (len(listed) > 6)
        if not own[:, wrong].any():
            return f"{entries} left at zero. The other entries are right."
        factor = _factor(own[:, wrong], right[:, wrong], units[:, wrong])
        return f"only in {entries}" + (f": {_factor_in_words(model, name, factor)}" if factor else ".")
    if all(_factor(*at_point) for at_point in list(zip(own, right, units))[1:]) and len(points) > 1:
        return "a factor that changes with the coefficients, such as a free dispersion or the link's derivative."
    return ""


def _near(x: float, target: float) -> bool:
    return abs(x - target) <= 100 * ACCURACY * abs(target)


def _factor_in_words(model: Model, name: str, factor: float) -> str:
    if _near(factor, -1):
        meant = "gradient of the log-likelihood, not of a loss" if name == "score" else "negative of the Hessian"
        return f"the sign. It is the {meant}."
    problem, size = problem_of(model), abs(factor)
    causes = {"a mean over the rows is taken for their sum": 1 / problem.nobs}
    if problem.weights is not None:
        causes["the weights are left out"] = 1 / np.max(problem.weights)
    marked = model.family.dispersion
    if problem.profiled:
        causes["it divides by the estimated dispersion, which a Model takes as 1"] = 1 / _quiet_fit(model).dispersion
    for known, values in problem.known.items():
        value = np.ravel(values)[0]
        if known == marked:
            causes[f"the dispersion, {value:g}, is left out"] = value
        elif value:
            causes |= {f"{known}**{k} is left out": 1 / value**k for k in (2, 1, -1, -2)}
    cause = next((f": {words.replace('**1 ', ' ')}" for words, x in causes.items() if _near(size, float(x))), "")
    return f"a constant factor. It is {factor:.6g} times the right value{cause}."


def _near_misses(model: Model, name: str, points: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """What the formula would give after each usual slip."""
    problem, right = problem_of(model), getattr(Objective, _METHODS[name])

    def altered(quantity: Any = right, **changes: Any) -> np.ndarray:
        other = replace(problem, **changes)
        with warnings.catch_warnings(action="ignore"):
            return np.array([evaluate(quantity, other, as_floats(point)) for point in points], float)

    if name != "score" and not is_censored(problem.likelihood):
        other = "observed" if name == "expected" else "expected"
        yield f"this is the {other} information, not the {name}", _automatic(model, other, points)
    weights = np.asarray(problem.weights)
    yield "the weights are left out", altered(weights=np.sign(weights))
    yield "the weights are squared", altered(weights=weights**2)
    yield "the frequencies are left out", altered(frequencies=None)
    yield "the offset is left out", altered(offsets=jax.tree.map(np.zeros_like, problem.offsets))
    for known, values in problem.known.items():
        words = "the dispersion" if known == model.family.dispersion else known
        yield f"{words} is left out", altered(known=problem.known | {known: np.ones_like(values)})
    if name != "expected":
        unlinked = _score_without_link if name == "score" else _information_without_link
        yield "the chain rule stops at the parameter: the link's derivative is left out", altered(unlinked)


def _without_link(objective: Objective, coef: Array) -> tuple[Block, Derivatives]:
    row, block = objective.likelihood, objective.blocks.gathered()

    def derivatives(y: Array, eta: Predictors, known: Known) -> Derivatives:
        return replace(row, linked=False).derivatives(y, tuple(row.parameters(eta).values()), known)

    return block, block.map(derivatives, block.predictors(coef))


def _score_without_link(objective: Objective, coef: Array) -> Array:
    block, derivatives = _without_link(objective, coef)
    return block.vector(derivatives.score)


def _information_without_link(objective: Objective, coef: Array) -> Array:
    block, derivatives = _without_link(objective, coef)
    return block.matrix(derivatives.information)
