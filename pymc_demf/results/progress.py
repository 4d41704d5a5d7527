"""Progress bars, and the logger."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

# A child of PyMC's logger, so that one setting governs both.
log = logging.getLogger("pymc.demf")


class Progress:
    """Progress through the stages of a long computation, each with a bar of its own."""

    def __init__(self, display: bars.Progress) -> None:
        self._display = display

    def stage(self, title: str, total: int | None = None) -> None:
        """Finish the present stage, and begin one of `total` steps."""
        for task in self._display.tasks:
            self._display.update(task.id, total=task.completed)
        self._task = self._display.add_task(title, total=total)

    def advance(self, count: int = 1) -> None:
        self._display.advance(self._task, count)


@contextmanager
def show_progress(show: bool) -> Iterator[Progress]:
    """A `Progress` that draws its bars if `show` is set."""
    text, bar = bars.Progress.get_default_columns()[:2]
    columns = text, bar, bars.MofNCompleteColumn(), bars.TimeElapsedColumn()
    with bars.Progress(
        *columns, console=Console(), disable=not show, refresh_per_second=2
    ) as display:
        yield Progress(display)
