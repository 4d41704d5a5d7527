"""Predictions on a regular grid."""

from __future__ import annotations

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import RandomSeed, Times
from pymc_demf.checks import finite_array
from pymc_demf.memory import require_memory
from pymc_demf.mesh.space import box
from pymc_demf.model.conditional import find_field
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
    summary: bool = True,
    random_seed: RandomSeed = None,
    executor: Executor | None = None,
) -> xr.DataArray | xr.Dataset:
    """The field at every combination of `x`, `y` and `times`, labelled and ready for netCDF.

    Cells that lie outside the mesh are NaN.

    Parameters
    ----------
    x, y : vectors
        The grid's axes: longitude and latitude on a sphere.
    summary : bool
        With False, return every draw.
    idata, u, times, model, random_seed, executor
        As for `predict`.

    Returns
    -------
    A Dataset of `mean` and `sd` over (time, y, x), or on a sphere (time, lat, lon). A single time,
    or a `Matern`, leaves out the time axis. Draws are a DataArray with (chain, draw) before these.
    """
    u, field = find_field(u, model)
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
    rows = np.tile(points[inside], (len(elapsed), 1))
    when = field.domain.stated(np.repeat(coords["time"], inside.sum())) if field.domain else None
    predicted = predict(
        idata, u, rows, when, summary=summary, random_seed=random_seed, executor=executor
    )

    def gridded(values: xr.DataArray) -> xr.DataArray:
        leading, shape = values.dims[:-1], values.shape[:-1]
        cells = np.full((*shape, len(elapsed), len(points)), np.nan)
        cells[..., inside] = values.values.reshape(*shape, len(elapsed), -1)
        labels = {dim: values[dim] for dim in leading} | coords
        cells = cells.reshape(*shape, *map(len, coords.values()))
        return xr.DataArray(cells, labels, (*leading, *coords), values.name)

    predicted = predicted.map(gridded) if isinstance(predicted, xr.Dataset) else gridded(predicted)
    return predicted.squeeze("time") if field.domain and not np.asarray(times).ndim else predicted


def _axis(values: ArrayLike, name: str) -> np.ndarray:
    values = np.atleast_1d(finite_array(values, name))
    if values.ndim > 1 or not values.size or len(np.unique(values)) < len(values):
        raise ValueError(
            f"`{name}` must be one axis of the grid: a vector without repeats. For a list of "
            "points, use `predict`."
        )
    return values
