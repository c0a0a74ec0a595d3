"""The tails of a distribution as a term of a log-likelihood, as censoring and truncation need them.

They are one JAX primitive, so tracing never enters the adaptive quadrature. Nor does autodiff: the derivatives of an
integral in the parameters are integrals of the score and the Hessian, which are taken on the same nodes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from glmjax.backend import xp
from glmjax.backend.eager.array import EagerArray, elementwise
from glmjax.backend.eager.primitives import ARRAY_RULES
from glmjax.backend.execution import run
from glmjax.backend.mode import mode, switched
from glmjax.jaxtools.values import float_type
from glmjax.likelihood.density import Density, Known
from glmjax.likelihood.expectations.broadcasting import ROWS_IN_CACHE, map_rows, reversible
from glmjax.likelihood.expectations.expectation import ACCURACY
from glmjax.likelihood.expectations.tails import is_outside, tail_averages
from glmjax.likelihood.quadrature.modes import locate
from glmjax.likelihood.row import RowLikelihood


@dataclass(frozen=True)
class _Request:
    """What to integrate. The operands are y and then the density's arguments.

    Attributes:
        density: the distribution's.
        fingerprint: what tells the density from others in the text of a trace.
        moving: the parameters in which derivatives are wanted.
        order: how many derivatives: 0, 1 or 2.
    """

    density: Density = field(repr=False)
    fingerprint: Any
    moving: tuple[str, ...] = ()
    order: int = 0

    @property
    def cache_owner(self) -> Density:
        return self.density


def log_tails(density: Density, fingerprint: Any, y: Array, values: Known) -> Array:
    """log P(Y <= y) and log P(Y > y), on the last axis. They are NaN where inaccurate, and cost nothing at y = -inf."""
    request = _Request(density, fingerprint)
    operands = [jnp.asarray(x, float_type()) for x in (y, *(values[name] for name in density.inputs))]
    return tail_integrals_p.bind(*operands, request=request)[0]


def _of_row(request: _Request, y: Array, *arguments: Array) -> list[Array]:
    """The logs of the two tails, and as many of their derivatives as are wanted."""
    values, free = dict(zip(request.density.inputs, arguments)), request.moving or tuple(request.density.links)
    theta, k = tuple(values.pop(name) for name in free), len(request.moving)
    distribution = RowLikelihood(request.density, free, linked=False).distribution(theta, values)

    def terms(at: Array) -> Array:
        if request.order < 2:
            return xp.array(distribution.score(at, distribution.theta) if request.order else [], y.dtype)
        _, u, information = distribution.derivatives(at, distribution.theta)
        return xp.stack([*u, *(u[i] * u[j] - information[i][j] for i in range(k) for j in range(k))])

    tails, errors, averages = tail_averages(distribution, y, locate(distribution), terms)
    outside = is_outside(distribution, y)
    results = [xp.where((errors <= ACCURACY) | outside, tails, xp.nan)]
    # Each tail is its integral's share of both, so that the larger keeps the digits of the smaller's derivatives.
    scores, own, other = averages[:, :k], xp.exp(results[0])[:, None], xp.exp(results[0])[::-1, None]
    gaps = xp.where(outside, 0, scores - scores[::-1])
    if request.order > 0:
        results.append(other * gaps)
    if request.order > 1:
        hessians = averages[:, k:].reshape(2, k, k) - scores[:, None] * scores[:, :, None]
        changes = xp.where(outside, 0, hessians - hessians[::-1])
        results.append(other[:, None] * (changes - own[:, None] * gaps[:, None] * gaps[:, :, None]))
    return results


def _of_rows(request: _Request, *operands: Any) -> list[Any]:
    return map_rows(partial(_of_row, request), *operands, block=ROWS_IN_CACHE)


def _result_types(*operands: Any, request: _Request) -> list[Any]:
    shape, k = np.broadcast_shapes(*(x.shape for x in operands)), len(request.moving)
    return [jax.core.ShapedArray((*shape, 2, *[k] * order), operands[0].dtype) for order in range(request.order + 1)]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], request: _Request) -> tuple[list[Array], list[int]]:
    ndim = max(x.ndim - (axis is not None) for x, axis in zip(operands, axes))
    aligned = [
        x if axis is None else jnp.expand_dims(jnp.moveaxis(x, axis, 0), range(1, ndim + 2 - x.ndim))
        for x, axis in zip(operands, axes)
    ]
    return tail_integrals_p.bind(*aligned, request=request), [0] * (request.order + 1)


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], request: _Request) -> tuple[list[Array], list[Any]]:
    changes = {name: x for name, x in zip((None, *request.density.inputs), tangents) if not isinstance(x, ad.Zero)}
    moving = request.moving or tuple(name for name in request.density.links if name in changes)
    if request.order == 2 or not changes.keys() <= set(moving):
        return _through_quadrature(request, operands, tangents)
    higher = tail_integrals_p.bind(*operands, request=replace(request, moving=moving, order=request.order + 1))
    # The last axis of each derivative is that of the parameter.
    return higher[:-1], [
        sum(slopes[..., j] * jnp.expand_dims(changes[name], range(-order - 1, 0))
            for j, name in enumerate(moving) if name in changes)
        for order, slopes in enumerate(higher[1:])
    ]  # fmt: skip


def _through_quadrature(request: _Request, operands: Sequence[Array], tangents: Sequence[Any]) -> Any:
    """Differentiate the quadrature itself, for a third derivative or one in the data, as `jax.grad` of a fit needs."""
    changes = {j: tangent for j, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def of_moving(moving: dict[int, Array]) -> list[Array]:
        arguments = [moving.get(j, x) for j, x in enumerate(operands)]
        return map_rows(reversible(partial(_of_row, request)), *arguments, block=ROWS_IN_CACHE)

    return jax.jvp(of_moving, ({j: operands[j] for j in changes},), (changes,))


def _eagerly(*operands: EagerArray, request: _Request) -> list[EagerArray]:
    """Run the primitive on NumPy, for the distinct rows that are still of use. Padding then costs nothing."""
    table = elementwise(lambda *columns: np.stack(np.broadcast_arrays(*columns), -1), *operands)
    rows = table.values.reshape(-1, len(operands))
    wanted = (rows[:, 0] != -np.inf) & _active(table.values.shape[:-1], table.depth).ravel()
    distinct, places = np.unique(rows[wanted], axis=0, return_inverse=True)
    results = [np.zeros((len(rows), 2, *[len(request.moving)] * order)) for order in range(request.order + 1)]
    results[0][:, 0] = -np.inf
    if len(distinct):
        with switched(eager=True):
            for result, found in zip(results, _of_rows(request, *map(EagerArray, distinct.T))):
                result[wanted] = found.values[places]
    return [EagerArray(x.reshape(table.values.shape[:-1] + x.shape[1:]), table.depth) for x in results]


def _active(shape: tuple[int, ...], depth: int) -> np.ndarray:
    """For each entry of an array with so many axes of lanes, whether some lane that shares it is still active."""
    if mode.active is None:
        return np.ones(shape, bool)
    active = np.asarray(mode.active.values)
    shared = tuple(axis for axis in range(active.ndim) if axis >= depth or shape[axis] == 1)
    active = np.logical_or.reduce(active, shared, keepdims=True)
    return np.broadcast_to(active.reshape((active.shape + (1,) * len(shape))[: len(shape)]), shape)


def _for_xla(*operands: Array, request: _Request) -> list[Array]:
    # An eager run compiles the equations that it has no rule for, and one of those may hold this.
    with switched(eager=False):
        return _of_rows(request, *operands)


def _on_concrete(*operands: Array, request: _Request) -> list[Array]:
    return jax.device_put(run(_of_rows, (request,), *operands, numbers=max(x.size for x in operands)))


tail_integrals_p = Primitive("glmjax_tail_integrals")
tail_integrals_p.multiple_results = True
tail_integrals_p.def_impl(_on_concrete)
tail_integrals_p.def_abstract_eval(_result_types)
batching.primitive_batchers[tail_integrals_p] = _batch
ad.primitive_jvps[tail_integrals_p] = _jvp
mlir.register_lowering(tail_integrals_p, mlir.lower_fun(_for_xla))
ARRAY_RULES[tail_integrals_p.name] = _eagerly
