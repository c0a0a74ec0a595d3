"""What the summary of a fit says, in the order of R's summary.glm."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from glmjax.display.reports import Note, Report, Section, number, p_text
from glmjax.display.summaries import batch_section, coefficient_section, deviance_section, selection_section
from glmjax.errors import abridged
from glmjax.estimation.engine import estimate_concrete
from glmjax.estimation.options import read_options
from glmjax.inference.covariance import INFORMATIONS
from glmjax.inference.description import at_first_coefficients, count_censored
from glmjax.inference.goodness import has_intercept
from glmjax.linalg.designs import Dense
from glmjax.model.inputs.labels import term_of
from glmjax.results.covariance import choose, quiet_covariance, wald_tests
from glmjax.results.goodness import (
    criterion,
    deviance,
    doubts_about_loglik,
    is_quasi,
    loglik,
    maximised,
    null_deviance,
    parameter_count,
)
from glmjax.results.record import Record, Topic, Values, on_host
from glmjax.results.verdicts import status_counts, verdict
from glmjax.solvers.status import Status

_LONG_TERM = 50
_NO_TESTS = "There are no standard errors or p-values, since the usual ones ignore the selection and the shrinkage."


class Summary(Topic):
    """The report of a fit."""

    def summary(self, covariance: str | None = None, cluster: Any = None, *, fold: bool = True) -> str:
        """Report the fit in the layout of R's `summary.glm`. For a batch the report is an overview.

        Args:
            covariance, cluster: the covariance behind the standard errors, as in `covariance`.
            fold: whether a term of 50 coefficients or more takes one line. False lists them all, as `table` does.

        Returns:
            A string, which a notebook shows as HTML.

        Examples:
            >>> print(gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5]).summary().splitlines()[0])
            Family: poisson (mean: log link)
        """
        record = self._record
        record.require_concrete("summary")
        notes = list(record.metadata.labels.notes)
        se, source = None, []
        if record.shapes.has_errors or covariance is not None or cluster is not None:
            se, doubt = quiet_covariance(record, covariance, cluster, errors=True)
            source.append(_source_of_errors(record, covariance, cluster))
            if doubt:
                notes.append(doubt)
        else:
            notes.insert(0, _NO_TESTS)
        if record.is_batch:
            return Report.of(_heading(record), *_overview(record, se), source, [Note(note) for note in notes])
        trouble = verdict(record)
        method = "proximal Newton" if record.shapes.selects else record.metadata.settings.method.rule.name
        return Report.of(
            _heading(record),
            [Note(trouble)] if trouble else [],
            _coefficients(record, se, fold),
            [*_constants(record), *_dispersion(record), *source],
            _goodness(record),
            [f"Number of {method} iterations: {record.iterations} ({record.status.name})"],
            [Note(note) for note in (*notes, *_cautions(record))],
        )


def _coefficients(record: Record, se: Values | None, fold: bool) -> Section:
    """List the coefficients with their tests or, with no standard errors, those that a penalty selected."""
    if se is None:
        return selection_section(record.printed_names, record.coef)
    tests, letter = wald_tests(record, se), "z" if record.wald_df is None else "t"
    folded = _long_terms(record) if fold else {}
    return coefficient_section(record.printed_names, tests, letter, record.infinite, np.sum(record.aliased), folded)


def _long_terms(record: Record) -> dict[str, list[int]]:
    """Find the terms that are too long to list, each with the positions of its coefficients."""
    names, pattern = record.names, record.shapes.pattern
    terms = [term_of(name) for name in names]
    if pattern is not None and record.metadata.labels.formula is None:
        own = np.setdiff1d(pattern.by_level, len(names))
        terms = list(np.where(np.isin(np.arange(len(names)), own), f"{names[own[0]]} to {names[own[-1]]}", terms))
    positions = defaultdict(list)
    for position, term in enumerate(terms):
        positions[str(term)].append(position)
    return {term: found for term, found in positions.items() if len(found) >= _LONG_TERM}


def _heading(record: Record) -> Section:
    metadata, shapes = record.metadata, record.shapes
    links = ", ".join(f"{name}: {record.metadata.family.links[name].name} link" for name in shapes.layout.groups)
    lines = [f"Formula: {metadata.labels.formula}"] if metadata.labels.formula else []
    lines.append(f"Family: {'quasi-' if is_quasi(record) else ''}{record.family_name} ({links})")
    if shapes.penalty is not None:
        lines.append(f"Penalty: {shapes.penalty.description}")
    if not record.is_batch:
        rows = len(record.present_rows)
        absent, grouped = metadata.rows - rows, f" in {rows:,} rows" * (rows != record.nobs)
        lines.append(
            f"Observations: {record.nobs:,}{grouped}" + (f" (and {absent:,} of weight zero)" if absent else "")
        )
        lines += _censoring(record)
    return lines


def _censoring(record: Record) -> list[str]:
    if record.shapes.traits.censoring is None:
        return []
    counts = dict(zip(("right", "left", "interval"), record.compute(count_censored).round().astype(int)))
    return ["Censored: " + (", ".join(f"{count:,} {side}" for side, count in counts.items() if count) or "none")]


def _constants(record: Record) -> list[str]:
    """List the constant parameters on their own scale."""
    shapes = record.shapes
    links, names = shapes.likelihood.density.links, record.predictor_names
    values = record.compute(at_first_coefficients) if any(shapes.layout.constant) else {}
    return [
        f"{shown} = {number(values[name])} (its coefficient is on the {links[name].name} scale)"
        for name, shown, design, offset in zip(shapes.likelihood.free, names, shapes.designs, shapes.offsets)
        if design.is_constant and offset is None and links[name].name != "identity"
    ] + [
        f"{name} = {number(value)} (known)"
        for name, value in shapes.known.items()
        if name in links and not np.ndim(value)
    ]


def _dispersion(record: Record) -> list[str]:
    kind = record.metadata.settings.dispersion
    if kind == "none" and not (record.shapes.is_classical and record.metadata.family.dispersion is None):
        return []
    how = {"pearson": ", by Pearson's statistic", "ml": ", by maximum likelihood"}.get(kind, "")
    return [f"(Dispersion parameter for {record.family_name} family taken to be {number(record.dispersion, 7)}{how})"]


def _source_of_errors(record: Record, covariance: str | None, cluster: Any) -> str:
    choice, codes = choose(record, covariance, cluster)
    if choice.kind in INFORMATIONS:
        return f"Standard errors from the {choice.kind} information"
    if codes is None:
        return f"Standard errors from the {choice.kind} sandwich"
    weights = record.shapes.weights
    present = on_host(weights) > 0 if np.ndim(weights) == 1 else slice(record.metadata.rows)
    ways = codes[present].T[: len(choice.signs).bit_length()]  # the other columns are their intersections
    counts = " by ".join(f"{len(np.unique(way)):,}" for way in ways)
    return f"Standard errors from the {choice.kind} sandwich, with {counts} clusters"


def _count(df: float) -> str:
    """Write degrees of freedom, which under a smooth penalty are not whole."""
    return f"{df:.0f}" if df == round(df) else f"{df:.2f}"


def _deviances(record: Record, df: int) -> list[str]:
    """Lay out the deviances, the null model having `df` fewer coefficients."""
    null_df = _count(record.nobs - int(record.rank) + df)
    return deviance_section(float(null_deviance(record)), float(deviance(record)), null_df, _count(record.df_resid))


def _goodness(record: Record) -> Section:
    shapes = record.shapes
    lines: list[str] = []
    # The null model holds the other parameters as they are, which is no model at all if they follow designs.
    if shapes.likelihood.is_categorical:
        lines += _deviances(record, int(record.rank) - len(shapes.layout.points) + 1)
    elif len(shapes.matrices) == 1 and np.isfinite(deviance(record)):
        rank = np.sum(record.estimated[shapes.layout.slices[shapes.layout.primary]])
        intercept = bool(record.compute(has_intercept))
        df = int(rank - intercept)
        lines += _deviances(record, df)
        if held := ", ".join(name for j, name in enumerate(shapes.likelihood.free) if j != shapes.layout.primary):
            lines.append(Note(f"Both deviances hold {held} as estimated here, so their difference is not a test."))
            if df and shapes.penalty is None and shapes.held is None:
                lines += _null_test(record, intercept, df, held)
    if is_quasi(record):
        return [*lines, "AIC: NA (a quasi-likelihood has none)"]
    lines.append(
        f"Log-likelihood: {number(loglik(record), 7)}  on {_count(float(parameter_count(record)))}  parameters"
    )
    return [*lines, f"AIC: {number(criterion(record), 7)}"]


def _null_test(record: Record, intercept: bool, df: int, held: str) -> list[str]:
    """Test against the null model by likelihood ratio, with the other parameters estimated afresh."""
    from scipy.special import chdtrc

    problem, kind = record.problem, record.metadata.settings.dispersion
    designs = tuple(
        x if x.is_constant else Dense(np.full((problem.rows, 1), float(intercept))) for x in problem.designs
    )
    dispersion = float(record.dispersion) if kind == "given" else None
    problem, settings, controls = read_options(replace(problem, designs=designs), dispersion=dispersion)
    estimate = estimate_concrete(settings, problem, controls)
    null = Record(problem, estimate, controls, replace(record.metadata, settings=settings))
    (own_loglik, _), (null_loglik, _) = maximised(record), maximised(null)
    statistic = 2 * float(own_loglik - null_loglik)
    statistic /= float(record.dispersion) if is_quasi(record) else 1
    if not ({record.status, null.status} <= {Status.CONVERGED, Status.BOUNDARY} and -1e-4 < statistic < np.inf):
        return ["No likelihood-ratio test: this fit or the null model's did not reach its maximum."]
    statistic, scaled = max(statistic, 0), ", over the dispersion" * is_quasi(record)
    return [
        f"Likelihood-ratio test against the null model, with {held} refitted{scaled}:",
        f"  {number(statistic)}  on {df}  degrees of freedom, p-value {p_text(chdtrc(df, statistic))}",
    ]


def _cautions(record: Record) -> Iterator[str]:
    """Yield what a reader of a single fit's table should know."""
    if record.is_held.any():
        yield f"Held by fixed=, and so not estimated: {abridged(compress(record.names, record.is_held))}."
    if record.aliased.any():
        yield f"Aliased, since earlier columns determine them: {abridged(compress(record.names, record.aliased))}."
    if record.converged and record.shapes.has_errors and (np.isnan(record.se) & ~record.aliased).any():
        lost = np.isnan(record.dispersion)
        cause = "the dispersion could not be estimated" if lost else "the information is not accurate"
        yield f"There are no standard errors, since {cause}."
    if record.converged and record.shapes.has_several_peaks:
        yield "This likelihood can have several peaks. To look for a higher one, fit again with other start= values."
    if not is_quasi(record):
        yield from doubts_about_loglik(record)


def _overview(record: Record, se: Values | None) -> tuple[Section, Section]:
    statuses, size = record.status, len(record.names)
    converged = np.asarray(record.converged).ravel()
    counts = [f"{statuses.size:,} data sets of {record.metadata.rows:,} rows: {status_counts(statuses)}"]
    if not converged.all():
        first = "".join(f"[{index}]" for index in np.unravel_index(converged.argmin(), statuses.shape))
        counts.append(f"many{first}.summary() explains the first that did not converge.")
    if not converged.any():
        return counts, []
    errors = None if se is None else se.reshape(-1, size)[converged]
    return counts, batch_section(record.printed_names, record.coef.reshape(-1, size)[converged], errors)
