"""Censoring, hurdles, mixtures and the Tweedie family, against the answers that make_fixture.R stored."""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import glmjax as gj
from glmjax import families

R = json.loads((Path(__file__).parent / "from_r.json").read_text())
GEHAN, TOBIN = pd.DataFrame(R["gehan"]), pd.DataFrame(R["tobin"])
VISITS = pd.DataFrame(R["visits"]).fillna({"upper": np.inf})
ARMS, UPPER = {"treat": ["6-MP", "control"]}, {"upper": "upper"}


@gj.family(support="positive", links={"scale": "log", "shape": "log"})
def own_weibull(y, scale, shape):
    z = jnp.log(y / scale)
    return jnp.log(shape / y) + shape * z - jnp.exp(shape * z)


# Each with the name in survreg, and the factor from its last coefficient to survreg's log scale.
LIFETIMES = [
    (families.weibull(), "weibull", -1),
    (families.lognormal(), "lognormal", 1),
    (families.log_logistic(), "loglogistic", -1),
    (own_weibull, "weibull", -1),
]


@pytest.fixture(autouse=True)
def _eager():
    with gj.execution("eager"):
        yield


def agrees(fit, answer, last=1, rtol=1e-6):
    factors = np.append(np.ones(len(answer["coef"]) - 1), last)
    assert fit.converged
    assert_allclose(np.asarray(fit.coef) * factors, answer["coef"], rtol=rtol)
    if "se" in answer:
        assert_allclose(np.asarray(fit.se) * abs(factors), answer["se"], rtol=rtol)
    if "loglik" in answer:
        assert_allclose(fit.loglik, answer["loglik"], rtol=1e-9)


@pytest.mark.parametrize(("family", "name", "last"), LIFETIMES)
def test_survival_with_its_median_and_hazard(family, name, last):
    fit = gj.glm("time ~ treat", GEHAN, families.censored(family), known={"event": "cens"})
    agrees(fit, R[name], last)
    arms = fit.distribution(ARMS)
    assert_allclose(arms.quantile(0.5), R[name]["median"], rtol=1e-6)
    assert_allclose(arms.sf(10), R[name]["sf"], rtol=1e-6)
    assert_allclose(arms.hazard(10), R[name]["hazard"], rtol=1e-6)
    assert_allclose(arms.sf([[0], [np.inf]]), [[1, 1], [0, 0]])


@pytest.mark.parametrize(("family", "name", "last"), LIFETIMES)
def test_intervals_from_zero_and_to_infinity(family, name, last):
    fit = gj.glm("lower ~ treat", VISITS, families.interval_censored(family), known=UPPER)
    agrees(fit, R[f"interval_{name}"], last)


def test_what_follows_from_an_interval_fit():
    fit = gj.glm("lower ~ treat", VISITS, families.interval_censored(families.lognormal()), known=UPPER)
    mu, sigma = np.asarray(fit.predict(kind="link")), np.exp(np.asarray(fit.coef)[-1])
    assert_allclose(fit.predict(ARMS), np.exp(np.unique(mu)[::-1] + sigma**2 / 2), rtol=1e-7)
    with np.errstate(divide="ignore"):
        low, high = ((np.log(VISITS[end].to_numpy()) - mu) / sigma for end in ("lower", "upper"))
    residuals = np.asarray(fit.residuals("quantile"))
    assert ((residuals > low - 1e-9) & (residuals < high + 1e-9)).all()
    # A row is likeliest with mu midway between its ends, and certain if one end is open.
    with np.errstate(all="ignore"):
        gain = np.log((2 * stats.norm.cdf((high - low) / 2) - 1) / (stats.norm.cdf(high) - stats.norm.cdf(low)))
        signs = np.sign(low + high)
    assert_allclose(fit.residuals(), signs * np.sqrt(np.where(low == high, low**2, 2 * gain)), atol=1e-6)
    assert np.isfinite(fit.residuals("pearson")).all()
    assert "Censored: 12 right, 5 left, 16 interval" in fit.summary()
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(ARMS), fit.predict(ARMS))


def test_tobit_as_left_censoring_and_as_intervals():
    formula, seen = "durable ~ age + quant", TOBIN.durable > 0
    left = gj.glm(formula, TOBIN, families.censored(families.gaussian(), side="left"), known={"event": seen})
    agrees(left, R["tobit"], 0.5)
    bound = -np.asarray(left.fitted) / np.exp(np.asarray(left.coef)[-1] / 2)
    assert (np.asarray(left.residuals("quantile")) < bound)[~seen].all()
    data = TOBIN.assign(durable=TOBIN.durable.where(seen, -np.inf), upper=TOBIN.durable)
    agrees(gj.glm(formula, data, families.interval_censored(families.gaussian()), known=UPPER), R["tobit"], 0.5)


def test_censoring_with_truncation_and_of_counts():
    late = families.truncated(families.interval_censored(families.weibull()), low="entry")
    own, lower, upper = stats.weibull_min(1.5, scale=3), np.array([0, 2, 4]), np.array([2, 3, np.inf])
    expected = np.log((own.sf(np.maximum(lower, 1)) - own.sf(upper)) / own.sf(1))
    assert_allclose(late.loglik(lower, upper=upper, entry=1, scale=3, shape=1.5), expected)
    early = families.truncated(families.censored(families.weibull(), "left"), high=5)
    assert_allclose(early.loglik(2, event=0, scale=3, shape=1.5), np.log(own.cdf(2) / own.cdf(5)))
    counts = families.interval_censored(families.poisson()).loglik([-1, 2, 4], upper=[0, 5, 4], mean=3)
    assert_allclose(np.exp(counts), [stats.poisson.pmf(k, 3).sum() for k in ([0], [3, 4, 5], [4])])


def test_ordered_categories_that_are_known_only_in_part():
    # Ten rows are in the first category, and of the thirty above it, five and fifteen are known to be in each other.
    family, counts = families.interval_censored(families.ordinal(categories=3)), [10, 5, 15, 10]
    data = {"y": [-1, 1, 2, 0], "upper": [0, 1, 2, 2], "n": counts}
    fit = gj.glm("y ~ 1", data, family, known=UPPER | {"eta": 0}, frequencies="n")
    assert_allclose(fit.distribution().pdf([[0], [1], [2]])[:, 0], [1 / 4, 3 / 16, 9 / 16], rtol=1e-6)


def test_a_category_that_is_only_ever_an_upper_end():
    # These intervals are the three categories themselves, so the estimates are their shares.
    family, y = families.interval_censored(families.ordinal(categories=3)), np.repeat([-1, 0, 1], [10, 5, 25])
    known, cuts = {"upper": y + 1, "eta": 0}, stats.logistic.ppf([10 / 40, 15 / 40])
    assert_allclose(gj.fit(family, {"cuts": np.ones(40)}, y, known=known).coef, cuts, rtol=1e-7)
    assert_allclose(gj.fit_many(family, {"cuts": np.ones((40, 1))}, [y, y], known=known).coef, [cuts, cuts], rtol=1e-7)


def test_ends_that_make_no_sense():
    family = families.interval_censored(families.weibull())
    for upper, cause in [(1, "below the lower"), (np.nan, "open end")]:
        with pytest.raises(gj.InputError, match=f"row 1.*{cause}"):
            gj.fit(family, np.ones(3), [0, 2, 3], known={"upper": [1, upper, 4]})
    with pytest.raises(gj.InputError, match="outside the support"):
        gj.fit(family, np.ones(3), [-1, 2, 3], known={"upper": [0, 3, 4]})
    with pytest.warns(gj.DataWarning, match="12 rows lack one end"):
        gj.glm("lower ~ 1", R["visits"], family, known=UPPER)


def test_hurdle():
    fit = gj.glm(
        "art ~ ment + kid5", R["articles"], families.hurdle(families.negative_binomial()), formulas={"zero": "~ ment"}
    )
    agrees(fit, R["hurdle"], rtol=1e-5)
    assert_allclose(fit.fitted[:5], R["hurdle"]["fitted"], rtol=1e-6)
    assert_allclose(np.sum(fit.distribution().pdf(np.arange(6)[:, None]), 1), R["hurdle"]["expected"], rtol=1e-6)


def test_beta_binomial():
    agrees(gj.glm("cbind(R, N - R) ~ hb", R["lirat"], families.beta_binomial()), R["beta_binomial"])


@pytest.mark.parametrize("unit", [1, -1000])
def test_mixture_has_its_components_in_order(unit):
    waiting = unit * np.array(R["faithful"]["waiting"])
    fit = gj.glm("y ~ 1", {"y": waiting}, families.mixture(families.gaussian(), families.gaussian()))
    parts, weight = np.reshape(R["mixture"]["coef"][:4], (2, 2)), R["mixture"]["coef"][4]
    parts = (parts * [unit, 1] + [0, np.log(unit**2)])[:: np.sign(unit)]
    agrees(fit, {"coef": [*parts.ravel(), np.sign(unit) * weight]})


def test_mixture_finds_lines_that_cross():
    random = np.random.default_rng(3)
    x, first = random.uniform(-1, 1, 150), random.random(150) < 0.4
    y = np.where(first, 3 * x, 0.5 - 2 * x) + 0.3 * random.normal(size=150)

    def loss(b):
        one, other = (stats.norm.pdf(y, c[0] + c[1] * x, np.exp(c[2] / 2)) for c in (b[:3], b[3:6]))
        return -np.log((np.exp(b[6]) * one + other) / (1 + np.exp(b[6]))).sum()

    best = optimize.minimize(loss, [0, 3, -2.4, 0.5, -2, -2.4, -0.4])
    family = families.mixture(families.gaussian(), families.gaussian())
    assert_allclose(gj.glm("y ~ x", {"x": x, "y": y}, family, formulas={"mean_2": "~ x"}).coef, best.x, atol=1e-4)


def test_tweedie():
    fit = gj.glm("durable ~ age + quant", TOBIN, families.tweedie(1.4))
    agrees(fit, R["tweedie"])
    assert_allclose([fit.dispersion, fit.deviance], [R["tweedie"]["dispersion"], R["tweedie"]["deviance"]], rtol=1e-6)
    fit = gj.glm("durable ~ age", TOBIN, families.tweedie())
    agrees(fit, R["tweedie_power"], rtol=1e-5)
    assert_allclose(pickle.loads(pickle.dumps(fit)).coef, fit.coef)
    with pytest.raises(gj.InputError, match="between 1 and 2"):
        families.tweedie(2)


def test_tweedie_series_for_rows_of_any_size():
    grid = {name: np.array(values) for name, values in R["tweedie_density"].items()}
    y, expected = grid.pop("y"), grid.pop("loglik")
    assert_allclose(families.tweedie().loglik(y, **grid), expected, rtol=1e-8)
    # At a power of 3/2 the series is a Bessel function.
    sizes = np.geomspace(1e-6, 1e14, 60)
    with mp.workdps(40):
        exact = [mp.log(2 * mp.besseli(1, 4 * mp.sqrt(y)) / mp.sqrt(y)) - 4 * mp.sqrt(y) for y in sizes]
    found = families.tweedie(1.5).loglik(sizes, mean=sizes, dispersion=1)
    assert_allclose(found, np.array(exact, float), rtol=1e-9)


def test_intervals_in_a_batch():
    family, X = families.interval_censored(families.lognormal()), np.column_stack([np.ones(42), GEHAN.treat != "6-MP"])
    lower, upper = (np.outer([2, 1], VISITS[end]) for end in ("lower", "upper"))
    agrees(gj.fit_many(family, X, lower, known={"upper": upper})[1], R["interval_lognormal"])


def test_distribution_of_counts():
    fit = gj.fit(families.poisson(), np.ones(3), [1, 9, 5], weights=[1, 0, 1])
    rows, own, y = fit.distribution(), stats.poisson(3), np.array([[-1], [0], [2.5], [4], [60]])
    for mine, expected in [
        (rows.pdf(y), own.pmf(y)),
        (rows.cdf(y), own.cdf(y)),
        (rows.sf(y), own.sf(y)),
        (rows.hazard(y), own.pmf(y) / own.sf(y - 1)),
    ]:
        assert_allclose(mine, expected * [1, np.nan, 1], rtol=1e-6)
    assert_allclose([rows.mean()[0], rows.variance()[0]], 3)
    assert rows.sample(jax.random.key(0), 4).shape == (4, 3)
    with pytest.raises(gj.InputError, match="pass a column"):
        rows.cdf([1, 2])
    with pytest.raises(gj.InputError, match="quasi"):
        gj.fit(families.poisson(), np.ones(3), [1, 9, 5], dispersion="pearson").distribution()
