"""How much memory there is, and refusing work that needs more."""

import os
from functools import cache
from pathlib import Path

import psutil

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_limit() -> float:
    """Bytes that this process can hope for: the machine's memory, or its job's or container's."""
    texts = (path.read_text().strip() for path in _limit_files(_MEMBERSHIPS, _CGROUPS))
    return min([float(psutil.virtual_memory().total), *(float(x) for x in texts if x.isdigit())])


def free_memory() -> float:
    """Bytes that this process could take now, beside what it has."""
    return min(
        float(psutil.virtual_memory().available),
        memory_limit() - psutil.Process().memory_info().rss,
    )


@cache
def _limit_files(memberships: Path, root: Path) -> list[Path]:
    """The limits of this process's cgroup and of all above it, in versions 2 and 1."""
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
    """Refuse work that cannot fit, before anything is allocated."""
    if n_bytes > (limit := memory_limit()):
        raise MemoryError(
            f"{what} needs about {n_bytes / 2**30:,.1f} GiB of memory, and this machine has "
            f"{limit / 2**30:,.1f} GiB. {remedy}"
        )
