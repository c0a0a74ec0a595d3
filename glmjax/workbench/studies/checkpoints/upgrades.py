"""Tells whether a checkpoint that other software wrote is of this study.

An upgrade of glmjax or JAX, or another kind of device, changes the traced code. Then the results must speak.
"""

import hashlib
from functools import cache
from importlib import resources
from pathlib import Path

import jax
import numpy as np

from glmjax import devices
from glmjax.solvers.status import Status
from glmjax.workbench.studies.execution.plans import Plan

REPLICATES_TO_REPEAT = 512
_TOLERANCE = 1e-4  # of a result's spread over the replicates


@cache
def _source() -> str:
    files = sorted(Path(str(resources.files("glmjax"))).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def software() -> str:
    """Return a hash of what shapes traced code: JAX's version, glmjax's source, and the tuning for the device."""
    return hashlib.sha256(f"{jax.__version__} {_source()} {devices.on_cpu()}".encode()).hexdigest()[:16]


def first_difference(plan: Plan, stored: dict[str, np.ndarray]) -> str | None:
    """Compute the stored replicates again, and say in words where they differ."""
    replicates, (size, compute) = stored["replicate"], plan.prepare()
    fresh = np.concatenate([compute(part) for part in np.split(replicates, range(size, len(replicates), size))])
    for output in plan.outputs:
        status = stored[f"{output.name}.status"] if "status" in output.fields else np.zeros(len(replicates))
        for field in output.fields:
            # Where a fit that failed came to a stop means nothing.
            rows = np.flatnonzero((status == Status.CONVERGED) | (field == "status"))
            old, new = (records[f"{output.name}.{field}"][rows].astype(float) for records in (stored, fresh))
            if old.shape != new.shape:
                return f"the shape of {output.name}.{field}"
            spread = np.ma.filled(np.ma.masked_invalid(old).std(0), 0) if len(rows) else 0
            differs = ~np.isclose(old, new, rtol=1e-9, atol=_TOLERANCE * spread, equal_nan=True)
            if differs.any():
                return f"{output.name}.{field} of replicate {replicates[rows[np.argwhere(differs)[0, 0]]]}"
    return None
