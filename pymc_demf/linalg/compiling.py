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
from numba.core.types.misc import unliteral

Function = TypeVar("Function", bound=Callable)


def digest_of(paths: Iterable[Path]) -> str:
    """Return a hash of the files' contents, as 12 hexadecimal digits."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:12]


FOLDER_DIGEST = digest_of(Path(__file__).parent.glob("*.py"))


# Each wrapper that Numba can leave out saves a good part of the time to compile.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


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
        options = _OPTIONS | {"nogil": True, "fastmath": fastmath, "cache": _can_cache(function)}
        return numba.njit(signature, **options)(function)

    return decorate


def kernel(function: Function) -> Function:
    """Return the function as a Numba kernel that compiles on first use and is cached on disk.

    The kernel releases the GIL, so other threads can run at the same time.
    """
    return kernel_with()(function)


def subroutine(function: Function) -> Function:
    """Return the function in a form that only kernels can call, and that is compiled with them.

    It has no wrapper for Python, and no variants for constant arguments, so it compiles sooner.
    """
    compiled = numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)
    typed = compiled.get_call_template
    compiled.get_call_template = lambda types, named: typed(tuple(map(unliteral, types)), named)
    return compiled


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
