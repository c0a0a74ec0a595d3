"""Matrix factorisations that cannot deadlock under `vmap`. The package calls LAPACK only through these.

On a CPU, jaxlib splits a stack of matrices into tasks for XLA's thread pool, and waits for them on a thread of that
pool (`ParallelBatchMap`). Once every thread waits, no task ever runs. One matrix is never split. So each such call is
wrapped in a primitive that keeps JAX's own rules for `vmap` and derivatives, and differs only in how it is lowered for
a CPU: small Cholesky factors and triangular systems go by arithmetic on the whole stack, and the rest one at a time.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from glmjax.jaxtools.compat import LAPACK_ITEM_AXES
from glmjax.jaxtools.programs import edited, run_program

F = TypeVar("F", bound=Callable[..., Any])

_LARGEST_BY_ARITHMETIC = 8
# For about this many unknowns OpenBLAS starts threads of its own, which spin while a batch holds every core.
_THREADED_SOLVE, _LARGEST_SUBSTITUTED = 1024, 64


def deadlock_free(function: F) -> F:
    """Make any JAX function safe from the deadlock, whatever it calls of `jax.numpy.linalg` and its kin.

    That holds under a later `vmap` too. Differentiate first, since a `custom_jvp` rule is out of its reach.
    """

    @wraps(function)
    def safe(*arguments: Any) -> Any:
        program, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), run_program(edited(program, _wrapped), []))

    return cast(F, safe)


def _wrapped(equation: Any) -> Any:
    if equation.primitive.name not in LAPACK_ITEM_AXES:
        return equation
    settings = tuple(sorted(equation.params.items()))
    return equation.replace(primitive=_lapack_p, params={"routine": equation.primitive, "settings": settings})


class _Triangle:
    """This routine acts as a primitive that takes A' and gives R' with reflectors above its diagonal.

    LAPACK works on transposes, and a loop over a stack would otherwise copy each whole matrix twice more.
    """

    name, multiple_results = "geqrf", False

    def bind(self, transposed: Array) -> Array:
        return jnp.linalg.qr(transposed.mT, "raw")[0][..., : min(transposed.shape[-2:])]

    def abstract_eval(self, transposed: Any) -> tuple[Any, None]:
        return transposed.update(shape=(*transposed.shape[:-1], min(transposed.shape[-2:]))), None


_TRIANGLE = _Triangle()


def _call(*operands: Any, routine: Primitive, settings: Any) -> list[Array]:
    result = routine.bind(*operands, **dict(settings))
    return list(result) if routine.multiple_results else [result]


def _call_on_cpu(*operands: Array, routine: Primitive, settings: Any) -> list[Array]:
    first, call = operands[0], partial(_call, routine=routine, settings=settings)
    stack = first.shape[: first.ndim - LAPACK_ITEM_AXES[routine.name]]
    if math.prod(stack) <= 1:
        return call(*operands)
    items = [x.reshape(math.prod(stack), *x.shape[len(stack) :]) for x in operands]
    threaded = routine.name == "triangular_solve" and items[-1][0].size >= _THREADED_SOLVE
    small = 0 < first.shape[-1] <= (_LARGEST_SUBSTITUTED if threaded else _LARGEST_BY_ARITHMETIC)
    if routine.name in _ARITHMETIC and small and jnp.issubdtype(first.dtype, jnp.floating):
        results = jax.vmap(partial(_ARITHMETIC[routine.name], **dict(settings)))(*items)
    else:
        results = lax.map(lambda own: call(*own), items)
    return [x.reshape(*stack, *x.shape[1:]) for x in results]


def _cholesky_by_arithmetic(a: Array) -> list[Array]:
    index = jnp.arange(len(a))

    def eliminate(j: Array, a: Array) -> Array:
        column = jnp.where(index >= j, a[:, j] / jnp.sqrt(a[j, j]), 0)
        return jnp.where(index == j, column[:, None], a - column[:, None] * column)

    root = lax.fori_loop(0, len(a), eliminate, a)
    return [jnp.where((jnp.diagonal(root) > 0).all(), root, jnp.nan)]


def _substitution(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, conjugate_a: bool
) -> list[Array]:
    if transpose_a == left_side:
        a, lower = a.T, not lower
    index = jnp.arange(len(a))

    def eliminate(step: Array, x: Array) -> Array:
        j = step if lower else len(a) - 1 - step
        solved = x[j] if unit_diagonal else x[j] / a[j, j]
        pending = index > j if lower else index < j
        return jnp.where((index == j)[:, None], solved, jnp.where(pending[:, None], x - a[:, j, None] * solved, x))

    x = lax.fori_loop(0, len(a), eliminate, b if left_side else b.T)
    return [x if left_side else x.T]


_ARITHMETIC: dict[str, Callable[..., list[Array]]] = {
    "cholesky": _cholesky_by_arithmetic,
    "triangular_solve": _substitution,
}


def _result_types(*operands: Any, routine: Primitive, settings: Any) -> Sequence[Any]:
    types, _ = routine.abstract_eval(*operands, **dict(settings))
    return types if routine.multiple_results else [types]


def _batch(operands: Sequence[Any], axes: Sequence[int | None], **params: Any) -> tuple[list[Array], list[int]]:
    if None in axes:  # JAX's own rule may do without a stack, as for many vectors and one matrix.
        results = deadlock_free(jax.vmap(partial(_call, **params), tuple(axes)))(*operands)
    else:
        results = _lapack_p.bind(*(jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes)), **params)  # type: ignore[arg-type]
    return results, [0] * len(results)


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], **params: Any) -> tuple[list[Array], list[Any]]:
    moving = {j: tangent for j, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def of_moving(values: dict[int, Array]) -> list[Array]:
        return _call(*(values.get(j, operand) for j, operand in enumerate(operands)), **params)

    results, changes = deadlock_free(jax.jvp)(of_moving, ({j: operands[j] for j in moving},), (moving,))
    return results, [ad.Zero(jax.typeof(x)) if x.dtype == jax.dtypes.float0 else x for x in changes]


def _transpose(cotangents: Sequence[Any], *operands: Any, **params: Any) -> list[Any]:
    # Only the solvers are linear, each in its last operand.
    *matrix, right = operands
    example = jax.ShapeDtypeStruct(right.aval.shape, right.aval.dtype)
    transposed = jax.linear_transpose(lambda b: _call(*matrix, b, **params), example)
    return [*(None for _ in matrix), *deadlock_free(transposed)(list(map(ad.instantiate_zeros, cotangents)))]


_lapack_p = Primitive("glmjax_factorisation")
_lapack_p.multiple_results = True
_lapack_p.def_impl(_call_on_cpu)
_lapack_p.def_abstract_eval(_result_types)
batching.primitive_batchers[_lapack_p] = _batch
ad.primitive_jvps[_lapack_p] = _jvp
ad.primitive_transposes[_lapack_p] = _transpose
mlir.register_lowering(_lapack_p, mlir.lower_fun(_call))
mlir.register_lowering(_lapack_p, mlir.lower_fun(_call_on_cpu), platform="cpu")


@jax.jit
def cholesky(a: Array) -> Array:
    """Return the lower triangular L with LL' = a, which holds NaN unless a is positive definite."""
    return deadlock_free(jnp.linalg.cholesky)(a)


@jax.jit
def eigh(a: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of a symmetric matrix in ascending order, and its eigenvectors as columns."""
    return deadlock_free(jnp.linalg.eigh)(a)


@jax.custom_jvp
@jax.jit
def qr_triangle(a: Array) -> Array:
    """Return the R of the thin decomposition a = QR."""
    (packed,) = _lapack_p.bind(a.mT.astype(jnp.result_type(a, float)), routine=_TRIANGLE, settings=())
    return jnp.triu(packed.mT)


# Only the derivative needs Q.
qr_triangle.defjvp(partial(deadlock_free(jax.jvp), partial(jnp.linalg.qr, mode="r")))


@jax.jit
def svd(a: Array) -> tuple[Array, Array, Array]:
    """Return U, the singular values and V' of the thin singular value decomposition."""
    return deadlock_free(partial(jnp.linalg.svd, full_matrices=False))(a)


@partial(jax.jit, static_argnames="lower")
def solve_triangular(a: Array, b: Array, lower: bool = False) -> Array:
    """Return a⁻¹b for a vector or matrix b, reading only the upper or the lower triangle of a."""
    return deadlock_free(partial(jax.scipy.linalg.solve_triangular, lower=lower))(a, b)


@jax.jit
def solve(a: Array, b: Array) -> Array:
    """Return a⁻¹b for a square matrix a, and a vector or matrix b."""
    return deadlock_free(jnp.linalg.solve)(a, b)


@jax.jit
def inv(a: Array) -> Array:
    """Return the inverse of a square matrix."""
    return deadlock_free(jnp.linalg.inv)(a)
