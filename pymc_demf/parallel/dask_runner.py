"""A Dask cluster as a `Cluster`. Dask is imported only when a client is given.

All data travel as the arguments of tasks, which the scheduler keeps. So Dask can make again
whatever is lost with a worker.
"""

import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence

import distributed
import numpy as np

from pymc_demf.memory import memory_limit
from pymc_demf.parallel.runners import Handle
from pymc_demf.parallel.shipment import Item, Result

# Dask spills results beyond the first share of a worker's limit, and pauses a process beyond 0.8.
_FOR_RESULTS, _FOR_PROCESS, _LIBRARIES = 0.6, 0.75, 0.45 * 2**30
# An idle worker that stole a task would fetch a whole stretch for it. This is the prefix of keys
# that Dask never steals. A strict restriction would do that too, but not survive a lost worker.
_STAYS = "split-shuffle"


class _Box:
    """A value that Dask sizes but does not open."""

    def __init__(self, value: Handle) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Callable, tuple[Handle]]:
        return _received, (self.value,)

    def __sizeof__(self) -> int:
        return _bytes_in(self.value)


def _received(value: Handle) -> _Box:
    return _Box(_usable(value))


def _usable(value: Handle) -> Handle:
    """Arrays arrive as views of a message, which may be unaligned or read-only."""
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))(map(_usable, value))
    return np.require(value, requirements=["A", "W"]) if isinstance(value, np.ndarray) else value


def _bytes_in(value: Handle) -> int:
    if isinstance(value, tuple | list):
        return sum(map(_bytes_in, value))
    return value.nbytes if isinstance(value, np.ndarray) else 8


def _run(function: _Box, *arguments: _Box) -> _Box:
    with np.errstate(all="ignore"):
        return _Box(function.value(*(x.value for x in arguments)))


class DaskRunner:
    """Each task is asked to run on its worker, and Dask moves it if that is gone."""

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
                key=f"{_STAYS}-{uuid.uuid4().hex}",
                workers=worker,
                allow_other_workers=True,
            )

    def wait(self, handles: list[Handle]) -> None:
        distributed.wait(handles)

    def gather(self, handles: list[Handle]) -> list[Handle]:
        return [box.value for box in self._client.gather(handles)]

    def side_by_side(
        self, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> list[Result]:
        return list(map(function, items))

    def capacities(self, patience: float = 0) -> Iterator[tuple[list[str], float]]:
        end = time.monotonic() + patience
        while True:
            # A lambda travels whole, so the scheduler need not import this package.
            workers = self._client.run_on_scheduler(
                lambda dask_scheduler: {
                    address: (x.nthreads, x.memory_limit)
                    for address, x in dask_scheduler.workers.items()
                }
            )
            if not workers:
                self._client.wait_for_workers(1)
                continue
            threads = [
                x
                for k in range(max(n for n, _ in workers.values()))
                for x in workers
                if k < workers[x][0]
            ]
            yield threads, min(_room(limit or memory_limit()) / n for n, limit in workers.values())
            if time.monotonic() >= end:
                return
            time.sleep(0.5)


def _room(limit: float) -> float:
    return min(_FOR_RESULTS * limit, _FOR_PROCESS * limit - _LIBRARIES)
