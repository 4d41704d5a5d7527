"""Removal of polygon detail that is too fine to mesh, such as slivers, slits and spikes."""

import numpy as np
import shapely

_MAX_ROUNDS = 4


def polygons_in(shape: shapely.Geometry | None) -> list[shapely.Polygon]:
    """Return a list of all the polygons in a geometry, searching nested collections too."""
    if shape is None or shape.is_empty:
        return []
    if hasattr(shape, "geoms"):
        return [polygon for part in shape.geoms for polygon in polygons_in(part)]
    return [shape] if shape.geom_type == "Polygon" else []


def cleaned(region: shapely.Geometry, sites: np.ndarray, width: float) -> shapely.Geometry:
    """Return `region` with detail narrower than `width` removed, still containing all the `sites`.

    The method is morphological closing and opening, which leaves straight sides and corners in
    place. If the region has no such detail, the same object is returned.
    """
    if shapely.minimum_clearance(region) >= width:
        return region
    fine = shapely.simplify(region, width / 20)
    closed = _buffered(_buffered(fine, width / 2), -width / 2)
    result = _simplified(_buffered(_buffered(closed, -width / 2), width / 2), width / 2)
    result = _simplified(_buffered(_buffered(result, width / 4), -width / 4), width / 4)
    if result.is_empty:
        result = _simplified(_buffered(fine, width), width / 4)
    for _ in range(_MAX_ROUNDS):
        if not len(lost := _sites_outside(result, sites)):
            return _without_small_parts(result, sites, width)
        patched = result | _buffered(_patches_for(lost, fine, result, width), 0.6 * width)
        result = _simplified(_buffered(_buffered(patched, width / 2), -width / 2), width / 4)
    lost = shapely.multipoints(_sites_outside(result, sites))
    return result | lost.buffer(width / 2, cap_style="square")


def without_gaps(land: shapely.Geometry, width: float) -> shapely.Geometry:
    """Return the `land` polygons with all gaps of water narrower than `width` filled in."""
    land = shapely.simplify(shapely.union_all(polygons_in(land)), width / 50)
    return land | _buffered(_buffered(land, width / 2), -width / 2)


def _buffered(shape: shapely.Geometry, distance: float) -> shapely.Geometry:
    """Return `shape` dilated by `distance`, or eroded if that is negative, with sharp corners."""
    return shape.buffer(distance, join_style="mitre", mitre_limit=3, cap_style="square")


def _simplified(shape: shapely.Geometry, tolerance: float) -> shapely.Geometry:
    """Return `shape` simplified to `tolerance`, without parts or holes of area ≤ `tolerance`²."""
    simple = shapely.make_valid(shapely.simplify(shape, tolerance))
    parts = [part for part in polygons_in(simple) if part.area > tolerance**2]
    return shapely.union_all([_without_small_holes(part, tolerance**2) for part in parts])


def _without_small_holes(polygon: shapely.Polygon, area: float) -> shapely.Polygon:
    """Return `polygon` with only those holes that are larger than `area`."""
    holes = [ring for ring in polygon.interiors if shapely.Polygon(ring).area > area]
    return shapely.Polygon(polygon.exterior, holes)


def _without_small_parts(
    region: shapely.Geometry, sites: np.ndarray, width: float
) -> shapely.Geometry:
    """Return `region` without polygons of area below (5 `width`)² that hold no point of `sites`.

    The largest polygon is always kept. Those dropped are mostly the ends of inlets that were cut
    off.
    """
    parts, points = polygons_in(region), shapely.multipoints(sites)
    min_area = min((5 * width) ** 2, max(part.area for part in parts))
    return shapely.union_all(
        [x for x in parts if x.area >= min_area or shapely.dwithin(x, points, 1e-9)]
    )


def _sites_outside(region: shapely.Geometry, sites: np.ndarray) -> np.ndarray:
    """Return the sites that lie outside `region`."""
    shapely.prepare(region)
    return sites[~shapely.dwithin(region, shapely.points(sites), 1e-9)]


def _patches_for(
    sites: np.ndarray, original: shapely.Geometry, kept: shapely.Geometry, width: float
) -> shapely.Geometry:
    """Return the geometry to add to the simplified region `kept` so that it covers `sites` again.

    This is the sites themselves and, for a site further than `width` / 2 from `kept`, the whole
    removed part of the `original` region, such as an inlet, in which it lies.
    """
    points = shapely.points(sites)
    far = shapely.multipoints(points[~shapely.dwithin(kept, points, width / 2)])
    inlets = [x for x in polygons_in(original - kept) if shapely.dwithin(x, far, width / 10)]
    return shapely.union_all([*points, *inlets])
