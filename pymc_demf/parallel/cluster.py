"""Dask, which is imported only when a client is given.

The data travel as a worker plugin. The scheduler keeps it and hands it once to each worker, those
that join later too. Scattered data would be lost with the last worker that held them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic

import cloudpickle
from distributed import Client, Future, Worker, WorkerPlugin, get_worker

from pymc_demf.parallel.shipment import Item, Result, Shared, Shipment


class _Delivery(WorkerPlugin):
    def __init__(self, shipment: Shipment) -> None:
        self.shipment = shipment

    def teardown(self, worker: Worker) -> None:
        self.shipment.close()


class _Pending(Generic[Result]):
    """A task's future. Results travel as bytes: Dask's own arrays may be unaligned or read-only."""

    def __init__(self, future: Future) -> None:
        self._future, self.cancel = future, future.cancel

    def result(self) -> Result:
        return cloudpickle.loads(self._future.result())


def _run(key: str, task: bytes) -> bytes:
    delivery: _Delivery = get_worker().plugins[key]
    return cloudpickle.dumps(delivery.shipment.call(*cloudpickle.loads(task)))


@contextmanager
def delivered(
    client: Client, shipment: Shipment[Shared]
) -> Iterator[Callable[[Callable[[Shared, Item], Result], Item], _Pending[Result]]]:
    """A function that submits a task on the shipment's content."""

    def submit(function: Callable[[Shared, Item], Result], item: Item) -> _Pending[Result]:
        task = function, item
        return _Pending(client.submit(_run, shipment.key, cloudpickle.dumps(task), pure=False))

    client.register_plugin(_Delivery(shipment), name=shipment.key)
    try:
        yield submit
    finally:
        client.unregister_worker_plugin(shipment.key)
