"""Times contenders against each other, and simulates their data."""

import importlib
import time
from typing import NamedTuple

import jax
import numpy as np


class Result(NamedTuple):
    """One line of the table. `ratio` is how many times better glmjax is than what it is held against."""

    work: str
    ours: str
    against: str
    ratio: float
    peer: bool = True


def measure_part(name):
    """Run one module's benchmarks, and print each line of the table as it comes."""
    results = []
    for result in importlib.import_module(f"experiments.benchmarks.{name}").run():
        print(f"| {result.work} | {result.ours} | {result.against} | {result.ratio:.3g}× |", flush=True)
        results.append(result)
    return results


def best_times(rounds=7, **contenders):
    """The least time of each, taking turns so that a change in the machine's speed hits all alike."""
    times = dict.fromkeys(contenders, np.inf)
    for _ in range(rounds):
        for name, run in contenders.items():
            time.sleep(0.1)  # BLAS threads spin for a while after a call, and would slow the next contender
            began = time.perf_counter()
            jax.block_until_ready(run())
            times[name] = min(times[name], time.perf_counter() - began)
    return times


def require_agreement(ours, theirs, tolerance):
    """Both are (coef, se), and may differ by `tolerance` standard errors."""
    (coef, se), (their_coef, their_se) = (map(np.asarray, answer) for answer in (ours, theirs))
    gap = max(np.max(np.abs(coef - their_coef) / se), np.max(np.abs(their_se / se - 1)))
    if not gap <= tolerance:
        raise AssertionError(f"The answers differ by {gap:.2g} standard errors.")


def simulate(kind, shape, count=None, seed=0):
    """A design with an intercept, and responses. With `count`, that many responses for the one design."""
    random, p = np.random.default_rng(seed), shape[-1]
    X = random.standard_normal(shape)
    X[..., 0] = 1
    eta = X @ (np.resize([0.5, -0.5, 0.25, 0.0, 0.75], p) * np.sqrt(5 / max(p, 5)) * (1 if kind == "logistic" else 0.6))
    eta = eta if count is None else np.broadcast_to(eta, (count, len(eta)))
    if kind == "logistic":
        return X, 1.0 * (random.random(eta.shape) < 1 / (1 + np.exp(-eta)))
    return X, 1.0 * random.poisson(np.exp(eta)) if kind == "poisson" else np.exp(eta) * random.weibull(2, eta.shape)


def duration(seconds):
    scale, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{seconds * scale:.3g} {unit}"
