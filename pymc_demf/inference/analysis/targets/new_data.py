"""Validation of new values for a model's `pm.Data`, and their broadcasting to a common length.

A row of the new data is one prediction point.
"""

import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort, walk
from pytensor.sparse.type import SparseTensorType
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.type_other import NoneTypeT
from scipy import sparse

from pymc_demf.aliases import Points, Times
from pymc_demf.checks import name_rows
from pymc_demf.inference.analysis.targets.projections import Projection, container_of
from pymc_demf.inputs.arrays import finite_array
from pymc_demf.inputs.calendars import parsed_like
from pymc_demf.inputs.containers import Data, read_table, standard_container
from pymc_demf.inputs.coordinates import crs_of, order_by_title, titled
from pymc_demf.inputs.labels import in_order_of
from pymc_demf.inputs.times import read_times
from pymc_demf.mesh.domain import Domain
from pymc_demf.mesh.space import Space
from pymc_demf.model.project import axes_order
from pymc_demf.ops.compat import PRODUCT_OPS, is_increment
from pymc_demf.ops.interpreter.interpreted import evaluated, simplified
from pymc_demf.ops.locate import Locate


class NewData(NamedTuple):
    """The validated new values of the `pm.Data` containers that a predicted variable uses."""

    rows: dict[str, np.ndarray]  # by name, scalars or arrays with a first axis of length `n_rows`
    tables: dict[str, np.ndarray]  # by name, lookup tables such as a covariate for each level
    n_rows: int  # the number of prediction points
    weights: tuple[str, ...] = ()  # the containers, given or not, that define sums over the points


def read_data(
    model: pm.Model,
    data: Data,
    output: TensorVariable,
    used: list[TensorVariable],
    projections: list[Projection],
) -> NewData:
    """Validate new `data` for predicting `output`, which depends on the `pm.Data` listed in `used`.

    Return the per-point values by name, broadcast to a common length; the lookup tables, such as a
    covariate for each group, by name; and the number of prediction points. `projections` lists the
    model's interpolations of fields, whose locations and times may be given in any form that
    `project` accepts, such as dates.
    """
    data = read_table(data)
    _require_containers(model, data, [x.name for x in used])
    readers: dict[str | None, Callable[[Any], np.ndarray]] = {}
    for x in projections:
        if name := container_of(model, x.points):
            readers[name] = partial(_points, model, name, x.field.mesh)
        if x.field.domain:
            readers[container_of(model, x.times)] = partial(_elapsed, x.field.domain)
    indices, given = _used_as_indices(output), [x for x in used if x.name in data]
    matrices = [x for x in given if isinstance(x.type, SparseTensorType)]
    given = [x for x in given if x not in matrices]
    candidates = [x for x in given if x.name not in readers and x.ndim] if len(used) > 1 else []
    looked_up, summing = _lookup_tables(candidates, output, [x.output for x in projections])
    values = {}
    for x in given:
        value = standard_container(data[x.name])
        if x.name not in readers:
            value = _by_label(model, x, value, x in looked_up and x not in summing, x in summing)
        values[x.name] = _read_container(x, value, readers.get(x.name), x in indices, x in summing)
    if empty := [name for name, x in values.items() if not x.size]:
        raise ValueError(f"`data` has no rows in {empty}. Give at least one prediction point.")
    tables = {x.name: _read_sparse(x, data[x.name]) for x in matrices}
    for x in looked_up:
        value, old = values.pop(x.name), x.get_value(borrow=True)
        is_one_row = value.shape == (1, *old.shape[1:]) and x not in summing
        tables[x.name] = np.broadcast_to(value, old.shape) if is_one_row else value
    lengths = {name: len(x) for name, x in values.items() if x.ndim and len(x) != 1}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The values in `data` must all have one length, but their lengths are {lengths}. "
            "Give one value for each prediction point, or a single value for all."
        )
    count = next(iter(lengths.values()), len(data) if isinstance(data, pd.DataFrame) else 1)
    rows = {
        k: np.broadcast_to(x, (count, *x.shape[1:])) if x.ndim else x for k, x in values.items()
    }
    return NewData(rows, tables, count, tuple(x.name for x in used if x in summing))


def _require_containers(model: pm.Model, data: Data, used: list[str]) -> None:
    """Raise ValueError unless `data` replaces some of the `pm.Data` that are named in `used`.

    A dict may name only the model's containers. A table may have other columns too.
    """
    known = [x.name for x in model.data_vars]
    if isinstance(data, Mapping) and (unknown := [name for name in data if name not in known]):
        raise ValueError(
            f"`data` has {unknown}, but the model's pm.Data are {known}. Only those can change: a "
            "covariate that was given as an array is a constant in the graph."
        )
    if not any(name in data for name in used):
        raise ValueError(
            f"`data` has {list(data)}, but the pm.Data on which the variable depends are {used}, "
            "so nothing would change. Give a dict with those names as its keys, in which points "
            "are one value such as table[['x', 'y']]. For the fitted rows, leave `data` out."
        )
    spelt = {str(title).strip().lower(): title for title in data if title not in known}
    for name in (name for name in used if name not in data and name.lower() in spelt):
        warnings.warn(
            f"`data` has the column {spelt[name.lower()]!r}, which does not replace the pm.Data "
            f"{name!r}. Rename it if it should.",
            stacklevel=2,
        )


def _by_label(
    model: pm.Model, container: TensorVariable, value: Any, is_table: bool, any_shape: bool
) -> Any:
    """Return the new `value` of a `pm.Data`, with its labelled axes in the order of the model's.

    The first axis runs over the prediction points, and keeps its order, unless the container
    `is_table` of levels. With `any_shape`, all its axes belong to the new points.
    """
    dims = model.named_vars_to_dims.get(container.name, ())
    labels = {
        axis: model.coords[dim]
        for axis, dim in enumerate(dims)
        if model.coords.get(dim) is not None and (is_table or (axis and not any_shape))
    }
    return in_order_of(value, dims, labels, f"data[{container.name!r}]") if dims else value


def _points(model: pm.Model, name: str, mesh: Space, value: Points) -> np.ndarray:
    """Return new points for the `pm.Data` called `name`, with their columns in that one's order.

    A container forgets the titles of the table that filled it, unless its dims keep them. So the
    fit read it as (x, y), and the same is done for a table with other titles if it repeats the
    container's rows in that way alone.
    """
    order, value = axes_order(model, model[name]), titled(value)
    if order:
        is_labelled = isinstance(value, pd.DataFrame) and order_by_title(value.columns)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "`points` has the columns")
            points = mesh.read_points(value)
        return points[:, np.argsort(order)] if is_labelled or crs_of(value) else points
    titles = list(value.columns) if isinstance(value, pd.DataFrame) else []
    order, old = order_by_title(titles), model[name].get_value(borrow=True)
    if order and order != sorted(order) and old.shape[1:] == (len(order),):
        given, known = (
            finite_array(value, "points"),
            set(map(tuple, old.astype("float32").tolist())),
        )
        as_given, by_title = (
            len(known.intersection(map(tuple, x.astype("float32").tolist())))
            for x in (given, given[:, order])
        )
        if as_given and not by_title:
            warnings.warn(
                f"The pm.Data {name!r} was filled from the columns {titles}, but it "
                "forgets titles, so the fit read them as (x, y). The new points are read likewise. "
                "Put x or longitude first, and fit again.",
                stacklevel=2,
            )
            return given
        if mesh.radius and not by_title:
            warnings.warn(
                f"`data[{name!r}]` has the columns {titles}, and is read by name. The "
                "fit read that pm.Data as (longitude, latitude), whatever its titles were.",
                stacklevel=2,
            )
    return mesh.read_points(value)


def _lookup_tables(
    containers: list[TensorVariable], output: TensorVariable, projected: list[TensorVariable]
) -> tuple[list[TensorVariable], set[Variable]]:
    """Return those `containers` that are lookup tables, and so have no value for each point.

    One is if `output` uses it only by looking up its rows, or as weights in a matrix product that
    sums over them or over the `projected` fields. It also is if no axis of `output` has its length.
    The second result holds all the variables that make up the weights or indices of sums over the
    fields.
    """
    of_fields, weights = set(projected), list[Variable]()
    for node in toposort([output]):
        of_fields.update(() if of_fields.isdisjoint(node.inputs) else node.outputs)

    def by_point(x: Variable) -> list[Variable]:
        """Return those inputs of `x` that may have a value for each prediction point."""
        if (node := x.owner) is None:
            return []
        inputs = list(node.inputs)
        if isinstance(getattr(node.op, "core_op", node.op), PRODUCT_OPS):
            weights.extend(y for y in inputs if x in of_fields and y not in of_fields)
            # The right operand's first axis is summed over, unless it is a transposed table.
            right = (
                inputs[1].owner
                and isinstance(inputs[1].owner.op, DimShuffle)
                and inputs[1].owner.op.shuffle[:1] == (1,)
            )
            return [y for y in inputs if y in of_fields] or inputs[: 1 + bool(right)]
        if is_increment(node) and inputs[1] in of_fields:
            weights.extend(inputs[2:])
        is_lookup = any(axis == 0 and index.ndim for axis, index in indices_of(node))
        return inputs[is_lookup and inputs[0] not in of_fields :]

    direct = set(walk([output], by_point))
    [shape] = evaluated(simplified([output.shape])) if containers else [np.zeros(0)]
    tables = [
        x for x in containers if x not in direct or len(x.get_value(borrow=True)) not in (1, *shape)
    ]
    return tables, {x for x in ancestors(weights) if x not in direct or x in tables}


def _used_as_indices(output: TensorVariable) -> set[Variable]:
    """Return the integer variables from which the indices in the graph of `output` are computed."""

    def parents(x: Variable) -> list[Variable]:
        """Return the integer inputs of `x`, or none if it is a shape or a mesh point lookup."""
        if not x.owner or isinstance(x.owner.op, Locate | Shape | Shape_i):
            return []
        return [y for y in x.owner.inputs if "int" in getattr(y, "dtype", "")]

    indices = (index for x in ancestors([output]) if x.owner for _, index in indices_of(x.owner))
    return set(walk(indices, parents))


def indices_of(node: Apply) -> list[tuple[int, TensorVariable]]:
    """Return (axis, index) for each axis that `node` indexes by integers, if there are any."""
    if type(node.op).__name__ not in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"):
        return []
    # In PyTensor 2 an advanced index has an input for each axis, slice and new axis.
    each = [k for k, x in enumerate(node.inputs[1:]) if not isinstance(x.type, NoneTypeT)]
    places = enumerate(getattr(node.op, "idx_list", each))
    pairs = [(axis, node.inputs[1 + k]) for axis, k in places if isinstance(k, int)]
    return [(axis, pt.as_tensor(x)) for axis, x in pairs if "int" in getattr(x, "dtype", "")]


def _elapsed(domain: Domain, times: Times) -> np.ndarray:
    """Return new `times` as the time elapsed since the domain's first knot, if they are dates.

    Numbers are returned unchanged, since they are already on the container's scale. A warning is
    given if the domain has dates and a number lies far beyond the knots, as a calendar year would.
    """
    if (values := read_times(parsed_like(times, domain.times))).dtype.kind != "f":
        return domain.elapsed(times)
    first, last = domain.elapsed(domain.times[[0, -1]])
    if domain.has_dates and (far := np.abs(values - first) > 3 * (last - first)).any():
        warnings.warn(
            "`data` gives times as numbers, which count from the first knot in the domain's "
            f"unit, and so lie far beyond the knots in {name_rows(far, values)}. For a year or a "
            "date, give a date.",
            stacklevel=2,
        )
    return values


def _read_sparse(container: Variable, value: ArrayLike | sparse.sparray) -> sparse.spmatrix:
    """Return the new `value` of a sparse `pm.Data` container, or raise ValueError if not finite."""
    matrix = sparse.csr_matrix(value, dtype=container.dtype)
    finite_array(matrix.data, f"data[{container.name!r}]")
    return matrix.asformat(container.type.format)


def _read_container(
    container: TensorVariable,
    value: Any,
    reader: Callable[[Any], np.ndarray] | None,
    is_index: bool,
    any_shape: bool,
) -> np.ndarray:
    """Return the new `value` of a `pm.Data` container as an array with the container's axes.

    `reader` converts points or times; without one, the value must be finite numbers. A container of
    integers needs whole numbers, unless it has a `reader` and `is_index` is false. Its later axes
    must keep their lengths, unless it has a `reader` or `any_shape` is true. Raise ValueError,
    naming the container, if the value or its shape is invalid.
    """
    title, old = f"data[{container.name!r}]", np.shape(container.get_value(borrow=True))
    if (
        isinstance(value, pd.Series)
        and len(value)
        and isinstance(value.iloc[0], tuple | list | np.ndarray)
    ):
        value = np.stack(value)
    try:
        array = reader(value) if reader else finite_array(value, title)
    except ValueError as error:
        raise ValueError(re.sub("`points`|`times`", f"`{title}`", str(error))) from None
    if reader and array.shape[1:] == (1,) and len(old) == 1:
        array = array[:, 0]
    if not old and array.size and (array == array.flat[0]).all():
        array = np.asarray(array.flat[0])
    elif array.ndim == len(old) - 1:
        array = array[None]
    if array.ndim != len(old) or (array.shape[1:] != old[1:] and not (reader or any_shape)):
        wanted = f"(n, {', '.join(map(str, old[1:]))})".replace(", )", ",)") if old else "one value"
        raise ValueError(f"`{title}` has shape {array.shape}, but the model needs {wanted}.")
    if not container.dtype.startswith("float") and (is_index or not reader):
        if (bad := (np.atleast_1d(array) % 1 != 0).any(axis=tuple(range(1, array.ndim)))).any():
            raise ValueError(
                f"`{title}` is not a whole number in {name_rows(bad, np.atleast_1d(array))}, but "
                "the pm.Data holds integers. To allow fractions, create it from floats, and use a "
                "separate pm.Data wherever it serves as an index."
            )
        return array.astype(np.int64)
    return array
