"""Nothing public stays out of the tables, and the quick sample meets all that they hold."""

import inspect

import numpy as np
import pytest

import glmjax as gj
from glmjax.backend import compiling, execution, tuning
from glmjax.likelihood.expectations import interpolation
from glmjax.linalg import designs, information, least_squares
from tests.conformance import refusals
from tests.conformance.cases import OPTIONS, SIZES, facts_of, make_case
from tests.conformance.cells import Cell, faults_of
from tests.conformance.laws import LAWS, Law, Twin
from tests.conformance.questions import QUESTIONS
from tests.conformance.sampling import sample
from tests.conformance.specimens import SPECIMENS

ASKED = {member for name, question in QUESTIONS.items() for member in question.members.split() or name.split()[:1]}


def public(kind):
    return {name for name in dir(kind) if not name.startswith(("_", "tree_"))}


def test_every_built_in_family_and_wrapper_is_a_specimen():
    assert set(gj.families.__all__) == set().union(*(specimen.uses for specimen in SPECIMENS.values()))


def test_every_member_of_a_fit_is_asked_for():
    assert public(gj.Fit) | {f"FittedDistribution.{name}" for name in public(gj.FittedDistribution)} <= ASKED


def test_every_function_that_takes_a_fit_is_asked_for():
    functions = [name for name in gj.__all__ if inspect.isfunction(getattr(gj, name))]
    taking = {
        name
        for name in functions
        for parameter in inspect.signature(getattr(gj, name)).parameters.values()
        if "Fit" in str(parameter.annotation)
    }
    assert {"anova", "bootstrap"} <= taking <= ASKED


def test_every_option_of_a_fit_is_chosen():
    chosen = set()
    for options in OPTIONS.values():
        for choice in options:
            case = make_case(("family gamma", choice))
            chosen |= {name for name, value in (case.by_formula() | case.keywords).items() if value is not None}
    for function in gj.fit, gj.glm, gj.fit_many:
        parameters = inspect.signature(function).parameters.values()
        assert {each.name for each in parameters if each.kind is each.KEYWORD_ONLY} <= chosen


THRESHOLDS = {
    "padding": lambda rows, columns: tuning.padded_rows(rows) > rows,
    "blocks of rows": lambda rows, columns: tuning.block_rows(rows, columns) < rows,
    "eager blocks of rows": lambda rows, columns: tuning.eager_block_rows(rows, columns) < rows,
    "compiling": lambda rows, columns: rows * columns > execution.MOST_NUMBERS,
    "the compiler's effort": lambda rows, columns: compiling.effort_for(rows * columns) is compiling.Effort.FULL,
    "lockstep": lambda rows, columns: tuning.group_size(rows, columns) > 1,
    "products of pairs": tuning.keeps_products,
    "halved products": lambda rows, columns: tuning.halves_products(columns),
    "sparse storage": tuning.keeps_sparse,
    "shared integrals": lambda rows, columns: rows >= interpolation._FEWEST_ROWS,
    "narrow designs": lambda rows, columns: columns > designs._NARROW,
    "the sweep operator": lambda rows, columns: columns > information._LARGEST_SWEPT,
    "Gram-Schmidt": lambda rows, columns: columns > least_squares._MOST_BY_GRAM_SCHMIDT,
}


@pytest.mark.parametrize("name", THRESHOLDS)
def test_sizes_lie_on_both_sides_of_a_threshold(name):
    sides = {THRESHOLDS[name](size.rows, 1 + size.predictors + size.levels) for size in SIZES.values()}
    assert sides == {False, True}


def test_the_quick_sample_holds_every_family_choice_law_and_question():
    met = {word for cell in sample() for word in (cell.law, *cell.choices, *cell.questions)}
    choices = {choice for options in OPTIONS.values() for choice in options}
    assert {*LAWS, *QUESTIONS, *choices, *(f"family {name}" for name in SPECIMENS)} <= met


def test_conditions_name_only_facts_that_exist():
    """A misspelt fact would switch a law off in silence."""
    choices = [choice for options in OPTIONS.values() for choice in options]
    facts = {fact for name in SPECIMENS for choice in choices for fact in facts_of((f"family {name}", choice))}
    tables = refusals.ERRORS, refusals.ERRORS_OF_LAWS, refusals.WARNINGS, refusals.GAPS
    conditions = [entry.condition for table in tables for entry in table] + refusals.SENSELESS
    conditions += [law.where for law in LAWS.values()]
    conditions += [condition for each in QUESTIONS.values() for condition in (each.where, each.equal_where)]
    named = {fact for condition in conditions for clause in refusals.clauses(condition) for fact, _ in clause}
    assert named <= {*facts, *LAWS, *SIZES}


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (lambda right: right * 1.0001, "differs"),
        (lambda right: right * float("nan"), "silent NaN"),
        (lambda right: gj.errors.warn("Beware.", gj.AccuracyWarning) or right, "stray AccuracyWarning"),
        (lambda right: gj.fit(None, None, None), "an error that no table names"),
        (lambda right: right[5], "IndexError"),
    ],
)
def test_a_cell_fails_on(answer, words, monkeypatch):
    broken = Law(lambda case, fit: Twin(lambda question: answer(float(question.ask(fit, case)) * np.ones(()))))
    monkeypatch.setitem(LAWS, "broken", broken)
    (fault,) = faults_of(Cell(("family poisson",), "broken", ("aic",)))
    assert words in fault
