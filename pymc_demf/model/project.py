"""Reading a field at points and times."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, walk
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Points, Times
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.model.variable import FieldRV, check_shape
from pymc_demf.ops.compat import is_random
from pymc_demf.ops.interpreter.interpreted import evaluated
from pymc_demf.ops.locate import Locate


def project(
    u: TensorVariable, points: Points | TensorVariable, times: Times | TensorVariable | None = None
) -> TensorVariable:
    """The field at each (point, time) row, as a vector tensor.

    Parameters
    ----------
    u : a `DEMF` or `Matern` variable
        Or an expression with its shape, such as one field of a batch.
    points : array (n, 2) or pm.Data
        (longitude, latitude) in degrees or xyz on a sphere, and a vector on a line.
    times : numbers, dates or pm.Data
        One per point, or one for all; between the first and last knot unless time is cyclic. Leave
        it out for a `Matern`. `pm.Data` cannot hold dates: give it `domain.elapsed(dates)`.

    Examples
    --------
    >>> from pymc_demf import DEMF, Domain, Mesh
    >>> domain = Domain(Mesh.sphere(50), times=[2003, 2004, 2007])
    >>> u = DEMF.dist(domain, sigma=1, range_space=1, range_time=5)
    >>> project(u, [[10, 50], [-179.5, 0]], [2003, 2005.5]).type.shape
    (2,)
    """
    field = _field_behind(u)
    flat = u.reshape((*tuple(u.shape)[: u.ndim - len(field.shape)], field.size))
    if isinstance(points, Variable) or isinstance(times, Variable):
        op, rows = Locate(field), symbolic_rows(field, points, times)
        if all(isinstance(x, Constant | SharedVariable) for x in graph_inputs(rows)):
            op.compute(*current_rows(rows))
        index, weight = op(*rows)
    else:
        # PyTensor would search an array of indices for bools, one element at a time.
        index, weight = map(pt.as_tensor, field.locate(points, field.elapsed(times)))
    return (flat[..., index] * weight).sum(axis=-1)


def symbolic_rows(
    field: Field, points: Points | TensorVariable, times: Times | TensorVariable | None
) -> list[TensorVariable]:
    """Points and elapsed times as float64 tensors, whichever of them already are tensors."""
    field.check_times_given(times is not None)
    if not isinstance(points, Variable):
        points = field.mesh.read_points(points)
    if not isinstance(times, Variable):
        times = field.elapsed(times)
    elif times.ndim > 1:
        raise ValueError(f"`times` must be one value or a vector, not {times.ndim}-dimensional.")
    rows = [pt.as_tensor(points).astype("float64"), pt.atleast_1d(times).astype("float64")]
    for variable in ancestors(rows):
        if is_random(variable):
            raise ValueError(
                f"`points` and `times` must be data, but depend on the random {variable}."
            )
    return rows


def current_rows(rows: list[TensorVariable]) -> list[np.ndarray]:
    """The values that `symbolic_rows` have now."""
    return evaluated(rows)


def is_field(variable: Variable) -> bool:
    """Whether this is a `DEMF` or `Matern` variable."""
    return getattr(variable, "owner", None) is not None and isinstance(variable.owner.op, FieldRV)


def _field_behind(u: TensorVariable) -> Field:
    def parents(variable: Variable) -> Sequence[Variable]:
        return variable.owner.inputs if variable.owner and not is_field(variable) else ()

    variables = filter(is_field, walk([u], parents)) if isinstance(u, Variable) else ()
    fields = sorted(
        (rv.owner.op.field for rv in variables),
        key=lambda field: (-len(field.shape), field.in_time != "independent"),
    )
    if not fields:
        raise TypeError(
            f"`u` must be a DEMF or Matern variable, not {type(u).__name__}. For an array of "
            "values, use domain.projector(points, times) @ values.ravel()."
        )
    field = fields[0]
    if any(
        other.mesh != field.mesh or other.domain not in (None, field.domain) for other in fields
    ):
        raise ValueError("`u` mixes fields on different domains. Project each, then combine them.")
    check_shape(field, u, "`u`")
    return field
