"""What all plots share."""

from typing import Any

from glmjax.errors import import_extra


def pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot")


def own_axes_unless(ax: Any) -> Any:
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def marker(index: int) -> str:
    """Shapes keep curves apart where they coincide, or lose their colour in print."""
    shapes = "osD^vP*X"
    return shapes[index % len(shapes)]
