"""In small samples, how do logistic maximum likelihood and Firth's penalty compare in bias, coverage and separation?"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import glmjax as gj
from experiments._output import save

LOGISTIC = gj.families.binomial()
TRUTH = np.array([-0.5, 1.5, 1.0])


def generate(key, n):
    """An intercept, a balanced treatment, and a normal covariate."""
    for_design, for_response = jax.random.split(key)
    X = jnp.column_stack([jnp.ones(n), jnp.arange(n) % 2, jax.random.normal(for_design, (n,))])
    return X, LOGISTIC.sample(for_response, prob=jax.nn.sigmoid(X @ TRUTH))


ANALYSES = {
    "ML": lambda data: gj.fit(LOGISTIC, *data),
    "Firth": lambda data: gj.fit(LOGISTIC, *data, penalty="jeffreys"),
}


def main(reps=20_000, sizes=(20, 40, 80, 160)):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gj.ConvergenceWarning)  # The failures are the subject, and are printed.
        result = gj.study(generate, ANALYSES, truth=TRUTH, reps=reps, seed=1, grid={"n": sizes})
    effect = result.summary().query("coefficient == 'x1'").assign(separated=lambda rows: rows["n_no_mle"] / reps)
    print(f"A treatment's log odds ratio of {TRUTH[1]}, {reps:,} replicates. ML is summarised where it exists.\n")
    shown = ["n", "analysis", "bias", "bias_mcse", "rmse", "coverage", "coverage_mcse", "separated", "n_failed"]
    print(effect[shown].round(4).to_string(index=False))

    figure, axes = pyplot.subplots(2, 2, figsize=(9.5, 7), layout="constrained")
    result.plot("bias", x="n", coefficient="x1", ax=axes[0, 0])
    result.plot("coverage", x="n", coefficient="x1", ax=axes[0, 1])
    result.plot_distribution("x1", axes[1, 1], n=sizes[0])
    rates = effect.query("analysis == 'ML'")["separated"]
    axes[1, 0].bar_label(axes[1, 0].bar(list(map(str, sizes)), rates), [f"{rate:.2%}" for rate in rates])
    axes[1, 0].set(xlabel="n", ylabel="share of replicates", ylim=(0, 1.1 * rates.max() or 1))
    titles = ["Bias", "Coverage of 95% Wald intervals", "Separation: no ML estimate", f"Estimates at n = {sizes[0]}"]
    for panel, title in zip(axes.flat, titles):
        panel.set_title(title)
    figure.suptitle(f"Logistic regression: a treatment's log odds ratio of {TRUTH[1]}")
    save(figure, "firth")
    return effect.set_index(["analysis", "n"])


if __name__ == "__main__":
    main()
