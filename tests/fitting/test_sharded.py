"""One fit on rows that are sharded among devices and processes equals the fit of the same rows in one place."""

import pickle
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import glmjax as gj
from tests.fitting import sharded_worker as worker


def start(*arguments):
    command = [sys.executable, "-m", worker.__name__, *map(str, arguments)]
    return subprocess.Popen(command, cwd=Path(__file__).parents[2])


def finish(*processes):
    try:
        return [process.wait(240) for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def assert_same(found, expected):
    (result, warnings), (right, right_warnings) = found, expected
    assert warnings == right_warnings
    if isinstance(right, str):
        assert result == right
    else:
        for one, other in zip(result.values(), right.values()) if isinstance(right, dict) else [(result, right)]:
            np.testing.assert_allclose(one, other, rtol=1e-7, atol=1e-12)


def test_on_several_devices(tmp_path):
    assert finish(start(tmp_path)) == [0]
    found = pickle.loads((tmp_path / "devices.pickle").read_bytes())
    with gj.execution("eager"):
        expected = worker.on_devices(np.asarray)
    assert expected["hard"][0]["status"] == gj.Status.NO_MLE
    # Where a coefficient runs off, its value is only where the method stopped.
    for results in (found, expected):
        results["hard"][0]["coef"] = results["hard"][0]["coef"][:-1]
    for name in expected:
        assert_same(found[name], expected[name])
    assert_same(found["plain"], expected["own family"])
    assert "sharded by its columns" in found["by columns"][0]
    assert "along an explicit axis" in found["traced"][0]
    # Only sums travel: no message is as long as one column of one shard.
    assert 0 < max(found["sizes"]) < worker.ROWS / 4


def test_in_two_processes_of_which_one_dies_at_last(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    left, killed = finish(start(tmp_path, port, 0), start(tmp_path, port, 1))
    assert killed == -signal.SIGKILL
    assert left != 0 and not (tmp_path / "survived").exists()
    with gj.execution("eager"):
        fit, expected = worker.in_processes(np.asarray)
    assert "row 700" in expected["negative"][0] and "row 600" in expected["nan"][0]
    for process in (1, 0):
        found = pickle.loads((tmp_path / f"{process}.pickle").read_bytes())
        for name in expected:
            assert_same(found[name], expected[name])
        assert all("asked for different fits" in found[name][0] for name in ("different", "own family"))
        assert all("Other processes hold rows" in found[name][0] for name in ("elsewhere", "pickle"))
    assert found["alone"][0] == pytest.approx(fit.table().to_numpy())
