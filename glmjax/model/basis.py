"""A problem in working coefficients: with its aliased columns set aside, and the rest well conditioned."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from jax import Array

from glmjax.backend import control, xp
from glmjax.jaxtools.values import epsilon
from glmjax.likelihood.vectors import whole as whole_name
from glmjax.linalg.basis import Basis, exact_product, orthonormalise, unless_well_conditioned
from glmjax.linalg.cross_products import cross_product, dependent_columns, pattern_of
from glmjax.linalg.designs import Constant, Dense, Design
from glmjax.linalg.information import block_diagonal, positive_root
from glmjax.linalg.least_squares import absorb
from glmjax.linalg.sparse import Sparse
from glmjax.linalg.structured import Mixing, Square, diagonal, diagonal_in_basis, with_unit_columns
from glmjax.model.blocks import Block, Blocks
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem

# A score that underflows is zero too. It comes back at one of these predictors, each a factor and a shift of the usual.
_FAR_AND_NEAR = np.array([(1, 0), (1e-3, 0), (1e-9, 0), (1e4, 0), (1, -7), (1, -20), (1, 7), (1, 20)])

RowMask = Callable[[Block], Array]


class _Judgement(NamedTuple):
    """What columns are judged by, beside themselves. The first two are arguments of `find_basis`.

    Attributes:
        prior: the information that a penalty adds, or None.
        apart: the columns to leave out since they are held, or None.
    """

    row_weights: Callable[[Block], Array]
    counted: RowMask
    prior: Square | None
    apart: Array | None


def present_rows(block: Block) -> Array:
    """For each parameter, the rows that are present. The shape is (parameters, rows)."""
    return xp.broadcast_to(block.present, (len(block.designs), block.problem.rows))


def informing_rows(block: Block) -> Array:
    """For each parameter, the rows whose log-likelihood depends on it. A hurdle's zeros say nothing of its counts."""
    traits = block.problem.traits
    if not traits.silent_rows:
        return present_rows(block)

    def sizes_of_scores(change: Array) -> Array:
        eta = tuple(change[0] * usual + change[1] for usual in traits.reference)
        _, score, information = block.map(block.problem.likelihood.sketch.derivatives, eta)
        return xp.stack([xp.abs(u) + xp.abs(information[j][j]) + xp.zeros_like(block.y) for j, u in enumerate(score)])

    sizes = control.vmap(sizes_of_scores)(xp.asarray(_FAR_AND_NEAR, block.y.dtype))
    silent = (sizes == 0).any(0) & ~(sizes > 0).any(0)
    return block.present & ~silent


def find_basis(
    problem: Problem,
    row_weights: Callable[[Block], Array],
    aliased: Array | None = None,
    counted: RowMask = informing_rows,
) -> Basis:
    """A basis for each design, orthonormal under the weights if the columns need it. It carries no derivative.

    A parameter's columns are judged on the rows that are `counted` for it. A held one is mixed with no other.
    """
    problem = control.stop_gradient(problem)
    apart = None if problem.held is None else problem.layout.for_all_elements(problem.is_held)
    basis_of = _dense_basis if problem.pattern is None else _sparse_basis
    basis = basis_of(problem, _Judgement(row_weights, counted, _prior_information(problem), apart), aliased)
    if apart is None:
        return basis
    matrix, inverse = (with_unit_columns(each, apart, 1.0) for each in (basis.matrix, basis.inverse))
    return Basis(matrix, inverse, basis.aliased & ~apart, basis.mixed)


def _prior_information(problem: Problem) -> Square | None:
    """The curvature of a penalty such as a ridge, which identifies what the data do not."""
    if not problem.has_prior_information:
        return None
    terms = Objective(problem.with_penalty_scale(xp.ones(()))).penalty_terms(xp.full(problem.layout.size, 0.1))
    return terms and terms.hessian


def _dense_basis(problem: Problem, judgement: _Judgement, aliased: Array | None) -> Basis:
    row_weights, counted, prior, apart = judgement
    layout, blocks = problem.layout, Blocks(problem)
    heaviest = blocks.maximum(row_weights)

    def add_rows(index: int, triangle: Array, block: Block) -> Array:
        weights = xp.where(counted(block)[index], row_weights(block), 0)
        roots = xp.sqrt(xp.where(weights > 0, xp.maximum(weights, 64 * epsilon() * heaviest), 0))
        return absorb(triangle, block.dense_design(index) * roots[:, None])

    def redundant(index: int, vector: int, whole_design: bool) -> Array:
        """Which of a parameter's columns say nothing beyond a vector's own, as an intercept beside cuts."""
        width = layout.widths[vector] if whole_design else 1

        def add(triangle: Array, block: Block) -> Array:
            before = block.dense_design(vector) if whole_design else xp.ones_like(block.y)[:, None]
            return absorb(triangle, xp.column_stack([before, block.dense_design(index)]) * block.present[:, None])

        triangle = blocks.fold(add, xp.zeros((width + layout.widths[index],) * 2))
        return orthonormalise(triangle, problem.rows).aliased[width:]

    if aliased is None and problem.traits.absorbed and prior is None:
        aliased = xp.zeros(layout.size, bool)
        for each in problem.traits.absorbed:
            part = layout.slices[each.parameter]
            absorbed = redundant(each.parameter, each.vector, each.by_column) & _is_free(problem, each.vector)
            aliased = aliased.at[part].set(aliased[part] | absorbed)
    if apart is not None:
        aliased = apart if aliased is None else aliased | apart

    def of_parameter(index: int) -> Basis:
        part = layout.slices[index]
        if layout.constant[index]:
            return Basis(xp.ones((1, 1)), xp.ones((1, 1)), xp.zeros(1, bool), xp.array(False))
        top = xp.zeros((layout.widths[index],) * 2)
        if prior is not None:
            elements = [prior[own, own] for own, leader in zip(layout.slices, layout.leaders) if leader == index]
            top = positive_root(xp.nan_to_num(reduce(xp.add, elements), posinf=0, neginf=0))
        triangle = blocks.fold(partial(add_rows, index), top)
        triangle = triangle if aliased is None else xp.where(aliased[part], 0, triangle)
        return unless_well_conditioned(orthonormalise(triangle, problem.rows))

    found = {index: of_parameter(index) for index in dict.fromkeys(layout.leaders)}
    parts = [found[index] for index in layout.leaders]
    return Basis(
        matrix=block_diagonal([part.matrix for part in parts]),
        inverse=block_diagonal([part.inverse for part in parts]),
        aliased=xp.concatenate([part.aliased for part in parts]),
        mixed=xp.stack([part.mixed for part in parts]).any(),
    )


def _is_free(problem: Problem, vector: int) -> Array:
    """Whether no coefficient of the vector at this position is held. One that is can absorb no shift."""
    return ~problem.is_held[problem.layout.span(whole_name(problem.likelihood.free[vector]))].any()


def _whole_columns(problem: Problem) -> Problem:
    """The data with only those columns of their sparse designs that are stored whole."""
    designs = tuple(Dense(x.whole) if isinstance(x, Sparse) else x for x in problem.designs)
    return replace(problem.data_only, designs=designs)


def _sparse_basis(problem: Problem, judgement: _Judgement, aliased: Array | None) -> Basis:
    """A basis that keeps the zeros: only the whole columns are mixed, among themselves."""
    pattern, layout = problem.pattern, problem.layout
    assert pattern is not None
    prior = None if judgement.prior is None else xp.maximum(diagonal(judgement.prior), 0)
    among_whole = judgement._replace(
        prior=None if prior is None else xp.diag(prior[pattern.whole]),
        apart=None if judgement.apart is None else judgement.apart[pattern.whole],
    )

    def without(given: Array | None) -> Basis:
        aliased = xp.zeros(layout.size, bool) if given is None else xp.asarray(given)
        inner = _dense_basis(_whole_columns(problem), among_whole, None if given is None else aliased[pattern.whole])
        aliased = aliased.at[pattern.whole].set(inner.aliased)
        matrix, inverse = (Mixing((~aliased).astype(float), block, pattern) for block in (inner.matrix, inner.inverse))
        return Basis(matrix, inverse, aliased, inner.mixed)

    if aliased is not None:
        return without(aliased)
    objective = in_basis(problem, without(None))
    blocks = objective.blocks
    gram = blocks.sum(lambda block: block.diagonal_matrix(list(judgement.counted(block).astype(float))))
    if prior is not None:
        return without(dependent_columns(gram + diagonal_in_basis(prior, objective.basis, pattern)))
    aliased = dependent_columns(gram)
    for each in problem.traits.absorbed:
        block, part = blocks.gathered(), layout.slices[each.parameter]
        pair = block.designs[each.vector] if each.by_column else Constant(), block.designs[each.parameter]
        if (own := pattern_of(pair)) is not None:
            gram = cross_product(pair, lambda *_, present=block.present: present.astype(float), own)
            found = dependent_columns(gram)[pair[0].width :] & _is_free(problem, each.vector)
            aliased = aliased.at[part].set(aliased[part] | found)
    return without(aliased)


def in_basis(problem: Problem, basis: Basis) -> Objective:
    """The objective as a function of the working coefficients."""
    if isinstance(mixing := basis.matrix, Mixing):
        whole = in_basis(_whole_columns(problem), basis._replace(matrix=mixing.block)).problem.designs

        def masked(x: Sparse, mixed: Design, part: slice) -> Design:
            kept = mixing.kept[part][x.places.astype(int)]
            return replace(x, whole=mixed.dense(problem.rows), entries=x.entries * kept)

        parts = zip(problem.designs, whole, problem.layout.slices)
        own = tuple(masked(x, mixed, part) if isinstance(x, Sparse) else mixed for x, mixed, part in parts)
        return Objective(replace(problem, designs=own), mixing, basis.aliased)
    leaders = problem.layout.leaders
    found = {
        j: x if x.is_constant else Dense(exact_product(x.dense(problem.rows), basis.matrix[part, part], basis.mixed))
        for j, (x, part) in enumerate(zip(problem.designs, problem.layout.slices))
        if j in leaders
    }
    designs = tuple(found[j] for j in leaders)
    return Objective(replace(problem, designs=designs), basis.matrix, basis.aliased)
