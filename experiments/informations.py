"""On a non-canonical link, do standard errors from the observed or from the expected information serve better?

The model is exponential with a log link. Its expected information is X'X whatever the data, while the observed one
varies. Efron and Hinkley (1978) argue that the observed one tells the precision of the data set in hand, so coverage
is also given within fifths of the replicates, ranked by the ratio of the two standard errors.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy import stats

import glmjax as gj
from experiments._output import save

EXPONENTIAL = gj.families.exponential(link="log")
TRUTH = np.array([1.0, 0.5])
KINDS = ("expected", "observed")


def design(n):
    return np.column_stack([np.ones(n), stats.norm.ppf((np.arange(n) + 0.5) / n)])


def analyse(data):
    fit = gj.fit(EXPONENTIAL, **data)
    return {kind: (fit, fit.covariance(kind)) for kind in KINDS}


def conditional_coverage(result, n):
    """The slope's coverage within each fifth of the ratio of observed to expected standard error."""
    found = {kind: result.estimates(kind, n=n) for kind in KINDS}
    ratio = found["observed"].se[:, 1] / found["expected"].se[:, 1]
    covered = {kind: np.abs(e.coef[:, 1] - TRUTH[1]) <= stats.norm.ppf(0.975) * e.se[:, 1] for kind, e in found.items()}
    return pd.DataFrame({"ratio": ratio, **covered}).groupby(pd.qcut(ratio, 5, labels=False) + 1).mean()


def main(reps=200_000, sizes=(10, 20, 40, 80)):
    result = gj.study_model(EXPONENTIAL, design, TRUTH, analyse=analyse, reps=reps, seed=1, grid={"n": sizes})
    slope, fifths = result.summary().query("coefficient == 'x1'"), conditional_coverage(result, sizes[0])
    print(f"The slope of an exponential regression with a log link, {reps:,} replicates\n")
    shown = ["n", "analysis", "empirical_se", "model_se", "coverage", "coverage_mcse", "n_failed"]
    print(slope[shown].round(4).to_string(index=False))
    print(f"\nCoverage at n = {sizes[0]}, by fifth of observed se / expected se\n{fifths.round(4)}")

    figure, (overall, within) = pyplot.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
    result.plot("coverage", x="n", coefficient="x1", ax=overall)
    overall.set_title("Over all replicates")
    within.axhline(0.95, color="0.5", linewidth=0.8, linestyle="--")
    for kind, marker in zip(KINDS, "os"):
        band = 1.96 * np.sqrt(fifths[kind] * (1 - fifths[kind]) / (reps / 5))
        within.errorbar(fifths["ratio"], fifths[kind], band, marker=marker, markersize=4, label=kind)
    within.set(title=f"Within fifths of the replicates, n = {sizes[0]}", xlabel="observed se / expected se")
    within.legend(fontsize="small")
    figure.suptitle("Exponential regression, log link: coverage of the slope's 95% Wald interval")
    save(figure, "informations")
    return slope.set_index(["analysis", "n"]), fifths


if __name__ == "__main__":
    main()
