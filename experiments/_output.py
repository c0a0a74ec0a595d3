"""Where the experiments' pictures go."""

from pathlib import Path

from matplotlib.figure import Figure

FIGURES = Path(__file__).parent / "figures"


def save(figure: Figure, name: str) -> Path:
    """Write the picture to figures/NAME.png, and close it."""
    from matplotlib import pyplot

    FIGURES.mkdir(exist_ok=True)
    path = FIGURES / f"{name}.png"
    figure.savefig(path, dpi=110, bbox_inches="tight")
    pyplot.close(figure)
    print(f"Picture: {path}")
    return path
