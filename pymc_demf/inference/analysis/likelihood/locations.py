"""The recognition, from a model's graph, of hyperparameters that act as a phase or a threshold."""

from collections.abc import Collection

import pytensor.scalar as ps
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_demf.inference.analysis.graphs import FlatModel

_SHIFTS = ps.Add, ps.Sub
_PLAIN = ps.Mul, ps.TrueDiv, ps.Neg, ps.Cast, ps.Identity, ps.Second, ps.Exp, ps.Log, ps.Sqrt
# These turn or level off at a place, which moves only if a variable has first been added to data.
_CENTRED = ps.Sqr, ps.Pow, ps.Abs, ps.Sigmoid, ps.Softplus, ps.Tanh, ps.Erf, ps.Erfc


def locations(flat: FlatModel, hyperparameters: Collection[str]) -> set[str]:
    """Return those `hyperparameters` that decide where some function turns, bends or levels off.

    Examples are c in sin(t + c), sin(t / c), minimum(x, c) and sigmoid(x − c). A path through the
    graph ends where it meets a latent term, since a link function follows from there.
    """
    latent = {x for name, x in flat.inputs.items() if name not in hyperparameters}
    # For each variable: the hyperparameters that it depends on, and whether each has been shifted.
    paths = {flat.inputs[name]: {(name, False)} for name in hyperparameters}
    found = set[str]()
    for node in toposort([flat.nodes[name] for name in flat.likelihood_names + [*flat.inputs]]):
        if latent.intersection(node.inputs):
            latent.update(node.outputs)
            continue
        reached = set[tuple[str, bool]]().union(*(paths.get(x, ()) for x in node.inputs))
        if isinstance(node.op, Elemwise):
            if isinstance(op := node.op.scalar_op, _SHIFTS):
                reached = {(name, True) for name, _ in reached}
            elif not isinstance(op, _PLAIN):
                found |= {name for name, moved in reached if moved or not isinstance(op, _CENTRED)}
        if not isinstance(node.op, Shape | Shape_i):
            paths |= dict.fromkeys(node.outputs, reached)
    return found
