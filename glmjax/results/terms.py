"""The terms of a fit's formulas, and the columns and coefficients that belong to each."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from glmjax.errors import InputError
from glmjax.likelihood.vectors import whole
from glmjax.linalg.designs import Dense
from glmjax.results.record import Record


class Term(NamedTuple):
    """A term is a product of variables in one parameter's formula.

    Attributes:
        name: the variables, after the parameter's name unless that is the primary one.
        position: that of the parameter, among the free ones, or that of a vector's first element.
        variables: their labels.
        columns: which columns of the parameter's design are the term's.
    """

    name: str
    position: int
    variables: frozenset[str]
    columns: np.ndarray

    def is_margin_of(self, other: "Term") -> bool:
        """Tell whether the other term is an interaction that holds this one."""
        return self.position == other.position and self.variables < other.variables


def encoder_of(record: Record, what: str, with_data: bool = False) -> Any:
    """Return a fit's encoder, or raise an error that says why `what` cannot do without it."""
    labels = record.metadata.labels
    if labels.formula is None:
        raise InputError(f"{what} needs a formula, and this fit has none. Fit it with gj.glm.")
    if not hasattr(labels.encoder, "recipe") or (with_data and labels.table is None):
        lost = "data frame" if with_data else "formula"
        raise InputError(f"{what} needs the fit's {lost}, which was lost in pickling. Fit it again.")
    return labels.encoder


def _pattern(product: Sequence[str], factors: Collection[str]) -> str:
    """Match the names of a term's columns. A factor may be absent, where the term stands in for a missing margin."""
    return "".join(rf"({re.escape(label)}(\[((?!\]:).)*\])?:){'?' * (label in factors)}" for label in product)


def terms_in(
    record: Record, position: int, products: Sequence[Sequence[str]], columns: Sequence[str], factors: Collection[str]
) -> list[Term]:
    """Share out a design's columns among the products of variables. The intercept is no term."""
    layout, terms = record.shapes.layout, []
    prefix, free = f"{whole(layout.parameters[position])}:" * (position != layout.primary), np.ones(len(columns), bool)
    for product in filter(None, products):
        pattern = re.compile(_pattern(product, factors), re.DOTALL)
        own = free & np.array([pattern.fullmatch(f"{column}:") is not None for column in columns], bool)
        terms.append(Term(prefix + ":".join(product), position, frozenset(product), own))
        free = free & ~own
    return terms


def terms_of(record: Record, what: str) -> list[Term]:
    """List the terms of all formulas, parameter by parameter."""
    encoder, columns = encoder_of(record, what), record.metadata.labels.columns
    return [
        term
        for name, (position, *_) in record.shapes.layout.groups.items()
        for term in terms_in(
            record, position, encoder.recipe.terms.get(name, ()), columns.get(name, ()), encoder.factors
        )
    ]


def coefficients_of(record: Record, term: Term) -> np.ndarray:
    """Find the positions of a term's coefficients. A parameter that is a vector has some for each element."""
    layout = record.shapes.layout
    own = np.arange(layout.size)[layout.span(whole(layout.parameters[term.position]))]
    return own.reshape(-1, len(term.columns))[:, term.columns].ravel()


def with_first_parameter(record: Record) -> Record:
    """Free the first parameter, on one aliased column, if its formula left it none, as `y ~ 1` does beside cuts."""
    problem, first = record.shapes, record.metadata.family.parameters[0]
    recipe = getattr(record.metadata.labels.encoder, "recipe", None)
    if recipe is None or first not in problem.known or first in recipe.known or record.is_traced:
        return record
    problem = replace(
        problem,
        row=replace(problem.row, free=(first, *problem.row.free)),
        designs=(Dense(np.zeros((problem.rows, 1), problem.y.dtype)), *problem.designs),
        offsets=(None, *problem.offsets),
        known={name: values for name, values in problem.known.items() if name != first},
    )
    fillers = {"coef": np.nan, "cov": np.nan, "aliased": True, "infinite": 0}
    own = {name: np.pad(getattr(record, name), (1, 0), constant_values=x) for name, x in fillers.items()}
    return replace(record, data=problem.densified(), estimate=record.estimate._replace(**own, trace=None))
