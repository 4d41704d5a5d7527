"""Rules that propagate a second-order Taylor series through one node of a graph.

Along a path in t, an input is x + x₁ t + x₂ t². A rule returns the coefficients (y₁, y₂) of the
node's output, where None means zero. Applied to the graph of a gradient, the rules give second and
third derivatives, whose own graphs would be many times larger.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial, reduce
from itertools import compress
from typing import TypeAlias

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.type import DenseTensorType

from pymc_demf.ops.compat import MOVING_OPS, PRODUCT_OPS, IfElse, SolveBase, moved_inputs
from pymc_demf.ops.interpreter.program import Program, Step, run
from pymc_demf.ops.interpreter.shortcuts import switched

Term: TypeAlias = np.ndarray | None
"""One coefficient of a Taylor series, where None means zero."""
Terms: TypeAlias = tuple[Term, Term]
"""The coefficients of t and t² in a Taylor series."""
Rule: TypeAlias = Callable[[Sequence[np.ndarray], Sequence[Terms], np.ndarray], Terms]
"""A function from a node's inputs, their Taylor coefficients and its output to the output's."""

CONSTANT: Terms = (None, None)
_ZERO = np.zeros(())
_zeros_absorb = ContextVar("zeros_absorb", default=False)

# For each function f, this gives f′ and f″ / 2 from x and y = f(x).
_UNARY: dict[type, Callable[[np.ndarray, np.ndarray], tuple]] = {
    ps.Abs: lambda x, y: (np.sign(x), None),
    ps.Sign: lambda x, y: (None, None),
    ps.Sqr: lambda x, y: (2 * x, 1.0),
    ps.Sqrt: lambda x, y: (0.5 / y, -0.125 / (x * y)),
    ps.Expm1: lambda x, y: (df := np.exp(x), df / 2),
    ps.Log: lambda x, y: (df := 1 / x, df**2 / -2),
    ps.Log1p: lambda x, y: (df := 1 / (1 + x), df**2 / -2),
    ps.Sigmoid: lambda x, y: (df := y / (1 + np.exp(x)), df * (0.5 - y)),
    ps.Softplus: lambda x, y: (df := 1 / (1 + np.exp(-x)), df / (2 + 2 * np.exp(x))),
}


def rule_for(step: Step, moving: Sequence[bool], output: int) -> Rule:
    """Return a function that propagates a second-order Taylor series through a graph operation.

    The function maps the inputs of `step`, their coefficients of t and t², and the value of the
    output with the index `output`, to that output's two coefficients. `moving` flags the inputs
    that vary with t.
    """
    node, op = step.node, step.node.op
    kind = type(getattr(op, "scalar_op", None)) if isinstance(op, Elemwise) else None
    if kind in _UNARY:
        return lambda x, terms, y: _chained(_UNARY[kind](x[0], y), terms[0])
    if kind is ps.Exp:
        return _exponential
    if kind is ps.Pow and not moving[1]:
        return _power
    if kind is ps.TrueDiv:
        return _quotient
    if kind is ps.Mul:
        return _product
    if kind is ps.Add:
        return lambda x, terms, y: (_sum(*(t[0] for t in terms)), _sum(*(t[1] for t in terms)))
    if kind is ps.Neg:
        return lambda x, terms, y: (_negated(terms[0][0]), _negated(terms[0][1]))
    if kind is ps.Sub:
        return lambda x, terms, y: (
            _difference(terms[0][0], terms[1][0]),
            _difference(terms[0][1], terms[1][1]),
        )
    if kind is ps.Switch:
        return _switch
    if kind is ps.Second:
        return lambda x, terms, y: terms[1]
    if kind in (ps.Cast, ps.Identity) or isinstance(op, CheckAndRaise):
        return lambda x, terms, y: terms[0]
    core = getattr(op, "core_op", op)
    if (
        isinstance(core, PRODUCT_OPS)
        and sum(moving) == 1
        or isinstance(core, SolveBase)
        and not moving[0]
    ):
        return partial(_linear, step, list(moving), output)
    if isinstance(op, Sum | IfElse):
        first = int(isinstance(op, IfElse))
        return partial(_linear, step, [i >= first for i in range(len(node.inputs))], output)
    if isinstance(op, MOVING_OPS):
        return partial(_linear, step, moved_inputs(node), output)
    types = tuple(x.type for x in node.inputs)
    return partial(_by_gradients, _derivatives(op, types, tuple(moving), output), moving)


def is_real(x: Variable) -> bool:
    """Return whether `x` is a dense floating-point tensor, and so can have derivatives."""
    return isinstance(x.type, DenseTensorType) and x.dtype.startswith("float")


def _sum(*terms: Term) -> Term:
    """Return the sum of Taylor coefficients, where None means zero, or None if all are None."""
    total = None
    for x in terms:
        total = total if x is None else x if total is None else total + x
    return total


def _negated(a: Term) -> Term:
    """Return the negative of a Taylor coefficient, or None (zero) if it is None."""
    return None if a is None else -a


def _difference(a: Term, b: Term) -> Term:
    """Return the Taylor coefficient `a` minus `b`, where None means zero."""
    return a if b is None else -b if a is None else a - b


def _times(a: Term | float, b: Term) -> Term:
    """Return the product of two Taylor coefficients, or None (zero) if either is None."""
    if a is None or b is None:
        return None
    return np.where((a == 0) | (b == 0), 0.0, a * b) if _zeros_absorb.get() else a * b


@contextmanager
def absorbing_zeros() -> Iterator[None]:
    """Within this context, the rules take zero times anything to be zero, even ∞ or NaN."""
    token = _zeros_absorb.set(True)
    try:
        yield
    finally:
        _zeros_absorb.reset(token)


def with_absorbing_zeros(step: Step) -> Step:
    """Return `step`, changed if it is a product or quotient so that a factor of zero gives zero."""
    op = getattr(step.node.op, "scalar_op", None)
    if not isinstance(op, ps.Mul | ps.TrueDiv):
        return step

    def function(*inputs: np.ndarray) -> np.ndarray:
        """Return the step's result, with zero wherever it is NaN and a factor is zero."""
        y, factors = step.function(*inputs), inputs if isinstance(op, ps.Mul) else inputs[:1]
        return np.where(np.isnan(y) & reduce(np.logical_or, (x == 0 for x in factors)), 0, y)

    return step._replace(function=function)


def _chained(derivatives: tuple[Term | float, Term | float], terms: Terms) -> Terms:
    """Return the coefficients of t and t² in the Taylor series of f(x(t)), by the chain rule.

    `derivatives` is (f′, f″ / 2) at x(0), and `terms` holds the coefficients of x(t). None means
    zero.
    """
    df, half_curvature = derivatives
    second_order = _times(_times(half_curvature, terms[0]), terms[0])
    return _times(df, terms[0]), _sum(_times(df, terms[1]), second_order)


def _exponential(x: Sequence[np.ndarray], terms: Sequence[Terms], y: np.ndarray) -> Terms:
    """Return the first two Taylor coefficients of y = exp(x[0]), given those of x[0] in `terms`."""
    [(first, second)] = terms
    return _times(y, first), _times(y, _sum(second, None if first is None else first * first / 2))


def _switch(x: Sequence[np.ndarray], terms: Sequence[Terms], y: np.ndarray) -> Terms:
    """Return the first two Taylor coefficients of where(x[0], x[1], x[2]).

    `terms` holds each input's coefficients of t and t². The switch's own value `y` is not used.
    """
    first, second = (
        None
        if a is None and b is None
        else switched(x[0], _ZERO if a is None else a, _ZERO if b is None else b)
        for a, b in zip(terms[1], terms[2], strict=True)
    )
    return first, second


def _power(x: Sequence[np.ndarray], terms: Sequence[Terms], y: np.ndarray) -> Terms:
    """Return the first two Taylor coefficients of a power x[0] ** x[1] with a constant exponent.

    `terms` holds each input's coefficients of t and t². The power's own value `y` is not used.
    """
    base, p = x
    if np.size(p) == 1 and p in (1, 2):
        return terms[0] if p == 1 else _chained((2 * base, 1.0), terms[0])
    df = p * base ** np.where(p == 0, 0, p - 1.0)
    half = p * (p - 1.0) / 2
    return _chained((df, half * base ** np.where(half == 0, 0, p - 2.0)), terms[0])


def _product(x: Sequence[np.ndarray], terms: Sequence[Terms], y: np.ndarray) -> Terms:
    """Return the first two Taylor coefficients of the product of the inputs `x`.

    `terms` holds each input's coefficients of t and t². The product's own value `y` is not used.
    """
    a, (a1, a2) = x[0], terms[0]
    for k, (b, (b1, b2)) in enumerate(zip(x[1:], terms[1:], strict=True), 2):
        a2 = _sum(_times(b, a2), _times(a1, b1), _times(a, b2))
        a1 = _sum(_times(b, a1), _times(a, b1))
        a = a * b if k < len(x) else a
    return a1, a2


def _quotient(x: Sequence[np.ndarray], terms: Sequence[Terms], y: np.ndarray) -> Terms:
    """Return the first two Taylor coefficients of the quotient y = x[0] / x[1].

    `terms` holds each input's coefficients of t and t².
    """
    ((a1, a2), (b1, b2)), inverse = terms, 1 / np.asarray(x[1], float)
    first = _times(inverse, _difference(a1, _times(y, b1)))
    return first, _times(inverse, _difference(a2, _sum(_times(y, b2), _times(first, b1))))


def _linear(
    step: Step,
    linear: list[bool],
    output: int,
    x: Sequence[np.ndarray],
    terms: Sequence[Terms],
    y: np.ndarray,
) -> Terms:
    """Return the first two Taylor coefficients of a node that is linear in some of its inputs.

    `step` evaluates the node, and `linear` flags those inputs. It is applied to their coefficients
    in `terms`, with the other inputs at their values in `x`. `output` is the index of the output to
    expand, whose value `y` is not used.
    """

    def of(k: int) -> Term:
        """Return the output's Taylor coefficient of order k + 1, or None if it is zero."""
        if all(t[k] is None for t, flag in zip(terms, linear, strict=True) if flag):
            return None
        inputs = [
            value if not flag else np.zeros_like(value) if t[k] is None else t[k]
            for value, t, flag in zip(x, terms, linear, strict=True)
        ]
        result = step.function(*inputs)
        return result[output] if len(step.writes) > 1 else result

    return of(0), of(1)


def _by_gradients(
    program: Program,
    moving: Sequence[bool],
    x: Sequence[np.ndarray],
    terms: Sequence[Terms],
    y: np.ndarray,
) -> Terms:
    """Return the coefficients of t and t² in an Op's output, as its inputs follow a path in t.

    `program` is a runnable graph that computes them, derived from the Op's gradient. `x` holds the
    Op's inputs, `terms` their coefficients, and `y` its output. `moving` flags the inputs that vary
    with t.
    """
    given = [
        np.zeros_like(value) if t[k] is None else t[k]
        for k in (0, 1)
        for value, t, flag in zip(x, terms, moving, strict=True)
        if flag
    ]
    slots = program.slots([*x, *given, np.zeros_like(y)])
    run(map(with_absorbing_zeros, program.steps) if _zeros_absorb.get() else program.steps, slots)
    return slots[program.outputs[0]], slots[program.outputs[1]]


@lru_cache(maxsize=256)
def _derivatives(op: Op, types: tuple, moving: tuple[bool, ...], output: int) -> Program:
    """Return a runnable graph for an Op's output's Taylor coefficients of t and t².

    The Op's inputs, of the PyTensor `types`, vary with t where `moving` is true. The graph takes
    those inputs, the varying ones' coefficients of t and then of t², and zeros in the output's
    shape. It is derived from the Op's symbolic gradient. `output` is the index of the output to
    expand.
    """
    inputs = [kind() for kind in types]
    y, moved = op.make_node(*inputs).outputs[output], [*compress(inputs, moving)]
    first, second, bar = [x.type() for x in moved], [x.type() for x in moved], y.type()

    def along(result: TensorVariable, directions: list[TensorVariable]) -> TensorVariable:
        """Return the directional derivative of `result`, by two reverse-mode passes.

        `directions` holds the change in each of the Op's varying inputs.
        """
        own = bar.copy()
        gradients = pytensor.grad(
            None, moved, known_grads={result: own}, disconnected_inputs="ignore"
        )
        total = pt.add(*((a * b).sum() for a, b in zip(gradients, directions, strict=True)))
        return pytensor.grad(total, own, disconnected_inputs="ignore")

    df = along(y, first)
    return Program([*inputs, *first, *second, bar], [df, along(y, second) + along(df, first) / 2])
