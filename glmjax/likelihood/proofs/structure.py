"""What the traced code of a log-density proves about how the response and the parameters meet in it."""

import random
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

from glmjax.jaxtools import caches
from glmjax.jaxtools.compat import equations
from glmjax.jaxtools.programs import divide
from glmjax.likelihood.density import Density
from glmjax.likelihood.proofs.algebra import (
    BOTH,
    PARAMETERS,
    RESPONSE,
    Algebra,
    Product,
    Sum,
    add,
    given,
    multiply,
    number,
    subtract,
)

_FEW_POINTS = 16  # a support this small is examined point by point
_SERIES_TERMS = 16
_NESTED_GUARDS = 8


class Structure(NamedTuple):
    """What is proved of a log-density. Each field is True only if it holds for all values of all arguments."""

    exponential: bool = False  # y and the k parameters meet only in k products T(y) g(θ)
    linear: bool = False  # and T(y) is y
    canonical: bool = False  # and g is linear in the predictors
    one_statistic: bool = False  # there is just one such product


class _Expansion:
    """A row's log-density in symbols."""

    def __init__(self, density: Density, free: tuple[str, ...], linked: bool) -> None:
        self.algebra, self._density, self._free, self._linked = Algebra(), density, free, linked
        self.y = self.algebra.symbol("response", depends=RESPONSE)
        self.eta = [self.algebra.symbol("predictor", depends=PARAMETERS, label=name) for name in free]

    def at(self, y: Sum) -> Sum:
        algebra, density = self.algebra, self._density
        values = {name: algebra.symbol("known", label=name) for name in density.inputs}
        for name, eta in zip(self._free, self.eta):
            values[name] = algebra.expand(density.link_programs[name], [eta])[0] if self._linked else eta
        return algebra.expand(density.program, [y, *values.values()])[0]

    def everywhere(self) -> Sum:
        """The function wherever it is finite. Values of y that it singles out get an indicator each."""
        algebra, special = self.algebra, []
        general = self.at(self.y)
        for test, sides in list(algebra.equalities.items()):
            others = [side for side in sides if side != self.y]
            if len(others) == 1 and not any(map(algebra.depends, others[0])):
                special.append((algebra.symbol("at", others[0], depends=RESPONSE), self.at(others[0])))
                algebra.assumed[test] = 0
        general = self.at(self.y) if special else general
        for _ in range(_NESTED_GUARDS):
            if not (guards := self._guards(general)):
                break
            algebra.assumed |= guards
            general = self.at(self.y)
        shared = {product: c for product, c in general.items() if not algebra.depends(product) & RESPONSE}
        return add(general, *(multiply(indicator, subtract(own, shared)) for indicator, own in special))

    def _guards(self, function: Sum) -> dict[int, int]:
        """The tests that only mark out the domain, each with its outcome inside. One that moves it is not such."""
        (infinity,) = self.algebra.minus_infinity
        infinite = {product: c for product, c in function.items() if infinity <= product}
        tests = {item for product in infinite for item in product - infinity if self.algebra.depends([item]) != BOTH}
        return {
            test: 1 - outcome
            for test, _ in tests
            for outcome in (0, 1)
            if given(infinite, test, outcome).keys() == {infinity} and self.algebra.is_test(test)
        }

    def is_linear_in_predictors(self, product: Product) -> bool:
        moving = self.algebra.part(product, PARAMETERS)
        return not moving or any(moving in eta for eta in self.eta)


def structure(density: Density, free: tuple[str, ...], linked: bool) -> Structure:
    """Expand the function, and count the statistics of y that meet a parameter."""
    expansion, points = _Expansion(density, free, linked), few_points(density)
    algebra = expansion.algebra
    if 1 < len(points) <= len(free) + 1:
        # On k + 1 points, any function of y is a combination of k indicators.
        first, *others = (expansion.at(number(y)) for y in points)
        changes = (product for other in others for product in subtract(other, first))
        is_binary = len(points) == 2
        return Structure(True, is_binary, all(map(expansion.is_linear_in_predictors, changes)), is_binary)
    joint = {product: c for product, c in expansion.everywhere().items() if algebra.depends(product) == BOTH}
    if any(algebra.part(product, BOTH) for product in joint):
        return Structure()
    # Known values are given arbitrary numbers, since special ones can only lower the rank.
    arbitrary = random.Random(0)
    known: dict[Product, int] = defaultdict(lambda: arbitrary.getrandbits(64))
    table: dict[Product, dict[Product, Fraction]] = defaultdict(lambda: defaultdict(Fraction))
    for product, factor in joint.items():
        statistic, moving, fixed = (algebra.part(product, depends) for depends in (RESPONSE, PARAMETERS, 0))
        table[statistic][moving] += factor * known[fixed]
    rank = _rank(list(table.values()))
    if rank > len(free):
        return Structure()
    canonical = all(map(expansion.is_linear_in_predictors, joint))
    return Structure(True, table.keys() == expansion.y.keys(), canonical, rank == 1)


def _rank(rows: list[Sum]) -> int:
    """Compute the rank of a sparse matrix, by elimination in exact arithmetic."""
    if not rows:
        return 0
    pivot, *others = rows
    if not pivot:
        return _rank(others)
    column, size = next(iter(pivot.items()))
    return 1 + _rank([subtract(r, {key: x * r.get(column, 0) / size for key, x in pivot.items()}) for r in others])


def few_points(density: Density) -> range:
    """All the points of a small support with fixed ends, and otherwise none."""
    return points if len(points := density.support.points) <= _FEW_POINTS else range(0)


def idle_points(density: Density, free: tuple[str, ...], linked: bool) -> list[int]:
    """The points of a small support at which the function does not depend on the parameters."""
    points = few_points(density)
    if len(points) < 3:
        return []
    expansion = _Expansion(density, free, linked)
    return [y for y in points if not any(map(expansion.algebra.depends, expansion.at(number(y))))]


@caches.cached
def has_series(density: Density) -> bool:
    """Whether the function runs through a long list of terms in its parameters, which may be too short for some.

    A list that holds only y and known arguments, such as a table to look them up in, cannot spoil the estimates.
    """
    if density.points:
        return False
    density = density.sketch or density
    for name in density.links:
        _, on_parameter, _ = divide(density.program.jaxpr.eqns, density.variable(name))
        for equation in equations(density.program.jaxpr.replace(eqns=on_parameter)):
            longest = max((getattr(x.aval, "size", 0) for x in equation.outvars), default=0)
            if equation.primitive.name == "scan" or longest >= _SERIES_TERMS:
                return True
    return False
