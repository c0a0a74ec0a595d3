"""Lays out lines and tables both as text and as HTML."""

import textwrap
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple, Self

import numpy as np

_WIDTH = 100


class TextTable(NamedTuple):
    """A text table has the header as its first row, and names in its first column."""

    rows: Sequence[Sequence[str]]
    marked: bool = False  # the last column holds marks, which stand at its left


class Note(str):
    """A note is prose, which is wrapped to the width of a terminal."""


Section = Sequence[str | TextTable]


class Report(str):
    """A report is text that shows as itself at a prompt, and as HTML in a notebook."""

    _html: str

    @classmethod
    def of(cls, *sections: Section) -> Self:
        """Join sections, leaving out the empty ones."""
        sections = tuple(section for section in sections if section)
        report = cls("\n\n".join("\n".join(map(_as_text, section)) for section in sections))
        parts = ("".join(map(_as_html, section)) for section in sections)
        report._html = "".join(f'<div style="margin-bottom: 1em">{part}</div>' for part in parts)
        return report

    def __repr__(self) -> str:
        return str(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return self._html


def _as_text(item: str | TextTable) -> str:
    if isinstance(item, Note):
        return textwrap.fill(item, _WIDTH, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False)
    if isinstance(item, str):
        return item
    widths = [max(map(len, column)) for column in zip(*item.rows)]
    left = {0, len(widths) - 1} if item.marked else {0}
    lines = ([(c.ljust if j in left else c.rjust)(widths[j]) for j, c in enumerate(row)] for row in item.rows)
    return "\n".join("  ".join(cells).rstrip() for cells in lines)


def _as_html(item: str | TextTable) -> str:
    if isinstance(item, str):
        return f"<div>{escape(item)}</div>"
    header, *body = ([escape(cell) for cell in row] for row in item.rows)
    head = "".join(f"<th>{cell}</th>" for cell in header)
    lines = (f"<tr><th>{name}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>" for name, *cells in body)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(lines)}</tbody></table>"


def number(value: Any, digits: int = 5) -> str:
    """Format a number, with NA for NaN as in R."""
    return "NA" if np.isnan(value) else f"{float(value):.{digits}g}"


def aligned_numbers(values: Any, digits: int = 4) -> list[str]:
    """Format a column with enough decimals to give each number `digits` figures, or else all with exponents."""
    values = np.asarray(values, float)
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    first, last = np.floor(np.log10([sizes.max(), sizes.min()])).astype(int) if len(sizes) else (0, 0)
    decimals = max(digits - 1 - last, 0)
    style = f".{decimals}f" if max(first, 0) + decimals <= digits + 4 else f".{digits - 1}e"
    return ["NA" if np.isnan(value) else format(value, style) for value in values]


def p_text(p: float) -> str:
    """Format a p-value as R does."""
    return "<2e-16" if p < 2e-16 else "NA" if np.isnan(p) else f"{p:.2e}" if p < 1e-4 else f"{p:#.3g}"
