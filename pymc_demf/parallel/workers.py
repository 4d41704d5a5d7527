"""Independent tasks that read one shared object, run in this process or on an executor."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Generic, Protocol, TypeAlias, TypeVar

from pymc_demf.parallel.runners import Cluster
from pymc_demf.parallel.shipment import Broadcast, Item, Result, Shared

Part = TypeVar("Part")

# Results are held in memory until their turn, so an executor other than Dask is given at most this
# many tasks at once.
_WINDOW = 32


class DaskClient(Protocol):
    """The type of a `distributed.Client`, declared without importing Dask."""

    def nthreads(self) -> dict[str, int]:
        """Return the number of threads of each worker, by its address."""


Executor: TypeAlias = futures.Executor | DaskClient


@dataclass(frozen=True)
class Workers(Generic[Shared]):
    """A pool that runs independent tasks, all of which read the object `shared`.

    If `submit` is None, the tasks run one after another in the calling thread.
    """

    shared: Shared
    submit: Callable | None = None  # takes (function, item) and returns a future
    window: Callable[[], int] = lambda: _WINDOW  # returns how many tasks may be pending at once
    here: bool = False  # whether the workers are threads on cores that the caller can also use

    def map(
        self, function: Callable[[Shared, Item], Result], items: Iterable[Item]
    ) -> Iterator[Result]:
        """Yield `function(shared, item)` for each item in order, computed by this pool of workers.

        `shared` is the data that the pool gives to every task. The function must be picklable.
        Pending tasks are cancelled if the iteration ends early.
        """
        if self.submit is None:
            yield from (function(self.shared, item) for item in items)
            return
        waiting: deque[futures.Future[Result]] = deque()
        try:
            for item in items:
                waiting.append(self.submit(function, item))
                while len(waiting) >= self.window():
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            for future in waiting:
                future.cancel()

    def part(self, select: Callable[[Shared], Part]) -> "Workers[Part]":
        """Return a view of this worker pool whose tasks get `select(shared)` instead of `shared`.

        `shared` is the data that the pool gives to every task; it is not sent to the workers again.
        The function `select` must be picklable.
        """
        submit = self.submit
        on_part = submit and (lambda f, item: submit(partial(_on_part, select, f), item))
        return Workers(select(self.shared), on_part, self.window, self.here)


def _on_part(
    select: Callable[[Shared], Part],
    function: Callable[[Part, Item], Result],
    shared: Shared,
    item: Item,
) -> Result:
    """Return `function(select(shared), item)`."""
    return function(select(shared), item)


def check_executor(executor: Executor | None) -> None:
    """Raise TypeError unless `executor` is None, a `concurrent.futures` executor or Dask client."""
    is_dask = "distributed" in sys.modules and isinstance(
        executor, sys.modules["distributed"].Client
    )
    if not (executor is None or isinstance(executor, futures.Executor) or is_dask):
        raise TypeError(
            "`executor` must be a distributed.Client or a concurrent.futures.Executor, not "
            f"{type(executor).__name__}. For a Dask cluster, pass cluster.get_client()."
        )


def cluster_of(executor: Executor | None) -> Cluster | None:
    """Wrap a Dask client in a runner of tasks whose results stay on the workers for later tasks.

    Return None if `executor` is None or a `concurrent.futures` executor.
    """
    check_executor(executor)
    if executor is None or isinstance(executor, futures.Executor):
        return None
    from pymc_demf.parallel.dask_runner import DaskRunner

    return DaskRunner(executor)


@contextmanager
def workers_on(
    executor: Executor | None, shared: Shared, threads: int = 1
) -> Iterator[Workers[Shared]]:
    """Yield a pool whose `map(function, items)` runs each `function(shared, item)` on `executor`.

    If `executor` is None, the tasks run in this process, on the given number of `threads`.
    """
    check_executor(executor)
    if executor is None and threads > 1:
        with futures.ThreadPoolExecutor(threads) as pool:
            yield Workers(
                shared, lambda f, item: pool.submit(f, shared, item), lambda: 2 * threads + 2, True
            )
    elif executor is None:
        yield Workers(shared)
    elif isinstance(executor, futures.ThreadPoolExecutor):
        yield Workers(shared, lambda function, item: executor.submit(function, shared, item))
    elif isinstance(executor, futures.Executor):
        call = Broadcast(shared).call
        yield Workers(shared, lambda function, item: executor.submit(call, function, item))
    else:
        from pymc_demf.parallel.cluster import broadcast_to

        with broadcast_to(executor, Broadcast(shared)) as submit:
            yield Workers(shared, submit, lambda: max(2 * sum(executor.nthreads().values()), 4))
