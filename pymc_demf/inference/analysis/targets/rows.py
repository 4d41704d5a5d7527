"""Whether a prediction's graph combines values that belong to different prediction points."""

from functools import reduce
from math import prod
from operator import add

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Shape, Shape_i
from scipy import sparse

from pymc_demf.gmrf.solvers.curvature.sets import sets_from, sizes
from pymc_demf.inference.analysis.examples import Examples
from pymc_demf.inference.analysis.graphs import in_elementary_ops
from pymc_demf.inference.analysis.likelihood.patterns import Patterns, TooDense, core_of, has_rule
from pymc_demf.inference.analysis.targets.new_data import indices_of
from pymc_demf.ops.interpreter.nodes import perform


def combines_rows(
    outputs: list[TensorVariable], values: dict[Variable, np.ndarray], axes: dict[Variable, int]
) -> bool | None:
    """Return whether any value on the way to `outputs` depends on several prediction points.

    The answer comes from the graph's operations, and is None if one of them has no rule. `values`
    holds an example of each input, which serves only for shapes. `axes` gives the axis that runs
    over the points, for each input that has one.
    """
    examples, varying, reads = (
        Examples(values),
        {x for x in values if x.ndim or x.dtype != "int64"},
        {},
    )
    for x, axis in axes.items():
        rows: np.ndarray = np.indices(values[x].shape, sparse=True)[axis]
        every = np.arange(values[x].size)
        reads[x] = sets_from(
            every, np.broadcast_to(rows, values[x].shape).ravel(), (len(every), rows.size)
        )
    patterns = Patterns(examples, varying)
    for node in toposort(in_elementary_ops(outputs)):
        if isinstance(node.op, Shape | Shape_i):
            continue
        first = int(isinstance(core_of(node), ps.Second))
        varying.update(() if varying.isdisjoint(node.inputs[first:]) else node.outputs)
        places = [i for i, x in enumerate(node.inputs) if x in reads and i >= first]
        sets_elements = getattr(node.op, "set_instead_of_inc", False) and max(places, default=0) > 1
        if places and (sets_elements or not has_rule(node)):
            return None
        for y in node.outputs if places else ():
            try:
                parts = [
                    patterns.through(y, i, reads[node.inputs[i]])
                    if not indices_of(node)
                    else _through_index(y, i, reads[node.inputs[i]], examples)
                    if i
                    else _through_indexed(y, reads[node.inputs[0]], examples, varying)
                    for i in places
                ]
            except TooDense:
                return True
            reads[y] = reduce(add, parts)
            if sizes(reads[y]).max(initial=0) > 1:
                return True
    return False


def _through_indexed(
    y: Variable, reads: sparse.csr_array, examples: Examples, varying: set[Variable]
) -> sparse.csr_array:
    """Return what each element of y = x[index] depends on through x, which has `reads`.

    An index that is `varying` may pick any element along its axis.
    """
    free = {axis: index for axis, index in indices_of(y.owner) if index in varying}
    shape = examples.shape(y.owner.inputs[0])
    kept = [1 if axis in free else n for axis, n in enumerate(shape)]
    lines = np.broadcast_to(np.arange(prod(kept)).reshape(kept), shape).ravel()
    along = sets_from(lines, np.arange(len(lines)), (prod(kept), len(lines))) @ reads
    return Patterns(examples, varying - set(free.values())).through(y, 0, along[lines])


def _through_index(
    y: Variable, place: int, reads: sparse.csr_array, examples: Examples
) -> sparse.csr_array:
    """Return what each element of y = x[index] depends on through the index, which is an input.

    That input has the position `place`, and `reads` has a row for each of its elements.
    """
    node, shape = y.owner, list(examples.shape(y.owner.inputs[0]))
    index = node.inputs[place]
    numbers = np.arange(prod(examples.shape(index))).reshape(examples.shape(index))
    axes = {x: axis for axis, x in indices_of(node)}
    if index not in axes:
        raise TooDense
    # Indexing an array of positions by the index's own positions shows where each of those goes.
    shape[axes[index]] = numbers.size
    positions = np.broadcast_to(np.indices(shape, sparse=True)[axes[index]], shape)
    others = [numbers if x is index else examples.value(x) for x in node.inputs[1:]]
    return reads[perform(node, [positions, *others])[0].ravel()]
