"""Interfaces for running tasks that depend on each other, and whose results stay on the workers."""

from collections.abc import Callable, Sequence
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
        """Start `function(*arguments)`, on the worker with the address `worker` if possible.

        Return a future for the result, or the result itself if tasks run in this process. Arguments
        may be plain values or the futures of earlier tasks.
        """

    def wait(self, handles: list[Handle]) -> None:
        """Wait until the tasks whose futures are `handles` have finished."""

    def gather(self, handles: list[Handle]) -> list[Handle]:
        """Wait for the tasks whose futures are `handles`, and return their results in order."""

    def map_concurrently(
        self, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> list[Result]:
        """Return `[function(x) for x in items]`, for a `function` that submits tasks to workers.

        The tasks submitted for different items may run at the same time.
        """


class Cluster(Runner, Protocol):
    """A `Runner` on remote workers, which may join or leave at any time."""

    def capacity(self) -> tuple[list[str], float]:
        """Return the cluster's workers now, as the pair (addresses, bytes).

        `addresses` lists each worker once for each of its threads, and `bytes` is the smallest
        memory for results that any thread has. If there is no worker, this asks for one and waits.
        """

    @property
    def most_workers(self) -> float:
        """The number of workers that the cluster is known to be able to grow to, or else zero."""

    def grow_to(self, count: int, patience: float) -> bool:
        """Ask for `count` workers, wait for them, and return whether they came.

        Unless `most_workers` allows that many, the wait ends after `patience` seconds.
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
