"""Rules for which elements of an operation's inputs each element of its output depends on."""

from math import prod

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Sum
from scipy import sparse

from pymc_demf.gmrf.solvers.curvature.sets import sets_from, sizes
from pymc_demf.inference.analysis.examples import Examples
from pymc_demf.inference.analysis.linear.entries import Entries, Weights
from pymc_demf.inference.analysis.linear.maps import LinearMaps
from pymc_demf.ops.compat import (
    MOVING_OPS,
    PRODUCT_OPS,
    IfElse,
    SolveBase,
    is_increment,
    keeps_order,
    moved_inputs,
)
from pymc_demf.ops.interpreter.nodes import perform

# Patterns may have this many entries, or a hundred for each linear predictor.
_MAX_ENTRIES = 5e7


class TooDense(Exception):
    """An error raised if so many elements depend on so many others that no pattern is built."""


def core_of(node: Apply) -> object:
    """Return the operation that `node` applies to each element or block, or else its whole Op."""
    return getattr(node.op, "scalar_op" if isinstance(node.op, Elemwise) else "core_op", node.op)


def adds_elements(node: Apply) -> bool:
    """Return whether `node` can add up several elements of one input, as a sum or product does."""
    return is_increment(node) or isinstance(core_of(node), (Sum, CumOp, SolveBase, *PRODUCT_OPS))


def has_rule(node: Apply) -> bool:
    """Return whether `Patterns` knows which elements of its inputs each output of `node` uses."""
    by_element = Elemwise, Blockwise, CheckAndRaise, IfElse, CAReduce
    return adds_elements(node) or isinstance(node.op, (*by_element, *MOVING_OPS))


def is_linear(node: Apply, moving: list[bool]) -> bool:
    """Return whether `node` is affine in the inputs flagged by `moving`, taken together."""
    op = core_of(node)
    if isinstance(op, (ps.Mul, *PRODUCT_OPS)):
        return sum(moving) <= 1
    if isinstance(op, ps.TrueDiv | SolveBase):
        return not moving[isinstance(op, ps.TrueDiv)]
    if isinstance(op, CumOp):
        return op.mode == "add"
    linear = ps.Add, ps.Sub, ps.Neg, ps.Cast, ps.Identity, ps.Second, ps.Switch
    return isinstance(op, (*linear, Sum, IfElse, CheckAndRaise, *MOVING_OPS))


class Patterns:
    """The propagation of each element's dependencies through a graph's operations.

    `examples` gives the shapes and the constants, and `varying` holds the variables that are not
    constant. An operation without a rule makes every element depend on all those of its inputs.
    """

    def __init__(self, examples: Examples, varying: set[Variable]) -> None:
        self._examples, self._varying = examples, varying

    def through(self, y: Variable, place: int, reads: sparse.csr_array) -> sparse.csr_array:
        """Return what each element of `y` depends on through one input of the node that makes it.

        The input has the index `place`, and `reads` has a row of dependencies for each of its
        elements. Raise `TooDense` if the result would be huge.
        """
        node, examples = y.owner, self._examples
        x, shape = node.inputs[place], examples.shape(y)
        if isinstance(node.op, Elemwise | CheckAndRaise | IfElse):
            if examples.shape(x) != shape:
                reads = _taken(reads, np.broadcast_to(self._indices(x), shape).ravel())
            return _only(reads, self._is_used(node, place), shape)
        if keeps_order(node):
            return reads
        if isinstance(node.op, MOVING_OPS) and not adds_elements(node):
            moved = moved_inputs(node)
            if all(
                flag or z not in self._varying for z, flag in zip(node.inputs, moved, strict=True)
            ):
                return _taken(reads, self._origins(y, place))
        elif (mixing := self._mixing(node, place)) is not None:
            _require_sparse(sizes(reads)[mixing.indices].sum(), reads)
            return mixing @ reads
        return self._by_block(y, place, reads)

    def _indices(self, x: Variable) -> np.ndarray:
        """Return an array of the shape of `x` that holds each element's flat index."""
        return np.arange(prod(self._examples.shape(x))).reshape(self._examples.shape(x))

    def _is_used(self, node: Apply, place: int) -> np.ndarray:
        """Return where an elementwise `node` uses its input `place`, given the constant inputs."""
        op, used = core_of(node), np.array(True)
        if isinstance(op, ps.Switch) and node.inputs[0] not in self._varying:
            return (self._examples.value(node.inputs[0]) != 0) == (place == 1)
        for x in node.inputs if isinstance(op, ps.Mul) else ():
            used = used if x in self._varying else used & (self._examples.value(x) != 0)
        return used

    def _origins(self, y: Variable, place: int) -> np.ndarray:
        """Return the flat index in input `place` of each element of `y`, or −1 if it has none.

        The node that makes `y` must only select or move elements.
        """
        node, examples = y.owner, self._examples
        arguments = [
            np.full(examples.shape(x), -1.0) if moved else examples.value(x)
            for x, moved in zip(node.inputs, moved_inputs(node), strict=True)
        ]
        arguments[place] = self._indices(node.inputs[place]).astype(float)
        return perform(node, arguments)[y.index].ravel().astype(np.int64)

    def _mixing(self, node: Apply, place: int) -> sparse.csr_array | None:
        """Return the elements of input `place` that each output of a reduction or product uses.

        Return None for any other operation.
        """
        x, shape = node.inputs[place], self._examples.shape
        if isinstance(node.op, CAReduce):
            node = x.sum(node.op.axis).owner
        elif isinstance(node.op, CumOp):
            node = x.cumsum(node.op.axis).owner
        if not adds_elements(node) or node.inputs.count(x) > 1:
            return None
        every = np.arange(prod(shape(x)))
        forms = {x: [Entries("", every, every, Weights(np.ones(len(every))))]}
        try:
            form = LinearMaps(self._examples, forms, self._varying).through(node)
        except MemoryError:
            raise TooDense from None
        if form is None:
            return None
        rows, columns = np.hstack([(part.rows, part.columns) for part in form])
        return sets_from(rows, columns, (prod(shape(node.outputs[0])), len(every)))

    def _by_block(self, y: Variable, place: int, reads: sparse.csr_array) -> sparse.csr_array:
        """Return the dependencies of `y`, if each of its blocks uses all of one in input `place`.

        The blocks are those of a `Blockwise` node. Any other node has a single block.
        """
        node, shape = y.owner, self._examples.shape
        count = node.op.batch_ndim(node) if isinstance(node.op, Blockwise) else 0
        x = node.inputs[place]
        blocks = np.arange(prod(shape(x)[:count])).reshape(shape(x)[:count])

        def block_of(z: Variable) -> np.ndarray:
            """Return the index of the input's block that belongs to each element of `z`."""
            return np.broadcast_to(blocks[..., *[None] * (z.ndim - count)], shape(z)).ravel()

        every = np.arange(reads.shape[0])
        return _taken(sets_from(block_of(x), every, (blocks.size, len(every))) @ reads, block_of(y))


def _require_sparse(n_entries: int, reads: sparse.csr_array) -> None:
    """Raise `TooDense` if a pattern with `n_entries` is too large to derive from `reads`."""
    if n_entries > max(_MAX_ENTRIES, 100 * reads.shape[1]):
        raise TooDense


def _taken(reads: sparse.csr_array, rows: np.ndarray) -> sparse.csr_array:
    """Return the given `rows` of `reads`, with an empty row for each index of −1."""
    _require_sparse(np.append(sizes(reads), 0)[rows].sum(), reads)
    starts = np.append(reads.indptr, reads.indptr[-1])
    padded = sparse.csr_array(
        (reads.data, reads.indices, starts), (len(starts) - 1, reads.shape[1])
    )
    return padded[rows]


def _only(reads: sparse.csr_array, used: np.ndarray, shape: tuple[int, ...]) -> sparse.csr_array:
    """Return `reads`, for an array of the given `shape`, with empty rows where `used` is false."""
    if np.all(used):
        return reads
    return _taken(reads, np.where(np.broadcast_to(used, shape).ravel(), np.arange(prod(shape)), -1))
