"""Interpolation of a field from its vertices and knots to given locations and times."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, walk
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Points, Times
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.inputs.coordinates import order_by_title
from pymc_demf.mesh.domain import Domain
from pymc_demf.model.variable import FieldRV, check_shape
from pymc_demf.ops.compat import is_random
from pymc_demf.ops.interpreter.interpreted import evaluated
from pymc_demf.ops.locate import Locate


def project(
    u: TensorVariable, points: Points | TensorVariable, times: Times | TensorVariable | None = None
) -> TensorVariable:
    """Return the field's value at each pair of a location and a time, as a symbolic vector.

    This is the product A u of the projection matrix and the field, and is how a field enters a
    linear predictor.

    Parameters
    ----------
    u : TensorVariable
        A `DEMF` or `Matern` variable, or an expression of one that keeps its shape, such as one
        field of a batch.
    points : array_like of shape (n, 2), or pm.Data
        The locations, which must lie on the mesh. On a sphere, give (longitude, latitude) in
        degrees, or three Cartesian coordinates. On a line, give a vector.
    times : numbers, dates or pm.Data, optional
        One time for each point, or one for all. They must lie between the first and last knots
        unless time is cyclic. Omit them for a time-invariant `Matern` field. `pm.Data` cannot hold
        dates, so give it `domain.elapsed(dates)`.

    Returns
    -------
    TensorVariable
        The interpolated values, of shape (n,) after any batch axes of `u`.

    Examples
    --------
    >>> import pymc_demf as demf
    >>> domain = demf.Domain(demf.Mesh.sphere(30), times=[2003, 2004, 2007])
    >>> u = demf.DEMF.dist(domain, sigma=1, range_space=1, range_time=5)
    >>> demf.project(u, [[10, 50], [-179.5, 0]], [2003, 2005.5]).type.shape
    (2,)
    """
    field = _underlying_field(u)
    flat = u.reshape((*tuple(u.shape)[: u.ndim - len(field.shape)], field.size))
    if isinstance(points, Variable) or isinstance(times, Variable):
        op, rows = Locate(field), symbolic_rows(field, points, times)
        if all(isinstance(x, Constant | SharedVariable) for x in graph_inputs(rows)):
            op.compute(*current_rows(rows))
        index, weight = op(*rows)
    else:
        # PyTensor would search an array of indices for bools, one element at a time.
        index, weight = map(pt.as_tensor, field.locate(points, elapsed := field.elapsed(times)))
        weight.tag.projection = field.domain, elapsed
    return (flat[..., index] * weight).sum(axis=-1)


def times_of_weights(weights: Variable) -> tuple[Domain | None, TensorVariable] | None:
    """Return the domain and the times of a call of `project`, if these are its `weights`."""
    if weights.owner and isinstance(weights.owner.op, Locate) and weights.index:
        return weights.owner.op.field.domain, weights.owner.inputs[1]
    domain, elapsed = getattr(weights.tag, "projection", (None, None))
    return None if domain is None else (domain, pt.as_tensor(elapsed))


def symbolic_rows(
    field: Field, points: Points | TensorVariable, times: Times | TensorVariable | None
) -> list[TensorVariable]:
    """Return the `points` and `times` as float64 tensors, with dates as times since the first knot.

    Either argument may already be a tensor. Raise a ValueError if one depends on a random variable.
    """
    field.check_times_given(times is not None)
    if not isinstance(points, Variable):
        points = field.mesh.read_points(points)
    elif order := axes_order(pm.Model.get_context(error_if_none=False), points):
        points = points[..., order]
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


def axes_order(model: pm.Model | None, points: TensorVariable) -> list[int] | None:
    """Return the column indices that put a `pm.Data` of points in the order x, y and any z.

    Return None unless the labels of its last dim in `model` name the axes in another order.
    """
    if model is None or model.named_vars.get(points.name) is not points:
        return None
    dims = model.named_vars_to_dims.get(points.name, (None,))
    order = order_by_title(model.coords.get(dims[-1]) or ()) if dims else None
    return order if order and order != sorted(order) else None


def current_rows(rows: list[TensorVariable]) -> list[np.ndarray]:
    """Evaluate the symbolic locations and times in `rows` at the current data, as NumPy arrays."""
    return evaluated(rows)


def is_field(variable: Variable) -> bool:
    """Return whether `variable` is itself a `DEMF` or `Matern` random variable."""
    return getattr(variable, "owner", None) is not None and isinstance(variable.owner.op, FieldRV)


def _underlying_field(u: TensorVariable) -> Field:
    """Return the specification (mesh, time knots, SPDE order) of the random field that `u` uses.

    `u` is an expression of `DEMF` or `Matern` variables. Among several, one with a time axis is
    preferred, and then one that has no values between its knots. Raise an error if there is none,
    if their domains differ, or if `u` lacks the field's shape.
    """

    def parents(variable: Variable) -> Sequence[Variable]:
        """Return the inputs from which `variable` is computed, or none if it is a field."""
        return variable.owner.inputs if variable.owner and not is_field(variable) else ()

    variables = filter(is_field, walk([u], parents)) if isinstance(u, Variable) else ()
    fields = sorted(
        (rv.owner.op.field for rv in variables),
        key=lambda field: (
            -len(field.shape),
            field.in_time != "independent",
            field.in_time != "ar1",
        ),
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
