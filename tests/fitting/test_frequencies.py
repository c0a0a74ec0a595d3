"""A fit with frequencies equals that of the data with the rows repeated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmjax as gj

rng = np.random.default_rng(4)
TABLE = pd.DataFrame({"x": rng.normal(size=20), "w": rng.uniform(0.5, 2, 20), "n": rng.integers(1, 6, 20)})
TABLE = TABLE.assign(y=rng.poisson(np.exp(1.5 + 0.4 * TABLE.x)) + 1.0, site=np.arange(20) % 5)
TABLE.loc[0, ["n", "y"]] = 0, -1
COPIES = np.repeat(np.arange(20), TABLE.n)
EXPANDED = TABLE.iloc[COPIES].reset_index(drop=True)


def pair(formula, family, **options):
    return gj.glm(formula, TABLE, family, frequencies="n", **options), gj.glm(formula, EXPANDED, family, **options)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        (gj.families.poisson(), {}),
        (gj.families.gamma(), {"weights": "w"}),
        (gj.families.gaussian(), {"weights": "w", "dispersion": "ml"}),
        (gj.families.gaussian(), {"weights": "w", "formulas": {gj.families.gaussian().dispersion: "~ x"}}),
    ],
)
def test_every_result_is_that_of_the_expanded_data(family, options):
    with gj.execution("eager"):
        short, long = pair("y ~ x", family, **options)
        results = [
            lambda f, n=n: getattr(f, n)
            for n in ["coef", "se", "p_value", "nobs", "df_resid", "dispersion", "bic", "deviance"]
        ]
        results += [lambda f, kind=kind: f.covariance(kind) for kind in ("observed", "HC1", "HC3")]
        results += [lambda f: f.covariance("HC1" if "formulas" in options else "HC2", "site")]
        results += [lambda f: f.null_deviance, lambda f: f.predict({"x": [1.0]}, interval=True)]
        for result in results:
            assert_allclose(result(short), result(long), rtol=1e-6)
        for result in (gj.Fit.leverage, gj.Fit.cooks_distance, gj.Fit.residuals, lambda f: f.residuals("pearson")):
            assert_allclose(np.asarray(result(short))[COPIES], result(long), rtol=1e-6, atol=1e-7)
        opened = pickle.loads(pickle.dumps(short))
        assert_allclose(opened.covariance("HC1"), long.covariance("HC1"), rtol=1e-6)
        assert f"Observations: {len(EXPANDED)} in 19 rows" in opened.summary()


def test_tests_and_profiles():
    with gj.execution("eager"):
        small, large = pair("y ~ 1", gj.families.gamma()), pair("y ~ x", gj.families.gamma())
        assert_allclose(*(gj.anova(a, b, "f").p_value for a, b in zip(small, large)), rtol=1e-6)
        assert_allclose(*(fit.confint(method="profile") for fit in large), rtol=1e-6)
        with pytest.raises(gj.InputError, match="different rows"):
            gj.anova(small[0], gj.glm("y ~ x", TABLE, gj.families.gamma(), frequencies="2 * n"))


def test_transforms_learn_from_the_expanded_data():
    assert_allclose(*(fit.coef for fit in pair("y ~ scale(x) + bs(w, df=4)", gj.families.gaussian())), rtol=1e-6)


def test_a_model_and_a_batch():
    family, X = gj.families.gaussian(), np.vander(TABLE.x, 2)
    model, long = gj.Model(family, X, TABLE.y, frequencies=TABLE.n), gj.Model(family, X[COPIES], EXPANDED.y)
    assert_allclose(model.score([1, 1]), long.score([1, 1]))
    assert_allclose(model.fit().se, long.fit().se)
    with pytest.warns(gj.ConvergenceWarning, match="data set 1: frequencies has -"):
        many = gj.fit_many(family, X, np.tile(TABLE.y, (2, 1)), frequencies=np.outer([1, -1], TABLE.n))
    assert many.status[1] == gj.Status.INVALID_INPUT
    assert_allclose(many.se[0], long.fit().se)
    assert many.nobs[0] == pickle.loads(pickle.dumps(many))[0].nobs == len(EXPANDED)


def test_the_bootstrap_draws_observations():
    assert_allclose(*(gj.bootstrap(fit, reps=8).coef for fit in pair("y ~ x", gj.families.gaussian())))


@pytest.mark.parametrize(("bad", "words"), [(-1, "has -1"), (0.5, "use weights="), (np.nan, "nan"), (0, "All freq")])
def test_frequencies_are_counts(bad, words):
    with pytest.raises(gj.InputError, match=words):
        gj.fit(gj.families.poisson(), np.ones(3), [1, 2, 3], frequencies=[0, bad, 0])
