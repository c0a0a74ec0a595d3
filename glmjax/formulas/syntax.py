"""Takes a formula's text apart into response, terms and offsets."""

import keyword
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from glmjax.errors import InputError
from glmjax.habits import formula_advice
from glmjax.jaxtools.compat import formulaic_context

_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_PIECE = re.compile(rf"{_STRING}|`[^`]*`|\w[\w.]*|.", re.DOTALL)
_MASK = re.compile(r"_masked_([0-9a-f]*)_")
_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}


@dataclass(frozen=True)
class RightSide:
    """A right side has offsets and terms. A term is a product of expressions, and the intercept the empty one."""

    terms: tuple[tuple[str, ...], ...]
    offsets: tuple[str, ...]


def mask(name: str) -> str:
    """Make a Python identifier that stands for any column name."""
    # Python normalises identifiers, and so would read the micro sign as a Greek letter.
    is_plain = name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)
    return name if is_plain else f"_masked_{name.encode().hex()}_"


def unmask(code: str, quote: str = "") -> str:
    """Restore the names that `mask` hid, each between `quote`s unless it is the whole."""
    quote = "" if _MASK.fullmatch(code) else quote
    return _MASK.sub(lambda found: quote + bytes.fromhex(found[1]).decode() + quote, code)


def as_python(text: str, columns: Sequence[str]) -> str:
    """Translate R's ^ to a power, and mask the column names that Python cannot parse."""

    def translate(piece: str) -> str:
        if piece.startswith("`") and len(piece) > 1:
            return mask(piece[1:-1])
        if piece in columns and piece[0].isalpha() and piece not in _OPERATOR_WORDS:  # yield, Sepal.Length
            return mask(piece)
        return {"^": "**", "\n": " "}.get(piece, piece)

    return "".join(map(translate, _PIECE.findall(text))).strip()


def split(formula: object, columns: Sequence[str]) -> tuple[str, str]:
    """Split a formula into its two sides. The left, empty if there is none, is one Python expression, as it is in R."""
    if not isinstance(formula, str):
        raise InputError(
            f"A formula is a string such as 'y ~ x', not {type(formula).__name__}. "
            "The order is glm(formula, data, family)."
        )
    pieces, depth = _PIECE.findall(as_python(formula, columns)), 0
    for position, piece in enumerate(pieces):
        depth += (piece in "([{") - (piece in ")]}")
        if piece == "~" and depth == 0:
            left = "".join(pieces[:position]).strip()
            return left[1:-1].strip() if left.startswith("{") else left, "".join(pieces[position + 1 :])
    return "", "".join(pieces)


def _bracketed_intercept(tokens: Sequence[str]) -> bool | None:
    """Tell whether there is an intercept, if brackets have the last word: R heeds (x - 1), and formulaic does not."""
    adding, intercept = [True, True], None  # for each open bracket, and what is outside them all
    for previous, token in zip(["", *tokens], tokens):
        if token in ("(", "["):
            adding.append(adding[-1])
        elif token in (")", "]"):
            adding.pop()
        elif not token.strip("+-"):
            adding[-1] = adding[-2] == (token.count("-") % 2 == 0)
        elif token == "1" and not previous.strip("+-(["):
            intercept = adding[-1] if len(adding) > 2 else None
    return intercept


def parse_right(text: str, others: Sequence[str]) -> RightSide:
    """Parse the terms, in R's order: by degree, then as written. A dot stands for the columns `others`."""
    shown = unmask(text, "`").strip()
    if not shown:
        raise InputError("The formula has nothing after '~'. Write '~ 1' for a constant alone.")
    text = re.sub(r"%in%(?=\s*[^\s(])", ":", text)  # formulaic would add the main effect on its right, and R does not
    context = formulaic_context([mask(name) for name in others])
    parser = DefaultFormulaParser()
    try:
        formula = Formula(text, _context=context)
        written = [token.token for token in parser.get_tokens(text, context=context)]
    except (FormulaicError, SyntaxError) as error:
        cause = unmask(str(error).partition("\n")[0], "`")
        raise InputError(
            f"Cannot read the formula '~ {shown}': {cause.rstrip('.')}."
            + (formula_advice(shown) or " A column name with spaces or signs goes between backticks.")
        ) from error
    if not isinstance(formula, SimpleFormula):
        raise InputError(
            f"The formula '~ {shown}' has several parts. Give each further parameter its own, "
            "as in formulas={'shape': '~ g'}."
        )

    def place(code: str) -> int:
        return written.index(code) if code in written else len(written)

    terms = [tuple(sorted((f.expr for f in term.factors if f.expr != "1"), key=place)) for term in formula]
    if (intercept := _bracketed_intercept(written)) is not None:
        terms = [()] * intercept + [term for term in terms if term]
    offsets = [code for code in dict.fromkeys(written) if code.startswith("offset(")]
    for code in offsets:
        if [term for term in terms if code in term] != [(code,)]:
            raise InputError(
                f"{unmask(code, '`')} can only be added to a formula. Put any sign or product inside its brackets."
            )
    return RightSide(tuple(term for term in terms if not set(term) & set(offsets)), tuple(offsets))
