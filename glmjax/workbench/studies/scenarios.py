"""The grid of a study is a list of scenarios, each with its own random stream."""

import hashlib
import inspect
import itertools
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import numpy as np

from glmjax.errors import InputError, unknown_choice
from glmjax.likelihood.family import Family


def label(value: Any) -> Any:
    """Return a scenario's value as numbers, text and tuples, which are the same in every process."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return tuple(map(label, value))
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Real):
        return float(value)
    if isinstance(value, Family):
        return repr(value)
    if inspect.isroutine(value) or (callable(value) and hasattr(value, "__name__")):
        return value.__name__
    raise InputError(
        f"A scenario's values are numbers, text, arrays, families or named functions, not {type(value).__name__}. "
        "Put a name for it in the grid, and look that up in generate."
    )


def _canonical(value: Any) -> Any:
    """Write whole floats as integers, so that 25 and 25.0 are one scenario."""
    if isinstance(value, tuple):
        return list(map(_canonical, value))
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _text(value: Any) -> str:
    return json.dumps(_canonical(label(value)))


@dataclass(frozen=True)
class Scenario:
    """A scenario is one point of the grid."""

    values: dict[str, Any]

    @property
    def labels(self) -> dict[str, Any]:
        return {name: label(value) for name, value in self.values.items()}

    @property
    def text(self) -> str:
        """The values as JSON, whatever their order."""
        return json.dumps({name: _canonical(value) for name, value in self.labels.items()}, sort_keys=True)

    def stream(self, seed: int) -> np.ndarray:
        """Return the data of the key that each replicate's index is folded into."""
        return np.frombuffer(hashlib.sha256(f"{seed} {self.text}".encode()).digest()[:8], ">u4").astype(np.uint32)

    def evaluate(self, given: Any, what: str) -> Any:
        """Evaluate a constant, or a function of some of the values by name, or of one dict of them all."""
        if not callable(given):
            return given
        parameters = inspect.signature(given).parameters.values()
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            return given(**self.values)
        named = {p.name: self.values[p.name] for p in parameters if p.name in self.values}
        missing = [p.name for p in parameters if p.name not in named and p.default is p.empty]
        if not missing:
            return given(**named)
        advice = f"{what} takes {missing[0]!r}, but the grid has {', '.join(self.values) or 'nothing'}."
        if len(parameters) > 1:
            raise InputError(advice)
        try:
            return given(dict(self.values))
        except (TypeError, KeyError) as error:
            raise InputError(advice) from error

    def __str__(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.labels.items())

    @property
    def place(self) -> str:
        """The words that name the scenario, to end a clause of a message."""
        return f" at {self}" if self.values else ""


def _choices(name: str, values: Any) -> list[Any]:
    listed = isinstance(values, Iterable) and not isinstance(values, str | Mapping) and getattr(values, "ndim", 1) > 0
    if not listed or not (values := list(values)):
        raise InputError(f"grid[{name!r}] must list one value or more, as in grid={{'n': [25, 100]}}.")
    return values


def read_grid(grid: Any, reserved: Iterable[str]) -> list[Scenario]:
    """Return every combination of a dict of lists, or each dict of a list."""
    if grid is None:
        points: Sequence[Any] = [{}]
    elif isinstance(grid, Mapping):
        points = [dict(zip(grid, row)) for row in itertools.product(*map(_choices, grid, grid.values()))]
    else:
        points = grid if isinstance(grid, Sequence) else []
    if not points or not all(isinstance(point, Mapping) and set(point) == set(points[0]) for point in points):
        raise InputError("grid is a dict of lists, such as {'n': [25, 100]}, or a list of dicts with the same names.")
    for name in points[0]:
        if not isinstance(name, str) or name in reserved:
            raise InputError(f"The grid cannot use the name {name!r}: it must be text, and no column of the results.")
    scenarios: dict[str, Scenario] = {}
    for point in points:
        scenario = Scenario({name: v.item() if isinstance(v, np.generic) else v for name, v in point.items()})
        if scenarios.setdefault(scenario.text, scenario) is not scenario:
            raise InputError(f"The grid has {scenario} twice, which would give the same draws twice. Name them apart.")
    return list(scenarios.values())


def find(scenarios: Sequence[Scenario], wanted: Mapping[str, Any]) -> int:
    """Return the position of the one scenario with these values."""
    for name in wanted:
        if name not in scenarios[0].values:
            raise unknown_choice("name in the grid", name, scenarios[0].values)
    found = [
        position
        for position, scenario in enumerate(scenarios)
        if all(_text(scenario.values[name]) == _text(value) for name, value in wanted.items())
    ]
    if len(found) != 1:
        example = scenarios[found[0] if found else 0]
        raise InputError(f"{len(found)} scenarios match. Name one by its values, such as {example}.")
    return found[0]
