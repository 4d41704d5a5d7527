"""PyTensor Ops for the log marginal likelihood of the hyperparameters, and for its gradient."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_demf.gmrf.laplace.mode import LaplaceError
from pymc_demf.inference.marginal.memo import LaplaceMemo
from pymc_demf.ops.base import Computed, PythonOp
from pymc_demf.ops.compat import Shape, Tensors


class _MarginalOp(PythonOp):
    """The base class of Ops that read a model's Laplace approximation from a shared `memo`."""

    __props__ = ("memo",)

    def __init__(self, memo: LaplaceMemo) -> None:
        self.memo = memo

    def __str__(self) -> str:
        return type(self).__name__


class MarginalLogp(_MarginalOp):
    """An Op that maps the hyperparameters to the log marginal likelihood, or −inf on failure."""

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar()])

    def shapes(self, node: Apply | None, shapes: Sequence[Shape]) -> list[Shape]:
        return [()]

    def compute(self, *inputs: np.ndarray) -> Computed:
        try:
            # NUTS, ADVI and optimisers all ask for the gradient next.
            return self.memo.at(list(inputs), for_gradient=True).value
        except LaplaceError:
            return -np.inf

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        gradients = MarginalGradient(self.memo)(*inputs, return_list=True)
        return [
            cotangents[0] * part if x.dtype.startswith("float") else grad_undefined(self, i, x)
            for i, (x, part) in enumerate(zip(inputs, gradients, strict=True))
        ]


class MarginalGradient(_MarginalOp):
    """An Op that maps the hyperparameters to the gradient of the log marginal likelihood.

    It reuses the factorisation that `MarginalLogp` made at the same point, and gives zeros where
    the Laplace approximation fails.
    """

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [x.type.clone(dtype="float64")() for x in inputs])

    def shapes(self, node: Apply | None, shapes: Sequence[Shape]) -> list[Shape]:
        return list(shapes)

    def compute(self, *inputs: np.ndarray) -> Computed:
        try:
            return tuple(np.copy(x) for x in self.memo.at(list(inputs), for_gradient=True).gradient)
        except LaplaceError:
            return tuple(np.zeros(x.shape) for x in inputs)
