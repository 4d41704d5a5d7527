"""BLAS threads, set by the size of the blocks."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

from threadpoolctl import LibController, ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Below this, threads cost more than they gain.
SMALLEST_THREADED_BLOCK = 600
_spare_core: ContextVar[bool] = ContextVar("spare_core", default=False)
_lock = threading.Lock()
_holders: list[threading.Thread] = []
_originals: dict[LibController, int] = {}


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def blas_threads() -> int:
    """How many threads BLAS may use, as seen from the calling thread."""
    return min((x.num_threads for x in _libraries().lib_controllers), default=1)


@contextmanager
def blas_threads_for(block: int) -> Iterator[None]:
    """One thread for small blocks, in any number of overlapping threads.

    OpenBLAS's limit holds for the process, so the first caller in sets it and the last one out
    restores it. MKL's and OpenMP's hold for one thread, so each caller sets whatever is left.
    """
    if block >= SMALLEST_THREADED_BLOCK:
        yield
        return
    with _lock:
        if not _holders and blas_threads() > 1:
            _apart(_limit_process)
        _holders.append(threading.current_thread())
    try:
        unlimited = [x.filepath for x in _libraries().lib_controllers if x.num_threads > 1]
        with (
            _libraries().select(filepath=unlimited).limit(limits=1) if unlimited else nullcontext()
        ):
            yield
    finally:
        with _lock:
            _holders.remove(threading.current_thread())
            if not _holders and _originals:
                _apart(_restore_process)


def _apart(function: Callable[[], None]) -> None:
    """Run in a thread that then ends, and so changes only the limits that hold for the process.

    threadpoolctl also lets no other thread change such a limit while its last setter lives.
    """
    thread = threading.Thread(target=function)
    thread.start()
    thread.join()


def _limit_process() -> None:
    for library in _libraries().lib_controllers:
        _originals[library] = library.num_threads
        library.set_num_threads(1)


def _restore_process() -> None:
    while _originals:
        library, count = _originals.popitem()
        library.set_num_threads(count)


@contextmanager
def with_spare_core(there_is_one: bool) -> Iterator[None]:
    """A context in which `side_by_side` uses a second thread, though BLAS is held to one."""
    token = _spare_core.set(there_is_one)
    try:
        yield
    finally:
        _spare_core.reset(token)


def side_by_side(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map, with a thread for each item if that is about as many as BLAS may use.

    Independent factorisations use a few cores better than BLAS can. Many cores are left to it.
    """
    if len(items) < 2 or not (_spare_core.get() or len(items) <= blas_threads() < 2 * len(items)):
        return list(map(function, items))

    def on_one_core(item: Item) -> Result:
        with blas_threads_for(0):
            return function(item)

    with blas_threads_for(0), ThreadPoolExecutor(len(items) - 1) as pool:
        others = pool.map(on_one_core, items[1:])
        return [function(items[0]), *others]
