"""Midpoint rules that integrate over polygons and along lines, on the plane or on a sphere.

On a sphere of some `radius`, shapes are drawn in longitude and latitude, in degrees.
"""

import numpy as np
import shapely

from pymc_demf.memory import require_memory
from pymc_demf.mesh.sphere import on_sphere

_BYTES_PER_CELL = 600.0


def polygon_nodes(
    region: shapely.Geometry, spacing: float, radius: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return a point in each piece that a grid of `spacing` cuts from `region`, and its area."""
    left, bottom, right, top = region.bounds
    step = spacing if radius is None else np.degrees(spacing / radius)
    require_memory(
        _BYTES_PER_CELL * (right - left) * (top - bottom) / step**2,
        f"A quadrature with the `spacing` {spacing:g}",
        "Give a wider spacing, in the unit of the region or of the radius.",
    )
    ys = np.linspace(bottom, top, int(np.ceil((top - bottom) / step)) + 1)
    widths = np.cos(np.radians(ys[1:] + ys[:-1]) / 2) if radius else np.ones(len(ys) - 1)
    counts = np.ceil((right - left) * widths / step).astype(int)
    row = np.repeat(np.arange(len(counts)), counts)
    place, width = np.concatenate(list(map(np.arange, counts))), (right - left) / counts[row]
    cells = shapely.box(left + place * width, ys[row], left + (place + 1) * width, ys[row + 1])
    shapely.prepare(region)
    cells = cells[shapely.intersects(region, cells)]
    cut = ~shapely.covers(region, cells)
    cells[cut] = shapely.intersection(cells[cut], region)
    pieces = shapely.get_parts(cells)
    pieces = pieces[shapely.area(pieces) > 1e-12 * step**2]
    centres = shapely.centroid(pieces)
    astray = ~shapely.contains(pieces, centres)
    centres[astray] = shapely.point_on_surface(pieces[astray])
    if radius:
        # Lambert's cylindrical projection keeps areas, and hardly bends an edge that is short.
        pieces = shapely.transform(
            shapely.segmentize(pieces, min(step, 1) / 4),
            lambda x: radius * np.column_stack([np.radians(x[:, 0]), np.sin(np.radians(x[:, 1]))]),
        )
    return shapely.get_coordinates(centres), shapely.area(pieces)


def line_nodes(
    line: shapely.LineString, spacing: float, radius: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the midpoints and the lengths of equal parts of a `line`, at most `spacing` long."""
    if radius:
        line = shapely.segmentize(line, min(np.degrees(spacing / radius), 1) / 4)
    corners = shapely.get_coordinates(line)
    placed = on_sphere(corners, radius) if radius else corners
    along = np.append(0, np.linalg.norm(np.diff(placed, axis=0), axis=1).cumsum())
    count = max(int(np.ceil(along[-1] / spacing)), 1)
    middles = (np.arange(count) + 0.5) * along[-1] / count
    points = np.column_stack([np.interp(middles, along, x) for x in corners.T])
    return points, np.full(count, along[-1] / count)


def distances(points: np.ndarray, shapes: np.ndarray, radius: float | None) -> np.ndarray:
    """Return the distance from each of the `points` to the nearest of the `shapes`."""
    if not radius:
        found = shapely.STRtree(shapes).query_nearest(
            shapely.points(points), return_distance=True, all_matches=False
        )
        return found[1]
    tree, lengths = shapely.STRtree(shapes), []
    for turn in (-360, 0, 360):
        moved = shapely.points(points + [turn, 0])
        nearest = shapes[tree.query_nearest(moved, all_matches=False)[1]]
        ends = shapely.get_coordinates(shapely.shortest_line(nearest, moved))[::2]
        lengths.append(np.linalg.norm(on_sphere(ends, radius) - on_sphere(points, radius), axis=1))
    return np.min(lengths, axis=0)
