"""Independent tasks on one shared object, here or on an executor."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from pymc_demf.parallel.shipment import Parcel

Map = Callable[[Callable[[Any, Any], Any], Iterable[Any]], Iterator[Any]]
"""Takes a module's function and items, and yields function(shared, item) in their order."""

# Results wait here until their turn, so only this many tasks are out at once on a plain executor.
_WINDOW = 32


def check_executor(executor: Any) -> None:
    if not (executor is None or isinstance(executor, Executor) or _is_dask(executor)):
        raise TypeError(
            "`executor` must be a distributed.Client or a concurrent.futures.Executor, not "
            f"{type(executor).__name__}. For a Dask cluster, pass cluster.get_client()."
        )


def _is_dask(executor: Any) -> bool:
    return "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)


@contextmanager
def spread(executor: Any, shared: Any) -> Iterator[Map]:
    """A map over the executor's workers, each of which has `shared`."""
    check_executor(executor)
    if executor is None:
        yield lambda function, items: (function(shared, item) for item in items)
    elif isinstance(executor, ThreadPoolExecutor):
        yield _in_order(lambda function, item: executor.submit(function, shared, item), _WINDOW)
    elif isinstance(executor, Executor):
        call = Parcel(shared).call
        yield _in_order(lambda function, item: executor.submit(call, function, item), _WINDOW)
    else:
        from pymc_demf.parallel.cluster import delivered

        with delivered(executor, Parcel(shared)) as submit:
            yield _in_order(submit, max(2 * sum(executor.nthreads().values()), 4))


def _in_order(submit: Callable[[Any, Any], Any], window: int) -> Map:
    def results(function: Callable[[Any, Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        waiting: deque[Any] = deque()
        try:
            for item in items:
                waiting.append(submit(function, item))
                if len(waiting) >= window:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            for future in waiting:
                future.cancel()

    return results
