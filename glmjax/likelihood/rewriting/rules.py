"""Evaluates a traced log-density as its author meant it, not as floating point would have it.

The rewrites are identities, and serve every family alike:

- log p and log(1 - p) come straight from the linear predictor, so tails survive where p rounds to 0 or 1;
- data times an infinite term is 0 where the data are 0;
- additive terms that hold no parameter can be left out, so the solvers never compute them.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax.backend import logarithm
from glmjax.backend.eager.array import converted
from glmjax.jaxtools.compat import Program, callee, jax_function, run_equation
from glmjax.jaxtools.programs import literal_value, run_equations
from glmjax.likelihood import special
from glmjax.likelihood.rewriting.idioms import Call, with_calls

Lazy = Callable[[], "Value"]


@dataclass(frozen=True)
class Value:
    """An intermediate result, and what is known of it."""

    raw: Any
    varies: bool = False  # with the free parameters
    parts: Callable[[], tuple[Any, Any]] | None = None
    log: Lazy | None = None
    signed: bool = False  # it may be negative, and then its `log` is NaN
    log_size: Lazy | None = None  # of its absolute value
    log_complement: Lazy | None = None
    log_excess: Lazy | None = None  # of what it exceeds 1 by
    negation: "Value | None" = None
    stepwise: bool = False  # it varies only by jumps, as a comparison does
    depth: int = 0  # of the lazy fields, which is bounded because they recurse

    def split(self) -> tuple[Any, Any]:
        """The sum of the terms that vary, and the sum of their sizes, which sets its rounding error."""
        if not self.varies:
            return jnp.zeros_like(self.raw), jnp.zeros_like(self.raw)
        return (self.raw, jnp.abs(self.raw)) if self.parts is None else self.parts()

    @property
    def positive(self) -> bool:
        return self.log is not None and not self.signed

    def equals(self, number: float) -> bool:
        return _is_literal(self) and bool(self.raw == number)


_MAX_DEPTH = 40
_STEPS = ("floor", "ceil", "round", "sign")


def _is_literal(value: Value) -> bool:
    return isinstance(value.raw, int | float | np.generic | np.ndarray) and np.ndim(value.raw) == 0


def _are_flat(values: Sequence[Value]) -> bool:
    """Whether none has a slope in the parameters."""
    return all(value.stepwise or not value.varies for value in values)


def _derived(raw: Any, *sources: Value, negation: Value | None = None, signed: bool = False, **lazy: Any) -> Value:
    varies = any(source.varies for source in sources)
    depth = 1 + max(source.depth for source in sources)
    stepwise = _are_flat(sources)
    if not varies or depth > _MAX_DEPTH or not any(lazy.values()):
        return Value(raw, varies, stepwise=stepwise)
    cached = {name: function and cache(function) for name, function in lazy.items()}
    return Value(raw, True, negation=negation, signed=signed, stepwise=stepwise, depth=depth, **cached)


def _apply(function: Callable[..., Any], *values: Value) -> Value:
    return _derived(function(*(value.raw for value in values)), *values)


def probability(raw: Array, log_tails: Callable[[], special.Pair]) -> Value:
    """A varying probability whose logs are known better than it is."""
    tails = cache(log_tails)
    return Value(raw, True, log=lambda: Value(tails()[0], True), log_complement=lambda: Value(tails()[1], True))


def _negate(a: Value) -> Value:
    return _derived(-a.raw, a, negation=a, parts=lambda: (-a.split()[0], a.split()[1]))


def _combine(a: Value, b: Value, sign: Callable[[Any, Any], Any], **lazy: Any) -> Value:
    def parts() -> tuple[Any, Any]:
        (first, first_size), (second, second_size) = a.split(), b.split()
        return sign(first, second), first_size + second_size

    return _derived(sign(a.raw, b.raw), a, b, parts=parts, **lazy)


def _one_minus(a: Value) -> Value:
    log = a.log_complement
    if log is None and a.positive:
        log = lambda: _apply(special.log_one_minus_exp, _log(a))  # noqa: E731
    one, bounded = Value(np.ones((), a.raw.dtype)), a.positive and a.log_complement is not None
    return _combine(one, a, operator.sub, log=log, log_complement=a.log, signed=not bounded)


def _add(a: Value, b: Value) -> Value:
    for one, other in ((a, b), (b, a)):
        if one.equals(1) and other.negation is not None:
            return _one_minus(other.negation)
        if one.equals(1) and other.positive:
            log = partial(_log1p, other)
            return _combine(a, b, operator.add, log=log, log_excess=other.log)
    both = a.positive and b.positive
    return _combine(a, b, operator.add, log=(lambda: _apply(special.log_add_exp, _log(a), _log(b))) if both else None)


def _subtract(a: Value, b: Value) -> Value:
    return _one_minus(b) if a.equals(1) and b.varies else _combine(a, b, operator.sub)


def _has_log(a: Value, b: Value) -> bool:
    """Whether log(ab) may be split: one factor is not negative, so the other's sign is the product's."""
    return any(one.positive and (other.log is not None or not other.varies) for one, other in ((a, b), (b, a)))


def _logs(combine: Callable[[Value, Value], Value], a: Value, b: Value) -> tuple[Lazy | None, Lazy | None]:
    """The log of a product or a quotient and that of its size, from those of its two terms."""
    if not _has_log(a, b):
        return None, None
    return lambda: combine(_log(a), _log(b)), lambda: combine(_log_size(a), _log_size(b))


def _may_be_negative(*factors: Value) -> bool:
    return not all(factor.positive or (_is_literal(factor) and factor.raw > 0) for factor in factors)


def _multiply(a: Value, b: Value) -> Value:
    log, log_size = _logs(_add, a, b)
    signed = _may_be_negative(a, b)
    if a.varies == b.varies:
        return _derived(a.raw * b.raw, a, b, log=log, log_size=log_size, signed=signed)
    fixed, varying = (b, a) if a.varies else (a, b)
    if fixed.equals(1):
        return varying
    times = operator.mul if _is_literal(fixed) and not fixed.equals(0) else special.data_product

    def parts() -> tuple[Any, Any]:
        kernel, size = varying.split()
        return times(fixed.raw, kernel), times(abs(fixed.raw), size)

    return _derived(times(fixed.raw, varying.raw), a, b, parts=parts, log=log, log_size=log_size, signed=signed)


def _logistic(a: Value) -> Value:
    return probability(special.logistic_tails(a.raw)[0], lambda: special.logistic_log_tails(a.raw))


def _divide(a: Value, b: Value) -> Value:
    if b.log_excess is not None and a.equals(1):
        return _logistic(_negate(b.log_excess()))
    if b.log_excess is not None and a.positive and _log(a).raw is b.log_excess().raw:
        return _logistic(_log(a))
    if a.equals(1) and b.positive:
        return _exp(_negate(_log(b)), 1 / b.raw)
    if b.equals(1):
        return a
    log, log_size = _logs(_subtract, a, b)
    parts = None if b.varies else lambda: (a.split()[0] / b.raw, a.split()[1] / abs(b.raw))
    return _derived(a.raw / b.raw, a, b, parts=parts, log=log, log_size=log_size, signed=_may_be_negative(a, b))


def _log(a: Value) -> Value:
    return _apply(logarithm.log, a) if a.log is None else a.log()


def _log_size(a: Value) -> Value:
    if a.positive:
        return _log(a)
    if a.log_size is not None:
        return a.log_size()
    plain = _apply(logarithm.log_size, a)
    return plain if a.log is None else _apply(lambda x, *logs: jnp.where(x < 0, *logs), a, plain, _log(a))


def _log1p(a: Value) -> Value:
    if a.positive:
        return _apply(_softplus, _log(a))
    if a.negation is not None and (complement := _one_minus(a.negation)).log is not None:
        return complement.log()
    return _apply(logarithm.log1p, a)


def _exp(a: Value, raw: Any = None) -> Value:
    return _derived(jnp.exp(a.raw) if raw is None else raw, a, log=lambda: a)


def _power(base: Value, exponent: Value) -> Value:
    """A power as exp(exponent log base), which keeps its log. Only a whole exponent allows a negative base."""
    if _are_flat([exponent]) and not base.positive:
        return _apply(lax.pow, base, exponent)
    if not exponent.varies:
        log = _multiply(exponent, _log(base))
        return _exp(log, jnp.where(log.raw == -jnp.inf, 0, jnp.exp(log.raw)))
    k, log_base = exponent.raw, _log_size(base).raw
    # At a base of 0 or infinity the power is constant in its exponent, but the slope of k log(base) is not finite.
    at_end = jnp.isinf(log_base)
    limit = lax.stop_gradient(jnp.where(at_end & (k != 0), k * log_base, 0))
    log_size = k * jnp.where(at_end, 0, log_base) + limit
    if base.positive:
        return _exp(_derived(log_size, base, exponent))
    is_whole = jnp.floor(k) == k
    is_even = jnp.floor(k / 2) == k / 2
    sign = jnp.where(is_whole, jnp.where(jnp.signbit(base.raw) & ~is_even, -1, 1), jnp.where(base.raw < 0, jnp.nan, 1))
    raw = special.signed_exp(sign.astype(log_size.dtype), log_size)
    if base.varies and base.log_size is None:
        # A base that passes through 0 still has a slope or a curvature there under these two exponents.
        raw += jnp.where(base.raw == 0, jnp.where(k == 1, base.raw, jnp.where(k == 2, base.raw**2, 0)), 0)
    log = log_size + jnp.where((base.raw < 0) & ~is_even, jnp.nan, 0)
    return _exp(_derived(log, base, exponent), raw)


def _times_log(factor: Value, log: Value) -> Value:
    """A product that is 0 where the factor is, whether that is data or not."""
    product = _multiply(factor, log)
    return replace(product, raw=special.vanishing_product(factor.raw, log.raw)) if factor.varies else product


def _softplus(x: Array) -> Array:
    return -special.logistic_log_tails(x)[1]


def _log_softplus(x: Array) -> Array:
    """Compute log softplus(x). Far below 0 it is x, and the plain formula's derivatives would overflow."""
    far = x < -40
    return jnp.where(far, x, jnp.log(_softplus(jnp.where(far, 0, x))))


def _log_ndtr(x: Array) -> Array:
    # At an infinite argument the derivatives would be 0 times infinity. At 40 the value is 0 already.
    return special.log_ndtr(jnp.where(x == jnp.inf, 40, x))


def _log_add_exp(a: Value, b: Value) -> Value:
    if a.equals(0) or b.equals(0):
        x = b if a.equals(0) else a
        return _derived(_softplus(x.raw), x, log=lambda: _apply(_log_softplus, x))
    return _apply(special.log_add_exp, a, b)


def _select(which: Value, *cases: Value) -> Value:
    def pick(options: Sequence[Any]) -> Array:
        return lax.select_n(which.raw, *options)

    def parts() -> tuple[Any, Any]:
        kernels, sizes = zip(*(case.split() for case in cases))
        return pick(kernels), pick(sizes)

    log = (lambda: _select(which, *map(_log, cases))) if all(case.positive for case in cases) else None
    return _derived(pick([case.raw for case in cases]), which, *cases, parts=None if which.varies else parts, log=log)


_RULES: dict[str, Callable[..., Value]] = {
    "add": _add,
    "sub": _subtract,
    "neg": _negate,
    "mul": _multiply,
    "div": _divide,
    "pow": _power,
    "exp": _exp,
    "log": _log,
    "log1p": _log1p,
    "select_n": _select,
    "logistic": _logistic,
    "lgamma": lambda a: _apply(special.log_gamma, a),
    "digamma": lambda a: _apply(special.digamma, a),
}

# JAX's own functions with a derivative rule attached, by the name that the trace gives them.
_NAMED_RULES: dict[tuple[str | None, int], Callable[..., Value]] = {
    ("xlogy", 2): lambda a, b: _times_log(a, _log(b)),
    ("xlog1py", 2): lambda a, b: _times_log(a, _log1p(b)),
    ("logaddexp", 2): _log_add_exp,
    ("log_ndtr", 1): lambda a: _apply(_log_ndtr, a),
}


def _ndtr(a: Value) -> Value:
    # At an infinite argument, such as the last cut of an ordinal model, the derivatives would be 0 times infinity.
    raw = lax.erfc(-jnp.where(jnp.isinf(a.raw), jnp.where(a.raw > 0, 40, -40), a.raw) / 2**0.5) / 2

    def log_tails() -> special.Pair:
        lower, upper = special.normal_log_tails(jnp.where(jnp.isinf(a.raw), 0, a.raw))
        at_infinity = jnp.where(a.raw > 0, 0, -jnp.inf), jnp.where(a.raw > 0, -jnp.inf, 0)
        return jnp.where(jnp.isinf(a.raw), at_infinity[0], lower), jnp.where(jnp.isinf(a.raw), at_infinity[1], upper)

    return probability(raw, log_tails) if a.varies else Value(raw)


# JAX's betaln loses digits, and its ndtr the tails.
_IDIOM_RULES: dict[str, Callable[..., Value]] = {"betaln": partial(_apply, special.log_beta), "ndtr": _ndtr}

SWITCHES: dict[str, Callable[..., Any]] = {
    "lt": lax.ge,
    "le": lax.gt,
    "gt": lax.le,
    "ge": lax.lt,
    "max": lax.min,
    "min": lax.max,
    "abs": lambda x: -jnp.abs(x),
    "sign": lambda x: -jnp.sign(x),
}


def _element(vector: Array, index: Array) -> Array:
    """vector[index : index + 1] by a mask, whose derivatives over many rows need neither gather nor scatter."""
    chosen = lax.iota(index.dtype, len(vector)) == jnp.clip(index, 0, len(vector) - 1)
    return jnp.where(chosen, vector, jnp.zeros((), vector.dtype)).sum(keepdims=True, dtype=vector.dtype)


def _step(equation: Any, inputs: list[Value], flipped: bool) -> list[Value]:
    name, params = equation.primitive.name, equation.params
    varies = any(value.varies for value in inputs)
    output = equation.outvars[0].aval if equation.outvars else None
    if name == "jit":
        return _evaluate(callee(equation), inputs, flipped)
    if name == "convert_element_type" and equation.invars[0].aval.dtype == params["new_dtype"]:
        return inputs
    if name == "convert_element_type" and _is_literal(inputs[0]):
        return [Value(converted(inputs[0].raw, params["new_dtype"]))]
    if name == "dynamic_slice" and varies and params["slice_sizes"] == (1,):
        return [_apply(_element, *inputs)]
    if varies and flipped and name in SWITCHES:
        return [_apply(SWITCHES[name], *inputs)]
    if (varies or name == "lgamma") and output is not None and jnp.issubdtype(output.dtype, jnp.floating):
        rule = _RULES.get(name)
        if name == "custom_jvp_call":
            called = jax_function(equation)
            if called == "relu":
                return _evaluate(callee(equation), inputs, flipped)
            rule = _NAMED_RULES.get((called, len(inputs)))
        if rule is not None:
            result = rule(*inputs)
            if jnp.shape(result.raw) == output.shape and result.raw.dtype == output.dtype:
                return [result]
    results = run_equation(equation, [value.raw for value in inputs])
    flat = name in _STEPS or _are_flat(inputs)
    inexact = (jnp.issubdtype(variable.aval.dtype, jnp.inexact) for variable in equation.outvars)
    return [Value(raw, varies, stepwise=flat or not can_slope) for raw, can_slope in zip(results, inexact)]


def _evaluate(program: Program, inputs: Sequence[Value], flipped: bool) -> list[Value]:
    jaxpr = program.jaxpr
    values = dict(zip(jaxpr.constvars, map(Value, program.consts))) | dict(zip(jaxpr.invars, inputs))

    def apply(step: Any, operands: list[Value]) -> list[Value]:
        return [_IDIOM_RULES[step.name](*operands)] if isinstance(step, Call) else _step(step, operands, flipped)

    return run_equations(with_calls(jaxpr.eqns), values, jaxpr.outvars, apply, lambda atom: Value(literal_value(atom)))


def evaluate(program: Program, inputs: Sequence[Value], flipped: bool = False) -> Value:
    """Run a program with one result. `flipped` takes the other branch of every switch on a parameter."""
    return _evaluate(program, inputs, flipped)[0]


def divided(value: Value, divisor: Array) -> Value:
    """value / divisor, keeping what is known of it."""
    return _divide(value, Value(divisor))
