"""Provides the axes and the styles that all plots share."""

from typing import Any

import numpy as np

from glmjax.errors import import_extra


def pyplot() -> Any:
    """Import Matplotlib's pyplot, or say how to install it."""
    return import_extra("matplotlib.pyplot", "plot")


def axes_or_new(ax: Any) -> Any:
    """Return the given axes, or those of a new figure."""
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def legend_above(ax: Any, title: str | None = None) -> Any:
    """Put the legend above the axes, since data and bands may fill every corner, and return the axes."""
    style = {"frameon": False, "fontsize": "small", "title_fontsize": "small", "columnspacing": 1}
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, title=title, **style)
    return ax


def point_style(count: int) -> dict[str, Any]:
    """Choose the style of a scatter plot's points, which get smaller and fainter as they get many."""
    crowding = np.clip(200 / max(count, 1), 0.01, 1)
    return {"s": 20 * crowding**0.4, "alpha": 0.75 * crowding**0.3, "linewidths": 0, "rasterized": count > 5000}


def marker(index: int) -> str:
    """Choose a curve's marker. Shapes keep curves apart where they coincide, or lose their colour in print."""
    shapes = "osD^vP*X"
    return shapes[index % len(shapes)]
