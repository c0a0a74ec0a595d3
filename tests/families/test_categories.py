"""Vector parameters, and the ordinal and categorical families, against R and closed forms."""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmjax as gj
from glmjax.families import categorical, ordinal

R = json.loads((Path(__file__).parent / "categories_from_r.json").read_text())
LEVELS = {
    "Sat": ["Low", "Medium", "High"],
    "Infl": ["Low", "Medium", "High"],
    "Type": ["Tower", "Apartment", "Atrium", "Terrace"],
    "Cont": ["Low", "High"],
}
HOUSING = pd.DataFrame(R["data"]["housing"]).astype({name: pd.CategoricalDtype(own) for name, own in LEVELS.items()})
WINE = pd.DataFrame(R["data"]["wine"]).astype({"rating": int})
MINERS = pd.DataFrame(R["data"]["miners"]).astype({"grade": pd.CategoricalDtype(["normal", "mild", "severe"])})


@pytest.fixture(autouse=True)
def eagerly():
    with gj.execution("eager"):
        yield


@gj.family(support=gj.Integers(1, 5), links={"eta": "identity", "cuts": gj.Vector(4, ordered=True), "scale": "log"})
def scaled(y, eta, cuts, scale):
    below = jnp.concatenate([jnp.zeros(1), jax.nn.sigmoid((cuts - eta) / scale), jnp.ones(1)])
    return jnp.log(jnp.diff(below)[y.astype(int) - 1])


@gj.family(support=gj.Integers(0, 2), links={"eta": "identity", "steps": gj.Vector(2)})
def adjacent(y, eta, steps):
    return jax.nn.log_softmax(jnp.append(0, jnp.cumsum(steps + eta)))[y.astype(int)]


@gj.family(support=gj.Integers(0, 2), links={"stop": gj.Vector(2, "logit")})
def continuation(y, stop):
    stage = jnp.arange(2)
    return jnp.sum((stage < y) * jnp.log1p(-stop) + (stage == y) * jnp.log(stop))


def housing(family, **options):
    return gj.glm("Sat ~ Infl + Type + Cont", HOUSING, family, frequencies="Freq", **options)


def wine(formula="rating ~ temp + contact", **options):
    return gj.glm(formula, WINE, ordinal(), **options)


def drawn(rows, categories, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, 2))
    return X, np.digitize(X @ [0.7, -0.4] + random.logistic(size=rows), np.linspace(-2, 2, categories - 1))


def assert_as_in_r(fit, answer, tolerance=1e-6):
    assert fit.converged
    assert_allclose(fit.coef, answer["coef"], atol=tolerance)
    assert_allclose(fit.se, answer["se"], atol=tolerance)
    if "loglik" in answer:
        assert_allclose(fit.loglik, answer["loglik"], atol=tolerance)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_ordinal_is_clm(link, compilations):
    assert_as_in_r(housing(ordinal(link)), R[link])
    assert not compilations


def test_cauchit_maximises_scipys_likelihood():
    from scipy.stats import cauchy

    X, y = drawn(150, 3)
    fit = gj.fit(ordinal("cauchit"), X, y)

    def loglik(coef):
        cuts, eta = np.r_[-np.inf, coef[2:], np.inf], X @ coef[:2]
        return np.log(cauchy.cdf(cuts[y + 1] - eta) - cauchy.cdf(cuts[y] - eta)).sum()

    coef = np.asarray(fit.coef)
    assert_allclose(fit.loglik, loglik(coef))
    assert_allclose([loglik(coef + step) - loglik(coef - step) for step in 1e-5 * np.eye(4)], 0, atol=1e-11)


@pytest.mark.parametrize("method", ["newton", "fisher", "irls"])
def test_every_solver_gives_polr_and_multinom(method):
    fit = housing(ordinal(), method=method)
    assert fit.names[-2:] == ("cuts[Low|Medium]", "cuts[Medium|High]")
    assert_allclose(fit.coef, R["polr"]["coef"], atol=1e-6)
    assert_allclose(fit.deviance, R["polr"]["deviance"])
    assert_allclose(fit.predict(kind="probabilities"), R["polr"]["fitted"], atol=1e-6)
    fit = housing(categorical(), method=method)
    assert fit.names[7] == "eta[High]:Intercept"
    assert_as_in_r(fit, R["multinom"])
    assert_allclose(fit.predict(HOUSING, kind="probabilities"), R["multinom"]["fitted"], atol=1e-6)
    assert_as_in_r(wine(method=method), R["wine"])


def test_cuts_with_a_formula_are_clms_nominal_effects():
    assert_as_in_r(wine("rating ~ temp", formulas={"cuts": "~ contact"}), R["nominal"])
    twice = wine(formulas={"cuts": "~ contact"})
    assert twice.aliased.tolist() == [False, True] + [False] * 8
    assert_allclose(twice.loglik, R["nominal"]["loglik"])


def test_a_users_own_models_are_those_of_clm_and_vglm():
    assert_as_in_r(gj.glm("rating ~ temp + contact", WINE, scaled, formulas={"scale": "~ temp"}), R["scale"])
    for family, name in ((adjacent, "adjacent"), (continuation, "continuation"), (categorical(), "multinomial")):
        fit = gj.glm("grade ~ let", MINERS, family, frequencies="count")
        assert_allclose(fit.coef, R[name]["coef"], atol=1e-6)
        assert_allclose(np.sqrt(np.diag(fit.covariance("expected"))), R[name]["se"], rtol=1e-6)


def test_inference_on_wine():
    fit, null = wine(), wine("rating ~ 1")
    limits = fit.predict({"temp": ["warm"], "contact": ["no"]}, kind="probabilities", interval=True)
    assert_allclose(limits, [R["wine"]["limits"]], atol=1e-6)
    assert_allclose(np.sqrt(np.diag(fit.covariance("HC0", cluster="judge"))), R["clustered"], rtol=1e-4)
    assert null.names == fit.names[2:]
    assert_allclose([null.loglik, -fit.null_deviance / 2], R["wine"]["null_loglik"])
    assert_allclose(gj.anova(null, fit).statistic, 2 * (R["wine"]["loglik"] - R["wine"]["null_loglik"]))
    assert_allclose(fit.predict(), fit.predict(kind="probabilities") @ np.arange(1, 6))
    assert_allclose(fit.predict(WINE[:1], kind="cuts"), [fit.coef_of("cuts")])
    lower, _ = fit.confint(method="profile")[0]
    held = wine("rating ~ contact", offset=lower * (WINE.temp == "warm").to_numpy())
    assert_allclose(2 * (fit.loglik - held.loglik), 3.841459, rtol=1e-4)


def test_tests_of_terms():
    fit = wine()
    assert_allclose(fit.drop1().statistic, R["wine"]["drop1"], atol=1e-6)
    assert_allclose(wine("rating ~ 1").add1(["temp"]).statistic, gj.anova(fit).statistic["temp"])
    fit = housing(categorical())
    smaller = gj.glm("Sat ~ Type + Cont", HOUSING, categorical(), frequencies="Freq")
    assert_allclose(fit.drop1().loc["Infl", ["df", "statistic"]], [4, 2 * (fit.loglik - smaller.loglik)])
    assert fit.wald_test("Infl").df == 4


@pytest.mark.parametrize("test", ["lr", "score", "wald"])
def test_the_test_of_proportional_odds(test):
    fit, free = wine("rating ~ contact"), wine("rating ~ 1", formulas={"cuts": "~ contact"})
    result = gj.anova(fit, free, test=test)
    gaps = np.diff(np.eye(8)[1::2], axis=0)
    distance, coef = gaps @ np.asarray(free.coef), np.asarray(fit.coef)
    model = gj.Model(ordinal(), {"cuts": np.c_[np.ones(72), WINE.contact == "yes"]}, WINE.rating, known={"eta": 0})
    at = np.c_[coef[1:], np.full(4, -coef[0])].ravel()
    expected = {
        "lr": 2 * (free.loglik - fit.loglik),
        "wald": distance @ np.linalg.solve(gaps @ np.asarray(free.cov) @ gaps.T, distance),
        "score": np.dot(model.score(at), np.linalg.solve(model.expected_information(at), model.score(at))),
    }
    assert_allclose([result.df, result.statistic], [3, expected[test]], rtol=1e-6)


def test_infinite_outer_cuts_and_a_known_element():
    @gj.family(support=gj.Integers(1, 5), links={"eta": "identity", "cuts": gj.Vector(4, ordered=True)})
    def probit(y, eta, cuts):
        below = jax.scipy.stats.norm.cdf(jnp.concatenate([-jnp.full(1, jnp.inf), cuts, jnp.full(1, jnp.inf)]) - eta)
        return jnp.log(jnp.diff(below)[y.astype(int) - 1])

    fit = gj.glm("rating ~ temp", WINE, ordinal("probit"))
    assert_allclose(gj.glm("rating ~ temp", WINE, probit).coef, fit.coef, atol=1e-7)
    pinned = gj.glm("rating ~ temp", WINE, probit, known={"cuts[0]": 0.0})
    assert pinned.names == ("Intercept", "temp[T.warm]", *fit.names[2:])
    assert_allclose(pinned.loglik, fit.loglik)


def test_marginal_effects_on_each_probability():
    fit = gj.glm("grade ~ let", MINERS, categorical(), frequencies="count")
    effects = fit.marginal_effects(kind="probabilities")

    def slopes(coef):
        beta = jnp.append(jnp.zeros(2), jnp.array([coef[j] for j in range(4)])).reshape(3, 2)
        chances = jax.nn.softmax(beta[:, 0] + MINERS.let.to_numpy()[:, None] * beta[:, 1])
        by_row = chances * (beta[:, 1] - chances @ beta[:, 1:])
        return jnp.average(by_row, 0, MINERS["count"].to_numpy())

    assert list(effects.index) == [("let", level) for level in MINERS.grade.cat.categories]
    assert_allclose(effects[["estimate", "se"]], fit.delta(slopes)[["estimate", "se"]], rtol=1e-6)


def test_two_categories_are_logistic_regression():
    X, y = drawn(60, 2)
    X = np.column_stack([np.ones(60), X])
    fit, plain = gj.fit(categorical(), X, y), gj.fit(gj.families.binomial(), X, y)
    assert_allclose(fit.coef, plain.coef, rtol=1e-7)
    assert_allclose(fit.leverage(), plain.leverage(), rtol=1e-6)
    assert_allclose(fit.cooks_distance(), plain.cooks_distance(), rtol=1e-6)
    assert_allclose(fit.predict(kind="probabilities", level=0.9)[:, 1], plain.predict(level=0.9), rtol=1e-6)


def test_probabilities_of_a_binomial():
    from scipy.stats import binom

    trials = np.array([2, 3, 3])
    fit = gj.fit(gj.families.binomial(), np.ones(3), [1, 2, 0], known={"trials": trials})
    assert_allclose(fit.predict(kind="probabilities"), binom.pmf(np.arange(4), trials[:, None], 3 / 8))
    with pytest.raises(gj.InputError, match="finitely many"):
        gj.fit(gj.families.poisson(), np.ones(3), [1, 2, 0]).predict(kind="probabilities")


@pytest.mark.parametrize("eta", [-600.0, -40.0, 40.0, 600.0])
def test_far_tails(eta):
    with mpmath.workdps(400):
        below = [0, *(1 / (1 + mpmath.exp(eta - cut)) for cut in (mpmath.mpf(-1), mpmath.mpf(1))), 1]
        exact = [float(mpmath.log(after - before)) for before, after in zip(below, below[1:])]
    assert_allclose(ordinal().loglik(np.arange(3), eta=eta, cuts=[-1.0, 1.0]), exact, atol=1e-12)
    assert np.isfinite(ordinal("probit").observed_information(np.arange(3), eta=eta, cuts=[-1.0, 1.0])).all()
    assert_allclose(categorical().loglik(0, eta=[eta, eta]), -np.logaddexp(0, eta + np.log(2)), rtol=1e-12)


def test_twenty_categories(compilations):
    X, y = drawn(600, 20)
    saturated = gj.fit(categorical(), np.ones(600), y)
    counts = np.bincount(y)
    assert_allclose(saturated.coef, np.log(counts[1:] / counts[0]), atol=1e-8)
    assert_allclose(saturated.cov, np.diag(1 / counts[1:]) + 1 / counts[0], atol=1e-7)
    assert_allclose(saturated.coef_of("eta[1]"), np.log(counts[1] / counts[0]))
    assert gj.fit(ordinal(), X, y).converged
    assert not compilations


def test_traced_code_grows_no_faster_than_the_categories():
    def length(categories):
        def information(X, y, coef):
            return gj.Model(categorical(categories), X, y).observed_information(coef)

        return len(str(jax.make_jaxpr(information)(*drawn(30, 3), np.zeros(2 * categories - 2))).splitlines())

    assert length(24) < 2 * length(12)


def test_draws_follow_probabilities_with_several_peaks():
    eta = np.array([-30, -30, 1, -30, -30, -30, -30, -30, -30, -30, 0.5])
    draws = categorical().sample(jax.random.key(0), 4000, eta=eta)
    assert_allclose(np.bincount(np.asarray(draws, int)) / 4000, jax.nn.softmax(np.append(0, eta)), atol=0.03)


def test_a_batch_equals_single_fits():
    X, Y = (np.stack(part) for part in zip(*(drawn(80, 3, seed) for seed in range(3))))
    many = gj.fit_many(ordinal(), X, Y + 1)
    single = gj.fit(ordinal(), X[2], Y[2] + 1)
    assert many.names == single.names == ("x0", "x1", "cuts[1|2]", "cuts[2|3]")
    assert_allclose(many.coef[2], single.coef, atol=1e-7)
    assert_allclose(many.predict(X[0], kind="probabilities")[2], single.predict(X[0], kind="probabilities"), atol=1e-7)


def test_pickles_keep_their_levels():
    for fit in (housing(ordinal("probit")), gj.glm("grade ~ let", MINERS, adjacent, frequencies="count")):
        opened = pickle.loads(pickle.dumps(fit))
        assert opened.names == fit.names
        assert_allclose(opened.predict(kind="probabilities"), fit.predict(kind="probabilities"))


def test_check_family():
    assert all(gj.check_family(family).ok for family in (ordinal(), scaled, continuation))
    assert gj.check_family(categorical(3)).canonical

    @gj.family(support=gj.Integers(0, 2), links={"eta": gj.Vector(2)})
    def unnormalised(y, eta):
        return jnp.append(0, eta)[y.astype(int)] - jax.nn.logsumexp(eta)

    assert "mass" in gj.check_family(unnormalised).problems


def test_plots():
    figures = pytest.importorskip("matplotlib.figure")
    fit = gj.glm("grade ~ let", MINERS, categorical(), frequencies="count")
    ax = fit.plot_curve(ax=figures.Figure().subplots())
    curves = {line.get_label(): line.get_ydata() for line in ax.lines if line.get_label() in set(MINERS.grade)}
    assert_allclose(sum(curves.values()), 1)
    assert_allclose(curves["mild"][0], fit.predict(kind="probabilities")[0, 1])
    fit.plot(figures.Figure().subplots(2, 2))


def test_a_category_with_one_row():
    X, y = drawn(200, 3)
    y = np.where(y == 2, 3, y)
    y[np.argmax(y == 1)] = 2
    fit = gj.fit(ordinal(), X, y)
    assert fit.converged
    assert (np.diff(fit.coef_of("cuts")) > 0).all()


def test_separation_names_the_category():
    with pytest.warns(gj.ConvergenceWarning, match=r"eta\[5\]:temp\[T.warm\] → \+inf"):
        assert gj.glm("rating ~ temp", WINE, categorical()).status == gj.Status.NO_MLE
    with pytest.warns(gj.ConvergenceWarning, match=r"eta\[c\]:x → \+inf"):
        data = {"y": list("aabbcc"), "x": range(6), "z": [0, 1, 0, 1, 1, 0]}
        assert gj.glm("y ~ x + z", data, categorical()).status == gj.Status.NO_MLE
    with pytest.warns(gj.ConvergenceWarning, match=r"x0 → \+inf"):
        assert gj.fit(ordinal(), np.arange(9.0), np.arange(9) // 3).status == gj.Status.NO_MLE


def test_cuts_that_would_cross():
    data = {"y": list("aabbbcc" + "aaacc"), "g": list("u" * 7 + "v" * 5)}
    with pytest.warns(gj.ConvergenceWarning, match=r"cuts\[a\|b\] and cuts\[b\|c\] meet"):
        fit = gj.glm("y ~ 1", data, ordinal(), formulas={"cuts": "~ g"})
    assert fit.status == gj.Status.BOUNDARY
    assert_allclose(fit.predict({"g": ["v"]}, kind="probabilities"), [[0.6, 0, 0.4]], atol=1e-6)
    fit = gj.glm("grade ~ 1", MINERS, ordinal(), formulas={"cuts": "~ let"}, frequencies="count")
    with pytest.warns(gj.AccuracyWarning, match="cuts cross"):
        assert np.isnan(fit.predict({"let": [-100.0, 100.0]}, kind="probabilities")).any(1).sum() == 1


def test_levels_and_their_order():
    text = HOUSING.astype({"Sat": str})
    with pytest.warns(gj.DataWarning, match="alphabetical"):
        gj.glm("Sat ~ Infl", text, ordinal(), frequencies="Freq")
    for response, family in (
        ("Sat", ordinal(categories=LEVELS["Sat"])),
        (f"C(Sat, levels={LEVELS['Sat']})", ordinal()),
    ):
        assert_as_in_r(gj.glm(f"{response} ~ Infl + Type + Cont", text, family, frequencies="Freq"), R["logit"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gj.glm("Sat ~ Infl", HOUSING[HOUSING.Sat != "Medium"], ordinal()), "category 'Medium'"),
        (lambda: gj.fit(categorical(4), np.ones(3), [0, 1, 3]), "category 2"),
        (lambda: gj.fit(ordinal(categories=["a", "b"]), np.arange(3), ["a", "b", "c"]), "level 'c'"),
        (lambda: gj.fit(ordinal(), np.arange(3), [1, 1, 1]), "at least two"),
        (lambda: gj.fit(continuation, np.ones(4), [0, 1, 2, 1.5]), "whole number"),
        (lambda: gj.fit(continuation, np.ones(2), ["a", "b"]), "written for 3"),
        (lambda: housing(categorical()).predict(), "no order, and so no mean"),
        (lambda: gj.glm("10 * rating ~ temp", WINE, ordinal()).predict(), "order alone"),
        (lambda: wine().predict({"temp": ["hot"], "contact": ["no"]}, kind="probabilities"), "'hot'"),
        (lambda: jax.jit(lambda y: gj.fit(ordinal(), np.arange(3), y))(np.arange(3)), "categories="),
        (lambda: adjacent.loglik(0, eta=0.0, steps=[1.0, 2.0, 3.0]), "2 elements"),
        (lambda: ordinal("log"), "distribution function"),
        (lambda: gj.Vector(0), "at least 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gj.InputError, match=message):
        call()


def test_coefficients_that_run_off_only_together_are_found_beside_one_that_does_so_alone():
    # Group b lacks the first category, against which both others gain without end. Group c lacks the second.
    data = {"g": list("aaabbcc"), "y": [0, 1, 2, 1, 2, 0, 2], "n": [5, 4, 6, 6, 3, 9, 7]}
    with pytest.warns(gj.ConvergenceWarning, match="NO_MLE"):
        fit = gj.glm("y ~ g", data, gj.families.categorical(), frequencies="n")
    np.testing.assert_array_equal(fit.infinite, [0, 1, -1, 0, 1, 0])
    np.testing.assert_array_equal(np.isnan(fit.se), np.asarray(fit.infinite) != 0)


@pytest.mark.parametrize(
    "cdf, law",
    [
        (lambda x: jax.scipy.special.ndtr((x - 0.4) / 3), stats.norm(0.4, 3)),
        (lambda x: -jnp.expm1(-jnp.exp(x)), stats.gumbel_l),
    ],
)
def test_cuts_start_at_the_quantiles_of_the_familys_own_latent_variable(cdf, law):
    @gj.family(support=gj.Integers(0, 3), links={"eta": "identity", "cuts": gj.Vector(3, ordered=True)})
    def cumulative(y, eta, cuts):
        below = jnp.concatenate([jnp.zeros(1), cdf(cuts - eta), jnp.ones(1)])
        return jnp.log(jnp.diff(below)[y.astype(int)])

    y = np.repeat([0, 1, 2, 3], [5, 25, 50, 20])
    fit = gj.fit(cumulative, np.resize([-1.0, 1.0], (100, 1)), y, trace=True)
    np.testing.assert_allclose(fit.trace.coef[0, 1:], law.ppf([0.05, 0.3, 0.8]), atol=0.03)
