"""Compiling kernels with Numba, and keeping them on disk.

A compiled kernel holds the code of those that it calls, but Numba's cache watches only the kernel's
own file. Kernels call across files only into this folder, so its digest is made part of each
kernel's name in the cache.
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
    """A short digest of these files' content."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:12]


FOLDER_DIGEST = digest_of(Path(__file__).parent.glob("*.py"))


def kernel_with(
    signature: str | None = None, *, reorders_sums: bool = False
) -> Callable[[Function], Function]:
    """A decorator like `kernel`, for one fixed signature or for sums in any order."""

    def decorate(function: Function) -> Function:
        function.__qualname__ += f"_{FOLDER_DIGEST}"
        fastmath = {"reassoc", "contract"} if reorders_sums else False
        options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
        return numba.njit(signature, cache=_can_keep(function), **options)(function)

    return decorate


def kernel(function: Function) -> Function:
    """Compile on first use, keep on disk, and let other threads run meanwhile."""
    return kernel_with()(function)


def _can_keep(function: Callable) -> bool:
    try:
        numba.njit(cache=True)(function)
    except RuntimeError:
        _warn_once()
        return False
    return True


@cache
def _warn_once() -> None:
    warnings.warn(
        "Neither pymc-demf's folder nor the home folder can be written to, so its numerics are "
        "compiled anew in each process. Name a writable folder in NUMBA_CACHE_DIR to keep them.",
        stacklevel=1,
    )
