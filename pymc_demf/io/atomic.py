"""Atomic file writing, so that a failure never leaves a partly written file."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, and move that file to `path` when the block succeeds.

    The temporary file has the same folder and extension as `path`. If the block raises an
    exception, the temporary file is deleted and `path` is untouched.
    """
    if not path.parent.is_dir():
        raise FileNotFoundError(f"`path` is in the folder {path.parent}, which does not exist.")
    if path.is_dir():
        raise IsADirectoryError(f"`path` {path} is a folder. Name a file.")
    path = path.resolve()
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
