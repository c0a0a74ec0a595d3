"""The table of laws. Each makes a twin of a fit in another way, and says which answers must be the same."""

import inspect
import pickle
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from unittest.mock import patch

import jax
import numpy as np

import glmjax as gj
from glmjax.backend import tuning
from tests.conformance.cases import Case


@dataclass(frozen=True)
class Twin:
    """A fit that should answer as another does.

    Attributes:
        answer: takes a question, and returns its answer.
        rows: for each of the twin's rows, the row of the other that it is.
        coef: the same for the coefficients.
    """

    answer: Callable
    rows: np.ndarray | slice | None = None
    coef: np.ndarray | None = None


@dataclass(frozen=True)
class Law:
    """A way to the same answers.

    Attributes:
        twin: takes the case and its fit, and returns a `Twin`.
        needs: a trait that a question must have.
        spares: traits that a question must not have.
        where: a condition on the case's facts, as in refusals.py.
        compiles: whether it takes seconds.
        setting: makes a context in which the first fit runs.
    """

    twin: Callable
    needs: str = ""
    spares: str = ""
    where: str = ""
    compiles: bool = False
    setting: Callable = nullcontext

    def takes(self, question):
        return (not self.needs or question.has(self.needs)) and not question.has(*self.spares.split())


def _twin(case: Case, fit=None, setting=nullcontext, **order):
    with setting():
        fit = case.fit() if fit is None else fit

    def answer(question):
        with setting():
            return question.ask(fit, case)

    return Twin(answer, **order)


def _restarted(case):
    """The case with derived start values, since its own are for other coefficients."""
    return replace(case, options={name: x for name, x in case.options.items() if name not in ("start", "safeguards")})


def compiled(case, fit):
    return _twin(case, setting=lambda: gj.execution("compiled"))


def on_arrays(case, fit):
    return _twin(replace(case, on_arrays=True))


def through_model(case, fit):
    case = replace(case, on_arrays=True)
    return _twin(case, gj.Model(case.family, **case.arrays()).fit(**case.keywords))


def _with_another(case):
    """The arrays of two data sets on one design, of which the second is the case's, and what the two share."""
    arrays = case.arrays()
    shuffled = np.empty(len(case.frame), int)
    by_row = {name: x for name, x in arrays["known"].items() if np.ndim(x)}
    # A response keeps its known values, which may bound it. Only near neighbours swap, which keeps the slope.
    ranked = np.lexsort([case.frame.x, case.frame.g.cat.codes])
    shuffled[ranked] = ranked[np.minimum(np.arange(len(ranked)) ^ 1, len(ranked) - 1)]
    own = jax.tree.map(lambda x: np.stack([x[shuffled], x]), {"y": arrays.pop("y"), "known": by_row})
    return own, arrays


def _many(case):
    own, shared = _with_another(case)
    known = shared.pop("known") | own["known"]
    return gj.fit_many(case.family, Y=own["y"], known=known, **shared, **case.keywords)


def batch(case, fit):
    case = replace(case, on_arrays=True)
    many = _many(case)

    def answer(question):
        return question.ask(many[1], case) if question.has("single") else np.asarray(question.ask(many, case))[1]

    return Twin(answer)


def vmapped(case, fit):
    case, (own, shared) = replace(case, on_arrays=True), _with_another(case)

    def fit_one(data):
        return gj.fit(case.family, **shared | data | {"known": shared["known"] | data["known"]}, **case.keywords)

    # A traced response cannot tell a family its categories.
    case = replace(case, family=fit.family)
    fits = jax.jit(jax.vmap(fit_one))(own)

    def answer(question):
        if question.has("concrete"):
            return question.ask(fits[1], case)
        return jax.jit(jax.vmap(lambda each: question.ask(each, case)))(fits)[1]

    return Twin(answer)


def repeated_rows(case, fit):
    rows = np.repeat(np.arange(len(case.frame)), case.counts.astype(int))
    columns = {role: name for role, name in case.columns.items() if role != "frequencies"}
    return _twin(replace(case, frame=case.frame.iloc[rows].reset_index(drop=True), columns=columns), rows=rows)


def shuffled_rows(case, fit):
    rows = np.random.default_rng(1).permutation(len(case.frame))
    return _twin(replace(case, frame=case.frame.iloc[rows]), rows=rows)


def _storage(sparse):
    return lambda: patch.object(tuning, "keeps_sparse", lambda rows, columns, entries=1: sparse and columns >= 32)


def sparse(case, fit):
    return _twin(case, setting=_storage(True))


def pickled(case, fit):
    return _twin(case, pickle.loads(pickle.dumps(fit)))


def _changed(case, change):
    return _twin(replace(_restarted(case), frame=change(case.frame), new=change(case.new)))


def reordered_levels(case, fit):
    return _changed(case, lambda frame: frame.assign(g=frame.g.cat.reorder_categories(frame.g.cat.categories[::-1])))


def units_of_predictors(case, fit):
    return _changed(case, lambda frame: frame.assign(x=3e4 * frame.x, z=frame.z / 1e3))


def unit_of_response(case, fit):
    return _changed(case, lambda frame: frame.assign(y=frame.y * 2500))


def renamed(case, fit):
    """The parameters get names whose alphabetical order is the reverse, and all but the first change places."""
    family = case.family
    names = {old: f"p{9 - rank}" for rank, old in enumerate(sorted(family.parameters))}
    olds = {new: old for old, new in names.items()}

    def function(y, **values):
        return family.function(y, **{olds.get(name, name): value for name, value in values.items()})

    signature = inspect.signature(family.function)
    first, *others = signature.parameters.values()
    function.__signature__ = signature.replace(
        parameters=[first, *(x.replace(name=names.get(x.name, x.name)) for x in others)]
    )
    order = [family.parameters[0], *family.parameters[:0:-1]]
    links = {names[old]: family.links[old] for old in order}
    other = gj.Family(function, support=family.support, links=links, dispersion=names.get(family.dispersion))
    twin = replace(
        _restarted(case),
        family=other,
        second=names.get(case.second),
        known={names.get(name, name): value for name, value in case.known.items()},
        formulas={names[name]: text for name, text in case.formulas.items()},
    )
    refit = twin.fit()
    labels = [name if name[:2] not in olds else olds[name[:2]] + name[2:] for name in refit.names]
    return _twin(twin, refit, coef=np.array([fit.names.index(label) for label in labels]))


def never_censored(case, fit):
    return _twin(replace(case, family=gj.families.censored(case.family)).having(known={"event": 1}))


def never_truncated(case, fit):
    return _twin(replace(case, family=gj.families.truncated(case.family, high=np.inf)))


def held_as_offset(case, fit):
    def moved(frame):
        return frame.assign(o=case.held * frame.v)

    twin = replace(_restarted(case), terms=case.terms[:-1], held=None).having(columns={"offset": "o"})
    return _changed(twin, moved)


def default_solver(case, fit):
    return _twin(case.without(None))


ONE_SOLVER = "not fisher, not irls, not lbfgs"
# A wrapper cannot count the categories of a response.
UNWRAPPED = "unmarked, not censored, not quasi, not kind vector or named or plain"
LAWS = {
    "compiled": Law(compiled, compiles=True),
    "batch": Law(batch, spares="formula", compiles=True),
    "vmap": Law(vmapped, spares="formula", where="not named, not gaps", compiles=True),
    "arrays": Law(on_arrays, spares="formula"),
    "model": Law(through_model, spares="formula"),
    "repeated rows": Law(repeated_rows, spares="placed", where="frequencies or zero weights"),
    "shuffled rows": Law(shuffled_rows, spares="placed"),
    "sparse": Law(sparse, setting=_storage(False)),
    "pickled": Law(pickled),
    "reordered levels": Law(reordered_levels, "invariant", where="unpenalised or jeffreys"),
    "units of predictors": Law(units_of_predictors, "invariant", where="not function, not aliased"),
    "unit of response": Law(
        unit_of_response, "unitless", where="scale, unpenalised, not held, not given dispersion, not pearson"
    ),
    "renamed": Law(renamed, spares="placed", where="plain"),
    "never censored": Law(never_censored, "likelihood", where=f"{UNWRAPPED}, {ONE_SOLVER}, not jeffreys"),
    "never truncated": Law(never_truncated, spares="placed", where=UNWRAPPED),
    "held as offset": Law(held_as_offset, "invariant", where="fixed, not unordered, unpenalised or ridge"),
    "default solver": Law(default_solver, spares="solver", where="not auto"),
}
