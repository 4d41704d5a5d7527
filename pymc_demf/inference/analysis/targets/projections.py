"""Identification of the calls of `project` in a graph, and of the data that they use."""

from typing import NamedTuple

import pymc as pm
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Cast
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Reshape

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.model.project import axes_order
from pymc_demf.ops.locate import Locate


class Projection(NamedTuple):
    """One call of `project` in a graph: `output` = project(`expression`, `points`, `times`).

    `field` gives the mesh and the time knots on which `expression` is defined.
    """

    output: TensorVariable
    expression: TensorVariable
    field: Field
    points: TensorVariable
    times: TensorVariable
    located: Apply  # the node that finds the points' and times' interpolation weights


def find_projections(
    outputs: list[Variable], blockers: list[Variable] | None = None
) -> list[Projection]:
    """Find where the graphs `outputs` interpolate a field to symbolic locations or times.

    Each result describes one call of `project`: its output, the interpolated expression, the field,
    the locations and the times. The search does not go past the variables `blockers`.
    """
    found = []
    for x in ancestors(outputs, blockers=blockers):
        product = x.owner.inputs[0].owner if x.owner and isinstance(x.owner.op, Sum) else None
        if not (product and product.nin == 2):
            continue
        values, weights = product.inputs
        if weights.owner and isinstance(weights.owner.op, DimShuffle):
            [weights] = weights.owner.inputs
        if weights.owner and isinstance(weights.owner.op, Locate):
            flat = values.owner.inputs[0]
            expression = flat.owner.inputs[0] if isinstance(flat.owner.op, Reshape) else flat
            node = weights.owner
            found.append(
                Projection(x, expression, node.op.field, node.inputs[0], node.inputs[1], node)
            )
    return found


def without_casts(x: TensorVariable) -> TensorVariable:
    """Return the variable that `x` is a cast of, with any added or permuted axes."""
    while x.owner and (
        isinstance(x.owner.op, DimShuffle)
        or isinstance(getattr(x.owner.op, "scalar_op", None), Cast)
    ):
        [x] = x.owner.inputs
    return x


def container_of(model: pm.Model, x: TensorVariable) -> str | None:
    """Return the name of the `pm.Data` that `x` is, ignoring casts and added or permuted axes.

    The columns of points may also be put in order by their titles. Return None if `x` is a
    constant, or is computed in any other way.
    """
    x = without_casts(x)
    if (
        x.owner
        and "Subtensor" in type(x.owner.op).__name__
        and axes_order(model, x.owner.inputs[0])
    ):
        x = x.owner.inputs[0]
    return x.name if x in model.data_vars else None
