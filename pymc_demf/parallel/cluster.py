"""Dask, which is imported only when a client is given.

The data travel as a worker plugin. The scheduler keeps it and hands it once to each worker, those
that join later too. Scattered data would be lost with the last worker that held them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle
from distributed import WorkerPlugin, get_worker


class _Delivery(WorkerPlugin):
    def __init__(self, parcel: Any) -> None:
        self.parcel = parcel

    def teardown(self, worker: Any) -> None:
        self.parcel.close()


class _Pending:
    """Tasks and results travel as bytes: Dask's own arrays may arrive unaligned or read-only."""

    def __init__(self, future: Any) -> None:
        self._future, self.cancel = future, future.cancel

    def result(self) -> Any:
        return cloudpickle.loads(self._future.result())


def _run(key: str, task: bytes) -> bytes:
    delivery: Any = get_worker().plugins[key]
    return cloudpickle.dumps(delivery.parcel.call(*cloudpickle.loads(task)))


@contextmanager
def delivered(client: Any, parcel: Any) -> Iterator[Callable[[Any, Any], Any]]:
    """A function that submits a task on the parcel's content."""

    def submit(*task: Any) -> _Pending:
        return _Pending(client.submit(_run, parcel.key, cloudpickle.dumps(task), pure=False))

    client.register_plugin(_Delivery(parcel), name=parcel.key)
    try:
        yield submit
    finally:
        client.unregister_worker_plugin(parcel.key)
