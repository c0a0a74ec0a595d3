"""Litters vary more than the binomial allows. What do a quasi-binomial and a beta-binomial make of that?"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from matplotlib import pyplot

import glmjax as gj
from experiments._output import save

LITTERS, TRUTH, CORRELATION = 500, np.array([-1.0, 1.2]), 0.2


def log_beta(a, b):
    return gammaln(a) + gammaln(b) - gammaln(a + b)


@gj.family(support=gj.Integers(0, "trials"), links={"prob": "logit", "correlation": "logit"})
def beta_binomial(y, prob, correlation, trials):
    size = 1 / correlation - 1
    a, b = prob * size, (1 - prob) * size
    return log_beta(y + a, trials - y + b) - log_beta(a, b) - log_beta(y + 1, trials - y + 1) - jnp.log1p(trials)


def simulate(random):
    X = np.column_stack([np.ones(LITTERS), random.uniform(0, 2, LITTERS)])
    trials, prob, size = random.integers(2, 21, LITTERS), 1 / (1 + np.exp(-X @ TRUTH)), 1 / CORRELATION - 1
    return X, random.binomial(trials, random.beta(prob * size, (1 - prob) * size)), trials


def draw(X, y, trials, figures):
    prob = 1 / (1 + np.exp(-X @ figures["binomial"]["coef"]))
    squares = (y - trials * prob) ** 2 / (trials * prob * (1 - prob))
    sizes = np.unique(trials)
    groups = [squares[trials == size] for size in sizes]
    figure, ax = pyplot.subplots(figsize=(7, 4), layout="constrained")
    errors = [group.std(ddof=1) / np.sqrt(len(group)) for group in groups]
    ax.errorbar(sizes, [group.mean() for group in groups], errors, fmt="ko", markersize=4, label="data ± 1 s.e.")
    ax.plot(sizes, np.ones(len(sizes)), label="binomial: 1")
    ax.plot(sizes, np.full(len(sizes), figures["dispersion"]), label="quasi-binomial: φ")
    ax.plot(sizes, 1 + (sizes - 1) * figures["correlation"], label="beta-binomial: 1 + (n - 1) ρ")
    ax.set(xlabel="litter size n", xticks=sizes[::2], ylabel="variance over the binomial's")
    ax.set(title="The excess variance grows with the litter")
    ax.legend()
    save(figure, "overdispersion")


def main():
    X, y, trials = simulate(np.random.default_rng(1))
    known = {"trials": trials}
    fits = {
        "binomial": gj.fit(gj.families.binomial(), X, y, known=known),
        "quasi-binomial": gj.fit(gj.families.binomial(), X, y, known=known, dispersion="pearson"),
        "beta-binomial": gj.fit(beta_binomial, X, y, known=known),
    }
    figures = {name: {"coef": np.asarray(fit.coef), "se": np.asarray(fit.se)} for name, fit in fits.items()}
    print(f"{LITTERS} simulated litters, with slope {TRUTH[1]} on dose and correlation {CORRELATION}")
    for name, fit in figures.items():
        print(f"{name:15} slope {fit['coef'][1]:.4f}, standard error {fit['se'][1]:.4f}")
    figures["dispersion"] = float(fits["quasi-binomial"].dispersion)
    figures["correlation"] = 1 / (1 + np.exp(-figures["beta-binomial"]["coef"][2]))
    print(f"Dispersion φ = {figures['dispersion']:.3f}, correlation ρ = {figures['correlation']:.3f}")
    draw(X, y, trials, figures)
    return figures


if __name__ == "__main__":
    main()
