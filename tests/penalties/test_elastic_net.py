"""The elastic net equals glmnet, meets its optimality conditions for any family, and claims no tests."""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, special, stats

import glmjax as gj

R = json.loads(Path(__file__).with_name("from_glmnet.json").read_text())
WIDE = np.column_stack([np.ones(60), R["x"]])
X, Y = WIDE[:, :9], {name: np.array(y, float) for name, y in R["y"].items()}
POISSON, BINOMIAL = gj.families.poisson(), gj.families.binomial()
FAMILIES = {"gaussian": gj.families.gaussian(), "binomial": BINOMIAL, "poisson": POISSON}
FAMILIES["gamma"] = gj.families.gamma("log")


@pytest.fixture(autouse=True)
def _eager():
    with gj.execution("eager"):
        yield


@pytest.mark.parametrize("name", R["cases"])
def test_equals_glmnet(name, compilations):
    case = R["cases"][name]
    first, strengths = int(not case["intercept"]), np.array(case["strengths"])
    data = FAMILIES[case["family"]], WIDE[:, first : case["columns"] + 1], Y[case["family"]]
    rows = {"weights": R["weights"], "offset": R["offset"]} if case["weighted"] else {}
    net = {"l1_ratio": case["l1_ratio"], "standardize": case["standardize"], "factors": [0, *case["factors"]][first:]}
    path, expected = gj.fit_path(*data, strengths=6, **net, **rows), np.array(case["coef"])[:, first:]
    np.testing.assert_allclose(path.strengths, strengths, rtol=1e-6)
    # glmnet reports the null model for a ridge's first strength.
    compared = slice(int(case["l1_ratio"] == 0), None)
    np.testing.assert_allclose(path.coef[compared], expected[compared], atol=1e-6, rtol=0)
    assert ((path.coef == 0) == (np.abs(expected) < 1e-9))[compared].all()
    alone = gj.fit(*data, penalty=gj.ElasticNet(strengths[-1], **net), **rows)
    np.testing.assert_allclose(alone.coef, expected[-1], atol=1e-6, rtol=0)
    assert not compilations


def test_cross_validation_equals_glmnet():
    case = R["cases"]["binomial"]
    frame = pd.DataFrame(X[:, 1:], columns=list("abcdefgh")).assign(y=Y["binomial"], fold=R["folds"])
    path = gj.fit_path(BINOMIAL, "y ~ " + "+".join("abcdefgh"), frame, strengths=case["strengths"], folds="fold")
    np.testing.assert_allclose(2 * path.loss, case["deviance"], rtol=1e-6)
    np.testing.assert_allclose(2 * path.loss_se, case["deviance_se"], rtol=1e-5)
    path = pickle.loads(pickle.dumps(path))
    best = np.array(case["coef"])[np.argmin(case["deviance"])]
    np.testing.assert_allclose(path.best.predict(frame[:3], "link"), X[:3] @ best, atol=1e-6)
    matplotlib.use("Agg")
    assert {text.get_text() for text in path.plot()[0].get_legend().texts} == set("abcdefgh")


def assert_optimal(logpdf, fit, design, strength, l1_ratio=1.0):
    """The conditions, with the gradient of SciPy's log-density by central differences."""
    coef, width = np.array(fit.coef), design.shape[1]
    sd = np.pad(design.std(0), (0, len(coef) - width))

    def loglik(at):
        return logpdf(design @ at[:width], *at[width:]).mean()

    score = np.array([loglik(coef + h) - loglik(coef - h) for h in 1e-6 * np.eye(len(coef))]) / 2e-6
    score -= strength * (1 - l1_ratio) * sd**2 * coef
    threshold, chosen = strength * l1_ratio * sd, coef != 0
    assert fit.converged and 1 < chosen[:width].sum() < width
    np.testing.assert_allclose(score[chosen], (threshold * np.sign(coef))[chosen], atol=1e-6)
    assert (np.abs(score) <= threshold + 1e-6)[~chosen].all()


@gj.family(support="real", links={"centre": "identity", "width": "log"})
def logistic(y, centre, width):
    z = (y - centre) / width
    return -z - 2 * jax.nn.softplus(-z) - jnp.log(width)


@gj.family(support="real", links={"centre": "identity"})
def cauchy(y, centre):
    return -jnp.log(jnp.pi * (1 + (y - centre) ** 2))


def test_own_families_meet_the_conditions():
    y = Y["gaussian"]
    fit = gj.fit(logistic, X, y, penalty=gj.ElasticNet(0.2, 0.5))
    assert_optimal(lambda eta, width: stats.logistic.logpdf(y, eta, np.exp(width)), fit, X, 0.2, 0.5)
    path = gj.fit_path(cauchy, WIDE, y, strengths=8)
    for index in (2, 7):
        assert_optimal(lambda eta: stats.cauchy.logpdf(y, eta), path[index], WIDE, path.strengths[index])


def test_a_column_that_screening_missed_is_let_in():
    random = np.random.default_rng(0)
    design = np.column_stack([np.ones(80), random.normal(size=(80, 400))])
    # The second column says nothing of y until the first is in the model.
    y = random.normal(size=80)
    design[:, 2] -= np.polyval(np.polyfit(y, design[:, 2], 1), y)
    design[:, 1] = y + design[:, 2]
    fit = gj.fit(FAMILIES["gaussian"], design, y, penalty=gj.ElasticNet(0.05))
    assert fit.coef[2] < -0.5
    assert_optimal(lambda eta: stats.norm.logpdf(y, eta), fit, design, 0.05)


@gj.family(support="real", links={"median": "identity"})
def laplace(y, median):
    return -jnp.abs(y - median) - jnp.log(2.0)


def test_a_kinked_family_equals_the_linear_program():
    y, cost = Y["gaussian"], np.append(0.1 * X.std(0), np.full(60, 1 / 60))
    both = np.hstack([X, np.eye(60)])
    solution = optimize.linprog(np.tile(cost, 2), A_eq=np.hstack([both, -both]), b_eq=y).x
    fit = gj.fit(laplace, X, y, penalty=gj.ElasticNet(0.1))
    np.testing.assert_allclose(fit.coef, solution[:9] - solution[69:78], atol=1e-6)


def test_awkward_columns_and_rows():
    y, net = Y["poisson"], gj.ElasticNet(0.1)
    plain = gj.fit(POISSON, X, y, penalty=net)
    fit = gj.fit(POISSON, np.column_stack([X, X[:, 1], np.zeros(60), np.full(60, 0.1)]), y, penalty=net)
    np.testing.assert_allclose(fit.fitted, plain.fitted, rtol=1e-7)
    assert fit.coef[10] == 0 and np.flatnonzero(fit.aliased).tolist() == [11]
    moved = gj.fit(POISSON, X * [1, 1e-8, 1e8, *[1] * 6] + 1e4 * np.eye(9)[3], y, penalty=net)
    np.testing.assert_allclose(moved.fitted, plain.fitted, rtol=1e-6)
    counts = np.arange(60) % 3
    repeated = gj.fit(POISSON, X.repeat(counts, 0), y.repeat(counts), penalty=net)
    for how in ("weights", "frequencies"):
        fit = gj.fit(POISSON, np.where(counts[:, None], X, np.nan), y, penalty=net, **{how: counts})
        np.testing.assert_allclose(fit.coef, repeated.coef, atol=1e-8)
    traced = gj.fit(POISSON, X, y, penalty=net, trace=True)
    np.testing.assert_allclose(traced.trace.coef[-1], plain.coef, atol=1e-8)
    free = gj.fit_path(POISSON, X, y, strengths=[0.0, 0.1])
    np.testing.assert_allclose(free.coef, [plain.coef, gj.fit(POISSON, X, y).coef], atol=1e-8)


def test_a_sparse_design_equals_the_dense():
    random = np.random.default_rng(2)
    scattered = random.normal(size=(300, 60)) * (random.random((300, 60)) < 0.05)
    design = np.column_stack([np.ones(300), np.eye(50)[random.integers(50, size=300)], scattered])
    y = random.poisson(np.exp(design[:, 1:6].sum(1) + scattered[:, 0]))
    options = {"strengths": [0.1, 0.02], "folds": 2, "weights": np.arange(300) % 4}
    ours, dense = (gj.fit_path(POISSON, given, y, **options) for given in (sparse.csr_array(design), design))
    np.testing.assert_allclose(ours.coef, dense.coef, atol=1e-7)
    np.testing.assert_allclose(ours.loss, dense.loss, rtol=1e-7)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(ours[1])).fitted, dense[1].fitted, rtol=1e-6)


def test_a_vector_parameter_meets_the_conditions():
    y, design = np.digitize(Y["gaussian"], np.quantile(Y["gaussian"], [0.3, 0.7])), WIDE[:, :41]
    coef = np.array(gj.fit(gj.families.categorical(3), design, y, penalty=gj.ElasticNet(0.08)).coef).reshape(2, -1)
    residuals = np.eye(3)[y] - special.softmax(np.column_stack([np.zeros(60), design @ coef.T]), 1)
    score, threshold = residuals.T[1:] @ design / 60, 0.08 * design.std(0)
    np.testing.assert_allclose(score[coef != 0], (threshold * np.sign(coef))[coef != 0], atol=1e-7)
    assert (np.abs(score) <= threshold + 1e-7).all() and coef[:, 1:].any(1).all() and (coef == 0).any()


def test_only_unpenalised_columns_run_off():
    y = 1.0 * (X[:, 1] > 1)
    assert gj.fit(BINOMIAL, X, y, penalty=gj.ElasticNet(1e-7)).converged
    with pytest.warns(gj.ConvergenceWarning, match=r"NO_MLE.*x1 → \+inf"):
        gj.fit(BINOMIAL, X, y, penalty=gj.ElasticNet(0.1, factors={"x1": 0}))
    with pytest.warns(gj.ConvergenceWarning, match="1 MAX_ITER"):
        gj.fit_path(BINOMIAL, X, y, strengths=[9, 1e-7], max_iter=8)


def test_another_parameter_may_reach_its_limit():
    random = np.random.default_rng(1)
    y = random.binomial(30, 1 / (1 + np.exp(3 - 1.5 * X[:, 1])))
    with pytest.warns(gj.ConvergenceWarning, match="BOUNDARY"):
        path = gj.fit_path(gj.families.negative_binomial(), X, y, strengths=[50, 0.1])
    assert path.status.tolist() == [gj.Status.CONVERGED, gj.Status.BOUNDARY]
    np.testing.assert_allclose(path.coef[1, :9], gj.fit(POISSON, X, y, penalty=gj.ElasticNet(0.1)).coef, atol=1e-6)


def test_no_inference_as_if_nothing_had_been_selected():
    fit = pickle.loads(pickle.dumps(gj.fit(POISSON, X, Y["poisson"], penalty=gj.ElasticNet(0.2))))
    chosen = np.count_nonzero(fit.coef)
    assert np.isnan(fit.p_value).all() and np.isnan(fit.se).all() and list(fit.table()) == ["estimate"]
    assert "Pr(" not in fit.summary() and f"{9 - chosen} of 9 are zero" in fit.summary()
    assert fit.df_resid == 60 - chosen and float(fit.leverage().sum()) == pytest.approx(chosen)
    for ask in (
        fit.confint,
        lambda: fit.confint(method="profile"),
        lambda: fit.profile(1),
        lambda: fit.wald_test(np.eye(9)[1]),
        lambda: gj.anova(fit),
        lambda: fit.summary("HC0"),
        lambda: fit.predict(interval=True),
        lambda: gj.anova(gj.fit(POISSON, X[:, :2], Y["poisson"]), fit, test="wald"),
    ):
        with pytest.raises(gj.InputError, match="ElasticNet"):
            ask()


def test_under_jax_transformations():
    def coef(strength):
        return gj.fit(POISSON, X, Y["poisson"], penalty=gj.ElasticNet(strength, 0.8)).coef

    strengths = np.array([0.3, 0.05])
    values, slopes = jax.jit(jax.vmap(lambda at: jax.jvp(coef, (at,), (1.0,))))(strengths)
    for strength, value, slope in zip(strengths, np.array(values), np.array(slopes)):
        below, at, above = (np.array(coef(strength + h)) for h in (-1e-5, 0, 1e-5))
        np.testing.assert_allclose(value, at, atol=1e-8)
        np.testing.assert_allclose(slope, (above - below) / 2e-5, atol=1e-3)
        assert ((value == 0) == (at == 0)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l1_ratio": 2}, "from 0 to 1"),
        ({"factors": [1, 2]}, "each of the 9"),
        ({"factors": {"x1": -1}}, "not negative"),
        ({"factors": {"z": 1}}, "Unknown coefficient"),
        ({"factors": np.zeros(9)}, "no path"),
        ({"strengths": [np.nan]}, "finite numbers"),
        ({"folds": 61}, "from 2 to"),
        ({"folds": np.ones(60)}, "two different"),
        ({"method": "irls"}, "no option"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(gj.InputError, match=message):
        gj.fit_path(POISSON, X, Y["poisson"], **options)
