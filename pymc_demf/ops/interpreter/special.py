"""Special functions with derivatives of any order, in place of PyTensor's, which have only one.

The incomplete gamma and beta functions are the distribution functions of most truncated and
censored likelihoods. Their derivatives in the shape parameters are central differences of SciPy's
functions, while those in x are exact. The Bessel functions are in the density of `pm.Rice`.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product
from math import factorial

import numpy as np
import pytensor
import pytensor.scalar as ps
from pymc.distributions.dist_math import I0e, I1e
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.tensor.elemwise import Elemwise
from scipy import special

_FUNCTIONS = {ps.GammaInc: "gammainc", ps.GammaIncC: "gammaincc", ps.BetaInc: "betainc"}
# The differences take four steps each way, of this fraction of the function's scale of change.
_REACH, _STEP = 4, 0.05


class SpecialFunction(ps.ScalarOp):
    """A scalar Op in double precision, whose `impl` also takes arrays. Its `name` identifies it."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SpecialFunction) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)

    def derivatives(self, *inputs: Variable) -> list[Variable]:
        """Return the function's derivative in each of its `inputs`."""
        raise NotImplementedError

    # Of each pair of hooks below, the first is PyTensor 3's and the second PyTensor 2's.
    def resolve_dtypes(self, dtypes: Sequence[str]) -> tuple[tuple[str, ...], tuple[str]]:
        return ("float64",) * len(dtypes), ("float64",)

    def output_types(self, types: Sequence[ps.ScalarType]) -> list[ps.ScalarType]:
        return [ps.float64]

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], bars: Sequence[Variable]
    ) -> list[Variable]:
        return [bars[0] * derivative for derivative in self.derivatives(*inputs)]

    if not hasattr(ps.ScalarOp, "pullback"):
        L_op = pullback


class ScaledBessel(SpecialFunction):
    """The modified Bessel function of the first kind and a whole `order`, times exp(−|x|)."""

    nin = 1

    def __init__(self, order: int) -> None:
        self.order, self.name = abs(order), f"ive{abs(order)}"

    def impl(self, x: np.ndarray) -> np.ndarray:
        return special.ive(self.order, x)

    def derivatives(self, *inputs: Variable) -> list[Variable]:
        below, above = (ScaledBessel(self.order + step)(*inputs) for step in (-1, 1))
        return [(below + above) / 2 - ps.sign(*inputs) * self(*inputs)]


class IncompleteFunction(SpecialFunction):
    """A scalar Op for a derivative of SciPy's `function` of one or two shape parameters and x.

    `orders` says how many times it is differentiated in each shape parameter.
    """

    def __init__(self, function: str, orders: tuple[int, ...]) -> None:
        self.function, self.orders, self.nin = function, orders, len(orders) + 1
        self.name = f"{function}{orders}"

    def impl(self, *inputs: np.ndarray) -> np.ndarray:
        """Return the derivative's value, for scalars or arrays of the shape parameters and x."""
        function, (*shapes, x) = getattr(special, self.function), inputs
        value, steps = function(*inputs), []
        if not any(self.orders):
            return value
        for i, a in enumerate(shapes):
            # The function changes over a few sds of its distribution, and faster in a tail.
            scale = np.minimum(a, np.sqrt(a))
            moved = function(*shapes[:i], a + 1e-4 * scale, *shapes[i + 1 :], x)
            steps.append(_STEP * scale / np.fmax(1, np.abs(np.log(moved / value)) / 1e-4))
        total = 0.0
        for stencil in product(*map(_stencil, self.orders)):
            at = (a + k * h for a, h, (k, _) in zip(shapes, steps, stencil, strict=True))
            total += np.prod([w for _, w in stencil]) * (function(*at, x) - value)
        for h, order in zip(steps, self.orders, strict=True):
            total = total / h**order
        return np.where(value > 0, total, 0.0)

    def derivatives(self, *inputs: Variable) -> list[Variable]:
        *shapes, x = (ps.identity(ps.cast(y, "float64")) for y in inputs)
        in_x = self._density(shapes, x)
        for a, order in zip(shapes, self.orders, strict=True):
            for _ in range(order):
                in_x = pytensor.grad(in_x, a)
        raised = (np.add(self.orders, unit).tolist() for unit in np.eye(len(shapes), dtype=int))
        in_shapes = [IncompleteFunction(self.function, tuple(k))(*inputs) for k in raised]
        return [*in_shapes, in_x]

    def _density(self, shapes: list[Variable], x: Variable) -> Variable:
        """Return the plain function's derivative in x, which is zero outside its range."""
        inside = ps.and_(ps.gt(x, 0), ps.lt(x, 1 if self.function == "betainc" else np.inf))
        x = ps.switch(inside, x, 0.5)
        log = (shapes[0] - 1) * ps.log(x) - ps.gammaln(shapes[0])
        if self.function == "betainc":
            a, b = shapes
            log += (b - 1) * ps.log1p(-x) - ps.gammaln(b) + ps.gammaln(a + b)
        else:
            log -= x
        return ps.switch(inside, ps.exp(log) * (-1 if self.function == "gammaincc" else 1), 0)


@cache
def _stencil(order: int) -> list[tuple[int, float]]:
    """Return the steps and weights of a central difference for a derivative of this `order`."""
    if not order:
        return [(0, 1.0)]
    steps = np.arange(-_REACH, _REACH + 1)
    weights = np.linalg.inv(np.vander(steps, increasing=True))[order] * factorial(order)
    return list(zip(steps.tolist(), weights.tolist(), strict=True))


def use_differentiable_functions(graph: FunctionGraph) -> None:
    """Make the special functions in `graph` differentiable to any order, in place.

    PyTensor's incomplete gamma, incomplete beta and scaled Bessel functions have only a first
    derivative. Each is replaced by an Op with the same values and derivatives of every order.
    """
    for node in graph.toposort():
        kind = type(getattr(node.op, "scalar_op", None))
        if kind in _FUNCTIONS:
            op: SpecialFunction = IncompleteFunction(_FUNCTIONS[kind], (0,) * (node.nin - 1))
        elif kind in (I0e, I1e):
            op = ScaledBessel(int(kind is I1e))
        else:
            continue
        inputs = (x.astype("float64") for x in node.inputs)
        graph.replace(node.out, Elemwise(op)(*inputs).astype(node.out.dtype))
