"""Seeded cells that cover all pairs: of two choices, of a choice and a law, and of a question with either.

Cells take seconds, so some values stand for each other, and `_TOO_SLOW` leaves some pairs out.

| value | in the quick sample | in the long one |
| --- | --- | --- |
| a family | stands for its kind | meets each option and cheap question itself |
| a slow family | is fitted once | is asked each cheap question too |
| a law that compiles | stands for all three | meets each kind and question itself |
| a large size | is left out | meets each kind, and stands for all large ones before a question |
| a costly question | meets each kind, on the fewest rows | meets each option and eager law there too |
"""

import random
from functools import cache
from itertools import combinations
from math import prod

from tests.conformance import refusals
from tests.conformance.cases import LARGE, OPTIONS, SIZES, facts_of, family_in
from tests.conformance.cells import Cell
from tests.conformance.laws import LAWS
from tests.conformance.questions import QUESTIONS
from tests.conformance.refusals import holds
from tests.conformance.specimens import SPECIMENS

_CANDIDATES = 12
_ATTEMPTS = 150
# These would take minutes: every step integrates every row, or each of a mixture's many runs is a slow one.
_TOO_SLOW = (
    "fisher or irls or jeffreys, slow or modelled, not 128 rows or sparse",
    "fisher or irls or jeffreys or lbfgs, mixture",
    "jeffreys, not classical, not kind vector, not 128 rows or not auto",
    "lbfgs, compiled or batch or vmap, not classical",
    f"{' or '.join(LARGE)}, slow or mixture or lbfgs or jeffreys or sparse or compiled or batch or vmap or trace",
    f"{' or '.join(LARGE)}, fisher or irls or modelled or quasi, not classical",
    "70000 rows, kinked or nonlinear or lasso or aliased or repeated rows",
    "mixture, compiled or batch or vmap or never truncated, not 128 rows or lasso or family mixed_counts",
)
# The long sample takes more cells of each kind, and would take hours with these.
_TOO_SLOW_FOR_LONG = (
    "kinked, jeffreys or fisher or irls or lbfgs or modelled or sparse or compiled or vmap or " + " or ".join(LARGE),
    "jeffreys or lbfgs, not classical, not 128 rows or modelled or sparse",
    "mixture, sparse or 600 x 18 or 300 x 10",
    "modelled, not classical, not kind glm, 600 x 18 or sparse",
)
_TOO_SLOW_FOR_QUICK = ("lbfgs or jeffreys, not classical", "mixture, lasso or ridge or sparse or 600 x 18")
# About how many times as long a cell takes.
_COSTS = {
    "not 128 rows, not 129 rows": 1.5,
    " or ".join(LARGE): 8,
    "slow": 3,
    "mixture": 4,
    "sparse": 2,
    "fisher or irls, not classical": 2,
    "fisher or irls, modelled": 2,
    "family beta_binomial or family censored_counts or family student_t or family beta": 1.5,
}
_COMPILING = ("lbfgs", "jeffreys", "fisher", "irls")
_ALWAYS = ("coef", "se", "converged", "deviance")


class Sampler:
    """Chooses cells greedily, each of which covers a pair that none before it did."""

    def __init__(self, quick, seed):
        self.quick, self.seed, self.random = quick, seed, random.Random(seed)
        self.axes = {
            "family": [f"family {name}" for name, each in SPECIMENS.items() if "slow" not in each.facts],
            "size": [size for size in SIZES if not (quick and size in LARGE)],
            **{axis: list(options) for axis, options in OPTIONS.items()},
            "law": list(LAWS),
        }
        self.covered = set()

    def standing_for(self, value, beside):
        """What a value counts as, in a pair with another."""
        is_asked = beside.startswith("ask ")
        if value.startswith("family "):
            is_costly = is_asked and QUESTIONS[beside.removeprefix("ask ")].has("costly")
            by_kind = self.quick or is_costly or beside in (*LAWS, *SIZES, *_COMPILING)
            return SPECIMENS[value.removeprefix("family ")].kind if by_kind else value
        if value in LARGE and is_asked:
            return "large"
        if value in LAWS and LAWS[value].compiles and (self.quick or not (is_asked or beside.startswith("family "))):
            return "compiles"
        return value

    def pairs(self, values):
        pairs = (
            (one, other)
            for one, other in combinations(values, 2)
            if not ({one, other} & {*LARGE}) or one.startswith(("family ", "ask "))
        )
        return {frozenset([self.standing_for(one, other), self.standing_for(other, one)]) for one, other in pairs}

    def completed(self, fixed):
        """Values on all axes that can be fitted together. Defaults come often, so that there are some."""
        values = []
        for axis, choices in self.axes.items():
            plain = axis in OPTIONS and self.random.random() < 0.4
            values.append(fixed.get(axis) or (choices[0] if plain else self.random.choice(choices)))
        values = tuple(values)
        facts = facts_of(values)
        sound = is_sensible(facts, self.quick) and holds(LAWS[values[-1]].where, facts) and not is_refused("fit", facts)
        return values if sound else None

    def best(self, fixed, gain, allowed=lambda values: True):
        found = []
        for _ in range(_ATTEMPTS):
            if (values := self.completed(fixed)) and allowed(values):
                found.append(values)
            if len(found) == _CANDIDATES:
                break
        return max(found, key=gain, default=None)

    def cells_of_choices(self):
        wanted = [
            {first: one, second: other}
            for first, second in combinations(self.axes, 2)
            for one in self.axes[first]
            for other in self.axes[second]
        ]
        self.random.shuffle(wanted)
        # The two longest axes need the most cells, and the others fit in on the way.
        for fixed in sorted(wanted, key=lambda fixed: set(fixed) != {"family", "law"}):
            if not self.pairs(fixed.values()) <= self.covered:
                values = self.best(fixed, lambda values: self.gain(self.pairs(values), values))
                if values:
                    self.covered |= self.pairs(values)
                    yield values

    def gain(self, pairs, values):
        """The pairs that are new, for the time that they take."""
        return len(pairs - self.covered) / cost(values)

    def with_question(self, name, values):
        if QUESTIONS[name].has("compiles"):
            return {(name, SPECIMENS[family_in(values)].kind)} if values[0].startswith("family ") else set()
        if self.quick and QUESTIONS[name].has("costly"):
            values = [value for value in values if value.startswith("family ")]
        return {pair for value in values for pair in self.pairs([f"ask {name}", value])}

    def suits(self, name, values):
        is_light = values[1] in ("128 rows", "129 rows") and values[-1] != "sparse" and not compiles(values)
        if compiles(values) and not holds("classical, not lbfgs", facts_of(values)):
            return False
        return can_ask(name, values) and (is_light or not QUESTIONS[name].has("costly", "compiles"))

    def cells(self):
        rows = [(values, []) for values in self.cells_of_choices()]
        for name in QUESTIONS:
            self.place(name, rows)
        for family in {f"family {name}" for name in SPECIMENS} - {values[0] for values, _ in rows}:
            rows.append(((family, "128 rows", "pickled"), []))
            if not self.quick:
                rows.append(((family, "129 rows", "frequencies", "repeated rows"), []))
                rows[-1][1].extend(name for name in QUESTIONS if self.suits(name, rows[-1][0]) and is_cheap(name))
        for values, asked in rows:
            asked += [name for name in _ALWAYS if name not in asked and can_ask(name, values)]
        # What is traced for a family is kept only while it is in use.
        return sorted(Cell(values[:-1], values[-1], tuple(asked), self.seed) for values, asked in rows)

    def place(self, name, rows):
        """Put a question in enough cells for it to meet every value, with new cells where none of those serves."""

        def gain(values):
            return self.gain(self.with_question(name, values), values)

        def ask(row):
            row[1].append(name)
            self.covered |= self.with_question(name, row[0])

        suitable = [row for row in rows if self.suits(name, row[0])]
        self.random.shuffle(suitable)
        if self.quick and QUESTIONS[name].has("compiles"):
            return ask(max(suitable, key=lambda row: gain(row[0])))
        while suitable and gain((row := max(suitable, key=lambda row: gain(row[0])))[0]):
            ask(row)
        for axis, choices in self.axes.items():
            for value in choices:
                if not self.with_question(name, [value]) <= self.covered:
                    values = self.best({axis: value}, gain, lambda values: self.suits(name, values))
                    if values:
                        rows.append((values, []))
                        ask(rows[-1])


@cache
def compiles(values):
    return LAWS[values[-1]].compiles or holds("lbfgs or jeffreys, lbfgs or not classical", facts_of(values))


@cache
def cost(values):
    facts = facts_of(values)
    return prod(factor for condition, factor in _COSTS.items() if holds(condition, facts)) * (1 + 19 * compiles(values))


def is_sensible(facts, quick):
    conditions = (*refusals.SENSELESS, *_TOO_SLOW, *(_TOO_SLOW_FOR_QUICK if quick else _TOO_SLOW_FOR_LONG))
    return not any(holds(condition, facts) for condition in conditions)


def is_refused(question, facts):
    return any(entry.covers(question, facts) for entry in refusals.ERRORS)


@cache
def can_ask(name, values):
    """Whether the question gets an answer in a cell of these values."""
    question, facts = QUESTIONS[name], facts_of(values)
    return LAWS[values[-1]].takes(question) and holds(question.where, facts) and not is_refused(name, facts)


def is_cheap(name):
    return not QUESTIONS[name].has("costly", "compiles")


def _within_reach(cell):
    """A fit with a kink takes a dozen runs of the loop, and its integrals many panels."""
    facts = facts_of(cell.choices)
    if "kinked" not in facts:
        return cell
    asked = [name for name in cell.questions if is_cheap(name) or name == "drop1 lr"]
    return None if holds("modelled, not 128 rows, not 129 rows", facts) else cell._replace(questions=tuple(asked))


@cache
def sample(quick=True, seed=0):
    return list(filter(None, map(_within_reach, Sampler(quick, seed).cells())))
