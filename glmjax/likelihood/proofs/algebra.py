"""Exact algebra on traced code: each value is expanded into a sum of products of symbols.

What has no rule here becomes a symbol of its own, which knows only what it depends on. So an identity may be missed,
but none is invented, and nothing rests on the size of a number. Logs and roots are those of absolute values.
"""

import math
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from glmjax.jaxtools.compat import COMPARISONS, Program, callee, jax_function
from glmjax.jaxtools.programs import run_program
from glmjax.jaxtools.values import digest, is_key

Product = frozenset[tuple[int, Fraction]]  # the number of each symbol, and its power
Sum = dict[Product, Fraction]

# What a symbol depends on, as bits. With neither it is a constant or follows from known arguments.
RESPONSE, PARAMETERS = 1, 2
BOTH = RESPONSE | PARAMETERS

_UNIT: Product = frozenset()
_MOST_TERMS = 48  # a longer sum is a series, and is not worth expanding
_SMOOTH = ("response", "predictor", "known", "exp", "log", "sum")
_TESTS: dict[str, Any] = {name: getattr(operator, name) for name in COMPARISONS} | {"and": min, "or": max}


class _Symbol(NamedTuple):
    role: str
    depends: int
    argument: Sum


def number(value: Any) -> Sum:
    """Write a number as a sum."""
    return {_UNIT: Fraction(value)} if value else {}


def add(*sums: Sum) -> Sum:
    """Add sums."""
    total: Sum = {}
    for product, factor in (term for each in sums for term in each.items()):
        total[product] = total.get(product, 0) + factor
    return {product: factor for product, factor in total.items() if factor}


def subtract(a: Sum, b: Sum) -> Sum:
    """Subtract one sum from another."""
    return add(a, {product: -factor for product, factor in b.items()})


def multiply(*sums: Sum) -> Sum:
    """Multiply sums."""

    def pair(a: Sum, b: Sum) -> Sum:
        return add(*({_joined(p, q): c * d} for p, c in a.items() for q, d in b.items()))

    return reduce(pair, sums, number(1))


def _joined(first: Product, second: Product) -> Product:
    powers = dict(first)
    for symbol, power in second:
        powers[symbol] = powers.get(symbol, 0) + power
    return frozenset(item for item in powers.items() if item[1])


def _alone(symbol: int) -> Sum:
    return {frozenset({(symbol, Fraction(1))}): Fraction(1)}


def given(a: Sum, test: int, outcome: int) -> Sum:
    """The sum where a test is known to fail or to hold."""
    factor = (test, Fraction(1))
    return add(*({product - {factor}: c} for product, c in a.items() if outcome or factor not in product))


def _as_number(a: Sum) -> Fraction | None:
    return a.get(_UNIT, Fraction(0)) if a.keys() <= {_UNIT} else None


class Algebra:
    """A table of symbols, in which the same operation on the same values is the same symbol."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}
        self._symbols: list[_Symbol] = []
        self.assumed: dict[int, int] = {}  # tests that are taken to fail or to hold
        self.equalities: dict[int, list[Sum]] = {}  # the two sides of each test of equality that was met
        self.minus_infinity = self.symbol("minus infinity")

    def symbol(self, role: str, *arguments: Sum, depends: int = 0, label: Hashable = None) -> Sum:
        key = role, label, tuple(frozenset(argument.items()) for argument in arguments)
        if key not in self._numbers:
            self._numbers[key] = len(self._symbols)
            depends |= self.depends(item for argument in arguments for product in argument for item in product)
            self._symbols.append(_Symbol(role, depends, arguments[0] if arguments else {}))
        index = self._numbers[key]
        if role == "eq":
            self.equalities[index] = list(arguments)
        return number(self.assumed[index]) if index in self.assumed else _alone(index)

    def depends(self, powers: Iterable[tuple[int, Fraction]]) -> int:
        return reduce(operator.or_, (self._symbols[symbol].depends for symbol, _ in powers), 0)

    def is_test(self, symbol: int) -> bool:
        return self._symbols[symbol].role in (*_TESTS, "not")

    def part(self, product: Product, depends: int) -> Product:
        """The factors that depend on exactly this."""
        return frozenset(item for item in product if self._symbols[item[0]].depends == depends)

    def expand(self, program: Program, arguments: Sequence[Sum]) -> list[Sum]:
        return list(map(self._read, run_program(program, arguments, self._apply)))

    def _read(self, value: Any) -> Sum:
        if isinstance(value, dict):
            return value
        if is_key(value):
            return self.symbol("array", label=digest(jax.random.key_data(value)))
        if np.ndim(value) or np.iscomplexobj(value):
            return self.symbol("array", label=digest(value))
        scalar = float(np.asarray(value))
        if math.isfinite(scalar):
            return number(scalar)
        # NaN marks a point as outside the domain, as an infinity does, but its exponential is not 0.
        return self.minus_infinity if scalar < 0 else subtract({}, self.minus_infinity)

    def _apply(self, equation: Any, arguments: list[Any]) -> list[Sum]:
        name, params, values = equation.primitive.name, equation.params, list(map(self._read, arguments))
        if name == "jit":
            return self.expand(callee(equation), values)
        if name == "custom_jvp_call":
            name = jax_function(equation) or name
        scalars = all(variable.aval.shape == () for variable in (*equation.invars, *equation.outvars))
        if scalars and (result := self._rule(name, equation, values)) is not None:
            return [result if len(result) <= _MOST_TERMS else self.symbol("series", result)]
        # Parameters that hold code cannot be compared, so such an operation is the same only as itself.
        plain = all(isinstance(value, int | str | tuple | np.dtype | None) for value in params.values())
        label = repr(params) if plain else id(equation)
        name = name if scalars and name in (*_TESTS, "not") else f"opaque {name}"
        return [self.symbol(name, *values, label=(label, index)) for index in range(len(equation.outvars))]

    def _rule(self, name: str, equation: Any, values: list[Sum]) -> Sum | None:
        one, exp, log, power = number(1), self._exp, self._log, self._power
        if name == "not" and (fixed := _as_number(values[0])) is not None:
            return number(1 - fixed)
        if name in _TESTS and None not in (numbers := list(map(_as_number, values))):
            return number(_TESTS[name](*numbers)) if equation.outvars[0].aval.dtype == bool else None
        if name == "eq":
            # A smooth function of the parameters equals something else only by accident.
            gap = [item for product in subtract(*values) for item in product]
            smooth = all(self._symbols[index].role in _SMOOTH for index, _ in gap)
            return {} if smooth and self.depends(gap) & PARAMETERS else self.symbol("eq", *values)
        if name == "select_n":
            return self._select(*values) if equation.invars[0].aval.dtype == bool and len(values) == 3 else None
        if not equation.outvars or not jax.dtypes.issubdtype(equation.outvars[0].aval.dtype, np.floating):
            return None
        if name == "rem" and None not in (numbers := list(map(_as_number, values))) and numbers[1]:
            return number(math.fmod(*numbers))  # type: ignore[arg-type]
        rules: dict[str, Callable[..., Sum]] = {
            "convert_element_type": lambda a: a,
            "add": add,
            "sub": subtract,
            "neg": lambda a: subtract({}, a),
            "mul": multiply,
            "div": lambda a, b: multiply(a, power(b, -1)),
            "square": lambda a: power(a, 2),
            "sqrt": lambda a: power(a, 0.5),
            "rsqrt": lambda a: power(a, -0.5),
            "integer_pow": lambda a: power(a, equation.params["y"]),
            "pow": lambda a, b: exp(multiply(b, log(a))) if _as_number(b) is None else power(a, _as_number(b)),
            "exp": exp,
            "expm1": lambda a: subtract(exp(a), one),
            "log": log,
            "log1p": lambda a: log(add(one, a)),
            "logistic": lambda a: power(add(one, exp(subtract({}, a))), -1),
            "logaddexp": lambda a, b: log(add(exp(a), exp(b))),
            "xlogy": lambda a, b: multiply(a, log(b)),
            "xlog1py": lambda a, b: multiply(a, log(add(one, b))),
            "cos": self._cos,
        }
        return rules[name](*values) if name in rules else None

    def _factored(self, a: Sum) -> tuple[Product, Fraction]:
        """The sum as one product: what its terms share, times a symbol for the rest."""
        if len(a) <= 1:
            return next(iter((a or self.symbol("zero")).items()))
        tables = list(map(dict, a))
        least = {symbol: min(table.get(symbol, 0) for table in tables) for each in tables for symbol in each}
        shared = frozenset((symbol, Fraction(power)) for symbol, power in least.items() if power)
        rest = multiply(a, {frozenset((symbol, -power) for symbol, power in shared): Fraction(1)})
        # Over a common denominator terms may cancel, as in 1 - e / (1 + e).
        opened = add(*(multiply(number(factor), *map(self._opened, product)) for product, factor in rest.items()))
        if opened != rest and len(opened) <= _MOST_TERMS:
            product, factor = self._factored(opened)
        else:
            factor = rest[min(rest, key=sorted)]
            (product,) = self.symbol("sum", multiply(rest, number(1 / factor)))
        return _joined(shared, product), factor

    def _opened(self, item: tuple[int, Fraction]) -> Sum:
        symbol = self._symbols[item[0]]
        return symbol.argument if (symbol.role, item[1]) == ("sum", 1) else {frozenset({item}): Fraction(1)}

    def _power(self, a: Sum, exponent: Any) -> Sum:
        exponent = Fraction(exponent)
        if exponent in (1, 2):
            return multiply(*[a] * int(exponent))
        product, factor = self._factored(a)
        if exponent.denominator == 1 and abs(exponent) <= _MOST_TERMS:
            factor **= int(exponent)
        elif factor != 1:
            product, factor = _joined(product, *self.symbol("number", number(factor))), Fraction(1)
        return {frozenset((symbol, power * exponent) for symbol, power in product if exponent): factor}

    def _log(self, a: Sum) -> Sum:
        if not a:
            return self.minus_infinity
        product, factor = self._factored(a)
        terms = [] if abs(factor) == 1 else [self.symbol("log", number(abs(factor)))]
        for index, power in product:
            symbol, alone = self._symbols[index], _alone(index)
            terms.append(
                multiply(number(power), symbol.argument if symbol.role == "exp" else self.symbol("log", alone))
            )
        return add(*terms)

    def _exp(self, a: Sum) -> Sum:
        def base(product: Product) -> Sum:
            logs = [self._symbols[index] for index, power in product if power == 1 == len(product)]
            return logs[0].argument if logs and logs[0].role == "log" else self.symbol("exp", {product: Fraction(1)})

        (infinity,) = self.minus_infinity
        if infinite := [product for product in a if infinity <= product]:
            # A term that is only sometimes infinite obeys no law of exponents.
            return {} if infinite == [infinity] and a[infinity] > 0 else self.symbol("opaque exp", a)
        return multiply(*(self._power(base(product), factor) for product, factor in a.items()))

    def _cos(self, a: Sum) -> Sum:
        moving = {product: factor for product, factor in a.items() if self.depends(product) & PARAMETERS}
        cosines, sines = ([self.symbol(role, x) for x in (moving, subtract(a, moving))] for role in ("cos", "sin"))
        return subtract(multiply(*cosines), multiply(*sines))

    def _select(self, which: Sum, *cases: Sum) -> Sum:
        if (fixed := _as_number(which)) is not None:
            return cases[int(fixed)]
        (((test, _),),) = which
        no, yes = (given(case, test, outcome) for outcome, case in enumerate(cases))
        return add(no, multiply(which, subtract(yes, no)))
