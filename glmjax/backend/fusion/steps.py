"""A traced program as a flat list of steps, which can be run in another order."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from glmjax.jaxtools.program import Program
from glmjax.jaxtools.replaying import CALLS, callee, run_program


@dataclass(eq=False)
class Cell:
    """The place of one array. A constant has its value from the start, and any other once its step has run."""

    value: Any = None


class Step(NamedTuple):
    """One equation, with the cells that it reads and writes."""

    equation: Any
    inputs: list[Cell]
    outputs: list[Cell]

    @property
    def operands(self) -> list[Any]:
        """The values that it reads."""
        return [cell.value for cell in self.inputs]

    def store(self, results: Sequence[Any]) -> None:
        """Write its results."""
        for cell, value in zip(self.outputs, results):
            cell.value = value


def flattened(program: Program, arguments: Sequence[Any]) -> tuple[list[Step], list[Cell]]:
    """The steps that the program's results need, with every call written out, and the cells of those results."""
    steps: list[Step] = []

    def note(equation: Any, inputs: list[Cell]) -> list[Cell]:
        if equation.primitive.name in CALLS:
            return run_program(callee(equation), inputs, note, Cell)
        if choices := equation.params.get("branches_platforms"):
            own = next(j for j, platforms in enumerate(choices) if platforms is None or "cpu" in platforms)
            return run_program(equation.params["branches"][own], inputs[1:], note, Cell)
        steps.append(Step(equation, inputs, [Cell() for _ in equation.outvars]))
        return steps[-1].outputs

    results = run_program(program, list(map(Cell, arguments)), note, Cell)
    needed, kept = set(results), []
    for step in reversed(steps):
        if step.equation.effects or not needed.isdisjoint(step.outputs):
            kept.append(step)
            needed.update(step.inputs)
    return kept[::-1], results


def stages(steps: list[Step], waits: Callable[[Step], bool]) -> Iterator[tuple[list[Step], list[Step]]]:
    """Put off the steps that wait for as long as any other can run. Yield those others and then them, in turns."""
    ready_at: dict[Cell, int] = {}
    turns: dict[int, tuple[list[Step], list[Step]]] = {}
    for step in steps:
        turn, is_late = max((ready_at.get(cell, 0) for cell in step.inputs), default=0), waits(step)
        early, late = turns.setdefault(turn, ([], []))
        (late if is_late else early).append(step)
        ready_at.update(dict.fromkeys(step.outputs, turn + is_late))
    return (turns[turn] for turn in sorted(turns))
