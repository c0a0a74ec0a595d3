"""The summary of a fit, in the layout of R's summary.glm, and the overview of a batch."""

from typing import Any

import numpy as np
from jax import Array

from glmjax.display.reports import Grid, Note, Report, Section, aligned_numbers, number, p_text
from glmjax.display.tables import wald_tests
from glmjax.fitting.comparison import TESTS, Anova
from glmjax.fitting.result import Fit
from glmjax.fitting.simulation import is_quasi
from glmjax.fitting.uncertainty import choose, quiet_covariance, root_of_diagonal
from glmjax.fitting.verdicts import require_concrete, status_counts, verdict
from glmjax.inference.covariance import INFORMATIONS
from glmjax.inference.estimate import Estimate
from glmjax.inference.goodness import has_intercept
from glmjax.model.problem import Problem

_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
_LEGEND = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"


def summarise(fit: Fit, covariance: str | None, cluster: Any) -> Report:
    require_concrete(fit, "summary")
    matrix, doubt = quiet_covariance(fit, covariance, cluster)
    se, source = root_of_diagonal(matrix), _source_of_errors(fit, covariance, cluster)
    notes = [*fit._about.labels.notes, *([doubt] if doubt else [])]
    if fit._is_batch:
        return Report.of(_heading(fit), *_overview(fit, se), [source], [Note(note) for note in notes])
    trouble = verdict(fit)
    notes += [*_aliased(fit), *_missing_errors(fit), *_peaks(fit), *([] if is_quasi(fit) else fit._loglik[1])]
    return Report.of(
        _heading(fit),
        [Note(trouble)] if trouble else [],
        _coefficients(fit, se),
        [*_constants(fit), *_dispersion(fit), source],
        _goodness(fit),
        [f"Number of {fit._about.settings.method.rule.name} iterations: {fit.iterations} ({fit.status.name})"],
        [Note(note) for note in notes],
    )


def _heading(fit: Fit) -> Section:
    about, layout = fit._about, fit._layout
    links = ", ".join(f"{name}: {fit.family.links[name].name} link" for name in layout.row.free)
    lines = [f"Formula: {about.labels.formula}"] if about.labels.formula else []
    lines.append(f"Family: {'quasi-' if is_quasi(fit) else ''}{fit.family.name} ({links})")
    if layout.penalty is not None:
        lines.append("Penalty: " + ("Jeffreys' prior (Firth)" if layout.has_jeffreys_penalty else "a function of coef"))
    if not fit._is_batch:
        absent = about.rows - fit.nobs
        lines.append(f"Observations: {fit.nobs:,}" + (f" (and {absent:,} of weight zero)" if absent else ""))
    return lines


def _stars(p: float) -> str:
    return next((mark for limit, mark in _STARS if p < limit), "")


def _coefficients(fit: Fit, se: np.ndarray) -> Section:
    tests, letter = wald_tests(fit, se), "z" if fit._wald_df is None else "t"
    stars = list(map(_stars, tests["p_value"]))
    runaway = [{-1: "(to -inf)", 1: "(to +inf)"}.get(sign, "") for sign in np.asarray(fit.infinite).tolist()]
    columns = (
        fit.names,
        aligned_numbers(tests["estimate"]),
        aligned_numbers(se),
        ["NA" if np.isnan(z) else f"{z:.3f}" if abs(z) < 1e6 else f"{z:.2e}" for z in tests["statistic"]],
        map(p_text, tests["p_value"]),
        map(max, stars, runaway),
    )
    header = ("", "Estimate", "Std. Error", f"{letter} value", f"Pr(>|{letter}|)", "")
    aliased = np.sum(np.asarray(fit.aliased))
    title = "Coefficients:" + (f" ({aliased} not defined because of singularities)" if aliased else "")
    return [title, Grid([header, *zip(*columns)], marked=True), *(["---", _LEGEND] if any(stars) else [])]


def _at_first_row(problem: Problem, estimate: Estimate) -> tuple[dict[str, Array], Array]:
    """The parameters, which is of use for the constant ones, and whether the main design has an intercept."""
    firsts = tuple(estimate.coef[part.start] for part in problem.slices)
    return problem.row.parameters(firsts), has_intercept(problem)


def _constants(fit: Fit) -> list[str]:
    """Constant parameters on their own scale."""
    layout, values = fit._layout, fit._compute(_at_first_row)[0]
    return [
        f"{name} = {number(values[name])} (its coefficient is on the {fit.family.links[name].name} scale)"
        for name, design, offset in zip(layout.row.free, layout.designs, layout.offsets)
        if design is None and offset is None and fit.family.links[name].name != "identity"
    ] + [
        f"{name} = {number(value)} (known)"
        for name, value in layout.known.items()
        if name in fit.family.parameters and not np.ndim(value)
    ]


def _dispersion(fit: Fit) -> list[str]:
    kind = fit._about.settings.dispersion
    if kind == "none" and not (fit._layout.is_classical and fit.family.dispersion is None):
        return []
    how = {"pearson": ", by Pearson's statistic", "ml": ", by maximum likelihood"}.get(kind, "")
    return [f"(Dispersion parameter for {fit.family.name} family taken to be {number(fit.dispersion, 7)}{how})"]


def _source_of_errors(fit: Fit, covariance: str | None, cluster: Any) -> str:
    choice, codes = choose(fit, covariance, cluster)
    if choice.kind in INFORMATIONS:
        return f"Standard errors from the {choice.kind} information"
    if codes is None:
        return f"Standard errors from the {choice.kind} sandwich"
    weights = fit._layout.weights
    present = np.asarray(weights) > 0 if np.ndim(weights) == 1 else slice(fit._about.rows)
    return f"Standard errors from the {choice.kind} sandwich, with {len(np.unique(codes[present])):,} clusters"


def _goodness(fit: Fit) -> Section:
    layout, lines = fit._layout, []
    # The null model holds the other parameters as they are, which is no model at all if they follow designs.
    if sum(design is not None for design in layout.designs) == 1 and np.isfinite(fit.deviance):
        rank = np.sum(~np.asarray(fit.aliased)[layout.slices[layout.main]])
        null_df = fit.df_resid + rank - int(fit._compute(_at_first_row)[1])
        null, residual = (
            number(x) if not x >= 1e5 else f"{x:.0f}" for x in map(float, (fit.null_deviance, fit.deviance))
        )
        width = max(len(null), len(residual))
        lines.append(f"    Null deviance: {null:>{width}}  on {null_df}  degrees of freedom")
        lines.append(f"Residual deviance: {residual:>{width}}  on {fit.df_resid}  degrees of freedom")
    if is_quasi(fit):
        return [*lines, "AIC: NA (a quasi-likelihood has none)"]
    loglik, count = float(fit._loglik[0]), int(fit._parameter_count)
    return [
        *lines,
        f"Log-likelihood: {number(loglik, 7)}  on {count}  parameters",
        f"AIC: {number(2 * count - 2 * loglik, 7)}",
    ]


def _aliased(fit: Fit) -> list[str]:
    names = [name for name, aliased in zip(fit.names, np.asarray(fit.aliased)) if aliased]
    return [f"Aliased, since earlier columns determine them: {', '.join(names)}."] if names else []


def _peaks(fit: Fit) -> list[str]:
    if not (fit.converged and fit._layout.has_several_peaks):
        return []
    return ["This likelihood can have several peaks. To look for a higher one, fit again with other start= values."]


def _missing_errors(fit: Fit) -> list[str]:
    if not fit.converged or not (np.isnan(fit.se) & ~np.asarray(fit.aliased)).any():
        return []
    cause = "the dispersion could not be estimated" if np.isnan(fit.dispersion) else "the information is not accurate"
    return [f"There are no standard errors, since {cause}."]


def _overview(fit: Fit, se: np.ndarray) -> tuple[Section, Section]:
    import pandas as pd

    statuses, size = np.asarray(fit.status), len(fit.names)
    converged = np.asarray(fit.converged).ravel()
    counts = [f"{statuses.size:,} data sets of {fit._about.rows:,} rows: {status_counts(statuses)}"]
    if not converged.all():
        first = "".join(f"[{index}]" for index in np.unravel_index(converged.argmin(), statuses.shape))
        counts.append(f"many{first}.summary() explains the first that did not converge.")
    if not converged.any():
        return counts, []
    coef, errors = (pd.DataFrame(np.asarray(values).reshape(-1, size)[converged]) for values in (fit.coef, se))
    columns = {"Mean": coef.mean(), "SD": coef.std(), "Mean SE": errors.mean()}
    columns |= {"2.5%": coef.quantile(0.025), "Median": coef.median(), "97.5%": coef.quantile(0.975)}
    grid = Grid([("", *columns), *zip(fit.names, *map(aligned_numbers, columns.values()))])
    return counts, [f"Estimates over the {converged.sum():,} converged fits:", grid]


def anova_report(result: Anova) -> Report:
    heading = [f"{TESTS[result.test]} test", *(f"Model {i}: {model}" for i, model in enumerate(result.models, 1))]
    statistic, p_value = np.asarray(result.statistic), np.asarray(result.p_value)
    if statistic.ndim:
        done = np.isfinite(p_value).sum()
        counts = f"{done:,} of {p_value.size:,} data sets tested, {(p_value < 0.05).sum():,} with a p-value below 0.05"
        return Report.of(heading, [counts])
    df, df_resid, name = int(result.df), int(result.df_resid), "F" if result.test == "f" else "Chisq"
    rows = [
        ("", "Resid. Df", "Df", name, f"Pr(>{name})", ""),
        ("1", str(df_resid + df), "", "", "", ""),
        ("2", str(df_resid), str(df), number(statistic, 6), p_text(float(p_value)), _stars(float(p_value))),
    ]
    return Report.of(heading, [Grid(rows, marked=True)])
