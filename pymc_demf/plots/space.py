"""Plots over space."""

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
from pymc_demf.inference.analysis.fields import observed_places
from pymc_demf.inference.analysis.targets.new_data import Data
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
    """A mesh or a domain's, with land shaded and `points` marked.

    A sphere is shown by longitude and latitude, and another surface from above.
    """
    mesh = getattr(mesh, "mesh", mesh)
    if not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a Mesh, not {type(mesh).__name__}.")

    def flat(x: np.ndarray) -> np.ndarray:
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
    """A variable's posterior mean above its sd, with a column for each time.

    The map covers the observed places and marks them, and its colours span the values among them.
    They are read from the model, or are `points`. `extent` is (left, right, bottom, top); without
    either it is the whole mesh, and a whole globe is in Mollweide's projection.

    `data` is as for `predict_grid`; or it has whole rows, as for `predict`, which are then the
    map's cells. `axes` has the shape (2, times).
    """
    field, containers = grid_inputs(u, model)
    space, name = field.mesh, getattr(u, "name", u)
    places = (
        _flat(space, space.read_points(points)) if points is not None else _observed(space, model)
    )
    if field.domain and times is None and data is None:
        raise ValueError(f"{name!r} changes with time. Give the `times` to map.")
    if data is not None and any(key in data for key in containers):
        cells = _Cells.of_rows(idata, u, times, model, data, redraw, random_seed)
    else:
        left, right, bottom, top = _around(space, places) if extent is None else extent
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
        cells = _Cells(x, y, grid["mean"].values, grid["sd"].values, grid.indexes["time"])
    if cells.mean.ndim > 3:
        raise ValueError(f"`u` is a batch of fields. Use predict_grid, and plot {name}'s parts.")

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
        style = _colours(
            np.nanmin(shown) if title == "mean" else 0,
            np.nanmax(shown),
            title == "mean" and not containers,
        )
        for ax, one in zip(row, values, strict=True):
            image = _draw_map(ax, cells.x, cells.y, one, **style)
            _mark(ax, places)
        ax.figure.colorbar(image, ax=list(row), label=f"{title} of {name}", shrink=0.8)
    for ax, time in zip(axes[0], cells.times.astype(str), strict=True):
        ax.set_title(time.removesuffix(".0"))
    return axes


class _Cells(NamedTuple):
    """A mean and an sd over (time, y, x), which are NaN where there is no value."""

    x: np.ndarray
    y: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    times: pd.Index

    @classmethod
    def of_rows(
        cls,
        idata: Results,
        u: TensorVariable | str,
        times: Times | None,
        model: pm.Model | None,
        data: Data,
        redraw: str | Sequence[str],
        random_seed: RandomSeed,
    ) -> _Cells:
        """Each cell shows the nearest row, if that is about as near as rows are to each other."""
        field, containers = grid_inputs(u, model)
        found = predict(
            idata,
            u,
            model=model,
            data=data,
            redraw=redraw,
            summary=True,
            random_seed=random_seed,
            progressbar=False,
        )
        held = next(key for key, holds in containers.items() if holds == "points")
        xy = np.broadcast_to(
            _flat(field.mesh, field.mesh.read_points(data[held])), (found.sizes["point"], 2)
        )
        when = found["time"].values if field.domain else np.full(len(xy), "")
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
                raise ValueError(f"`times` holds {time}, and `data` has no rows then.")
            distance, nearest = KDTree(xy[rows]).query(np.dstack(np.meshgrid(x, y)), p=np.inf)
            for values, key in zip(out, ("mean", "sd"), strict=True):
                values[k] = np.where(
                    distance < 0.6 * spacing, found[key].values[rows][nearest], np.nan
                )
        return cls(x, y, out[0], out[1], pd.Index(wanted))

    def near(self, places: np.ndarray | None) -> np.ndarray:
        """Which cells (y, x) lie among the places."""
        centres = np.dstack(np.meshgrid(self.x, self.y))
        if places is None or len(places) < 3:
            return np.ones(centres.shape[:2], dtype=bool)
        tree = KDTree(places)
        reach = max(2 * np.median(tree.query(places, 2)[0][:, 1]), np.ptp(self.x) / 50)
        return tree.query(centres)[0] <= reach


def _flat(space: Space, points: np.ndarray) -> np.ndarray:
    return degrees_of(on_sphere(points, space.radius)) if space.radius else points[:, :2]


def _observed(space: Space, model: pm.Model | None) -> np.ndarray | None:
    """The distinct places at which the model, or that in context, observes fields on this space."""
    model = model or pm.Model.get_context(error_if_none=False)
    places = None if model is None else observed_places(model, space)
    return None if places is None else np.unique(_flat(space, places).round(9), axis=0)


def _around(space: Space, places: np.ndarray | None) -> Sequence[float]:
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


def _colours(low: float, high: float, around_zero: bool) -> dict[str, str | float]:
    if around_zero:
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _mark(ax: Axes, places: np.ndarray | None) -> None:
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
    """Colour a grid: on plain axes around its points, and on a globe between them."""
    if ax.name == "rectilinear":
        ax.set_aspect(1)
        return ax.pcolormesh(x, y, values, rasterized=True, **style)
    cells = (values[1:, 1:] + values[:-1, 1:] + values[1:, :-1] + values[:-1, :-1]) / 4
    ax.set(xticks=[], yticks=[])
    return ax.pcolormesh(np.radians(x), np.radians(y), cells, rasterized=True, **style)
