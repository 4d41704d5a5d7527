"""Compilation of numerical kernels with Numba, cached on disk.

A compiled kernel contains the code of the kernels that it calls, but Numba's cache watches only the
kernel's own file. Kernels call across files only into this folder, so a digest of the folder is
made part of each kernel's name in the cache.
"""

import hashlib
import warnings
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import TypeVar

import numba

Function = TypeVar("Function", bound=Callable)


def digest_of(paths: Iterable[Path]) -> str:
    """Return a hash of the files' contents, as 12 hexadecimal digits."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:12]


FOLDER_DIGEST = digest_of(Path(__file__).parent.glob("*.py"))


def kernel_with(
    signature: str | None = None, *, reorders_sums: bool = False
) -> Callable[[Function], Function]:
    """Return a decorator that compiles a function with Numba, cached on disk and free of the GIL.

    With a Numba `signature`, the function is compiled at once and for those types only.
    `reorders_sums` lets the compiler reorder sums and fuse multiplications with additions.
    """

    def decorate(function: Function) -> Function:
        """Return the function as a Numba kernel, whose cache is keyed by this folder's source."""
        function.__qualname__ += f"_{FOLDER_DIGEST}"
        fastmath = {"reassoc", "contract"} if reorders_sums else False
        options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
        return numba.njit(signature, cache=_can_cache(function), **options)(function)

    return decorate


def kernel(function: Function) -> Function:
    """Return the function as a Numba kernel that compiles on first use and is cached on disk.

    The kernel releases the GIL, so other threads can run at the same time.
    """
    return kernel_with()(function)


def _can_cache(function: Callable) -> bool:
    """Return whether Numba has a writable folder in which to cache the function; warn if not."""
    try:
        numba.njit(cache=True)(function)
    except RuntimeError:
        _warn_once()
        return False
    return True


@cache
def _warn_once() -> None:
    """Warn, once in each process, that compiled kernels cannot be cached on disk."""
    warnings.warn(
        "Neither pymc-demf's folder nor the home folder can be written to, so its numerical code "
        "is compiled again in each process. Set NUMBA_CACHE_DIR to a writable folder to cache it.",
        stacklevel=1,
    )
