"""Tasks that depend on each other, and whose results stay where they were made."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeAlias

from pymc_demf.linalg import threads
from pymc_demf.parallel.shipment import Item, Result

Handle: TypeAlias = Any
"""A value, or a runner's future of one."""


class Runner(Protocol):
    """Runs functions of plain values and of earlier results."""

    is_here: bool
    """Whether each task runs at once and only once, and so may spoil an argument."""

    def submit(self, worker: str | None, function: Callable, *arguments: Handle) -> Handle:
        """Run the function, if possible on that worker."""

    def wait(self, handles: list[Handle]) -> None: ...

    def gather(self, handles: list[Handle]) -> list[Handle]:
        """Their values."""

    def side_by_side(
        self, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> list[Result]:
        """Map a function that submits tasks, so that those of all the items can run at once."""


class Cluster(Runner, Protocol):
    """A runner on workers that may come and go."""

    def capacities(self, patience: float = 0) -> Iterator[tuple[list[str], float]]:
        """The worker of each thread, and the bytes that a thread can hold.

        They are given again and again, for `patience` seconds.
        """


class Here:
    """The `Runner` of this process."""

    is_here = True

    def submit(self, worker: str | None, function: Callable, *arguments: Handle) -> Handle:
        return function(*arguments)

    def wait(self, handles: list[Handle]) -> None:
        """They are done."""

    def gather(self, handles: list[Handle]) -> list[Handle]:
        return handles

    def side_by_side(
        self, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> list[Result]:
        return threads.side_by_side(function, items)
