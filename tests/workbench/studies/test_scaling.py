"""Studies in other processes: on several devices, killed, and shared between two."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.workbench.studies.examples import X, draws, regressions

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL and Gloo")


def run_workers(*argument_lists):
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    command = [sys.executable, "-m", "tests.workbench.studies.worker"]
    workers = [
        subprocess.Popen([*command, *map(str, arguments)], cwd=Path(__file__).parents[3], env=environment)
        for arguments in argument_lists
    ]
    try:
        return [worker.wait(timeout=500) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()


def stored(folder):
    replicates = []
    for path in folder.glob("*/*.npz"):
        with np.load(path) as file:
            replicates += file["replicate"].tolist()
    return replicates


def assert_same(found, result):
    assert_allclose(found["y"], result.estimates("y").coef, rtol=0, atol=1e-13)
    assert_allclose(found["coef"], result.estimates("fit").coef, rtol=0, atol=1e-12)
    assert_allclose(found["se"], result.estimates("fit").se, rtol=1e-12)


@pytest.fixture(scope="module")
def alone():
    return regressions()


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("killed")
    assert run_workers([folder]) == [-signal.SIGKILL]
    return folder


def test_three_devices_give_what_one_gives(killed, alone):
    with np.load(killed / "devices.npz") as found:
        assert found["devices"] == 3
        assert_same(found, alone)
        exact = np.linalg.lstsq(X, np.tile(found["y"], (20, 1))[:-7].T)[0].T
        assert_allclose(found["many"], exact, rtol=0, atol=1e-12)


def test_a_killed_study_resumes_in_another_process(killed, alone):
    assert 0 < len(stored(killed / "killed")) < 3000
    resumed = regressions(checkpoint=killed / "killed")
    assert sorted(stored(killed / "killed")) == list(range(3000))
    fits = resumed.estimates("fit")
    assert_same({"y": resumed.estimates("y").coef, "coef": fits.coef, "se": fits.se}, alone)


def test_two_processes_share_the_work_and_give_what_one_gives(tmp_path, alone):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    assert run_workers([tmp_path, port, 0], [tmp_path, port, 1]) == [0, 0]
    for process in (0, 1):
        with np.load(tmp_path / f"process{process}.npz") as found:
            assert_same(found, alone)
            assert "different studies" in str(found["refusal"])
    first, second = (set(stored(tmp_path / f"own{process}")) for process in (0, 1))
    assert first | second == set(range(3000))
    assert max(len(first), len(second)) < 1550
    assert sorted(stored(tmp_path / "common")) == list(range(200))
    assert_array_equal(draws(checkpoint=tmp_path / "common").estimates().coef, draws().estimates().coef)
