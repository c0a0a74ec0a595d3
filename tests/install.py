"""Installs glmjax from a wheel and from its git URL, with no extras, and uses it outside the checkout.

Run it with `make test-install`. It downloads the dependencies, so it is no part of the suite.
"""

import subprocess
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
JOB = """
import sys
from importlib.resources import files

import jax.numpy as jnp
import glmjax as gj

assert gj.__file__.startswith(sys.prefix) and files("glmjax").joinpath("py.typed").is_file()
assert all(len(gj.datasets.load(name)) for name in sys.argv[1:])


@gj.family(support="positive", links={"mean": "log"})
def exponential(y, mean):
    return -jnp.log(mean) - y / mean


fit = gj.glm("weeks ~ log_wbc", gj.datasets.load("leukemia"), exponential)
print(fit.summary())
# Dobson and Barnett's estimates.
assert fit.converged and abs(fit.coef - jnp.array([8.4775, -1.1093])).max() < 1e-4

needs = {"plot": fit.plot_curve, "symbolic": lambda: gj.derive(exponential)}
for extra, call in (needs | {"sklearn": lambda: __import__("glmjax.estimators")}).items():
    try:
        call()
    except ImportError as error:
        assert f"[{extra}]" in str(error), error
    else:
        raise AssertionError(f"No error names the extra {extra}.")
"""


def main():
    data_sets = [path.stem for path in ROOT.glob("glmjax/datasets/*.csv")]
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True).strip()
    with tempfile.TemporaryDirectory() as folder:
        venv.create(Path(folder, "venv"), with_pip=True)

        def python(*arguments):
            subprocess.run([Path(folder, "venv/bin/python"), "-I", *arguments], cwd=folder, check=True)

        python("-m", "pip", "wheel", "--quiet", "--no-deps", ROOT)
        for source in (*Path(folder).glob("glmjax-*.whl"), f"git+{ROOT.as_uri()}@{commit}"):
            python("-m", "pip", "install", "--quiet", "--no-compile", source)
            python("-c", JOB, *data_sets)
            python("-m", "pip", "uninstall", "--quiet", "--yes", "glmjax")
            print(f"{source} works.")


if __name__ == "__main__":
    main()
