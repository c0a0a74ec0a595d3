import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from glmjax.jaxtools import lapack as safe

RANDOM = np.random.default_rng(0)


def definite(*shape):
    a = RANDOM.normal(size=(*shape, 2 * shape[-1]))
    return a @ a.mT


def batched_lapack_calls(function, *arguments):
    text = jax.jit(function).lower(*arguments).as_text()
    return re.findall(r'@(lapack\w+).*num_batch_dims = "[1-9]', text)


def everything(a, linalg):
    values = (
        linalg["cholesky"](a),
        linalg["eigh"](a)[0],
        linalg["qr_triangle"](jnp.concatenate([a, a**2])),
        linalg["svd"](a[:, 1:])[1],
        linalg["solve_triangular"](a, a[0]),
        linalg["solve_triangular"](a, a[:, :2] ** 2, lower=True),
        linalg["solve"](a + jnp.triu(a), a[0]),
        linalg["inv"](a),
    )
    return jnp.concatenate([x.ravel() for x in values])


ours = partial(everything, linalg=vars(safe))
plain = partial(
    everything,
    linalg=vars(jnp.linalg)
    | {
        "qr_triangle": partial(jnp.linalg.qr, mode="r"),
        "svd": partial(jnp.linalg.svd, full_matrices=False),
        "solve_triangular": jax.scipy.linalg.solve_triangular,
    },
)


@pytest.mark.parametrize("size", [3, 10])
def test_nested_batches_equal_jax_and_hold_no_batched_lapack_call(size):
    stack, nested = definite(2, 3, size), lambda function: jax.vmap(jax.vmap(function), 1, 1)
    assert_allclose(jax.jit(nested(ours))(stack), jax.jit(nested(plain))(stack), rtol=1e-9, atol=1e-12)
    assert batched_lapack_calls(nested(plain), stack) and not batched_lapack_calls(nested(ours), stack)


def test_derivatives_in_both_modes_equal_jax_and_hold_no_batched_lapack_call():
    def derivatives(function, a):
        gradient = jax.grad(lambda a: jnp.sin(function(a)).sum())
        return jax.jvp(gradient, (a,), (a**2,))

    stack, mapped = definite(2, 3), jax.vmap(partial(derivatives, ours))
    assert_allclose(jax.jit(mapped)(stack), jax.jit(jax.vmap(partial(derivatives, plain)))(stack), rtol=1e-8)
    assert not batched_lapack_calls(mapped, stack)


def test_extreme_and_singular_matrices_in_a_stack():
    tall = RANDOM.normal(size=(5, 7, 3))
    tall[0] *= [1e200, 1, 1e-200]
    tall[1, :, 1], tall[2], tall[3] = 0, 0, np.triu(tall[3])
    assert_allclose(safe.qr_triangle(tall), np.linalg.qr(tall, mode="r"), rtol=1e-12)
    roots = safe.cholesky(np.array([[[4.0, 2], [2, 2]], [[1, 2], [2, 1]], [[1, 1], [1, 1]]]))
    assert_allclose(roots[0], [[2, 0], [1, 1]])
    assert np.isnan(roots[1:, 1, 1]).all()


def test_any_function_is_made_safe_within_its_loops_and_branches():
    def theirs(stack):
        inverse = jax.lax.fori_loop(0, 1, lambda _, a: jnp.linalg.inv(a), stack)
        right = jax.lax.linalg.triangular_solve(stack, stack**2, lower=True, transpose_a=True, unit_diagonal=True)
        return inverse, jax.lax.cond(stack.sum() > 0, jnp.linalg.pinv, jnp.negative, stack), right

    stack, function = definite(4, 3), safe.deadlock_free(theirs)
    inverse, pseudo, right = jax.jit(function)(stack)
    assert_allclose([inverse, pseudo], [np.linalg.inv(stack)] * 2, rtol=1e-9)
    assert_allclose(right @ (np.tril(stack, -1) + np.eye(3)).mT, stack**2, rtol=1e-9)
    assert not batched_lapack_calls(jax.vmap(function), stack[None])


def test_a_gpu_keeps_its_own_batched_routines():
    text = jax.export.export(jax.jit(jax.vmap(safe.eigh)), platforms=["cuda"])(definite(4, 3)).mlir_module()
    assert "cusolver" in text and "while" not in text
