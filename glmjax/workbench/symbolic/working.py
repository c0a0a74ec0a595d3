"""The score, the two informations and what follows from them, worked out for one family."""

import inspect
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations_with_replacement
from numbers import Real
from typing import Any

import numpy as np
import sympy as sp

from glmjax.errors import InputError
from glmjax.jaxtools.user_code import trace
from glmjax.likelihood.density import REQUIRED
from glmjax.likelihood.family import Family
from glmjax.workbench.symbolic.evidence import Evidence
from glmjax.workbench.symbolic.operations import exact
from glmjax.workbench.symbolic.simplification import in_statistics, is_zero, multipliers, tidy
from glmjax.workbench.symbolic.translation import Translation

E = sp.Function("E")


class Working:
    """The working, in symbols that know their signs. `errors` holds each formula's gap from autodiff."""

    def __init__(self, family: Family, free: Sequence[str], fixed: Mapping[str, float]) -> None:
        self.family, self.fixed = family, fixed
        self.names = self._symbolic_names(free)
        self.evidence = Evidence(family, self.names, free, fixed)
        response = next(iter(inspect.signature(family.function).parameters))
        if response.lstrip("_") not in (*self.names, ""):
            response = response.lstrip("_")  # the wrappers hide their y behind an underscore
        self.y = sp.Symbol(response, **_support_assumptions(family, self.evidence))
        others = [sp.Symbol(name, **self.evidence.sign(1 + place)) for place, name in enumerate(self.names)]
        self.symbols, self.theta = [self.y, *others], others[: len(free)]
        self.errors: dict[str, float] = {}

        function = partial(self._function, self.names)
        translation = Translation(function, self.symbols, f"The log-likelihood {family.name}")
        loglik = self._without_needless_cases(translation.expression)
        self.loglik = self._checked("log-likelihood", tidy(loglik), self.evidence.loglik)
        self.score = [
            self._checked("score", tidy(loglik.diff(parameter)), self.evidence.score[:, i])
            for i, parameter in enumerate(self.theta)
        ]
        # A score has mean zero only if its parameter leaves the support alone.
        self.moving = _meeting(self.y, translation.guards)
        self.kinked = _meeting(self.y, _kinks(loglik))
        self.observed, self.expected = sp.zeros(len(free)), sp.zeros(len(free))
        for i, j in combinations_with_replacement(range(len(free)), 2):
            forms = (tidy(-self.score[i].diff(self.theta[j])), tidy(-loglik.diff(self.theta[i], self.theta[j])))
            entry = min(forms, key=sp.count_ops)
            self._checked("observed information", entry, self.evidence.information[:, i, j])
            self.observed[i, j] = self.observed[j, i] = entry
            self.expected[i, j] = self.expected[j, i] = self._expected(i, j)

    def argument(self, name: str) -> sp.Expr:
        """A parameter's symbol, or the number at which it is held."""
        return exact(self.fixed[name]) if name in self.fixed else self.symbols[1 + self.names.index(name)]

    def _function(self, names: Sequence[str], y: Any, *values: Any) -> Any:
        return self.family.function(y, **dict(zip(names, values)), **self.fixed)

    def _symbolic_names(self, free: Sequence[str]) -> list[str]:
        """The free parameters, then all else that stays a symbol. A default that must be static keeps its value."""
        family = self.family
        required = [name for name, default in family.arguments.items() if default is REQUIRED]
        names = [name for name in dict.fromkeys([*free, *family.parameters, *required]) if name not in self.fixed]

        def require_traceable(names: list[str]) -> None:
            trace(partial(self._function, names), [()] * (1 + len(names)), f"The log-likelihood {family.name}")

        require_traceable(names)
        for name, default in family.arguments.items():
            if isinstance(default, Real) and np.isfinite(float(default)) and name not in self.fixed:
                try:
                    require_traceable([*names, name])
                except (InputError, TypeError):
                    continue
                names.append(name)
        return names

    def _checked(self, what: str, formula: sp.Expr, truth: np.ndarray) -> sp.Expr:
        self.errors[what] = max(self.errors.get(what, 0), self.evidence.error(formula, self.symbols, truth))
        return formula

    def _without_needless_cases(self, loglik: sp.Expr) -> sp.Expr:
        y, support = self.y, self.family.support

        def is_coincidence(part: sp.Basic) -> bool:
            return isinstance(part, sp.Eq | sp.Ne) and part.has(*self.theta) and not part.has(sp.Piecewise)

        def merged(*pieces: Any) -> sp.Expr:
            """Merge two cases that agree at y = 0: where(y > 0, y log(mean), 0) is y log(mean)."""
            zero = {sp.Eq(y, 0): 0, y <= 0: 0, sp.Ne(y, 0): 1, y > 0: 1}.get(pieces[0].cond)
            if len(pieces) == 2 and y.is_nonnegative and zero is not None:
                gap = (pieces[0].expr - pieces[1].expr).subs(y, 0)
                if not gap.has(sp.nan, sp.zoo) and is_zero(gap):
                    return pieces[1 - zero].expr
            return sp.Piecewise(*pieces)

        loglik = loglik.replace(is_coincidence, lambda part: sp.S(isinstance(part, sp.Ne)))
        loglik = loglik.replace(sp.Piecewise, merged)
        binary = support.discrete and support.bounds({**dict.fromkeys(self.names), **self.fixed}) == (0, 1)
        if binary and (loglik.has(sp.Piecewise) or loglik.diff(y).has(y)):
            return y * loglik.subs(y, 1) + (1 - y) * loglik.subs(y, 0)
        return loglik

    def _regular(self) -> list[int]:
        """The scores that are known to have mean zero."""
        return [] if self.family._uncensored else [i for i, each in enumerate(self.theta) if each not in self.moving]

    def _expected(self, i: int, j: int) -> sp.Expr:
        """An entry in closed form if E[score] = 0 settles it, and else as an unevaluated E(...)."""
        regular = self._regular()
        quantity, truth = self.observed[i, j], self.evidence.information[:, i, j]
        if {self.theta[i], self.theta[j]} <= self.kinked or i not in regular or j not in regular:
            # The Hessian misses the curvature at a kink or an edge, which the product of the scores keeps.
            quantity = tidy((self.score[i] * self.score[j]).replace(_is_squared_sign, lambda _: sp.S.One))
            truth = self.evidence.score[:, i] * self.evidence.score[:, j]
        if i not in regular or j not in regular:
            return E(quantity)
        found = multipliers(quantity, [self.score[each] for each in regular], self.y)
        if found is None:
            return E(quantity)
        weights, expectation = found
        for weight, each in zip(weights, regular):
            truth = truth - self.evidence.values(weight, self.symbols) * self.evidence.score[:, each]
        return self._checked("expected information", tidy(expectation), truth)

    def moments(self) -> tuple[sp.Expr, sp.Expr] | tuple[None, None]:
        """E[y] and Var[y], if a score is a(y - mean): its variance is the information."""
        for i in self._regular():
            terms = in_statistics(self.score[i], self.y)
            if set(terms) - {sp.S.One} == {self.y} and not self.expected[i, i].has(E):
                return tidy(-terms.get(sp.S.One, 0) / terms[self.y]), tidy(self.expected[i, i] / terms[self.y] ** 2)
        return None, None

    def irls_weight(self) -> sp.Expr | None:
        """The first parameter's information on the scale of its linear predictor."""
        if self.expected[0, 0].has(E):
            return None
        parameter = self.theta[0]
        name = "eta"
        while name in self.names:
            name += "_"
        eta = sp.Symbol(name, real=True)
        link = self.family._elements[parameter.name]
        inverse = Translation(link.inverse, [eta], f"The link of {parameter}").expression
        return tidy(self.expected[0, 0] * _squared_slope(inverse, eta, parameter))


def _squared_slope(inverse: sp.Expr, eta: sp.Symbol, parameter: sp.Symbol) -> sp.Expr:
    """(d parameter / d eta)², in terms of the parameter where the link is algebraic in eta or in exp(eta)."""
    squared = inverse.diff(eta) ** 2
    if not inverse.atoms(sp.Function) - inverse.atoms(sp.exp, sp.log):
        unknown = sp.Dummy()
        try:
            roots = sp.solve(inverse.subs(eta, unknown) - parameter, unknown, simplify=False, check=False)
        except NotImplementedError:
            return squared
        forms = {tidy(squared.subs(eta, root)) for root in roots}
        if len(forms) == 1 and not (form := forms.pop()).has(sp.I, sp.LambertW):
            return form
    return squared


def _support_assumptions(family: Family, evidence: Evidence) -> dict[str, bool]:
    support = family.support
    whole = {"integer": True} if support.discrete else {}
    if not isinstance(support.low, float) or support.low < 0:
        return {"real": True, **whole}
    return {**evidence.sign(0), **whole}


def _kinks(loglik: sp.Expr) -> list[sp.Basic]:
    conditions = [condition for part in loglik.atoms(sp.Piecewise) for _, condition in part.args]
    return [*conditions, *loglik.atoms(sp.Abs, sp.sign, sp.floor, sp.ceiling, sp.Mod)]


def _meeting(y: sp.Symbol, parts: Sequence[sp.Basic]) -> set[sp.Symbol]:
    """The symbols that share a comparison or a kink with y."""
    smallest = [each for part in parts for each in part.atoms(sp.Rel) or [part]]
    return {symbol for part in smallest if part.has(y) for symbol in part.free_symbols}


def _is_squared_sign(part: sp.Basic) -> bool:
    return bool(part.is_Pow and isinstance(part.base, sp.sign) and part.exp.is_even)
