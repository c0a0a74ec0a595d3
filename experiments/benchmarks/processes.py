"""What only a new process can show: the time to a first result, and peak memory."""

import os
import subprocess
import sys

from experiments.benchmarks.timing import Result, best_times, duration

SMALL = """
import numpy as np
random = np.random.default_rng(0)
X = random.normal(size=(200, 5))
y = 1.0 * (random.random(200) < 0.5)
"""
OURS = SMALL + "import glmjax as gj\nnp.asarray(gj.fit(gj.families.binomial(), X, y).se)"
THEIRS = SMALL + "import glmax\nnp.asarray(glmax.infer(glmax.fit(glmax.Binomial(), X, y)).se)"

# Linux only. Writing 5 to clear_refs resets the peak.
MEMORY = """
import glmjax as gj
from experiments.benchmarks.timing import simulate

def megabytes(field):
    return next(int(line.split()[1]) / 1024 for line in open("/proc/self/status") if line.startswith(field))

fit, family = gj.{function}, gj.families.poisson()
fit(family, *simulate("poisson", {warm_up}))
before = megabytes("VmRSS")
X, y = simulate("poisson", {shape})
with open("/proc/self/clear_refs", "w") as file:
    file.write("5")
fit(family, X, y)
print(megabytes("VmHWM") - before, X.nbytes / 2**20, y.nbytes / 2**20)
"""


def python(script):
    # Like its installed peers, glmjax has bytecode. It has no compiled code on disk.
    unset = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    return subprocess.run([sys.executable, "-c", script], env=environment, check=True, capture_output=True).stdout


def memory(function, warm_up, shape):
    return map(float, python(MEMORY.format(function=function, warm_up=warm_up, shape=shape)).split())


def run():
    times = best_times(5, ours=lambda: python(OURS), theirs=lambda: python(THEIRS))
    against = f"glmax {duration(times['theirs'])}"
    yield Result("new process to first result", duration(times["ours"]), against, times["theirs"] / times["ours"])
    if sys.platform != "linux":
        return
    peak, design, _ = memory("fit", (100, 20), (10_000_000, 20))
    print(f"Peak memory of one fit at 10,000,000 × 20, with the caller's copy: {peak / design:.2f} times X")
    for count in (10_000, 100_000):
        peak, design, responses = memory("fit_many", (1000, 200, 5), (count, 200, 5))
        print(f"Peak memory of {count:,} fits beyond their inputs: {peak - design - responses:.0f} MB")
