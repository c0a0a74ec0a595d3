"""What a replicate of a study costs, drawing included, against a fit by `fit_many` of data that are in memory.

Run `python -m experiments.benchmarks.studies [REPS]`. Each case has a process of its own, so that the peak memory is
its own. It is read before `fit_many` gets its data. Times are those of a second call, with nothing left to compile.
"""

import json
import resource
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import glmjax as gj
from experiments.benchmarks.timing import Result

ROWS, COEF = 200, np.array([0.5, -0.5, 0.25, 0.0, 1.0])
DESIGN = np.random.default_rng(1).normal(size=(ROWS, len(COEF)))
LOGISTIC = gj.families.binomial()
MOST_IN_MEMORY = 50_000


@gj.family(support="positive", links={"scale": "log", "shape": "log"})
def weibull(y, scale, shape):
    z = jnp.log(y / scale)
    return jnp.log(shape / y) + shape * z - jnp.exp(shape * z)


def logistic_responses(key, X):
    return LOGISTIC.sample(key, prob=jax.nn.sigmoid(X @ COEF))


def weibull_responses(key, X):
    return weibull.sample(key, scale=jnp.exp(X @ COEF), shape=1.5)


# The family, its responses, and whether each replicate draws a design.
CASES = {
    "logistic, new design": (LOGISTIC, logistic_responses, True),
    "logistic, fixed design": (LOGISTIC, logistic_responses, False),
    "user's Weibull, fixed design": (weibull, weibull_responses, False),
    "user's Weibull, new design": (weibull, weibull_responses, True),
}


def timed(call):
    """The result, and the seconds on the clock and on the processors."""
    wall, cpu = time.perf_counter(), time.process_time()
    return call(), np.array([time.perf_counter() - wall, time.process_time() - cpu])


def measure(name, reps):
    family, responses, new_design = CASES[name]

    def generate(key):
        for_design, for_response = jax.random.split(key)
        X = jax.random.normal(for_design, DESIGN.shape) if new_design else DESIGN
        return X, responses(for_response, X)

    def study(count):
        return gj.study(generate, lambda data: gj.fit(family, *data), reps=count, seed=1)

    _, first_call = timed(lambda: study(1))
    result, in_study = timed(lambda: study(reps))
    result.summary()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)

    count = min(reps, MOST_IN_MEMORY)
    kept = gj.study(generate, lambda data: data if new_design else (0, data[1]), reps=count, seed=1)
    X = np.ascontiguousarray(kept.estimates("0").coef) if new_design else DESIGN
    Y = np.ascontiguousarray(kept.estimates("1").coef)
    np.testing.assert_allclose(gj.fit_many(family, X, Y).coef, result.estimates().coef[:count], atol=1e-7)
    in_batch = np.median([timed(lambda: gj.fit_many(family, X, Y))[1] for _ in range(3)], axis=0)
    (each, each_cpu), (fit, fit_cpu) = in_study / reps * 1e6, in_batch / count * 1e6
    return {
        "reps": reps,
        "first call s": first_call[0],
        "study s": in_study[0],
        "study µs": each,
        "fit_many µs": fit,
        "ratio": each / fit,
        "CPU ratio": each_cpu / fit_cpu,
        "peak MB": peak / 1e6,
    }


def in_own_process(name, reps):
    code = f"import json, experiments.benchmarks.studies as s; print(json.dumps(s.measure({name!r}, {reps})))"
    return json.loads(subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True).stdout)


def run(reps=1_000_000):
    for name in CASES:
        found = in_own_process(name, reps)
        ours = f"{found['study µs']:.3g} µs a replicate, {found['peak MB']:.0f} MB"
        against = f"fit_many {found['fit_many µs']:.3g} µs"
        yield Result(f"study of {found['reps']:,}: {name}", ours, against, 1 / found["ratio"], peer=False)


def main(reps=1_000_000):
    import pandas as pd

    table = pd.DataFrame.from_dict({name: in_own_process(name, reps) for name in CASES}, orient="index")
    print(f"{ROWS} rows and {len(COEF)} columns, JAX {jax.__version__}\n{table.round(2).to_string()}")
    return table


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
