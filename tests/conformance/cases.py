"""A case: a family, its data and the options of a fit. The tables of options and sizes make one."""

import zlib
from dataclasses import dataclass, field, replace
from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd

import glmjax as gj
from tests.conformance.specimens import SPECIMENS

NEW_ROWS = [1, 4, 9]


@dataclass(frozen=True)
class Size:
    """The rows, the predictors beyond x and the factor g, and the levels of g."""

    rows: int
    predictors: int = 0
    levels: int = 3


# test_tables.py holds these to both sides of each threshold in the package.
SIZES = {
    "128 rows": Size(128),
    "129 rows": Size(129),
    "300 x 10": Size(300, 6),
    "600 x 18": Size(600, 14),
    "1500 x 54": Size(1500, 50),
    "4097 rows": Size(4097),
    "3600 x 181": Size(3600, levels=180),
    "4000 x 130": Size(4000, 126),
    "70000 rows": Size(70_000),
}
LARGE = tuple(SIZES)[4:]


@dataclass(frozen=True)
class Case:
    """What one call of `glm` takes, from which the same call on arrays follows.

    Attributes:
        facts: the words that hold for it: the family's facts and kind, and the name of each choice.
        terms: those of the main formula.
        second: the name of the family's further parameter, if it has one that is estimated.
        known: numbers, or names of columns.
        columns: the columns that `weights`, `frequencies` and `offset` name.
        on_arrays: whether it is fitted by `fit`, and not by formula.
        held: the value at which `fixed` holds the coefficient of the last term, or its last element's.
    """

    family: gj.Family
    frame: pd.DataFrame
    new: pd.DataFrame
    facts: frozenset
    terms: tuple
    second: str | None
    known: dict
    formulas: dict = field(default_factory=dict)
    columns: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    on_arrays: bool = False
    held: float | None = None

    def having(self, **parts):
        """The case with more entries in some of its dicts."""
        return replace(self, **{name: getattr(self, name) | more for name, more in parts.items()})

    def without(self, term):
        """The case with a term less, and its solver at the defaults."""
        options = {name: value for name, value in self.options.items() if name in ("dispersion", "penalty")}
        return replace(self, terms=tuple(each for each in self.terms if each != term), options=options)

    @property
    def formula(self):
        return "y ~ " + " + ".join(self.terms)

    @property
    def main(self):
        return self.family.parameters[0]

    def column(self, role):
        """The weights or the frequencies, which are 1 where there are none."""
        return self.frame[self.columns[role]].to_numpy(float) if role in self.columns else np.ones(len(self.frame))

    @property
    def counts(self):
        """How many observations each row stands for."""
        return self.column("frequencies") * (self.column("weights") > 0)

    def designs(self, frame):
        """The design matrices that the formulas stand for."""
        columns = [] if "cuts" in self.facts else [np.ones(len(frame))]
        for term in self.terms:
            if term == "g":
                columns += [frame.g == level for level in frame.g.cat.categories[1:]]
            else:
                columns.append(frame[term])
        others = {name: np.column_stack([np.ones(len(frame)), frame.z]) for name in self.formulas}
        return {self.main: np.column_stack(columns).astype(float), **others}

    def known_in(self, frame):
        return {name: frame[x].to_numpy(float) if isinstance(x, str) else x for name, x in self.known.items()}

    def arrays(self):
        """The arguments of `fit`."""
        by_row = {role: self.frame[name].to_numpy(float) for role, name in self.columns.items()}
        data = {"X": self.designs(self.frame), "y": self.frame.y.to_numpy(), "known": self.known_in(self.frame)}
        return data | by_row

    def by_formula(self):
        """The keywords of `glm` that describe the data."""
        return {"formulas": self.formulas, "known": self.known, **self.columns}

    @property
    def keywords(self):
        """The options, with `fixed` under the name that this way of fitting gives the coefficient."""
        if self.held is None:
            return self.options
        column = "v"
        if self.on_arrays:
            column = f"x{self.designs(self.frame)[self.main].shape[1] - 1}"
        return self.options | {
            "fixed": {f"{self.main}[2]:{column}" if "unordered" in self.facts else column: self.held}
        }

    def fit(self):
        if self.on_arrays:
            return gj.fit(self.family, **self.arrays(), **self.keywords)
        return gj.glm(self.formula, self.frame, self.family, **self.by_formula(), **self.keywords)

    def rows(self, frame=None):
        """The keywords with which a fit takes new rows."""
        frame = self.new if frame is None else frame
        if not self.on_arrays:
            return {"new": frame}
        offset = frame.o.to_numpy() if "offset" in self.columns else None
        known = {name: x for name, x in self.known_in(frame).items() if np.ndim(x)}
        weights = frame[self.columns["weights"]].to_numpy() if "weights" in self.columns else None
        return {"new": self.designs(frame), "offset": offset, "known": known, "weights": weights}


def family_in(choices):
    """The name of the specimen among some choices."""
    (name,) = (choice.removeprefix("family ") for choice in choices if choice.startswith("family "))
    return name


def ridge(coef):
    return 0.4 * jnp.sum(coef**2)


def _set(**options):
    return lambda case: case.having(options=options)


def _columns(**columns):
    return lambda case: case.having(columns=columns)


def _started(case):
    """Start near the estimate."""
    return case.having(options={"start": 0.99 * np.nan_to_num(case.fit().coef)})


def _fixed(case):
    """Hold the coefficient of a further predictor. A formula and an array give it different names."""
    return replace(case, terms=(*case.terms, "v"), held=0.1)


def _held(case):
    specimen = SPECIMENS[family_in(case.facts)]
    return replace(case.having(known=dict([specimen.second])), second=None)


# For each axis, what each choice does to a case. They are applied in this order, and the first of each does nothing.
OPTIONS = {
    "counts": {
        "unweighted": _set(),
        "weights": _columns(weights="w"),
        "frequencies": _columns(frequencies="n"),
        "zero weights": _columns(weights="w0", frequencies="n"),
    },
    "design": {
        "full rank": _set(),
        "offset": _columns(offset="o"),
        "fixed": _fixed,
        "aliased": lambda case: replace(case, terms=(*case.terms, "twin")),
    },
    "second": {
        "constant": _set(),
        "modelled": lambda case: case.having(formulas={case.second: "~ z"}),
        "held": _held,
    },
    "dispersion": {
        "default dispersion": _set(),
        "ml": _set(dispersion="ml"),
        "pearson": _set(dispersion="pearson"),
        "given dispersion": _set(dispersion=0.6),
    },
    "penalty": {
        "unpenalised": _set(),
        "function": _set(penalty=ridge),
        "lasso": lambda case: case.having(options={"penalty": gj.ElasticNet(0.004, 0.8)}),
        "ridge": lambda case: case.having(options={"penalty": gj.ElasticNet(0.02, 0.0)}),
        "jeffreys": _set(penalty="jeffreys"),
    },
    "solver": {
        "auto": _set(),
        "fisher": _set(method="fisher"),
        "irls": _set(method="irls"),
        "trace": _set(method="newton", trace=True, tol=1e-9, max_iter=150),
        "start": _started,
        "unguarded": lambda case: _started(case).having(options={"safeguards": False}),
        "lbfgs": _set(method="lbfgs"),
    },
}


@cache
def facts_of(choices):
    """The words that hold for some choices, one of which is a family."""
    specimen = SPECIMENS[family_in(choices)]
    facts = {*choices, *specimen.facts.split(), f"kind {specimen.kind}"}
    is_changed = bool(facts & {"modelled", "held"})
    follow = {
        "one parameter": not specimen.second,
        "unmarked": "marked" not in facts,
        "quasi": "marked" not in facts and bool(facts & {"pearson", "given dispersion"}),
        "dispersion is a parameter": is_changed and "marked" in facts and "nonlinear" not in facts,
        "classical": specimen.kind in ("one", "glm") and "modelled" not in facts and "nonlinear" not in facts,
    }
    return frozenset(facts | {fact for fact, holds in follow.items() if holds})


def _frame(specimen, size, seed):
    # NumPy keeps the streams of RandomState, so stored answers stay those of the same data.
    r, n = np.random.RandomState(seed), size.rows
    codes = r.permutation(n) % size.levels
    frame = pd.DataFrame({f"u{j}": r.normal(size=n) for j in range(size.predictors)}, index=np.arange(n) * 2 + 5)
    frame = frame.assign(
        x=r.uniform(-1, 1, n),
        z=r.uniform(-1, 1, n),
        g=pd.Categorical.from_codes(codes, [f"l{level:03}" for level in range(size.levels)]),
        o=r.uniform(-0.2, 0.2, n),
        w=r.uniform(0.5, 2, n),
        site=r.randint(0, 25, n),
    )
    # Frequencies that follow a predictor, so that whatever forgets them is visibly wrong.
    frame = frame.assign(n=1 + 2 * (frame.x > 0.3) + (codes == 2), w0=frame.w * (np.arange(n) % 11 != 3))
    drawn = specimen.draw(r, 0.7 * frame.x.to_numpy() + 0.3 * (codes % 3 - 1))
    drawn = drawn if isinstance(drawn, dict) else {"y": drawn}
    return frame.assign(twin=2 * frame.x, v=np.sin(7 * frame.z), **drawn), {name: name for name in drawn if name != "y"}


def make_case(choices, seed=0):
    """Build the case of some choices: a family, and at most one size and one option on each axis."""
    name = family_in(choices)
    specimen = SPECIMENS[name]
    size = next((SIZES[choice] for choice in choices if choice in SIZES), SIZES["128 rows"])
    if "sparse" in choices and size.levels < 32:
        size = Size(max(size.rows, 500), size.predictors, 33)
    frame, known = _frame(specimen, size, [seed, zlib.crc32(name.encode())])
    terms = ("x", "g", *(f"u{j}" for j in range(size.predictors)))
    second = specimen.second[0] if specimen.second else None
    case = Case(specimen.make(), frame, frame.iloc[NEW_ROWS], facts_of(choices), terms, second, known)
    for options in OPTIONS.values():
        for choice in options.keys() & set(choices):
            case = options[choice](case)
    return case
