import numpy as np

from experiments import demo


def test_the_demo():
    np.testing.assert_allclose(demo.challenger().coef, [15.0429016, -0.2321627], rtol=1e-6)
    for fit in demo.vessels().values():
        np.testing.assert_allclose(fit.coef, [9.2009, 0.70061], rtol=1e-5)
    many = demo.batch(500)
    assert np.all(many.converged)
    np.testing.assert_allclose(np.mean(many.coef, axis=0), [0.5, -0.5, 0.25, 0, 1], atol=0.07)
