"""The marginal likelihood and its gradient, as Ops."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_demf.gmrf.laplace.mode import LaplaceError
from pymc_demf.inference.marginal.likelihood import MarginalLikelihood
from pymc_demf.ops.base import Computed, PythonOp
from pymc_demf.ops.compat import Shape, Tensors


class _MarginalOp(PythonOp):
    __props__ = ("marginal",)

    def __init__(self, marginal: MarginalLikelihood) -> None:
        self.marginal = marginal

    def __str__(self) -> str:
        return type(self).__name__


class MarginalLogp(_MarginalOp):
    """The parameters → the log marginal likelihood, or −inf where it cannot be computed."""

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar()])

    def shapes(self, node: Apply | None, shapes: Sequence[Shape]) -> list[Shape]:
        return [()]

    def compute(self, *inputs: np.ndarray) -> Computed:
        try:
            # NUTS, ADVI and optimisers all ask for the gradient next.
            return self.marginal.mode(list(inputs), for_gradient=True).value
        except LaplaceError:
            return -np.inf

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        slopes = MarginalGradient(self.marginal)(*inputs, return_list=True)
        return [
            cotangents[0] * part if x.dtype.startswith("float") else grad_undefined(self, i, x)
            for i, (x, part) in enumerate(zip(inputs, slopes, strict=True))
        ]


class MarginalGradient(_MarginalOp):
    """The gradient of `MarginalLogp`. The two Ops share the likelihood's latest mode."""

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [x.type.clone(dtype="float64")() for x in inputs])

    def shapes(self, node: Apply | None, shapes: Sequence[Shape]) -> list[Shape]:
        return list(shapes)

    def compute(self, *inputs: np.ndarray) -> Computed:
        try:
            return tuple(self.marginal.gradient(list(inputs)))
        except LaplaceError:
            return tuple(np.zeros(x.shape) for x in inputs)
