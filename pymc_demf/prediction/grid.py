"""Predictions on a regular grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import RandomSeed, Times
from pymc_demf.checks import finite_array
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.inference.analysis.named_dims import with_plain_tensors
from pymc_demf.inference.analysis.targets.projections import container_of, projections_behind
from pymc_demf.inference.analysis.targets.target import variable_named
from pymc_demf.memory import require_memory
from pymc_demf.mesh.space import box
from pymc_demf.model.project import is_field
from pymc_demf.parallel.workers import Executor
from pymc_demf.prediction.predict import predict
from pymc_demf.results.groups import Results

_PLANE: dict[str, dict[str, str]] = {"y": {}, "x": {}}
_SPHERE = {"lat": {"units": "degrees_north"}, "lon": {"units": "degrees_east"}}


def predict_grid(
    idata: Results,
    u: TensorVariable | str,
    x: ArrayLike,
    y: ArrayLike,
    times: Times | None = None,
    model: pm.Model | None = None,
    *,
    data: Mapping[str, Any] | None = None,
    redraw: str | Sequence[str] = (),
    summary: bool = True,
    quantiles: ArrayLike | None = None,
    above: ArrayLike | None = None,
    random_seed: RandomSeed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> xr.DataArray | xr.Dataset:
    """A variable at every combination of `x`, `y` and `times`, labelled and ready for netCDF.

    Cells that lie outside the mesh are NaN.

    Parameters
    ----------
    x, y : vectors
        The grid's axes: longitude and latitude on a sphere.
    data : dict, optional
        For a variable that is not a field: its other `pm.Data`. The grid supplies those that hold
        the points and the times. Each is one value, an array (y, x) or (time, y, x), a vector with
        a value for each time, or a function of the cells' (x, y, time). NaN leaves a cell out.
    summary : bool
        With False, return every draw.
    idata, u, times, model, redraw, quantiles, above, random_seed, executor, progressbar
        As for `predict`.

    Returns
    -------
    A Dataset of `mean` and `sd` over (time, y, x), or on a sphere (time, lat, lon). A single time,
    or a `Matern`, leaves out the time axis. Draws are a DataArray with (chain, draw) before these.
    """
    field, containers = grid_inputs(u, model)
    mesh, elapsed = field.mesh, field.elapsed(times)
    left, right, bottom, top = mesh.bounds
    axes = [_axis(y, "y"), _axis(x, "x")]
    require_memory(
        100.0 * len(elapsed) * axes[0].size * axes[1].size,
        f"A grid of {len(elapsed):,} × {axes[0].size:,} × {axes[1].size:,} cells",
        "Predict it in parts.",
    )
    points = np.dstack(np.meshgrid(*axes[::-1])).reshape(-1, 2)
    if not (inside := mesh.contains(points)).any():
        raise ValueError(
            f"`x` and `y` span {box(points)}, all outside the mesh, which spans "
            f"{box(np.array([[left, bottom], [right, top]]))}. Are they in its unit and projection?"
        )
    coords: dict[str, np.ndarray | xr.Variable] = {}
    if field.domain:
        coords["time"] = field.domain.times_at(elapsed)
    for (name, attrs), axis in zip((_SPHERE if mesh.radius else _PLANE).items(), axes, strict=True):
        coords[name] = xr.Variable(name, axis, attrs)
    shape = len(elapsed), *map(len, axes)
    rows, when = np.tile(points, (len(elapsed), 1)), np.repeat(elapsed, len(points))
    given = {name: _on_grid(name, x, shape, rows, when, field) for name, x in (data or {}).items()}
    kept = np.tile(inside, len(elapsed))
    for values in (x for x in given.values() if np.ndim(x) and len(x) == len(kept)):
        kept &= ~pd.isna(values).reshape(len(kept), -1).any(axis=1)
    given = {
        name: x[kept] if np.ndim(x) and len(x) == len(kept) else x for name, x in given.items()
    }
    dated = field.domain.stated(field.domain.times_at(when[kept])) if field.domain else None
    run = partial(
        predict,
        summary=summary,
        quantiles=quantiles,
        above=above,
        redraw=redraw,
        random_seed=random_seed,
        executor=executor,
        progressbar=progressbar,
    )
    if containers:
        places = {
            name: rows[kept] if holds == "points" else when[kept]
            for name, holds in containers.items()
        }
        predicted = run(idata, u, model=model, data=places | given)
    else:
        predicted = run(idata, u, rows[kept], dated, model, data=data or None)

    def gridded(values: xr.DataArray) -> xr.DataArray:
        leading, shape = values.dims[:-1], values.shape[:-1]
        cells = np.full((*shape, len(kept)), np.nan)
        cells[..., kept] = values.values
        labels = {dim: values[dim] for dim in leading} | coords
        cells = cells.reshape(*shape, *map(len, coords.values()))
        return xr.DataArray(cells, labels, (*leading, *coords), values.name)

    predicted = predicted.map(gridded) if isinstance(predicted, xr.Dataset) else gridded(predicted)
    return predicted.squeeze("time") if field.domain and not np.asarray(times).ndim else predicted


def grid_inputs(u: TensorVariable | str, model: pm.Model | None) -> tuple[Field, dict[str, str]]:
    """The field whose domain a grid lies on, and which containers hold "points" or "times"."""
    if not isinstance(u, str) and is_field(u):
        return u.owner.op.field, {}
    model = with_plain_tensors(pm.modelcontext(model))
    if is_field(variable := variable_named(model, getattr(u, "name", u))):
        return variable.owner.op.field, {}
    projections, containers = projections_behind([variable], model.free_RVs), {}
    for x in projections:
        containers[container_of(model, x.points)] = "points"
        containers |= {container_of(model, x.times): "times"} if x.field.domain else {}
    if not containers or None in containers:
        raise ValueError(
            f"A grid cannot be put into {variable.name!r}: it must read its fields by `project`, "
            "with the points and the times each in a pm.Data."
        )
    field = max((x.field for x in projections), key=lambda field: len(field.shape))
    return field, {str(name): holds for name, holds in containers.items()}


def _on_grid(
    name: str, value: Any, shape: tuple[int, ...], rows: np.ndarray, when: np.ndarray, field: Field
) -> np.ndarray:
    """A value for each cell at each time, unless it is one for all."""
    if callable(value):
        return np.asarray(value(*rows.T, field.domain.times_at(when) if field.domain else None))
    if isinstance(value, xr.DataArray):
        value = value.transpose("time", "y", "lat", "x", "lon", ..., missing_dims="ignore")
    if (array := np.asarray(value)).shape == shape[:1]:
        return np.repeat(array, shape[1] * shape[2])
    if array.shape[:3] == shape or array.shape[:2] == shape[1:]:
        whole = (
            array if array.shape[:3] == shape else np.broadcast_to(array, (shape[0], *array.shape))
        )
        return whole.reshape(len(rows), *whole.shape[3:])
    if array.ndim > 1:
        raise ValueError(
            f"`data[{name!r}]` has shape {array.shape}, and the grid's (time, y, x) is {shape}."
        )
    return array


def _axis(values: ArrayLike, name: str) -> np.ndarray:
    values = np.atleast_1d(finite_array(values, name))
    if values.ndim > 1 or not values.size or len(np.unique(values)) < len(values):
        raise ValueError(
            f"`{name}` must be one axis of the grid: a vector without repeats. For a list of "
            "points, use `predict`."
        )
    return values
