"""Labelled formulas as aligned text and as LaTeX."""

from collections.abc import Iterable, Iterator
from typing import Any

import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from glmjax.workbench.symbolic.working import E

Lines = Iterable[tuple[str, sp.Expr | None]]


class _PositiveFirst:
    """A printer's order of terms that gives y - mean, where SymPy's alphabetical order gives -mean + y."""

    def _as_ordered_terms(self, expr: sp.Expr, order: Any = None) -> list[sp.Expr]:
        return sorted(expr.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())


class _Text(_PositiveFirst, StrPrinter):
    pass


class _Latex(_PositiveFirst, LatexPrinter):
    def _print_Symbol(self, expr: sp.Symbol, style: str = "plain") -> str:
        written = super()._print_Symbol(expr, style)
        # In italics, `mean` would read as a product of four letters.
        return rf"\mathrm{{{written}}}" if len(expr.name) > 1 and written.isalpha() else written

    def _print_loggamma(self, expr: sp.Expr, exp: str | None = None) -> str:
        written = rf"\log\Gamma\left({self._print(expr.args[0])}\right)"
        return written if exp is None else rf"\left({written}\right)^{{{exp}}}"


def _written(lines: Lines, printer: Any, unsettled: str) -> Iterator[tuple[str, str]]:
    for label, formula in lines:
        if formula is not None:
            yield label, unsettled if formula.has(E) else printer.doprint(formula)


_UNSETTLED = "(not settled by E[score] = 0)"


def as_text(title: str, lines: Lines, remark: str) -> str:
    """Write the formulas as text, one a line. Those that are None are left out."""
    rows = list(_written(lines, _Text(), _UNSETTLED))
    width = max(len(label) for label, _ in rows)
    return "\n".join([title, *(f"{label:<{width}} = {formula}" for label, formula in rows), remark])


def as_latex(lines: Lines, remark: str) -> str:
    """Write the formulas as a displayed, aligned block of LaTeX."""

    def words(text: str) -> str:
        return r"\text{" + text.replace("_", " ") + "}"

    rows = [f"{words(label)} &= {formula}" for label, formula in _written(lines, _Latex(), words(_UNSETTLED))]
    return "$$\\begin{aligned}\n" + " \\\\\n".join([*rows, f"& {words(remark)}"]) + "\n\\end{aligned}$$"
