"""L-BFGS, Optax optimisers, rules of one's own, traces and races, against logistic regression in NumPy."""

import jax
import matplotlib
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import expit

import glmjax as gj
from glmjax.solvers.methods import as_method

matplotlib.use("Agg")
RANDOM = np.random.default_rng(0)
X = np.column_stack([np.ones(60), RANDOM.normal(size=60)])
Y, SEPARATED = 1.0 * (RANDOM.random(60) < expit(X @ [0.3, 1])), 1.0 * (X[:, 1] > 0)
BINOMIAL = gj.families.binomial()
BHHH = gj.StepRule(lambda at: at.solve(at.outer_product, at.score), name="BHHH")


def newton_path(start, steps, weights=1):
    path = [np.array(start, float)]
    for _ in range(steps):
        p = expit(X @ path[-1])
        path.append(path[-1] + np.linalg.solve(X.T * (weights * p * (1 - p)) @ X, X.T @ (weights * (Y - p))))
    return np.array(path)


MAXIMUM = newton_path([0, 0], 10)[-1]


def test_lbfgs_ignores_the_scales_of_the_columns():
    plain, scaled = (gj.fit(BINOMIAL, X * scale, Y, method="lbfgs") for scale in ([1, 1], [1e-5, 1e7]))
    assert_allclose(np.asarray(scaled.coef) * [1e-5, 1e7], MAXIMUM, atol=1e-6)
    assert scaled.iterations == plain.iterations < 15


def test_an_optimiser_with_a_line_search_gives_every_status_under_vmap():
    many = jax.vmap(lambda y: gj.fit(BINOMIAL, X, y, method=optax.lbfgs()))(np.stack([Y, SEPARATED, Y * np.nan]))
    assert list(np.asarray(many.status)) == [gj.Status.CONVERGED, gj.Status.NO_MLE, gj.Status.INVALID_INPUT]
    assert_allclose(np.asarray(many.coef)[0], MAXIMUM, atol=1e-6)


def test_sgd_is_gradient_ascent_and_owns_up_when_it_fails():
    options = {"method": optax.sgd(0.05), "start": [0, 0], "trace": True}
    fit = gj.fit(BINOMIAL, X, Y, **options)
    path = np.asarray(fit.trace.coef)
    assert_allclose(np.diff(path, axis=0), 0.05 * (Y - expit(path[:-1] @ X.T)) @ X, atol=1e-14)
    assert_allclose(fit.coef, MAXIMUM, atol=1e-6)
    with pytest.warns(gj.ConvergenceWarning, match="MAX_ITER"):
        unsuited = gj.fit(BINOMIAL, 10 * X, Y, max_iter=200, **options)
    lines = str(unsuited.trace).splitlines()
    assert len(lines) < 60 and lines[-1].split()[0] == "200"


def test_optimisers_share_compiled_code_only_if_made_alike():
    def scheduled(rate):
        return optax.sgd(lambda step: rate)

    for make in (optax.adam, optax.lbfgs, scheduled, lambda x: optax.adam(1.0, b1=x)):
        assert as_method(make(0.1)) == as_method(make(0.1)) != as_method(make(0.2))
    assert as_method(optax.adam(0.1)) != as_method(optax.nadam(0.1))


def test_bhhh_counts_a_weight_as_copies_of_its_row():
    weights, start = 100.0 * (np.arange(60) % 4), MAXIMUM + 0.2
    fit = gj.fit(BINOMIAL, X, Y, weights=weights, method=BHHH, start=start, trace=True)
    scores = X * (Y - expit(X @ start))[:, None]
    step = np.linalg.solve(scores.T * weights @ scores, weights @ scores)
    assert_allclose(np.asarray(fit.trace.coef)[1], start + np.asarray(fit.trace.step_size)[1] * step)
    assert_allclose(fit.coef, newton_path([0, 0], 10, weights)[-1], atol=1e-6)


def test_bhhh_allows_for_the_dispersion():
    y = 1e4 * (X @ [1, 2] + np.random.default_rng(1).normal(size=60))
    fit = gj.fit(gj.families.gaussian(), X, y, method=BHHH, start=[0, 0])
    assert_allclose(fit.coef, np.linalg.lstsq(X, y)[0], rtol=1e-6)


@pytest.fixture(scope="module")
def race():
    methods = {"guarded": "newton", "plain": {"method": "newton", "safeguards": False}}
    return gj.race(gj.Model(BINOMIAL, X, Y), methods, start=[0, 4])


def test_plain_newton_diverges_in_plain_sight(race):
    assert list(race.table()["status"]) == ["CONVERGED", "STALLED"]
    assert_allclose(race.fits["guarded"].coef, MAXIMUM)
    trace = race.fits["plain"].trace
    assert_allclose(np.asarray(trace.coef)[:4], newton_path([0, 4], 3), rtol=1e-6)
    assert (np.diff(race.gaps["plain"][:4]) > 0).all()
    # The step that ended the climb is shown too.
    assert len(trace.coef) == race.fits["plain"].iterations + 2
    assert str(trace).split()[:4] == ["iteration", "x0", "x1", "log-likelihood"]


def test_the_plots_draw_the_traces(race):
    gaps, paths, curve = Figure().subplots(3)
    assert_allclose(race.plot_gaps(gaps).lines[0].get_ydata()[:2], race.gaps["guarded"][:2])
    assert_allclose(race.plot_paths(["x1", 0], paths).lines[1].get_xydata()[0], [4, 0])
    assert np.ptp(paths.get_xlim()) < 100
    x, loglik = race.plot_paths("x1", curve).lines[0].get_data()
    assert abs(x[np.argmax(loglik)] - MAXIMUM[1]) < x[1] - x[0]
    with pytest.raises(gj.InputError, match="Unknown coefficient"):
        race.plot_paths(["x0", "slope"])


@pytest.mark.parametrize(
    "method, message",
    [
        (optax.adam, r"optax.adam\(0.1\)"),
        (gj.StepRule(lambda at: at.score[:1]), r"shape \(2,\)"),
        (gj.StepRule(lambda at, state: at.score, init=lambda at: 0.0), "next state"),
    ],
)
def test_bad_methods(method, message):
    with pytest.raises(gj.InputError, match=message):
        gj.fit(BINOMIAL, X, Y, method=method)


def test_bad_races_and_traced_settings():
    with pytest.raises(gj.InputError, match="option of a race"):
        gj.race(gj.Model(BINOMIAL, X, Y), ["newton"], penalty="jeffreys")
    with pytest.raises(gj.InputError, match="must be a list"):
        gj.race(gj.Model(BINOMIAL, X, Y), [])
    with pytest.raises(gj.InputError, match="cannot be traced"):
        jax.vmap(lambda rate: gj.fit(BINOMIAL, X, Y, method=optax.sgd(rate)).coef)(np.ones(2))
