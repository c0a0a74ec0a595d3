"""The formulas that autodiff evaluates, written out to hold against a textbook."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, Any

import numpy as np

from glmjax.errors import AccuracyWarning, InputError, import_extra, warn
from glmjax.likelihood.family import Family
from glmjax.model.inputs.building import require_family

if TYPE_CHECKING:
    import sympy as sp


@dataclass(frozen=True, repr=False)
class Derivation:
    """The formulas that `derive` finds for one observation, in SymPy symbols named as the function's arguments.

    Attributes:
        name: the family's.
        parameters: the free parameters, in the order of the score and the informations.
        loglik: the log-likelihood.
        score: its gradient, as a column.
        observed_information: its negative Hessian.
        expected_information: the mean of that. An entry with no closed form is left as E(...).
        mean: E[y], or None unless a score is linear in y.
        variance_function: Var[y] divided by a marked dispersion, or None likewise.
        irls_weight: the expected information of the first parameter's linear predictor `eta`, or None.
        error: the largest gap found from autodiff.

    Examples:
        >>> gj.derive(gj.families.poisson()).variance_function
        mean
    """

    name: str
    parameters: tuple[str, ...]
    loglik: "sp.Expr"
    score: "sp.ImmutableMatrix"
    observed_information: "sp.ImmutableMatrix"
    expected_information: "sp.ImmutableMatrix"
    mean: "sp.Expr | None"
    variance_function: "sp.Expr | None"
    irls_weight: "sp.Expr | None"
    error: float

    def _lines(self) -> Iterator[tuple[str, "sp.Expr | None"]]:
        names = self.parameters
        yield "log-likelihood", self.loglik
        yield from ((f"score [{name}]", entry) for name, entry in zip(names, self.score))
        for kind, matrix in (("observed", self.observed_information), ("expected", self.expected_information)):
            for i, j in combinations_with_replacement(range(len(names)), 2):
                yield f"{kind} information [{names[i]}, {names[j]}]", matrix[i, j]
        yield "mean", self.mean
        yield "variance function", self.variance_function
        yield "IRLS weight", self.irls_weight

    def _remark(self) -> str:
        return f"Largest gap from autodiff: {self.error:.0e}."

    def __repr__(self) -> str:
        from glmjax.workbench.symbolic.printing import as_text

        return as_text(f"{self.name}, one observation", self._lines(), self._remark())

    def _repr_latex_(self) -> str:
        from glmjax.workbench.symbolic.printing import as_latex

        return as_latex(self._lines(), self._remark())


def derive(family: Family, *, known: Mapping[str, Any] | Iterable[str] | str | None = None) -> Derivation:
    """Write out a family's score and information as formulas, checked against autodiff. It needs SymPy.

    Expectations follow from E[score] = 0, with no integral.

    Args:
        family: the family.
        known: parameters to hold fixed. A list of names keeps them as symbols, and a dict gives them, or other
            arguments, a number (None keeps the symbol).

    Returns:
        A `Derivation`, which prints as text or, in a notebook, as mathematics.

    Examples:
        >>> gj.derive(gj.families.weibull(), known=["shape"]).expected_information[0, 0]
        shape**2/scale**2
    """
    sympy = import_extra("sympy", "symbolic")
    from glmjax.workbench.symbolic.simplification import tidy
    from glmjax.workbench.symbolic.working import Working

    require_family(family)
    if family._vectors:
        raise InputError(f"derive works on scalar parameters, but {next(iter(family._vectors))!r} is a Vector.")
    held = _read_known(family, known)
    free = tuple(name for name in family.parameters if name not in held)
    if not free:
        raise InputError(f"known= holds every parameter of {family.name} fixed. Leave one free.")
    fixed = {name: value for name, value in held.items() if value is not None}
    working = Working(family, free, fixed)

    mean, variance = working.moments()
    if variance is not None and family.dispersion is not None:
        variance = tidy(variance / working.argument(family.dispersion))
    what, error = max(working.errors.items(), key=lambda item: item[1])
    if error > working.evidence.tolerance:
        warn(
            f"The formula for the {what} of {family.name} differs from autodiff by {error:.0e}. Do not rely on it: "
            "the function may have a custom derivative that is wrong, or lose digits as it is written.",
            AccuracyWarning,
        )

    def plain(formula: Any) -> Any:
        if formula is None:
            return None
        formula = formula.xreplace({symbol: sympy.Symbol(symbol.name) for symbol in formula.free_symbols})
        return formula.replace(sympy.log, lambda x: sympy.loggamma(*x.args) if x.func == sympy.gamma else sympy.log(x))

    matrices = (sympy.ImmutableMatrix(entries) for entries in (working.score, working.observed, working.expected))
    formulas = (working.loglik, *matrices, mean, variance, working.irls_weight())
    loglik, score, observed, expected, mean, variance, weight = map(plain, formulas)
    return Derivation(family.name, free, loglik, score, observed, expected, mean, variance, weight, error)


def _read_known(family: Family, known: Mapping[str, Any] | Iterable[str] | str | None) -> dict[str, float | None]:
    known = [known] if isinstance(known, str) else known or ()
    held: dict[str, float | None] = {}
    for key, value in known.items() if isinstance(known, Mapping) else dict.fromkeys(known).items():
        name = str(key)
        family._require_names([name])
        if value is None or str(value) == name:
            held[name] = None
        elif np.ndim(value) == 0 and (np.asarray(value).dtype.kind in "biuf" or getattr(value, "is_number", False)):
            held[name] = float(value)
        else:
            raise InputError(f"derive takes one number for {name!r}, or None to keep it as a symbol, not {value!r}.")
    return held
