"""The fit of one problem: the fast strategy, and the robust one only where that gives up."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from glmjax import tolerances
from glmjax.backend import control, tuning, xp
from glmjax.backend.batches import Batched, map_on_cores, pick
from glmjax.backend.execution import run
from glmjax.estimation.options import Controls, Settings
from glmjax.inference.estimate import Estimate, conclude, effective_df, estimate_dispersion, information_for_covariance
from glmjax.inference.state import working_state
from glmjax.jaxtools import caches, compat
from glmjax.jaxtools.lapack import deadlock_free
from glmjax.linalg.information import Information
from glmjax.linalg.structured import congruent
from glmjax.model.problem import Problem
from glmjax.solvers.loop import Care, Solver
from glmjax.solvers.status import Status
from glmjax.solvers.strategies.fast import fast_strategy
from glmjax.solvers.strategies.lasso import lasso_strategy
from glmjax.solvers.strategies.maximum import UNDECIDED
from glmjax.solvers.strategies.robust import robust_strategy

Strategy = Callable[[Settings, Problem, Controls], Estimate]
Results = TypeVar("Results")
_MOST_TURNS = 50
# Within `robust_deferred`: the trace in which it holds, and for each fit so far whether it was left undecided.
_DEFERRED: ContextVar[tuple[object, list[Array]] | None] = ContextVar("deferred", default=None)


def has_fast_strategy(settings: Settings, problem: Problem) -> bool:
    """Tell whether the fast strategy can verify a maximum of this problem."""
    awkward = problem.traits.kinked or problem.has_several_peaks or problem.selects
    return settings.safeguards and settings.method.monotone and not awkward


def _alternates(settings: Settings, problem: Problem) -> bool:
    """Tell whether the penalty weighs against a log-likelihood that an estimated dispersion divides."""
    return problem.penalises_information and problem.profiled and settings.dispersion != "given"


def _estimate(care: Care, settings: Settings, problem: Problem, controls: Controls) -> Estimate:
    """Estimate the coefficients by the fast or the robust strategy."""
    solver = Solver(settings.method, care, settings.safeguards, settings.trace_rows)
    strategy = fast_strategy if care is Care.FAST else lasso_strategy if problem.selects else robust_strategy

    def solve(problem: Problem) -> Estimate:
        maximum = strategy(problem.with_penalty_on_data(), solver, controls.start, controls.limits)
        return conclude(maximum, settings.dispersion, controls.dispersion)

    if not _alternates(settings, problem):
        return solve(problem)

    def unsettled(carried: tuple[Estimate, Array, Array]) -> Array:
        estimate, used, turns = carried
        return (xp.abs(estimate.dispersion - used) > tolerances.negligible() * used) & (turns < _MOST_TURNS)

    def again(carried: tuple[Estimate, Array, Array]) -> tuple[Estimate, Array, Array]:
        estimate, _, turns = carried
        return solve(problem.with_penalty_scale(estimate.dispersion)), estimate.dispersion, turns + 1

    first = control.zeros_from(solve, problem), xp.ones(()), xp.zeros((), int)
    estimate, _, _ = control.while_loop(unsettled, again, first)
    return estimate


fast: Strategy = caches.jit(deadlock_free(partial(_estimate, Care.FAST)), static_argnums=0)
robust: Strategy = caches.jit(deadlock_free(partial(_estimate, Care.ROBUST)), static_argnums=0)


def fast_then_robust(
    by_fast: Callable[[], tuple[Results, np.ndarray]] | None, by_robust: Callable[[np.ndarray | None], Results]
) -> Results:
    """Fit concrete data sets by the fast strategy, and by the robust one those that it leaves undecided.

    So the robust strategy is neither run nor compiled unless it is needed. How either runs is the caller's choice.

    Args:
        by_fast: gives the results, and for each data set whether it is undecided. Those of several data sets are
            writable arrays with a leading axis. It is None where there is no fast strategy.
        by_robust: gives the results for the data sets with these indices, or for all if it gets None.
    """
    if by_fast is None:
        return by_robust(None)
    results, undecided = by_fast()
    if not undecided.any():
        return results
    if undecided.all():
        return by_robust(None)
    which = np.flatnonzero(undecided)
    for column, refitted in zip(jax.tree.leaves(results), jax.tree.leaves(by_robust(which))):
        column[which] = refitted
    return results


def estimate_concrete(
    settings: Settings, problem: Problem, controls: Controls, before_robust: Callable[[], object] = lambda: None
) -> Estimate:
    """Fit one concrete data set."""
    eager = settings.method.runs_eagerly and problem.runs_eagerly
    by_strategy = partial(run, _estimate, numbers=problem.numbers, eager=eager, sparse=problem.is_sparse)

    def by_fast() -> tuple[Estimate, np.ndarray]:
        estimate = by_strategy((Care.FAST, settings), problem, controls, in_a_loop=True)
        status = np.asarray(estimate.status)
        return estimate._replace(status=status), status == UNDECIDED

    def by_robust(_: np.ndarray | None) -> Estimate:
        before_robust()
        return by_strategy((Care.ROBUST, settings), problem, controls)

    return fast_then_robust(by_fast if has_fast_strategy(settings, problem) else None, by_robust)


@contextmanager
def robust_deferred() -> Iterator[list[Array]]:
    """Trace fits with the fast strategy alone, for a caller that goes on by `fast_then_robust`.

    The list gains, for each fit, whether it is undecided. A fit inside a further `jit`, `vmap` or loop could not
    report that, and so has both strategies.
    """
    undecided: list[Array] = []
    token = _DEFERRED.set((compat.current_trace(), undecided))
    try:
        yield undecided
    finally:
        _DEFERRED.reset(token)


def estimate_traced(settings: Settings, problem: Problem, controls: Controls) -> Estimate:
    """Fit under any JAX transformation."""
    trace, undecided = _DEFERRED.get() or (None, [])
    if trace is None or trace != compat.current_trace() or not has_fast_strategy(settings, problem):
        return _differentiable(settings, problem, controls)
    estimate = fast(settings, problem, controls)
    undecided.append(estimate.status == UNDECIDED)
    return estimate


@partial(caches.jit, static_argnums=0)
def _both_strategies(settings: Settings, problem: Problem, controls: Controls) -> Estimate:
    """`fast_then_robust` inside compiled code, which cannot return to the host between the two."""
    if not has_fast_strategy(settings, problem):
        return robust(settings, problem, controls)

    @custom_vmap
    def one(*inputs: Any) -> Estimate:
        estimate = fast(settings, *inputs)
        return lax.cond(estimate.status == UNDECIDED, lambda: robust(settings, *inputs), lambda: estimate)

    @one.def_vmap
    def many(count: int, flags: list[Any], *inputs: Any) -> tuple[Estimate, Any]:
        batched = tuple(jax.tree.leaves(flags))
        group = tuning.group_size(problem.rows, problem.layout.size)
        estimate = map_on_cores(partial(fast, settings), inputs, batched, group)
        estimate = _with_stragglers(settings, estimate, inputs, batched)
        return estimate, jax.tree.map(lambda _: True, estimate)

    return one(problem, controls)


def _with_stragglers(settings: Settings, estimate: Estimate, inputs: Any, batched: Batched) -> Estimate:
    """A batch's estimates, with the undecided data sets gathered and refitted by the robust strategy."""
    if not (count := len(estimate.status)):
        return estimate
    size = min(count, tuning.straggler_group())

    def refit_one(index: Array) -> Estimate:
        return robust(settings, *pick(inputs, batched, lambda leaf: leaf[index]))

    def refit_some(current: Estimate) -> Estimate:
        undecided = current.status == UNDECIDED
        chosen = jnp.argmax(undecided) if size == 1 else jnp.nonzero(undecided, size=size, fill_value=count)[0]
        refitted = refit_one(chosen) if size == 1 else jax.vmap(refit_one)(chosen)
        return jax.tree.map(lambda old, new: old.at[chosen].set(new, mode="drop"), current, refitted)

    return lax.while_loop(lambda current: (current.status == UNDECIDED).any(), refit_some, estimate)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(settings: Settings, problem: Problem, controls: Controls) -> Estimate:
    return _both_strategies(settings, problem, controls)


@_differentiable.defjvp
def _estimate_jvp(settings: Settings, primals: tuple[Problem, Controls], tangents: Any) -> tuple[Estimate, Estimate]:
    estimate = _differentiable(settings, *primals)
    coef, cov, dispersion, edf = _implicit_changes(settings, estimate, primals, tangents)

    def still(leaf: Array) -> Any:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.zeros_like(leaf) if is_float else np.zeros(leaf.shape, jax.dtypes.float0)

    return estimate, jax.tree.map(still, estimate)._replace(coef=coef, cov=cov, dispersion=dispersion, edf=edf)


@partial(caches.jit, static_argnums=0)
def _implicit_changes(settings: Settings, estimate: Estimate, primals: Any, tangents: Any) -> tuple[Array, ...]:
    """Differentiate the estimate: the score stays zero, so d coef = (observed information)⁻¹ d score."""

    def through(problem: Problem, controls: Controls, shift: Array) -> tuple[Array, ...]:
        objective, coef = working_state(problem, estimate, structured=True)
        coef += shift
        inverse = Information.plain(information_for_covariance(objective, coef)).inverse
        edf = effective_df(objective, coef, inverse)
        dispersion = estimate_dispersion(objective, coef, settings.dispersion, controls.dispersion, edf)
        cov = congruent(objective.basis, inverse) * dispersion
        return objective.evaluate(coef).score, objective.for_user(coef), cov, dispersion, edf

    objective, coef = working_state(primals[0], estimate, structured=True)
    assert objective.basis is not None
    zeros = jnp.zeros_like(coef)
    score_change = jax.jvp(lambda problem, controls: through(problem, controls, zeros)[0], primals, tangents)[1]
    change = Information.plain(objective.evaluate(coef).information).inverse @ score_change
    _, (_, *changes) = jax.jvp(through, (*primals, zeros), (*tangents, change))
    # The theorem holds only at a smooth interior maximum, and not while the penalty follows the dispersion.
    excluded = primals[0].traits.kinked or _alternates(settings, primals[0])
    smooth = (estimate.status == Status.CONVERGED) & (not excluded)
    factor = jnp.where(smooth, 1, jnp.nan)
    return tuple(each * factor for each in changes)
