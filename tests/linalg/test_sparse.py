"""The products of a sparse design, against NumPy's on the dense matrix."""

import numpy as np
import pytest
from scipy import sparse

from glmjax.backend.execution import probe
from glmjax.linalg.designs import Constant, Dense
from glmjax.linalg.sparse import Sparse

rng = np.random.default_rng(0)
g, h, x = rng.integers(0, 40, 300), rng.integers(0, 6, 300), rng.normal(size=300)
MATRICES = {
    "factors": np.column_stack([x**0, np.eye(6)[h, 1:], np.eye(40)[g, 1:], x, np.eye(40)[g] * x[:, None]]),
    "one factor": np.eye(40)[g],
    "scattered": rng.normal(size=(300, 50)) * (rng.random((300, 50)) < 0.1),
    "full": rng.normal(size=(300, 3)),
}


@pytest.mark.parametrize("name", MATRICES)
def test_products_equal_the_dense_ones(name):
    X, Z = MATRICES[name], MATRICES["factors"]
    design, coef = Sparse.of(sparse.coo_matrix(X)), rng.normal(size=X.shape[1])

    def products(design, others, coef, w):
        return design.matvec(coef), design.rmatvec(w), design.dense(300), *(design.gram(w, z) for z in others)

    found = probe(products, (), design, (Sparse.of(Z), Dense(Z), Constant()), coef, x)
    for one, right in zip(found, [X @ coef, x @ X, X, X.T * x @ Z, X.T * x @ Z, (x @ X)[:, None]], strict=True):
        np.testing.assert_allclose(one, right, atol=1e-12)
    np.testing.assert_array_equal(design.take(np.array([2, 0])).dense(300), X[:, [2, 0]])


def test_a_common_level_does_not_part_its_factor():
    pattern = Sparse.of(np.eye(40)[np.where(x > 0, 20, g)]).pattern
    assert pattern.shared.tolist() == [20]


def test_a_factor_and_its_slopes_are_found():
    pattern = Sparse.of(MATRICES["factors"]).pattern
    assert pattern.shared.tolist() == [0, 1, 2, 3, 4, 5, 45]
