"""Independent tasks on one shared object, here or on an executor."""

import sys
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import cloudpickle

Map = Callable[[Callable[[Any, Any], Any], Iterable[Any]], Iterator[Any]]
"""Takes a module's function and items, and yields function(shared, item) in their order."""

# Results wait here until their turn, so only this many tasks are out at once on a plain executor.
_WINDOW = 32
_lock = threading.Lock()
_opened: dict[str, Any] = {}


class Parcel:
    """An object that is pickled once, and that a process unpickles once."""

    def __init__(self, shared: Any) -> None:
        self.key, self._content = f"pymc-demf-{uuid.uuid4().hex}", cloudpickle.dumps(shared)

    def call(self, function: Callable[[Any, Any], Any], item: Any) -> Any:
        with _lock:
            if self.key not in _opened:
                _opened.clear()
                _opened[self.key] = cloudpickle.loads(self._content)
            shared = _opened[self.key]
        return function(shared, item)

    def close(self) -> None:
        with _lock:
            _opened.pop(self.key, None)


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
