import errno
import json
import os
import shutil
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmjax as gj
from glmjax.backend import tuning
from glmjax.workbench.studies import checkpoints as checkpoints
from glmjax.workbench.studies import drawing
from tests.workbench.studies.examples import as_drawn, draws, regressions, uniforms


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def drawn(monkeypatch):
    """The number of replicates in each chunk that is computed."""
    counts, run_chunk = [], drawing.run_chunk
    monkeypatch.setattr(drawing, "run_chunk", lambda *given: counts.append(given[-1]) or run_chunk(*given))
    return counts


@pytest.fixture(scope="module")
def whole():
    return draws().estimates().coef


def test_only_what_is_missing_is_computed(tmp_path, whole, drawn):
    for reps, chunk_size, computed in [(96, 32, 96), (96, None, 0), (200, 32, 104), (50, 32, 0)]:
        drawn.clear()
        assert_array_equal(draws(reps=reps, chunk_size=chunk_size, checkpoint=tmp_path).estimates().coef, whole[:reps])
        assert sum(drawn) == computed


def test_the_grid_may_grow_and_the_truth_change(tmp_path, drawn):
    first = draws(grid={"scale": [1.0]}, checkpoint=tmp_path)
    second = draws(grid={"scale": [2.0, 1.0]}, truth=[0, 0, 0], checkpoint=tmp_path)
    assert sum(drawn) == 400
    assert_array_equal(second.estimates(scale=1).coef, first.estimates().coef)


def test_the_format_is_as_documented(tmp_path, whole):
    draws(checkpoint=tmp_path)
    assert json.loads((tmp_path / "study.json").read_text()).items() >= {"version": 1, "seed": 1}.items()
    (path,) = tmp_path.glob("*/0000000000-0000000199.npz")
    with np.load(path, allow_pickle=False) as file:
        assert set(file) == {"replicate", "value.coef", "checksum"}
        assert_array_equal(file["value.coef"], whole)


def hidden(value):
    """A constant that only an inner jaxpr shows."""
    return lambda data: jax.jit(lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y * np.full(3, value), x))(data)


@pytest.mark.parametrize(
    "first, second, named",
    [
        ({}, {"seed": 2}, "seed is 1, not 2"),
        ({}, {"generate": lambda key: uniforms(key, 1 + 1e-15)}, "constants of generate"),
        ({}, {"generate": lambda key: jax.random.normal(key, (3,))}, "constants of generate"),
        ({"analyse": jnp.sin}, {"analyse": jnp.cos}, "constants of analyse"),
        ({"analyse": hidden(1.0)}, {"analyse": hidden(2.0)}, "constants of analyse"),
        ({"analyse": {"a": lambda x: x @ np.ones(3)}}, {"analyse": {"a": lambda x: x @ np.arange(3.0)}}, "'a'"),
        ({}, {"analyse": lambda x: {"other": x}}, "results"),
        ({}, {"analyse": {"other": as_drawn}}, "analysis names"),
        ({}, {"grid": {"scale": [1.0]}}, "grid names"),
    ],
)
def test_another_study_is_refused_and_left_untouched(tmp_path, first, second, named):
    draws(checkpoint=tmp_path, **first)
    before = contents(tmp_path)
    with pytest.raises(gj.InputError, match=f"different study.*{named}"):
        draws(checkpoint=tmp_path, **second)
    assert contents(tmp_path) == before


def test_a_checkpoint_outlives_an_upgrade_only_if_its_results_do(tmp_path, whole, drawn, monkeypatch):
    draws(reps=96, checkpoint=tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr(checkpoints, "software", lambda: "later")
    with pytest.raises(gj.InputError, match="value.coef of replicate 0 now comes out otherwise"):
        draws(analyse=lambda x: x + 1e-3, checkpoint=tmp_path)
    assert contents(tmp_path) == before
    drawn.clear()
    with pytest.warns(gj.DataWarning, match="96 of its replicates were computed again and agree"):
        assert_array_equal(draws(analyse=jnp.abs, checkpoint=tmp_path).estimates().coef, whole)
    assert_array_equal(draws(analyse=jnp.abs, checkpoint=tmp_path).estimates().coef, whole)
    assert drawn == [96, 104]
    with pytest.raises(gj.InputError, match="constants of analyse"):
        draws(analyse=lambda x: jnp.maximum(x, 0), checkpoint=tmp_path)


def test_a_stored_checkpoint_of_version_1_opens(tmp_path):
    shutil.copytree(Path(__file__).with_name("version_1.checkpoint"), tmp_path, dirs_exist_ok=True)
    (path,) = tmp_path.glob("*/*.npz")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Another version", gj.DataWarning)
        extended = regressions(reps=48, checkpoint=tmp_path).estimates("fit").coef
    with np.load(path) as file:
        assert_array_equal(extended[:32], file["fit.coef"])
    assert_allclose(extended, regressions(reps=48).estimates("fit").coef, rtol=1e-9)


def test_other_folders_and_versions_are_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    for path in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(gj.InputError, match="neither a checkpoint"):
            draws(checkpoint=path)
    for text, message in [('{"format": "glmjax study", "version": 2}', "version is 2"), ('{"form', "damaged")]:
        (tmp_path / "study.json").write_text(text)
        with pytest.raises(gj.InputError, match=message):
            draws(checkpoint=tmp_path)


def test_a_callback_is_neither_checkpointed_nor_confused_with_another(tmp_path):
    def scaled(factor):
        shape = jax.ShapeDtypeStruct((3,), float)
        return lambda x: jax.pure_callback(lambda v: factor * np.asarray(v), shape, x, vmap_method="sequential")

    once, twice = (draws(analyse=scaled(factor), reps=4).estimates().coef for factor in (1, 2))
    assert_array_equal(twice, 2 * once)
    with pytest.raises(gj.InputError, match="callback"):
        draws(analyse=scaled(1), checkpoint=tmp_path)


@pytest.mark.parametrize("damage", [lambda b: b[:-40], lambda b: b"", lambda b: b[:-900] + b"\xff" + b[-899:]])
def test_a_damaged_chunk_is_reported_and_computed_again(tmp_path, whole, drawn, damage):
    draws(checkpoint=tmp_path, chunk_size=32)
    path = min(tmp_path.glob("*/*.npz"))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(gj.DataWarning, match=path.name):
        assert_array_equal(draws(checkpoint=tmp_path, chunk_size=32).estimates().coef, whole)
    draws(checkpoint=tmp_path)
    assert sum(drawn) == 232


def test_a_chunk_of_another_study_is_not_taken(tmp_path, whole):
    draws(checkpoint=tmp_path / "ours")
    draws(checkpoint=tmp_path / "theirs", seed=2)
    next(tmp_path.glob("theirs/*/*.npz")).replace(next(tmp_path.glob("ours/*/*.npz")))
    with pytest.warns(gj.DataWarning, match="damaged"):
        assert_array_equal(draws(checkpoint=tmp_path / "ours").estimates().coef, whole)


def test_a_full_disk_leaves_a_checkpoint_to_resume(tmp_path, whole, monkeypatch):
    def fills_up(descriptor):
        if list(tmp_path.glob("*/*.npz")):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fills_up)
        with pytest.raises(OSError, match="same call resumes"):
            draws(checkpoint=tmp_path, chunk_size=32)
    assert not list(tmp_path.rglob("*.partial"))
    assert_array_equal(draws(checkpoint=tmp_path, chunk_size=32).estimates().coef, whole)


def test_ctrl_c_keeps_what_was_finished(tmp_path, whole, drawn, monkeypatch):
    run_chunk = drawing.run_chunk

    def interrupted(*given):
        if given[2][-1][0] >= 96:
            raise KeyboardInterrupt
        return run_chunk(*given)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(drawing, "run_chunk", interrupted)
        draws(checkpoint=tmp_path, chunk_size=32)
    assert_array_equal(draws(checkpoint=tmp_path, chunk_size=32).estimates().coef, whole)
    assert sum(drawn) == 200


@pytest.mark.parametrize("hard_links", [True, False])
@pytest.mark.parametrize("rival", [{}, {"seed": 2}, {"analyse": jnp.sin}])
def test_of_two_studies_that_start_at_once_the_later_shares_the_folder_or_is_refused(
    tmp_path, whole, monkeypatch, rival, hard_links
):
    create, written = checkpoints.Checkpoint.create, {}

    def overtaken(self):
        monkeypatch.setattr(checkpoints.Checkpoint, "create", create)
        draws(checkpoint=tmp_path, reps=96, **rival)
        written.update(contents(tmp_path))
        create(self)

    def unsupported(*paths):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(checkpoints.Checkpoint, "create", overtaken)
    if not hard_links:
        monkeypatch.setattr(os, "link", unsupported)
    if not rival:
        assert_array_equal(draws(checkpoint=tmp_path).estimates().coef, whole)
        return
    with pytest.raises(gj.InputError, match="different study"):
        draws(checkpoint=tmp_path)
    assert contents(tmp_path) == written


def test_a_checkpoint_resumes_on_another_kind_of_device(tmp_path, whole, monkeypatch):
    def tuned(data):
        return data if tuning.on_cpu() else jnp.abs(data)

    draws(analyse=tuned, reps=96, checkpoint=tmp_path)
    with monkeypatch.context() as patch, pytest.warns(gj.DataWarning, match="another kind of device"):
        patch.setattr(tuning, "on_cpu", lambda: False)
        assert_array_equal(draws(analyse=tuned, reps=128, checkpoint=tmp_path).estimates().coef, whole[:128])
    assert_array_equal(draws(analyse=tuned, checkpoint=tmp_path).estimates().coef, whole)
