"""Do hand derivations for Dobson and Barnett's exercises agree with autodiff?"""

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import glmjax as gj
from experiments._output import save


def design(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def solve(title, model, score, expected, start, **options):
    """Score by hand, fit by glmjax, and compare the formulas."""
    coef = np.array(start, float)
    for _ in range(50):
        coef = coef + np.linalg.solve(expected(coef), score(coef))
    se = np.sqrt(np.diag(np.linalg.inv(expected(coef))))
    fit, report = model.fit(**options), gj.compare(model, score=score, expected=expected)
    print(f"\n{title}\n{report}")
    with np.printoptions(precision=6, suppress=True):
        print(f"  by hand {coef}, standard errors {se}")
        print(f"  glmjax  {np.asarray(fit.coef)}, standard errors {np.asarray(fit.se)}")
    return {"hand": coef, "hand se": se, "coef": np.asarray(fit.coef), "se": np.asarray(fit.se), "ok": report.ok}


def poisson_rates(title, X, y, exposure):
    def mean(coef):
        return exposure * np.exp(X @ coef)

    start = np.linalg.lstsq(X, np.log(y / exposure))[0]
    model = gj.Model(gj.families.poisson(), X, y, offset=np.log(exposure))
    return solve(title, model, lambda b: X.T @ (y - mean(b)), lambda b: X.T @ (mean(b)[:, None] * X), start)


def aids(ax):
    data = gj.datasets.load("aids")
    X, y = design(np.log(data["quarter"])), data["cases"].to_numpy()
    result = poisson_rates("AIDS cases on log quarter", X, y, np.ones(len(y)))
    ax.plot(data["quarter"], y, "ko", data["quarter"], np.exp(X @ result["coef"]), "C0")
    ax.set(xlabel="quarter", xticks=range(0, 21, 4), ylabel="cases", title="AIDS: Poisson")
    return result


def leukemia(ax):
    data = gj.datasets.load("leukemia").sort_values("log_wbc")
    X, y = design(data["log_wbc"]), data["weeks"].to_numpy()
    model = gj.Model(gj.families.exponential(), X, y)
    result = solve("Exponential survival", model, lambda b: X.T @ (y * np.exp(-X @ b) - 1), lambda b: X.T @ X, [8, -1])
    grid = np.linspace(X[0, 1], X[-1, 1])
    ax.plot(X[:, 1], y, "ko", grid, np.exp(design(grid) @ result["coef"]), "C0")
    ax.set(xlabel="log10 white cell count", ylabel="weeks", title="Leukemia: exponential")
    return result


def doctors(ax):
    data = gj.datasets.load("doctors")
    age, smoker, y, years = (data[name].to_numpy() for name in ("age", "smoker", "deaths", "person_years"))
    X = design(smoker, age, age**2, smoker * age)
    result = poisson_rates("Coronary deaths on smoker, age, age² and smoker × age, per person-year", X, y, years)
    for value, label in enumerate(("non-smokers", "smokers")):
        rows = smoker == value
        ax.plot(age[rows], 1e5 * y[rows] / years[rows], f"C{value}o")
        ax.plot(age[rows], 1e5 * np.exp(X[rows] @ result["coef"]), f"C{value}", label=label)
    ax.set(xlabel="age band", xticks=range(1, 6), ylabel="deaths per 100,000 person-years", yscale="log")
    ax.set(title="Doctors: an offset")
    ax.legend()
    return result


def own_link(ax):
    """y ~ N(log β, σ²) with σ known. The mean is the log of the predictor, so the inverse link is log."""
    n, sigma = 25, 0.5
    y = np.random.default_rng(1).normal(np.log(3), sigma, n)
    model = gj.Model(gj.families.gaussian(gj.Link(jnp.log)), np.ones((n, 1)), y, known={"dispersion": sigma**2})
    result = solve(
        f"N(log β, σ²), whose estimate is exp(ȳ) = {np.exp(y.mean()):.6f}",
        model,
        lambda b: np.sum(y - np.log(b)) / (sigma**2 * b),
        lambda b: np.diag(n / (sigma * b) ** 2),
        [1],
    )
    beta = np.linspace(2.2, 4.2, 60)
    ax.plot(beta, [float(model.loglik([b])) for b in beta])
    ax.axvline(np.exp(y.mean()), color="0.5", linestyle=":", label="exp(ȳ)")
    ax.set(xlabel="β", ylabel="log-likelihood", title="N(log β, σ²): a link of one's own")
    ax.legend()
    return result | {"closed form": np.exp(y.mean())}


def least_squares():
    """With the identity link the weights are constant and the working response is y, so one step is enough."""
    data = gj.datasets.load("leukemia")
    X, y = design(data["log_wbc"]), np.log(data["weeks"].to_numpy())
    fit = gj.fit(gj.families.gaussian(), X, y, method="irls", start=[100.0, 100.0], trace=True)
    exact = np.linalg.solve(X.T @ X, X.T @ y)
    print(f"\nLeast squares as one IRLS step, where (X'X)⁻¹X'y = {exact}\n{fit.trace}")
    return {"hand": exact, "first step": np.asarray(fit.trace.coef)[1]}


def main():
    figure, axes = pyplot.subplots(2, 2, figsize=(10, 7), layout="constrained")
    figures = {exercise.__name__: exercise(ax) for exercise, ax in zip((aids, leukemia, doctors, own_link), axes.flat)}
    figures["least_squares"] = least_squares()
    save(figure, "exercises")
    return figures


if __name__ == "__main__":
    main()
