"""Studies and bootstraps of a model: counted rows, truths by name, and the components of a mixture."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import glmjax as gj
from glmjax.results.fit import record_of
from glmjax.workbench.studies import models
from glmjax.workbench.studies.analyses import _kept
from glmjax.workbench.studies.mixtures import is_mixture
from glmjax.workbench.studies.plans import Plan
from glmjax.workbench.studies.responses import Drawn
from glmjax.workbench.studies.scenarios import Scenario
from glmjax.workbench.studies.truths import read_truth
from tests.workbench.studies.examples import COEF, GAUSSIAN, X

F = gj.families
FRAME = pd.DataFrame({"one": X[:, 0], "x": X[:, 1], "z": X[:, 1] ** 2})
COUNTS = np.array([2, 0, 3, 1, 1, 4, 2, 1])
TWO_RATES = F.mixture(F.poisson(), F.poisson())


@gj.family(support="real", links={"left": "identity", "right": "identity"})
def two_peaks(y, left, right):
    return jnp.logaddexp(norm.logpdf(y, left), norm.logpdf(y, right)) - jnp.log(2.0)


@pytest.fixture
def planned(monkeypatch):
    """`study_model` up to the point of compiling: it gives the function that draws, and the truths."""

    def plan(generate, analyse, truth, **_):
        analyses = analyse if isinstance(analyse, dict) else {None: analyse}
        return generate, read_truth(truth, Scenario({}), Plan(Scenario({}), generate, analyses, 0, 16).outputs)

    monkeypatch.setattr(models, "study", plan)
    return gj.study_model


def total(data):
    return data["y"].sum() if "frequencies" not in data else data["frequencies"] @ data["y"]


def test_each_observation_of_a_row_gets_its_own_response(planned):
    rows, options = np.repeat(np.arange(8), COUNTS), {"true_dispersion": 2, "analyse": total, "truth": 0}
    weights, coef = pd.Series(np.arange(1.0, 9)), [1, 2, 3]
    table, _ = planned(GAUSSIAN, FRAME, coef, weights=weights, offset=X[:, 1], frequencies=lambda: COUNTS, **options)
    repeated, _ = planned(GAUSSIAN, FRAME.values[rows], coef, weights=rows + 1, offset=X[rows, 1], **options)
    ours, theirs = table(jax.random.key(0)), repeated(jax.random.key(0))
    assert ours.keys() == theirs.keys() and list(ours["X"]) == list(FRAME)
    for name in ours:
        assert_allclose(ours[name], theirs[name])


def test_a_huge_table_is_drawn_as_counts(planned):
    trials, options = np.arange(8) % 3 + 1, {"frequencies": COUNTS * 10**11, "analyse": total, "truth": 0}
    generate, _ = planned(F.binomial(), X, COEF, known={"trials": trials}, **options)
    data = jax.jit(generate)(jax.random.key(0))
    rows = np.searchsorted(X[:, 1], data["X"][:, 1])
    assert_array_equal(np.bincount(rows, data["frequencies"]), COUNTS * 10**11)
    expected = COUNTS[rows] * 10**11 * stats.binom.pmf(data["y"], trials[rows], special.expit(X @ COEF)[rows])
    assert 1e-3 < stats.chisquare(data["frequencies"], expected, ddof=6).pvalue < 1 - 1e-3
    with pytest.raises(gj.InputError, match="1,400,000,000,000 observations"):
        planned(F.poisson(), X, COEF, **options)


def test_the_bootstrap_of_a_huge_table_with_reversed_levels():
    cells = np.array([6, 4, 5, 5]) * 10**9
    fit = gj.fit(F.categorical([1, 0]), [[1, 0], [1, 0], [1, 1], [1, 1]], [0, 1, 0, 1], frequencies=cells)
    result = gj.bootstrap(fit, reps=2000)
    assert_allclose(result.coef[:, 1].mean(), np.log(4 / 6), atol=1e-5)
    assert_allclose(result.se[1], np.sqrt((1 / cells).sum()), rtol=0.06)


def test_truths_go_by_name(planned):
    analyses = {
        "other scale": lambda data: gj.fit(F.lognormal(), **data),
        "fewer": lambda data: gj.fit(F.exponential(), FRAME[["z", "one"]], data["y"]),
        "unnamed": lambda data: gj.fit(F.exponential(), FRAME.values, data["y"]),
        "own": lambda data: {"coef": data["y"][:4], "se": data["y"][:4]},
    }
    _, truths = planned(F.weibull(), FRAME, [1, 2, 3, 4], analyse=analyses)
    for name, wanted in zip(analyses, ([1, 2, 3, np.nan], [3, 1], [1, 2, 3], [1, 2, 3, 4])):
        assert_array_equal(truths[name], wanted)
    with pytest.raises(gj.InputError, match="cannot be matched"):
        planned(F.exponential(), X, COEF, analyse=lambda data: gj.fit(F.exponential(), FRAME.values, data["y"]))
    with pytest.raises(gj.InputError, match="no value for 'sigma'"):
        truth = pd.Series([1, 2, 3, 4], [*FRAME, "shape"])
        planned(F.weibull(), FRAME, truth, analyse=analyses["other scale"], truth=truth)
    both = {"true": lambda data: gj.fit(F.weibull(), **data), "other": analyses["other scale"]}
    with pytest.warns(gj.DataWarning, match="'shape' of 'true' and to 'sigma' of 'other'"):
        planned(F.weibull(), FRAME, [1, 2, 3, 4], analyse=both, truth=[1, 2, 3, 4])


def test_levels_that_permute_the_codes_keep_their_meaning(planned):
    family, x = F.ordinal(categories=[2, 1, 0]), np.linspace(-2, 2, 90)
    generate, _ = planned(family, x, [2, -1, 1], analyse=total, truth=0)
    fit = gj.fit(family, **generate(jax.random.key(0)))
    assert fit.coef[0] > 0


def test_a_written_out_mixture_keeps_its_components():
    y = np.random.default_rng(0).normal(np.arange(60) % 2 * 5)
    fit = gj.fit(two_peaks, np.ones(60), y)
    assert np.abs(gj.bootstrap(fit, reps=32).coef - np.asarray(fit.coef)).max() < 1


def test_the_fits_of_a_mixture_start_from_the_truth(monkeypatch):
    monkeypatch.setattr(models, "study", lambda generate, *_, **__: generate)
    monkeypatch.setattr(models, "draw_responses", lambda *_: Drawn(np.arange(8), np.zeros(8)))
    for family, coef in [(two_peaks, [5.0, 0.0]), (TWO_RATES, [3.0, 0.0, 0.5])]:
        assert_array_equal(gj.study_model(family, np.ones(8), coef)(None)["start"], coef)
    assert "start" not in gj.study_model(F.weibull(), np.ones(8), [0.0, 0.0])(None)


def test_a_fit_that_would_exchange_the_true_components_is_reported(monkeypatch):
    fit = gj.fit(TWO_RATES, np.ones(8), [0, 1, 2, 1, 20, 25, 19, 22])
    output, _ = _kept("fit", None, fit, "analyse")
    monkeypatch.setattr(models, "study", lambda *_, truth, **__: read_truth(truth, Scenario({}), [output]))
    assert_array_equal(gj.study_model(TWO_RATES, np.ones(8), [0, 3, 0.5])["fit"], [0, 3, 0.5])
    with pytest.warns(gj.DataWarning, match="start=coef"):
        gj.study_model(TWO_RATES, np.ones(8), [3, 0, 0.5])


@pytest.mark.filterwarnings("ignore::glmjax.ConvergenceWarning")
@pytest.mark.parametrize("family", [F.zero_inflated(F.poisson()), F.negative_binomial()], ids=lambda each: each.name)
def test_other_models_are_refitted_from_their_own_starts(family):
    record = record_of(gj.fit(family, X, [0, 0, 3, 0, 9, 1, 0, 14]))
    assert not is_mixture(record.problem, np.asarray(record.coef))
