"""Lasso paths of 100 strengths."""

import numpy as np
from glum import GeneralizedLinearRegressor

import glmjax as gj
from experiments.benchmarks.timing import Result, best_times, duration, simulate


def against_glum(kind, family, n, p):
    X, y = simulate(kind, (n, p))
    found = {}

    def ours():
        found["ours"] = gj.fit_path(getattr(gj.families, family)(), X, y, standardize=False)

    def theirs():
        alphas = found["ours"].strengths.tolist()
        model = GeneralizedLinearRegressor(family=family, l1_ratio=1, alpha_search=True, alpha=alphas)
        found["theirs"] = model.fit(X[:, 1:], y).coef_path_

    times = best_times(1, ours=ours, theirs=theirs)
    # glum keeps its default tolerance, which is the looser.
    if not (gap := np.abs(found["ours"].coef[:, 1:] - found["theirs"]).max()) < 1e-2:
        raise AssertionError(f"The paths differ by {gap:.2g}.")
    work, seconds = f"lasso path, {kind}, {n:,} × {p:,}", times["ours"]
    return Result(work, duration(seconds), f"glum {duration(times['theirs'])}", times["theirs"] / seconds)


def growth():
    (X, y), family = simulate("poisson", (200_000, 30)), gj.families.poisson()
    times = best_times(
        1, tenth=lambda: gj.fit_path(family, X[:20_000], y[:20_000]).coef, whole=lambda: gj.fit_path(family, X, y).coef
    )
    whole, tenfold = times["whole"], 10 * times["tenth"]
    against = f"ten times 20,000 rows {duration(tenfold)}"
    return Result("lasso path, poisson, 200,000 × 30", duration(whole), against, tenfold / whole, False)


def run():
    yield against_glum("poisson", "poisson", 20_000, 300)
    yield against_glum("logistic", "binomial", 20_000, 300)
    yield growth()
