"""Tests of terms: each dropped, each added, or all in sequence. Every model is fitted to the fit's own rows."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from glmjax.errors import InputError, unknown_choice
from glmjax.estimation.engine import estimate_concrete
from glmjax.formulas.frame import wider_design
from glmjax.inference.goodness import pearson
from glmjax.inference.tests import nearest_start
from glmjax.likelihood.vectors import whole
from glmjax.linalg.sparse import best_design, concrete_matrix
from glmjax.model.inputs.arrays import padded_copy
from glmjax.model.inputs.labels import Labels, terms_in
from glmjax.model.layout import Term
from glmjax.model.problem import Problem
from glmjax.results.delta import DeltaMethod
from glmjax.results.goodness import criterion, deviance, is_quasi
from glmjax.results.record import Record
from glmjax.results.tests import check_test, compare_records, upper_tail, with_first_parameter

_COLUMNS = ["df", "statistic", "p_value", "aic"]


def _has_components(record: Record) -> bool:
    """Tell whether a search from scratch might deal out the parameters' roles anew, as it would a mixture's."""
    problem = record.problem
    return bool(problem.likelihood.density.components) or (
        problem.has_several_peaks and record.controls.start is not None
    )


def _refitted(record: Record, problem: Problem, labels: Labels, start: np.ndarray | None) -> Record:
    controls = record.controls._replace(start=start)
    settings = replace(record.metadata.settings, trace_rows=0)
    metadata = replace(record.metadata, settings=settings, labels=labels)
    return Record(problem, estimate_concrete(settings, problem, controls), controls, metadata)


def _without(record: Record, terms: Sequence[Term]) -> Record:
    """Fit again with some terms held at zero. A coefficient that is held already keeps its value."""
    if not terms:
        return record
    problem = record.problem
    held = np.full_like(record.coef, np.nan) if problem.held is None else problem.held
    dropped = record.layout.coefficients_of(*terms) & ~record.is_held
    reduced = replace(problem, held=np.where(dropped, 0, held))
    start = record.compute(nearest_start, reduced) if _has_components(record) else None
    return _refitted(record, reduced, record.metadata.labels, start)


def _with_term(record: Record, term: Term, matrix: Any, names: Sequence[str]) -> Record:
    """Fit again with a new term, whose columns are among those of a matrix, after those of its parameter."""
    problem, labels, layout = record.problem, record.metadata.labels, record.shapes.layout
    old = concrete_matrix(problem.designs[term.position], problem.rows)[: record.metadata.rows]
    design = best_design(_side_by_side(old, matrix, term.columns))
    design = jax.tree.map(lambda leaf: padded_copy(leaf, problem.rows), design)
    changed = [leader == term.position for leader in layout.leaders]
    designs = tuple(design if is_changed else own for own, is_changed in zip(problem.designs, changed))
    ends = np.repeat([part.stop for part in compress(layout.slices, changed)], term.columns.sum())
    held = None if problem.held is None else np.insert(problem.held, ends, np.nan)
    start = np.insert(np.nan_to_num(record.coef), ends, 0) if _has_components(record) else None
    parameter = whole(layout.parameters[term.position])
    columns = *labels.columns.get(parameter, ("Intercept",)), *compress(names, term.columns)
    labels = replace(labels, columns={**labels.columns, parameter: columns})
    return _refitted(record, replace(problem, designs=designs, held=held), labels, start)


def _check(record: Record, what: str, test: str, covariance: str | None, cluster: Any) -> None:
    record.require_no_selection(what)
    record.require_single(what)
    if record.shapes.penalty is not None:
        raise InputError(
            f"{what} compares maxima of the likelihood, and this fit is penalised. Use fit.wald_test(term)."
        )
    check_test(record, record, test, robust=covariance is not None or cluster is not None)


def _test(
    fit: Record, small: Record, large: Record, test: str, covariance: str | None, cluster: Any, in_turn: bool = False
) -> list[float]:
    """Make a row of the table. As in R the dispersion is that of the user's fit, and the AIC that of the other."""
    other = small if large is fit and not in_turn else large
    aic = np.nan if is_quasi(other) or not other.at_supremum else float(criterion(other))
    if (df := int(large.rank - small.rank)) == 0:
        return [0, np.nan, np.nan, aic]
    if large is not fit and fit.metadata.settings.dispersion == "pearson":
        ratio, own = fit.estimate.dispersion / large.estimate.dispersion, large.estimate
        large = replace(large, estimate=own._replace(dispersion=fit.estimate.dispersion, cov=ratio * own.cov))
    if test == "wald" and large.has_long_factor and large.at_supremum and not large.aliased.any():
        # The term's own coefficients are then the hypothesis, and no design need be made dense to find it.
        tested = set(large.names) - set(compress(small.names, ~small.is_held))
        result = DeltaMethod(large).wald_test(sorted(tested), test, covariance=covariance, cluster=cluster)
    else:
        result = compare_records(small, large, test, covariance, cluster)
    if test != "f":
        return [df, float(result.statistic), float(result.p_value), aic]
    # R's anova divides by the whole fit's Pearson statistic, and its drop1 and add1 by the larger model's deviance.
    base = fit if in_turn else large
    spread = deviance(large) if large.shapes.is_classical and not in_turn else base.compute(pearson)
    statistic = float(result.statistic) * (large.compute(pearson) / large.df_resid) / (spread / base.df_resid)
    return [df, statistic, upper_tail(statistic * df, df, base.df_resid), aic]


def _table(rows: Mapping[str, list[float]]) -> pd.DataFrame:
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), _COLUMNS, dtype=float)
    return table.astype({"df": int})


def drop1(record: Record, test: str, covariance: str | None, cluster: Any) -> pd.DataFrame:
    """Test each term that no interaction holds."""
    _check(record, "drop1", test, covariance, cluster)
    terms = record.layout.terms
    outer = [term for term in terms if not any(map(term.is_margin_of, terms))]
    return _table({t.name: _test(record, _without(record, [t]), record, test, covariance, cluster) for t in outer})


def in_sequence(record: Record, test: str, covariance: str | None, cluster: Any) -> pd.DataFrame:
    """Test each term in the model of those before it."""
    _check(record, "anova of one fit", test, covariance, cluster)
    terms, rows = record.layout.terms, {}
    small = _without(record, terms)
    for count, term in enumerate(terms, 1):
        large = _without(record, terms[count:])
        rows[term.name], small = _test(record, small, large, test, covariance, cluster, in_turn=True), large
    return _table(rows)


def add1(
    record: Record, terms: Any, test: str, covariance: str | None, cluster: Any, scope: Mapping[str, Any]
) -> pd.DataFrame:
    """Test each of some new terms whose margins the model has."""
    _check(record, "add1", test, covariance, cluster)
    record.require_frame("add1")
    record = with_first_parameter(record)
    labels, present, rows = record.metadata.labels, record.layout.terms, {}
    encoder = labels.encoder
    assert labels.rows is not None
    for parameter, text in _formulas(record, terms).items():
        position, own = record.shapes.layout.groups[parameter].start, encoder.recipe.terms.get(parameter, ((),))
        matrix, names, products, factors = wider_design(encoder, own, text, labels.table, labels.rows, scope)
        had = {term.variables for term in present if term.position == position}
        new = [
            term for term in terms_in(record.layout, position, products, names, factors) if term.variables not in had
        ]
        for term in new:
            if any(other.is_margin_of(term) for other in new):
                continue
            _require_margins(term, had)
            large = _with_term(record, term, matrix, names)
            rows[term.name] = _test(record, record, large, test, covariance, cluster)
    if not rows:
        raise InputError(f"There is nothing to add: the model has all of {terms!r} already.")
    return _table(rows)


def _side_by_side(old: Any, new: Any, columns: Any) -> Any:
    """Put some columns of a new matrix beside a design. Either may be sparse."""
    if not (sparse.issparse(old) or sparse.issparse(new)):
        return np.column_stack([old, new[:, columns]])
    return sparse.hstack([sparse.csr_array(old), sparse.csr_array(new)[:, columns]])


def _require_margins(term: Term, had: set[frozenset[str]]) -> None:
    for variable in sorted(term.variables):
        if (margin := term.variables - {variable}) and margin not in had:
            raise InputError(
                f"{term.name} cannot be added before its margin {':'.join(sorted(margin))}. Add that first or, for a "
                "nested term, fit both models and use gj.anova(small, large)."
            )


def _formulas(record: Record, terms: Any) -> dict[str, str]:
    """Read the terms to add, as the right side of a formula for each parameter."""
    layout, table = record.shapes.layout, record.metadata.labels.table
    free, primary, pieces = layout.groups, whole(layout.parameters[layout.primary]), dict[str, list[str]]()
    for parameter, given in (terms if isinstance(terms, Mapping) else {None: terms}).items():
        for text in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
            if not isinstance(text, str):
                raise InputError(f"Terms are text, as in add1(['x', 'a:b']) or add1({{'shape': 'x'}}), not {text!r}.")
            owner, prefix = parameter or primary, re.match(r"(\w+):(.*)", text)
            if (
                parameter is None
                and prefix
                and prefix[1] in record.metadata.family.parameters
                and prefix[1] not in table
            ):
                owner, text = prefix.groups()
            if owner not in free:
                raise unknown_choice("parameter with coefficients", owner, free)
            pieces.setdefault(owner, []).append(text.split("~", 1)[-1])
    return {parameter: " + ".join(texts) for parameter, texts in pieces.items()}
