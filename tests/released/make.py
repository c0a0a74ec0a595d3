"""Stores objects as glmjax 0.1.0 (commit 94fd274) writes them. Never run it with later code: add a folder instead.

With that commit checked out in RELEASED, from the root of this repository:

    PYTHONPATH=RELEASED:. python -P tests/released/make.py
"""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import glmjax as gj
from tests.released import examples
from tests.released.examples import FRAME, NEW, NEW_X, X

FOLDER = Path(__file__).with_name("0.1.0")


def main():
    FOLDER.mkdir()
    poisson, counts = gj.families.poisson(), FRAME["count"].to_numpy()
    lifetimes = gj.families.censored(gj.families.weibull())
    fits = {
        "array": gj.fit(poisson, X, counts, trace=True),
        "ridge": gj.fit(poisson, X, counts, penalty=lambda coef: 3 * jnp.sum(coef**2)),
        "batch": gj.fit_many(poisson, X, np.stack([counts, counts[::-1], counts + 1])),
        "own_family": gj.fit(examples.waiting, X, FRAME["time"]),
        "censored": gj.fit(lifetimes, X, FRAME["time"], known={"event": FRAME["event"]}),
        "formula": gj.glm("count ~ x * group + I(z**2) + offset(log(exposure))", FRAME, poisson),
        "splines": gj.glm("count ~ bs(x, df=4) + ns(z, df=2) + poly(time, 2) + factor(exposure)", FRAME, poisson),
    }
    answers = {"draws": examples.draws() | {"simulate": fits["array"].simulate(jax.random.key(5))}}
    for name, fit in fits.items():
        new = NEW if name in ("formula", "splines") else NEW_X
        answers[name] = {"names": fit.names, "coef": fit.coef, "se": fit.se, "link": fit.predict(new, "link")}
    study, bootstrap = examples.study(64), gj.bootstrap(fits["array"], reps=32, seed=2)
    answers["study"] = {name: study.estimates(name).coef for name in ("fit", "normal", "uniform")}
    answers["bootstrap"] = {"coef": bootstrap.coef, "studentized": bootstrap.confint(0.8, "studentized")}
    examples.study(32, FOLDER / "checkpoint")
    for name, value in (fits | {"study": study, "bootstrap": bootstrap}).items():
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(value))
    (FOLDER / "answers.json").write_text(json.dumps(answers, default=lambda values: np.asarray(values).tolist()))


if __name__ == "__main__":
    main()
