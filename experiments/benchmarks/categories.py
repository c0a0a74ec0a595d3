"""Ordered and unordered categories."""

import subprocess
import sys
import warnings

import numpy as np
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression
from statsmodels.miscmodels.ordinal_model import OrderedModel

import glmjax as gj
from experiments.benchmarks.timing import Result, best_times, duration, require_agreement

FIRST_FIT = """
import time, numpy as np, glmjax as gj
random = np.random.default_rng(0)
X, y = random.standard_normal((1000, 5)), random.integers(0, 20, 1000)
began = time.perf_counter()
assert gj.fit(gj.families.{}(), X, y).converged
print(time.perf_counter() - began)
"""


def ordinal_batch(count=2000, few=5):
    random = np.random.default_rng(0)
    X = random.standard_normal((count, 200, 5))
    Y = np.digitize(X @ [0.5, -0.5, 0.25, 0.0, 0.75] + random.logistic(size=(count, 200)), [-1.2, 0, 1.2]) * 1.0

    def ours():
        many = gj.fit_many(gj.families.ordinal(categories=4), X, Y)
        return many.coef, many.se

    def theirs():
        fits = [OrderedModel(y, x, distr="logit").fit(method="bfgs", disp=False) for x, y in zip(X[:few], Y)]
        # Its cuts are on another scale, so the slopes are compared.
        return np.array([fit.params[:5] for fit in fits]), np.array([fit.bse[:5] for fit in fits])

    require_agreement([part[:few, :5] for part in ours()], theirs(), 1e-2)
    times = best_times(5, ours=ours, theirs=theirs)
    own, other = times["ours"] / count, times["theirs"] / few
    work = f"{count:,} ordinal fits, 200 × 5 with 4 categories"
    return Result(work, duration(own), f"statsmodels {duration(other)}", other / own)


def large_multinomial(rows=200_000, columns=20, categories=5):
    random = np.random.default_rng(0)
    X = random.standard_normal((rows, columns))
    X[:, 0] = 1
    y = np.argmax(X @ random.normal(0, 0.25, (columns, categories)) + random.gumbel(size=(rows, categories)), axis=1)

    def ours():
        fit = gj.fit(gj.families.categorical(), X, y)
        return fit.coef, fit.se

    def statsmodels():
        fit = sm.MNLogit(y, X).fit(disp=False)
        return fit.params.T.ravel(), fit.bse.T.ravel()

    def sklearn(solver):
        # It gives no standard errors. This tolerance brings it within a hundredth of one.
        coef = LogisticRegression(C=np.inf, fit_intercept=False, solver=solver, tol=1e-6).fit(X, y).coef_
        return (coef[1:] - coef[0]).ravel()

    coef, se = ours()
    require_agreement((coef, se), statsmodels(), 1e-4)
    solvers = {solver: lambda solver=solver: sklearn(solver) for solver in ("lbfgs", "newton-cholesky")}
    for solve in solvers.values():
        require_agreement((coef, se), (solve(), se), 1e-2)
    times = best_times(3, ours=ours, **solvers) | best_times(1, statsmodels=statsmodels)
    work, best = f"multinomial, {rows:,} × {columns} with {categories} categories", min(solvers, key=times.get)
    for name, key, peer in ((f"scikit-learn ({best})", best, True), ("statsmodels", "statsmodels", False)):
        yield Result(work, duration(times["ours"]), f"{name} {duration(times[key])}", times[key] / times["ours"], peer)


def first_fit(name):
    seconds = float(subprocess.check_output([sys.executable, "-c", FIRST_FIT.format(name)]))
    return Result(f"first {name} fit, 1,000 × 5 with 20 categories", duration(seconds), "goal 3 s", 3 / seconds, False)


def run():
    yield from map(first_fit, ("ordinal", "categorical"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield ordinal_batch()
        yield from large_multinomial()
