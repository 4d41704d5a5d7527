"""Reading of a raster's values on a grid of places and times, by the raster's own coordinates."""

import warnings
from collections.abc import Callable, Hashable
from importlib import import_module
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_demf.aliases import Times
from pymc_demf.inputs.coordinates import LON_LAT_CRS, axis_of
from pymc_demf.inputs.labels import is_numbering

_TIME_NAMES = {"t", "time", "times", "date", "day", "month", "year", "valid_time"}


class Grid(NamedTuple):
    """The cells at which a raster is read: all combinations of some x, y and times."""

    x: np.ndarray
    y: np.ndarray
    elapsed: np.ndarray  # the times, as numbers
    to_elapsed: Callable[[Times], np.ndarray] | None  # converts times to those; None without time
    crs: str | None  # the reference system of x and y, if it is known
    needed: np.ndarray  # (y, x): whether a cell is used


def as_raster(value: object) -> xr.DataArray | None:
    """Return `value` as a DataArray if it has coordinates or named axes, or else None.

    A DataFrame has y in its index and x in its titles, and a Series the times in its index, unless
    those axes are named otherwise.
    """
    if isinstance(value, pd.Series | pd.DataFrame):
        defaults = ["time"] if value.ndim == 1 else ["y", "x"]
        named = [x.name or default for x, default in zip(value.axes, defaults, strict=True)]
        unlabelled = all(x.name is None and is_numbering(x) for x in value.axes)
        # An unnamed index of whole numbers is what selecting rows from a table leaves.
        left_over = value.ndim == 1 and value.index.name is None and value.index.dtype.kind == "i"
        by_level = value.ndim == 1 and value.index.inferred_type in ("string", "categorical")
        if unlabelled or left_over or (by_level and value.index.name not in _TIME_NAMES):
            return None
        value = xr.DataArray(value.to_numpy(), dict(zip(named, value.axes, strict=True)), named)
    if isinstance(value, xr.DataArray):
        has_role = any(_role(value, dim) for dim in value.dims)
        return value if has_role or (value.ndim > 1 and value.coords) else None
    return None


def on_grid(raster: xr.DataArray, grid: Grid, name: str) -> xr.DataArray:
    """Return a raster's values at a grid's cells, with the dims (cell, ...) and time slowest.

    Each place takes the value of the raster's cell that contains it, and is NaN, with a warning, if
    there is none. Times must be among the raster's. Raise ValueError, naming the argument `name`,
    if the raster's coordinates cannot be matched to the grid's.
    """
    roles = {dim: role for dim in raster.dims if (role := _role(raster, dim))}
    dims = {role: dim for dim, role in roles.items()}
    raster = raster.squeeze([x for x in raster.dims if x not in roles and raster.sizes[x] == 1])
    curved = [x for x, c in raster.coords.items() if c.ndim > 1 and axis_of(x) is not None]
    if not dims or len(dims) < len(roles) or (curved and not {"x", "y"} <= _indexed(raster, dims)):
        raise ValueError(
            f"`{name}` has the dimensions {raster.dims}, whose coordinates do not give its x, y "
            "and time. Rename them so, or give a function of (x, y, time) that looks its values up."
        )
    x, y, is_degrees = _in_crs_of(raster, grid, name)
    places = {
        role: _cells(raster, dims[role], wanted, is_degrees and role == "x", name)
        for role, wanted in (("x", x), ("y", y))
        if role in dims
    }
    outside = np.zeros(grid.needed.shape, bool)
    for found in places.values():
        outside |= found < 0
    if (lost := outside & grid.needed).any():
        spans = {str(x): raster[x].values[[0, -1]].tolist() for x in map(dims.get, places)}
        problem = f"`{name}` has the coordinates {spans}, and does not cover"
        if outside[grid.needed].all():
            raise ValueError(f"{problem} the grid. Are they in the same unit and projection?")
        warnings.warn(f"{problem} {lost.sum():,} of the grid's cells, which are NaN.", stacklevel=5)
    shape = len(grid.elapsed), *grid.needed.shape
    if "time" in dims:
        places["time"] = _steps(raster, dims["time"], grid, name)[:, None, None]
    chosen = {
        dims[role]: xr.Variable("cell", np.broadcast_to(found, shape).ravel())
        for role, found in places.items()
    }
    bare = raster.drop_vars([k for k, c in raster.coords.items() if set(c.dims) & set(chosen)])
    values = bare.isel(chosen).transpose("cell", ...)
    covered = xr.Variable("cell", np.broadcast_to(~outside, shape).ravel())
    values = values if covered.all() else values.where(covered)
    fill = raster.attrs.get("_FillValue", raster.attrs.get("missing_value"))
    return values if fill is None else values.where(values != fill)


def _indexed(raster: xr.DataArray, dims: dict[str, Hashable]) -> set[str]:
    """Return those of the roles in `dims` whose dimension of the raster has coordinates."""
    return {role for role, dim in dims.items() if dim in raster.indexes}


def _role(raster: xr.DataArray, dim: Hashable) -> str | None:
    """Return "x", "y" or "time" if the name or the CF attributes of a dimension say it is that."""
    attrs = raster[dim].attrs
    for title in (dim, attrs.get("axis", ""), attrs.get("standard_name", "")):
        if str(title).lower() in _TIME_NAMES:
            return "time"
        if (axis := axis_of(title)) in (0, 1):
            return "xy"[axis or 0]
    index = raster.indexes.get(dim)
    return "time" if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | xr.CFTimeIndex) else None


def _in_crs_of(raster: xr.DataArray, grid: Grid, name: str) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the grid's x and y in the raster's reference system, and whether that is in degrees.

    The coordinates broadcast to the shape (y, x). They are converted only if both systems are
    known.
    """
    x, y = grid.x[None], grid.y[:, None]
    own = next((c.attrs["crs_wkt"] for c in raster.coords.values() if "crs_wkt" in c.attrs), None)
    if own is None or grid.crs is None:
        return x, y, grid.crs == LON_LAT_CRS
    try:
        pyproj = import_module("pyproj")
    except ModuleNotFoundError:
        raise ValueError(f"`{name}` states a CRS, which needs pyproj. Install it.") from None
    if not pyproj.CRS(own).equals(grid.crs, ignore_axis_order=True):
        transformer = pyproj.Transformer.from_crs(grid.crs, own, always_xy=True)
        x, y = transformer.transform(*np.meshgrid(grid.x, grid.y))
    return x, y, pyproj.CRS(own).is_geographic


def _cells(
    raster: xr.DataArray, dim: Hashable, wanted: np.ndarray, is_longitude: bool, name: str
) -> np.ndarray:
    """Return the index along `dim` of the raster's cell around each `wanted` coordinate, or −1."""
    if dim not in raster.indexes:
        return _by_position(raster, dim, wanted.size, name).reshape(wanted.shape)
    centres = raster[dim].values
    if centres.dtype.kind not in "iuf" or not raster.indexes[dim].is_unique:
        raise ValueError(f"`{name}` needs distinct numbers as the coordinates of {dim!r}.")
    if is_longitude:
        # The raster starts after its widest gap in longitude, which may be anywhere on the globe.
        turned = np.sort(centres % 360)
        first = turned[np.diff(turned, prepend=turned[-1] - 360).argmax()]
        centres = first + (centres % 360 - first) % 360
    order = np.argsort(centres)
    ordered = centres[order].astype(float)
    # The outer cells are as wide as their neighbours, and a lone one allows only for rounding.
    halves = np.diff(ordered)[[0, -1]] / 2 if len(order) > 1 else np.abs(ordered[[0, 0]]) * 1e-6
    low, high = ordered[0] - halves[0] * (1 + 1e-6), ordered[-1] + halves[1] * (1 + 1e-6)
    wanted = low + (wanted - low) % 360 if is_longitude else wanted
    nearest = order[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, wanted)]
    return np.where((wanted >= low) & (wanted <= high), nearest, -1)


def _steps(raster: xr.DataArray, dim: Hashable, grid: Grid, name: str) -> np.ndarray:
    """Return the index along `dim` of each of the grid's times, or raise ValueError."""
    if grid.to_elapsed is None or dim not in raster.indexes:
        return _by_position(raster, dim, len(grid.elapsed), name)
    try:
        own = grid.to_elapsed(raster.indexes[dim])
    except ValueError as error:
        raise ValueError(str(error).replace("`times`", f"The time of `{name}`")) from None
    matches = np.isclose(grid.elapsed[:, None], own, 1e-12, 1e-9 * np.ptp(own))
    if (bad := matches.sum(axis=1) != 1).any():
        raise ValueError(
            f"`{name}` does not have exactly one layer for {bad.sum()} of the grid's times, first "
            f"for time number {bad.argmax()}. Its coordinate {dim!r} runs from "
            f"{raster.indexes[dim][0]} to {raster.indexes[dim][-1]}. Interpolate it to those times."
        )
    return matches.argmax(axis=1)


def _by_position(raster: xr.DataArray, dim: Hashable, count: int, name: str) -> np.ndarray:
    """Return the indices along a `dim` without coordinates, which needs `count` entries or one."""
    if (size := raster.sizes[dim]) not in (1, count):
        raise ValueError(
            f"`{name}` has {size} entries along {dim!r}, and no coordinates by which to match them "
            f"to the grid's {count}."
        )
    return np.arange(count) % size
