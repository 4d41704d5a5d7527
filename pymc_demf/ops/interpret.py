"""Running a graph on NumPy, with no compiler.

The third derivative of a likelihood can take Numba a minute to compile, while its evaluation is a
small share of a factorisation. So the graphs around the integral are interpreted.
"""

import threading
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
import pytensor.scalar as ps
from numpy.typing import ArrayLike
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import replace_rng_nodes
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import EquilibriumGraphRewriter, in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.ifelse import IfElse
from pytensor.link.vm import VMLinker
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from pymc_demf.ops.compat import OutputStorage, inline_ofg_node

_REWRITES = (
    "lower_xtensor",
    "ShapeOpt",
    "canonicalize",
    "stabilize",
    "local_check_parameter_to_ninf_switch",
)
# PyTensor's own interpreter would call these once for each element.
_VECTORISED: dict[type, Callable[..., np.ndarray]] = {
    ps.Add: lambda *terms: reduce(np.add, terms),
    ps.Mul: lambda *factors: reduce(np.multiply, factors),
    ps.Cast: np.copy,
    ps.Identity: np.copy,
    ps.Second: lambda like, x: np.broadcast_arrays(like, x)[1].copy(),
    ps.Clip: np.clip,
    ps.Softplus: lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    ps.Log1mexp: lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    ps.TriGamma: lambda x: special.zeta(2, x),
}


class _Vectorised(Op):
    """An elementwise Op, by whole arrays."""

    __props__ = ("elemwise",)

    def __init__(self, elemwise: Elemwise) -> None:
        self.elemwise = elemwise

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [self.elemwise(*inputs).type()])

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], output_storage: OutputStorage
    ) -> None:
        dtype = node.outputs[0].type.dtype
        function = _VECTORISED[type(self.elemwise.scalar_op)]
        output_storage[0][0] = np.asarray(function(*(x.astype(dtype, copy=False) for x in inputs)))


@node_rewriter([Elemwise])
def _vectorise(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    if type(node.op.scalar_op) in _VECTORISED:
        return [_Vectorised(node.op)(*node.inputs)]
    return None


@node_rewriter([OpFromGraph])
def _inline(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    """An inner graph would be compiled on its own."""
    return inline_ofg_node(node)


def simplified(outputs: list[Variable]) -> list[Variable]:
    """A copy of the graph, on the same inputs, with constants folded and formulas stabilised."""
    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
    # PyTensor 2 would rewrite 0 / x without end.
    return list(rewrite_graph(graph, include=_REWRITES, exclude=["local_zero_div"]).outputs)


class Interpreted:
    """A function of `inputs` that is built on first use, serves one thread at a time, and pickles.

    `outputs` makes the graph. Invalid parameters of a distribution give −inf, as in sampling.
    """

    def __init__(
        self, inputs: list[Variable], outputs: Callable[[], list[Variable]], seed: int | None = None
    ) -> None:
        self._inputs, self._outputs, self._seed = inputs, outputs, seed
        self._function: Callable[..., list[np.ndarray]] | None = None
        self._lock = threading.Lock()

    def __call__(self, *values: ArrayLike) -> list[np.ndarray]:
        with self._lock, np.errstate(all="ignore"):
            if self._function is None:
                self._function = self._build()
            return self._function(*values)

    def _build(self) -> Callable[..., list[np.ndarray]]:
        if not (outputs := self._outputs()):
            return lambda *values: []
        outputs = simplified(outputs)
        if self._seed is not None:
            outputs = replace_rng_nodes(outputs)  # the model's generators are shared with others
        graph = FunctionGraph(outputs=outputs, clone=False)
        EquilibriumGraphRewriter([_inline], max_use_ratio=100).rewrite(graph)
        in2out(_vectorise).rewrite(graph)
        merge = RewriteDatabaseQuery(include=["merge"])
        mode = Mode(VMLinker(use_cloop=False, c_thunks=False), merge)
        return compile_graph(
            self._inputs, graph.outputs, self._seed, mode, on_unused_input="ignore"
        )

    def __reduce__(self) -> tuple[type["Interpreted"], tuple]:
        return Interpreted, (self._inputs, self._outputs, self._seed)


def perform(node: Apply, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The values of one node's outputs."""
    if isinstance(node.op, IfElse):
        count = len(node.outputs)
        return list(inputs[1 : 1 + count] if inputs[0] else inputs[1 + count :])
    cells: list[list] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, cells)
    return [cell[0] for cell in cells]
