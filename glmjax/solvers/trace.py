"""The record of a solver's iterates."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from glmjax.backend import xp
from glmjax.solvers.iterate import Iterate
from glmjax.solvers.methods import Method

_PRINTED_ROWS = 60


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Trace:
    """The iterates of a fit, one a row, with the start first. It prints as a table.

    Without safeguards, a step that left the range where the log-likelihood is finite is kept as a last row. In a batch
    or under a JAX transformation, rows of NaN fill the trace up to its fixed length.

    Attributes:
        coef: the coefficients.
        loglik: the log-likelihood, less any penalty.
        score: its gradient.
        information: the matrix that the method divides by: the expected information for Fisher scoring and IRLS, and
            otherwise the observed.
        step_size: the share of the full step that led to the row, and 0 at the start.
        names: the names of the coefficients.

    Examples:
        >>> fit = gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5], start=[0.5], trace=True)
        >>> np.asarray(fit.trace.coef)[:3, 0].round(3)
        array([0.5  , 1.32 , 1.121])
    """

    coef: Any
    loglik: Any
    score: Any
    information: Any
    step_size: Any
    names: tuple[str, ...] = field(default=(), metadata={"static": True})

    @classmethod
    def empty(cls, rows: int, size: int) -> "Trace":
        """A trace with room for so many iterates of `size` coefficients."""
        shapes = {"coef": (size,), "loglik": (), "score": (size,), "information": (size, size), "step_size": ()}
        columns: dict[str, Any] = {name: xp.full((rows, *shape), xp.nan, float) for name, shape in shapes.items()}
        return cls(**columns)

    def record(self, wanted: Array, index: Array, at: Iterate, method: Method, step_size: Array | float) -> "Trace":
        """The trace with one row filled in, if that is wanted and there is room."""
        information = at.expected_information if method.scoring else at.observed_information
        row = Trace(at.coef, at.loglik, at.score, information, xp.where(index == 0, 0, step_size))
        index = xp.where(wanted, index, len(self.loglik))
        return jax.tree.map(lambda column, value: column.at[index].set(value, mode="drop"), self, row)

    def extended(self, more: "Trace", first: Array) -> "Trace":
        """The trace with another written into it, from the row `first` on."""
        return jax.tree.map(lambda old, new: old.at[first + xp.arange(len(new))].set(new, mode="drop"), self, more)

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
