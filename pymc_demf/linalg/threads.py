"""BLAS threads, set by the size of the blocks."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# Below this, threads cost more than they gain.
_SMALLEST_THREADED_BLOCK = 600
_lock = threading.Lock()
_limits: list[Any] = []
_controller = cache(ThreadpoolController)


@contextmanager
def blas_threads_for(block: int) -> Iterator[None]:
    """One thread for small blocks. The setting is global, so the last caller out restores it."""
    if block >= _SMALLEST_THREADED_BLOCK:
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
