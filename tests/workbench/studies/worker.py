"""Run by test_scaling.py, as `python -m tests.workbench.studies.worker FOLDER [PORT PROCESS]`."""

import os
import signal
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jaxlib import _jax

import glmjax as gj
from glmjax.backend import compiling, tuning
from tests.workbench.studies.examples import GAUSSIAN, X, draws, regressions


def save(result, path, **more):
    fits = result.estimates("fit")
    np.savez(path, coef=fits.coef, se=fits.se, y=result.estimates("y").coef, **more)


def on_three_devices_until_killed(folder):
    jax.config.update("jax_num_cpu_devices", 3)
    result = regressions(chunk_size=64)
    with jax.set_mesh(jax.make_mesh((3,), ("theirs",))):
        many = gj.fit_many(GAUSSIAN, X, np.tile(result.estimates("y").coef, (20, 1))[:-7])
    save(result, folder / "devices.npz", many=many.coef, devices=tuning.local_mesh().size)
    replace = os.replace

    def die_in_the_second_chunk(source, target):
        if list(Path(target).parent.glob("*.npz")):
            os.kill(os.getpid(), signal.SIGKILL)
        replace(source, target)

    os.replace = die_in_the_second_chunk
    regressions(chunk_size=64, checkpoint=folder / "killed")


def as_one_of_two(folder, port, process):
    # Left alone, the collectives would listen on the address of the machine's name.
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, process, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    regressions(reps=1000, checkpoint=folder / f"own{process}")
    result, refusal = regressions(checkpoint=folder / f"own{process}"), ""
    draws(checkpoint=folder / "common")
    try:
        draws(seed=process)
    except gj.InputError as error:
        refusal = str(error)
    save(result, folder / f"process{process}.npz", refusal=refusal)


if __name__ == "__main__":
    hasty = compiling.compiler_options
    compiling.compiler_options = lambda effort=None: hasty(compiling.Effort.LEAST)
    if len(sys.argv) == 2:
        on_three_devices_until_killed(Path(sys.argv[1]))
    else:
        as_one_of_two(Path(sys.argv[1]), *map(int, sys.argv[2:]))
