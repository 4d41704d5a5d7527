"""The marginal likelihood and its gradient, as Ops."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply

from pymc_demf.gmrf.laplace.mode import LaplaceError
from pymc_demf.inference.marginal.likelihood import Integral
from pymc_demf.ops.base import PythonOp


class _IntegralOp(PythonOp):
    __props__ = ("integral",)

    def __init__(self, integral: Integral) -> None:
        self.integral = integral

    def __str__(self) -> str:
        return type(self).__name__


class MarginalLikelihood(_IntegralOp):
    """The parameters → the log marginal likelihood, or −inf where it cannot be computed."""

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar()])

    def shapes(self, node: Any, shapes: Any) -> list[Any]:
        return [()]

    def compute(self, *inputs: np.ndarray) -> Any:
        try:
            return self.integral.mode(list(inputs)).value
        except LaplaceError:
            return -np.inf

    def adjoint(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        found = MarginalGradient(self.integral)(*inputs, return_list=True)
        return [
            cotangents[0] * part if x.dtype.startswith("float") else grad_undefined(self, i, x)
            for i, (x, part) in enumerate(zip(inputs, found, strict=True))
        ]


class MarginalGradient(_IntegralOp):
    """Its gradient. The two Ops share one mode through the integral's memory."""

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [x.type.clone(dtype="float64")() for x in inputs])

    def shapes(self, node: Any, shapes: Any) -> list[Any]:
        return list(shapes)

    def compute(self, *inputs: np.ndarray) -> Any:
        try:
            return tuple(self.integral.gradient(list(inputs)))
        except LaplaceError:
            return tuple(np.zeros(x.shape) for x in inputs)
