"""BLAS threads, set by the size of the blocks."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController, threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")

# Below this, threads cost more than they gain.
SMALLEST_THREADED_BLOCK = 600
_lock = threading.Lock()
_limits: list[threadpool_limits | None] = []
_controller = cache(ThreadpoolController)


@contextmanager
def blas_threads_for(block: int) -> Iterator[None]:
    """One thread for small blocks. The setting is global, so the last caller out restores it."""
    if block >= SMALLEST_THREADED_BLOCK:
        yield
        return
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


def side_by_side(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map, with a thread for each item if that is about as many as BLAS may use.

    Independent factorisations use a few cores better than BLAS can. Many cores are left to it.
    """
    if len(items) > 1:
        allowed = [x.num_threads for x in _controller().select(user_api="blas").lib_controllers]
        if len(items) <= min(allowed, default=1) < 2 * len(items):
            with blas_threads_for(0), ThreadPoolExecutor(len(items) - 1) as pool:
                others = pool.map(function, items[1:])
                return [function(items[0]), *others]
    return list(map(function, items))
