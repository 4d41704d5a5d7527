"""Interfaces for running tasks that depend on each other, and whose results stay on the workers."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeAlias

from pymc_demf.linalg import threads
from pymc_demf.parallel.shipment import Item, Result

Handle: TypeAlias = Any
"""A plain value, or a runner's future that refers to the result of a task."""


class Runner(Protocol):
    """An executor of functions whose arguments are plain values or the results of earlier tasks."""

    is_here: bool
    """Whether each task runs immediately and only once, and so may overwrite its arguments."""

    def submit(self, worker: str | None, function: Callable, *arguments: Handle) -> Handle:
        """Start `function(*arguments)`, on `worker` if possible, and return the result's handle."""

    def wait(self, handles: list[Handle]) -> None:
        """Wait until the tasks behind the handles have finished."""

    def gather(self, handles: list[Handle]) -> list[Handle]:
        """Wait for the tasks behind the handles, and return their results."""

    def map_concurrently(
        self, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> list[Result]:
        """Return `function` applied to each item, where `function` itself submits tasks.

        The tasks of different items may run at the same time.
        """


class Cluster(Runner, Protocol):
    """A `Runner` on remote workers, which may join or leave at any time."""

    def capacities(self, patience: float = 0) -> Iterator[tuple[list[str], float]]:
        """Yield the worker's address for each thread, and the bytes that every thread can hold.

        The cluster's current state is yielded at least once, and repeatedly for `patience` seconds.
        """


class Here:
    """A `Runner` that runs each task immediately in this process; its handles are plain values."""

    is_here = True

    def submit(self, worker: str | None, function: Callable, *arguments: Handle) -> Handle:
        return function(*arguments)

    def wait(self, handles: list[Handle]) -> None:
        """Return immediately, since each task finished when it was submitted."""

    def gather(self, handles: list[Handle]) -> list[Handle]:
        return handles

    def map_concurrently(
        self, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> list[Result]:
        return threads.map_concurrently(function, items)
