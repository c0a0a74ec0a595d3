"""How do Newton's method and Fisher scoring find the Weibull scale of 49 pressure vessels, and is shape 2 right?"""

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy.stats import chi2

import glmjax as gj
from experiments._output import save

CUTOFF = chi2.ppf(0.95, 1) / 2


def iterates(model, fit):
    """The textbook's table: at each θ the score, both informations, and the step that each would take."""
    theta = np.asarray(fit.trace.coef)[:, 0]
    score = np.asarray(fit.trace.score)[:, 0]
    observed = np.array([model.observed_information([x]) for x in theta]).ravel()
    expected = np.array([model.expected_information([x]) for x in theta]).ravel()
    columns = {"θ": theta, "U": score, "-U′": observed, "J": expected}
    return pd.DataFrame(columns | {"Newton step": score / observed, "Fisher step": score / expected})


def draw_scale(ax, model, fit):
    estimate, se, top = float(fit.coef[0]), float(fit.se[0]), float(model.loglik(fit.coef))
    theta = np.linspace(7900, 12800, 120)
    ax.plot(theta, [float(model.loglik([x])) for x in theta], label="log-likelihood")
    ax.plot(theta, top - ((theta - estimate) / se) ** 2 / 2, "--", label="quadratic approximation")
    ax.axhline(top - CUTOFF, color="0.5", linewidth=0.8, label="95% line")
    ax.set(xlabel="scale θ (hours)", ylabel="log-likelihood", ylim=(top - 5, top + 0.4), title="Shape held at 2")
    ax.legend(loc="lower center")


def draw_shape(ax, profile, top):
    ax.plot(np.exp(profile.values), top - profile.statistic / 2)
    ax.axhline(top - CUTOFF, color="0.5", linewidth=0.8)
    ax.axvline(2, color="0.5", linestyle=":")
    ax.set(xlabel="shape", ylabel="profile log-likelihood", title="The shape's profile")


def main():
    hours = gj.datasets.load("vessels")["hours"].to_numpy()
    ones, weibull = np.ones((len(hours), 1)), gj.families.weibull(link="identity")
    model = gj.Model(weibull, ones, hours, known={"shape": 2.0})
    figures = {}
    for method in ("newton", "fisher"):
        fit = model.fit(method=method, start=[hours.mean()], trace=True)
        figures[method] = iterates(model, fit)
        print(f"{method.capitalize()}, from the mean lifetime\n{figures[method].to_string(float_format='%.6g')}\n")
    figures |= {"scale": float(fit.coef[0]), "se": float(fit.se[0])}
    print(f"Scale {figures['scale']:.1f} hours, standard error {figures['se']:.1f}")

    free = gj.fit(weibull, ones, hours)
    profile = free.profile("shape")
    figures |= {"shape": np.exp(profile.estimate), "loglik": float(free.loglik), "interval": np.exp(profile.interval)}
    print(
        f"With the shape free: {figures['shape']:.3f}, log-likelihood {figures['loglik']:.3f}, "
        f"95% profile interval {figures['interval'][0]:.3f} to {figures['interval'][1]:.3f}"
    )

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    draw_scale(left, model, fit)
    draw_shape(right, profile, figures["loglik"])
    save(figure, "vessels")
    return figures


if __name__ == "__main__":
    main()
