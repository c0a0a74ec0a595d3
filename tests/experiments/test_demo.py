import numpy as np

from experiments import demo


def test_the_demo():
    np.testing.assert_allclose(demo.challenger().coef, [15.0429016, -0.2321627], rtol=1e-6)
    for fit in demo.vessels().values():
        np.testing.assert_allclose(fit.coef, [9.2009, 0.70061], rtol=1e-5)
    fits = demo.batch(500)
    np.testing.assert_allclose(np.mean(fits["newton"].coef, axis=0), [0.5, -0.5, 0.25, 0, 1], atol=0.07)
    for method in ("fisher", "irls"):
        assert np.all(fits[method].converged)
        np.testing.assert_allclose(fits[method].coef, fits["newton"].coef, atol=1e-7)
