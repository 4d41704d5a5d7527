"""The `Cluster` interface, implemented with Dask, which is imported only when a client is given.

All data are sent as the arguments of tasks, which the scheduler keeps. Dask can therefore recompute
any result that is lost with a worker.
"""

import logging
import time
import uuid
import warnings
from collections.abc import Callable, Sequence

import distributed
import numpy as np

from pymc_demf.memory import memory_limit
from pymc_demf.parallel.runners import Handle
from pymc_demf.parallel.shipment import Item, Result

# Dask spills results to disk beyond 0.6 of a worker's memory limit, and pauses a process beyond
# 0.8 of it. The last number is the bytes allowed for the imported libraries.
_RESULTS_SHARE, _PROCESS_SHARE, _LIBRARY_BYTES = 0.6, 0.75, 0.45 * 2**30
# An idle worker that stole a task would have to fetch a whole time partition for it. Dask never
# steals tasks whose keys have this prefix. Restricting a task strictly to its worker would also
# prevent stealing, but would not survive the loss of that worker.
_UNSTEALABLE_PREFIX = "split-shuffle"
# This many idle tasks, of this many seconds, exceed the work for which Dask adds a worker.
_TASKS_PER_THREAD, _PAUSE = 16, 0.5


class _Box:
    """A wrapper that reports a value's size to Dask, but hides its contents from Dask."""

    def __init__(self, value: Handle) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Callable, tuple[Handle]]:
        return _received, (self.value,)

    def __sizeof__(self) -> int:
        return _bytes_in(self.value)


def _received(value: Handle) -> _Box:
    """Wrap a newly unpickled value in a `_Box`, which shows Dask its size but not its contents.

    Any arrays in the value are first made aligned and writable.
    """
    return _Box(_writable(value))


def _writable(value: Handle) -> Handle:
    """Return the value with its arrays aligned and writable, including those in tuples and lists.

    Arrays arrive from Dask as views of a message, which may be unaligned or read-only.
    """
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))(map(_writable, value))
    return np.require(value, requirements=["A", "W"]) if isinstance(value, np.ndarray) else value


def _bytes_in(value: Handle) -> int:
    """Return the bytes of the arrays in nested tuples and lists, counting 8 for any other value."""
    if isinstance(value, tuple | list):
        return sum(map(_bytes_in, value))
    return value.nbytes if isinstance(value, np.ndarray) else 8


def _run(function: _Box, *arguments: _Box) -> _Box:
    """Return `function(*arguments)`, computed without NumPy's floating-point warnings.

    The function, each argument and the result are wrapped in a `_Box`, which hides its contents
    from Dask.
    """
    with np.errstate(all="ignore"):
        return _Box(function.value(*(x.value for x in arguments)))


class DaskRunner:
    """A `Cluster` that runs its tasks through a Dask client.

    Each task is sent to the worker that it names, and Dask moves it if that worker has gone.
    """

    is_here = False

    def __init__(self, client: distributed.Client) -> None:
        self._client = client

    def submit(self, worker: str | None, function: Callable, *arguments: Handle) -> Handle:
        boxes = [
            x if isinstance(x, distributed.Future) else _Box(x) for x in (function, *arguments)
        ]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(
                _run,
                *boxes,
                key=f"{_UNSTEALABLE_PREFIX}-{uuid.uuid4().hex}",
                workers=worker,
                allow_other_workers=True,
            )

    def wait(self, handles: list[Handle]) -> None:
        # `distributed.wait` would look for the default client, which this one need not be.
        for future in handles:
            future.exception()

    def gather(self, handles: list[Handle]) -> list[Handle]:
        return [box.value for box in self._client.gather(handles)]

    def map_concurrently(
        self, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> list[Result]:
        return list(map(function, items))

    def capacity(self) -> tuple[list[str], float]:
        while not (workers := self._workers()):
            self.grow_to(1, np.inf)
        threads = [
            x
            for k in range(max(n for n, _ in workers.values()))
            for x in workers
            if k < workers[x][0]
        ]
        return threads, min(_room(limit or memory_limit()) / n for n, limit in workers.values())

    @property
    def most_workers(self) -> float:
        cluster = self._client.cluster
        adaptive = getattr(cluster, "_adaptive", None)
        if adaptive is not None and adaptive.periodic_callback is not None:
            return adaptive.maximum
        return len(getattr(cluster, "plan", ()))

    def grow_to(self, count: int, patience: float) -> bool:
        end = time.monotonic() + (np.inf if count <= self.most_workers else patience)
        if time.monotonic() < end:
            logging.getLogger("pymc.demf").info(f"Waiting for the cluster to have {count} workers.")
        demand: list[distributed.Future] = []
        try:
            while len(workers := self._workers()) < count and time.monotonic() < end:
                # An adaptive cluster adds workers only for tasks that are waiting.
                demand = [future for future in demand if not future.done()]
                threads = max([n for n, _ in workers.values()], default=1)
                pauses = [_PAUSE] * (_TASKS_PER_THREAD * threads * count - len(demand))
                demand += self._client.map(time.sleep, pauses, pure=False)
                time.sleep(_PAUSE / 2)
        finally:
            self._client.cancel(demand)
        return len(workers) >= count

    def _workers(self) -> dict[str, tuple[int, int]]:
        """Return each worker's number of threads and memory limit in bytes, by its address."""
        # A lambda is pickled by value, so the scheduler need not import this package.
        return self._client.run_on_scheduler(
            lambda dask_scheduler: {
                address: (x.nthreads, x.memory_limit)
                for address, x in dask_scheduler.workers.items()
            }
        )


def _room(limit: float) -> float:
    """Return the bytes of results that a Dask worker can hold, given its memory limit."""
    return min(_RESULTS_SHARE * limit, _PROCESS_SHARE * limit - _LIBRARY_BYTES)
