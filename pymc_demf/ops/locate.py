"""Locating points that are held in a graph, such as `pm.Data`."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba.core.dispatcher import Dispatcher
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch import basic as dispatch
from pytensor.tensor import TensorVariable

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.ops.base import Computed, PythonOp, compiled_python
from pymc_demf.ops.compat import Tensors
from pymc_demf.ops.latest_rows import LatestRows


class Locate(PythonOp):
    """(points, elapsed times) → the positions in the field that each row touches, and weights.

    The answer for the latest rows is kept. Compiled graphs hold a copy, and so run natively
    until the data is swapped.
    """

    __props__ = ("field",)

    def __init__(self, field: Field) -> None:
        self.field = field
        self.located = LatestRows(field.locate)

    def make_node(self, points: TensorVariable, elapsed: TensorVariable) -> Apply:
        return Apply(self, [points, elapsed], [pt.lmatrix(), pt.dmatrix()])

    def compute(self, *inputs: np.ndarray) -> Computed:
        return tuple(x.copy() for x in self.located(*inputs))

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        raise ValueError("`points` and `times` must be data, not random variables.")


@dispatch.register_funcify_and_cache_key(Locate)
def _natively_if_known(op: Locate, node: Apply, **kwargs: Any) -> tuple[Dispatcher, None]:
    search = compiled_python(op, node)[0]
    if op.located.kept is None:
        return search, None
    known_points, known_elapsed, (index, weight) = op.located.kept

    @dispatch.numba_njit
    def locate(points: np.ndarray, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if np.array_equal(points, known_points) and np.array_equal(elapsed, known_elapsed):
            return index.copy(), weight.copy()
        new_index, new_weight = search(points, elapsed)
        return np.ascontiguousarray(new_index), np.ascontiguousarray(new_weight)

    return locate, None
