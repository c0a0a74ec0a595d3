"""Where the experiments' pictures go: into the manual's gallery."""

from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

FIGURES = Path(__file__).parents[1] / "docs" / "gallery"


def save(figure: Figure, name: str) -> Path:
    """Write the picture to docs/gallery/NAME.png, and close it."""
    from matplotlib import pyplot

    FIGURES.mkdir(exist_ok=True)
    path = FIGURES / f"{name}.png"
    figure.savefig(path, dpi=110, bbox_inches="tight")
    # A palette makes it small enough to commit.
    Image.open(path).convert("RGB").quantize(dither=Image.Dither.NONE).save(path, optimize=True)
    pyplot.close(figure)
    print(f"Picture: {path}")
    return path
