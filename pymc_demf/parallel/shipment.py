"""The sending of one large shared object to other processes."""

import threading
import uuid
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import cloudpickle

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_lock = threading.Lock()
_unpickled: dict[str, Any] = {}


class Broadcast(Generic[Shared]):
    """A shared object that is pickled once, and unpickled once in each process that uses it.

    A process keeps the unpickled copy of only one such object at a time.
    """

    def __init__(self, shared: Shared) -> None:
        self.key, self._content = f"pymc-demf-{uuid.uuid4().hex}", cloudpickle.dumps(shared)

    def call(self, function: Callable[[Shared, Item], Result], item: Item) -> Result:
        """Return `function(shared, item)`, where `shared` is the object that this instance pickled.

        The object is unpickled on first use in each process, and cached there.
        """
        with _lock:
            if self.key not in _unpickled:
                _unpickled.clear()
                _unpickled[self.key] = cloudpickle.loads(self._content)
            shared = _unpickled[self.key]
        return function(shared, item)

    def close(self) -> None:
        """Free this process's cached, unpickled copy of the data that parallel tasks share."""
        with _lock:
            _unpickled.pop(self.key, None)
