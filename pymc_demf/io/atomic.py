"""Atomic file writing, so that a failure never leaves a partly written file."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, and move that file to `path` when the block succeeds.

    The temporary file has the same folder and extension as `path`. If the block raises an
    exception, the temporary file is deleted and `path` is untouched. A file that is replaced keeps
    its permissions, and its owner and group where the system allows.
    """
    if not path.parent.is_dir():
        raise FileNotFoundError(f"`path` is in the folder {path.parent}, which does not exist.")
    if path.is_dir():
        raise IsADirectoryError(f"`path` {path} is a folder. Name a file.")
    path = path.resolve()
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        if old := path.stat() if path.exists() else None:
            temporary.touch(0o600)  # A private file's new content is never open to others.
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if old:
            _copy_access(path, old, temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _copy_access(source: Path, status: os.stat_result, target: Path) -> None:
    """Give `target` the permissions and access lists of `source`, and the owners in `status`."""
    for owner in ((-1, status.st_gid), (status.st_uid, -1)) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(target, *owner)
    with suppress(OSError):  # Some file systems have no permissions.
        shutil.copystat(source, target)
        os.utime(target)
