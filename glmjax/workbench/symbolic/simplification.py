"""Tidying and expectations, by rational algebra alone: `sympy.simplify` can take minutes on a Hessian."""

from collections.abc import Sequence

import sympy as sp

_LARGEST_TO_FACTOR = 400  # operations


def normalised(expression: sp.Expr) -> sp.Expr:
    """Rewrite equal things in one spelling, so that they cancel: exp(k log z) is z^k, and log(1/x) is -log(x)."""

    def as_power(exponent: sp.Expr) -> sp.Expr:
        parts = []
        for term in sp.Add.make_args(exponent):
            logs = [factor for factor in sp.Mul.make_args(term) if isinstance(factor, sp.log)]
            parts.append(logs[0].args[0] ** (term / logs[0]) if len(logs) == 1 else sp.exp(term))
        return sp.Mul(*parts)

    def upright(x: sp.Expr) -> sp.Expr:
        return -sp.log(sp.expand_mul(1 / x)) if x.as_numer_denom()[0] in (1, -1) else sp.log(x)

    def shortened(call: sp.Expr) -> sp.Expr:
        return call.func(*(min(part, sp.expand_mul(part), key=_length) for part in call.args))

    expression = sp.powsimp(expression.replace(sp.exp, as_power).replace(sp.log, upright), combine="exp")
    expression = expression.replace(lambda part: isinstance(part, sp.loggamma | sp.polygamma), shortened)
    return expression.replace(sp.DiracDelta, lambda *_: sp.S.Zero)  # no observation falls on a kink


def _is_kernel(part: sp.Basic) -> bool:
    """Whether rational algebra must take this part as a symbol."""
    return isinstance(part, sp.Function) or part.is_Pow and not part.exp.is_Integer


def _with_kernels_hidden(expression: sp.Expr) -> tuple[sp.Expr, dict[sp.Expr, sp.Expr]]:
    kernels: dict[sp.Expr, sp.Expr] = {}

    def hide(part: sp.Expr) -> sp.Expr:
        if _is_kernel(part):
            base, exponent = part.as_base_exp()
            whole, rest = exponent.as_coeff_Add()
            if part.is_Pow and whole.is_Integer and whole != 0:  # y^(k - 1) is y^k / y
                return hide(base) ** whole * hide(base**rest)
            multiple = exponent.as_coeff_Mul(rational=True)[0].p
            root = base ** (exponent / multiple)  # exp(2x) is the square of exp(x)
            return kernels.setdefault(root, sp.Dummy()) ** multiple
        return part.func(*map(hide, part.args)) if part.args else part

    return hide(expression), {symbol: kernel for kernel, symbol in kernels.items()}


def tidy(expression: sp.Expr) -> sp.Expr:
    """The shortest of a few equal forms."""
    expression = sp.piecewise_fold(normalised(expression))
    if isinstance(expression, sp.Piecewise):
        return sp.Piecewise(*((tidy(piece), condition) for piece, condition in expression.args))
    if sp.count_ops(expression) > _LARGEST_TO_FACTOR:
        return expression
    rational, kernels = _with_kernels_hidden(expression)
    forms = _forms(rational, list(kernels))
    # Factoring would multiply out a residual such as y - mean, so try with it as one symbol too.
    residuals = sorted(filter(_is_residual, rational.atoms(sp.Add)), key=sp.default_sort_key)
    if residuals:
        residual, first = sp.Dummy(), min(residuals[0].free_symbols, key=str)
        shifted = rational.xreplace({first: first + (residual - residuals[0]) * residuals[0].coeff(first)})
        forms += [form.xreplace({residual: residuals[0]}) for form in _forms(shifted, list(kernels))]
    return _signs_turned(min((*(form.xreplace(kernels) for form in forms), expression), key=_length))


def _forms(rational: sp.Expr, kernels: Sequence[sp.Expr]) -> list[sp.Expr]:
    """Return the expression factored in three ways: whole, by products of kernels, and term by term."""
    collected = (sp.factor(coefficient) * product for product, coefficient in by_statistic(rational, kernels).items())
    termwise = map(sp.factor, sp.Add.make_args(sp.expand_mul(rational, deep=False)))
    return [sp.factor(rational), sp.Add(*collected), sp.Add(*termwise)]


def _is_residual(part: sp.Expr) -> bool:
    return {term.is_Symbol - (-term).is_Symbol for term in part.args} == {1, -1} and len(part.args) == 2


def _length(expression: sp.Expr) -> int:
    return sum(not (part.is_Add or part.is_Mul or part == -1) for part in sp.preorder_traversal(expression))


def _signs_turned(expression: sp.Expr) -> sp.Expr:
    """Move a term's minus sign into a factor, which gives p (1 - p) for -p (p - 1)."""

    def turn(term: sp.Expr) -> sp.Expr:
        factors = list(sp.Mul.make_args(term))
        if factors[0].is_negative and factors[0].is_number:
            for place, (base, power) in enumerate(factor.as_base_exp() for factor in factors):
                if base.is_Add and power.is_odd and any(part.could_extract_minus_sign() for part in base.args):
                    return sp.Mul(-factors[0], *factors[1:place], (-base) ** power, *factors[place + 1 :])
        return term

    return sp.Add(*map(turn, sp.Add.make_args(expression)))


def by_statistic(expression: sp.Expr, symbols: Sequence[sp.Expr]) -> dict[sp.Expr, sp.Expr]:
    """The expression as a sum of coefficient × statistic, where only the statistics hold the symbols."""
    if not symbols or not expression.has(*symbols):
        return {sp.S.One: expression}
    terms: dict[sp.Expr, sp.Expr] = {}
    if expression.is_Add:
        for part in expression.args:
            for statistic, coefficient in by_statistic(part, symbols).items():
                terms[statistic] = terms.get(statistic, 0) + coefficient
        return terms
    if expression.is_Mul or expression.is_Pow and expression.exp.is_Integer and expression.exp > 1:
        first, rest = expression.as_two_terms() if expression.is_Mul else (expression.base, None)
        rest = first ** (expression.exp - 1) if rest is None else rest
        right = by_statistic(rest, symbols)
        for statistic, coefficient in by_statistic(first, symbols).items():
            for other, multiple in right.items():
                product = sp.powsimp(statistic * other, combine="exp")
                terms[product] = terms.get(product, 0) + coefficient * multiple
        return terms
    return {expression: sp.S.One}


def in_statistics(expression: sp.Expr, y: sp.Symbol) -> dict[sp.Expr, sp.Expr]:
    """`by_statistic` of y, after logs and powers are split so that the statistics hold as little else as they can."""
    expression = sp.expand_log(normalised(expression)).replace(sp.exp, lambda x: sp.exp(sp.expand_mul(x)))
    terms = by_statistic(expression.expand(deep=True, mul=False, multinomial=False, log=False, basic=False), [y])
    return {statistic: coefficient for statistic, coefficient in terms.items() if not is_zero(coefficient)}


def is_zero(expression: sp.Expr) -> bool:
    """Whether rational algebra shows the expression to vanish."""
    return bool(sp.cancel(_with_kernels_hidden(sp.S(expression))[0]) == 0)


def multipliers(quantity: sp.Expr, scores: Sequence[sp.Expr], y: sp.Symbol) -> tuple[list[sp.Expr], sp.Expr] | None:
    """Coefficients c and a constant m, all free of y, with quantity = m + Σ c × score, if there are any.

    A score has mean zero, so m is then the expectation of the quantity.
    """
    *columns, target = (in_statistics(expression, y) for expression in (*scores, quantity))
    statistics = sorted({each for terms in (*columns, target) for each in terms} - {sp.S.One}, key=sp.default_sort_key)
    weights = [sp.S.Zero] * len(scores)
    if statistics:
        rows = [[terms.get(statistic, 0) for terms in (*columns, target)] for statistic in statistics]
        hidden, kernels = _with_kernels_hidden(sp.Tuple(*(sp.Tuple(*row) for row in rows)))
        reduced, pivots = sp.Matrix(hidden).to_DM(field=True).rref()
        if len(scores) in pivots:
            return None
        for row, pivot in enumerate(pivots):
            weights[pivot] = reduced.to_Matrix()[row, -1].xreplace(kernels)
    constants = [terms.get(sp.S.One, sp.S.Zero) for terms in (*columns, target)]
    return weights, constants[-1] - sum(weight * constant for weight, constant in zip(weights, constants))
