"""A common interface to PyTensor 3 (with PyMC 6) and PyTensor 2 (with PyMC 5)."""

from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any, TypeAlias

import numpy as np
import pytensor
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.sparse import math as sparse_math
from pytensor.tensor import TensorLike, TensorVariable, basic, blas, special, subtensor
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.exceptions import ShapeError
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.math import Dot
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, SpecifyShape

_PYTENSOR_3 = int(pytensor.__version__.split(".")[0]) >= 3

_rewriting = "pytensor.compile.rewriting" if _PYTENSOR_3 else "pytensor.tensor.rewriting.ofg"
inline_ofg_node = import_module(_rewriting).inline_ofg_node
_branching = "pytensor.conditional.op" if find_spec("pytensor.conditional") else "pytensor.ifelse"
IfElse = import_module(_branching).IfElse
_solving = "pytensor.tensor.linalg.solvers.core" if _PYTENSOR_3 else "pytensor.tensor.slinalg"
SolveBase = import_module(_solving).SolveBase

PRODUCT_OPS = Dot, blas.BatchedDot, sparse_math.Dot, sparse_math.StructuredDot
"""The Ops that multiply two dense or sparse matrices."""
SOFTMAX_OPS = tuple(
    getattr(special, name)
    for name in ("Softmax", "LogSoftmax", "LogSumExp")
    if hasattr(special, name)
)
"""The Ops that are functions of a sum of exponentials along some axes."""

# These Ops only rearrange the elements of their floating-point inputs, or add them into place.
# Some exist in only one version of PyTensor.
MOVING_OPS = (
    *(DimShuffle, Reshape, SpecifyShape, TypeCastingOp, Repeat, JoinDims, SplitDims),
    *(basic.Alloc, basic.Join, basic.Split, basic.MakeVector, basic.ExtractDiag),
    *(
        getattr(subtensor, name)
        for kind in ("Subtensor", "IncSubtensor")
        for name in (kind, f"Advanced{kind}", f"Advanced{kind}1")
        if hasattr(subtensor, name)
    ),
)

Tensors: TypeAlias = Sequence[TensorVariable]
Shape: TypeAlias = tuple[int | TensorVariable, ...]
OutputStorage: TypeAlias = list[list[np.ndarray | None]]


class PortableOp(Op):
    """The base class of Ops that define their gradient and shapes once for PyTensor 2 and 3."""

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        """Return the gradients with respect to the inputs, given those with respect to the outputs.

        `cotangents` holds the latter. By default, raise NotImplementedError.
        """
        raise NotImplementedError(f"{self} has no gradient.")

    def shapes(self, node: Apply | None, shapes: Sequence[Shape]) -> list[Shape]:
        """Return the outputs' shapes from the inputs' `shapes`; by default, raise ShapeError."""
        raise ShapeError(f"The shapes of {self} depend on values.")

    def infer_shape(self, *arguments: Any) -> list[Shape]:
        """Return the shapes of the Op's outputs, in PyTensor 2 or 3.

        In both versions, the last two `arguments` are the node and the shapes of its inputs.
        """
        return self.shapes(*arguments[-2:])

    if _PYTENSOR_3:

        def pullback(
            self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
        ) -> list[TensorVariable]:
            """Return the gradients in the Op's inputs, given those in its outputs, `cotangents`.

            This is PyTensor 3's hook for reverse-mode differentiation.
            """
            return self.adjoint(inputs, outputs, cotangents)

    else:

        def L_op(
            self, inputs: Tensors, outputs: Tensors, output_grads: Tensors
        ) -> list[TensorVariable]:
            """Return the gradients in the Op's inputs, given those in its outputs, `output_grads`.

            This is PyTensor 2's hook for reverse-mode differentiation.
            """
            return self.adjoint(inputs, outputs, output_grads)


def draw_from(
    op: Callable[..., TensorVariable],
    *parameters: TensorVariable,
    size: TensorLike | None,
    rng: Variable | None,
) -> tuple[Variable, Variable, TensorVariable]:
    """Call the random Op `op` with a distribution's `parameters` and the batch shape `size`.

    Return the random generator, its state after drawing, and the draws, all symbolic. If `rng` is
    None, a new shared generator is made.
    """
    if rng is None:
        rng = pytensor.shared(np.random.default_rng())
    explicit = {"return_next_rng": True} if _PYTENSOR_3 else {}
    drawn = op(*parameters, size=size, rng=rng, **explicit)
    next_rng, draws = drawn if _PYTENSOR_3 else drawn.owner.outputs
    return rng, next_rng, draws


def is_random(variable: Variable) -> bool:
    """Return whether `variable` is the draw of a random variable, with or without named dims."""
    node = variable.owner
    return (
        node is not None
        and not isinstance(variable.type, RandomType)
        and (
            hasattr(node.op, "ndim_supp")
            or any(isinstance(x.type, RandomType) for x in node.inputs)
        )
    )


def keeps_order(node: Apply) -> bool:
    """Return whether `node` only gives its first input a new shape, with the elements in order."""
    if isinstance(node.op, DimShuffle):
        return list(node.op.shuffle) == sorted(node.op.shuffle)
    return isinstance(node.op, Reshape | SpecifyShape | TypeCastingOp | JoinDims | SplitDims)


def is_increment(node: Apply) -> bool:
    """Return whether `node` adds values to some elements of an array, as x[index] += y does."""
    return getattr(node.op, "set_instead_of_inc", True) is False


def incremented_part(node: Apply) -> Apply:
    """Return a node that computes x[index], for the `node` of x[index] += y.

    Its inputs are those of `node` without y.
    """
    x, _, *index = node.inputs
    kind = getattr(subtensor, type(node.op).__name__.replace("Inc", ""))
    return (kind(node.op.idx_list) if "idx_list" in kind.__props__ else kind()).make_node(x, *index)


def moved_inputs(node: Apply) -> list[bool]:
    """Return, for each input of a node that rearranges elements, whether it supplies elements.

    Such a node reshapes, indexes or joins arrays. Its other inputs are indices, axes or shapes.
    """
    if isinstance(node.op, basic.Join | basic.MakeVector):
        return [x.ndim > 0 or isinstance(node.op, basic.MakeVector) for x in node.inputs]
    return [i <= hasattr(node.op, "set_instead_of_inc") for i in range(len(node.inputs))]
