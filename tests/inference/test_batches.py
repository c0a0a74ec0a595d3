"""A batch and a traced fit give what each single fit gives."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmjax as gj
from tests.inference.examples import DATA, MODELS, NEW_X, X, fitted

FAMILY, WEIGHTS = MODELS["gamma"][1], DATA.w.to_numpy(float)
Y = np.stack([DATA["size"][::-1], DATA["size"]])


def analysis(fit):
    return fit.confint(cluster=DATA.g), fit.predict(NEW_X, interval=True), fit.residuals("pearson")


def test_a_batch():
    with pytest.warns(gj.ConvergenceWarning):
        many = pickle.loads(pickle.dumps(gj.fit_many(FAMILY, X, [-Y[0], *Y], weights=WEIGHTS)))
    assert_allclose(many.predict(NEW_X, interval=True)[2], fitted("gamma").predict(NEW_X, interval=True), atol=1e-7)
    assert_allclose(many.confint(method="profile")[2], fitted("gamma").confint(method="profile"), atol=1e-7)
    assert "2 CONVERGED, 1 INVALID_INPUT" in many.summary()
    assert "INVALID_INPUT" in many[0].summary()
    assert many.table().loc[(2, "x1"), "se"] == pytest.approx(float(fitted("gamma").se[1]))


def test_under_vmap():
    found = jax.jit(jax.vmap(lambda y: analysis(gj.fit(FAMILY, X, y, weights=WEIGHTS))))(Y)
    for each, single in zip(found, analysis(fitted("gamma"))):
        assert_allclose(each[1], single, atol=1e-7)
