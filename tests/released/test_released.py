"""What release 0.1.0 stored opens whole, and a seed gives the draws that it gave then. See make.py."""

import json
import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmjax as gj
from tests.released import examples

FOLDER = Path(__file__).with_name("0.1.0")
ANSWERS = json.loads((FOLDER / "answers.json").read_text())


def opened(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", ["array", "ridge", "batch", "own_family", "censored", "formula", "splines"])
def test_a_fit_opens_and_predicts(name):
    fit, answers = opened(name), ANSWERS[name]
    assert list(fit.names) == answers["names"] and np.all(fit.converged)
    assert_array_equal(fit.coef, answers["coef"])
    assert_allclose(fit.se, answers["se"], rtol=1e-12)
    new = examples.NEW if name in ("formula", "splines") else examples.NEW_X
    assert_allclose(fit.predict(new, "link"), answers["link"], rtol=1e-10)


def test_a_fit_keeps_its_data_trace_and_family():
    fit = opened("array")
    assert_allclose(fit.residuals("response"), examples.FRAME["count"] - np.exp(examples.X @ np.asarray(fit.coef)))
    assert_allclose(fit.trace.coef[-1], fit.coef, rtol=1e-6)
    assert opened("own_family").family.function is examples.waiting.function


def test_a_study_and_a_bootstrap_open():
    study, bootstrap = opened("study"), opened("bootstrap")
    assert_array_equal(study.estimates("fit").coef, ANSWERS["study"]["fit"])
    summary = study.summary()
    assert_allclose(summary["bias"][summary["analysis"] == "fit"], np.mean(ANSWERS["study"]["fit"], 0))
    assert_array_equal(bootstrap.coef, ANSWERS["bootstrap"]["coef"])
    assert_allclose(bootstrap.confint(0.8, "studentized"), ANSWERS["bootstrap"]["studentized"])


def test_a_half_finished_checkpoint_resumes(tmp_path):
    shutil.copytree(FOLDER / "checkpoint", tmp_path, dirs_exist_ok=True)
    with pytest.warns(gj.DataWarning, match="32 of its replicates were computed again and agree"):
        study = examples.study(64, tmp_path)
    assert [path.name for path in tmp_path.glob("*/0000000032-*")] == ["0000000032-0000000063.npz"]
    assert_array_equal(study.estimates("uniform").coef, ANSWERS["study"]["uniform"])
    assert_allclose(study.estimates("normal").coef, ANSWERS["study"]["normal"], rtol=1e-13)
    assert_allclose(study.estimates("fit").coef, ANSWERS["study"]["fit"], rtol=1e-9)


def test_a_seed_gives_the_same_draws():
    for name, draws in (examples.draws() | {"simulate": opened("array").simulate(jax.random.key(5))}).items():
        assert_allclose(draws, ANSWERS["draws"][name], rtol=1e-8, err_msg=name)
