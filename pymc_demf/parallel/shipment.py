"""Sending one large object to other processes."""

import threading
import uuid
from collections.abc import Callable
from typing import Any

import cloudpickle

_lock = threading.Lock()
_opened: dict[str, Any] = {}


class Parcel:
    """An object that is pickled once, and that a process unpickles once."""

    def __init__(self, shared: Any) -> None:
        self.key, self._content = f"pymc-demf-{uuid.uuid4().hex}", cloudpickle.dumps(shared)

    def call(self, function: Callable[[Any, Any], Any], item: Any) -> Any:
        with _lock:
            if self.key not in _opened:
                _opened.clear()
                _opened[self.key] = cloudpickle.loads(self._content)
            shared = _opened[self.key]
        return function(shared, item)

    def close(self) -> None:
        with _lock:
            _opened.pop(self.key, None)
