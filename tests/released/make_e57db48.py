"""Stores what commit e57db48 can write and 94fd274 could not. Never run it with later code: add a folder instead.

With that commit checked out in RELEASED, from the root of this repository:

    PYTHONPATH=RELEASED:. python -P tests/released/make_e57db48.py
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import glmjax as gj
from tests.released.examples import FRAME, NEW, NEW_X, X

FOLDER = Path(__file__).with_name("e57db48")

_ROWS = np.arange(900)
# About the smallest data whose factor is kept as its codes.
SITES = pd.DataFrame({"site": [f"s{row % 340}" for row in _ROWS], "x": np.sin(_ROWS * 1.7), "count": 1 + _ROWS * 7 % 6})
NEW_DATA = {
    "ordinal": NEW,
    "multinomial": NEW,
    "long_factor": SITES.iloc[[0, 7, 339]].assign(x=[-0.5, 0.1, 0.7]),
    "lasso": NEW,
    "frequencies": NEW,
    "hurdle": NEW,
    "mixture": NEW_X,
    "tweedie": NEW_X,
    "jeffreys": NEW_X,
    "penalty_function": NEW_X,
}


def quartic(coef):
    """A penalty that is not quadratic, and so is stored by name. A pickle names it, so it must stay here."""
    return (coef**4).sum()


def answers_of(fit, name):
    """What is asked of a fit, both before it is stored and after it is opened."""
    kind = "probabilities" if name in ("ordinal", "multinomial") else "mean"
    answers = {"coef": fit.coef, "loglik": fit.loglik, "nobs": fit.nobs, "new": fit.predict(NEW_DATA[name], kind)}
    return answers if name == "lasso" else answers | {"se": fit.se}


def main():
    FOLDER.mkdir()
    families, poisson = gj.families, gj.families.poisson()
    grades = pd.Categorical.from_codes(FRAME["count"] // 2 % 3, ["low", "middle", "high"], ordered=True)
    frame, formula = FRAME.assign(grade=grades), "count ~ x + z + group"
    two_peaks = FRAME["z"] + 6 * (FRAME["group"] == "a")
    fits = {
        "ordinal": gj.glm("grade ~ x + group", frame, families.ordinal()),
        "multinomial": gj.glm("group ~ x + z", frame, families.categorical()),
        "long_factor": gj.glm("count ~ x + site", SITES, poisson),
        "lasso": gj.glm(formula, frame, poisson, penalty=gj.ElasticNet(0.1, 0.9, {"x": 0.5})),
        "frequencies": gj.glm("count ~ x + group", frame, poisson, frequencies="exposure"),
        "hurdle": gj.glm("count ~ x", frame, families.hurdle(poisson), formulas={"zero": "~ z"}),
        "mixture": gj.fit(families.mixture(families.gaussian(), families.gaussian()), X, two_peaks),
        "tweedie": gj.fit(families.tweedie(1.5), X, FRAME["count"] * FRAME["time"]),
        "jeffreys": gj.fit(families.binomial(), X, FRAME["event"], penalty="jeffreys"),
        "penalty_function": gj.fit(poisson, X, FRAME["count"], penalty=quartic),
    }
    answers = {name: answers_of(fit, name) for name, fit in fits.items()}
    path = gj.fit_path(poisson, formula, frame, strengths=5, folds=3)
    answers["path"] = {"coef": path.coef, "loss": path.loss, "best": path.best_index, "new": path[3].predict(NEW)}
    answers["headings"] = {name: str(fit.summary()).split("\n\n")[0] for name, fit in fits.items()}
    for name, value in (fits | {"path": path}).items():
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(value))
    (FOLDER / "answers.json").write_text(json.dumps(answers, default=lambda values: np.asarray(values).tolist()))


if __name__ == "__main__":
    # So that the pickles name this module, and not __main__.
    from tests.released import make_e57db48

    make_e57db48.main()
