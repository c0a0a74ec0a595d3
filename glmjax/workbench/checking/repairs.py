"""Names the likely slip, by trying small changes until one makes the function a density.

These are only hints, so a fixed grid serves to integrate.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from glmjax.backend.traced import traced_by_row
from glmjax.jaxtools.compat import run_equation
from glmjax.jaxtools.programs import run_program
from glmjax.jaxtools.values import float_type
from glmjax.likelihood.density import Density
from glmjax.likelihood.expectations.expectation import ACCURACY
from glmjax.likelihood.properties.probing import on_arrays
from glmjax.workbench.checking.settings import TrialSettings

_NODES, _MOST_TERMS, _CLOSE = 2001, 60, 3e-3
_FACTORS = {-1.0: "has the wrong sign", 0.5: "should be halved", 2.0: "should be doubled"}
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**"}
_SUPPORTS = {
    "'real'": (-np.inf, np.inf, False),
    "'positive'": (0, np.inf, False),
    "'unit'": (0, 1, False),
    "'count'": (0, np.inf, True),
    "'binary'": (0, 1, True),
    "gj.Integers(1, None)": (1, np.inf, True),
    "gj.Integers(None, None)": (-np.inf, np.inf, True),
    "gj.Interval(1, None)": (1, np.inf, False),
    "gj.Interval(-1, 1)": (-1, 1, False),
    "gj.Interval(-pi, pi)": (-np.pi, np.pi, False),
}


def _grid(low: Any, high: Any, discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of a fixed rule over a support. The bounds are scalars or columns."""
    if discrete:
        y = np.where(np.isfinite(low), low, np.minimum(high - _NODES + 1, -(_NODES // 2))) + np.arange(_NODES)
        return y, (y <= high) * 1.0
    x, step = np.linspace(-1, 1, _NODES, retstep=True)
    if np.isinf(low).all() and np.isinf(high).all():
        return np.sinh(10 * x), 10 * step * np.cosh(10 * x)
    t, weights = np.sinh(4.2 * x), 4.2 * step * np.cosh(4.2 * x)
    if np.isfinite(high - low).all():
        return low + (high - low) / (1 + np.exp(-t)), weights * (high - low) / (2 + 2 * np.cosh(t))
    return (low + np.exp(t) if np.isfinite(low).all() else high - np.exp(t)), weights * np.exp(t)


def _terms(density: Density) -> list[tuple[int, int]]:
    """The operands of sums and differences, each as the places of its equation and of itself."""
    return [
        (place, side)
        for place, equation in enumerate(density.program.jaxpr.eqns)
        if equation.primitive.name in ("add", "sub") and equation.outvars[0].aval.dtype == float_type()
        for side in (1, 0)
    ][-_MOST_TERMS:]


@traced_by_row
def _altered(density: Density, factors: tuple[Array, ...], y: Array, values: tuple[Array, ...]) -> Array:
    """Evaluate the function with every term multiplied by its factor."""
    equations = density.program.jaxpr.eqns
    places = {(id(equations[place]), side): index for index, (place, side) in enumerate(_terms(density))}

    def scaled(equation: Any, operands: list[Any]) -> list[Any]:
        indices = (places.get((id(equation), side)) for side in range(len(operands)))
        return run_equation(equation, [x if i is None else x * factors[i] for i, x in zip(indices, operands)])

    return jnp.asarray(run_program(density.program, (y, *values), scaled)[0])


def _written(density: Density, variable: Any, depth: int = 4, nested: bool = False) -> str:
    """A value of the traced function, much as the user wrote it."""
    jaxpr = density.program.jaxpr
    if isinstance(variable, Literal) or variable in jaxpr.constvars:
        value = (
            variable.val if isinstance(variable, Literal) else density.program.consts[jaxpr.constvars.index(variable)]
        )
        return f"{np.asarray(value, float).item():.4g}" if np.size(value) == 1 else "[...]"
    if variable in jaxpr.invars:
        return ("y", *density.inputs)[jaxpr.invars.index(variable)]
    equation = next((equation for equation in jaxpr.eqns if variable in equation.outvars), None)
    if equation is None or depth == 0:
        return "..."
    name = equation.primitive.name
    if name == "convert_element_type":
        return _written(density, equation.invars[0], depth, nested)
    infix = name in (*_OPERATORS, "neg", "integer_pow")
    parts = [_written(density, operand, depth - 1, infix) for operand in equation.invars]
    if name in _OPERATORS:
        return ("({} {} {})" if nested else "{} {} {}").format(parts[0], _OPERATORS[name], parts[1])
    if infix:
        return f"-{parts[0]}" if name == "neg" else f"{parts[0]}**{equation.params['y']}"
    return f"{equation.params.get('name', name)}({', '.join(parts)})"


class Search:
    """A search for the change that mends a density. Each method returns the slip in words, or an empty string."""

    def __init__(self, settings: TrialSettings) -> None:
        self.settings, self.density = settings, settings.row.density
        self.low, self.high = (end[:, None] for end in settings.bounds())
        self.y, self.weights = _grid(self.low, self.high, self.density.support.discrete)
        self.ones = np.ones(len(_terms(self.density)), float_type())

    def _loglik(self, y: Any, factors: np.ndarray | None = None) -> np.ndarray:
        values = tuple(self.settings.values[name][:, None] for name in self.density.inputs)
        return on_arrays(_altered, self.density, tuple(self.ones if factors is None else factors), y, values)

    @staticmethod
    def _mass(loglik: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.nansum(np.exp(loglik) * weights, axis=1)

    @staticmethod
    def _is_one(mass: np.ndarray) -> bool:
        # The grid may be too coarse for a setting or two.
        return bool((np.abs(mass - 1) < _CLOSE).mean() > 0.7)

    def _mends(self, mass: np.ndarray) -> bool:
        """Tell whether a change makes the mass 1. A slip too small for the grid to see is mended by none."""
        return self._is_one(mass) and not self._is_one(self._mass(self._loglik(self.y), self.weights))

    def other_support(self) -> str:
        masses = {}
        for name, (low, high, discrete) in _SUPPORTS.items():
            y, weights = _grid(low, high, discrete)
            masses[name] = self._mass(self._loglik(y), weights)
        masses = {"gj.Interval(0, None, atom=0)": masses["'positive'"] + np.exp(self._loglik(0.0)[:, 0])} | masses
        found = next((name for name, mass in masses.items() if self._mends(mass)), None)
        if found is None:
            return ""
        return f"the wrong support: the mass is 1 with support={found}. If it is meant to be cut, use truncated."

    def term_in_y(self) -> str:
        loglik = self._loglik(self.y)
        for words, term in self._terms_in_y():
            mass = self._mass(loglik + term, self.weights)
            if self._mends(mass):
                return f"a lost {words}."
            typical = np.median(mass)
            if self._mends(mass / typical) and len(mass) > 3:
                return f"a lost {words}, and {constant(np.log(typical))}."
        return ""

    def _terms_in_y(self) -> Iterator[tuple[str, np.ndarray]]:
        from scipy.special import gammaln

        y, high = self.y, self.high
        if self.density.support.discrete:
            yield "term: subtract gammaln(y + 1), the log of y!", -gammaln(y + 1)
            ways = gammaln(high + 1) - gammaln(y + 1) - gammaln(high - y + 1)
            yield "term: add the log of the binomial coefficient", ways
            return
        for power in (-1, 1, -0.5, -1.5, -2):
            yield f"Jacobian or power of y: add {power:g} * log(y)", power * np.log(y)
        yield "Jacobian: subtract log(1 - y)", -np.log1p(-y)
        yield "Jacobian: subtract log(1 + y)", -np.log1p(y)
        yield "Jacobian: subtract log(y * (1 - y))", -np.log(y * (1 - y))

    def wrong_factor(self) -> str:
        for factor, words in _FACTORS.items():
            # From the outermost term inward.
            for index, (place, side) in reversed(list(enumerate(_terms(self.density)))):
                factors = self.ones.copy()
                factors[index] = factor
                if self._mends(self._mass(self._loglik(self.y, factors), self.weights)):
                    term = _written(self.density, self.density.program.jaxpr.eqns[place].invars[side])
                    return f"the term {term} {words}."
        return ""


def constant(log_mass: float) -> str:
    """What to add to the function, with the constant's name if it is a well-known one."""
    named = {"log(2 * pi) / 2": np.log(2 * np.pi) / 2, "log(2 * pi)": np.log(2 * np.pi), "log(pi)": np.log(np.pi)}
    named |= {"log(pi) / 2": np.log(np.pi) / 2, "log(2)": np.log(2), "log(2) / 2": np.log(2) / 2}
    size = next((name for name, x in named.items() if abs(abs(log_mass) - x) < 1e-3), f"{abs(log_mass):.6g}")
    return f"{'subtract' if log_mass > 0 else 'add'} {size}"


def term_in_parameters(settings: TrialSettings, log_mass: np.ndarray) -> str:
    """The log of the mass as one or two simple terms, if it is."""
    from scipy.special import gammaln

    terms: dict[str, np.ndarray] = {}
    for name, x in settings.values.items():
        terms |= {f"log({name})": np.log(x), name: x, f"log(1 - {name})": np.log1p(-x), f"gammaln({name})": gammaln(x)}
        terms |= {f"1 / {name}": 1 / x, f"{name}**2": x**2, f"log(1 - exp(-{name}))": np.log(-np.expm1(-x))}
    terms = {name: x for name, x in terms.items() if len(x) > 5 and np.isfinite(x).all() and np.ptp(x) > 0}
    for names in (*combinations(terms, 1), *combinations(terms, 2)):
        design = np.column_stack([*(terms[name] for name in names), np.ones_like(log_mass)])
        *slopes, intercept = solution = np.linalg.lstsq(design, log_mass)[0]
        if np.abs(design @ solution - log_mass).max() < min(10 * ACCURACY, 1e-3 * np.ptp(log_mass)):
            mends = [f"{'subtract' if x > 0 else 'add'} {abs(x):.4g} * {name}" for x, name in zip(slopes, names)]
            mends += [constant(intercept)] if abs(intercept) > 1e-3 else []
            return f"a lost term or a wrong power: {' and '.join(mends).replace(' 1 * ', ' ')} for a mass of 1."
    return ""
