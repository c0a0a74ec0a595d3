"""Stores what a release computes for a wide set of models. Never run it with later code: add a release instead.

With that commit checked out in RELEASED, from the root of this repository:

    PYTHONPATH=RELEASED:. python -P tests/released/make_computed.py COMMIT [PATTERN]

The pattern picks models by name. What the release refuses or fails at is left out.
"""

import json
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from tests.conformance.cases import make_case
from tests.conformance.questions import QUESTIONS
from tests.conformance.specimens import SPECIMENS

FOLDER = Path(__file__).with_name("computed")
ASKED = (
    *("coef", "se", "dispersion", "loglik", "aic", "deviance", "null_deviance", "predict link", "predict"),
    *("residuals deviance", "leverage", "covariance HC0"),
)


def models():
    """The choices of each model, by a name."""
    for name, specimen in SPECIMENS.items():
        yield f"{name}, weighted", (f"family {name}", "weights", "offset")
        if specimen.second:
            yield f"{name}, modelled", (f"family {name}", "modelled")


def digest(values):
    """A few numbers that change if any of the values does."""
    values = np.asarray(values, float).ravel()
    mixed = values @ (2 + np.sin(np.arange(len(values))))
    return [float(f"{x:.10g}") for x in (values[0], mixed, np.abs(values).sum())]


def computed(choices):
    answers = {}
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        case = make_case(choices)
        fit = case.fit()
        for name in ASKED:
            with suppress(Exception):
                answers[name] = digest(QUESTIONS[name].ask(fit, case))
    return answers


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    chosen = [(name, choices) for name, choices in models() if re.search("".join(sys.argv[2:]), name)]
    lines = [f"{json.dumps(name)}: {json.dumps(found)}" for name, choices in chosen if (found := computed(choices))]
    (FOLDER / f"{sys.argv[1]}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
