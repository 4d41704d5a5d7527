"""Sending one large object to other processes."""

import threading
import uuid
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import cloudpickle

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_lock = threading.Lock()
_opened: dict[str, Any] = {}


class Shipment(Generic[Shared]):
    """An object that is pickled once, and that a process unpickles once."""

    def __init__(self, shared: Shared) -> None:
        self.key, self._content = f"pymc-demf-{uuid.uuid4().hex}", cloudpickle.dumps(shared)

    def call(self, function: Callable[[Shared, Item], Result], item: Item) -> Result:
        """`function` of this process's copy of the object, and of `item`."""
        with _lock:
            if self.key not in _opened:
                _opened.clear()
                _opened[self.key] = cloudpickle.loads(self._content)
            shared = _opened[self.key]
        return function(shared, item)

    def close(self) -> None:
        """Free this process's copy."""
        with _lock:
            _opened.pop(self.key, None)
