"""Penalties on the coefficients."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params

from glmjax.errors import unknown_choice
from glmjax.likelihood.program import digest, equations, float_type, literal_value, run_equation, trace


@dataclass(frozen=True)
class _Code:
    """A traced penalty, equal to any other that differs only in its numbers: a path of λ compiles once."""

    key: Hashable
    jaxpr: Any = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Penalty:
    """A user's function with the numbers that it reads, or Jeffreys' prior where `code` is None.

    `scale` is the dispersion: the solvers work with φ times the log-likelihood.
    """

    numbers: tuple[Any, ...]
    scale: Any
    code: _Code | None = field(metadata={"static": True})

    def __call__(self, coef: Array) -> Array:
        assert self.code is not None
        jaxpr, numbers = self.code.jaxpr, iter(self.numbers)
        values = dict(zip(jaxpr.constvars, numbers)) | {jaxpr.invars[0]: coef}

        def read(atom: Any) -> Any:
            return next(numbers) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            values.update(zip(equation.outvars, run_equation(equation, list(map(read, equation.invars)))))
        return read(jaxpr.outvars[0])


def as_penalty(penalty: str | Callable[[Array], Array] | None, size: int, scale: Any) -> Penalty | None:
    """Trace a penalty anew for each fit, so that it is never stale and may close over traced values."""
    if penalty is None:
        return None
    if not callable(penalty):
        if not isinstance(penalty, str) or penalty != "jeffreys":
            raise unknown_choice("penalty", penalty, ["jeffreys", "a function of coef"])
        return Penalty((), scale, None)
    program = trace(penalty, [(size,)], "The penalty")
    jaxpr = program.jaxpr
    atoms = [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]
    literals = [literal_value(atom) for atom in atoms if isinstance(atom, Literal)]
    places = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars, *_results(jaxpr)])}
    key = (
        tuple(None if isinstance(atom, Literal) else places[atom] for atom in atoms),
        tuple((equation.primitive.name, _settings(equation)) for equation in jaxpr.eqns),
        getattr(penalty, "__code__", None),
        float_type(),
    )
    return Penalty((*program.consts, *literals), scale, _Code(key, jaxpr))


def _results(jaxpr: Any) -> list[Any]:
    return [var for equation in jaxpr.eqns for var in equation.outvars]


def _settings(equation: Any) -> Hashable:
    """An equation's fixed settings, with the code and numbers of what it calls."""
    inner = list(jaxprs_in_params(equation.params))
    if not inner:
        return str(equation.params)
    numbers = [a.val for called in inner for e in equations(called) for a in e.invars if isinstance(a, Literal)]
    constants = [constant for value in equation.params.values() for constant in getattr(value, "consts", ())]
    return str(equation), digest(*numbers, *constants)
