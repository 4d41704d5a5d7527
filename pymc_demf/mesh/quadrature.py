"""The rows on which a point pattern's likelihood is computed: its events, and quadrature nodes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import cast

import numpy as np
import pandas as pd
import shapely

from pymc_demf.aliases import Points, Polygons, Times
from pymc_demf.checks import name_rows, positive
from pymc_demf.inputs.containers import standard_container
from pymc_demf.inputs.coordinates import (
    LON_LAT_CRS,
    axis_of,
    crs_of,
    in_crs,
    read_places,
    titled,
    warn_if_degrees,
)
from pymc_demf.inputs.times import read_times, zone_named, zone_of
from pymc_demf.mesh.mesh import Mesh
from pymc_demf.mesh.regions.nodes import distances, line_nodes, polygon_nodes
from pymc_demf.mesh.regions.polygons import read_polygons
from pymc_demf.mesh.sphere import degrees_of

# An event may lie outside the region by this fraction of its size, as rounding can leave it.
_ROUNDING = 1e-6


def quadrature(
    events: Points,
    region: Polygons | None,
    *,
    spacing: float,
    times: Times | None = None,
    width: float | None = None,
    radius: float | None = None,
    mesh: Mesh | None = None,
) -> pd.DataFrame:
    """Return a point pattern's events, followed by nodes that integrate over where it was watched.

    Add any covariates as further columns, and observe the rows with `PoissonProcess`.

    Parameters
    ----------
    events : Points
        The events' locations. For a pattern in time, give a table that also has a column `time`,
        or an array with the time in its last column.
    region : Polygons, lines or None
        Where events would have been seen: polygons, which may have holes, or transects as shapely
        lines. If it is a GeoDataFrame with a column `time`, each shape was watched at that time
        alone. With a `radius`, None stands for the whole sphere.
    spacing : float
        The greatest distance between neighbouring nodes, in the unit of the region or the radius.
        Keep it below half the edge of the field's mesh, and below the scale of any covariate.
    times : Times, optional
        The increasing times at which to integrate, by the trapezoid rule, from the start of the
        watch to its end. Use the field's knots, or finer. Dates give weights in days.
    width : float, optional
        For transects, the whole width of the strip that was searched. Events may then lie within
        half of it from a line, and weights are areas. Without it they are lengths.
    radius : float, optional
        The radius of a sphere, on which `events` and `region` are in longitude and latitude.
    mesh : Mesh, optional
        A mesh to whose vertices the weights are moved, as inlabru does by default. That gives fewer
        rows, but smooths the field, and so lengthens its estimated range.

    Returns
    -------
    pandas.DataFrame
        The columns `x`, `y`, any `time`, `weight` and `count`. The events come first, in their
        order, with the count 1 and no weight. The nodes have the count 0.

    Examples
    --------
    >>> import pymc_demf as demf
    >>> rows = demf.quadrature([[0.2, 0.3]], [[0, 0], [2, 0], [2, 1], [0, 1]], spacing=1)
    >>> rows
         x    y  weight  count
    0  0.2  0.3     0.0      1
    1  0.5  0.5     1.0      0
    2  1.5  0.5     1.0      0
    """
    spacing, radius = positive(spacing, "spacing"), radius or getattr(mesh, "radius", None)
    radius = None if radius is None else positive(radius, "radius")
    width = None if width is None else positive(width, "width")
    crs = LON_LAT_CRS if radius else getattr(mesh, "crs", None) or crs_of(region) or crs_of(events)
    region = standard_container(in_crs(region, crs))
    if not radius:
        warn_if_degrees(region, "region")
    visits = region["time"] if hasattr(region, "geometry") and "time" in region else None
    if visits is not None and times is not None:
        raise ValueError("`region` has a time for each shape, so leave `times` out.")
    points, when = _events(events, crs, times is not None or visits is not None)
    nodes, outside = [], np.ones(len(points), bool)
    for time, part in _visits(region, visits, when):
        shapes = _shapes(part, radius, width)
        own = outside.copy() if time is None else outside & (when == time)
        size = (
            spacing if radius else np.ptp(shapely.total_bounds(shapes).reshape(2, 2), axis=0).max()
        )
        outside[own] = distances(points[own], shapes, radius) > (width or 0) / 2 + _ROUNDING * size
        table = _nodes(shapes, spacing, radius, width, mesh)
        nodes.append(table if time is None else table.assign(time=time))
    if outside.any():
        raise ValueError(
            f"`events` lie outside `region`{' at their time' * (visits is not None)} in "
            f"{name_rows(outside, points)}. Remove them, or enlarge the region. For events beside "
            "a transect, give the strip's `width`."
        )
    table = pd.concat(nodes) if times is None else _over_time(nodes[0], read_times(times), when)
    seen = pd.DataFrame(points, columns=["x", "y"]).assign(weight=0.0, count=1)
    seen = seen if when is None else seen.assign(time=when)
    rows = pd.concat([seen, table.assign(count=0)] if len(seen) else [table.assign(count=0)])
    if zone := zone_of(times if visits is None else visits) if when is not None else None:
        rows["time"] = rows["time"].dt.tz_localize("UTC").dt.tz_convert(zone_named(zone))
    return rows[["x", "y", *["time"] * (when is not None), "weight", "count"]].reset_index(
        drop=True
    )


def _events(events: Points, crs: str | None, in_time: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the locations of the `events` in the system `crs` and, if `in_time`, their times."""
    events, when = titled(events), None
    if isinstance(table := events, pd.DataFrame):
        axes = [x for x in table.columns if axis_of(x) in (0, 1)]
        others = [x for x in table.columns if x not in axes and x != "geometry"]
        named = [x for x in table.columns if str(x).lower() == "time"]
        if in_time and (named or (len(others) == 1 and (len(axes) == 2 or "geometry" in table))):
            when = table[title := (named or others)[0]]
            table = table.drop(columns=title)
        events = table[axes] if len(axes) == 2 and not hasattr(table, "geometry") else table
    elif in_time and np.shape(events)[1:] == (3,):
        events, when = np.asarray(events)[:, :2], np.asarray(events)[:, 2]
    if in_time and when is None:
        raise ValueError(
            "`events` has no times. Give a table with a column 'time'. The argument `times` is "
            "the period that was watched."
        )
    return read_places(events, "events", (2,), crs), None if when is None else read_times(when)


def _visits(
    region: Polygons | None, visits: pd.Series | None, when: np.ndarray | None
) -> list[tuple[np.generic | None, Polygons | None]]:
    """Return each time among the `visits` with its part of `region`, or else None with it all."""
    if visits is None:
        return [(None, region)]
    stamps, shapes = read_times(visits), np.asarray(getattr(region, "geometry", region))
    _require_one_kind(stamps, when)
    return [(x, list(shapes[stamps == x])) for x in np.unique(stamps)]


def _require_one_kind(watched: np.ndarray, when: np.ndarray | None) -> None:
    """Raise ValueError unless the times that were `watched` and the events' are of one kind."""
    if when is not None and len(when) and watched.dtype != when.dtype:
        raise ValueError("The times of `events` and of the watch must both be numbers, or dates.")


def _shapes(region: Polygons | None, radius: float | None, width: float | None) -> np.ndarray:
    """Return a `region` as an array of lines, or of the one shape that its polygons cover."""
    if region is None and not radius:
        raise ValueError("`region` may be None only for a whole sphere. Give polygons or lines.")
    region = shapely.box(-180, -90, 180, 90) if region is None else region
    given = getattr(region, "geometry", region)
    every = [given] if isinstance(given, shapely.Geometry) else list(cast(Iterable, given))
    if all(isinstance(x, shapely.Geometry) for x in every):
        parts = shapely.get_parts(every)
        is_line = shapely.get_dimensions(parts) == 1
        if len(parts) and is_line.all():
            return np.array([_unwrapped(x) for x in parts] if radius else shapely.force_2d(parts))
        if is_line.any():
            raise ValueError("`region` mixes lines and polygons. Make a quadrature for each kind.")
    if width:
        raise ValueError("`width` applies only to transects, and `region` holds polygons.")
    return np.array([read_polygons(region, "region", holes=True)])


def _unwrapped(line: shapely.LineString) -> shapely.LineString:
    """Return a `line` in degrees, with its longitudes made continuous across the date line."""
    x, y = shapely.get_coordinates(line).T
    return shapely.LineString(np.column_stack([np.unwrap(x, period=360), y]))


def _nodes(
    shapes: np.ndarray, spacing: float, radius: float | None, width: float | None, mesh: Mesh | None
) -> pd.DataFrame:
    """Return the `x`, `y` and `weight` of nodes over some `shapes`, or of any `mesh`'s vertices."""
    rule = line_nodes if shapely.get_dimensions(shapes[0]) == 1 else polygon_nodes
    points, weights = map(
        np.concatenate, zip(*(rule(x, spacing, radius) for x in shapes), strict=True)
    )
    if mesh is not None:
        weights = mesh.projector(points).T @ weights
        points = degrees_of(mesh.vertices) if mesh.radius else mesh.vertices
    table = pd.DataFrame(points, columns=["x", "y"]).assign(weight=weights * (width or 1))
    return table[weights > 0]


def _over_time(nodes: pd.DataFrame, times: np.ndarray, when: np.ndarray | None) -> pd.DataFrame:
    """Return the `nodes` at each of `times`, with trapezoid weights; check the events' `when`."""
    _require_one_kind(times, when)
    steps = np.diff(times)
    if steps.dtype.kind != "f":
        steps = steps.astype("timedelta64[us]") / np.timedelta64(1, "D")
    if not len(steps) or (steps <= 0).any():
        raise ValueError(
            "`times` must be two or more increasing times, from the start of the watch to its end. "
            "The events' own times belong in a column 'time' of `events`."
        )
    if when is not None and len(when) and (bad := (when < times[0]) | (when > times[-1])).any():
        raise ValueError(
            f"`events` lie outside the period of `times`, {times[0]} to {times[-1]}, in "
            f"{name_rows(bad, when)}. Remove them, or lengthen the period."
        )
    shares = (np.append(steps, 0) + np.append(0, steps)) / 2
    pairs = zip(times, shares, strict=True)
    return pd.concat([nodes.assign(time=x, weight=nodes["weight"] * share) for x, share in pairs])
