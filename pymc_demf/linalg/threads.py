"""Control of the number of BLAS threads, according to the size of the dense blocks in use."""

import os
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

# For matrices with a smaller side, BLAS threads cost more time than they save.
SMALLEST_THREADED_BLOCK = 600
_THREAD_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"
_spare_core: ContextVar[bool] = ContextVar("spare_core", default=False)
_lock = threading.Lock()
_holders: list[threading.Thread] = []
_originals: dict[LibController, int] = {}


@cache
def _libraries() -> ThreadpoolController:
    """Return a threadpoolctl controller of the BLAS libraries, as found at the first call."""
    return ThreadpoolController().select(user_api="blas")


def blas_threads() -> int:
    """Return the number of threads that BLAS may use, as seen from the calling thread.

    Some libraries, such as Apple's Accelerate, cannot be asked. The answer is then the number of
    cores or the environment's limit, or 1 where this module would have limited the library.
    """
    if libraries := _libraries().lib_controllers:
        return min(x.num_threads for x in libraries)
    if _holders:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = (os.environ.get(name, "") for name in _THREAD_VARIABLES)
    return min([cores or 1, *(int(x) for x in asked if x.isdigit() and int(x))])


@contextmanager
def blas_threads_for(block: int) -> Iterator[None]:
    """Limit BLAS to one thread in this context, if matrices of side `block` are too small for more.

    Any number of threads may be inside the context at once. OpenBLAS's limit holds for the whole
    process, so the first caller to enter sets it and the last to leave restores it. MKL's and
    OpenMP's limits hold for one thread, so each caller also limits any library that still has
    several threads.
    """
    if block >= SMALLEST_THREADED_BLOCK:
        yield
        return
    with _lock:
        if not _holders and blas_threads() > 1:
            _in_temporary_thread(_limit_process)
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
                _in_temporary_thread(_restore_process)


def _in_temporary_thread(function: Callable[[], None]) -> None:
    """Call `function` in a temporary thread, so that only its process-wide BLAS limits persist.

    The thread must also end because threadpoolctl lets no other thread change such a limit while
    the thread that last set it is alive.
    """
    thread = threading.Thread(target=function)
    thread.start()
    thread.join()


def _limit_process() -> None:
    """Limit every BLAS library to one thread, and record its previous number of threads."""
    for library in _libraries().lib_controllers:
        _originals[library] = library.num_threads
        library.set_num_threads(1)


def _restore_process() -> None:
    """Restore every BLAS library's number of threads to its value before it was limited to one."""
    while _originals:
        library, count = _originals.popitem()
        library.set_num_threads(count)


@contextmanager
def with_spare_core(available: bool) -> Iterator[None]:
    """Declare, within this context, whether a spare CPU core is `available`.

    If one is, independent tasks given to `map_concurrently` run in parallel threads, even when BLAS
    is limited to one thread.
    """
    token = _spare_core.set(available)
    try:
        yield
    finally:
        _spare_core.reset(token)


def map_concurrently(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return `function` applied to each item, using a thread for each item if the cores suit that.

    Threads are used if BLAS may use at least one but fewer than two threads for each item, or
    inside `with_spare_core(True)`. Independent factorisations use a few cores better than BLAS
    does, but many cores are better left to BLAS, and the items are then taken in turn.
    """
    if len(items) < 2 or not (_spare_core.get() or len(items) <= blas_threads() < 2 * len(items)):
        return list(map(function, items))

    def on_one_core(item: Item) -> Result:
        """Return `function(item)`, computed with BLAS limited to one thread."""
        with blas_threads_for(0):
            return function(item)

    with blas_threads_for(0), ThreadPoolExecutor(len(items) - 1) as pool:
        others = pool.map(on_one_core, items[1:])
        return [function(items[0]), *others]
