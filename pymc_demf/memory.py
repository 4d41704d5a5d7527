"""The memory available to this process, a check that refuses larger work, and its caches."""

import os
from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple, ParamSpec, TypeVar, cast

import psutil

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_cache_clearers: list[Callable[[], None]] = []

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _CgroupFiles(NamedTuple):
    """The names under which one version of Linux's control groups reports memory."""

    controller: str
    limits: tuple[str, ...]  # the files that hold limits
    usage: str  # the file that holds the bytes in use, which include the cache of files
    caches: tuple[str, ...]  # the entries of memory.stat that the kernel can take back


_VERSIONS = (
    _CgroupFiles(
        "", ("memory.max", "memory.high"), "memory.current", ("active_file", "inactive_file")
    ),
    _CgroupFiles(
        "memory",
        ("memory.limit_in_bytes",),
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
)


def memory_limit() -> float:
    """Return the most memory, in bytes, that this process may use.

    It is the least of the machine's physical memory, the limits of the process's container or job,
    and those set by `ulimit`.
    """
    of_cgroups = (limit for limit, *_ in _cgroup_limits())
    return float(min([psutil.virtual_memory().total, *of_cgroups, *_process_limits()]))


def free_memory() -> float:
    """Return the memory, in bytes, that this process could allocate now beyond what it holds.

    What other processes hold, on the machine or in the same container, is not free.
    """
    own = psutil.Process().memory_info().rss
    in_cgroups = (limit - _held_in(folder, files) for limit, folder, files in _cgroup_limits())
    return float(max(min(psutil.virtual_memory().available, memory_limit() - own, *in_cgroups), 0))


def _process_limits() -> Iterator[float]:
    """Yield the bytes of physical memory that each of Linux's limits on this process allows.

    Those limits also count addresses that are reserved but unused, so these are subtracted.
    """
    if psutil.LINUX:
        process = psutil.Process()
        for kind, name in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                held = process.memory_info()
                yield limit - getattr(held, name) + held.rss


def _cgroup_limits() -> Iterator[tuple[int, Path, _CgroupFiles]]:
    """Yield each memory limit of this process's control groups, with its folder and file names."""
    for path, files in _limit_files(_MEMBERSHIPS, _CGROUPS):
        if (text := path.read_text().strip()).isdigit():
            yield int(text), path.parent, files


def _held_in(folder: Path, files: _CgroupFiles) -> int:
    """Return the bytes that a control group's processes hold and the kernel cannot take back."""
    try:
        used = int((folder / files.usage).read_text())
        entries = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
    except OSError:
        return 0
    return used - sum(int(entries.get(name, 0)) for name in files.caches)


@cache
def _limit_files(memberships: Path, root: Path) -> list[tuple[Path, _CgroupFiles]]:
    """Return the readable files with the memory limits of this process's cgroup and its ancestors.

    `memberships` is the file that lists the process's cgroups, and `root` is where they are
    mounted. Each file comes with the other names of its version of cgroups.
    """
    groups = {"": "/", "memory": "/"}
    for line in memberships.read_text().splitlines() if os.access(memberships, os.R_OK) else ():
        _, controllers, group = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), group)
    found = []
    for files in _VERSIONS:
        own = Path(groups[files.controller].lstrip("/"))
        folders = [root / files.controller / folder for folder in (own, *own.parents)]
        found += [(folder / name, files) for folder in folders for name in files.limits]
    return [(path, files) for path, files in found if os.access(path, os.R_OK)]


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise MemoryError if `n_bytes` exceeds this process's memory limit.

    Call it before allocating. The message starts with `what`, which describes the work, and ends
    with the advice `remedy`.
    """
    if n_bytes > (limit := memory_limit()):
        raise MemoryError(
            f"{what} needs about {n_bytes / 2**30:,.1f} GiB of memory, and this machine has "
            f"{limit / 2**30:,.1f} GiB. {remedy}"
        )


def releasable_cache(
    size: int,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Return a decorator that caches a function's latest `size` results until `empty_caches`."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        """Return `function` with a cache that `empty_caches` knows of."""
        cached = lru_cache(size)(function)
        _cache_clearers.append(cached.cache_clear)
        return cast(Callable[Arguments, Result], cached)

    return decorate


def empty_caches() -> None:
    """Free the results of all the functions that have a `releasable_cache`."""
    for clear in _cache_clearers:
        clear()
