"""The main job: a classical fit, a family written on the spot, and ten thousand fits at once."""

import time

import jax.numpy as jnp
import numpy as np

import glmjax as gj


@gj.family(support="positive", links={"scale": "log", "shape": "log"})
def weibull(y, scale, shape):
    z = jnp.log(y / scale)
    return jnp.log(shape / y) + shape * z - jnp.exp(shape * z)


def challenger():
    print("Challenger: O-ring failure against launch temperature\n")
    fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
    print(fit.summary())
    return fit


def vessels():
    print("\nPressure vessels: a Weibull family from its log-density alone\n")
    hours = gj.datasets.load("vessels")["hours"]
    fits = {}
    for method in ("newton", "fisher", "irls"):
        fit = fits[method] = gj.fit(weibull, np.ones((len(hours), 1)), hours, method=method)
        scale, shape = np.exp(fit.coef)
        print(f"{method:>7}: scale {scale:.2f}, shape {shape:.4f}, in {fit.iterations} iterations")
    return fits


def batch(count=10_000):
    print(f"\n{count:,} simulated logistic regressions, each with its own 200 × 5 design\n")
    random = np.random.default_rng(1)
    X, truth = random.normal(size=(count, 200, 5)), np.array([0.5, -0.5, 0.25, 0.0, 1.0])
    Y = random.random((count, 200)) < 1 / (1 + np.exp(-X @ truth))
    fits = {}
    for method in ("newton", "fisher", "irls"):
        gj.fit_many(gj.families.binomial(), X[:1], Y[:1], method=method)  # compiles
        began = time.perf_counter()
        many = fits[method] = gj.fit_many(gj.families.binomial(), X, Y, method=method)
        seconds = time.perf_counter() - began
        rate = f"{count / seconds:,.0f} fits a second"
        print(f"{method:>7}: {np.sum(many.converged):,} converged in {seconds:.2f} s, {rate}")
    estimates = np.array([many.coef for many in fits.values()])
    print(f"\nThe three methods' estimates differ by at most {np.ptp(estimates, axis=0).max():.0e}")
    print("truth        ", truth, "\nmean estimate", estimates[0].mean(axis=0).round(3))
    return fits


if __name__ == "__main__":
    challenger()
    vessels()
    batch()
