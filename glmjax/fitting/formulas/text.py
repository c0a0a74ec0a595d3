"""Signs that a column of text is not the factor that it would be taken for."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from glmjax.fitting.formulas.table import Table

# Digits with what spreadsheets put around and between them: signs, currencies, separators, percent.
_NUMBER = re.compile(r"[\s'(<>=$€£¥+\-−]*[.,]?\d[\d\s.,'’_]*([eE][+\-]?\d+)?[\s%$€£¥)\-]*")
_PLAIN_NUMBER = re.compile(r"[+\-]?(\d+\.?\d*|\.\d+)([eE][+\-]?\d+)?", re.ASCII)
_MISSING_MARKS = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "<na>", ".", "-", "--", "–", "—", "?"}


def is_text(column: Any) -> bool:
    """Whether a column holds strings, and not as a categorical."""
    return isinstance(getattr(column, "dtype", None), pd.StringDtype)


def _trimmed(text: str) -> str:
    visible = (sign for sign in unicodedata.normalize("NFKC", text) if unicodedata.category(sign) != "Cf")
    return " ".join("".join(visible).split())


def missing_marks(levels: Iterable[Any]) -> list[str]:
    """The levels that look like a way to write a missing value."""
    marks = [level for level in levels if isinstance(level, str) and _trimmed(level).casefold() in _MISSING_MARKS]
    return [mark for mark in marks if mark != "-" or "+" not in levels]


def lookalikes(levels: Iterable[Any], ignore_case: bool = True) -> list[str]:
    """The first group of levels that differ only in spaces, invisible signs or capitals."""
    groups = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            groups[_trimmed(level).casefold() if ignore_case else _trimmed(level)].append(level)
    return next((group for group in groups.values() if len(group) > 1), [])


def numbers_as_text(name: str, column: Any, table: Table) -> str | None:
    """If the column is text that mostly reads as numbers, a message with the value that kept it from being numeric."""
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
