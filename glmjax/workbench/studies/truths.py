"""Matches the true values to what each analysis estimates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glmjax.errors import InputError, unknown_choice
from glmjax.model.inputs.arrays import as_numbers
from glmjax.workbench.studies.execution.analyses import Output
from glmjax.workbench.studies.scenarios import Scenario


def read_truth(truth: Any, scenario: Scenario, outputs: Sequence[Output]) -> dict[str, np.ndarray]:
    """Return a vector of true values for each output, with NaN where no truth is given."""
    truth = scenario.evaluate(truth, "truth")
    # Beside a fit, a plain array is some other statistic, which has a truth only if it is named.
    estimates = [output for output in outputs if not output.is_plain] or outputs
    analyses = {name for output in outputs for name in (output.name, output.analysis)}
    if isinstance(truth, Mapping) and truth and set(truth) <= analyses:
        given = {}
        for output in outputs:
            if output.name in truth:
                given[output.name] = truth[output.name]
            elif output in estimates and output.analysis in truth:
                given[output.name] = truth[output.analysis]
            elif not output.is_plain:
                raise InputError(f"truth has nothing for the analysis {output.name!r}. Give its values, or None.")
    else:
        given = {output.name: truth for output in estimates}
    given = {name: scenario.evaluate(value, "truth") for name, value in given.items()}
    coefficients = dict.fromkeys(name for output in outputs for name in output.coefficients)
    for name in (name for value in given.values() if isinstance(value, Mapping) for name in value):
        if name not in coefficients:
            raise unknown_choice("name in truth", name, [*coefficients, *(output.name for output in outputs)])
    return {output.name: _vector(given.get(output.name), output, scenario) for output in outputs}


def _vector(truth: Any, output: Output, scenario: Scenario) -> np.ndarray:
    names = output.coefficients
    if truth is None:
        return np.full(len(names), np.nan)
    if hasattr(truth, "keys") and (isinstance(truth, Mapping) or set(names) <= set(truth.keys())):
        if missing := [name for name in names if name not in truth]:
            raise InputError(f"truth has no value for {missing[0]!r} of {output.name!r}. Give one, or NaN for none.")
        truth = [truth[name] for name in names]
    vector = np.array(as_numbers(truth, "truth"), float).ravel()
    if len(vector) != len(names):
        raise InputError(
            f"truth has {len(vector)} values{scenario.place}, but {output.name!r} has {len(names)} coefficients: "
            f"{', '.join(names)}. Give one for each. A dict can give them by analysis, or by coefficient."
        )
    return vector
