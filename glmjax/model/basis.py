"""A problem in working coefficients: with its aliased columns set aside, and the rest well conditioned."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce

from jax import Array

from glmjax.backend import control, xp
from glmjax.jaxtools.values import epsilon
from glmjax.linalg.basis import Basis, exact_product, orthonormalise, unless_well_conditioned
from glmjax.linalg.designs import Dense
from glmjax.linalg.information import block_diagonal, positive_root
from glmjax.linalg.least_squares import absorb
from glmjax.model.blocks import Block
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem


def find_basis(problem: Problem, row_weights: Callable[[Block], Array], aliased: Array | None = None) -> Basis:
    """A basis for each design, orthonormal under the weights if the columns need it. It carries no derivative."""
    objective = Objective(control.stop_gradient(problem).with_penalty_scale(xp.ones(())))
    layout, heaviest = problem.layout, objective.blocks.maximum(row_weights)
    # A ridge identifies what the data do not.
    prior = objective.with_prior_information(xp.zeros((layout.size, layout.size)), xp.full(layout.size, 0.1))

    def add_rows(index: int, triangle: Array, block: Block) -> Array:
        weights = row_weights(block)
        roots = xp.sqrt(xp.where(weights > 0, xp.maximum(weights, 64 * epsilon() * heaviest), 0))
        return absorb(triangle, block.dense_design(index) * roots[:, None])

    def redundant(index: int, vector: int, whole_design: bool) -> Array:
        """Which of a parameter's columns say nothing beyond a vector's own, as an intercept beside cuts."""
        width = layout.widths[vector] if whole_design else 1

        def add(triangle: Array, block: Block) -> Array:
            before = block.dense_design(vector) if whole_design else xp.ones_like(block.y)[:, None]
            return absorb(triangle, xp.column_stack([before, block.dense_design(index)]) * block.present[:, None])

        triangle = objective.blocks.fold(add, xp.zeros((width + layout.widths[index],) * 2))
        return orthonormalise(triangle, problem.rows).aliased[width:]

    if aliased is None and problem.traits.absorbed and not problem.has_prior_information:
        aliased = xp.zeros(layout.size, bool)
        for index, vector, whole_design in problem.traits.absorbed:
            part = layout.slices[index]
            aliased = aliased.at[part].set(aliased[part] | redundant(index, vector, whole_design))

    def of_parameter(index: int) -> Basis:
        part = layout.slices[index]
        if layout.constant[index]:
            return Basis(xp.ones((1, 1)), xp.ones((1, 1)), xp.zeros(1, bool), xp.array(False))
        top = reduce(xp.add, (prior[own, own] for own, first in zip(layout.slices, layout.leaders) if first == index))
        top = positive_root(xp.nan_to_num(top, posinf=0, neginf=0)) if problem.has_prior_information else top
        triangle = objective.blocks.fold(partial(add_rows, index), top)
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


def in_basis(problem: Problem, basis: Basis) -> Objective:
    """The objective as a function of the working coefficients."""
    leaders = problem.layout.leaders
    found = {
        j: x if x.is_constant else Dense(exact_product(x.dense(problem.rows), basis.matrix[part, part], basis.mixed))
        for j, (x, part) in enumerate(zip(problem.designs, problem.layout.slices))
        if j in leaders
    }
    designs = tuple(found[j] for j in leaders)
    return Objective(replace(problem, designs=designs), basis.matrix, basis.aliased)
