"""A cell: some choices, a law and questions. It passes if each answer is right, or a refusal that the table names."""

import json
import re
import sys
import warnings
from typing import NamedTuple

import numpy as np

import glmjax as gj
from tests.conformance import refusals
from tests.conformance.cases import facts_of, make_case
from tests.conformance.laws import LAWS
from tests.conformance.questions import QUESTIONS
from tests.conformance.refusals import holds

# Fits stop within 1e-8 standard errors, and integrals promise 1e-6. A slope by differences is good to about 1e-6 too.
TOLERANCE = 5e-6
# L-BFGS stops earlier, at about 1e-6 standard errors.
TOLERANCE_OF_LBFGS = 1e-4
_DRAWS = 4


class Cell(NamedTuple):
    choices: tuple
    law: str
    questions: tuple
    seed: int = 0

    def __str__(self):
        return f"{', '.join(self.choices)}: {self.law} #{self.seed}"


class Fault(AssertionError):
    """Something that no table allows."""


class Refused(Exception):
    """An error that the table names."""


def _allowed(table, question, facts, text=""):
    return any(entry.covers(question, facts) and re.search(entry.words, text) for entry in table)


def _heard(compute, question, facts):
    """Return the value and whether it came with a warning. Whatever is said must be in the tables."""
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            value = compute()
        except gj.InputError as error:
            if _allowed(refusals.ERRORS + refusals.ERRORS_OF_LAWS, question, facts, str(error)):
                raise Refused(str(error)) from error
            raise Fault(f"an error that no table names: {error}") from error
    for warning in said:
        if not _allowed(refusals.WARNINGS, question, facts, str(warning.message)):
            raise Fault(f"a stray {warning.category.__name__}: {warning.message}")
    return value, bool(said)


def _answer(compute, name, facts, absent=None):
    """Return an answer as an array, or None if it is refused."""
    try:
        value, warned = _heard(lambda: np.array(compute(), float), name, facts)
    except Refused:
        return None
    present = value if absent is None or not QUESTIONS[name].has("rows") else value[~absent]
    if np.isnan(present).any() and not warned and not _allowed(refusals.GAPS, name, facts):
        raise Fault(f"a silent NaN in {np.isnan(present).sum()} of {present.size} numbers")
    return value


def _compare(found, right, tolerance, what):
    if found is None or right is None:
        if found is not right:
            raise Fault(f"{what} {'refuses' if found is None else 'answers'}, unlike the fit")
        return
    if found.shape != right.shape:
        raise Fault(f"{what} has shape {found.shape}, not {right.shape}")
    scale = np.abs(right[np.isfinite(right)]).max(initial=1e-4)
    wrong = ~np.isclose(found, right, rtol=tolerance, atol=tolerance * scale / 10, equal_nan=True)
    if wrong.any():
        raise Fault(f"{what} differs in {wrong.sum()} of {wrong.size}: {found[wrong][:3]}, not {right[wrong][:3]}")


def _aligned(value, question, twin):
    """Put a fit's answer in its twin's order."""
    if value is not None and twin.rows is not None and question.has("rows"):
        return value[twin.rows]
    if value is not None and twin.coef is not None and question.has("coef", "matrix"):
        return value[twin.coef] if question.has("coef") else value[np.ix_(twin.coef, twin.coef)]
    return value


def _regular_fit(cell):
    """Return a case and its fit. By chance a maximum may not exist, and then the data are drawn anew."""
    for draw in range(_DRAWS):
        with warnings.catch_warnings(record=True, action="always") as said:
            case = make_case((*cell.choices, cell.law), cell.seed * _DRAWS + draw)
            fit = case.fit()
        if fit.status not in (gj.Status.NO_MLE, gj.Status.BOUNDARY):
            break
    for warning in said:
        warnings.warn(warning.message, stacklevel=1)
    return case, fit


def _check_question(name, case, fit, twin, law, tolerance):
    question, absent = QUESTIONS[name], case.counts == 0
    with law.setting():
        right = _answer(lambda: question.ask(fit, case), name, case.facts, absent)
        if right is not None and question.equals and holds(question.equal_where, case.facts):
            other = _answer(lambda: question.equals(fit, case), name, case.facts, absent)
            if question.has("rows") and other is not None:
                other[absent] = right[absent]
            _compare(other, right, tolerance, "the other way to it")
    found = _answer(lambda: twin.answer(question), name, case.facts, absent if twin.rows is None else absent[twin.rows])
    if found is None and any(entry.covers(name, case.facts) for entry in refusals.ERRORS_OF_LAWS):
        return
    _compare(found, _aligned(right, question, twin), tolerance, "the twin")


def faults_of(cell):
    """Run a cell, and describe each fault that it shows."""
    # Small cells would otherwise pass for a user's loop, and be compiled.
    with gj.execution("auto" if "70000 rows" in cell.choices else "eager"):
        return _faults_of(cell)


def _faults_of(cell):
    law, facts = LAWS[cell.law], facts_of((*cell.choices, cell.law))
    tolerance = TOLERANCE_OF_LBFGS if "lbfgs" in facts else TOLERANCE
    try:
        with law.setting():
            (case, fit), _ = _heard(lambda: _regular_fit(cell), "fit", facts)
        twin, _ = _heard(lambda: law.twin(case, fit), "fit", facts)
    except Refused:
        return []
    except Exception as error:
        return [f"fit: {_described(error)}"]
    faults = []
    for name in cell.questions:
        try:
            _check_question(name, case, fit, twin, law, tolerance)
        except Exception as error:
            faults.append(f"{name}: {_described(error)}")
    return faults


def _described(error):
    return str(error) if isinstance(error, Fault) else f"{type(error).__name__}: {str(error)[:300]}"


if __name__ == "__main__":
    sys.exit("\n".join(faults_of(Cell(*json.loads(sys.argv[1])))) or 0)
