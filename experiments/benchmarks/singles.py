"""One fit at a time, small and large."""

import glmax
import numpy as np
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor
from sklearn.linear_model import PoissonRegressor

import glmjax as gj
from experiments.benchmarks.timing import Result, best_times, duration, require_agreement, simulate


def ours(family, X, y, **options):
    fit = gj.fit(family, X, y, **options)
    return np.asarray(fit.coef), np.asarray(fit.se)


def large(n, p):
    X, y = simulate("poisson", (n, p))

    def by_glmax():
        fit = glmax.fit(glmax.Poisson(), X, y)
        return fit.params.beta, glmax.infer(fit).se

    # scikit-learn has no standard errors, and glum is excused from them.
    runs = {
        "ours": lambda: ours(gj.families.poisson(), X, y),
        "scikit-learn": lambda: (
            PoissonRegressor(alpha=0, fit_intercept=False, solver="newton-cholesky").fit(X, y).coef_,
        ),
        "glum": lambda: (GeneralizedLinearRegressor(family="poisson", alpha=0, fit_intercept=False).fit(X, y).coef_,),
        "glmax": by_glmax,
    }
    answer = runs["ours"]()
    for run in runs.values():
        require_agreement(answer, (*run(), answer[1])[:2], 0.1)
    times = best_times(**runs)
    seconds, peers = times.pop("ours"), sorted(times, key=times.get)
    against = ", ".join(f"{peer} {duration(times[peer])}" for peer in peers)
    return Result(f"one Poisson fit, {n:,} × {p}", duration(seconds), against, times[peers[0]] / seconds)


def small():
    data = list(zip(*simulate("logistic", (200, 200, 5))))

    def by_statsmodels(X, y):
        fit = sm.GLM(y, X, family=sm.families.Binomial()).fit()
        return fit.params, fit.bse

    require_agreement(ours(gj.families.binomial(), *data[0]), by_statsmodels(*data[0]), 1e-3)
    times = best_times(
        ours=lambda: [ours(gj.families.binomial(), *one) for one in data],
        theirs=lambda: [by_statsmodels(*one) for one in data],
    )
    each, their_each = times["ours"] / len(data), times["theirs"] / len(data)
    return Result(
        "one 200 × 5 fit in a loop", duration(each), f"statsmodels GLM {duration(their_each)}", their_each / each
    )


def growth():
    X, y = simulate("poisson", (10_000_000, 20))
    family = gj.families.poisson()
    times = best_times(4, whole=lambda: ours(family, X, y), tenth=lambda: ours(family, X[:1_000_000], y[:1_000_000]))
    against = f"ten times 1,000,000 rows {duration(10 * times['tenth'])}"
    return Result(
        "one Poisson fit, 10,000,000 × 20",
        duration(times["whole"]),
        against,
        10 * times["tenth"] / times["whole"],
        False,
    )


def integrals():
    (X, y), family = simulate("weibull", (10_000, 5)), gj.families.weibull()
    require_agreement(ours(family, X, y), ours(family, X, y, method="fisher"), 1e-6)
    times = best_times(3, fisher=lambda: ours(family, X, y, method="fisher"), newton=lambda: ours(family, X, y))
    work = "Fisher scoring by integrals, Weibull, 10,000 rows"
    return Result(
        work, duration(times["fisher"]), f"Newton {duration(times['newton'])}", times["newton"] / times["fisher"], False
    )


def run():
    yield large(1_000_000, 20)
    yield large(100_000, 200)
    yield small()
    yield growth()
    yield integrals()
