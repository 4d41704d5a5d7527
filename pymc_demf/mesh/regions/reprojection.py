"""Conversion of polygons to another coordinate reference system, in which their edges may curve."""

import numpy as np
import shapely
from shapely import affinity

from pymc_demf.aliases import Polygons
from pymc_demf.inputs.coordinates import LON_LAT_CRS, in_crs
from pymc_demf.mesh.regions.outlines import polygons_in

# Edges are divided into pieces no longer than this fraction of their polygon's outline.
_LONGEST_PIECE = 1 / 2000
# Straight edges between the converted corners are kept if they misplace less than this share of the
# polygon's area, since every further point could become a vertex of the mesh.
_MAX_MISPLACED = 0.01


def polygons_in_crs(polygons: Polygons | None, crs: str | None) -> Polygons | None:
    """Return a GeoSeries or GeoDataFrame of `polygons` converted to the reference system `crs`.

    Each polygon still covers the same part of the Earth. In longitude and latitude, that holds
    even if it crosses the date line or surrounds a pole. Any other `polygons` are unchanged.
    """
    if (by_corners := in_crs(polygons, crs)) is polygons:
        return polygons
    series, shapes = getattr(polygons, "geometry"), []  # noqa: B009
    pieces = np.fmax(_LONGEST_PIECE * shapely.length(np.asarray(series)), 1e-300)
    curved = series.segmentize(pieces).to_crs(crs)
    for plain, fine in zip(getattr(by_corners, "geometry"), curved, strict=True):  # noqa: B009
        if fine is None or not np.isfinite(fine.bounds).all() or not polygons_in(fine):
            shapes.append(plain)
            continue
        fine = _on_the_globe(fine) if crs == LON_LAT_CRS else _valid(fine)
        misplaced = shapely.symmetric_difference(_valid(plain), fine).area
        shapes.append(plain if misplaced <= _MAX_MISPLACED * fine.area else fine)
    return shapes


def _valid(shape: shapely.Geometry) -> shapely.Geometry:
    """Return the area that `shape` encloses, as a valid polygon or multipolygon."""
    return shapely.union_all(polygons_in(shapely.make_valid(shape)))


def _on_the_globe(shape: shapely.Geometry) -> shapely.Geometry:
    """Return the region that a finely divided `shape` encloses, within longitudes of ±180°."""
    return shapely.union_all(
        [
            _inside(part.exterior).difference(shapely.union_all(list(map(_inside, part.interiors))))
            for part in polygons_in(shape)
        ]
    )


def _inside(ring: shapely.LinearRing) -> shapely.Geometry:
    """Return the region within a ring of longitudes and latitudes whose steps are all short.

    A ring that circles the globe encloses the nearer pole. The region is cut at the date line.
    """
    points = shapely.get_coordinates(ring)
    points[:, 0] = np.unwrap(points[:, 0], period=360)
    (first, _), (last, _) = points[0], points[-1]
    if abs(last - first) > 180:
        pole = np.copysign(90, np.trapezoid(points[:, 1], points[:, 0]) / (last - first))
        # Starting at the point nearest the pole, the cut to the pole crosses no edge.
        k = int((points[:, 1] * pole).argmax())
        points = np.vstack([points[k:-1], points[: k + 1] + [last - first, 0]])
        points = np.vstack([points, [points[-1, 0], pole], [points[0, 0], pole]])
    region, world = _valid(shapely.Polygon(points)), shapely.box(-180, -90, 180, 90)
    low, high = np.round(np.array([points[:, 0].min(), points[:, 0].max()]) / 360).astype(int)
    turns = (affinity.translate(region, -360 * k) & world for k in range(low, high + 1))
    return shapely.union_all([part for turn in turns for part in polygons_in(turn)])
