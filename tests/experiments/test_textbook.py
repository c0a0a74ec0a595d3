"""The experiments' figures against published values, R and closed forms."""

import json
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import glmjax as gj
from experiments import _output, challenger, exercises, existence, neuron, overdispersion, solver_race, vessels
from experiments.__main__ import names

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _pictures(tmp_path, monkeypatch):
    monkeypatch.setattr(_output, "FIGURES", tmp_path)


def from_r(name):
    return json.loads((Path(__file__).parents[1] / "cases" / "textbook" / f"{name}.json").read_text())["expect"]


def test_every_script_is_discovered_and_listed():
    listing = (Path(__file__).parents[2] / "docs" / "gallery.md").read_text()
    assert {"vessels", "solver_race"} <= set(names())
    assert not {"demo", "benchmarks", "_output", "__main__"} & set(names())
    assert [name for name in names() if f"`{name}`" not in listing] == []


def test_vessels(tmp_path):
    figures, y = vessels.main(), gj.datasets.load("vessels")["hours"].to_numpy(float)
    n, squares = len(y), (y**2).sum()
    for method, step in (("newton", "Newton step"), ("fisher", "Fisher step")):
        table = figures[method]
        theta = table["θ"].to_numpy()
        assert_allclose(table["U"], 2 * squares / theta**3 - 2 * n / theta, atol=1e-15)
        assert_allclose(table["-U′"], 6 * squares / theta**4 - 2 * n / theta**2)
        assert_allclose(table["J"], 4 * n / theta**2)
        assert_allclose(theta[1:], (theta + table[step])[:-1])
    assert_allclose([figures["scale"], figures["se"]], np.sqrt(squares / n) * np.array([1, 1 / 14]))
    assert_allclose([figures["shape"], figures["loglik"]], [2.015, -480.848], atol=5e-4)
    for shape in figures["interval"]:
        loglik = stats.weibull_min.logpdf(y, shape, scale=np.mean(y**shape) ** (1 / shape)).sum()
        assert 2 * (figures["loglik"] - loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-5)
    assert (tmp_path / "vessels.png").stat().st_size > 10_000


def test_challenger():
    figures = challenger.main()
    assert_allclose(figures["glmjax"], figures["by hand"], rtol=1e-9)
    for link, inverse in (("logit", special.expit), ("probit", special.ndtr), ("cloglog", stats.gumbel_l.cdf)):
        expected = from_r(f"challenger_{link}")
        assert_allclose(figures[link]["coef"], expected["coef"], rtol=1e-6)
        assert_allclose(figures[link]["deviance"], expected["deviance"])
        assert_allclose(figures[link]["risk"], inverse(np.dot(expected["coef"], [1, 31])))


def test_existence():
    figures = existence.main()
    assert figures["poisson"] == {
        (1, 2, 1, 0): (pytest.approx(0.467, abs=5e-4), True),
        (1, 2, 0, 0): (pytest.approx(0, abs=1e-9), False),
    }
    assert [(margin < 1e-9, exists) for margin, exists in figures["binary"].values()] == [
        (True, True),
        (False, False),
        (False, False),
    ]


def test_exercises():
    figures = exercises.main()
    for name in ("aids", "leukemia", "doctors", "own_link"):
        assert figures[name]["ok"]
        assert_allclose(figures[name]["coef"], figures[name]["hand"], rtol=1e-8)
        assert_allclose(figures[name]["se"], figures[name]["hand se"], rtol=1e-6)
    assert_allclose(figures["aids"]["coef"], [0.995998, 1.326610], atol=1e-6)
    assert_allclose(figures["leukemia"]["coef"], [8.477498, -1.109298], atol=1e-6)
    assert_allclose(figures["leukemia"]["se"], [1.654808, 0.399655], atol=1e-6)
    assert_allclose(figures["doctors"]["coef"], from_r("doctors")["coef"])
    assert_allclose(figures["own_link"]["coef"], figures["own_link"]["closed form"])
    assert_allclose(figures["least_squares"]["first step"], figures["least_squares"]["hand"])


def test_neuron():
    figures = neuron.main()
    assert 0.001 < stats.chi2.cdf(figures["distance"], len(figures["coef"])) < 0.999
    assert np.abs(figures["coef"] - figures["truth"]).max() < 0.2


def test_overdispersion():
    figures, (X, y, trials) = overdispersion.main(), overdispersion.simulate(np.random.default_rng(1))
    prob = special.expit(X @ figures["binomial"]["coef"])
    pearson = np.sum((y - trials * prob) ** 2 / (trials * prob * (1 - prob))) / (len(y) - 2)
    assert_allclose(figures["quasi-binomial"]["se"], figures["binomial"]["se"] * np.sqrt(pearson), rtol=1e-6)

    def loss(coef):
        prob, size = special.expit(X @ coef[:2]), np.exp(-coef[2])
        return -stats.betabinom.logpmf(y, trials, prob * size, (1 - prob) * size).sum()

    assert_allclose(figures["beta-binomial"]["coef"], optimize.minimize(loss, np.zeros(3)).x, atol=1e-5)
    assert figures["correlation"] == pytest.approx(overdispersion.CORRELATION, abs=0.04)


def test_solver_race():
    figures = solver_race.main()
    for link, race in figures.items():
        intercept, slope = from_r(f"challenger_{link}")["coef"]
        assert set(race["table"]["status"]) == {"CONVERGED"}
        assert race["table"]["gap"].max() < 1e-12
        assert race["table"]["iterations"].idxmax() == "Adam"
        for path in race["paths"].values():
            assert_allclose(path[[0, -1]], [[0, 0], [intercept + 70 * slope, 10 * slope]], atol=1e-6)
    assert_allclose(figures["logit"]["paths"]["Newton"], figures["logit"]["paths"]["Fisher"], atol=1e-10)
    iterations = figures["cloglog"]["table"]["iterations"]
    assert iterations["Newton"] < iterations["Fisher"]
