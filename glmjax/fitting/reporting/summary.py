"""What the summary of a fit says, in the order of R's summary.glm."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from glmjax.display.reports import Note, Report, Section, number, p_text
from glmjax.display.summaries import batch_section, coefficient_section, deviance_section
from glmjax.fitting.reporting.table import wald_tests
from glmjax.fitting.result import Fit
from glmjax.fitting.simulation import is_quasi
from glmjax.fitting.single import fit_problem
from glmjax.fitting.uncertainty import choose, quiet_covariance, root_of_diagonal
from glmjax.fitting.verdicts import require_concrete, status_counts, verdict
from glmjax.inference.covariance import INFORMATIONS
from glmjax.inference.estimate import Estimate
from glmjax.inference.goodness import has_intercept
from glmjax.model.inputs.labels import NO_LABELS
from glmjax.model.problem import Problem
from glmjax.solvers.status import Status


def summarise(fit: Fit, covariance: str | None, cluster: Any) -> Report:
    require_concrete(fit, "summary")
    matrix, doubt = quiet_covariance(fit, covariance, cluster)
    se, source = root_of_diagonal(matrix), _source_of_errors(fit, covariance, cluster)
    notes = [*fit._about.labels.notes, *([doubt] if doubt else [])]
    if fit._is_batch:
        return Report.of(_heading(fit), *_overview(fit, se), [source], [Note(note) for note in notes])
    trouble = verdict(fit)
    tests, letter = wald_tests(fit, se), "z" if fit._wald_df is None else "t"
    notes += [*_aliased(fit), *_missing_errors(fit), *_peaks(fit), *([] if is_quasi(fit) else fit._loglik[1])]
    return Report.of(
        _heading(fit),
        [Note(trouble)] if trouble else [],
        coefficient_section(
            fit._printed_names, tests, letter, np.asarray(fit.infinite), np.sum(np.asarray(fit.aliased))
        ),
        [*_constants(fit), *_dispersion(fit), source],
        _goodness(fit),
        [f"Number of {fit._about.settings.method.rule.name} iterations: {fit.iterations} ({fit.status.name})"],
        [Note(note) for note in notes],
    )


def _heading(fit: Fit) -> Section:
    about, shapes = fit._about, fit._shapes
    links = ", ".join(f"{name}: {fit.family.links[name].name} link" for name in shapes.row.free)
    lines = [f"Formula: {about.labels.formula}"] if about.labels.formula else []
    lines.append(f"Family: {'quasi-' if is_quasi(fit) else ''}{fit.family.name} ({links})")
    if shapes.penalty is not None:
        lines.append(
            "Penalty: " + ("Jeffreys' prior (Firth)" if shapes.penalises_information else "a function of coef")
        )
    if not fit._is_batch:
        absent = about.rows - fit.nobs
        lines.append(f"Observations: {fit.nobs:,}" + (f" (and {absent:,} of weight zero)" if absent else ""))
    return lines


def _at_first_row(problem: Problem, estimate: Estimate) -> tuple[dict[str, Array], Array]:
    """The parameters, which is of use for the constant ones, and whether the main design has an intercept."""
    firsts = tuple(estimate.coef[part.start] for part in problem.layout.slices)
    return problem.row.parameters(firsts), has_intercept(problem)


def _constants(fit: Fit) -> list[str]:
    """Constant parameters on their own scale."""
    shapes, values = fit._shapes, fit._compute(_at_first_row)[0]
    return [
        f"{name} = {number(values[name])} (its coefficient is on the {fit.family.links[name].name} scale)"
        for name, design, offset in zip(shapes.row.free, shapes.designs, shapes.offsets)
        if design.is_constant and offset is None and fit.family.links[name].name != "identity"
    ] + [
        f"{name} = {number(value)} (known)"
        for name, value in shapes.known.items()
        if name in fit.family.parameters and not np.ndim(value)
    ]


def _dispersion(fit: Fit) -> list[str]:
    kind = fit._about.settings.dispersion
    if kind == "none" and not (fit._shapes.is_classical and fit.family.dispersion is None):
        return []
    how = {"pearson": ", by Pearson's statistic", "ml": ", by maximum likelihood"}.get(kind, "")
    return [f"(Dispersion parameter for {fit.family.name} family taken to be {number(fit.dispersion, 7)}{how})"]


def _source_of_errors(fit: Fit, covariance: str | None, cluster: Any) -> str:
    choice, codes = choose(fit, covariance, cluster)
    if choice.kind in INFORMATIONS:
        return f"Standard errors from the {choice.kind} information"
    if codes is None:
        return f"Standard errors from the {choice.kind} sandwich"
    weights = fit._shapes.weights
    present = np.asarray(weights) > 0 if np.ndim(weights) == 1 else slice(fit._about.rows)
    return f"Standard errors from the {choice.kind} sandwich, with {len(np.unique(codes[present])):,} clusters"


def _goodness(fit: Fit) -> Section:
    shapes = fit._shapes
    lines: list[str] = []
    # The null model holds the other parameters as they are, which is no model at all if they follow designs.
    if len(shapes.matrices) == 1 and np.isfinite(fit.deviance):
        rank = np.sum(~np.asarray(fit.aliased)[shapes.layout.slices[shapes.layout.primary]])
        intercept = bool(fit._compute(_at_first_row)[1])
        df = int(rank - intercept)
        lines += deviance_section(float(fit.null_deviance), float(fit.deviance), fit.df_resid + df, fit.df_resid)
        if held := ", ".join(name for j, name in enumerate(shapes.row.free) if j != shapes.layout.primary):
            lines.append(Note(f"Both deviances hold {held} as estimated here, so their difference is not a test."))
            lines += _null_test(fit, intercept, df, held) if df and shapes.penalty is None else []
    if is_quasi(fit):
        return [*lines, "AIC: NA (a quasi-likelihood has none)"]
    loglik, count = float(fit._loglik[0]), int(fit._parameter_count)
    return [
        *lines,
        f"Log-likelihood: {number(loglik, 7)}  on {count}  parameters",
        f"AIC: {number(2 * count - 2 * loglik, 7)}",
    ]


def _null_test(fit: Fit, intercept: bool, df: int, held: str) -> list[str]:
    """The likelihood-ratio test against the null model, in which the other parameters are estimated afresh."""
    from scipy.special import chdtrc

    problem, kind = fit._problem, fit._about.settings.dispersion
    designs = jax.tree.map(lambda _: np.full((problem.rows, 1), float(intercept)), problem.designs)
    dispersion = float(fit.dispersion) if kind == "given" else None
    with warnings.catch_warnings(action="ignore"):
        null = fit_problem(fit.family, replace(problem, designs=designs), NO_LABELS, dispersion=dispersion)
    statistic = 2 * (float(fit._maximised[0]) - float(null._maximised[0]))
    statistic /= float(fit.dispersion) if is_quasi(fit) else 1
    if not ({fit.status, null.status} <= {Status.CONVERGED, Status.BOUNDARY} and -1e-4 < statistic < np.inf):
        return ["No likelihood-ratio test: this fit or the null model's did not reach its maximum."]
    statistic = max(statistic, 0)
    return [
        f"Likelihood-ratio test against the null model, with {held} refitted{', over the dispersion' * is_quasi(fit)}:",
        f"  {number(statistic)}  on {df}  degrees of freedom, p-value {p_text(chdtrc(df, statistic))}",
    ]


def _aliased(fit: Fit) -> list[str]:
    names = [name for name, aliased in zip(fit.names, np.asarray(fit.aliased)) if aliased]
    return [f"Aliased, since earlier columns determine them: {', '.join(names)}."] if names else []


def _peaks(fit: Fit) -> list[str]:
    if not (fit.converged and fit._shapes.has_several_peaks):
        return []
    return ["This likelihood can have several peaks. To look for a higher one, fit again with other start= values."]


def _missing_errors(fit: Fit) -> list[str]:
    if not fit.converged or not (np.isnan(fit.se) & ~np.asarray(fit.aliased)).any():
        return []
    cause = "the dispersion could not be estimated" if np.isnan(fit.dispersion) else "the information is not accurate"
    return [f"There are no standard errors, since {cause}."]


def _overview(fit: Fit, se: np.ndarray) -> tuple[Section, Section]:
    statuses, size = np.asarray(fit.status), len(fit.names)
    converged = np.asarray(fit.converged).ravel()
    counts = [f"{statuses.size:,} data sets of {fit._about.rows:,} rows: {status_counts(statuses)}"]
    if not converged.all():
        first = "".join(f"[{index}]" for index in np.unravel_index(converged.argmin(), statuses.shape))
        counts.append(f"many{first}.summary() explains the first that did not converge.")
    if not converged.any():
        return counts, []
    coef, errors = (np.asarray(values).reshape(-1, size)[converged] for values in (fit.coef, se))
    return counts, batch_section(fit._printed_names, coef, errors)
