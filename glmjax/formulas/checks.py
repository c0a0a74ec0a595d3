"""Looks for what a spreadsheet leaves in data: text that is no factor, and rows of totals, subtotals or averages."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmjax.formulas.table import Table
from glmjax.model.inputs.checks import ADVICE, summed_columns

# Digits with what spreadsheets put around and between them: signs, currencies, separators, percent.
_NUMBER = re.compile(r"[\s'(<>=$€£¥+\-−]*[.,]?\d[\d\s.,'’_]*([eE][+\-]?\d+)?[\s%$€£¥)\-]*")
_PLAIN_NUMBER = re.compile(r"[+\-]?(\d+\.?\d*|\.\d+)([eE][+\-]?\d+)?", re.ASCII)
_BOUND = r"[$€£]?\d[\d.,]*[k%]?"
_FROM = re.compile(
    rf"(?:>=?|≥|over|above|more than|at least) ?({_BOUND})"
    rf"|({_BOUND}) ?(?:\+|plus|(?:or|and|&) (?:more|over|above|up|older))"
)
_UP_TO = re.compile(
    rf"(?:<=?|≤|under|below|less than|up to) ?({_BOUND})|({_BOUND}) ?(?:or|and|&) (?:less|fewer|under|below|younger)"
)
_BETWEEN = re.compile(rf"({_BOUND}) ?(?:[-–—]|to|or) ?({_BOUND})")
# Punctuation that carries no meaning: around a label, and between its words. Signs and decimal points do.
_STRAY = re.compile(
    r"""^[,;:"“”]+|^\.+(?!\d)|[.,;:!"“”]+$|(?<=[^\W\d])[-–\s_.,'’]+(?=[^\W\d])|(?<=[^\W\d])\.?[\s_]*(?=\d)"""
)
_MISSING_MARKS = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "<na>", ".", "-", "--", "–", "—", "?"}
_TOTAL = re.compile(r"\b((sub)?tota(l[es]?|al|ux)|sum(me|a)?|overall|(ins)?gesamt)\b|^\W*(all|both)\b|合计|合計", re.I)
_AVERAGE = re.compile(r"\W*(mean|average|avg)\W*", re.I)
_ROUNDING = 0.01  # a label makes the case, so the numbers need only be near


def is_text(column: Any) -> bool:
    """Tell whether a column holds strings, and not as a categorical."""
    return isinstance(getattr(column, "dtype", None), pd.StringDtype)


def _trimmed(text: str) -> str:
    visible = (sign for sign in unicodedata.normalize("NFKC", text) if sign.isprintable() or sign.isspace())
    return " ".join("".join(visible).split())


def missing_marks(levels: Iterable[Any]) -> list[str]:
    """List the levels that look like a way to write a missing value."""
    marks = [level for level in levels if isinstance(level, str) and _trimmed(level).casefold() in _MISSING_MARKS]
    return [mark for mark in marks if mark != "-" or "+" not in levels]


def _bare(text: str) -> str:
    text = _trimmed(text).casefold()
    if len(text) > 3:  # in shorter codes an accent may be all the difference
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))
    return _STRAY.sub("", re.sub(r"^'(.*)'$", r"\1", text)).strip() or text


def lookalikes(levels: Iterable[Any], spaces_only: bool = False) -> list[str]:
    """Find the first group of levels that differ only in spaces, capitals, accents or punctuation."""
    groups = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            groups[_trimmed(level) if spaces_only else _bare(level)].append(level)
    return next((group for group in groups.values() if len(group) > 1), [])


def misspelling(counts: Mapping[Any, int]) -> tuple[str, str] | None:
    """Find a rare level and a common one that differ by a letter dropped, added or swapped inside a long word.

    A changed letter, or one at either end, too often makes another word: Iceland and Ireland, typical and atypical.
    """

    def slips(text: str) -> Iterable[str]:
        for word in re.finditer(r"[^\W\d_]{5,}", text):
            for i in range(word.start() + 1, word.end() - 1):
                yield from (text[:i] + text[i + 1 :], text[:i] + text[i + 1] + text[i] + text[i + 2 :])

    for level in (level for level in counts if isinstance(level, str)):
        for other in filter(counts.__contains__, slips(level)):
            rare, common = sorted((level, other), key=counts.__getitem__)
            if 0 < counts[rare] <= min(2, counts[common] / 4):
                return rare, common
    return None


def whole_numbers_among_bins(levels: Iterable[str]) -> list[int] | None:
    """Read levels such as "0", "1", "2-4" and "5+" as bins, and return those that are one whole number.

    The answer is None unless all levels are such, some are ranges, and no number falls inside a range.
    """
    texts = [_trimmed(level).casefold() for level in levels if not missing_marks([level])]
    numbers, ranges = [int(text) for text in texts if text.isdecimal()], [t for t in texts if not t.isdecimal()]
    for text in ranges:
        if found := _FROM.fullmatch(text):
            ends = (found[1] or found[2], "inf")
        elif found := _UP_TO.fullmatch(text):
            ends = ("-inf", found[1] or found[2])
        elif found := _BETWEEN.fullmatch(text):
            ends = (found[1], found[2])
        else:
            return None
        low, high = pd.to_numeric(ends, errors="coerce")
        if any(low < number < high for number in numbers):
            return None
    return numbers if ranges else None


def numbers_as_text(name: str, column: Any, table: Table) -> str | None:
    """Name the value that kept a column from being numeric, if it is text that mostly reads as numbers."""
    if not is_text(column):
        return None
    counts = column.value_counts(sort=False)
    counts = counts.drop(missing_marks(list(counts.index)))
    if sum(count for text, count in counts.items() if _NUMBER.fullmatch(_trimmed(text))) <= counts.sum() / 2:
        return None
    texts = list(column.dropna().unique())
    odd = next((text for text in texts if not _PLAIN_NUMBER.fullmatch(text)), texts[0])
    if missing_marks([odd]):
        mend = f"Read the file with na_values=[{odd!r}] (null_values in polars)"
    elif "," in odd and _NUMBER.fullmatch(odd):
        mend = "Read the file with decimal=',' or thousands=',', whichever the comma means"
    elif _PLAIN_NUMBER.fullmatch(odd.strip()):
        mend = "Convert it with pandas.to_numeric"
    else:
        mend = "Correct such values and convert it with pandas.to_numeric"
    row = table.row(column.index[np.argmax(column == odd)])
    return f"{name!r} holds numbers as text, such as {odd!r} in {row}. {mend}."


def totals_warning(names: Iterable[str], used: np.ndarray, table: Table) -> str | None:
    """Word a warning if one of the rows `used` sums up others in the columns `names`, the response's first."""
    numeric = [name for name in names if table[name].ndim == 1 and table[name].dtype == float]
    columns = {name: np.asarray(table[name]) for name in numeric}
    if not columns or table.rows < 3:
        return None
    largest = int(np.nan_to_num(columns[numeric[0]]).argmax())
    for row in dict.fromkeys([table.rows - 1, largest, *used[-1:], 0]):
        if row in used and (found := _by_label(columns, row, table) or summed_columns(columns, row)):
            return (
                f"The data's {table.row(row)} looks like a row of totals: it sums up other rows in "
                f"{', '.join(map(repr, found))}. {ADVICE}"
            )
    return None


def _by_label(columns: dict[str, np.ndarray], row: int, table: Table) -> list[str]:
    """List the columns that bear out a label such as "Total" in this row. By itself it may be a factor's level."""
    for text, labels in table.texts_in(row):
        if pattern := _AVERAGE if _AVERAGE.fullmatch(text) else _TOTAL.search(text) and _TOTAL:
            marked = np.array([isinstance(label, str) and bool(pattern.search(label)) for label in labels])
            # With several such rows only the response counts, since a balanced design repeats its predictors' sums.
            tried = list(columns) if marked.sum() == 1 else list(columns)[:1]
            if found := [name for name in tried if _sums_up(columns[name], marked, pattern is _AVERAGE)]:
                return found
    return []


def _sums_up(values: np.ndarray, marked: np.ndarray, average: bool) -> bool:
    totals, others = (values[rows & np.isfinite(values)] for rows in (marked, ~marked))
    if not 0 < len(totals) < np.count_nonzero(others) or not others.sum():
        return False
    if average:
        return len(totals) == 1 and bool(np.isclose(totals[0], others.mean(), rtol=_ROUNDING, atol=0))
    ratio = totals.sum() / others.sum()
    if len(totals) == 1:  # it exceeds the sum if rows were filtered out above it
        return bool(abs(ratio - 1) < _ROUNDING or (ratio > 1 and others.min() >= 0))
    # Subtotals count each row once, a grand total again, and the margins of a two-way table three times.
    return bool(totals.max() > others.max() and np.isclose(ratio, [1, 2, 3], rtol=_ROUNDING / 10).any())
