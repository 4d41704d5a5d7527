"""Quick NumPy forms of the commonest Ops, whose general implementations are slow on small arrays.

A fit evaluates its graphs many thousands of times, so a few microseconds for each node matter.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np
from pytensor.graph.basic import Apply, Constant
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All, Sum
from pytensor.tensor.shape import Reshape, Shape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor, indices_from_subtensor

NodeFunction: TypeAlias = Callable[..., Any]
"""A function from a node's input values to its output's value, or a sequence of several."""

# NumPy sums a last axis up to this long far more slowly than it multiplies by a vector of ones.
_SHORT_AXIS = 16


def shortcut_for(node: Apply) -> NodeFunction | None:
    """Return a function that computes a reshaping, indexing or reducing node, or else None."""
    op = node.op
    if isinstance(op, DimShuffle):
        return _shuffle(op)
    if isinstance(op, Sum):
        return _sum(node)
    if isinstance(op, All) and op.axis is None:
        return all_true
    if isinstance(op, Reshape):
        return lambda x, shape: np.asarray(x).reshape(np.asarray(shape).tolist())
    if isinstance(op, MakeVector):
        return lambda *items: np.array(items, op.dtype)
    if isinstance(op, ScalarFromTensor):
        return lambda x: np.asarray(x)[()]
    if type(op) is Shape and hasattr(node.inputs[0].type, "broadcastable"):
        return lambda x: np.array(np.shape(x), np.int64)
    if type(op) in (Subtensor, AdvancedSubtensor):
        return _indexing(node)
    return None


def all_true(x: np.ndarray) -> np.bool_:
    """Return whether no element of `x` is zero."""
    x = np.asarray(x)
    return np.bool_(np.count_nonzero(x) == x.size)


def switched(condition: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return `np.where(condition, a, b)`, without a copy if one whole branch is the result."""
    condition, count = np.asarray(condition), np.count_nonzero(condition)
    if count in (0, condition.size):
        chosen = np.asarray(a if count else b)
        if chosen.shape == np.broadcast(condition, a, b).shape:
            return chosen
    return np.where(condition, a, b)


def _shuffle(op: DimShuffle) -> NodeFunction:
    """Return a function that permutes, drops and inserts axes as `op` does."""
    order = [*op.shuffle, *op.drop]
    index = (*(None if x == "x" else slice(None) for x in op.new_order), *[0] * len(op.drop), ...)
    pick = itemgetter(index)
    if order == sorted(order):
        return lambda x: pick(np.asarray(x))
    return lambda x: pick(np.asarray(x).transpose(order))


def _sum(node: Apply) -> NodeFunction:
    """Return a function that computes the `Sum` `node`."""
    [x], axis, dtype = node.inputs, node.op.axis, node.outputs[0].dtype
    plain = partial(np.add.reduce, axis=axis if x.ndim else None, dtype=dtype)
    if x.ndim < 2 or axis != (x.ndim - 1,) or not x.dtype == dtype == "float64":
        return plain
    return lambda x: x @ np.ones(x.shape[-1]) if x.shape[-1] <= _SHORT_AXIS else plain(x)


def _indexing(node: Apply) -> NodeFunction | None:
    """Return a function for x[index] if the index is constant or one integer array, else None."""
    _, *given = node.inputs
    if isinstance(node.op, Subtensor):
        if not all(isinstance(x, Constant) for x in given):
            return None
        index = (*indices_from_subtensor([int(x.data) for x in given], node.op.idx_list), ...)
        return lambda x, *_: np.asarray(x)[index]
    # PyTensor 2 lists every index as an input, and so has no `idx_list`.
    by_rows = len(given) == 1 and getattr(node.op, "idx_list", (0,)) == (0,)
    if by_rows and "int" in getattr(given[0], "dtype", ""):
        return lambda x, rows: np.asarray(x).take(rows, axis=0)
    return None
