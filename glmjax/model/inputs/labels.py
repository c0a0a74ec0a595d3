"""The names and notes that go with a model but take no part in its arithmetic."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from glmjax.model.layout import Layout


@dataclass(frozen=True)
class UnopenedEncoder:
    """A stored encoder that could not be unpickled, with the error that says why."""

    pickled: bytes
    cause: str


@dataclass(frozen=True, eq=False)
class Labels:
    """The names of a model's response, rows and columns.

    `columns` names each parameter's design columns. `rows` are the kept rows' positions in a data frame.

    `encoder` turns new data into designs, offsets and known values, each a dict by name. `table` holds
    the frame's columns, and `frame_rows` is its length, which a pickle keeps although it leaves out the table.
    `index` labels the rows of the frame or arrays as they were given, if any was a pandas object.
    """

    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    response: str = "y"
    formula: str | None = None
    notes: tuple[str, ...] = ()
    rows: np.ndarray | None = None
    encoder: Any = None
    table: Any = None
    frame_rows: int | None = None
    index: Any = None

    def coefficient_names(self, layout: Layout) -> tuple[str, ...]:
        """The first design's columns go by their own names, others by "parameter:column", constants by parameter."""
        names: list[str] = []
        for j, (parameter, width) in enumerate(zip(layout.parameters, layout.widths)):
            columns = (
                [parameter] if layout.constant[j] else self.columns.get(parameter) or map("x{}".format, range(width))
            )
            names += columns if layout.constant[j] or j == layout.primary else [f"{parameter}:{x}" for x in columns]
        clashes = [j for j, name in enumerate(layout.parameters) if layout.constant[j] and names.count(name) > 1]
        for j in clashes:
            names[layout.slices[j].start] = f"{layout.parameters[j]}:Intercept"
        return tuple(names)


NO_LABELS = Labels()
