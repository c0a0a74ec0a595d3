"""The record of a solver's iterates."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax.solvers.steps import Iterate

_PRINTED_ROWS = 60


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Trace:
    """A row for each iterate, the start first. It prints as a table.

    `information` is the matrix that the method divides by: the expected one for Fisher scoring and IRLS, and
    otherwise the observed. `step_size` is the share of the full step that led to the row, and 0 at the start.
    Without safeguards, a step that left the range where the log-likelihood is finite is kept as a last row.
    In a batch or under a JAX transformation, rows of NaN fill it up to its fixed length.
    """

    coef: Any
    loglik: Any
    score: Any
    information: Any
    step_size: Any
    names: tuple[str, ...] = field(default=(), metadata={"static": True})

    @classmethod
    def empty(cls, rows: int, size: int) -> "Trace":
        shapes = ((size,), (), (size,), (size, size), ())
        return cls(*(jnp.full((rows, *shape), jnp.nan, float) for shape in shapes))  # type: ignore[arg-type]

    def record(self, index: Array, at: Iterate, scoring: bool, step_size: Array | float) -> "Trace":
        """With one row filled in. An index beyond the end changes nothing."""
        information = at.expected_information if scoring else at.observed_information
        row = Trace(at.coef, at.loglik, at.score, information, jnp.where(index == 0, 0, step_size))
        return jax.tree.map(lambda column, value: column.at[index].set(value, mode="drop"), self, row)

    def head(self, rows: int, names: tuple[str, ...]) -> "Trace":
        """The first rows, with names for the coefficients, and any failed step after them."""
        rows += int(np.isfinite(np.asarray(self.step_size)[rows : rows + 1]).sum())
        return replace(jax.tree.map(lambda column: jax.device_put(np.asarray(column)[:rows]), self), names=names)

    def __repr__(self) -> str:
        if np.ndim(self.loglik) != 1 or isinstance(self.loglik, jax.core.Tracer):
            return f"Trace(coef of shape {np.shape(self.coef)})"
        coef, score = np.asarray(self.coef), np.asarray(self.score)
        columns = dict(zip(self.names or [f"coef {j}" for j in range(coef.shape[1])], coef.T))
        columns["log-likelihood"] = np.asarray(self.loglik)
        if coef.shape[1] == 1:
            columns |= {"score": score[:, 0], "information": np.asarray(self.information)[:, 0, 0]}
        else:
            columns["max |score|"] = np.abs(score).max(axis=1)
        columns["step size"] = np.asarray(self.step_size)
        cells = [["iteration", *map(str, range(len(coef)))]]
        cells += [[name, *(f"{value:.8g}" for value in values)] for name, values in columns.items()]
        if len(coef) > _PRINTED_ROWS:
            cells = [[*column[: _PRINTED_ROWS - 9], "...", *column[-5:]] for column in cells]
        aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
        return "\n".join("  ".join(line) for line in zip(*aligned))
