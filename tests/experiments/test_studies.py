"""The two simulation studies, at one sample size each, against NumPy and SciPy."""

import matplotlib
import numpy as np
import pytest
from scipy import optimize, special, stats

from experiments import _output, firth, informations

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _pictures(tmp_path, monkeypatch):
    monkeypatch.setattr(_output, "FIGURES", tmp_path)


def is_separated(X, y):
    signed = X * np.where(y, 1, -1)[:, None]
    return -optimize.linprog(-signed.sum(0), -signed, np.zeros(len(y)), bounds=(-1, 1)).fun > 1e-7


def test_firth_removes_the_bias_and_never_fails(tmp_path):
    effect = firth.main(reps=4000, sizes=(20,))
    plain, penalised = effect.loc["ML", 20], effect.loc["Firth", 20]
    assert plain["bias"] > 8 * plain["bias_mcse"]
    assert abs(penalised["bias"]) < 3.5 * penalised["bias_mcse"]
    assert (plain["n_failed"], penalised["n_failed"]) == (plain["n_no_mle"], 0)
    random = np.random.default_rng(0)
    designs = [np.column_stack([np.ones(20), np.arange(20) % 2, random.normal(size=20)]) for _ in range(1000)]
    rate = np.mean([is_separated(X, random.random(20) < special.expit(X @ firth.TRUTH)) for X in designs])
    assert abs(plain["separated"] - rate) < 3.5 * np.sqrt(rate * (1 - rate) * (1 / 1000 + 1 / 4000))
    assert (tmp_path / "firth.png").exists()


def test_the_observed_information_covers_in_every_fifth():
    slope, fifths = informations.main(reps=20_000, sizes=(10,))
    X = informations.design(10)
    expected_se = np.sqrt(np.linalg.inv(X.T @ X)[1, 1])
    assert slope.loc["expected", 10]["model_se"] == pytest.approx(expected_se)
    # With the intercept profiled out and a centred x, the slope's error b solves Σ x e exp(-b x) = 0.
    x, noise = X[:, 1], np.random.default_rng(0).exponential(size=(20_000, 10))
    reach = stats.norm.ppf(0.975) * expected_se
    coverage = np.mean((noise @ (x * np.exp(reach * x)) > 0) & (noise @ (x * np.exp(-reach * x)) < 0))
    found = slope.loc["expected", 10]
    assert abs(found["coverage"] - coverage) < 3.5 * np.sqrt(2) * found["coverage_mcse"]
    assert np.ptp(fifths["observed"]) < 0.02 < 0.1 < np.ptp(fifths["expected"])
