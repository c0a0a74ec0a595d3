"""What was the risk of an O-ring failure at 31 °F, and does it depend on the link?"""

import numpy as np
from matplotlib import pyplot

import glmjax as gj
from experiments._output import save

LAUNCH = 31.0


def design(temperature):
    return np.column_stack([np.ones(len(temperature)), temperature])


def scoring_by_hand(X, y, steps):
    """Fisher scoring for logistic regression, from zero."""
    path = [np.zeros(X.shape[1])]
    for _ in range(steps):
        p = 1 / (1 + np.exp(-X @ path[-1]))
        score, information = X.T @ (y - p), X.T @ (X * (p * (1 - p))[:, None])
        path.append(path[-1] + np.linalg.solve(information, score))
    return np.array(path)


def main():
    data = gj.datasets.load("challenger")
    X, y = design(data["temp"]), data["fail"].to_numpy()
    scored = gj.fit(gj.families.binomial(), X, y, method="fisher", start=[0.0, 0.0], trace=True)
    figures = {"glmjax": np.asarray(scored.trace.coef), "by hand": scoring_by_hand(X, y, scored.iterations)}
    print(f"Fisher scoring\n{'by hand':>24}{'glmjax':>25}")
    for step, (mine, theirs) in enumerate(zip(figures["by hand"], figures["glmjax"])):
        print(f"{step:3}" + "".join(f"{x:13.7f}" for x in (*mine, *theirs)))

    figure, ax = pyplot.subplots(figsize=(7, 4), layout="constrained")
    temperatures = np.linspace(LAUNCH, 85, 109)
    print(f"\n{'link':8}{'intercept':>10}{'slope':>9}{'deviance':>10}  risk at {LAUNCH:g} °F (95% interval)")
    for link in ("logit", "probit", "cloglog"):
        fit = scored if link == "logit" else gj.fit(gj.families.binomial(link), X, y)
        risk, lower, upper = np.asarray(fit.predict(design(temperatures), "prob", interval=True)).T
        intercept, slope = np.asarray(fit.coef)
        figures[link] = {
            "coef": (intercept, slope),
            "deviance": float(fit.deviance),
            "risk": risk[0],
        }
        interval = f"({lower[0]:.2f} to {upper[0]:.2f})"
        print(f"{link:8}{intercept:10.4f}{slope:9.4f}{fit.deviance:10.3f}  {risk[0]:.4f} {interval}")
        ax.plot(temperatures, risk, label=link)
        if link == "logit":
            ax.fill_between(temperatures, lower, upper, alpha=0.15, label="95% band of the logit")
    flights = data.groupby(["temp", "fail"]).size().reset_index(name="count")
    ax.scatter(flights["temp"], flights["fail"], 18 * flights["count"], "black", label="earlier flights", zorder=3)
    ax.set(xlabel="temperature (°F)", ylabel="probability of a failure", title="31 °F lies far outside the data")
    ax.legend(loc="lower left")
    save(figure, "challenger")
    return figures


if __name__ == "__main__":
    main()
