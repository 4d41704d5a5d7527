"""Translation of a single node of a PyTensor graph into a function of NumPy arrays."""

import threading
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from math import prod
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type import DenseTensorType
from scipy import sparse, special

from pymc_demf.ops.compat import IfElse, SolveBase, incremented_part, is_increment
from pymc_demf.ops.interpreter.shortcuts import NodeFunction, all_true, shortcut_for, switched
from pymc_demf.ops.interpreter.special import SpecialFunction

# PyTensor's own interpreter would call these once for each element.
_VECTORISED: dict[type, Callable[..., np.ndarray]] = {
    ps.Add: lambda *terms: reduce(np.add, terms),
    ps.Mul: lambda *factors: reduce(np.multiply, factors),
    ps.Cast: np.asarray,
    ps.Identity: np.asarray,
    ps.Second: lambda like, x: np.broadcast_to(x, np.broadcast(like, x).shape),
    # A lower bound comes first: PyMC writes a variable that has no upper one as clip(x, lower, x).
    ps.Clip: lambda x, low, high: np.where(x < low, low, np.minimum(x, high)),
    ps.Sigmoid: lambda x: 1 / (1 + np.exp(-x)),
    ps.Softplus: lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    ps.Log1mexp: lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    ps.TriGamma: lambda x: special.zeta(2, x),
}


def function_of(node: Apply) -> NodeFunction:
    """Return a function that computes the node's outputs from the values of its inputs.

    As in sampling, a distribution's invalid parameters give a log-density of −inf, not an error.
    """
    op = node.op
    if isinstance(op, Elemwise) and (function := _elementwise(node)):
        return function
    if function := shortcut_for(node):
        return function
    if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
        return lambda x, *met: x if all(map(all_true, met)) else np.full(np.shape(x), -np.inf)
    if isinstance(op, IfElse):
        count = len(node.outputs)
        return lambda first, *both: _unpacked(both[:count] if first else both[count:])
    if isinstance(op, RandomVariable):
        return partial(_drawn, op)
    if not isinstance(node, Apply):  # a frozen node of an inner graph
        node = op.make_node(*(x.type() for x in node.inputs))
    if is_increment(node) and _repeats_places(node):
        return partial(_incremented, function_of(incremented_part(node)))
    if isinstance(op, Blockwise) and type(op.core_op).__name__ == "SolveTriangular":
        return partial(_substituted, op.core_op)
    if isinstance(op, Blockwise) and not (op.gufunc_spec or hasattr(op.core_op, "gufunc_spec")):
        return _block_by_block(node)
    if isinstance(op, HasInnerGraph):
        return _by_pytensor(node)
    return partial(_performed, node, [isinstance(x.type, DenseTensorType) for x in node.inputs])


def perform(node: Apply, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Evaluate one node at the given input values, and return the list of its outputs."""
    with np.errstate(over="ignore"):
        outputs = function_of(node)(*inputs)
    return [
        np.asarray(x) if isinstance(variable.type, DenseTensorType) else x
        for variable, x in zip(node.outputs, outputs if node.nout > 1 else [outputs], strict=True)
    ]


def _elementwise(node: Apply) -> NodeFunction | None:
    """Return a vectorised NumPy or SciPy function for an elementwise node, or None if it has none.

    The function converts dtypes so that its result has the node's dtype.
    """
    scalar, dtype = node.op.scalar_op, node.outputs[0].dtype
    function, spec = _VECTORISED.get(type(scalar)), getattr(scalar, "nfunc_spec", None)
    function = scalar.impl if isinstance(scalar, SpecialFunction) else function
    if isinstance(scalar, ps.Add | ps.Mul) and node.nin == 2:
        function = None  # NumPy's own function then serves, with no wrapper.
    if function is None and spec and spec[1:] == (node.nin, 1):
        library, _, name = spec[0].rpartition(".")
        function = getattr(special if "special" in library else np, name, None)
    if function is None:
        return None
    if isinstance(scalar, ps.Switch):
        return lambda condition, a, b: switched(
            condition, np.asarray(a, dtype), np.asarray(b, dtype)
        )
    if dtype == "bool" and not isinstance(scalar, ps.Cast):
        return function
    if all(x.dtype == dtype for x in node.inputs) and dtype == "float64":
        return function
    if dtype == "float64" or isinstance(scalar, ps.Cast):
        return lambda *inputs: function(*(np.asarray(x, dtype) for x in inputs))
    common = np.result_type(dtype, *(x.dtype for x in node.inputs))
    return lambda *inputs: np.asarray(function(*(np.asarray(x, common) for x in inputs)), dtype)


def _drawn(
    op: RandomVariable, rng: np.random.Generator, size: np.ndarray | None, *parameters: np.ndarray
) -> tuple[np.random.Generator, np.ndarray]:
    """Draw from the random variable `op`, and return `rng`, advanced in place, and the draws."""
    shape = None if size is None else tuple(size)
    if type(op) is NormalRV and shape and np.min(parameters[1], initial=0) >= 0:
        # This is several times quicker than `rng.normal` when the parameters are arrays.
        draws = rng.standard_normal(shape)
        draws *= parameters[1]
        draws += parameters[0]
        return rng, draws.astype(op.dtype, copy=False)
    arrays = (x if sparse.issparse(x) else np.asarray(x) for x in parameters)
    return rng, np.asarray(op.rng_fn(rng, *arrays, shape), op.dtype)


def _performed(node: Apply, is_tensor: list[bool], *inputs: np.ndarray) -> Any:
    """Evaluate a node with its Op's own `perform` method, and return its output or outputs.

    `is_tensor` flags the inputs that are first converted to NumPy arrays.
    """
    cells: list[list] = [[None] for _ in node.outputs]
    arrays = [np.asarray(x) if tensor else x for x, tensor in zip(inputs, is_tensor, strict=True)]
    node.op.perform(node, arrays, cells)
    return _unpacked([cell[0] for cell in cells])


def _repeats_places(node: Apply) -> bool:
    """Return whether a node x[index] += y in double precision may add to one element many times."""
    by_arrays = any(getattr(x, "ndim", 0) for x in node.inputs[2:])
    once = getattr(node.op, "ignore_duplicates", False)
    return by_arrays and not once and node.outputs[0].dtype == "float64"


def _incremented(
    take: NodeFunction, x: np.ndarray, y: np.ndarray, *index: np.ndarray
) -> np.ndarray:
    """Return a copy of `x` with `y` added at `index`, where the function `take` computes x[index].

    An element that is indexed several times gets every addition, as with the slower `np.add.at`.
    """
    places = take(np.arange(x.size).reshape(x.shape), *index)
    added = np.bincount(places.ravel(), np.broadcast_to(y, places.shape).ravel(), x.size)
    return x + added.reshape(x.shape)


def _substituted(op: SolveBase, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Solve a stack of triangular systems a x = b, as the Op `op` would, for all of them at once.

    The loop runs over the rows of the matrices, which are usually far fewer than the systems.
    """
    b = b[..., None] if op.b_ndim == 1 else b
    x = np.zeros(np.broadcast_shapes(a.shape[:-2], b.shape[:-2]) + b.shape[-2:])
    for k in range(a.shape[-1])[:: 1 if op.lower else -1]:
        known = slice(0, k) if op.lower else slice(k + 1, None)
        rest = b[..., k, :] - np.einsum("...j,...jk->...k", a[..., k, known], x[..., known, :])
        x[..., k, :] = rest if op.unit_diagonal else rest / a[..., k, k, None]
    return x[..., 0] if op.b_ndim == 1 else x


def _block_by_block(node: Apply) -> NodeFunction:
    """Return a function that evaluates a `Blockwise` node by looping over its batch axes.

    PyTensor's own implementation would compile the core Op, and in version 2 runs some wrongly.
    """
    op, count = node.op, node.op.batch_ndim(node)
    core = op.core_op.make_node(*(x.type.clone(shape=x.type.shape[count:])() for x in node.inputs))

    function = function_of(core)

    def call(*inputs: np.ndarray) -> Any:
        """Apply the core Op to each block of the broadcast inputs, and stack the results."""
        batch = np.broadcast_shapes(*(np.shape(x)[:count] for x in inputs))
        arrays = [np.broadcast_to(x, batch + np.shape(x)[count:]) for x in inputs]
        if all(batch) and all((x == x[(0,) * count]).all() for x in arrays):  # as for shapes
            blocks = [function(*(x[(0,) * count] for x in arrays))] * prod(batch)
        else:
            blocks = [function(*(x[at] for x in arrays)) for at in np.ndindex(batch)]
        outputs = zip(*blocks, strict=True) if node.nout > 1 else [blocks]
        return _unpacked([np.reshape(x, batch + np.shape(x[0])) for x in outputs])

    return call


def _by_pytensor(node: Apply) -> NodeFunction:
    """Return a function that evaluates a node with an inner graph, such as a loop, by PyTensor.

    PyTensor copies a generator instead of advancing it, so each call spawns a fresh one.
    """
    inputs = [x.type() for x in node.inputs]
    outputs, mode = node.clone_with_new_inputs(inputs).outputs, Mode("py", None)
    function = cache(partial(pytensor.function, inputs, outputs, mode, on_unused_input="ignore"))
    lock = threading.Lock()

    def call(*values: np.ndarray) -> Any:
        """Return the node's outputs from a PyTensor function, which the first call compiles."""
        fresh = (x.spawn(1)[0] if isinstance(x, np.random.Generator) else x for x in values)
        with lock:
            return _unpacked(function()(*fresh))

    return call


def _unpacked(outputs: Sequence[np.ndarray]) -> Any:
    """Return the only element of `outputs`, or the whole sequence if it has several."""
    return outputs[0] if len(outputs) == 1 else outputs
