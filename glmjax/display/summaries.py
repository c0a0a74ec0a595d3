"""The tables of a fit's summary, in the layout of R's summary.glm, and the table of a test of nested fits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glmjax.display.reports import Report, Section, TextTable, aligned_numbers, number, p_text

_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
_LEGEND = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"


def _stars(p: float) -> str:
    return next((mark for limit, mark in _STARS if p < limit), "")


def coefficient_section(
    names: Sequence[str],
    tests: Mapping[str, np.ndarray],
    letter: str,
    infinite: np.ndarray,
    aliased: int,
    folded: Mapping[str, list[int]],
) -> Section:
    """Lay out the coefficients with their Wald tests, whose statistic is called `letter`.

    Each of the `folded` terms, which are given with the positions of their coefficients, takes one line below.
    """
    lines = [_folded_line(term, tests["estimate"][own], infinite[own]) for term, own in folded.items()]
    lines += ["To list these, use summary(fold=False) or table()."] * bool(folded)
    listed = np.setdiff1d(np.arange(len(names)), [j for own in folded.values() for j in own])
    names, infinite = [names[j] for j in listed], infinite[listed]
    tests = {name: values[listed] for name, values in tests.items()}
    stars = list(map(_stars, tests["p_value"]))
    runaway = [{-1: "(to -inf)", 1: "(to +inf)"}.get(sign, "") for sign in infinite.tolist()]
    columns = (
        names,
        aligned_numbers(tests["estimate"]),
        aligned_numbers(tests["se"]),
        ["NA" if np.isnan(z) else f"{z:.3f}" if abs(z) < 1e6 else f"{z:.2e}" for z in tests["statistic"]],
        map(p_text, tests["p_value"]),
        map(max, stars, runaway),
    )
    header = ("", "Estimate", "Std. Error", f"{letter} value", f"Pr(>|{letter}|)", "")
    title = "Coefficients:" + (f" ({aliased} not defined because of singularities)" if aliased else "")
    return [title, TextTable([header, *zip(*columns)], marked=True), *lines, *(["---", _LEGEND] if any(stars) else [])]


def _folded_line(term: str, estimates: np.ndarray, infinite: np.ndarray) -> str:
    finite = estimates[np.isfinite(estimates) & (infinite == 0)]
    parts = [f"{term}: {len(estimates):,} coefficients"]
    if len(finite):
        parts.append(f"from {number(finite.min())} to {number(finite.max())} with median {number(np.median(finite))}")
    counts = {"infinite": np.count_nonzero(infinite), "aliased": np.isnan(estimates).sum()}
    return ", ".join(parts + [f"{count:,} {what}" for what, count in counts.items() if count])


def selection_section(names: Sequence[str], coef: np.ndarray) -> Section:
    """Lay out the coefficients that a penalty has not set to zero."""
    chosen = np.flatnonzero(coef)
    rows = zip((names[j] for j in chosen.tolist()), aligned_numbers(coef[chosen]))
    title = f"Coefficients: ({len(coef) - len(chosen):,} of {len(coef):,} are zero, and not shown)"
    return [title, TextTable([("", "Estimate"), *rows])] if len(chosen) else [title]


def deviance_section(null: float, residual: float, df_null: str, df_resid: str) -> list[str]:
    """Lay out the null and residual deviances."""
    texts = [f"{x:.0f}" if x >= 1e5 else number(x) for x in (null, residual)]
    rows = zip(("    Null", "Residual"), texts, (df_null, df_resid))
    return [f"{name} deviance: {text:>{max(map(len, texts))}}  on {df}  degrees of freedom" for name, text, df in rows]


def batch_section(names: Sequence[str], coef: Any, se: Any) -> Section:
    """Lay out the distribution of each coefficient over a batch, from arrays with a row for each converged fit."""
    import pandas as pd

    coef = pd.DataFrame(coef)
    columns = {"Mean": coef.mean(), "SD": coef.std()}
    columns |= {"Selected": (coef != 0).mean()} if se is None else {"Mean SE": pd.DataFrame(se).mean()}
    columns |= {"2.5%": coef.quantile(0.025), "Median": coef.median(), "97.5%": coef.quantile(0.975)}
    table = TextTable([("", *columns), *zip(names, *map(aligned_numbers, columns.values()))])
    return [f"Estimates over the {len(coef):,} converged fits:", table]


def anova_report(test: str, models: Sequence[str], statistic: Any, df: Any, df_resid: Any, p_value: Any) -> Report:
    """Lay out the test called `test` of two nested models, or count its rejections over a batch."""
    heading = [f"{test} test", *(f"Model {i}: {model}" for i, model in enumerate(models, 1))]
    statistic, p_value = np.asarray(statistic), np.asarray(p_value)
    if statistic.ndim:
        done = np.isfinite(p_value).sum()
        counts = f"{done:,} of {p_value.size:,} data sets tested, {(p_value < 0.05).sum():,} with a p-value below 0.05"
        return Report.of(heading, [counts])
    df, df_resid, name = int(df), int(df_resid), "F" if test == "F" else "Chisq"
    rows = [
        ("", "Resid. Df", "Df", name, f"Pr(>{name})", ""),
        ("1", str(df_resid + df), "", "", "", ""),
        ("2", str(df_resid), str(df), number(statistic, 6), p_text(float(p_value)), _stars(float(p_value))),
    ]
    return Report.of(heading, [TextTable(rows, marked=True)])
