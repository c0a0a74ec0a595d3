import os
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import glmjax as gj

RANDOM = np.random.default_rng(0)
N = 25
X = np.column_stack([np.ones(N), RANDOM.normal(size=N)])
LOGISTIC = gj.families.binomial()
BINARY = (RANDOM.random((5, N)) < 0.5) * 1.0
BINARY[1], BINARY[3, 0] = X[:, 1] > 0.2, 2
STATUSES = [0, gj.Status.NO_MLE, 0, gj.Status.INVALID_INPUT, 0]


def test_statuses_under_vmap_and_nothing_raises():
    fits = jax.vmap(lambda y: gj.fit(LOGISTIC, X, y))(BINARY)
    assert fits.status.tolist() == STATUSES
    single = gj.fit(LOGISTIC, X, BINARY[4])
    np.testing.assert_allclose(fits[4].se, single.se, rtol=1e-6)
    assert fits.deviance[4] == pytest.approx(single.deviance)


def test_single_and_batched_fits_lower_for_cuda():
    def single(y):
        fit = gj.fit(LOGISTIC, X, y)
        return fit.coef, fit.se, fit.status

    def batched(Y):
        many = gj.fit_many(LOGISTIC, X, Y)
        return many.coef, many.se, many.status

    for function, responses in ((single, BINARY[0]), (batched, BINARY)):
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(responses)
        text = exported.mlir_module()
        assert exported.platforms == ("cuda",) and "lapack_" not in text and "callback" not in text


def test_gradients_match_finite_differences_on_a_noncanonical_link():
    data = {
        "y": RANDOM.poisson(2, N) * 1.0,
        "X": X,
        "weights": RANDOM.uniform(1, 2, N),
        "offset": RANDOM.normal(0, 0.1, N),
        "theta": np.array(1.5),
    }

    def result(data):
        rest = {name: values for name, values in data.items() if name != "theta"}
        fit = gj.fit(
            gj.families.negative_binomial(), **rest, known={"theta": data["theta"]}, method="fisher", tol=1e-12
        )
        return fit.coef[1] + fit.se[0]

    gradient = jax.grad(result)(data)
    for name, values in data.items():
        direction = RANDOM.normal(size=values.shape)
        if name == "y":
            direction = np.abs(direction)  # counts of 0 can only rise
        with warnings.catch_warnings(action="ignore", category=gj.DataWarning):
            at = [float(result(data | {name: values + k * 1e-5 * direction})) for k in (0, 1, 2)]
        assert np.sum(gradient[name] * direction) == pytest.approx((4 * at[1] - 3 * at[0] - at[2]) / 2e-5, rel=1e-5)


def test_forward_derivatives_in_a_penalty_and_an_estimated_dispersion():
    y, direction = RANDOM.gamma(2, size=N), RANDOM.normal(size=N) / 10

    def result(shift):
        fit = gj.fit(gj.families.gamma("log"), X, y * (1 + shift * direction), penalty=lambda b: (1 + shift) * b @ b)
        return jnp.append(fit.coef, fit.dispersion)

    np.testing.assert_allclose(jax.jvp(result, (0.0,), (1.0,))[1], (result(1e-4) - result(-1e-4)) / 2e-4, rtol=1e-6)


SCRIPT = """
import sys, warnings, numpy as np, glmjax as gj
assert not {"pandas", "scipy", "optax", "sympy", "matplotlib", "formulaic", "tqdm"} & set(sys.modules)
random = np.random.default_rng(0)
X = np.column_stack([np.ones(100), random.normal(size=100)])
y = random.poisson(np.exp(X @ [1, 0.5]))
fit = gj.fit(gj.families.poisson(), X, y)
assert fit.converged and fit.coef.dtype == np.float32
assert np.abs(X.T @ (y - np.exp(X @ np.asarray(fit.coef)))).max() < 1e-3
assert gj.fit(gj.families.weibull(), X, y + 0.5).converged
warnings.simplefilter("ignore", gj.ConvergenceWarning)
assert gj.fit(gj.families.poisson(), np.c_[X[:, 0], y == 0], y).status == gj.Status.NO_MLE
"""


def test_import_is_light_and_single_precision_is_respected():
    run = subprocess.run([sys.executable, "-c", SCRIPT], env=os.environ | {"JAX_ENABLE_X64": "0"}, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()


def test_a_long_vmap_runs_in_groups_and_refits_only_the_separated():
    x = np.resize([0.0, 1.0], 200)
    X, Y = np.column_stack([np.ones(200), x]), 1.0 * (np.random.default_rng(0).random((2051, 200)) < 0.4)
    Y[[1024, 2050]] *= x
    coef, status = jax.jit(
        jax.vmap(lambda y: (lambda fit: (fit.coef, fit.status))(gj.fit(gj.families.binomial(), X, y)))
    )(Y)
    assert np.flatnonzero(status).tolist() == [1024, 2050] and status[2050] == gj.Status.NO_MLE
    share = np.delete(Y, [1024, 2050], 0)[:, ::2].mean(1)
    np.testing.assert_allclose(np.delete(coef, [1024, 2050], 0)[:, 0], np.log(share / (1 - share)), atol=1e-9)


def test_a_vmap_over_no_data_sets():
    mapped = jax.vmap(lambda y: gj.fit(gj.families.poisson(), np.ones(4), y).coef)
    assert jax.eval_shape(mapped, np.ones((0, 4))).shape == (0, 1)
