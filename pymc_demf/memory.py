"""The memory available to this process, and a check that refuses work that needs more."""

import os
from functools import cache
from pathlib import Path

import psutil

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_limit() -> float:
    """Return the most memory, in bytes, that this process may use.

    It is the machine's physical memory, or the cgroup limit of its job or container if that is
    lower.
    """
    texts = (path.read_text().strip() for path in _limit_files(_MEMBERSHIPS, _CGROUPS))
    return min([float(psutil.virtual_memory().total), *(float(x) for x in texts if x.isdigit())])


def free_memory() -> float:
    """Return the memory, in bytes, that this process could allocate now beyond what it holds."""
    return min(
        float(psutil.virtual_memory().available),
        memory_limit() - psutil.Process().memory_info().rss,
    )


@cache
def _limit_files(memberships: Path, root: Path) -> list[Path]:
    """Return the readable files with the memory limits of this process's cgroup and its ancestors.

    `memberships` is the file that lists the process's cgroups, and `root` is where they are
    mounted. Both versions 1 and 2 of cgroups are covered.
    """
    groups = {"": "/", "memory": "/"}
    for line in memberships.read_text().splitlines() if os.access(memberships, os.R_OK) else ():
        _, controllers, group = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), group)
    files = []
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller].lstrip("/"))
        files += [root / controller / folder / name for folder in (own, *own.parents)]
    return [path for path in files if os.access(path, os.R_OK)]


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
