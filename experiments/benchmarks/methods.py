"""Every method on several families in a batch, and how near the simplest case is to plain C."""

import ctypes
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

import glmjax as gj
from experiments.benchmarks.timing import Result, best_times, duration, require_agreement, simulate
from experiments.demo import weibull

B = 4096
METHODS = ("newton", "fisher", "irls")


@gj.family(support="positive", links={"scale": "log", "shape": "log"})
def log_logistic(y, scale, shape):
    z = shape * jnp.log(y / scale)
    return jnp.log(shape / y) + z - 2 * jnp.logaddexp(0, z)


@gj.family(support="real", links={"location": "identity", "scale": "log"})
def gumbel(y, location, scale):
    z = (y - location) / scale
    return -z - jnp.exp(-z) - jnp.log(scale)


@gj.family(support="count", links={"mean": "log", "theta": "log"})
def negative_binomial(y, mean, theta):
    ways = gammaln(y + theta) - gammaln(theta) - gammaln(y + 1)
    return ways + theta * jnp.log(theta / (theta + mean)) + y * jnp.log(mean / (theta + mean))


def models():
    """Each family with its designs and responses."""
    random, (X, binary) = np.random.default_rng(1), simulate("logistic", (B, 200, 5))
    eta, Z = X @ np.array([0.3, -0.3, 0.15, 0, 0.45]), X[..., :2]
    counts = 1.0 * random.poisson(np.exp(1 + eta) * random.gamma(2, 1 / 2, eta.shape))
    spread = np.exp(Z @ np.array([0, 0.3]))
    return {
        "logistic": (gj.families.binomial(), X, binary),
        "probit": (gj.families.binomial("probit"), X, binary),
        "Poisson": (gj.families.poisson(), X, 1.0 * random.poisson(np.exp(1 + eta))),
        "negative binomial": (gj.families.negative_binomial(), X, counts),
        "a user's negative binomial": (negative_binomial, X, counts),
        "a user's Weibull": (weibull, X, np.exp(eta) * random.weibull(2, eta.shape)),
        "a user's log-logistic": (log_logistic, X, np.exp(eta + random.logistic(size=eta.shape) / 3)),
        "a user's Gumbel, with designs on both parameters": (
            gumbel,
            {"location": X, "scale": Z},
            random.gumbel(eta, spread),
        ),
    }


def fitter(family, X, Y, method="newton"):
    X, Y = jax.device_put((X, Y))

    def run():
        many = gj.fit_many(family, X, Y, method=method)
        return many.coef, many.se

    return run


def plain_c(X, Y):
    """The same fits by `logistic.c`, or None if there is no compiler."""
    if (compiler := shutil.which("cc")) is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        built, source = Path(folder, "logistic.so"), Path(__file__).with_name("logistic.c")
        flags = ["-Ofast", "-march=native", "-fopenmp", "-shared", "-fPIC"]
        if subprocess.run([compiler, *flags, source, "-o", built, "-lm"], capture_output=True).returncode:
            return None
        fit = ctypes.CDLL(str(built)).fit
    fit.argtypes = [ctypes.c_long, *[np.ctypeslib.ndpointer(float, flags="C")] * 3]
    coef = np.empty((len(X), 5))

    def run():
        fit(len(X), X, Y, coef)
        return coef

    return run


def methods_by_families():
    print("\n| µs a fit | Newton | Fisher scoring | IRLS |\n| --- | --- | --- | --- |")
    for name, model in models().items():
        with warnings.catch_warnings(action="ignore", category=gj.ConvergenceWarning):
            newton, *others = (gj.fit_many(*model, method=method) for method in METHODS)
            times = best_times(5, **{method: fitter(*model, method) for method in METHODS})
        # Scoring converges linearly, and on a few data sets runs out of steps.
        done = np.all([many.converged for many in (newton, *others)], axis=0)
        for other in others:
            require_agreement((newton.coef[done], newton.se[done]), (other.coef[done], other.se[done]), 1e-5)
        name += "" if done.all() else f" ({np.sum(~done)} of {B:,} not converged)"
        cells = [
            f"{1e6 * times[m] / B:.3g}" + f" ({times[m] / times['newton']:.1f}×)" * (m != "newton") for m in METHODS
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print()


def near_the_limit():
    chosen = models()
    family, X, Y = chosen["logistic"]
    mapped = jax.jit(jax.vmap(lambda x, y: (lambda fit: (fit.coef, fit.se))(gj.fit(family, x, y))))
    runs = {name: fitter(*chosen[name]) for name in ("logistic", "probit", "Poisson", "negative binomial")}
    runs["one shared design"] = fitter(family, *simulate("logistic", (200, 5), B))
    runs["jit(vmap(gj.fit))"] = jax.tree_util.Partial(mapped, *jax.device_put((X, Y)))
    began = time.perf_counter()
    mapped_answer = jax.block_until_ready(runs["jit(vmap(gj.fit))"]())
    print(f"The first call of jit(vmap(gj.fit)): {duration(time.perf_counter() - began)}")
    answer = runs["logistic"]()
    require_agreement(answer, mapped_answer, 1e-6)
    pairs = [(name, "logistic") for name in ("one shared design", "jit(vmap(gj.fit))", "probit")]
    pairs.append(("negative binomial", "Poisson"))
    if in_c := plain_c(X, Y):
        require_agreement(answer, (in_c(), answer[1]), 1e-4)
        runs["plain C"] = in_c
        pairs.append(("logistic", "plain C"))
    times = best_times(11, **runs)
    for name, base in pairs:
        against = f"{base} {duration(times[base] / B)}"
        yield Result(f"batch: {name}", duration(times[name] / B), against, times[base] / times[name], False)


def run():
    yield from near_the_limit()
    methods_by_families()
