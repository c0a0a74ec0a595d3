"""Whether data can be fitted, as a flag inside compiled code. `checks.py` names the cause where it can raise."""

import jax
import numpy as np
from jax import Array

from glmjax.backend import xp
from glmjax.jaxtools.values import numpy_for
from glmjax.model.censoring import is_possible
from glmjax.model.problem import Problem


def are_counts(values: Array) -> Array:
    """Which values are whole and not negative, to within rounding."""
    return (values >= 0) & (abs(values - numpy_for(values).round(values)) <= 1e-7)


def needs_every_category(problem: Problem) -> bool:
    """Whether a category without observations leaves the estimate undefined. A penalty may fill the gap."""
    if problem.likelihood.density.censored:
        return False  # A censored response does not say which category was observed.
    return problem.likelihood.is_categorical and (problem.penalty is None or bool(problem.layout.ordered))


def category_totals(problem: Problem) -> Array:
    """The summed weights of the observations at each point of a finite support."""
    weights = 1.0 if problem.weights is None else problem.copies * problem.weights
    return xp.where(problem.y == np.array(problem.layout.points)[:, None], weights, 0).sum(1)


def responses_are_valid(problem: Problem) -> Array:
    """Whether all but the designs can be fitted. Their faults show by themselves as NaN in the information."""
    good = is_possible(problem.likelihood.density, problem.y, problem.known)
    for values in jax.tree.leaves(problem.offsets):
        good &= xp.isfinite(values)
    for name, values in problem.known.items():
        if (name, problem.likelihood.density.censored) != ("upper", "interval"):
            good &= xp.isfinite(values)
    if problem.likelihood.density.censored in ("left", "right"):
        good &= (problem.known["event"] == 0) | (problem.known["event"] == 1)
    if problem.frequencies is not None:
        good &= are_counts(problem.frequencies)
    if problem.layout.points:
        good &= problem.y == xp.round(problem.y)
    if needs_every_category(problem):
        good &= (category_totals(problem) > 0).all()
    if problem.weights is None:
        return good.all()
    weights = problem.weights
    return ((good & (weights > 0) & (weights < xp.inf)) | (weights == 0)).all() & (weights > 0).any()


def is_valid(problem: Problem) -> Array:
    """Whether all of the data can be fitted."""
    valid = responses_are_valid(problem)
    for design in jax.tree.leaves(problem.designs):
        valid &= (xp.isfinite(design).all(1) | ~problem.present).all()
    return valid


def has_fractional_counts(problem: Problem) -> Array:
    """Whether a discrete family has been given a response that is not whole."""
    if not problem.likelihood.density.support.discrete:
        return xp.array(False)
    numpy = numpy_for(problem)
    y, present = numpy.asarray(problem.y), True if problem.weights is None else numpy.asarray(problem.weights) > 0
    y = numpy.where(present & numpy.isfinite(y), y, 0)
    return (numpy.abs(y - numpy.round(y)) > 1e-7).any()
