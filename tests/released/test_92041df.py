"""What commit 92041df stored opens whole. See make_92041df.py."""

import json
import pickle
import shutil
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmjax as gj
from tests.released.make_92041df import ANSWERS_OF, FOLDER, answers_of_fit, new_rows, study

ANSWERS = json.loads((FOLDER / "answers.json").read_text())


def opened_twice(name):
    """The stored object, and the same after today's code has stored it again."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Trying to unpickle estimator")  # from another version of scikit-learn
        first = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    return first, pickle.loads(pickle.dumps(first))


@pytest.mark.parametrize("name", sorted(ANSWERS.keys() - ANSWERS_OF.keys()))
def test_a_fit_opens(name):
    for fit in opened_twice(name):
        assert np.all(fit.converged) and "Family" in fit.summary()
        for quantity, values in answers_of_fit(fit, new_rows(name)).items():
            assert_allclose(values, ANSWERS[name][quantity], rtol=1e-8, err_msg=quantity)


@pytest.mark.parametrize("name", ANSWERS_OF)
def test_a_result_opens(name):
    for result in opened_twice(name):
        assert_allclose(np.array(ANSWERS_OF[name](result), float), np.array(ANSWERS[name], float), rtol=1e-8)


def test_a_half_finished_checkpoint_resumes(tmp_path):
    shutil.copytree(FOLDER / "checkpoint", tmp_path, dirs_exist_ok=True)
    with pytest.warns(gj.DataWarning, match="32 of its replicates were computed again and agree"):
        resumed = study(64, tmp_path)
    assert [path.name for path in tmp_path.glob("*/0000000032-*")] == ["0000000032-0000000063.npz"]
    assert_allclose(resumed.estimates().coef, ANSWERS["estimates"], rtol=1e-8)
