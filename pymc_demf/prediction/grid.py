"""Posterior predictions on a rectangular grid of locations and times."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import RandomSeed, Times
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.inputs.arrays import finite_array
from pymc_demf.inputs.containers import Data, standard_container
from pymc_demf.inputs.coordinates import LON_LAT_CRS
from pymc_demf.inputs.rasters import Grid, as_raster, on_grid
from pymc_demf.io.conventions import grid_mapping
from pymc_demf.memory import require_memory
from pymc_demf.mesh.space import format_bounds
from pymc_demf.parallel.workers import Executor
from pymc_demf.prediction.jobs import job_for, predictor_for
from pymc_demf.prediction.places import Places, Setting
from pymc_demf.prediction.predict import Summaries, predictions
from pymc_demf.prediction.query import Names, Query
from pymc_demf.results.groups import Results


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
    without: Names = (),
    new_levels: bool = False,
) -> xr.DataArray | xr.Dataset:
    """Predict a variable at every combination of `x`, `y` and `times`.

    The result is labelled with the grid's coordinates and any CRS of the mesh, in the CF
    convention, and can be written to netCDF for a GIS. Cells outside the mesh are NaN.

    Parameters
    ----------
    idata : DataTree or InferenceData
        Posterior draws from `fit`, `sample`, NUTS, ADVI, `recover` or `load`.
    u : TensorVariable or str
        A field, a ``Deterministic`` or an observed variable, or its name.
    x : array_like
        The grid's distinct x coordinates, or its longitudes on a sphere.
    y : array_like
        The grid's distinct y coordinates, or its latitudes on a sphere.
    times : Times, optional
        One time or several, which may lie before or after the knots. Omit it for a `Matern` field.
    model : pm.Model, optional
        The fitted model. By default, the model in context.
    data : dict, optional
        For a variable that is not a field, its other columns or ``pm.Data`` by name; the grid
        supplies the points and the times. Each value is a scalar, a DataArray, an array of shape
        (y, x) or (time, y, x), a vector with a value for each time, or a function of the cells' (x,
        y, time). A DataArray is read by its coordinates, in any order and at any resolution. Cells
        at which a value is NaN or masked are not predicted, and are NaN in the result.
    redraw : str or sequence of str, optional
        Names of free variables to draw afresh from their priors, given each draw's hyperparameters,
        as for new levels of a random effect. The fitted levels are drawn afresh too, so predict
        those in a separate call.
    summary : bool, default True
        Whether to return posterior summaries instead of every draw.
    quantiles : float or array_like, optional
        Probabilities at which to compute posterior quantiles. Requires ``summary=True``.
    above : float or array_like, optional
        Thresholds for which to compute the probability of exceedance. Requires ``summary=True``.
    random_seed : int or Generator, optional
        The seed for forecasts, redrawn variables and observation noise.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Workers among which to share the computation. By default it runs in this process.
    progressbar : bool, default True
        Whether to show a progress bar. Small computations show none.
    without : str or sequence of str, optional
        Terms of a formula, such as ``"(1 | vessel)"``, or variables of the model, to take as zero.
        Their columns need not be given.
    new_levels : bool, default False
        Whether a label of a formula's group term that was never fitted gets a fresh draw, which
        its rows share. Fitted labels keep theirs.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        A Dataset of ``mean`` and ``sd``, and of ``quantiles`` and ``exceedance`` if requested, over
        (time, y, x), or (time, lat, lon) on a sphere. There is no time dimension for a scalar
        `times` or a `Matern` field. With ``summary=False``, a DataArray of draws whose leading
        dimensions are (chain, draw).

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_demf as demf
    >>> rng = np.random.default_rng(0)
    >>> xy, day = rng.uniform(size=(60, 2)), rng.integers(0, 4, 60)
    >>> y = np.sin(3 * xy[:, 0] + day / 4) + rng.normal(0, 0.3, 60)
    >>> mesh = demf.Mesh.from_points(xy, max_edge=0.6, offset=0.3, cutoff=0.2)
    >>> with pm.Model() as model:
    ...     u = demf.DEMF("u", demf.Domain(mesh, range(4)), sigma=1, range_space=1, range_time=10)
    ...     mean = demf.project(u, xy, day)
    ...     _ = pm.Normal("y", mean, 0.3, observed=y)
    ...     idata = demf.fit(draws=50, random_seed=0, progressbar=False)
    >>> axis = np.linspace(0.2, 0.8, 5)
    >>> grid = demf.predict_grid(idata, u, axis, axis[:3], times=[1, 2], progressbar=False)
    >>> grid["mean"].dims, grid["mean"].shape
    (('time', 'y', 'x'), (2, 3, 5))
    """
    wanted, query = (
        Summaries.of(summary, quantiles, above),
        Query(u, model, data, redraw, without, new_levels),
    )
    cells = GridCells.of(query, Setting.of(u, model), x, y, times)
    predictor = predictor_for(idata, cells.query, random_seed)
    predicted = predictions(job_for(idata, predictor, executor, progressbar), wanted)
    if isinstance(predicted, xr.Dataset):
        predicted = xr.Dataset({name: cells.filled(own) for name, own in predicted.items()})
    else:
        predicted = cells.filled(predicted)
    return (
        predicted.squeeze("time")
        if "time" in cells.coords and not np.asarray(times).ndim
        else predicted
    )


class GridCells(NamedTuple):
    """A grid's labels, and the `query` that predicts a variable at its usable cells."""

    query: Query
    coords: dict[str, np.ndarray | xr.Variable]  # of any time, and of y and x
    kept: np.ndarray  # whether each cell is predicted, flattened with time slowest
    mapping: xr.Variable | None  # the record of any CRS

    @classmethod
    def of(
        cls, query: Query, setting: Setting, x: ArrayLike, y: ArrayLike, times: Times | None
    ) -> GridCells:
        """Return the cells at every `x`, `y` and time, for a variable in this `setting`.

        The `query`'s data hold its covariates, in any form that `predict_grid` takes.
        """
        field = setting.field_for(times)
        mesh, elapsed = field.mesh, field.elapsed(times)
        left, right, bottom, top = mesh.bounds
        axes = [_grid_axis(y, "y"), _grid_axis(x, "x")]
        require_memory(
            100.0 * len(elapsed) * axes[0].size * axes[1].size,
            f"A grid of {len(elapsed):,} × {axes[0].size:,} × {axes[1].size:,} cells",
            "Split the grid, and predict each part separately.",
        )
        points = np.dstack(np.meshgrid(*axes[::-1])).reshape(-1, 2)
        if not (
            inside := np.all(
                [own.contains(points) for own in {x.mesh for x in setting.fields}], axis=0
            )
        ).any():
            raise ValueError(
                f"`x` and `y` span {format_bounds(points)}, all outside the mesh, which spans "
                f"{format_bounds(np.array([[left, bottom], [right, top]]))}. "
                "Check that they are in the mesh's unit and projection."
            )
        coords: dict[str, np.ndarray | xr.Variable] = {}
        if field.domain:
            coords["time"] = field.domain.times_at(elapsed)
        crs = LON_LAT_CRS if mesh.radius else getattr(mesh, "crs", None)
        mapping, of_x, of_y = grid_mapping(crs)
        for name, axis, attrs in zip(
            ("lat", "lon") if mesh.radius else "yx", axes, (of_y, of_x), strict=True
        ):
            coords[name] = xr.Variable(name, axis, attrs)
        rows, when = np.tile(points, (len(elapsed), 1)), np.repeat(elapsed, len(points))
        grid = Grid(
            axes[1],
            axes[0],
            elapsed,
            field.domain.elapsed if field.domain else None,
            crs,
            inside.reshape(len(axes[0]), -1),
        )
        given, kept = dict(_covariates(query.data, setting.roles)), np.tile(inside, len(elapsed))
        by_cell = {
            name: values
            for name, x in given.items()
            if (values := _at_cells(x, grid, rows, when, field, f"data[{name!r}]")) is not None
        }
        for values in by_cell.values():
            kept &= ~pd.isna(np.asarray(values)).reshape(len(kept), -1).any(axis=1)
        if not kept.any():
            raise ValueError(
                f"`data` is missing at every cell within the mesh, in {list(by_cell)}."
            )
        given |= {name: values[kept] for name, values in by_cell.items()}
        cell_times = (
            field.domain.with_zone(field.domain.times_at(when[kept])) if field.domain else None
        )
        placed = replace(query, data=given or None, places=Places(rows[kept], cell_times))
        return cls(placed, coords, kept, mapping)

    def filled(self, values: xr.DataArray) -> xr.DataArray:
        """Reshape the last axis of `values`, over predicted cells, into the grid's labelled axes.

        Cells that were not predicted, such as those outside the mesh, are NaN.
        """
        leading, shape = values.dims[:-1], values.shape[:-1]
        cells = np.full((*shape, len(self.kept)), np.nan)
        cells[..., self.kept] = values.values
        labels = {dim: values[dim] for dim in leading} | self.coords
        cells = cells.reshape(*shape, *map(len, self.coords.values()))
        array = xr.DataArray(cells, labels, (*leading, *self.coords), values.name)
        if self.mapping is None:
            return array
        return array.assign_coords(spatial_ref=self.mapping).assign_attrs(
            grid_mapping="spatial_ref"
        )


def _covariates(data: Data | None, containers: dict[str, str]) -> Mapping[str, Any]:
    """Return the user's `data` for a grid, or raise an error unless it holds covariates by name.

    `containers` has the names of the columns and `pm.Data` that the grid itself fills.
    """
    if data is None:
        return {}
    if not isinstance(data, Mapping):
        raise TypeError(
            f"`data` must be a dict or an xarray Dataset, not {type(data).__name__}. For a table "
            "of cells, use `predict`."
        )
    if own := [name for name in data if name in containers]:
        raise ValueError(f"`data` has {own}, which the grid supplies. Leave that out.")
    return data


def _at_cells(
    value: Any, grid: Grid, rows: np.ndarray, when: np.ndarray, field: Field, name: str
) -> np.ndarray | xr.DataArray | None:
    """Return a covariate's `value` at each cell of a flattened `grid`, with time slowest.

    `rows` and `when` are each cell's location and elapsed time in the domain of `field`, and `name`
    is the covariate's in messages. Return None for a value that does not vary over the grid, such
    as a scalar or a table for the levels of a factor.
    """
    shape = len(grid.elapsed), *grid.needed.shape
    if callable(value):
        found = value(*rows.T, field.domain.times_at(when) if field.domain else None)
        found = np.asarray(standard_container(found))
        if found.shape[:1] not in ((), (len(rows),)):
            raise ValueError(
                f"The function `{name}` returned the shape {found.shape} for {len(rows):,} cells. "
                "Let it return one value for each (x, y, time)."
            )
        return found if found.ndim else np.full(len(rows), found)
    value = standard_container(value)
    if (raster := as_raster(value)) is not None:
        return on_grid(raster, grid, name)
    if (array := np.asarray(value)).shape == shape[:1]:
        return np.repeat(array, shape[1] * shape[2])
    if array.shape[:3] == shape or array.shape[:2] == shape[1:]:
        whole = (
            array if array.shape[:3] == shape else np.broadcast_to(array, (shape[0], *array.shape))
        )
        return whole.reshape(len(rows), *whole.shape[3:])
    if array.ndim > 1:
        raise ValueError(
            f"`{name}` has shape {array.shape}, which does not match the grid's (time, y, x) shape "
            f"{shape}."
        )
    return array if array.shape == (len(rows),) else None


def _grid_axis(values: ArrayLike, name: str) -> np.ndarray:
    """Return the coordinates of a grid axis as a vector, or raise unless finite and distinct."""
    values = np.atleast_1d(finite_array(values, name))
    if values.ndim > 1 or not values.size or len(np.unique(values)) < len(values):
        raise ValueError(
            f"`{name}` must be one axis of the grid: a vector without repeats. For a list of "
            "points, use `predict`."
        )
    return values
