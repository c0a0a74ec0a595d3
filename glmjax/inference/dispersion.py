"""Estimates of the dispersion."""

import jax.numpy as jnp
from jax import Array, lax

from glmjax.likelihood.density import Known, Predictors, differentiate
from glmjax.likelihood.row_expectations import mean_and_variance
from glmjax.model.blocks import Block
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.solvers.scalar import maximise_scalar


def pearson_statistic(objective: Objective, coef: Array) -> Array:
    """Σ w (y - μ)² / V(μ). For a marked dispersion, y stands for the family's own statistic of it."""
    problem, row, main = objective.problem, objective.row, objective.problem.main

    def by_score(block: Block) -> Array:
        eta = block.predictors(coef)
        (score,), ((weight,),) = block.map(row.derivatives, eta).score, objective.working_weights(block, eta)
        return block.total(jnp.where(score == 0, 0, score**2 / jnp.where(score == 0, 1, weight)))

    def by_moments(y: Array, eta: Predictors, known: Known) -> Array:
        mean, variance = mean_and_variance(row, y, eta, known)
        return (y - mean) ** 2 / variance

    if problem.is_classical and (problem.profiled or problem.traits.linear):
        return objective.rows.sum(by_score)
    if problem.profiled:
        # The function is no density at a dispersion of 1, but Var[u] = φ E[-H] holds all the same.
        def both_sides(block: Block) -> Array:
            _, score, information = block.map(row.derivatives, block.predictors(coef))
            curvature = jnp.where(block.present, information[main][main], 0)
            return jnp.stack([block.total(score[main] ** 2), curvature.sum(), block.present.sum()])

        squares, curvature, count = objective.rows.sum(both_sides)
        return count * squares / curvature
    return objective.rows.total(by_moments, coef)


def ml_dispersion(objective: Objective, coef: Array) -> Array:
    """The marked dispersion that maximises the log-likelihood at coef. It is 0 for a perfect fit."""

    def loglik(problem: Problem, at: Array, log_dispersion: Array) -> Array:
        return Objective(problem.at_dispersion(jnp.exp(log_dispersion))).loglik(at)

    problem = objective.problem
    guess = pearson_statistic(objective, coef) / problem.present.sum()
    start = jnp.log(jnp.where(guess > 0, guess, 1))
    fixed = lax.stop_gradient((problem, coef))
    best = maximise_scalar(lambda x: loglik(*fixed, x), lax.stop_gradient(start), guess > 0)
    # A last Newton step, which moves nothing, gives the estimate its derivative.
    _, (slope,), ((curvature,),) = differentiate(lambda x: loglik(problem, coef, x[0]), (best,))
    step = slope / lax.stop_gradient(curvature)
    return jnp.where(guess > 0, jnp.exp(best + jnp.where(jnp.abs(step) < 1e-3, step, 0)), guess)
