"""The base classes of Ops that wrap a Numba kernel or a Python function, and their Numba forms."""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

import numba
import numpy as np
import pytensor.tensor as pt
from llvmlite import binding, ir
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature
from numba.extending import intrinsic
from numpy.typing import ArrayLike
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.link.numba.dispatch import basic as dispatch
from pytensor.tensor import TensorVariable

from pymc_demf.linalg.compiling import FOLDER_DIGEST, digest_of, kernel
from pymc_demf.ops.compat import OutputStorage, PortableOp, Shape, Tensors
from pymc_demf.ops.object_mode import in_object_mode

Computed: TypeAlias = ArrayLike | tuple[ArrayLike, ...]
"""The value of an Op's one output, or those of several."""


class NativeOp(PortableOp):
    """The base class of Ops that call `kernel`, a pure Numba function that returns float64 arrays.

    The kernel must return new arrays. Even fixed tables are passed as inputs, so an Op holds no
    state: it can be pickled, and threads share nothing. `like` gives, for each output, the index of
    the input with the same shape; otherwise override `output_types` and `shapes`.
    """

    __props__ = ()
    kernel: ClassVar[Any]  # Numba's Dispatcher, which mypy would take for a method
    like: ClassVar[tuple[int, ...]]

    def output_types(self, inputs: Tensors) -> list[TensorVariable]:
        """Return a new symbolic float64 tensor for each of the Op's outputs."""
        return [pt.tensor(dtype="float64", shape=inputs[i].type.shape) for i in self.like]

    def shapes(self, node: Apply | None, shapes: Sequence[Shape]) -> list[Shape]:
        return [shapes[i] for i in self.like]

    def make_node(self, *inputs: TensorVariable) -> Apply:
        tensors = [pt.as_tensor(value) for value in inputs]
        return Apply(self, tensors, self.output_types(tensors))

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], output_storage: OutputStorage
    ) -> None:
        results = type(self).kernel(*(np.require(x, requirements=["C", "W"]) for x in inputs))
        _store(results, output_storage)


class PythonOp(PortableOp):
    """The base class of Ops that call the Python method `compute`.

    Compiled Numba graphs call it in object mode, which holds Python's global interpreter lock. That
    is intended, so no warning is given.
    """

    def compute(self, *inputs: np.ndarray) -> Computed:
        """Return the value of the Op's output, or a tuple of several, for numerical inputs."""
        raise NotImplementedError

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], output_storage: OutputStorage
    ) -> None:
        _store(self.compute(*map(np.asarray, inputs)), output_storage)


def _store(results: Computed, output_storage: OutputStorage) -> None:
    """Write one result, or a tuple of results, into PyTensor's output cells as arrays."""
    results = results if isinstance(results, tuple) else (results,)
    for cell, result in zip(output_storage, results, strict=True):
        cell[0] = np.asarray(result)


def dense_cotangents(outputs: Tensors, cotangents: Tensors) -> list[TensorVariable]:
    """Return the `cotangents` of an Op's `outputs`, with zeros for any output that is not used."""
    pairs = zip(outputs, cotangents, strict=True)
    return [bar if isinstance(bar.type, pt.TensorType) else pt.zeros_like(x) for x, bar in pairs]


def disconnected(count: int) -> list[Variable]:
    """Return `count` placeholder gradients, for inputs in which an Op is not differentiated."""
    return [DisconnectedType()() for _ in range(count)]


@kernel
def _first(u: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return a copy of `u`, ignoring `z`."""
    return u.copy()


class FieldWithNoise(NativeOp):
    """An Op that returns the field u unchanged, and records the white noise z that produced it.

    Its inputs are u and z. The log-density finds z here, and evaluates the quadratic form from it.
    """

    kernel = _first
    like = (0,)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        return [cotangents[0], *disconnected(1)]


def _linked_by_name(kernel: Dispatcher, node: Apply, symbol: str) -> Callable:
    """Compile `kernel`, and return a Numba intrinsic that calls it through the linker's `symbol`.

    The intrinsic takes one tuple of contiguous arrays, typed as the inputs of `node`. A kernel that
    is called in the ordinary way is copied into each graph and optimised again, which takes longer
    than compiling all the rest of a model.
    """
    arrays = tuple(
        numba.types.Array(numba.from_dtype(np.dtype(x.dtype)), x.ndim, "C") for x in node.inputs
    )
    kernel.compile(arrays)
    compiled = kernel.overloads[arrays]
    returns = compiled.signature.return_type
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    binding.add_symbol(symbol, address)

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        """Emit the LLVM code that calls the linked kernel, and return its result."""
        convention = context.call_conv
        prototype = convention.get_function_type(returns, arrays)
        function = cgutils.get_or_insert_function(builder.module, prototype, symbol)
        arguments = cgutils.unpack_tuple(builder, values[0])
        status, result = convention.call_function(builder, function, returns, arrays, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return intrinsic(lambda context, arguments: (returns(arguments), generate))


@cache
def _source_digest(kernel: Dispatcher) -> str:
    """Return a hash of the source files on which the compiled Numba `kernel` depends.

    They are the kernel's own file, this module, and the `linalg` folder, which it may call.
    """
    return FOLDER_DIGEST + digest_of([Path(inspect.getfile(kernel.py_func)), Path(__file__)])


@dispatch.register_funcify_and_cache_key(NativeOp)
def _native(op: NativeOp, node: Apply, **kwargs: Any) -> tuple[Dispatcher, str]:
    """Return a Numba function that calls the Op's compiled kernel, and its PyTensor cache key."""
    title, names = type(op).__name__, [f"x{i}" for i in range(len(node.inputs))]
    kinds = [(x.dtype, x.ndim) for x in node.inputs]
    key = hashlib.sha256(f"{title}{kinds}{_source_digest(type(op).kernel)}".encode()).hexdigest()
    arguments = "".join(f"np.ascontiguousarray({name}), " for name in names)
    source = f"def {title}({', '.join(names)}):\n    return kernel(({arguments}))"
    scope = {"np": np, "kernel": _linked_by_name(type(op).kernel, node, f"pymc_demf_{key}")}
    function = dispatch.compile_numba_function_src(source, title, scope)
    return dispatch.numba_njit(function), key


@dispatch.register_funcify_and_cache_key(PythonOp)
def compiled_python(op: PythonOp, node: Apply, **kwargs: Any) -> tuple[Dispatcher, None]:
    """Return a Numba function that runs a `PythonOp` in object mode, and None as its cache key."""
    kinds = [dispatch.get_numba_type(x.type) for x in node.outputs]

    def perform(*inputs: np.ndarray) -> Computed:
        cells: OutputStorage = [[None] for _ in kinds]
        op.perform(node, inputs, cells)
        outputs = tuple(np.asarray(cell[0]) for cell in cells)
        return outputs if len(kinds) > 1 else outputs[0]

    return in_object_mode(perform, numba.types.Tuple(kinds) if len(kinds) > 1 else kinds[0]), None
