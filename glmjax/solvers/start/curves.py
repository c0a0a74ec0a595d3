"""A start for a nonlinear mean, such as a dose-response or a growth curve.

A curve has heights, in the units of the response, and shapes, which place and stretch it along its known arguments.
Wrong heights are soon mended, but wrong shapes leave it flat over the data, where the score is no guide. So many shapes
are drawn from the range of the data, each is given its best heights, and the likeliest few are refined.
"""

import numpy as np
from jax import Array

from glmjax.backend import control, xp
from glmjax.likelihood.differentiation import Predictors
from glmjax.likelihood.links import approximate_forward
from glmjax.linalg.information import Information
from glmjax.model.blocks import Block

_DRAWS_FOR_EACH_PARAMETER = 48
_REFINED = 12
_STEPS_FOR_HEIGHTS = 2
_STEPS_FOR_ALL = 10
_STEP_SIZES = np.array([0, 1, 0.3, 0.05])
_DAMPING = 1e-4


def curve_levels(block: Block, eta: Predictors) -> Array:
    """A constant predictor for each parameter of the curve. The family's other parameters stay at `eta`."""
    problem = block.problem
    curve, row = problem.traits.curve, problem.likelihood.sketch

    def predictors(levels: Array) -> Predictors:
        return tuple(levels[curve.index(j)] if j in curve else x for j, x in enumerate(eta))

    def value(levels: Array) -> Array:
        total = block.total(block.map(row.kernel, predictors(levels)))
        return xp.where(xp.isfinite(total), total, -xp.inf)

    def newton(levels: Array, moving: Array) -> tuple[Array, Array]:
        """The levels after one step, and the log-likelihood there."""
        _, u, w = block.map(row.derivatives, predictors(levels))
        sums = block.total(xp.stack([xp.stack([u[i], *(w[i][j] for j in curve)]) for i in curve]))
        score = xp.where(moving, sums[:, 0], 0)
        matrix = xp.where(moving & moving[:, None], sums[:, 1:], 0)
        diagonal = xp.abs(xp.diagonal(matrix))
        step = Information.fast(matrix + xp.diag(xp.where(diagonal > 0, _DAMPING * diagonal, 1))).solve(score)
        trials = levels + _STEP_SIZES.astype(levels.dtype)[:, None] * xp.where(xp.isfinite(step), step, 0)
        values = control.vmap(value)(trials)
        return trials[xp.argmax(values)], values.max()

    def climbed(levels: Array, moving: Array, steps: int) -> Array:
        """The levels after some steps, the likeliest first."""
        first = levels, xp.zeros(len(levels), levels.dtype)
        levels, values = control.fori_loop(0, steps, lambda _, last: control.vmap(newton)(last[0], moving), first)
        return levels[xp.argsort(-values)]

    random = np.random.default_rng(0)
    drawn, is_height = zip(*(_draws(block, j, _DRAWS_FOR_EACH_PARAMETER * len(curve), random) for j in curve))
    likeliest = climbed(xp.stack(drawn, 1), xp.asarray(np.stack(is_height, 1)), _STEPS_FOR_HEIGHTS)[:_REFINED]
    return climbed(likeliest, xp.ones(likeliest.shape, bool), _STEPS_FOR_ALL)[0]


def _draws(block: Block, index: int, count: int, random: np.random.Generator) -> tuple[Array, np.ndarray]:
    """Predictors to try for one parameter, and which of them take it for a height."""
    row, units = block.problem.likelihood, block.problem.traits.units
    power = units[index] if units else 1
    # Counts have no unit that would tell a height from a shape, so there each parameter is tried as both.
    is_height = np.full(count, power != 0) if units else random.random(count) < 0.4

    def one_of(values: list[Array]) -> Array:
        """For each draw, one of the values that the link can reach."""
        table = xp.stack([xp.broadcast_to(x, (count,)) for x in values], 1).astype(block.y.dtype)
        table = approximate_forward(row.density.links[row.free[index]], table.ravel()).reshape(table.shape)
        chosen = xp.argmax(xp.where(xp.isfinite(table), random.random(table.shape), -1), 1)
        return xp.where(xp.arange(len(values)) == chosen[:, None], table, 0).sum(1)

    low, high = block.y.min(), block.y.max()
    heights = [x**power for x in (low, high, high - low, low - high, block.mean(block.y))]
    shapes = [value for name in row.density.given for value in _shapes(block.known[name], count, random)]
    return xp.where(is_height, one_of(heights), one_of(shapes)), is_height


def _shapes(x: Array, count: int, random: np.random.Generator) -> list[Array]:
    """Draws of each thing that a parameter may be to a known argument: a place, a width, a rate or a pure number."""
    x = xp.ravel(x)
    low, high, size = x.min(), x.max(), xp.abs(x)
    least = xp.min(size, where=size > 0, initial=xp.inf)
    share = random.random(count)
    place = low + (high - low) * share
    # Doses are spread evenly in their logarithm.
    dose = least * (size.max() / least) ** share
    width = (high - low) / 40**share
    number = 0.3 * 20**share
    sign = random.choice([1, 1, -1], count)
    return [place, dose, width, sign / width, 1 / dose, sign * number, xp.asarray(share), sign * xp.log(dose)]
