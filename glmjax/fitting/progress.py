"""A progress bar that shows only where someone is watching, and only for long work."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax

_QUIET_SECONDS = 2.0


def _watched() -> bool:
    terminal = getattr(sys.stderr, "isatty", lambda: False)()
    return (terminal or "ipykernel" in sys.modules) and jax.process_index() == 0


@contextmanager
def progress_bar(total: int, unit: str | None) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with each number of units finished. With no unit nothing is shown."""
    if unit is None or not _watched():
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=f" {unit}", unit_scale=True, delay=_QUIET_SECONDS, leave=False) as bar:
        yield bar.update
