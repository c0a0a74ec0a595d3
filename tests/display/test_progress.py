"""Long work shows on a terminal, and nowhere else."""

import io
import sys
import time

import pytest

from glmjax.display import progress


@pytest.mark.parametrize("terminal", [True, False])
def test_the_clock_runs_while_nothing_is_finished(terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.01)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_TICKS", 0.01)
    with progress.progress_bar(None, "Fitting"):
        deadline = time.monotonic() + (10 if terminal else 0.2)
        while not screen.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
    assert "Fitting: 00:0" in screen.getvalue() if terminal else not screen.getvalue()
