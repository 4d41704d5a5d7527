"""A PyTensor graph as a list of steps that read and write values in numbered slots."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.scalar import Second
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape

from pymc_demf.ops.interpreter.nodes import function_of
from pymc_demf.ops.interpreter.shortcuts import NodeFunction


class Step(NamedTuple):
    """One node of a graph, with the function that evaluates it and the numbered slots that it uses.

    `reads` and `writes` are the slots of its inputs and outputs. `frees` are the slots that no
    later step needs.
    """

    node: Apply
    function: NodeFunction
    reads: tuple[int, ...]
    writes: tuple[int, ...]
    frees: tuple[int, ...] = ()


class Program:
    """A PyTensor graph as a sequence of NumPy steps, whose values are held in numbered slots.

    The inputs take the first slots. Inner graphs of `OpFromGraph` are inlined, equal nodes are
    merged, and constants are folded.

    Attributes
    ----------
    steps : list of Step
        The steps, in an order in which they can run.
    outputs : tuple of int
        The slots of the outputs.
    generators : dict
        The random variables' symbolic generators, by their slots.
    """

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._count = len(inputs)
        self._constants: dict[int, Any] = {}
        self._shared: dict[int, SharedVariable] = {}
        self._seen: dict[Hashable, tuple[int, ...]] = {}
        self.steps: list[Step] = []
        with np.errstate(all="ignore"):
            self.outputs = self._add(outputs, {x: i for i, x in enumerate(inputs)})
        self.steps = steps_for(self.steps, self.outputs)
        used = {slot for step in self.steps for slot in step.reads}.union(self.outputs)
        self._constants = {i: x for i, x in self._constants.items() if i in used}
        self.generators = {i: x for i, x in self._shared.items() if isinstance(x.type, RandomType)}
        self._seen.clear()

    def slots(
        self, values: Sequence[Any], rng: np.random.Generator | None = None
    ) -> dict[int, Any]:
        """Return the values from which the graph's evaluation starts, keyed by storage index.

        They are the inputs' `values`, the constants and the shared variables. Every random variable
        gets the generator `rng`.
        """
        slots = self._constants | dict(enumerate(values))
        for i, x in self._shared.items():
            slots[i] = rng if isinstance(x.type, RandomType) else x.get_value(borrow=True)
        return slots

    def _add(self, outputs: Sequence[Variable], known: dict[Variable, int]) -> tuple[int, ...]:
        """Append the operations that compute `outputs`, and return those outputs' storage indices.

        `known` maps the variables already handled to their storage indices, and is extended in
        place.
        """

        def slot(x: Variable) -> int:
            """Return the storage index of variable `x`, allocating one for a new graph leaf."""
            return known[x] if x in known else self._leaf(x)

        for node in toposort(outputs, blockers=list(known)):
            reads = tuple(map(slot, node.inputs))
            if isinstance(node.op, OpFromGraph):
                inner = dict(zip(node.op.inner_inputs, reads, strict=True))
                writes = self._add(node.op.inner_outputs, inner)
            else:
                writes = self._node(node, reads)
            known |= dict(zip(node.outputs, writes, strict=True))
        return tuple(map(slot, outputs))

    def _new(self, key: Hashable, count: int) -> tuple[int, ...]:
        """Allocate `count` new storage indices for values, and return them.

        They are recorded under `key`, which identifies a node or constant, so that an equal one can
        reuse them.
        """
        self._seen[key] = slots = tuple(range(self._count, self._count + count))
        self._count += count
        return slots

    def _leaf(self, x: Variable) -> int:
        """Return the storage index of a constant or shared variable, allocating one if it is new.

        Small equal constants share one index. Raise a ValueError for any other variable, since it
        is a missing input.
        """
        small = isinstance(x, Constant) and isinstance(x.data, np.ndarray) and x.data.size < 9
        key = (x.data.tobytes(), x.data.dtype, x.data.shape) if small else x
        if key not in self._seen:
            [slot] = self._new(key, 1)
            if isinstance(x, Constant):
                self._constants[slot] = x.data
            elif isinstance(x, SharedVariable):
                self._shared[slot] = x
            else:
                raise ValueError(f"The graph needs {x}, which is not among its inputs.")
        return self._seen[key][0]

    def _node(self, node: Apply, reads: tuple[int, ...]) -> tuple[int, ...]:
        """Schedule a graph node for evaluation, and return the storage indices of its outputs.

        `reads` holds those of its inputs. An equal node that is already scheduled is reused, and a
        node whose inputs are all constant is evaluated at once.
        """
        if (shape := _shape_that_suffices(node)) is not None:
            # The node then no longer waits for that input's value, and may itself be constant.
            if shape not in self._seen:
                self._constants[self._new(shape, 1)[0]] = np.broadcast_to(0.0, shape)
            reads = self._seen[shape] + reads[1:]
        key = node.op, reads
        if key not in self._seen:
            step = Step(node, function_of(node), reads, self._new(key, node.nout))
            if all(i in self._constants for i in reads):
                run([step], self._constants)
            else:
                self.steps.append(step)
        return self._seen[key]


def _shape_that_suffices(node: Apply) -> tuple[int, ...] | None:
    """Return the shape of the node's first input, if it is known and all that the node reads."""
    if not (type(node.op) is Shape or isinstance(getattr(node.op, "scalar_op", None), Second)):
        return None
    shape = list[Any](getattr(node.inputs[0].type, "shape", [None]))
    return None if None in shape else tuple(shape)


def steps_for(steps: Sequence[Step], wanted: Iterable[int]) -> list[Step]:
    """Return, in order, the graph operations among `steps` that the `wanted` values depend on.

    `wanted` holds storage indices. Each operation is set to free the values that it is the last to
    read, unless they are wanted.
    """
    needed, kept = set(wanted), []
    for step in reversed(steps):
        if not needed.isdisjoint(step.writes):
            kept.append(step._replace(frees=tuple(set(step.reads) - needed)))
            needed.update(step.reads)
    return kept[::-1]


def run(steps: Iterable[Step], slots: dict[int, Any]) -> None:
    """Evaluate the graph operations `steps` in order, reading and writing `slots` in place.

    `slots` maps storage indices to values. A value is deleted once a step marks it as not needed.
    """
    for _, function, reads, writes, frees in steps:
        outputs = function(*[slots[i] for i in reads])
        if len(writes) == 1:
            slots[writes[0]] = outputs
        else:
            slots.update(zip(writes, outputs, strict=True))
        for i in frees:
            del slots[i]
