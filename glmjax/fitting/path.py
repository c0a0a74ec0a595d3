"""Elastic-net fits along a path of strengths, and the choice among them by cross-validation."""

import operator
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from jax import Array

from glmjax.backend import control, xp
from glmjax.display.fit_plots import draw_path
from glmjax.display.progress import progress_bar
from glmjax.errors import AccuracyWarning, ConvergenceWarning, InputError, warn
from glmjax.estimation.options import read_options
from glmjax.estimation.screening import Screening, evaluate, no_covariance
from glmjax.fitting.by_formula import formula_problem
from glmjax.inference.estimate import Estimate
from glmjax.inference.goodness import unit_deviance
from glmjax.jaxtools.values import float_type, is_traced
from glmjax.likelihood.family import Family
from glmjax.model.blocks import Blocks
from glmjax.model.counts import as_counts, deal
from glmjax.model.inputs.arrays import as_numbers
from glmjax.model.inputs.building import build_problem, padded
from glmjax.model.inputs.categories import takes_categories
from glmjax.model.inputs.checks import check_designs, check_responses
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.penalties.elastic_net import ElasticNet
from glmjax.results.covariance import values_by_row
from glmjax.results.fit import Fit, record_of
from glmjax.results.record import Metadata, Record
from glmjax.results.verdicts import status_counts, verdict
from glmjax.solvers.status import Status

_STRENGTHS = 100
# No strength zeroes a ridge. As in glmnet, its path begins where that of this mixture would.
_LEAST_L1_RATIO = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """The elastic-net fits of one model at falling strengths. `fit_path` returns one, and `path[i]` is a `Fit`.

    Attributes:
        strengths: the strengths, falling.
        coef: the coefficients, of shape (strengths, coefficients), on the scale of X.
        names: their names.
        status: each fit's `Status`, as an integer.
        loss: with folds, the held-out -loglik / Σweights at each strength, a marked dispersion being 1. Else None.
        loss_se: its standard error, from the spread of the held-out deviance over the folds.

    Examples:
        >>> path = gj.fit_path(gj.families.binomial(), "fail ~ temp", gj.datasets.load("challenger"))
        >>> path
        Path(binomial, 100 strengths from 0.258 to 2.58e-05: 100 CONVERGED)
        >>> path[0]
        Fit(binomial, CONVERGED: Intercept=-0.826679, temp=0)
    """

    strengths: np.ndarray
    coef: np.ndarray
    names: tuple[str, ...]
    status: np.ndarray
    loss: np.ndarray | None
    loss_se: np.ndarray | None
    # The data are held once, by the first fit. The rest of each estimate is held by field.
    _first: Fit
    _fields: dict[str, np.ndarray]

    @property
    def best(self) -> Fit:
        """The fit to all rows at the strength of least cross-validated loss."""
        return self[self.best_index]

    @property
    def best_index(self) -> int:
        """The position of `best` on the path."""
        if self.loss is None:
            raise InputError("The best strength is chosen by cross-validation. Call fit_path with folds=10.")
        if not np.isfinite(self.loss).any():
            raise InputError("No strength has a finite cross-validated loss, so none is best.")
        return int(np.nanargmin(self.loss))

    def plot(self, axes: Any = None) -> Any:
        """Draw the penalised coefficients against the strength, and below them any cross-validated loss.

        Args:
            axes: Matplotlib axes, two with folds. By default a new figure is made.

        Returns:
            The axes.
        """
        shown = np.flatnonzero(evaluate(_penalised, record_of(self._first).problem))
        names = [self.names[j] for j in shown]
        return draw_path(self.strengths, self.coef[:, shown], names, self.loss, self.loss_se, axes)

    def __len__(self) -> int:
        return len(self.strengths)

    def __iter__(self) -> Iterator[Fit]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Fit:
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"There is no fit {index} on a path of {len(self)}.")
        record = record_of(self._first)
        fields: dict[str, Any] = {name: np.asarray(values[index]) for name, values in self._fields.items()}
        # Earlier releases stored no edf, and counted the coefficients that are not zero.
        fields.setdefault("edf", np.asarray(np.count_nonzero(np.nan_to_num(fields["coef"])), float))
        estimate = record.estimate._replace(**fields, cov=no_covariance(len(self.names)))
        net: Any = record.problem.penalty
        problem = replace(record.problem, penalty=replace(net, strength=np.asarray(self.strengths[index])))
        return Fit(replace(record, data=problem, estimate=estimate))

    def __repr__(self) -> str:
        span = f"{len(self)} strengths from {self.strengths[0]:.3g} to {self.strengths[-1]:.3g}"
        return f"Path({self._first.family.name}, {span}: {status_counts(self.status)})"


def fit_path(
    family: Family,
    X: Any,
    y: Any = None,
    l1_ratio: float = 1.0,
    strengths: Any = None,
    factors: Any = None,
    standardize: bool = True,
    folds: Any = None,
    *,
    data: Any = None,
    formulas: Any = None,
    weights: Any = None,
    frequencies: Any = None,
    offset: Any = None,
    known: Any = None,
    **options: Any,
) -> Path:
    """Fit the lasso or the elastic net at many strengths, each from the last one's answer.

    Args:
        family: the distribution of the response.
        X, y: the design and the responses, as in `fit`, or a formula and its data, as in `glm`.
        l1_ratio, factors, standardize: as in `ElasticNet`.
        strengths: those to fit, or how many. By default 100 fall geometrically from the least that zeroes every
            penalised coefficient, to 1e-4 of it, or to 1e-2 of it if there are fewer observations than columns.
        folds: for cross-validation, their number, a label for each row, or a column's name. Given a number, the
            observations are shuffled in a fixed way, and each category or binary outcome is dealt out evenly.
        data, formulas: as in `glm`.
        weights, frequencies, offset, known: as in `fit`.
        options: `dispersion`, `tol` and `max_iter`, as in `fit`.

    Returns:
        A `Path`. One warning tells of any fits that did not converge.

    Examples:
        >>> data = gj.datasets.load("challenger")
        >>> path = gj.fit_path(gj.families.binomial(), "fail ~ temp", data, strengths=[0.3, 0.03], folds=3)
        >>> print(path.coef.round(3), path.best_index)
        [[-0.827  0.   ]
         [11.862 -0.185]] 1
    """
    if isinstance(X, str):
        rest = formulas, weights, frequencies, offset, known
        family, problem, labels = formula_problem(
            X, y if data is None else data, family, *rest, caller=sys._getframe(1)
        )
    elif data is not None or formulas is not None:
        raise InputError("data= and formulas= go with a formula, as in gj.fit_path(family, 'y ~ x + z', data).")
    else:
        problem, labels = build_problem(family, X, y, weights, offset, known, frequencies=frequencies)
    for name in options.keys() - {"dispersion", "tol", "max_iter"}:
        raise InputError(
            f"fit_path takes no option {name!r}. Of those of gj.fit it takes dispersion, tol and max_iter."
        )
    net = ElasticNet(1.0, l1_ratio, factors, standardize)
    problem, settings, controls = read_options(problem, labels, penalty=net, **options)
    # A path is screened even if it is a ridge's, since each fit then starts from the last.
    problem = replace(problem, penalty=replace(problem.penalty, has_lasso=True))  # type: ignore[type-var]
    if is_traced((problem, controls, strengths)):
        raise InputError("fit_path needs concrete numbers. Under jit or vmap use gj.fit with penalty=gj.ElasticNet.")
    check_responses(problem, labels)
    check_designs(problem, labels)
    metadata, problem = Metadata(family, labels, settings, problem.rows), padded(problem)
    screening = Screening(settings, problem, controls)
    strengths = _strengths(strengths, problem, screening, float(l1_ratio))
    record = Record(problem, screening.null, controls, metadata)
    fold_count, held_out = (0, ()) if folds is None else _folds(record, folds)
    loss = loss_se = None
    with progress_bar(len(strengths) * (1 + fold_count), "fits") as advance:
        estimates = _along(screening, strengths, advance)
        if fold_count:
            loss, loss_se = _cross_validate(record, strengths, estimates, held_out, advance)
    varying = ("coef", "dispersion", "status", "iterations", "aliased", "infinite", "edf")
    fields = {name: np.stack([getattr(estimate, name) for estimate in estimates]) for name in varying}
    path = Path(strengths, fields["coef"], record.names, fields["status"], loss, loss_se, Fit(record), fields)
    if len(failed := np.flatnonzero(path.status != Status.CONVERGED)):
        first = f"path[{failed[0]}], at strength {strengths[failed[0]]:.3g}, is {verdict(record_of(path[failed[0]]))}"
        warn(f"Not all fits on the path converged: {status_counts(path.status)}. {first}", ConvergenceWarning)
    return path


def _penalised(problem: Problem) -> Array:
    assert problem.penalty is not None
    return problem.penalty.on(problem).penalised


def _strengths(given: Any, problem: Problem, screening: Screening, l1_ratio: float) -> np.ndarray:
    if given is not None and not isinstance(given, Integral):
        strengths = np.array(as_numbers(given, "strengths"), float_type(), ndmin=1)
        if strengths.ndim > 1 or not len(strengths) or not np.all((strengths >= 0) & (strengths < np.inf)):
            raise InputError("strengths must be a list of finite numbers that are not negative, or how many to take.")
        return np.sort(strengths)[::-1].copy()
    if given is not None and int(given) < 2:
        raise InputError(f"strengths={given} counts the strengths, and a path has at least 2. Give values as a list.")
    greatest = screening.greatest_strength() / max(l1_ratio, _LEAST_L1_RATIO)
    if not greatest > 0:
        raise InputError(
            "There is no path, since no penalised coefficient ever leaves zero: either no column is penalised "
            "(constant ones are not), or the others fit the response exactly."
        )
    least = 1e-2 if _counts(problem).sum() < problem.layout.size else 1e-4
    return (greatest * np.geomspace(1, least, int(given or _STRENGTHS))).astype(float_type())


def _along(screening: Screening, strengths: np.ndarray, advance: Callable[[int], object]) -> list[Estimate]:
    estimates = []
    for strength in strengths.tolist():
        estimates.append(screening.fit(strength))
        advance(1)
    return estimates


def _counts(problem: Problem) -> np.ndarray:
    return as_counts(problem.frequencies, problem.rows) * (problem.weights > 0)


def _with_counts(problem: Problem, counts: np.ndarray) -> Problem:
    """The problem with so many observations of each row."""
    if problem.frequencies is not None:
        problem = replace(problem, frequencies=counts)
    return padded(problem.map_rows(operator.itemgetter(np.flatnonzero(counts))))


def _folds(record: Record, folds: Any) -> tuple[int, Iterable[np.ndarray]]:
    """The number of folds, and for each how many observations of each row it holds."""
    counts, rows = _counts(record.problem), record.present_rows
    codes = np.zeros(len(counts), int)
    if isinstance(folds, Integral):
        if not 2 <= int(folds) <= counts.sum():
            raise InputError(f"folds must be from 2 to the number of observations, {counts.sum():,}, not {folds}.")
        outcomes, strata = np.unique(record.problem.y[rows], return_inverse=True)
        if len(outcomes) == 2 or takes_categories(record.family):
            codes[rows] = strata
        return int(folds), deal(counts, codes, int(folds))
    import pandas as pd

    codes[rows] = pd.factorize(values_by_row(record, folds, "folds")[rows])[0]
    if codes.min() < 0 or codes.max() < 1:
        raise InputError("folds must give every row a label, and have at least two different ones.")
    count = int(codes.max()) + 1
    return count, (counts * (codes == code) for code in range(count))


def _losses(problem: Problem, coef: Array) -> tuple[Array, Array]:
    """-loglik / Σweights for each row of coefficients, infinite where a response is impossible, and Σweights."""
    objective, total = Objective(problem), problem.case_weights.sum()
    losses = -control.map(objective.loglik, coef) / total
    return xp.where(xp.isnan(losses), xp.inf, losses), total


def _saturated_logliks(problem: Problem, coef: Array) -> Array:
    """Each row's weighted log-likelihood if its primary parameter were its own, for one of its observations."""
    block = Blocks(problem).gathered()
    eta = block.predictors(coef)
    deviances = block.map(partial(unit_deviance, problem.likelihood, problem.layout.primary), eta)
    saturated = block.map(problem.likelihood.loglik, eta) + deviances / 2
    return block.weighted_singly(xp.where(xp.isfinite(saturated), saturated, 0))


def _cross_validate(
    record: Record,
    strengths: np.ndarray,
    to_all_rows: list[Estimate],
    folds: Iterable[np.ndarray],
    advance: Callable[[int], object],
) -> tuple[np.ndarray, np.ndarray]:
    """The mean held-out loss at each strength and its standard error, as in R's cv.glmnet."""
    problem, settings = record.problem, record.metadata.settings
    if settings.dispersion != "given":
        settings = replace(settings, dispersion="none")
    counts = _counts(problem)
    found, statuses, members = [], [], []
    for held in folds:
        training = _with_counts(problem, counts - held)
        estimates = _along(Screening(settings, training, record.controls), strengths, advance)
        coef = np.stack([np.where(estimate.aliased, 0, estimate.coef) for estimate in estimates])
        found.append(evaluate(_losses, replace(_with_counts(problem, held), penalty=None), coef))
        statuses += [estimate.status for estimate in estimates]
        members.append((np.flatnonzero(held), held[held > 0]))
    losses, totals = map(np.array, zip(*found))
    loss = np.average(losses, 0, totals)
    _warn_of_doubts(np.array(statuses), loss)
    # Folds differ in what no fit can explain, which says nothing of the choice of a strength. A deviance leaves it out.
    best = to_all_rows[np.argmin(loss)]
    saturated = evaluate(_saturated_logliks, replace(problem, penalty=None), np.nan_to_num(best.coef))
    least_losses = -np.array([saturated[rows] @ held for rows, held in members]) / totals
    excess = losses - least_losses[:, None]
    with np.errstate(invalid="ignore"):
        variance = np.average((excess - np.average(excess, 0, totals)) ** 2, 0, totals)
    return loss, np.sqrt(variance / (len(totals) - 1))


def _warn_of_doubts(statuses: np.ndarray, loss: np.ndarray) -> None:
    if not np.isin(statuses, (Status.CONVERGED, Status.BOUNDARY)).all():
        counts = status_counts(statuses)
        warn(f"Not all fits to the folds converged, so some losses are in doubt: {counts}.", ConvergenceWarning)
    if not np.isfinite(loss).all():
        cause = (
            "a held-out row is impossible under a fold's fit, as when one fold holds all of a category, or is out of "
            "its link's range"
        )
        warn(f"The loss is infinite at {np.sum(~np.isfinite(loss))} strengths, since {cause}.", AccuracyWarning)
