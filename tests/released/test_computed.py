"""Today's answers are those of each release, but where a fault was mended. See make_computed.py."""

import json
import os
import re

import numpy as np
import pytest

from tests.released.make_computed import FOLDER, computed, models

STORED = {path.stem: json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))}

# The release, the model and the question, as a pattern, with the fault that its answer showed.
MENDED = {
    r"92041df ((gaussian|gamma|inverse_gaussian|tweedie_known|backward_gamma), modelled|"
    r"(student_t|tweedie|gumbel|zero_gamma), \w+): .*deviance": "An eager run took the parameters in sorted order.",
    r"\w+ saturating, \w+: (se|dispersion|.*deviance|leverage|predict link)": "Only one parameter of the mean counted.",
    r"\w+ dosed, .*": "A power of a dose of 0 had no derivatives, so the fit stalled at its start.",
}
# As in tests/conformance, the quick run takes a part.
MODELS = list(models())[:: 1 if "CONFORMANCE" in os.environ else 5]


def differences(name, today):
    for release, answers in STORED.items():
        for question, then in answers.get(name, {}).items():
            now = today.get(question, [np.inf] * len(then))
            if not np.allclose(now, then, rtol=1e-6, atol=1e-7 * np.nan_to_num(then[-1]), equal_nan=True):
                yield f"{release} {name}: {question}", now, then


@pytest.mark.parametrize(("name", "choices"), MODELS)
def test_a_model_gives_what_it_gave(name, choices):
    assert name in STORED["92041df"]
    found = differences(name, computed(choices))
    assert not [each for each in found if not any(re.fullmatch(pattern, each[0]) for pattern in MENDED)]
