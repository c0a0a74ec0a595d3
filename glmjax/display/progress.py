"""The progress bar, which shows only where someone is watching, and only for long work."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax

_QUIET_SECONDS = 2.0
_SECONDS_BETWEEN_TICKS = 0.5


def _watched() -> bool:
    terminal = getattr(sys.stderr, "isatty", lambda: False)()
    return (terminal or "ipykernel" in sys.modules) and jax.process_index() == 0


@contextmanager
def progress_bar(total: int | None, unit: str | None) -> Iterator[Callable[[int], object]]:
    """Give a function to call with each number of units finished. With no unit nothing is shown.

    With no total, `unit` says what is being done, and is shown with the time that it has taken.
    """
    if unit is None or not _watched():
        yield lambda count: None
        return
    from tqdm import tqdm

    layout = unit + ": {elapsed}" if total is None else None
    bar = tqdm(
        total=total, unit=f" {unit}", unit_scale=True, bar_format=layout, miniters=0, delay=_QUIET_SECONDS, leave=False
    )
    finished, lock = threading.Event(), threading.Lock()

    def advance(count: int) -> None:
        with lock:
            bar.update(count)

    def tick() -> None:
        # Nothing is finished while JAX compiles, so the clock needs a thread of its own.
        while not finished.wait(_SECONDS_BETWEEN_TICKS):
            advance(0)

    clock = threading.Thread(target=tick, daemon=True)
    with bar:
        clock.start()
        try:
            yield advance
        finally:
            finished.set()
            clock.join()
