"""The names and notes that go with a model but take no part in its arithmetic."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from glmjax.likelihood.vectors import whole
from glmjax.model.layout import Layout, Term


@dataclass(frozen=True)
class UnopenedEncoder:
    """A stored encoder that could not be unpickled, with the error that says why."""

    pickled: bytes
    cause: str


@dataclass(frozen=True, eq=False)
class Labels:
    """The names of a model's response, rows and columns.

    `columns` names each parameter's design columns. `rows` are the kept rows' positions in a data frame.

    `encoder` turns new data into designs, offsets and known values, each a dict by name. `table` holds
    the frame's columns, and `frame_rows` is its length, which a pickle keeps although it leaves out the table.
    `index` labels the rows of the frame or arrays as they were given, if any was a pandas object.
    `levels` are the categories of a response that was coded, in the order of their codes.
    """

    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    response: str = "y"
    formula: str | None = None
    notes: tuple[str, ...] = ()
    rows: np.ndarray | None = None
    encoder: Any = None
    table: Any = None
    frame_rows: int | None = None
    index: Any = None
    levels: tuple[Any, ...] | None = None

    def predictor_names(self, layout: Layout) -> tuple[str, ...]:
        """The parameters' names, with a vector's elements called after the categories where they go with those."""
        shown: dict[str, str] = {}
        levels = list(map(str, self.levels or layout.points))
        for name, vector in layout.vectors.items():
            if len(levels) - vector.size in (0, 1):
                between = vector.ordered and vector.size < len(levels)
                own = map("|".join, pairwise(levels)) if between else levels[-vector.size :]
                shown.update(zip(vector.elements(name), (f"{name}[{label}]" for label in own)))
        return tuple(shown.get(name, name) for name in layout.parameters)

    def coefficient_names(self, layout: Layout) -> tuple[str, ...]:
        """The first design's columns go by their own names, others by "parameter:column", constants by parameter."""
        names: list[str] = []
        for j, (own, parameter) in enumerate(zip(self.predictor_names(layout), map(whole, layout.parameters))):
            columns = self.columns_of(layout, j)
            if layout.constant[j] or (parameter in layout.ordered and tuple(columns) == ("Intercept",)):
                names.append(own)
            else:
                names += columns if j == layout.primary and own == parameter else [f"{own}:{x}" for x in columns]
        clashes = [j for j, name in enumerate(layout.parameters) if layout.constant[j] and names.count(name) > 1]
        for j in clashes:
            names[layout.slices[j].start] = f"{layout.parameters[j]}:Intercept"
        return tuple(names)

    def terms(self, layout: Layout) -> tuple[Term, ...]:
        """The terms of all designs, parameter by parameter: those of the formulas, or else one for each column."""
        recipe, terms = getattr(self.encoder, "recipe", None), []
        for name, (position, *_) in layout.groups.items():
            columns = self.columns_of(layout, position)
            if recipe is not None:
                terms += terms_in(layout, position, recipe.terms.get(name, ()), columns, self.encoder.factors)
            elif not layout.constant[position]:
                products = [[column] for column in columns if column != "Intercept"]
                terms += terms_in(layout, position, products, columns, ())
        return tuple(terms)

    def columns_of(self, layout: Layout, position: int) -> Sequence[str]:
        """The names of the columns of one predictor's design."""
        unnamed = tuple(map("x{}".format, range(layout.widths[position])))
        return self.columns.get(whole(layout.parameters[position])) or unnamed


NO_LABELS = Labels()


def term_of(column: str) -> str:
    """The name of a column without its levels: "zip:age" for "zip[T.2041]:age"."""
    return re.sub(r"\[.*?\](?=:|$)", "", column)


def terms_in(
    layout: Layout, position: int, products: Sequence[Sequence[str]], columns: Sequence[str], factors: Collection[str]
) -> list[Term]:
    """Share out a design's columns among the products of variables. The intercept is no term."""
    prefix = "" if position == layout.primary else f"{whole(layout.parameters[position])}:"
    unclaimed, terms = np.ones(len(columns), bool), []
    for product in filter(None, products):
        pattern = re.compile(_column_pattern(product, factors), re.DOTALL)
        claimed = unclaimed & np.array([pattern.fullmatch(f"{column}:") is not None for column in columns], bool)
        terms.append(Term(prefix + ":".join(product), position, frozenset(product), claimed))
        unclaimed = unclaimed & ~claimed
    return terms


def _column_pattern(product: Sequence[str], factors: Collection[str]) -> str:
    """Match the names of a term's columns. A factor may be absent, where the term stands in for a missing margin."""
    return "".join(rf"({re.escape(label)}(\[((?!\]:).)*\])?:){'?' * (label in factors)}" for label in product)
