"""What commit e57db48 stored opens whole. See make_e57db48.py."""

import json
import pickle

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from glmjax.results.fit import record_of
from tests.released.examples import NEW
from tests.released.make_e57db48 import FOLDER, NEW_DATA, answers_of

ANSWERS = json.loads((FOLDER / "answers.json").read_text())


def opened(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", NEW_DATA)
def test_a_fit_opens_and_predicts_and_can_be_stored_again(name):
    for fit in opened(name), pickle.loads(pickle.dumps(opened(name))):
        assert fit.converged and str(fit.summary()).startswith(ANSWERS["headings"][name])
        assert_array_equal(fit.coef, ANSWERS[name]["coef"])
        for quantity, values in answers_of(fit, name).items():
            assert_allclose(values, ANSWERS[name][quantity], rtol=1e-10, err_msg=quantity)


def test_a_long_factor_stays_sparse():
    assert record_of(opened("long_factor")).has_long_factor


def test_a_path_opens_and_predicts():
    path, answers = opened("path"), ANSWERS["path"]
    assert_array_equal(path.coef, answers["coef"])
    assert_array_equal(path.loss, answers["loss"])
    assert_array_equal(path.best.coef, answers["coef"][answers["best"]])
    assert_allclose(path[3].predict(NEW), answers["new"], rtol=1e-10)
