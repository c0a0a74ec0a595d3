"""Can probit regression recover a neuron's summation and recovery functions from its spike trains?

The neuron sums the input spikes since it last fired, each weighted by the summation function of its lag. It fires
when that potential passes a threshold with standard normal noise. After firing, the threshold is raised by the
recovery function. So P(fire) = Φ(potential - threshold - recovery): a probit regression on lagged spikes.
"""

import numpy as np
from matplotlib import pyplot

import glmjax as gj
from experiments._output import save

STEPS, INPUT_RATE, THRESHOLD = 30_000, 0.15, 1.6
LAGS = np.arange(1, 11)
SUMMATION = 1.1 * LAGS / 2 * np.exp(1 - LAGS / 2)
RECOVERY = 1.2 * np.exp(-(LAGS - 1) / 2.5)


def predictors(inputs, time, elapsed):
    """The input spikes by lag since the neuron last fired, `elapsed` steps ago, and an indicator of that age."""
    return inputs[time - LAGS] * (elapsed >= LAGS), elapsed == LAGS


def simulate(random):
    """The design, with threshold and recovery as positive coefficients, and the neuron's spikes."""
    inputs, noise = random.random(STEPS) < INPUT_RATE, random.normal(size=STEPS)
    rows, fired, elapsed = [], [], STEPS
    for time in range(len(LAGS), STEPS):
        lagged, age = predictors(inputs, time, elapsed)
        fired.append(lagged @ SUMMATION > THRESHOLD + age @ RECOVERY + noise[time])
        rows.append(np.concatenate([[-1.0], lagged, -1.0 * age]))
        elapsed = 1 if fired[-1] else elapsed + 1
    return inputs[len(LAGS) :], np.array(rows), np.array(fired)


def main():
    inputs, X, fired = simulate(np.random.default_rng(1))
    fit = gj.fit(gj.families.binomial("probit"), X, fired)
    coef, se, truth = np.asarray(fit.coef), np.asarray(fit.se), np.concatenate([[THRESHOLD], SUMMATION, RECOVERY])
    distance = (coef - truth) @ np.linalg.solve(fit.cov, coef - truth)
    print(f"{len(fired):,} steps, {inputs.sum():,} input spikes, {fired.sum():,} output spikes")
    print(f"Threshold {coef[0]:.3f} ± {se[0]:.3f}, truly {THRESHOLD}")
    print("lag   summation (truth)     recovery (truth)")
    for lag, a, b in zip(LAGS, LAGS, LAGS + len(LAGS)):
        print(f"{lag:3}" + "".join(f"{coef[j]:8.2f} ± {se[j]:.2f} ({truth[j]:.2f})" for j in (a, b)))
    print(f"Wald distance from the truth: {distance:.1f} on {len(coef)} degrees of freedom")

    figure, axes = pyplot.subplot_mosaic("tt;sr", figsize=(10, 5.5), height_ratios=(1, 3), layout="constrained")
    axes["t"].eventplot([np.flatnonzero(train[:300]) for train in (fired, inputs)], colors=["C3", "k"], linelengths=0.7)
    axes["t"].set(yticks=(0, 1), yticklabels=("neuron", "input"), xlabel="step", title="The first 300 steps")
    panels = [
        ("s", LAGS, "Summation", "lag of the input spike"),
        ("r", LAGS + len(LAGS), "Recovery", "steps since firing"),
    ]
    for key, part, title, label in panels:
        axes[key].plot(LAGS, truth[part], color="0.5", label="truth")
        axes[key].errorbar(LAGS, coef[part], 1.96 * se[part], fmt="o", markersize=4, label="estimate, 95% interval")
        axes[key].set(title=f"{title} function", xlabel=label, ylabel="standard deviations of the noise")
        axes[key].legend()
    save(figure, "neuron")
    return {"coef": coef, "se": se, "truth": truth, "distance": distance}


if __name__ == "__main__":
    main()
