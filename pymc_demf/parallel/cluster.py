"""Independent tasks on a Dask cluster, all of which read one shared object.

Dask is imported only when the user gives a client. The shared object is sent as a worker plugin,
which the scheduler keeps and sends once to each worker, including those that join later. Scattered
data would instead be lost with the last worker that held them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic

import cloudpickle
from distributed import Client, Future, Worker, WorkerPlugin, get_worker

from pymc_demf.parallel.shipment import Broadcast, Item, Result, Shared


class _BroadcastPlugin(WorkerPlugin):
    """A Dask worker plugin that carries a shared object to each worker, and frees it on removal."""

    def __init__(self, broadcast: Broadcast) -> None:
        self.broadcast = broadcast

    def teardown(self, worker: Worker) -> None:
        """Free a Dask worker's copy of its tasks' shared data, on the plugin's removal."""
        self.broadcast.close()


class _Pending(Generic[Result]):
    """The future of a Dask task whose result is sent as pickled bytes.

    Bytes are used because the arrays that Dask itself deserialises may be unaligned or read-only.
    """

    def __init__(self, future: Future) -> None:
        self._future, self.cancel = future, future.cancel

    def result(self) -> Result:
        """Wait for the task to finish, and return its unpickled result."""
        return cloudpickle.loads(self._future.result())


def _run(key: str, task: bytes) -> bytes:
    """Unpickle `task` as (function, item), and return the pickled `function(shared, item)`.

    This runs on a Dask worker. `shared` is the data common to all tasks, which the worker plugin
    named `key` holds.
    """
    plugin: _BroadcastPlugin = get_worker().plugins[key]
    return cloudpickle.dumps(plugin.broadcast.call(*cloudpickle.loads(task)))


@contextmanager
def broadcast_to(
    client: Client, broadcast: Broadcast[Shared]
) -> Iterator[Callable[[Callable[[Shared, Item], Result], Item], _Pending[Result]]]:
    """Send an object to all of a Dask client's workers, for the duration of this context.

    `broadcast` holds the object, `shared`, in pickled form. The context yields
    `submit(function, item)`, which starts `function(shared, item)` on a worker and returns its
    future.
    """

    def submit(function: Callable[[Shared, Item], Result], item: Item) -> _Pending[Result]:
        """Start `function(shared, item)` on a Dask worker, and return its future.

        `shared` is the data common to all tasks, which every worker has already been sent.
        """
        task = function, item
        return _Pending(client.submit(_run, broadcast.key, cloudpickle.dumps(task), pure=False))

    client.register_plugin(_BroadcastPlugin(broadcast), name=broadcast.key)
    try:
        yield submit
    finally:
        client.unregister_worker_plugin(broadcast.key)
