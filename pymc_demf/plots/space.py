"""Plots of meshes, and maps of posterior predictions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.spatial import KDTree

from pymc_demf.aliases import Points, RandomSeed, Times
from pymc_demf.checks import needing_extra
from pymc_demf.inference.analysis.fields import observed_locations
from pymc_demf.inference.analysis.targets.new_data import Data, read_table
from pymc_demf.mesh.domain import Domain
from pymc_demf.mesh.mesh import Mesh
from pymc_demf.mesh.space import Space
from pymc_demf.mesh.sphere import degrees_of, on_sphere
from pymc_demf.plots.axes import AxesGrid, axes_for, one_axes
from pymc_demf.prediction.grid import grid_inputs, predict_grid
from pymc_demf.prediction.predict import predict
from pymc_demf.results.groups import Results

with needing_extra("matplotlib", "Plotting"):
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh


def mesh(mesh: Mesh | Domain, points: Points | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot a mesh, with any barrier (land) triangles shaded and `points` marked.

    A sphere is shown in longitude and latitude, and any other surface is seen from above.

    Parameters
    ----------
    mesh : Mesh or Domain
        The mesh, or a domain whose mesh is plotted.
    points : Points, optional
        Locations to mark, such as those of the observations.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is created.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> import pymc_demf as demf
    >>> xy = np.random.default_rng(0).uniform(size=(60, 2))
    >>> mesh = demf.Mesh.from_points(xy, max_edge=0.6, offset=0.3, cutoff=0.2)
    >>> ax = demf.plots.mesh(mesh, xy)
    >>> plt.close(ax.figure)
    """
    mesh = getattr(mesh, "mesh", mesh)
    if not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a Mesh, not {type(mesh).__name__}.")

    def flat(x: np.ndarray) -> np.ndarray:
        """Return points as (n, 2) plot coordinates: degrees on a sphere, and y = 0 on a line."""
        if mesh.radius:
            return degrees_of(on_sphere(x, mesh.radius))
        return np.pad(x, [(0, 0), (0, 1)])[:, :2]

    ax, (x, y) = one_axes(ax, (7, 4) if mesh.radius else (5, 5)), flat(mesh.vertices).T
    if mesh.dim == 1:
        ax.plot(x, y, "|-", color="0.5")
        ax.set_yticks([])
    else:
        shown = np.ptp(x[mesh.triangles], axis=1) < (180 if mesh.radius else np.inf)
        if (land := mesh.land & shown).any():
            ax.tripcolor(
                x,
                y,
                np.ones(land.sum()),
                triangles=mesh.triangles[land],
                cmap="YlOrBr",
                clim=(0, 4),
            )
        ax.triplot(x, y, mesh.triangles[shown], color="0.6", linewidth=0.5)
        ax.set_aspect(1)
    if points is not None:
        places = np.unique(flat(mesh.read_points(points)), axis=0)
        ax.plot(*places.T, ".", color="C3", markersize=4 if len(places) < 1000 else 1)
    return ax


def maps(
    idata: Results,
    u: TensorVariable | str,
    times: Times | None = None,
    model: pm.Model | None = None,
    *,
    extent: Sequence[float] | None = None,
    random_seed: RandomSeed = None,
    axes: AxesGrid | None = None,
    data: Data | None = None,
    redraw: str | Sequence[str] = (),
    points: Points | None = None,
) -> np.ndarray:
    """Map a variable's posterior mean (top row) and sd (bottom row), with a column for each time.

    The observed locations are marked, and the colour scales span the values near them. A whole
    globe is shown in Mollweide's projection.

    Parameters
    ----------
    idata : DataTree or InferenceData
        Posterior draws from `fit`, `sample`, NUTS, ADVI, `recover` or `load`.
    u : TensorVariable or str
        A field, a ``Deterministic`` or an observed variable, or its name. A variable that is not a
        field must use its fields through `project`, with the points and the times each in a
        ``pm.Data``.
    times : Times, optional
        The times to map. They are required for a space-time field unless `data` holds the points
        and times, in which case the default is every time in `data`.
    model : pm.Model, optional
        The fitted model. By default, the model in context.
    extent : sequence of float, optional
        The region to map, as (left, right, bottom, top). By default it covers the observed
        locations, or the whole mesh if those are unknown. It is ignored if `data` holds the points.
    random_seed : int or Generator, optional
        The seed for forecasts, redrawn variables and observation noise.
    axes : AxesGrid, optional
        The axes to draw on, with shape (2, number of times). By default a new figure is created.
    data : dict or DataFrame, optional
        For a variable that is not a field, values of the model's ``pm.Data`` by name. Give either
        the covariates on the map's grid (each a scalar, an array of shape (y, x) or (time, y, x), a
        vector over times, or a function of x, y and time), or the locations, times and covariates
        of your own prediction points, which then become the map's cells.
    redraw : str or sequence of str, optional
        Names of free variables to draw afresh from their priors, given each draw's hyperparameters,
        as for new levels of a random effect. The fitted levels are drawn afresh too, so predict
        those in a separate call.
    points : Points, optional
        The observed locations. By default they are found from the model, if there is one.

    Returns
    -------
    numpy.ndarray
        The axes, with shape (2, number of times).

    Examples
    --------
    >>> import matplotlib.pyplot as plt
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
    >>> axes = demf.plots.maps(idata, u, times=[0, 3], model=model)
    >>> axes.shape
    (2, 2)
    >>> plt.close(axes[0, 0].figure)
    """
    field, containers = grid_inputs(u, model)
    space, name = field.mesh, getattr(u, "name", u)
    places = (
        _map_coordinates(space, space.read_points(points))
        if points is not None
        else _observed_locations(space, model)
    )
    data = None if data is None else read_table(data)
    if field.domain and times is None and data is None:
        raise ValueError(f"{name!r} changes with time. Give the `times` to map.")
    if data is not None and any(key in data for key in containers):
        cells = _Raster.from_points(idata, u, times, model, data, redraw, random_seed)
    else:
        left, right, bottom, top = _default_extent(space, places) if extent is None else extent
        ratio = (top - bottom) / (right - left)
        x = np.linspace(left, right, int(100 / ratio**0.5) + 2)
        y = np.linspace(bottom, top, int(100 * ratio**0.5) + 2)
        when = times if times is None or np.asarray(times).ndim else np.array([times])
        given = None if data is None else dict(data)
        grid = predict_grid(
            idata,
            u,
            x,
            y,
            when,
            model,
            data=given,
            redraw=redraw,
            random_seed=random_seed,
            progressbar=False,
        )
        grid = grid if times is not None else grid.expand_dims(time=[""])
        cells = _Raster(x, y, grid["mean"].values, grid["sd"].values, grid.indexes["time"])
    if cells.mean.ndim > 3:
        raise ValueError(
            f"{name!r} is a batch of fields. Use `predict_grid`, and plot each field separately."
        )

    size = 3.2, float(np.clip(3.2 * np.ptp(cells.y) / np.ptp(cells.x) + 0.5, 1.4, 3))
    whole_globe = bool(space.radius) and extent is None and np.ptp(cells.x) == 360
    options = (
        {"subplot_kw": {"projection": "mollweide"}}
        if whole_globe
        else {"sharex": True, "sharey": True}
    )
    axes, near = axes_for(axes, (2, len(cells.times)), size, **options), cells.near(places)
    for row, title, values in zip(axes, ("mean", "sd"), (cells.mean, cells.sd), strict=True):
        shown = values[:, near] if np.isfinite(values[:, near]).any() else values
        style = _colour_scale(
            np.nanmin(shown) if title == "mean" else 0,
            np.nanmax(shown),
            title == "mean" and not containers,
        )
        for ax, one in zip(row, values, strict=True):
            image = _draw_map(ax, cells.x, cells.y, one, **style)
            _mark_locations(ax, places)
        ax.figure.colorbar(image, ax=list(row), label=f"{title} of {name}", shrink=0.8)
    for ax, time in zip(axes[0], cells.times.astype(str), strict=True):
        ax.set_title(time.removesuffix(".0"))
    return axes


class _Raster(NamedTuple):
    """A raster of posterior means and sds with shape (time, y, x), and its coordinates.

    Cells without a prediction are NaN.
    """

    x: np.ndarray
    y: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    times: pd.Index

    @classmethod
    def from_points(
        cls,
        idata: Results,
        u: TensorVariable | str,
        times: Times | None,
        model: pm.Model | None,
        data: Data,
        redraw: str | Sequence[str],
        random_seed: RandomSeed,
    ) -> _Raster:
        """Predict the model variable `u` at scattered points; return rasters of its mean and sd.

        `idata` holds the posterior draws, and `data` the points, times and covariates, by `pm.Data`
        name. Variables named in `redraw` are drawn afresh from their priors. The rasters have the
        shape (time, y, x), for `times` or else all the times in `data`. Each cell shows the nearest
        point at its time, or NaN if none is within 0.6 times the points' median spacing along both
        axes.
        """
        field, containers = grid_inputs(u, model)
        summaries = predict(
            idata,
            u,
            model=model,
            data=data,
            redraw=redraw,
            summary=True,
            random_seed=random_seed,
            progressbar=False,
        )
        points_name = next(key for key, role in containers.items() if role == "points")
        xy = np.broadcast_to(
            _map_coordinates(field.mesh, field.mesh.read_points(data[points_name])),
            (summaries.sizes["point"], 2),
        )
        when = summaries["time"].values if field.domain else np.full(len(xy), "")
        wanted = (
            np.unique(when)
            if times is None or not field.domain
            else field.domain.times_at(field.elapsed(times))
        )
        distinct = np.unique(xy, axis=0)
        spacing = np.median(KDTree(distinct).query(distinct, 2)[0][:, 1])
        x, y = (
            np.linspace(a - spacing / 2, b + spacing / 2, 400)
            for a, b in zip(xy.min(0), xy.max(0), strict=True)
        )
        out = np.full((2, len(wanted), len(y), len(x)), np.nan)
        for k, time in enumerate(wanted):
            if not len(rows := np.flatnonzero(when == time)):
                raise ValueError(f"`times` includes {time}, but `data` has no rows at that time.")
            distance, nearest = KDTree(xy[rows]).query(np.dstack(np.meshgrid(x, y)), p=np.inf)
            for values, key in zip(out, ("mean", "sd"), strict=True):
                values[k] = np.where(
                    distance < 0.6 * spacing, summaries[key].values[rows][nearest], np.nan
                )
        return cls(x, y, out[0], out[1], pd.Index(wanted))

    def near(self, places: np.ndarray | None) -> np.ndarray:
        """Return a mask, of shape (y, x), of the raster's cells that are near the points `places`.

        Near means within twice the points' median nearest-neighbour distance, or within 1/50 of the
        raster's width. Every cell is selected if there are fewer than three points.
        """
        centres = np.dstack(np.meshgrid(self.x, self.y))
        if places is None or len(places) < 3:
            return np.ones(centres.shape[:2], dtype=bool)
        tree = KDTree(places)
        reach = max(2 * np.median(tree.query(places, 2)[0][:, 1]), np.ptp(self.x) / 50)
        return tree.query(centres)[0] <= reach


def _map_coordinates(space: Space, points: np.ndarray) -> np.ndarray:
    """Return the points' map coordinates: longitude and latitude on a sphere, or else x and y."""
    return degrees_of(on_sphere(points, space.radius)) if space.radius else points[:, :2]


def _observed_locations(space: Space, model: pm.Model | None) -> np.ndarray | None:
    """Return the distinct locations of a model's observations of fields on the basis `space`.

    Each row is (x, y), or (longitude, latitude) on a sphere. `model` defaults to the model in
    context. Return None if there is no model, or if the locations cannot be determined.
    """
    model = model or pm.Model.get_context(error_if_none=False)
    places = None if model is None else observed_locations(model, space)
    return None if places is None else np.unique(_map_coordinates(space, places).round(9), axis=0)


def _default_extent(space: Space, places: np.ndarray | None) -> Sequence[float]:
    """Return a map extent (left, right, bottom, top) that covers `places` with a small margin.

    The bounds of the whole space are returned if `places` is None, has no width or height, or spans
    more than 180° of longitude.
    """
    if (
        places is None
        or not np.ptp(places, axis=0).all()
        or (space.radius and np.ptp(places[:, 0]) > 180)
    ):
        return space.bounds
    margin = 0.04 * np.ptp(places, axis=0).max()
    low = np.maximum(places.min(axis=0) - margin, space.bounds[::2])
    high = np.minimum(places.max(axis=0) + margin, space.bounds[1::2])
    return low[0], high[0], low[1], high[1]


def _colour_scale(low: float, high: float, around_zero: bool) -> dict[str, str | float]:
    """Return the colour map and limits for `low` to `high`, diverging if `around_zero`."""
    if around_zero:
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _mark_locations(ax: Axes, places: np.ndarray | None) -> None:
    """Mark any `places` on a map with black dots, without changing the map's limits."""
    if places is not None:
        xy = places if ax.name == "rectilinear" else np.radians(places)
        size = float(np.clip(20 / len(places) ** 0.45, 0.4, 4))
        ax.plot(
            *xy.T,
            "o",
            color="k",
            markersize=size,
            markeredgewidth=0,
            alpha=0.7,
            scalex=False,
            scaley=False,
        )


def _draw_map(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, **style: Any) -> QuadMesh:
    """Draw gridded `values` of shape (y, x) as coloured cells, and return the image.

    On plain axes the cells are centred on the grid points. On a globe they lie between the grid
    points, and show the mean of their four corners.
    """
    if ax.name == "rectilinear":
        ax.set_aspect(1)
        return ax.pcolormesh(x, y, values, rasterized=True, **style)
    cells = (values[1:, 1:] + values[:-1, 1:] + values[1:, :-1] + values[:-1, :-1]) / 4
    ax.set(xticks=[], yticks=[])
    return ax.pcolormesh(np.radians(x), np.radians(y), cells, rasterized=True, **style)
