"""Runs the cells: the quick sample, or with CONFORMANCE set to a seed the long one. See CONTRIBUTING.md."""

import json
import os
import subprocess
import sys

import pytest

from tests.conformance.cells import faults_of
from tests.conformance.laws import LAWS
from tests.conformance.sampling import sample

SEED = os.environ.get("CONFORMANCE")
CELLS = sample() if SEED is None else sample(quick=False, seed=int(SEED))
OPTIMISED = [cell for cell in CELLS if LAWS[cell.law].compiles][::5]


@pytest.mark.parametrize("cell", [cell for cell in CELLS if cell not in OPTIMISED], ids=str)
def test_cell(cell):
    faults = faults_of(cell)
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("cell", OPTIMISED, ids=str)
def test_cell_as_users_compile_it(cell):
    """In a process of its own, since conftest.py turns the compiler's optimiser off."""
    command = [sys.executable, "-m", "tests.conformance.cells", json.dumps(cell)]
    run = subprocess.run(command, env=os.environ | {"XLA_FLAGS": ""}, capture_output=True, text=True, timeout=900)
    assert run.returncode == 0, run.stderr
