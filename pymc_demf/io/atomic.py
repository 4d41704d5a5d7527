"""Writing a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A new file beside `path`, with the same ending, that takes its place once it is written."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"`path` is in the folder {path.parent}, which does not exist.")
    if path.is_dir():
        raise IsADirectoryError(f"`path` {path} is a folder. Name a file.")
    path = path.resolve()
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
