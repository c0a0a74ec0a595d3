"""Seeded instances of the kinds of input on which fitters commonly fail. Every design has three columns."""

from typing import NamedTuple

import numpy as np
from scipy import special


class Instance(NamedTuple):
    family: str
    link: str
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None = None
    offset: np.ndarray | None = None
    trials: np.ndarray | None = None


def design(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def normal_design(r, n):
    return design(*r.normal(size=(2, n)))


def bernoulli(r, p):
    return (r.random(len(p)) < p).astype(float)


def column_scales(r):
    Z = normal_design(r, 100)
    return Instance("binomial", "logit", Z * 10.0 ** r.permutation([-8, 0, 9]), bernoulli(r, special.expit(Z.sum(1))))


def calendar_years(r):
    year = r.integers(2015, 2021, 60).astype(float)
    mean = np.exp(2 + 0.2 * (year - 2017) - 0.05 * (year - 2017) ** 2)
    return Instance("poisson", "log", design(year, year**2), r.poisson(mean).astype(float))


def far_out_rows(r):
    X = normal_design(r, 60)
    X[:6, 1] = np.array([1, -1, 1, -1, 1, -1]) * 10 ** r.uniform(2, 7, 6)
    link = r.choice(["logit", "probit", "cloglog"])
    return Instance("binomial", link, X, bernoulli(r, special.expit(X @ [0.3, 1.5, 0.5])), trials=np.ones(60))


def misfit_in_the_tail(r):
    X, trials = design(np.linspace(-3, 3, 14), r.normal(size=14)), np.full(14, 3000.0)
    link = r.choice(["logit", "probit", "cloglog"])
    y = r.binomial(3000, special.ndtr(X @ [0.2, 1, 0.1])).astype(float)
    X[0, 1], y[0], trials[0] = r.choice([-1, 1]) * r.uniform(12, 60), 1, 2
    return Instance("binomial", link, X, y, trials=trials)


def leverage_and_weights(r):
    X = design(*r.standard_cauchy((2, 14)) * 10)
    return Instance("binomial", "logit", X, bernoulli(r, np.full(14, 0.4)), r.choice([1.0, 5, 40, 200, 1e4], 14))


def gamma_inverse(r):
    X = design(*r.uniform(0, 5, (2, 40)))
    return Instance("gamma", "inverse", X, r.gamma(0.6, 1 / 0.6 / (X @ [0.26, -0.05, 0.001])) * 10 ** r.uniform(-6, 6))


def gamma_identity(r):
    X = design(*r.uniform(0, 5, (2, 60)))
    return Instance("gamma", "identity", X, r.gamma(2, (X @ [0.1, 3, 0.2]) / 2) * 10 ** r.uniform(-6, 6))


def gamma_tiny_shape(r):
    X = normal_design(r, 100)
    return Instance("gamma", "log", X, r.gamma(0.05, np.exp(X @ [1, 2, -1])) + 1e-200)


def gaussian_log_nonpositive(r):
    X = design(np.linspace(0, 10, 40), r.normal(size=40))
    y = np.exp(X @ [2.3, -0.8, 0.1]) + r.normal(0, 0.5, 40)
    y[15:] -= r.choice([0, 3])  # then the mean response is negative
    return Instance("gaussian", "log", X, y * 10 ** r.uniform(-8, 8))


def gaussian_inverse(r):
    X = design(*r.uniform(0, 5, (2, 50)))
    y = 1 / (X @ [0.1, 0.5, 0.1]) + r.normal(0, 0.15, 50)
    y[np.argmax(X[:, 1])] = 0
    return Instance("gaussian", "inverse", X, y)


def huge_counts(r):
    X = normal_design(r, 40)
    noise = np.exp(r.normal(0, r.choice([0, 0.5]), 40))
    return Instance("poisson", "log", X, r.poisson(np.exp(X @ [26, 1.4, 0.5]) * noise).astype(float))


def counts_of_every_size(r):
    X = design(np.arange(60) % 2, r.normal(size=60))
    return Instance("poisson", "log", X, r.poisson(np.exp(X @ [0.5, r.uniform(15, 28), 0.3])).astype(float))


def overflowing_offset(r):
    X = normal_design(r, 50)
    offset = r.choice([-900, 800]) + r.choice([0, 300]) * X[:, 1] + r.normal(0, r.choice([0.1, 8]), 50)
    return Instance("poisson", "log", X, r.poisson(np.exp(X @ [1, 0.5, -0.5])).astype(float), offset=offset)


def exposure_as_offset(r):
    X = normal_design(r, 50)
    return Instance(
        "poisson", "log", X, r.poisson(np.exp(X @ [1, 0.5, -0.5])).astype(float), offset=r.uniform(0, 2000, 50)
    )


def inverse_gaussian_log(r):
    X = normal_design(r, 50)
    return Instance("inverse_gaussian", "log", X, r.wald(np.exp(X @ [1.5, 1, -1]), r.choice([0.3, 2])))


def inverse_gaussian_canonical(r):
    X = design(*r.uniform(0, 5, (2, 50)))
    return Instance("inverse_gaussian", "inverse_squared", X, r.wald((X @ [0.02, 0.5, 0.1]) ** -0.5, 1))


def log_binomial(r):
    X = design(r.integers(0, 10, 80), r.integers(0, 2, 80))
    return Instance("binomial", "log", X, bernoulli(r, np.minimum(np.exp(X @ [-1.6, 0.15, 0.2]), 1)))


def identity_binomial(r):
    X = design(*r.uniform(0, 1, (2, 60)))
    return Instance("binomial", "identity", X, bernoulli(r, X @ [0.03, 0.8, 0.15]))


def identity_poisson(r):
    X = design(*r.exponential(1, (2, 40)))
    y = r.negative_binomial(1, 1 / (1 + X @ [0.2, 2.5, 0.3])).astype(float)
    return Instance("poisson", r.choice(["identity", "sqrt"]), X, y)


def tiny_theta(r):
    X, theta = normal_design(r, 128), 10 ** r.uniform(-2, -1)
    return Instance("negative_binomial", "log", X, r.poisson(r.gamma(theta, np.exp(X @ [4, 1, 0.3]) / theta)) * 1.0)


def nearly_poisson(r):
    X = normal_design(r, 80)
    mean = np.exp(X @ [r.uniform(0, 9), 0.3, 0.1])
    return Instance("negative_binomial", "log", X, r.poisson(mean) * 1.0 if r.random() < 0.7 else np.round(mean))


def perfect_fit(r):
    X = design(*r.uniform(1, 3, (2, 12)))
    family, link = [("gaussian", "identity"), ("gamma", "log"), ("gaussian", "log"), ("gamma", "inverse")][
        r.integers(4)
    ]
    eta = X @ r.uniform(0.1, 2, 3)
    return Instance(family, link, X, {"identity": eta, "log": np.exp(eta), "inverse": 1 / eta}[link])


def absent_rows(r):
    X = normal_design(r, 40)
    y, weights = r.poisson(np.exp(X @ [1, 0.6, 0.2])).astype(float), r.uniform(0.5, 2, 40)
    X[:3, 1], y[:3], weights[:3] = [1e300, np.nan, -np.inf], [-1, 3, np.nan], 0
    return Instance("poisson", "log", X, y, weights)


def separation(r):
    X = design(r.normal(5, 2, 30), r.random(30) < 0.2) * 10 ** r.uniform(-5, 5, 3)
    y = X[:, 1] > np.median(X[:, 1]) if r.random() < 0.5 else (r.random(30) < 0.5) & (X[:, 2] == 0)
    return Instance("binomial", r.choice(["logit", "probit", "cloglog", "cauchit"]), X, y * 1.0, trials=np.ones(30))


def near_separation(r):
    X = design(np.sort(r.normal(size=40)), r.normal(size=40))
    y = (np.arange(40) >= 20) * 1.0
    X[17:23, 1:] = X[20, 1] + np.array([1, 1, 1, -1, -1, -1])[:, None] * [10 ** r.uniform(-6, -2), 0]
    X[17:23, 2] = [-1, 0, 1, -1, 0.2, 1]
    return Instance("binomial", "logit", X, y)


def zero_counts(r):
    X = normal_design(r, 40)
    X[:, 2] = 2 * X[:, 1] - 1
    y = r.poisson(np.exp(1 + X[:, 1] / 2)).astype(float)
    X[:3, 2], y[:3] = X[:3, 2] + r.uniform(0.1, 2, 3) * [1, 1, r.choice([-1, 1])], 0
    return Instance(r.choice(["poisson", "negative_binomial"]), "log", X, y)


KINDS = [
    column_scales,
    calendar_years,
    far_out_rows,
    misfit_in_the_tail,
    leverage_and_weights,
    gamma_inverse,
    gamma_identity,
    gamma_tiny_shape,
    gaussian_log_nonpositive,
    gaussian_inverse,
    huge_counts,
    counts_of_every_size,
    overflowing_offset,
    exposure_as_offset,
    inverse_gaussian_log,
    inverse_gaussian_canonical,
    log_binomial,
    identity_binomial,
    identity_poisson,
    tiny_theta,
    nearly_poisson,
    perfect_fit,
    absent_rows,
    separation,
    near_separation,
    zero_counts,
]
