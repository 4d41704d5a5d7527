"""Independent tasks on one shared object, here or on an executor."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Generic, Protocol, TypeAlias

from pymc_demf.parallel.runners import Cluster
from pymc_demf.parallel.shipment import Item, Result, Shared, Shipment

# Results wait here until their turn, so only this many tasks are out at once on a plain executor.
_WINDOW = 32


class DaskClient(Protocol):
    """A `distributed.Client`, named without importing Dask."""

    def nthreads(self) -> dict[str, int]: ...


Executor: TypeAlias = futures.Executor | DaskClient


@dataclass(frozen=True)
class Workers(Generic[Shared]):
    """Runs tasks that all read `shared`. Without `submit`, they run in the calling thread."""

    shared: Shared
    submit: Callable | None = None  # (function, item) → a future
    window: Callable[[], int] = lambda: _WINDOW  # how many tasks may be out now
    here: bool = False  # whether they are threads on cores that the caller could use as well

    def map(
        self, function: Callable[[Shared, Item], Result], items: Iterable[Item]
    ) -> Iterator[Result]:
        """`function(shared, item)` for each item, in their order. The function must pickle."""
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


def check_executor(executor: Executor | None) -> None:
    """Refuse anything but None, an Executor or a Dask client."""
    is_dask = "distributed" in sys.modules and isinstance(
        executor, sys.modules["distributed"].Client
    )
    if not (executor is None or isinstance(executor, futures.Executor) or is_dask):
        raise TypeError(
            "`executor` must be a distributed.Client or a concurrent.futures.Executor, not "
            f"{type(executor).__name__}. For a Dask cluster, pass cluster.get_client()."
        )


def cluster_of(executor: Executor | None) -> Cluster | None:
    """The executor's cluster, if it is a Dask client."""
    check_executor(executor)
    if executor is None or isinstance(executor, futures.Executor):
        return None
    from pymc_demf.parallel.dask_runner import DaskRunner

    return DaskRunner(executor)


@contextmanager
def workers_on(
    executor: Executor | None, shared: Shared, threads: int = 1
) -> Iterator[Workers[Shared]]:
    """The executor's workers, each of which has `shared`. Without one, so many `threads`."""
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
        call = Shipment(shared).call
        yield Workers(shared, lambda function, item: executor.submit(call, function, item))
    else:
        from pymc_demf.parallel.cluster import delivered

        with delivered(executor, Shipment(shared)) as submit:
            yield Workers(shared, submit, lambda: max(2 * sum(executor.nthreads().values()), 4))
