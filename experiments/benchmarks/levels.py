"""Factors of many levels, with standard errors. Every fit runs in a new process, whose whole time and memory count."""

import json
import sys
import time

from experiments.benchmarks.processes import python
from experiments.benchmarks.timing import Result, duration, require_agreement

DATA = """
import json, resource
import numpy as np
import pandas as pd

random, n, levels = np.random.default_rng(0), {rows}, {levels}
zip_code, make = random.integers(0, levels, n), random.integers(0, 40, n)
d = pd.DataFrame(random.normal(size=(n, 2)), columns=["age", "power"])
d["zip"], d["make"] = pd.Categorical(zip_code), pd.Categorical(make)
eta = random.normal(0, 0.3, levels)[zip_code] + random.normal(0, 0.2, 40)[make] + 0.2 * d.age - 0.1 * d.power
d["claims"] = random.poisson(np.exp({level} + eta))
formula = "claims ~ age + power + {factors}"
"""
OURS = """
import glmjax as gj

fit = gj.glm(formula, d, gj.families.poisson())
coef, se = np.asarray(fit.coef), np.asarray(fit.se)
"""
GLUM = """
from glum import GeneralizedLinearRegressor

X = d[["age", "power", "zip", "make"]]
model = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True).fit(X, d.claims)
covariance = model.covariance_matrix(X, d.claims, robust=False, expected_information=True, dispersion=1)
coef, se = np.append(model.intercept_, model.coef_), np.sqrt(np.diag(covariance))
"""
REPORT = "print(json.dumps([list(coef[1:3]), list(se[1:3]), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]))"


def measured(script, rows, levels, factors="zip + make", level=-1):
    """The slopes with their standard errors, the seconds and the peak memory in GB."""
    began = time.perf_counter()
    coef, se, peak = json.loads(
        python(DATA.format(rows=rows, levels=levels, factors=factors, level=level) + script + REPORT)
    )
    return (coef, se), time.perf_counter() - began, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def run():
    ours, seconds, memory = measured(OURS, 200_000, 2000)
    theirs, their_seconds, their_memory = measured(GLUM, 200_000, 2000)
    require_agreement(ours, theirs, 0.02)  # glum multiplies its covariance by n / (n - p)
    work = "200,000 rows, factors of 2,000 and 40 levels"
    yield Result(work, duration(seconds), f"glum {duration(their_seconds)}", their_seconds / seconds)
    yield Result(
        f"{work}: memory", f"{memory:.2f} GB", f"glum {their_memory:.2f} GB", their_memory / memory, peer=False
    )
    _, longer, more = measured(OURS, 2_000_000, 2000)
    print(f"10 × the rows: {duration(longer)} ({longer / seconds:.1f}×) and {more:.2f} GB ({more / memory:.1f}×)")
    # At 20 rows a level some have no claims, so this is the robust strategy.
    _, seconds, memory = measured(OURS, 2_000_000, 100_000, "zip")
    print(f"2,000,000 rows, a factor of 100,000 levels, some with no events: {duration(seconds)} and {memory:.2f} GB")
