"""All that differs between PyMC 6 (PyTensor 3, ArviZ 1) and PyMC 5 (PyTensor 2, ArviZ 0)."""

from importlib import import_module
from typing import Any

import numpy as np
import pytensor
from pytensor.graph.op import Op
from pytensor.tensor import subtensor
from pytensor.tensor.exceptions import ShapeError
from pytensor.tensor.reshape import JoinDims, SplitDims

_PYTENSOR_3 = int(pytensor.__version__.split(".")[0]) >= 3

_rewriting = "pytensor.compile.rewriting" if _PYTENSOR_3 else "pytensor.tensor.rewriting.ofg"
inline_ofg_node = import_module(_rewriting).inline_ofg_node

# Ops that only move elements, and that not every version has.
RESHAPING_OPS = (
    JoinDims,
    SplitDims,
    *filter(None, [getattr(subtensor, "AdvancedSubtensor1", None)]),
)


class PortableOp(Op):
    """An Op that states its adjoint and its shapes once for both versions."""

    def adjoint(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        raise NotImplementedError(f"{self} has no gradient.")

    def shapes(self, node: Any, shapes: Any) -> list[Any]:
        raise ShapeError(f"The shapes of {self} depend on values.")

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return self.shapes(*arguments[-2:])

    if _PYTENSOR_3:

        def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
            return self.adjoint(inputs, outputs, cotangents)

    else:

        def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> list[Any]:
            return self.adjoint(inputs, outputs, output_grads)


def draw_from(op: Any, *parameters: Any, size: Any, rng: Any) -> tuple[Any, Any, Any]:
    """The generator, its next state, and a RandomVariable's draws from it."""
    if rng is None:
        rng = pytensor.shared(np.random.default_rng())
    explicit = {"return_next_rng": True} if _PYTENSOR_3 else {}
    drawn = op(*parameters, size=size, rng=rng, **explicit)
    return (rng, *(drawn if _PYTENSOR_3 else drawn.owner.outputs))
