"""A file of the evaluations that a fit has paid for. See docs/large.md for its format.

A fit is a function of its seed and of those evaluations, so it resumes by running again.
"""

import json
import os
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from pymc_demf.aliases import FilePath

_FORMAT, _VERSION = "pymc-demf checkpoint", 1

Record: TypeAlias = dict[str, Any]
"""One line of the file: numbers, arrays and strings by name."""


class Checkpoint:
    """Records by kind and point. Without a path they are only kept in memory."""

    def __init__(self, path: FilePath | None, seed: int, seed_is_chosen: bool) -> None:
        self._path, self.seed = None if path is None else Path(path), seed
        self._records: dict[tuple[str, bytes], Record] = {}
        self._model: Record | None = None
        if self._path is None:
            return
        if self._path.exists() and self._path.stat().st_size:
            self._read(self._path)
            if seed_is_chosen:
                self.seed = seed
        else:
            self._path.touch()

    def _read(self, path: Path) -> None:
        # A last line without its end was being written when the fit was killed.
        *lines, rest = path.read_bytes().split(b"\n")
        self._length = path.stat().st_size - len(rest)
        try:
            head, *records = map(json.loads, lines)
            known, version = head["format"] == _FORMAT, head["version"]
            if known and version == _VERSION:
                self.seed, self._model = head["seed"], head["model"]
                self._records = {(x["kind"], np.array(x["x"], float).tobytes()): x for x in records}
        except (ValueError, KeyError, TypeError):
            known = False
        if not known:
            raise ValueError(
                f"`checkpoint` {path} is damaged, or not a checkpoint. Name a new file."
            )
        if version != _VERSION:
            raise ValueError(
                f"`checkpoint` {path} has format version {version}, and this release reads "
                f"{_VERSION}. Upgrade pymc-demf."
            )

    def begin(self, labels: list[str], signature: np.ndarray) -> None:
        """Start the file, or check that it is this model's: the same density at the same start."""
        if self._model is None:
            model = {"labels": labels, "signature": signature}
            self._write({"format": _FORMAT, "version": _VERSION, "seed": self.seed, "model": model})
            return
        if self._model["labels"] != labels or not np.allclose(
            self._model["signature"], signature, rtol=1e-9, atol=1e-6
        ):
            raise ValueError(
                f"`checkpoint` {self._path} was made with another model, other data or other "
                "initial values. Name a new file."
            )
        os.truncate(str(self._path), self._length)

    def __contains__(self, key: tuple[str, np.ndarray]) -> bool:
        return (key[0], key[1].tobytes()) in self._records

    def __getitem__(self, key: tuple[str, np.ndarray]) -> Record:
        return self._records[key[0], key[1].tobytes()]

    def add(self, kind: str, x: np.ndarray, record: Record) -> None:
        self._records[kind, x.tobytes()] = record
        self._write({"kind": kind, "x": x, **record})

    def count(self, kind: str) -> int:
        return sum(key[0] == kind for key in self._records)

    def _write(self, record: Record) -> None:
        if self._path is not None:
            with self._path.open("a", encoding="ascii", newline="\n") as file:
                file.write(json.dumps(record, default=lambda x: x.tolist()) + "\n")
                file.flush()
                os.fsync(file.fileno())
