"""Interpolation weights for points and times that are symbolic, such as `pm.Data`."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
import pytensor.tensor as pt
from numba.core.dispatcher import Dispatcher
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch import basic as dispatch
from pytensor.tensor import TensorVariable

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.inputs.arrays import finite_array
from pymc_demf.ops.base import Computed, PythonOp, compiled_python
from pymc_demf.ops.compat import Tensors

Answer = TypeVar("Answer")


class LocationCache(Generic[Answer]):
    """A wrapper of a function of points and elapsed times, which reruns it only when they change.

    `cached` holds the latest points, times and result, or None before the first call.
    """

    def __init__(self, function: Callable[[np.ndarray, np.ndarray], Answer]) -> None:
        self._function = function
        self.cached: tuple[np.ndarray, np.ndarray, Answer] | None = None

    def __call__(self, points: np.ndarray, elapsed: np.ndarray) -> Answer:
        cached = self.cached  # read once, since another thread may replace it
        if cached is None or not (
            np.array_equal(points, cached[0]) and np.array_equal(elapsed, cached[1])
        ):
            answer = self._function(points, finite_array(elapsed, "times"))
            self.cached = cached = points.copy(), elapsed.copy(), answer
        return cached[2]


class Locate(PythonOp):
    """An Op that finds the indices and weights which interpolate a field at points and times.

    Its inputs are the points and the elapsed times. Both outputs have one row for each point, and
    the indices refer to the flattened field. The latest result is cached. Compiled graphs hold a
    copy of it, and so need no call to Python until the data change.
    """

    __props__ = ("field",)

    def __init__(self, field: Field) -> None:
        self.field = field
        self.located = LocationCache(field.locate)

    def make_node(self, points: TensorVariable, elapsed: TensorVariable) -> Apply:
        return Apply(self, [points, elapsed], [pt.lmatrix(), pt.dmatrix()])

    def compute(self, *inputs: np.ndarray) -> Computed:
        return tuple(x.copy() for x in self.located(*inputs))

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        raise ValueError("`points` and `times` must be data, not random variables.")


@dispatch.register_funcify_and_cache_key(Locate)
def _locate_under_numba(op: Locate, node: Apply, **kwargs: Any) -> tuple[Dispatcher, None]:
    """Return a Numba function from points and times to their interpolation indices and weights.

    It reuses the Op's stored result if the points and times are unchanged, and else calls Python.
    The second result, None, tells PyTensor not to cache the function.
    """
    search = compiled_python(op, node)[0]
    if op.located.cached is None:
        return search, None
    known_points, known_elapsed, (index, weight) = op.located.cached

    @dispatch.numba_njit
    def locate(points: np.ndarray, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the interpolation indices and weights, reusing those stored if they apply.

        They are for the locations `points` at the numeric times `elapsed`.
        """
        if np.array_equal(points, known_points) and np.array_equal(elapsed, known_elapsed):
            return index.copy(), weight.copy()
        new_index, new_weight = search(points, elapsed)
        return np.ascontiguousarray(new_index), np.ascontiguousarray(new_weight)

    return locate, None
