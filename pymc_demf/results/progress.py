"""The progress bars and the logger of long computations."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from numba.core import event
from rich import progress as bars
from rich.console import Console

# A child of PyMC's logger, so that one setting governs both.
log = logging.getLogger("pymc.demf")


class Progress:
    """A progress display for a long computation, with one bar for each of its stages."""

    def __init__(self, display: bars.Progress) -> None:
        self._display = display

    def stage(self, title: str, total: int | None = None) -> None:
        """Mark earlier stages as finished, and start a bar of `total` steps (None if unknown)."""
        for task in self._display.tasks:
            self._display.update(task.id, total=task.completed)
        self._task = self._display.add_task(title, total=total)

    def advance(self, count: int = 1) -> None:
        """Advance the current stage's bar by `count` steps."""
        self._display.advance(self._task, count)


class _WhileCompiling(event.Listener):
    """A listener to Numba, which adds a line to the `display` for as long as code is compiled."""

    def __init__(self, display: bars.Progress) -> None:
        self._display, self._depth = display, 0

    def on_start(self, started: event.Event) -> None:
        if not self._depth:
            self._task = self._display.add_task("Compiling, for the first use only", total=None)
        self._depth += 1

    def on_end(self, ended: event.Event) -> None:
        if self._depth == 1:
            self._display.remove_task(self._task)
        self._depth = max(self._depth - 1, 0)


@contextmanager
def show_progress(show: bool) -> Iterator[Progress]:
    """Yield a `Progress` display, whose bars are drawn only if `show` is true."""
    text, bar = bars.Progress.get_default_columns()[:2]
    columns = text, bar, bars.MofNCompleteColumn(), bars.TimeElapsedColumn()
    display = bars.Progress(*columns, console=Console(), disable=not show, refresh_per_second=2)
    listening = event.install_listener("numba:compile", _WhileCompiling(display))
    # Older versions of Rich print an empty line even for a display that is disabled.
    with display if show else nullcontext(), listening if show else nullcontext():
        yield Progress(display)
