"""Progress bars, and the logger."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

# A child of PyMC's logger, so that one setting governs both.
log = logging.getLogger("pymc.demf")


class Steps:
    """Progress through the stages of a long computation."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def stage(self, title: str, total: int | None = None) -> None:
        for task in self._progress.tasks:
            self._progress.update(task.id, total=task.completed)
        self._task = self._progress.add_task(title, total=total)

    def advance(self, count: int = 1) -> None:
        self._progress.advance(self._task, count)


@contextmanager
def progress(show: bool) -> Iterator[Steps]:
    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(), disable=not show, refresh_per_second=2) as bars:
        yield Steps(bars)
