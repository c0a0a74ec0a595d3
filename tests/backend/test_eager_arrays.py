"""Code that is written with `xp` and `control` must mean the same on NumPy as it does to JAX."""

import jax
import numpy as np
import pytest

import glmjax as gj
from glmjax.backend import control, factorisations, xp
from glmjax.backend.execution import run

RANDOM = np.random.default_rng(0)
MATRICES, VECTORS, INDICES = RANDOM.normal(size=(2, 5, 3, 3)), RANDOM.normal(size=(5, 3)), RANDOM.integers(0, 4, 2)


def halvings(x):
    return control.while_loop(lambda at: at[0] > 0.01, lambda at: (at[0] / 2, at[1] + 1), (xp.abs(x), 0))


def unchanged_by_adding_in_place(a, v, i):
    alias = v
    alias += a[0]
    return v, alias


# Each takes a matrix that both maps vary, a vector of the inner map, and an index of the outer that may be too large.
PROGRAMS = {
    "broadcasting": lambda a, v, i: (a * v - i, np.arange(3) / v[:, None], xp.where(v > 0, a, i)),
    "products": lambda a, v, i: (a @ v, v @ a, v @ v, a @ a.T, a @ np.ones((3, 2)), np.ones((2, 3)) @ a),
    "reductions": lambda a, v, i: (a.sum(0), a.max(), xp.argmin(a, axis=1), xp.min(v, where=v > 0, initial=9.0)),
    "joining": lambda a, v, i: (xp.stack([v, a[0]], 1), xp.append(v, i), xp.array([[i, v[0]], [1.0, 2.0]])),
    "reading": lambda a, v, i: (a[i], a[:, i], v[i], a[xp.stack([i, 0])], xp.asarray(np.eye(3))[i, -1]),
    "writing": lambda a, v, i: (a.at[i].set(v), v.at[1:].add(i), a.at[0, 1].multiply(v[2])),
    "in place": unchanged_by_adding_in_place,
    "loops of different lengths": lambda a, v, i: control.vmap(halvings)(a[0] * (i + 1)),
    "a scan": lambda a, v, i: control.scan(lambda total, line: (total + line, total @ line), v, a),
    "a branch": lambda a, v, i: control.cond(v[0] > 0, lambda: a[0], lambda: v * i),
    "solving": lambda a, v, i: (factorisations.solve(a, v), factorisations.solve_triangular(xp.diag(v), a, lower=True)),
    "a failed factor": lambda a, v, i: xp.diagonal(factorisations.cholesky(a @ a.T - 0.2 * xp.eye(3))),
}


def twice_mapped(name, matrices, vectors, indices):
    inner = control.vmap(PROGRAMS[name], (0, 0, None))
    return control.vmap(inner, (0, None, 0))(matrices, vectors, indices)


@pytest.mark.parametrize("name", PROGRAMS)
def test_nested_maps_agree_with_jax(name):
    with gj.execution("eager"):
        found = run(twice_mapped, (name,), MATRICES, VECTORS, INDICES, numbers=1)
    expected = jax.jit(twice_mapped, static_argnums=0)(name, MATRICES, VECTORS, INDICES)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert type(ours) is np.ndarray and ours.shape == theirs.shape
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-14)
