import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmjax as gj
from tests.results.analyses import BIRTHWT, BUDWORM, PANEL, QUINE, R

BINOMIAL = gj.families.binomial()


@pytest.fixture
def budworm():
    return gj.glm("cbind(dead, 20 - dead) ~ sex + ldose - 1", BUDWORM, BINOMIAL)


def test_budworm_ld50(budworm, compilations):
    table = budworm.delta(lambda b: {"dose": (np.log([1 / 3, 1, 3]) - b["sex[F]"]) / b[2]})
    assert list(table.index) == ["dose[0]", "dose[1]", "dose[2]"]
    assert_allclose(table[["estimate", "se"]].T, [R["budworm"]["dose"], R["budworm"]["dose_se"]], rtol=1e-6)
    assert not compilations


def test_the_coefficients_act_as_a_vector(budworm):
    table = budworm.table(0.9, covariance="HC1")
    for f in (lambda b: b, lambda b: np.eye(3) @ b, lambda b: jnp.log(jnp.exp(b)), lambda b: [*b[:2], b["ldose"]]):
        assert_allclose(budworm.delta(f, 0.9, covariance="HC1"), table)


def test_a_function_is_read_afresh(budworm):
    factor = [1.0]

    def f(b):
        return factor[0] * b[2]

    before, factor[0] = budworm.delta(f).se[0], 2.0
    assert_allclose(budworm.delta(f).se[0], 2 * before)


def test_each_form_of_hypothesis(budworm):
    for h in ([1, -1, 0], [[1, -1, 0], [-2, 2, 0]], lambda b: b["sex[F]"] - b["sex[M]"]):
        result = pickle.loads(pickle.dumps(budworm.wald_test(h)))
        assert result.df == 1
        assert_allclose(result.statistic, R["budworm"]["same_sexes"], rtol=1e-6)
    fit = gj.glm("low ~ .", BIRTHWT, BINOMIAL)
    for h in ("race", ["race[T.other]", "race[T.white]"]):
        assert_allclose(fit.wald_test(h, covariance="HC3").statistic, R["birthwt"]["robust"], rtol=1e-6)
    quasi = gj.glm("Days ~ Eth * Age + Sex + Lrn", QUINE, gj.families.poisson(), dispersion="pearson")
    assert_allclose(quasi.wald_test(["Sex", "Lrn"], "f").p_value, R["quine"]["wald_f"], rtol=1e-6)
    assert quasi.wald_test("Age:Eth").df == 3


def test_what_cannot_be_estimated_is_nan_with_a_warning():
    fit = gj.glm("low ~ age + I(2 * age) + race", BIRTHWT, BINOMIAL)
    with pytest.warns(gj.AccuracyWarning, match="aliased"):
        table = fit.delta(lambda b: [b["age"], b[2] ** 2])
    assert_allclose(table.se, [fit.se[1], np.nan])
    assert np.isnan(table.estimate[1])
    for h, options in [(lambda b: [b[1], b[1] - 1], {}), (["age", "race"], {"cluster": "smoke"})]:
        with pytest.warns(gj.AccuracyWarning, match="statistic is NaN"):
            assert np.isnan(fit.wald_test(h, **options).statistic)


def test_a_batch_and_jit():
    X = np.vander(PANEL.x, 2)
    many = gj.fit_many(gj.families.poisson(), X, np.stack([PANEL.y, PANEL.y[::-1]]))
    assert_allclose(many.delta(lambda b: jnp.exp(b[0])).se, np.exp(many.coef[:, 0]) * many.se[:, 0])
    assert_allclose(many.wald_test("x0").p_value, many.p_value[:, 0])
    assert_allclose(jax.jit(lambda fit: fit.wald_test(lambda b: b[0]).p_value)(many[1]), many.p_value[1, 0])


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda fit: fit.delta(lambda b: b["dose"]), "ldose"),
        (lambda fit: fit.delta(lambda b: b[3]), "coefficient"),
        (lambda fit: fit.delta(lambda b: np.exp(b[0])), "jax.numpy"),
        (lambda fit: fit.wald_test("age"), "coefficient or term"),
        (lambda fit: fit.wald_test([[1, 0]]), "a column for each"),
        (lambda fit: fit.wald_test("sex", "f"), "estimated dispersion"),
    ],
)
def test_requests_that_make_no_sense(budworm, ask, words):
    with pytest.raises(gj.InputError, match=words):
        ask(budworm)


def test_clustering_in_several_ways():
    fit = gj.glm("y ~ x", PANEL, gj.families.poisson())
    for kind, expected in R["panel"]["two"].items():
        assert_allclose(fit.covariance(kind, ["site", "year"]), expected, rtol=1e-6)
    ways = PANEL[["site", "year", "crew"]]
    for cluster in (list(ways), ways, ways.to_numpy(), (ways.site, "year", list(ways.crew))):
        assert_allclose(fit.covariance("HC1", cluster), R["panel"]["three"], rtol=1e-6)
    assert "8 by 6 by 7 clusters" in fit.summary(cluster=ways)


def test_a_negative_variance_from_two_ways_is_reported():
    data = {"y": [1.0, -1, -1, 1], "a": [0, 0, 1, 1], "b": [0, 1, 0, 1]}
    fit = gj.glm("y ~ 1", data, gj.families.gaussian())
    with pytest.warns(gj.AccuracyWarning, match="negative variance"):
        assert np.isnan(fit.table(cluster=["a", "b"]).se).all()
    with pytest.warns(gj.AccuracyWarning, match="limits are NaN"):
        fit.predict(interval=True, cluster=["a", "b"])
