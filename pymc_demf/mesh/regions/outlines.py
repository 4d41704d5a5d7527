"""Cleaning an outline of detail that a mesh cannot afford: slivers, slits, spikes and wiggles."""

import numpy as np
import shapely

_MAX_ROUNDS = 4


def polygons_in(shape: shapely.Geometry | None) -> list[shapely.Polygon]:
    """The polygons among the parts of any geometry, at any depth."""
    if shape is None or shape.is_empty:
        return []
    if hasattr(shape, "geoms"):
        return [polygon for part in shape.geoms for polygon in polygons_in(part)]
    return [shape] if shape.geom_type == "Polygon" else []


def cleaned(region: shapely.Geometry, sites: np.ndarray, width: float) -> shapely.Geometry:
    """The region without detail narrower than `width`, and still around all the `sites`.

    A region that has no such detail is returned as it is. Straight sides and corners stay in place.
    """
    if shapely.minimum_clearance(region) >= width:
        return region
    fine = shapely.simplify(region, width / 20)
    closed = _grown(_grown(fine, width / 2), -width / 2)
    result = _coarsened(_grown(_grown(closed, -width / 2), width / 2), width / 2)
    result = _coarsened(_grown(_grown(result, width / 4), -width / 4), width / 4)
    if result.is_empty:
        result = _coarsened(_grown(fine, width), width / 4)
    for _ in range(_MAX_ROUNDS):
        if not len(lost := _outside(result, sites)):
            return _without_pockets(result, sites, width)
        patched = result | _grown(_pieces_with(lost, fine, result, width), 0.6 * width)
        result = _coarsened(_grown(_grown(patched, width / 2), -width / 2), width / 4)
    lost = shapely.multipoints(_outside(result, sites))
    return result | lost.buffer(width / 2, cap_style="square")


def without_gaps(land: shapely.Geometry, width: float) -> shapely.Geometry:
    """The land, with the slits and slivers of water closed that are narrower than `width`."""
    land = shapely.simplify(shapely.union_all(polygons_in(land)), width / 50)
    return land | _grown(_grown(land, width / 2), -width / 2)


def _grown(shape: shapely.Geometry, distance: float) -> shapely.Geometry:
    return shape.buffer(distance, join_style="mitre", mitre_limit=3, cap_style="square")


def _coarsened(shape: shapely.Geometry, tolerance: float) -> shapely.Geometry:
    simple = shapely.make_valid(shapely.simplify(shape, tolerance))
    parts = [part for part in polygons_in(simple) if part.area > tolerance**2]
    return shapely.union_all([_without_small_holes(part, tolerance**2) for part in parts])


def _without_small_holes(polygon: shapely.Polygon, area: float) -> shapely.Polygon:
    holes = [ring for ring in polygon.interiors if shapely.Polygon(ring).area > area]
    return shapely.Polygon(polygon.exterior, holes)


def _without_pockets(region: shapely.Geometry, sites: np.ndarray, width: float) -> shapely.Geometry:
    """Small parts without a site go: they are mostly the ends of inlets that were cut off."""
    parts, points = polygons_in(region), shapely.multipoints(sites)
    least = min((5 * width) ** 2, max(part.area for part in parts))
    return shapely.union_all(
        [x for x in parts if x.area >= least or shapely.dwithin(x, points, 1e-9)]
    )


def _outside(region: shapely.Geometry, sites: np.ndarray) -> np.ndarray:
    shapely.prepare(region)
    return sites[~shapely.dwithin(region, shapely.points(sites), 1e-9)]


def _pieces_with(
    sites: np.ndarray, original: shapely.Geometry, kept: shapely.Geometry, width: float
) -> shapely.Geometry:
    """What holds these sites: their nearest surroundings, or a whole inlet that they lie far up."""
    points = shapely.points(sites)
    far = shapely.multipoints(points[~shapely.dwithin(kept, points, width / 2)])
    inlets = [x for x in polygons_in(original - kept) if shapely.dwithin(x, far, width / 10)]
    return shapely.union_all([*points, *inlets])
