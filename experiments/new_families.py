"""Is any number silently wrong for a family that the package has not met, in very small or very large units?

Each family is fitted with no start values. Every result is compared with one computed from SciPy's own law: by its
optimiser, finite differences and sums over quantiles. The unit is that of the response or, where that has none, of the
covariate. A result is right, loud (it is off, and came with a warning), a false alarm, or silently wrong.
"""

import inspect
import sys
import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd
from matplotlib import colors, pyplot
from scipy import optimize, special, stats

import glmjax as gj
from experiments._laws import log_density, nodes
from experiments._literature import CASES
from experiments._output import save

UNITS = (1e-8, 1.0, 1e8)
LEVELS, REPEATS, DRAWS = np.linspace(-1, 1, 5), 25, 20_000
LINKS = {"identity": (float, float), "log": (np.log, np.exp), "logit": (special.logit, special.expit)}
VERDICTS = ("right", "loud", "false alarm", "WRONG")
# What the references can resolve. Estimates are in standard errors; draws miss theirs with a chance of 2e-7.
TOLERANCES = {
    "coef": 2e-3,
    "se": 2e-3,
    "loglik": 1e-5,
    "mean": 1e-6,
    "information": 1e-3,
    "cdf": 1e-6,
    "draws": 0.02,
    "profile": 5e-3,
}


class Trial:
    """One family in one unit, with its data and SciPy's answers."""

    def __init__(self, name, unit):
        case = CASES[name]
        fixed = {"unit": unit} if "unit" in inspect.signature(case.function).parameters else {}
        links, values, powers = zip(*case.parameters.values())
        self.links, self.law = links, partial(case.law, **fixed)
        support = case.support(unit) if callable(case.support) else case.support
        function = partial(case.function, **fixed) if fixed else case.function
        self.family = gj.family(support=support, links=dict(zip(case.parameters, links)), name=name)(function)

        covariate_unit = 1 if fixed or any(powers) else unit
        self.x = LEVELS * covariate_unit
        self.X = np.column_stack([np.ones(len(LEVELS) * REPEATS), np.repeat(self.x, REPEATS)])
        sizes = [unit**power if link == "identity" else 1 for link, power in zip(links, powers)]
        self.sizes = np.insert(np.array(sizes, float), 1, sizes[0] / covariate_unit)
        eta = [LINKS[link][0](value * unit**power) for link, value, power in zip(links, values, powers)]
        self.truth = np.insert(eta, 1, case.slope * self.sizes[1])
        random = np.random.default_rng(1)
        self.y = np.array([law.rvs(size=REPEATS, random_state=random) for law in self.laws(self.truth)], float)

    def parameters(self, coef, x):
        return [LINKS[link][1](eta) for link, eta in zip(self.links, [coef[0] + coef[1] * x, *coef[2:]])]

    def laws(self, coef):
        return [self.law(*self.parameters(coef, x)) for x in self.x]

    def loglik(self, coef):
        return np.nan_to_num(
            sum(log_density(law, y).sum() for law, y in zip(self.laws(coef), self.y)), nan=-1e9, neginf=-1e9
        )

    def maximum(self, start, directions):
        """The coefficients that are best among start + directions @ anything."""

        def loss(step):
            return -self.loglik(start + directions @ step)

        best = optimize.minimize(loss, np.zeros(directions.shape[1]), method="BFGS", options={"gtol": 1e-4})
        if not best.success:
            best = optimize.minimize(loss, best.x, method="Powell", options={"ftol": 1e-11})
        return start + directions @ best.x

    def expected_information(self, coef):
        total, steps = 0, 1e-6 * np.diag(self.sizes)
        for level, law in enumerate(self.laws(coef)):
            y, weights = nodes(law)
            ends = np.array([[log_density(self.laws(coef + side * h)[level], y) for h in steps] for side in (1, -1)])
            scores = np.nan_to_num(ends[0] - ends[1], posinf=0, neginf=0) / (2 * steps.diagonal()[:, None])
            scores = np.where(weights > 0, scores, 0)
            total += REPEATS * (scores * weights) @ scores.T
        return total

    def observed_information(self, coef, root):
        """By differences along the columns of `root`, each about one standard error long."""
        h = 3e-3
        corners = [(1, 1), (-1, -1), (1, -1), (-1, 1)]
        curvature = [
            [-sum(i * j * self.loglik(coef + h * (i * a + j * b)) for i, j in corners) for a in root.T] for b in root.T
        ]
        return np.linalg.inv(root).T @ curvature @ np.linalg.inv(root) / (4 * h**2)


def inverse(matrix):
    scale = np.outer(*[matrix.diagonal() ** -0.5] * 2)
    return np.linalg.inv(matrix * scale) * scale


def errors(trial, fit):
    """For each quantity, a function that asks the fit for it and gives its error."""
    coef, family = np.asarray(fit.coef), trial.family
    root = np.linalg.cholesky(inverse(trial.expected_information(trial.truth)))
    best = trial.maximum(trial.truth, root)
    laws, expected = trial.laws(coef), trial.expected_information(coef)
    values = dict(zip(family.parameters, np.array([trial.parameters(coef, x) for x in trial.x]).T))
    cdf = np.array([law.cdf(y) for law, y in zip(laws, trial.y)])

    def estimates():
        # At a kink SciPy's optimiser may stop short, and then the higher likelihood is the better answer.
        return 0 if trial.loglik(coef) >= trial.loglik(best) else np.linalg.solve(root, coef - best)

    def se():
        information = expected if fit.information == "expected" else trial.observed_information(coef, root)
        return fit.se / inverse(information).diagonal() ** 0.5 - 1

    def information():
        cov = inverse(expected)
        return (fit.covariance("expected") - cov) / np.outer(*[cov.diagonal() ** 0.5] * 2)

    def draws():
        sample = np.asarray(family.sample(jax.random.key(0), DRAWS, **values))
        return np.where(np.isnan(sample).any(), np.nan, (sample[:, :, None] <= trial.y).mean(0) - cdf)

    def profile():
        cov = inverse(expected)
        others = np.insert(np.linalg.cholesky(inverse(np.delete(np.delete(expected, 1, 0), 1, 1))), 1, 0, axis=0)
        starts = [coef + cov[1] / cov[1, 1] * (end - coef[1]) for end in np.asarray(fit.confint(method="profile"))[1]]
        drops = [trial.loglik(coef) - trial.loglik(trial.maximum(start, others)) for start in starts]
        return 2 * np.array(drops) - stats.chi2.ppf(0.95, 1)

    return {
        "coef": estimates,
        "se": se,
        "loglik": lambda: fit.loglik - trial.loglik(coef),
        "mean": lambda: (fit.fitted[::REPEATS] - np.array([law.mean() for law in laws])) / np.abs(trial.y).mean(),
        "information": information,
        "cdf": lambda: family.cdf(trial.y.T, **values).T - cdf,
        "draws": draws,
        "profile": profile,
    }


def heard(function):
    """The result, and whether glmjax warned of it or refused it."""
    with warnings.catch_warnings(record=True) as said, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        try:
            result = function()
        except gj.InputError:
            return np.nan, True
    return result, any(each.category in (gj.AccuracyWarning, gj.ConvergenceWarning) for each in said)


def judge(name, unit, quantities=tuple(TOLERANCES)):
    """The verdict on each quantity."""
    trial = heard(partial(Trial, name, unit))[0]
    fit, fit_warned = heard(lambda: gj.fit(trial.family, trial.X, trial.y.ravel()))
    if fit_warned and not getattr(fit, "converged", False):
        return dict.fromkeys(quantities, "loud")
    measures, verdicts = heard(lambda: errors(trial, fit))[0], {}
    for quantity in quantities:
        error, warned = heard(measures[quantity])
        if np.all(np.abs(error) <= TOLERANCES[quantity]):
            verdicts[quantity] = "false alarm" if warned or fit_warned else "right"
        else:
            verdicts[quantity] = "loud" if warned or fit_warned else "WRONG"
    return verdicts


def main(names=tuple(CASES), units=UNITS, quantities=tuple(TOLERANCES)):
    rows = {}
    for name in names:
        for unit in units:
            rows[name, unit] = verdicts = judge(name, unit, quantities)
            others = ", ".join(f"{quantity} {verdict}" for quantity, verdict in verdicts.items() if verdict != "right")
            print(f"{CASES[name].kind:15} {name:25} {unit:<6.0e} {others or 'all right'}", flush=True)
        # Each compiled kernel maps memory, and Linux limits how many maps a process may have.
        if len(rows) % 12 == 0:
            jax.clear_caches()
    table = pd.DataFrame(rows).T
    print(f"\n{table.stack().value_counts().reindex(VERDICTS, fill_value=0).to_string()}")

    grid = table.map(VERDICTS.index).unstack().loc[list(names)]
    figure, axes = pyplot.subplots(figsize=(9, 2 + 0.22 * len(names)), layout="constrained")
    palette = colors.ListedColormap(["#cfe8cf", "#f2d16b", "#8fb8de", "#c0392b"])
    image = axes.imshow(grid, cmap=palette, vmin=-0.5, vmax=3.5, aspect="auto")
    axes.set_yticks(range(len(grid)), grid.index)
    axes.set_xticks(range(grid.shape[1]), [f"{quantity}, {unit:g}" for quantity, unit in grid], rotation=90)
    axes.set_title("Each result against SciPy, by quantity and unit")
    figure.colorbar(image).set_ticks(range(len(VERDICTS)), labels=VERDICTS)
    save(figure, "new_families")
    return table


if __name__ == "__main__":
    main(sys.argv[1:] or tuple(CASES))
