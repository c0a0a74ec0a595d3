"""Draws the path of an elastic net."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from glmjax.display.figures import pyplot
from glmjax.errors import InputError

_MOST_NAMED = 10


def draw_path(strengths: np.ndarray, coef: np.ndarray, names: Sequence[str], loss: Any, se: Any, axes: Any) -> Any:
    """Draw each column of `coef` against the strength, naming the first to enter, and below them any loss."""
    count = 1 if loss is None else 2
    axes = pyplot().subplots(count, sharex=True, layout="constrained")[1] if axes is None else axes
    if len(panels := np.ravel(axes)) != count:
        raise InputError(f"This path is drawn on {count} axes, not {len(panels)}.")
    entered = np.flatnonzero(coef.any(0))
    entered = entered[np.argsort((coef[:, entered] != 0).argmax(0), kind="stable")]
    panels[0].plot(strengths, coef[:, entered[_MOST_NAMED:]], color="0.8", linewidth=0.7)
    for j in entered[:_MOST_NAMED]:
        panels[0].plot(strengths, coef[:, j], label=names[j])
    if len(entered):
        panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    panels[0].set(ylabel="coefficient")
    if loss is not None:
        loss = np.where(np.isfinite(loss), loss, np.nan)
        panels[1].fill_between(strengths, loss - se, loss + se, alpha=0.25, linewidth=0)
        panels[1].plot(strengths, loss)
        panels[1].set(ylabel="held-out loss ± 1 SE")
    for panel in panels:
        panel.set_xscale("log")
        panel.xaxis.set_inverted(True)
        if loss is not None and np.isfinite(loss).any():
            panel.axvline(strengths[np.nanargmin(loss)], color="0.3", linestyle=":")
    panels[-1].set(xlabel="strength")
    return axes
