"""Locating points that are held in a graph, such as `pm.Data`."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch import basic as dispatch

from pymc_demf.checks import finite_array
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.ops.base import PythonOp, in_object_mode


class Locate(PythonOp):
    """(points, elapsed times) → the positions in the field that each row touches, and weights.

    The answer for the latest rows is kept. Compiled graphs hold a copy, and so run natively
    until the data is swapped.
    """

    __props__ = ("field",)

    def __init__(self, field: Field) -> None:
        self.field = field
        self.latest: tuple[np.ndarray, ...] | None = None

    def make_node(self, points: Any, elapsed: Any) -> Apply:
        return Apply(self, [points, elapsed], [pt.lmatrix(), pt.dmatrix()])

    def compute(self, *inputs: np.ndarray) -> Any:
        latest = self.latest
        if latest is None or not all(map(np.array_equal, inputs, latest)):
            points, elapsed = inputs
            located = self.field.locate(points, finite_array(elapsed, "times"))
            self.latest = latest = (points.copy(), elapsed.copy(), *located)
        return latest[2].copy(), latest[3].copy()

    def adjoint(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        raise ValueError("`points` and `times` must be data, not random variables.")


@dispatch.register_funcify_and_cache_key(Locate)
def _natively_if_known(op: Locate, node: Any, **kwargs: Any) -> tuple[Any, None]:
    search = in_object_mode(op, node)[0]
    if op.latest is None:
        return search, None
    known_points, known_elapsed, index, weight = op.latest

    @dispatch.numba_njit
    def locate(points: np.ndarray, elapsed: np.ndarray) -> Any:
        if np.array_equal(points, known_points) and np.array_equal(elapsed, known_elapsed):
            return index.copy(), weight.copy()
        found = search(points, elapsed)
        return np.ascontiguousarray(found[0]), np.ascontiguousarray(found[1])

    return locate, None
