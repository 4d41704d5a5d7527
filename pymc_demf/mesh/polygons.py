"""Reading regions, and finding the triangles that lie on land."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pymc_demf.aliases import Polygons
from pymc_demf.checks import point_array


def read_polygons(polygons: Polygons, name: str, holes: bool) -> shapely.Geometry:
    """One valid (multi)polygon. With `holes`, a list of rings is an outline and its holes."""
    polygons = getattr(polygons, "geometry", polygons)
    if not isinstance(polygons, shapely.Geometry):
        if isinstance(polygons, pd.Series | pd.DataFrame):
            polygons = polygons.to_numpy()
        parts: list[Any] = list(polygons) if isinstance(polygons, Iterable) else []
        if not (parts and isinstance(parts[0], shapely.Geometry)):
            rings = parts if parts and np.ndim(parts[0]) == 2 else [parts]
            rings = [point_array(ring, name, (2,)) for ring in rings]
            if min(map(len, rings)) < 3:
                raise ValueError(f"Each ring of `{name}` needs at least three points.")
            parts = (
                [shapely.Polygon(rings[0], rings[1:])]
                if holes
                else list(map(shapely.Polygon, rings))
            )
        for number, part in enumerate(parts):
            _require_valid(part, f"`{name}`" if len(parts) == 1 else f"`{name}`[{number}]")
        polygons = parts[0] if len(parts) == 1 else shapely.union_all(parts)
    _require_valid(polygons, f"`{name}`")
    return shapely.force_2d(polygons)


def _require_valid(shape: shapely.Geometry, what: str) -> None:
    if shape.geom_type not in ("Polygon", "MultiPolygon") or shape.is_empty:
        raise ValueError(f"{what} must be one or more polygons, not {shape.wkt[:40]}.")
    if not shape.is_valid:
        raise ValueError(
            f"{what} is not a valid polygon ({shapely.is_valid_reason(shape)}). "
            "Mend it, for example with shapely.make_valid."
        )


def on_land(
    barrier: Polygons, vertices: np.ndarray, cells: np.ndarray, spherical: bool
) -> np.ndarray:
    """Whether each triangle's centre lies in `barrier`, or `barrier` parts its corners."""
    if vertices.shape[1] != 2 and not spherical:
        raise ValueError(
            "`barrier` needs a mesh on the plane or the sphere, to draw its polygons on."
        )
    land, corners = read_polygons(barrier, "barrier", holes=False), vertices[cells]
    shapely.prepare(land)
    if spherical:
        centres, corners = _degrees(corners.mean(axis=1)), _degrees(corners)
        corners[..., 0] -= 360 * np.round((corners[..., 0] - centres[:, :1]) / 360)
        turns = np.array([[-360, 0], [0, 0], [360, 0]])
        inside = np.any([_blocked(land, centres + x, corners + x) for x in turns], axis=0)
    else:
        inside = _blocked(land, corners.mean(axis=1), corners)
    if inside.all() or not inside.any():
        raise ValueError(
            f"`barrier`, with bounds {land.bounds}, covers {'every' if inside.any() else 'no'} "
            "triangle of the mesh. Give the land, in the unit and projection of the points, and "
            "a mesh fine enough to show it."
        )
    return inside


def _degrees(xyz: np.ndarray) -> np.ndarray:
    x, y, z = np.moveaxis(xyz, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def _blocked(land: shapely.Geometry, centres: np.ndarray, corners: np.ndarray) -> np.ndarray:
    inside, cells = shapely.contains_xy(land, *centres.T), shapely.polygons(corners)
    coastal = np.flatnonzero(~inside & shapely.is_valid(cells) & shapely.intersects(land, cells))
    inside[coastal] = _parted(cells[coastal], land, shapely.multipoints(corners[coastal]))
    # A vertex on thin land would join the waters on its two sides.
    coastal = coastal[~inside[coastal]]
    ashore = corners[coastal][shapely.intersects_xy(land, *corners[coastal].T).T]
    closed = inside.copy()
    for vertex in np.unique(ashore, axis=0):
        fan = coastal[(corners[coastal] == vertex).all(axis=2).any(axis=1)]
        rim = shapely.multipoints(corners[fan].reshape(1, -1, 2))
        closed[fan] |= _parted(np.array([shapely.union_all(cells[fan])]), land, rim)
    return closed


def _parted(shapes: np.ndarray, land: shapely.Geometry, corners: np.ndarray) -> np.ndarray:
    """Whether each shape has corners in separate waters."""
    waters, shape = shapely.get_parts(shapely.difference(shapes, land), return_index=True)
    return np.bincount(shape[shapely.intersects(waters, corners[shape])], minlength=len(shapes)) > 1
