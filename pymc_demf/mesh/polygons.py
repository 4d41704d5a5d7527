"""Reading regions, and finding the triangles that lie on land."""

from typing import Any

import numpy as np
import shapely

from pymc_demf.checks import point_array


def read_polygons(polygons: Any, name: str, holes: bool) -> Any:
    """One valid (multi)polygon. With `holes`, a list of rings is an outline and its holes."""
    polygons = getattr(polygons, "geometry", polygons)
    if not isinstance(polygons, shapely.Geometry):
        parts = list(polygons.to_numpy() if hasattr(polygons, "iloc") else polygons)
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


def _require_valid(shape: Any, what: str) -> None:
    if shape.geom_type not in ("Polygon", "MultiPolygon") or shape.is_empty:
        raise ValueError(f"{what} must be one or more polygons, not {shape.wkt[:40]}.")
    if not shape.is_valid:
        raise ValueError(
            f"{what} is not a valid polygon ({shapely.is_valid_reason(shape)}). "
            "Mend it, for example with shapely.make_valid."
        )


def on_land(barrier: Any, vertices: np.ndarray, cells: np.ndarray, spherical: bool) -> np.ndarray:
    """Whether each triangle's centre lies in `barrier`."""
    if vertices.shape[1] != 2 and not spherical:
        raise ValueError(
            "`barrier` needs a mesh on the plane or the sphere, to draw its polygons on."
        )
    land, centres = read_polygons(barrier, "barrier", holes=False), vertices[cells].mean(axis=1)
    if spherical:
        x, y, z = centres.T
        lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        inside = shapely.contains_xy(land, lon + [[-360], [0], [360]], lat).any(axis=0)
    else:
        inside = shapely.contains_xy(land, *centres.T)
    if inside.all() or not inside.any():
        raise ValueError(
            f"`barrier`, with bounds {land.bounds}, covers {'every' if inside.any() else 'no'} "
            "triangle of the mesh. Give the land, in the unit and projection of the points, and "
            "a mesh fine enough to show it."
        )
    return inside
