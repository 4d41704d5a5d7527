"""New values for a model's `pm.Data`, checked and brought to one length."""

import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Shape, Shape_i

from pymc_demf.aliases import Times
from pymc_demf.checks import finite_array, name_rows
from pymc_demf.inference.analysis.targets.projections import Projection, container_of
from pymc_demf.mesh.domain import Domain
from pymc_demf.mesh.times import read_times
from pymc_demf.ops.interpreter.interpreted import evaluated, simplified
from pymc_demf.ops.locate import Locate

Data: TypeAlias = Mapping[str, Any] | pd.DataFrame
"""Values by the names of `pm.Data`: one for each row, or one for all."""


class NewData(NamedTuple):
    """The values that `data` has for the containers that a variable uses."""

    rows: dict[str, np.ndarray]  # each with `n_rows` rows, or with no axis
    tables: dict[str, np.ndarray]  # those of another length, such as a covariate of each level
    n_rows: int


def read_data(
    model: pm.Model,
    data: Data,
    output: TensorVariable,
    used: list[TensorVariable],
    projections: list[Projection],
) -> NewData:
    """Containers that hold points or times take all that `project` does."""
    if not isinstance(data, Mapping | pd.DataFrame):
        raise TypeError(f"`data` must be a dict or a DataFrame, not {type(data).__name__}.")
    known = [x.name for x in model.data_vars]
    if isinstance(data, Mapping) and (unknown := [name for name in data if name not in known]):
        raise ValueError(
            f"`data` has {unknown}, but the model's pm.Data are {known}. Only those can change: a "
            "covariate that was given as an array is a constant in the graph."
        )
    readers: dict[str | None, Callable[[Any], np.ndarray]] = {}
    for x in projections:
        readers[container_of(model, x.points)] = x.field.mesh.read_points
        if x.field.domain:
            readers[container_of(model, x.times)] = partial(_elapsed, x.field.domain)
    indices, given = _used_as_indices(output), [x for x in used if x.name in data]
    values = {x.name: _read(x, data[x.name], readers.get(x.name), x in indices) for x in given}
    if empty := [name for name, x in values.items() if not x.size]:
        raise ValueError(f"`data` has no rows in {empty}. Give at least one.")
    tables = {}
    for x in _tables_among(
        [x for x in given if x.name not in readers and x.ndim], output, len(used)
    ):
        value, old = values.pop(x.name), x.get_value(borrow=True)
        tables[x.name] = np.broadcast_to(value, old.shape) if len(value) == 1 else value
    lengths = {name: len(x) for name, x in values.items() if x.ndim and len(x) != 1}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"`data` must have one length for all its rows, not {lengths}. A single value serves "
            "every row."
        )
    count = next(iter(lengths.values()), len(data) if isinstance(data, pd.DataFrame) else 1)
    rows = {
        k: np.broadcast_to(x, (count, *x.shape[1:])) if x.ndim else x for k, x in values.items()
    }
    return NewData(rows, tables, count)


def _tables_among(
    containers: list[TensorVariable], output: TensorVariable, n_used: int
) -> list[TensorVariable]:
    """Those whose length is none of the `output`'s. A variable's only container has its rows."""
    if n_used < 2 or not containers:
        return []
    [shape] = evaluated(simplified([output.shape]))
    return [x for x in containers if len(x.get_value(borrow=True)) not in (1, *shape)]


def _used_as_indices(output: TensorVariable) -> set[Variable]:
    """The integers that the graph's indices are made from."""

    def parents(x: Variable) -> list[Variable]:
        if not x.owner or isinstance(x.owner.op, Locate | Shape | Shape_i):
            return []
        return [y for y in x.owner.inputs if "int" in getattr(y, "dtype", "")]

    indices = (index for x in ancestors([output]) if x.owner for _, index in indices_of(x.owner))
    return set(walk(indices, parents))


def indices_of(node: Apply) -> list[tuple[int, TensorVariable]]:
    """The axes that an Op indexes by integers, each with its index."""
    if type(node.op).__name__ not in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"):
        return []
    places = enumerate(getattr(node.op, "idx_list", [0]))
    pairs = [(axis, node.inputs[1 + k]) for axis, k in places if isinstance(k, int)]
    return [(axis, pt.as_tensor(x)) for axis, x in pairs if "int" in x.dtype]


def _elapsed(domain: Domain, times: Times) -> np.ndarray:
    """Numbers are what the container already holds."""
    if (values := read_times(times)).dtype.kind == "M":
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


def _read(
    container: TensorVariable,
    value: Any,
    reader: Callable[[Any], np.ndarray] | None,
    is_index: bool,
) -> np.ndarray:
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
    if array.ndim != len(old) or (array.shape[1:] != old[1:] and not reader):
        wanted = f"(n, {', '.join(map(str, old[1:]))})".replace(", )", ",)") if old else "one value"
        raise ValueError(f"`{title}` has shape {array.shape}, where the model needs {wanted}.")
    if not container.dtype.startswith("float") and (is_index or not reader):
        if (bad := (np.atleast_1d(array) % 1 != 0).any(axis=tuple(range(1, array.ndim)))).any():
            raise ValueError(
                f"`{title}` is not a whole number in {name_rows(bad, np.atleast_1d(array))}, but "
                "the pm.Data holds integers. Give any use of it as an index a pm.Data of its "
                "own, and build this one from floats."
            )
        return array.astype(np.int64)
    return array
