"""Distributions that SciPy lacks, built from its own, with the methods that its frozen distributions have."""

import numpy as np
from scipy import special, stats


def log_density(law, y):
    return law.logpmf(y) if hasattr(law, "logpmf") else law.logpdf(y)


def nodes(law):
    """Responses and weights that average a function under the law."""
    if hasattr(law, "nodes"):
        return law.nodes()
    if hasattr(law, "logpmf"):
        y = np.arange(law.support()[0], min(law.support()[1], 200_000) + 1)
        return y, law.pmf(y)
    # Midpoints in the log-odds of the probability, which reach far into both tails.
    odds, step = np.linspace(-25, 25, 20_000, retstep=True)
    y = np.where(odds < 0, law.ppf(special.expit(odds)), law.isf(special.expit(-odds)))
    return y, step * stats.logistic.pdf(odds)


class Points:
    """Probabilities in proportion to exp(log_weight(y)), on the given points."""

    def __init__(self, points, log_weight=np.zeros_like):
        self.points, self.log_weight = np.asarray(points, float), log_weight
        logs = np.nan_to_num(log_weight(self.points), nan=-np.inf)
        self.log_total, self.mass = special.logsumexp(logs), special.softmax(logs)

    def logpmf(self, y):
        return np.where(np.isin(y, self.points), self.log_weight(np.asarray(y, float)) - self.log_total, -np.inf)

    def cdf(self, y):
        return (np.asarray(y)[..., None] >= self.points) @ self.mass

    def mean(self):
        return self.points @ self.mass

    def rvs(self, size, random_state):
        return random_state.choice(self.points, size, p=self.mass)

    def nodes(self):
        return self.points, self.mass


class Mixture:
    """Pairs of a share and a law. At one of the `atoms` only the discrete laws count."""

    def __init__(self, *parts, atoms=()):
        self.parts, self.atoms = parts, atoms

    def logpdf(self, y):
        logs = [
            np.where(np.isin(y, self.atoms) & hasattr(law, "logpdf"), -np.inf, np.log(share) + log_density(law, y))
            for share, law in self.parts
        ]
        return special.logsumexp(logs, axis=0)

    def cdf(self, y):
        return sum(share * law.cdf(y) for share, law in self.parts)

    def mean(self):
        return sum(share * law.mean() for share, law in self.parts)

    def rvs(self, size, random_state):
        chosen = random_state.choice(len(self.parts), size, p=[share for share, _ in self.parts])
        return np.choose(chosen, [law.rvs(size=size, random_state=random_state) for _, law in self.parts])

    def nodes(self):
        return np.hstack([np.array(nodes(law)) * [[1], [share]] for share, law in self.parts])
