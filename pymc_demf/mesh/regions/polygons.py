"""Reading of the user's polygons, and classification of a mesh's triangles as land or water."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pymc_demf.aliases import Polygons
from pymc_demf.inputs.containers import standard_container
from pymc_demf.inputs.coordinates import read_places
from pymc_demf.mesh.regions.outlines import polygons_in, without_gaps
from pymc_demf.mesh.sphere import degrees_of

# An invalid polygon is repaired if that changes its area by no more than this fraction.
_MAX_REPAIR_CHANGE = 1e-3
# Gaps in a barrier that are narrower than this fraction of a short mesh edge (the lower quartile of
# the edge lengths) are closed.
_NARROWEST_CHANNEL = 0.05


def read_polygons(polygons: Polygons, name: str, holes: bool) -> shapely.Geometry:
    """Return the user's polygons as one valid two-dimensional polygon or multipolygon.

    With `holes`, a list of rings is an outline followed by its holes; otherwise each ring is a
    polygon. Stray lines and points, such as clipping leaves, are ignored. `name` is the argument's
    name in error messages.
    """
    polygons = standard_container(polygons)
    shapes = _shapes(getattr(polygons, "geometry", polygons), name, holes)
    parts = [
        _repaired(part, f"`{name}`" if len(shapes) == 1 else f"`{name}`[{number}]")
        for number, shape in enumerate(shapes)
        for part in polygons_in(shape)
    ]
    if not (parts := [part for part in parts if not part.is_empty]):
        raise ValueError(f"`{name}` must be one or more polygons, not {str(shapes[0])[:40]}.")
    if len(shapes) == 1 and shapes[0].geom_type.endswith("Polygon") and shapes[0].is_valid:
        return shapely.force_2d(shapes[0])
    return shapely.force_2d(shapely.union_all(parts))


def _shapes(polygons: Polygons, name: str, holes: bool) -> list[shapely.Geometry]:
    """Convert geometries, rings of coordinates or a DataFrame to a list of shapely geometries.

    With `holes`, a list of rings becomes one polygon, whose outline is the first ring.
    """
    if isinstance(polygons, shapely.Geometry):
        return [polygons]
    if isinstance(polygons, pd.DataFrame):
        polygons = [read_places(polygons, name, (2,))]
    parts: list[Any] = list(polygons) if isinstance(polygons, Iterable) else []
    if any(isinstance(part, shapely.Geometry) for part in parts):
        return parts
    rings = parts if parts and np.ndim(parts[0]) == 2 else [parts]
    rings = [read_places(ring, name, (2,)) for ring in rings]
    if min(map(len, rings)) < 3:
        raise ValueError(f"Each ring of `{name}` needs at least three points.")
    outlines = list(map(shapely.Polygon, rings))
    if not holes:
        return outlines
    if len(rings) > 1 and outlines[1].covers(outlines[0]):
        raise ValueError(
            f"`{name}` is a list of an outline and its holes, but its second ring encloses the "
            "first. For fmesher's list(inner, outer), pass the inner ring alone, and the width "
            "of the outer one as `offset`."
        )
    return [shapely.Polygon(rings[0], rings[1:])]


def _repaired(polygon: shapely.Polygon, what: str) -> shapely.Geometry:
    """Return `polygon` made valid, removing defects such as tiny loops and spikes of zero width.

    Raise ValueError, calling the polygon `what`, if the repair changes its area by more than 0.1%.
    """
    if polygon.is_valid:
        return polygon
    repaired = shapely.union_all(polygons_in(shapely.make_valid(polygon)))
    if abs(repaired.area - polygon.area) > _MAX_REPAIR_CHANGE * repaired.area:
        raise ValueError(
            f"{what} is not a valid polygon ({shapely.is_valid_reason(polygon)}). "
            "Repair it, for example with shapely.make_valid."
        )
    return repaired


def on_land(
    barrier: Polygons, vertices: np.ndarray, cells: np.ndarray, spherical: bool
) -> np.ndarray:
    """Return a mask of the mesh triangles `cells` that count as land in a barrier model.

    A triangle is land if its centroid lies in the polygons `barrier`, or if they separate its
    corners. If the mesh is `spherical`, the polygons are in longitude and latitude. Raise
    ValueError if all or no triangles are land, or if the mesh is neither planar nor spherical.
    """
    if vertices.shape[1] != 2 and not spherical:
        raise ValueError(
            "`barrier` needs a mesh on the plane or the sphere, to draw its polygons on."
        )
    land, corners = read_polygons(barrier, "barrier", holes=False), vertices[cells]
    if spherical:
        shapely.prepare(land)
        centres, corners = degrees_of(corners.mean(axis=1)), degrees_of(corners)
        corners[..., 0] -= 360 * np.round((corners[..., 0] - centres[:, :1]) / 360)
        turns = np.array([[-360, 0], [0, 0], [360, 0]])
        inside = np.any([_blocked(land, centres + x, corners + x) for x in turns], axis=0)
    else:
        edge = np.quantile(np.linalg.norm(corners[:, 0] - corners[:, 1], axis=1), 0.25)
        near = land & shapely.multipoints(vertices).envelope.buffer(edge, join_style="mitre")
        closed = without_gaps(near, _NARROWEST_CHANNEL * edge)
        shapely.prepare(closed)
        inside = _blocked(closed, corners.mean(axis=1), corners)
    if inside.all() or not inside.any():
        raise ValueError(
            f"`barrier`, with bounds {land.bounds}, covers {'every' if inside.any() else 'no'} "
            "triangle of the mesh. Give the land, in the unit and projection of the points, and "
            "a mesh fine enough to show it."
        )
    return inside


def _blocked(land: shapely.Geometry, centres: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return a mask of the triangles that have their centroid on `land`, or corners split by it.

    `centres` holds the centroids, and `corners` has the shape (triangles, 3, 2). The remaining
    coastal triangles that share a vertex on land are also marked if land cuts their union in
    pieces.
    """
    inside, cells = shapely.contains_xy(land, *centres.T), shapely.polygons(corners)
    coastal = np.flatnonzero(~inside & shapely.is_valid(cells) & shapely.intersects(land, cells))
    inside[coastal] = _splits_corners(cells[coastal], land, shapely.multipoints(corners[coastal]))
    # A vertex on a thin strip of land would otherwise connect the water on its two sides.
    coastal = coastal[~inside[coastal]]
    ashore = corners[coastal][shapely.intersects_xy(land, *corners[coastal].T).T]
    closed = inside.copy()
    for vertex in np.unique(ashore, axis=0):
        fan = coastal[(corners[coastal] == vertex).all(axis=2).any(axis=1)]
        rim = shapely.multipoints(corners[fan].reshape(1, -1, 2))
        closed[fan] |= _splits_corners(np.array([shapely.union_all(cells[fan])]), land, rim)
    return closed


def _splits_corners(shapes: np.ndarray, land: shapely.Geometry, corners: np.ndarray) -> np.ndarray:
    """Return whether removing `land` from each shape leaves its `corners` in separate pieces."""
    waters, shape = shapely.get_parts(shapely.difference(shapes, land), return_index=True)
    return np.bincount(shape[shapely.intersects(waters, corners[shape])], minlength=len(shapes)) > 1
