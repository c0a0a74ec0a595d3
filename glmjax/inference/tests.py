"""Tests of a small model within a large one. The small one is written in the large one's coefficients."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import factorisations, xp
from glmjax.inference.covariance import Choice, chosen_covariance
from glmjax.inference.dispersion import ml_dispersion, pearson_statistic
from glmjax.inference.estimate import Estimate
from glmjax.inference.goodness import maximised_loglik
from glmjax.inference.state import scaled_state, working_state
from glmjax.likelihood.differentiation import Predictors
from glmjax.likelihood.links import NamedLink, approximate_forward, inverses_with_slopes
from glmjax.linalg.cross_products import cross_product, pattern_of
from glmjax.linalg.designs import Design
from glmjax.linalg.information import Information, block_diagonal
from glmjax.linalg.structured import Square, cut_loose, plus_diagonal
from glmjax.model.blocks import Block, Blocks
from glmjax.model.censoring import is_censored
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem


class Request(NamedTuple):
    """Which test of nested models to make.

    Attributes:
        test: "lr", "score", "wald" or "f".
        dispersion: how the large fit's was found.
        choice: the covariance of a Wald test.
        rows: the number of rows, without padding.
    """

    test: str
    dispersion: str
    choice: Choice
    rows: int


class NestedTest(NamedTuple):
    """The result of a test of nested models.

    Attributes:
        statistic: chi-squared, and for F not yet divided by its degrees of freedom.
        df: the degrees of freedom.
        same_rows: whether both fits are of the same data.
        nested: whether the large model holds the small one.
    """

    statistic: Array
    df: Array
    same_rows: Array
    nested: Array


class Embedding(NamedTuple):
    """The small model's estimate, and columns that span its freedom, in the large one's working coefficients."""

    coef: Array
    span: Array
    rank: Array
    nested: Array


def _predictor_of(block: Block, name: str, value: Array) -> Array:
    """The linear predictor that gives a parameter's known value."""
    link = block.problem.likelihood.density.links[name]
    eta = approximate_forward(link, value)
    if not isinstance(link, NamedLink):
        for _ in range(3):
            found, slope = inverses_with_slopes(link, eta)
            eta -= (found - value) / slope
    return eta


def _spanning(design: Design, rows: int) -> Array:
    """Columns that lie in another design's span only if this one's do. For a sparse one, a generic combination does."""
    if not design.is_sparse:
        return design.dense(rows)
    sizes = jax.tree.map(xp.abs, design).rmatvec(xp.ones(rows))
    shares = (2 + xp.sin(xp.arange(design.width))) / xp.where(sizes > 0, sizes, 1)
    return design.matvec(shares)[:, None]


def _regressed(wanted: Array, designs: list[Design], present: Array, aliased: Array) -> tuple[Array, Array]:
    """The least-squares coefficients of some columns on designs, in the rows that are present, and the residuals."""
    weights, ends = present.astype(float), np.cumsum([design.width for design in designs]).tolist()
    gram = cross_product(designs, lambda *_: weights, pattern_of(designs))
    inverse = Information.robust(plus_diagonal(gram, aliased.astype(float))).inverse
    solution, residuals = xp.zeros((len(aliased), wanted.shape[1])), wanted
    for _ in range(2):
        products = [x.rmatvec(residuals) if x.is_sparse else x.dense(len(weights)).T @ residuals for x in designs]
        solution += inverse @ xp.concatenate(products)
        parts = [(x, solution[end - x.width : end]) for x, end in zip(designs, ends)]
        fitted = sum(x.matvec(own) if x.is_sparse else x.dense(len(weights)) @ own for x, own in parts)
        residuals = wanted - fitted * weights[:, None]
    return solution, residuals


def _embed(small: Problem, estimate: Estimate, large: Objective) -> Embedding:
    objective, coef = working_state(small, estimate, structured=True)
    inner, outer = objective.blocks.gathered(), large.blocks.gathered()
    eta, present, ones = inner.predictors(coef), outer.present[:, None], xp.ones_like(outer.y)
    rank = objective.rank
    parts: list[Array] = []
    nested, slices = xp.array(True), large.problem.layout.slices
    # A vector may hold what the small model gives to a location, as free cuts hold the proportional odds.
    vectors = {each.parameter: each for each in large.problem.traits.absorbed if each.shifts}
    handed_on = []
    for j, name in enumerate(large.likelihood.free):
        if name in small.likelihood.free:
            own = small.likelihood.free.index(name)
            target, columns = eta[own] * ones, _spanning(inner.designs[own], len(ones))
        elif name in inner.problem.known:
            target, columns = _predictor_of(outer, name, inner.problem.known[name] * ones), 0 * ones[:, None]
        else:
            # A marked dispersion, which only the large model gives coefficients.
            target, columns = _predictor_of(outer, name, ml_dispersion(objective, coef) * ones), ones[:, None]
            rank += 1
        offset = 0 if outer.offsets[j] is None else outer.offsets[j]
        wanted, width = xp.column_stack([target - offset, columns]) * present, outer.designs[j].width
        used = [j, vectors[j].vector] if j in vectors else [j]
        aliased = xp.concatenate([large.immobile[slices[i]] for i in used])
        solution, residuals = _regressed(wanted, [outer.designs[i] for i in used], outer.present, aliased)
        size = xp.abs(wanted).max(0).at[0].add(xp.abs(target).max())
        nested &= (xp.abs(residuals).max(0) <= tolerances.half_precision() * size).all()
        if j in vectors:
            handed_on.append((vectors[j], sum(x.shape[1] - 1 for x in parts), solution[width:]))
        parts.append(solution[:width])
    start, span = xp.concatenate([x[:, 0] for x in parts]), block_diagonal([x[:, 1:] for x in parts])
    for absorption, column, solution in handed_on:
        moved = xp.concatenate([shift * solution for shift in absorption.shifts or ()])
        rows = slice(first := slices[absorption.vector].start, first + len(moved))
        start = start.at[rows].set(start[rows] + moved[:, 0])
        span = span.at[rows, column : column + moved.shape[1] - 1].set(moved[:, 1:])
    return Embedding(start, span, rank, nested)


def _same_rows(small: Problem, large: Problem) -> Array:
    def agree(a: Array, b: Array) -> Array:
        return ((a == b) | ~large.present).all()

    weights = [xp.where(p.present, 1 if p.weights is None else p.weights, 0) for p in (small, large)]
    shared = [agree(small.known[name], large.known[name]) for name in large.known]
    shared.append(agree(small.copies, large.copies))
    return xp.array([(weights[0] == weights[1]).all(), agree(small.y, large.y), *shared]).all()


def _wald(large: Problem, estimate: Estimate, cluster: Array | None, choice: Choice, within: Embedding) -> Array:
    """The distance from the small model's subspace, measured along the contrasts that vanish on it."""
    objective, coef, covariance, bread, floor = chosen_covariance(large, estimate, cluster, choice)
    # A sandwich's own diagonal would not do for the units: it may be zero or negative in what is not tested.
    scale = xp.sqrt(xp.diagonal(bread))
    span = xp.column_stack([within.span / scale[:, None], xp.diag(objective.immobile.astype(scale.dtype))])
    lengths = xp.linalg.norm(span, axis=0)
    axes = factorisations.svd(span / xp.where(lengths > 0, lengths, 1))[0]
    tested = xp.arange(len(coef)) >= within.rank + objective.immobile.sum()
    contrasts = axes * tested / scale[:, None]
    spread = Information.robust(contrasts.T @ covariance @ contrasts + xp.diag(~tested))
    degenerate = floor * (spread.inverse * (contrasts.T @ bread @ contrasts)).sum() > 1
    distance = xp.where(objective.immobile, 0, coef - within.coef) @ contrasts
    return xp.where(spread.definite & ~degenerate, distance @ spread.solve(distance), xp.nan)


def _score(large: Problem, estimate: Estimate, at: Array, request: Request, objective: Objective) -> Array:
    if request.dispersion == "ml":
        estimate = estimate._replace(dispersion=ml_dispersion(objective, at))
    objective, _, dispersion = scaled_state(large, estimate, structured=True)
    score = objective.score(at)

    def statistic(information: Square) -> Array:
        factorised = Information.robust(information)
        return xp.where(factorised.escape.any(), xp.nan, score @ factorised.solve(score) / dispersion)  # type: ignore[union-attr]

    if not is_censored(large.likelihood):
        return statistic(objective.expected_information(at))
    # The Hessian misses the curvature at a kink, and far from the maximum it may be indefinite.
    observed = xp.nan if large.traits.kinked else statistic(objective.observed_information(at))
    return xp.where(xp.isnan(observed), statistic(objective.score_products(at)), observed)


def _gain(objective: Objective, coef: Array, start: Array) -> Array:
    """Twice the log-likelihood gained, at a dispersion of 1. Row by row, large terms cancel before they are summed."""

    def inside(eta: Predictors) -> Predictors:
        # A fit on the edge of the range may be rounded past it.
        return tuple(xp.clip(x, *limits) for x, limits in zip(eta, objective.problem.traits.ranges))

    def of_block(block: Block) -> Array:
        after, before = (block.map(objective.likelihood.kernel, inside(block.predictors(at))) for at in (coef, start))
        return block.total(after - before)

    return 2 * objective.blocks.sum(of_block)


def compare_nested(
    small: Problem, restricted: Estimate, large: Problem, estimate: Estimate, cluster: Array | None, request: Request
) -> NestedTest:
    """Test the `restricted` estimate of the small problem against the estimate of the large one."""
    if small.rows != large.rows:
        small, large = (problem.map_rows(lambda values: values[: request.rows]) for problem in (small, large))
        cluster = None if cluster is None else cluster[: request.rows]
    if request.test == "wald":  # It needs the small model's whole span.
        small, large = small.densified(), large.densified()
    objective, coef = working_state(large, estimate, structured=True)
    within, rank = _embed(small, restricted, objective), objective.rank
    if request.test == "wald":
        statistic = _wald(large, estimate, cluster, request.choice, within)
    elif request.test == "score":
        statistic = _score(large, estimate, within.coef, request, objective)
    elif request.test == "f":
        statistic = _gain(objective, coef, within.coef) * (large.nobs - rank)
        statistic /= pearson_statistic(objective, coef)
    elif request.dispersion == "ml":
        statistic = 2 * (maximised_loglik(large, estimate, False)[0] - maximised_loglik(small, restricted, False)[0])
    else:
        statistic = _gain(objective, coef, within.coef) / estimate.dispersion
    return NestedTest(statistic, rank - within.rank, _same_rows(small, large), within.nested)


def nearest_start(problem: Problem, estimate: Estimate, reduced: Problem) -> Array:
    """The coefficients of a problem that holds more of them, whose predictors are nearest to the estimate's."""
    before = estimate.effective_coef
    lost = before - reduced.with_held_values(before)
    objective = Objective(replace(reduced, penalty=None), aliased=estimate.aliased)
    block, ones = objective.blocks.gathered(), [xp.ones(())] * len(problem.designs)
    gram = cut_loose(block.diagonal_matrix(ones), objective.immobile)
    overlap = block.vector(Blocks(problem).gathered().changes(lost))
    return before + Information.robust(gram).solve(xp.where(objective.immobile, 0, overlap))
