"""Run by test_sharded.py, as `python -m tests.fitting.sharded_worker FOLDER [PORT PROCESS]`."""

import math
import os
import pickle
import re
import signal
import sys
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jaxlib import _jax

import glmjax as gj
from glmjax.backend import compiling

ROWS = 800
POISSON = gj.families.poisson()
_rng = np.random.default_rng(0)
X = np.column_stack([np.ones(ROWS), _rng.normal(size=(ROWS, 2))])
COUNTS = _rng.poisson(np.exp(X @ [0.5, 0.3, -0.2]))
CLUSTER = np.arange(ROWS) % 7
# No row of the first shard is present, and what it holds must not be seen.
WEIGHTS = np.where(np.arange(ROWS) < 250, 0, _rng.uniform(0.5, 2, ROWS))
WITH_GAPS = np.where(WEIGHTS[:, None] > 0, X, np.nan)
# One column is aliased, and another marks rows of the last shard that have no events.
HARD = np.column_stack([X, 2 * X[:, 1], np.arange(ROWS) >= 780])
HARD_COUNTS = np.where(HARD[:, -1], 0, COUNTS)
MEASURED = X @ [1.0, 2.0, 3.0] + _rng.logistic(size=ROWS)


@gj.family(support=gj.Interval(), links={"centre": "identity", "scale": "log"})
def logistic(y, centre, scale):
    z = (y - centre) / scale
    return -z - 2 * jax.nn.softplus(-z) - jnp.log(scale)


def changed(values, row, value):
    values = values.astype(float)
    values[row] = value
    return values


def outcome(call):
    """A call's result or error, with its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except gj.InputError as error:
            result = str(error)
    if isinstance(result, gj.Fit):
        result = {name: np.asarray(getattr(result, name)) for name in ("coef", "se", "status", "infinite", "nobs")}
    return result, [str(warning.message) for warning in caught]


def on_devices(put):
    fit = gj.fit(logistic, put(WITH_GAPS), MEASURED, weights=put(WEIGHTS))
    return {
        "own family": outcome(lambda: fit),
        "pickled": outcome(lambda: pickle.loads(pickle.dumps(fit))),
        "hard": outcome(lambda: gj.fit(POISSON, put(HARD), put(HARD_COUNTS))),
        "no weight": outcome(lambda: gj.fit(POISSON, put(X), put(COUNTS), weights=put(0 * WEIGHTS))),
    }


def in_processes(put):
    fit = gj.fit(POISSON, put(X), put(COUNTS), frequencies=put(CLUSTER % 3))
    return fit, {
        "fit": outcome(lambda: fit),
        "summary": outcome(lambda: str(fit.summary())),
        "clustered": outcome(lambda: np.asarray(fit.covariance(cluster=put(CLUSTER)))),
        "residuals": outcome(lambda: np.asarray(fit.residuals("pearson"))),
        "negative": outcome(lambda: gj.fit(POISSON, put(X), put(changed(COUNTS, 700, -1)))),
        "fraction": outcome(lambda: gj.fit(POISSON, put(X), put(changed(COUNTS, 500, 0.5)))),
        "nan": outcome(lambda: gj.fit(POISSON, put(changed(X, (600, 1), np.nan)), put(COUNTS))),
    }


def record_messages(sizes):
    """Note how many numbers each exchange between devices holds, in all that is compiled from now on."""
    exchange = r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("

    def compiled(function, effort, static=0):
        def run(*arguments):
            jitted = compiling._jitted(function, effort, static, arguments)
            for types in re.findall(exchange, jitted.lower(*arguments).compile().as_text()):
                sizes.extend(math.prod(map(int, shape.split(","))) for shape in re.findall(r"\[([\d,]+)\]", types))
            return jitted(*arguments)

        return run

    compiling.compiled = compiled


def on_eight_devices():
    jax.config.update("jax_num_cpu_devices", 8)
    mesh, sizes = jax.make_mesh((2, 4), ("other", "rows"), (AxisType.Explicit,) * 2), []
    record_messages(sizes)

    def put(values, *axes):
        return jax.device_put(values, NamedSharding(mesh, PartitionSpec(*axes or ["rows"])))

    with jax.set_mesh(mesh):
        results = on_devices(put)
    by_columns = outcome(lambda: gj.fit(POISSON, put(X[:, :2], "rows", "other"), COUNTS))
    traced = outcome(lambda: jax.jit(partial(gj.fit, POISSON))(put(X), put(COUNTS)))
    # What was traced within a shard must serve plain data too.
    with gj.execution("compiled"):
        plain = outcome(lambda: gj.fit(logistic, WITH_GAPS, MEASURED, weights=WEIGHTS))
    return results | {"sizes": sizes, "by columns": by_columns, "traced": traced, "plain": plain}


def as_one_of_two(folder, port, process):
    # Left alone, the collectives would listen on the address of the machine's name.
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        2,
        process,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        heartbeat_timeout_seconds=10,
    )
    sharding = NamedSharding(jax.make_mesh((2,), ("rows",)), PartitionSpec("rows"))

    def put(values):
        return jax.make_array_from_process_local_data(sharding, np.split(values, 2)[process])

    fit, results = in_processes(put)
    results["different"] = outcome(lambda: gj.fit(POISSON, put(X), put(COUNTS), start=[process, 0, 0]))
    own = gj.Family(lambda y, mean: -((y - mean) ** 2) / (2.0 + process), support="real", links={"mean": "identity"})
    results["own family"] = outcome(lambda: gj.fit(own, put(X), put(COUNTS)))
    results["elsewhere"] = outcome(lambda: gj.check_existence(POISSON, put(X), put(COUNTS)))
    results["pickle"] = outcome(lambda: pickle.dumps(fit))
    if process == 0:
        results["alone"] = outcome(lambda: fit.table().to_numpy())
    (folder / f"{process}.pickle").write_bytes(pickle.dumps(results))
    if process == 1:
        # It dies after the checks, so the other is left in the compiled fit.
        compiling.compiled = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
    gj.fit(POISSON, put(X), put(COUNTS))
    (folder / "survived").touch()


if __name__ == "__main__":
    hasty = compiling.compiler_options
    compiling.compiler_options = lambda effort=None: hasty(compiling.Effort.LEAST)
    if len(sys.argv) == 2:
        Path(sys.argv[1], "devices.pickle").write_bytes(pickle.dumps(on_eight_devices()))
    else:
        as_one_of_two(Path(sys.argv[1]), *map(int, sys.argv[2:]))
