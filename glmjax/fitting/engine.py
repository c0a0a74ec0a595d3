"""The compiled fit of one problem: the quick route, and the careful one only where that gives up."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from glmjax import devices
from glmjax.fitting.options import Controls, Settings
from glmjax.inference.estimate import Estimate, conclude, estimate_dispersion, information_for_covariance
from glmjax.inference.state import working_state
from glmjax.jaxtools import caches, factorisations
from glmjax.jaxtools.values import epsilon
from glmjax.model.problem import Problem
from glmjax.solvers.loop import Mode
from glmjax.solvers.routes import UNDECIDED, careful_route, quick_route
from glmjax.solvers.status import Status
from glmjax.solvers.stopping import Limits

Route = Callable[[Settings, Problem, Controls], Estimate]


def has_quick_route(settings: Settings, problem: Problem) -> bool:
    return settings.safeguards and settings.method.monotone and not (problem.traits.kinked or problem.has_several_peaks)


def _alternates(settings: Settings, problem: Problem) -> bool:
    """Jeffreys' penalty weighs against a log-likelihood that an estimated dispersion divides, so they take turns."""
    return problem.has_jeffreys_penalty and problem.profiled and settings.dispersion != "given"


def _run(careful: bool, settings: Settings, problem: Problem, controls: Controls) -> Estimate:
    tol, max_iter, dispersion = controls.numbers
    limits, mode = Limits(tol, max_iter), Mode(careful, settings.safeguards, settings.trace_rows)
    route = careful_route if careful else quick_route

    def solve(problem: Problem) -> Estimate:
        return conclude(route(problem, settings.method, controls.start, limits, mode), settings.dispersion, dispersion)

    penalty = problem.penalty
    if penalty is None or not _alternates(settings, problem):
        return solve(problem)

    def unsettled(carried: tuple[Estimate, Array, Array]) -> Array:
        estimate, used, count = carried
        return (jnp.abs(estimate.dispersion - used) > epsilon() ** 0.6 * used) & (count < 50)

    def again(carried: tuple[Estimate, Array, Array]) -> tuple[Estimate, Array, Array]:
        used = carried[0].dispersion
        return solve(replace(problem, penalty=replace(penalty, scale=used))), used, carried[2] + 1

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, problem))
    return lax.while_loop(unsettled, again, (blank, jnp.ones(()), jnp.zeros((), int)))[0]


quick: Route = caches.jit(factorisations.deadlock_free(partial(_run, False)), static_argnums=0)
careful: Route = caches.jit(factorisations.deadlock_free(partial(_run, True)), static_argnums=0)


def estimate_concrete(
    settings: Settings, problem: Problem, controls: Controls, before_careful: Callable[[], None] = lambda: None
) -> Estimate:
    """Fit concrete data. The careful route is not even compiled unless it is needed."""
    numbers = problem.rows * problem.size
    if has_quick_route(settings, problem):
        estimate = devices.compiled(_run, devices.effort_for(numbers, repeated=True), 2)(
            False, settings, problem, controls
        )
        status = np.asarray(estimate.status)
        if int(status) != UNDECIDED:
            return estimate._replace(status=status)
    before_careful()
    return devices.compiled(_run, devices.effort_for(numbers), 2)(True, settings, problem, controls)


def _settle(settings: Settings) -> Callable[[Estimate, Problem, Controls], Estimate]:
    """Refit carefully if undecided. Under vmap only the undecided data sets are gathered and refitted."""

    @custom_vmap
    def settle(estimate: Estimate, problem: Problem, controls: Controls) -> Estimate:
        return lax.cond(estimate.status == UNDECIDED, lambda: careful(settings, problem, controls), lambda: estimate)

    @settle.def_vmap
    def settle_batch(count: int, batched: list[Any], estimate: Estimate, *inputs: Any) -> tuple[Estimate, Any]:
        estimate = jax.tree.map(lambda x, b: x if b else jnp.broadcast_to(x, (count, *x.shape)), estimate, batched[0])
        size, inputs_batched = min(count, devices.straggler_group()), tuple(batched[1:])

        def refit_one(index: Array) -> Estimate:
            return careful(settings, *jax.tree.map(lambda x, b: x[index] if b else x, inputs, inputs_batched))

        def refit_some(current: Estimate) -> Estimate:
            undecided = current.status == UNDECIDED
            if size == 1:
                chosen = jnp.argmax(undecided)
                refitted = refit_one(chosen)
            else:
                chosen = jnp.nonzero(undecided, size=size, fill_value=count)[0]
                refitted = jax.vmap(refit_one)(chosen)
            return jax.tree.map(lambda old, new: old.at[chosen].set(new, mode="drop"), current, refitted)

        estimate = lax.while_loop(lambda current: (current.status == UNDECIDED).any(), refit_some, estimate)
        return estimate, jax.tree.map(lambda _: True, estimate)

    return settle


@partial(caches.jit, static_argnums=0)
def _both_routes(settings: Settings, problem: Problem, controls: Controls) -> Estimate:
    if not has_quick_route(settings, problem):
        return careful(settings, problem, controls)
    return _settle(settings)(quick(settings, problem, controls), problem, controls)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def estimate_traced(settings: Settings, problem: Problem, controls: Controls) -> Estimate:
    """Fit under any JAX transformation."""
    return _both_routes(settings, problem, controls)


@estimate_traced.defjvp
def _estimate_jvp(settings: Settings, primals: tuple[Problem, Controls], tangents: Any) -> tuple[Estimate, Estimate]:
    estimate = estimate_traced(settings, *primals)
    coef, cov, dispersion = _implicit_changes(settings, estimate, primals, tangents)

    def still(leaf: Array) -> Any:
        return (
            jnp.zeros_like(leaf)
            if jnp.issubdtype(leaf.dtype, jnp.floating)
            else np.zeros(leaf.shape, jax.dtypes.float0)
        )

    return estimate, jax.tree.map(still, estimate)._replace(coef=coef, cov=cov, dispersion=dispersion)


@partial(caches.jit, static_argnums=0)
def _implicit_changes(settings: Settings, estimate: Estimate, primals: Any, tangents: Any) -> tuple[Array, ...]:
    """The implicit function theorem: the score stays zero, so d coef = (observed information)⁻¹ d score."""

    def through(problem: Problem, controls: Controls, shift: Array) -> tuple[Array, Array, Array]:
        objective, coef = working_state(problem, estimate)
        assert objective.basis is not None
        coef += shift
        dispersion = estimate_dispersion(objective, coef, settings.dispersion, controls.numbers[2])
        cov = objective.basis @ factorisations.inv(information_for_covariance(objective, coef)) @ objective.basis.T
        return objective.evaluate(coef).score, dispersion * cov, dispersion

    objective, coef = working_state(primals[0], estimate)
    assert objective.basis is not None
    zeros = jnp.zeros_like(coef)
    score_change = jax.jvp(lambda problem, controls: through(problem, controls, zeros)[0], primals, tangents)[1]
    change = factorisations.inv(objective.evaluate(coef).information) @ score_change
    _, (_, cov_change, dispersion_change) = jax.jvp(through, (*primals, zeros), (*tangents, change))
    # The theorem holds only at a smooth interior maximum, and not while the penalty follows the dispersion.
    excluded = primals[0].traits.kinked or _alternates(settings, primals[0])
    smooth = (estimate.status == Status.CONVERGED) & (not excluded)
    factor = jnp.where(smooth, 1, jnp.nan)
    return objective.basis @ change * factor, cov_change * factor, dispersion_change * factor
