"""Callable forms of PyTensor graphs, which are built on first use, thread-safe and picklable."""

import sys
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.type import DenseTensorType

from pymc_demf.ops.interpreter.program import Program, Step, run, steps_for
from pymc_demf.ops.interpreter.special import use_differentiable_functions
from pymc_demf.ops.interpreter.taylor import (
    CONSTANT,
    Rule,
    Term,
    Terms,
    absorbing_zeros,
    is_real,
    rule_for,
    with_absorbing_zeros,
)

_REWRITES = ("ShapeOpt", "canonicalize", "stabilize")
_building = threading.RLock()


def simplified(outputs: list[Variable]) -> list[Variable]:
    """Return copies of the graphs, with constants folded and formulas numerically stabilised.

    The copies have the same inputs, and can be differentiated any number of times.
    """
    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
    # On PyTensor 2, asking for these before they exist breaks a later import of `pymc.dims`.
    named_dims = ("lower_xtensor",) if "pytensor.xtensor" in sys.modules else ()
    # PyTensor 2 would rewrite 0 / x without end.
    graph = rewrite_graph(graph, include=named_dims + _REWRITES, exclude=["local_zero_div"])
    use_differentiable_functions(graph)
    return list(graph.outputs)


class Interpreted:
    """A function that evaluates a PyTensor graph with NumPy, and returns a list of arrays.

    `inputs` are its symbolic arguments. `outputs` is called on first use to build the graph, to
    which no PyTensor rewrites are applied. A call's `rng` serves all random variables in the graph.
    """

    def __init__(self, inputs: list[Variable], outputs: Callable[[], list[Variable]]) -> None:
        self._inputs, self._outputs = inputs, outputs
        self._program: Program | None = None

    def __call__(
        self, *values: ArrayLike, rng: np.random.Generator | None = None
    ) -> list[np.ndarray]:
        program = self._built()
        slots = program.slots(self._typed(values), rng)
        with np.errstate(all="ignore"):
            run(program.steps, slots)
        return [np.array(slots[i]) for i in program.outputs]

    def prepare(self) -> None:
        """Build the graph now rather than on first use, so that any error is raised now."""
        self._built()

    def _typed(self, values: Sequence[ArrayLike]) -> list[ArrayLike]:
        """Return the input values, with each dense one as an array of its input's dtype."""
        return [
            np.asarray(value, x.dtype) if isinstance(x.type, DenseTensorType) else value
            for x, value in zip(self._inputs, values, strict=True)
        ]

    def _built(self) -> Program:
        """Return the graph as a sequence of NumPy steps, built under a lock on first use."""
        if self._program is None:
            with _building:
                self._program = self._program or self._build()
        return self._program

    def _build(self) -> Program:
        """Build the graph, and return it as a sequence of NumPy steps."""
        return Program(self._inputs, self._outputs())

    def __reduce__(self) -> tuple[type["Interpreted"], tuple]:
        return type(self), (self._inputs, self._outputs)


def evaluated(outputs: list[Variable]) -> list[np.ndarray]:
    """Return the values of graphs that have no free inputs. Random variables use a fixed seed."""
    return Interpreted([], outputs.copy)(rng=np.random.default_rng(0))


class Series(NamedTuple):
    """The coefficients of a second-order Taylor series in t: value + first · t + second · t²."""

    value: np.ndarray
    first: np.ndarray
    second: np.ndarray


class Staged(Interpreted):
    """An interpreted function whose first `count` inputs change far more often than the others.

    `given` evaluates once all that depends only on the others, and returns a function of the first.
    """

    expanded = slice(0)  # the outputs that have Taylor series

    def __init__(
        self, inputs: list[Variable], outputs: Callable[[], list[Variable]], count: int = 1
    ) -> None:
        super().__init__(inputs, outputs)
        self._count = count

    def __reduce__(self) -> tuple[type[Interpreted], tuple]:
        return type(self), (self._inputs, self._outputs, self._count)

    def _build(self) -> Program:
        """Return the PyTensor graph as a sequence of NumPy steps, and store those in two lists.

        One has the steps to repeat at each call, which depend on random numbers or on the leading,
        frequently changing inputs. The other has the steps that can be evaluated beforehand.
        """
        program = super()._build()
        moving = {*range(self._count), *program.generators}
        early, late = [], []
        for step in program.steps:
            if moving.isdisjoint(step.reads):
                early.append(step)
            else:
                late.append(step)
                moving.update(step.writes)
        self._late = steps_for(late, program.outputs)
        self._rules = _rules_for(steps_for(late, program.outputs[self.expanded]))
        self._early = steps_for(early, [*program.outputs, *(i for x in late for i in x.reads)])
        return program

    def given(self, others: Sequence[ArrayLike]) -> "PartialFunction":
        """Fix the graph's trailing inputs at `others`, and return a function of the leading ones.

        All that depends on `others` alone is evaluated now.
        """
        program = self._built()
        slots = program.slots(self._typed([*[0] * self._count, *others]))
        with np.errstate(all="ignore"):
            run(self._early, slots)
        return PartialFunction(self._late, self._rules, slots, program.outputs, program.generators)


class TaylorExpanded(Staged):
    """An interpreted function whose outputs can be expanded as Taylor series in its first input.

    The other inputs are fixed beforehand, by `given`.
    """

    expanded = slice(None)


class ValueAndSeries(Staged):
    """An interpreted function with a Taylor series for each output but the first.

    That output is typically a total, and the others its gradient. Its own series is given as
    constant, which saves about half the work.
    """

    expanded = slice(1, None)


@dataclass(frozen=True)
class PartialFunction:
    """An interpreted graph as a function of its first inputs, with the other inputs fixed.

    Calling it returns a list of arrays, which may be read-only. A call's `rng` serves all random
    variables, or is a function that returns the generator for each symbolic one.
    """

    steps: list[Step]
    rules: dict[int, Rule]  # the Taylor rules, by their outputs' slots
    slots: dict[int, Any]
    outputs: tuple[int, ...]
    generators: dict[int, Variable]

    def __call__(
        self,
        *first: np.ndarray,
        rng: np.random.Generator | Callable[[Variable], np.random.Generator] | None = None,
    ) -> list[np.ndarray]:
        slots = self.slots | dict(enumerate(first))
        slots |= {i: rng(x) if callable(rng) else rng for i, x in self.generators.items()}
        with np.errstate(all="ignore"):
            run(self.steps, slots)
        return [np.asarray(slots[i]) for i in self.outputs]

    def only(self, output: int) -> "PartialFunction":
        """Return a copy of the function that computes only the output with the index `output`."""
        kept = self.outputs[output : output + 1]
        return replace(self, steps=steps_for(self.steps, kept), outputs=kept)

    def with_second(self, value: np.ndarray) -> "PartialFunction":
        """Return a copy of the function whose second input is fixed at `value`."""
        return replace(self, slots=self.slots | {1: value})

    def series(
        self, x: np.ndarray, first: np.ndarray, second: Term = None, order: int = 2
    ) -> list[Series]:
        """Return each output's second-order Taylor series in t, along a path of the first input.

        The path is x + first · t + second · t², where None means zero. Each result holds the
        output's value and its coefficients of t and t². The function must have been built with
        Taylor rules, as a `TaylorExpanded` one is. An `order` of 1 saves work, and gives zero for
        the coefficients of t².

        A gradient's graph multiplies the unused branch of a switch, or the density at an infinite
        bound, by zero. Where that gives NaN, the series is found again with such products as zero.
        """
        found = self._series(x, first, second, order)
        with np.errstate(all="ignore"):
            has_nan = any(np.isnan(own.value + own.first + own.second).any() for own in found)
        if not has_nan or np.isinf(found[0].value).any():
            return found
        with absorbing_zeros():
            careful = replace(self, steps=list(map(with_absorbing_zeros, self.steps)))
            return careful._series(x, first, second, order)

    def _series(self, x: np.ndarray, first: np.ndarray, second: Term, order: int) -> list[Series]:
        """Return the outputs' Taylor series, as `series` does, from one pass through the steps."""
        slots = self.slots | {0: x}
        terms: dict[int, Terms] = {0: (first, second)}
        with np.errstate(all="ignore"):
            for _, function, reads, writes, frees in self.steps:
                inputs = [slots[i] for i in reads]
                outputs = function(*inputs)
                for i, y in zip(writes, outputs if len(writes) > 1 else (outputs,), strict=True):
                    slots[i] = y
                    if rule := self.rules.get(i):
                        a, b = rule(inputs, [terms.get(j, CONSTANT) for j in reads], y)
                        terms[i] = _shaped(a, y), _shaped(b, y) if order > 1 else None
                for i in frees:
                    del slots[i]
                    terms.pop(i, None)
        return [
            Series(
                np.asarray(slots[i]),
                *(np.zeros(np.shape(slots[i])) if t is None else t for t in terms.get(i, CONSTANT)),
            )
            for i in self.outputs
        ]


def _rules_for(steps: list[Step]) -> dict[int, Rule]:
    """Return the rules that propagate Taylor coefficients through the graph operations `steps`.

    There is one rule, a function, for each floating-point result that depends on the graph's first
    input. Its key is the index at which that result is stored.
    """
    rules: dict[int, Rule] = {}
    for step in steps:
        moving = [i == 0 or i in rules for i in step.reads]
        for k, (i, y) in enumerate(zip(step.writes, step.node.outputs, strict=True)):
            if any(moving) and is_real(y):
                rules[i] = rule_for(step, moving, k)
    return rules


def _shaped(term: Term, like: np.ndarray) -> Term:
    """Return a Taylor coefficient broadcast to the shape of `like`, or None if it is None."""
    return term if term is None or term.shape == like.shape else np.broadcast_to(term, like.shape)
