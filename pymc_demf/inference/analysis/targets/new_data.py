"""New values for a model's `pm.Data`, checked and brought to one length."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Times
from pymc_demf.checks import finite_array, name_rows
from pymc_demf.inference.analysis.targets.projections import Projection, container_of
from pymc_demf.mesh.clock import read_times
from pymc_demf.mesh.domain import Domain

Data: TypeAlias = Mapping[str, Any] | pd.DataFrame
"""Values by the names of `pm.Data`: one for each row, or one for all."""


def read_data(
    model: pm.Model, data: Data, used: list[TensorVariable], projections: list[Projection]
) -> tuple[dict[str, np.ndarray], int]:
    """The values of those `used` containers that `data` has, and the number of rows.

    Containers that hold points or times take all that `project` does.
    """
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
    values = {x.name: _read(x, data[x.name], readers.get(x.name)) for x in used if x.name in data}
    lengths = {name: len(x) for name, x in values.items() if x.ndim and len(x) != 1}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"`data` must have one length for all its rows, not {lengths}. A single value serves "
            "every row."
        )
    count = next(iter(lengths.values()), len(data) if isinstance(data, pd.DataFrame) else 1)
    return {
        k: np.broadcast_to(x, (count, *x.shape[1:])) if x.ndim else x for k, x in values.items()
    }, count


def _elapsed(domain: Domain, times: Times) -> np.ndarray:
    """Numbers are what the container already holds."""
    return domain.elapsed(times) if (values := read_times(times)).dtype.kind == "M" else values


def _read(
    container: TensorVariable, value: Any, reader: Callable[[Any], np.ndarray] | None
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
    if not container.dtype.startswith("float") and not reader:
        if (bad := (np.atleast_1d(array) % 1 != 0).any(axis=tuple(range(1, array.ndim)))).any():
            raise ValueError(
                f"`{title}` is not a whole number in {name_rows(bad, np.atleast_1d(array))}, but "
                "the pm.Data holds integers. If it is no index, build it from floats."
            )
        return array.astype(np.int64)
    return array
