"""Reading of coordinates that have a coordinate reference system (CRS) or named columns.

An object with a CRS, such as a GeoSeries, is converted by its own `to_crs` method, so pyproj is
never imported.
"""

import re
import warnings
from collections.abc import Hashable, Iterable
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from pymc_demf.aliases import Points, Polygons
from pymc_demf.inputs.arrays import point_array
from pymc_demf.inputs.containers import standard_container

Places = TypeVar("Places")

LON_LAT_CRS = "EPSG:4326"
_LATITUDES = {"lat", "latitude"}
_AXES = (
    {"x", "lon", "long", "lng", "longitude", "east", "easting", "eastings", "utmx"},
    {"y", *_LATITUDES, "north", "northing", "northings", "utmy"},
    {"z"},
)
# Up to this latitude, a degree of longitude is within 2% of the length of one of latitude.
_NEAR_EQUATOR = 11


def crs_of(places: Points | Polygons | None) -> str | None:
    """Return the coordinate reference system of points or polygons as WKT, or None if absent."""
    crs = getattr(places, "crs", None) if hasattr(places, "to_crs") else None
    return None if crs is None else crs.to_wkt()


def in_crs(places: Places, crs: str | None) -> Places:
    """Convert points or polygons to the coordinate reference system `crs`.

    They are returned unchanged if `crs` is None or if they have no reference system of their own.
    """
    own = getattr(places, "crs", None)
    if crs is not None and own is not None and hasattr(places, "to_crs") and own != crs:
        return places.to_crs(crs)
    return places


def axis_of(title: Hashable) -> int | None:
    """Return the axis that a column title names: 0 for x, 1 for y or 2 for z.

    Titles such as "lon", "UTM_Y" and "decimalLatitude" are recognised. Return None if the title
    names no axis, or more than one.
    """
    axes = [axis for axis, names in enumerate(_AXES) if not names.isdisjoint(_words(title))]
    return axes[0] if len(axes) == 1 else None


def _words(title: Hashable) -> list[str]:
    """Split a column title into lower-case words, at non-letters and at camelCase boundaries."""
    return [word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(title))]


def order_by_title(titles: Iterable[Hashable]) -> list[int] | None:
    """Return the column indices that put titled coordinates in the order x, y and, if present, z.

    Return None unless the titles name exactly those axes, once each.
    """
    axes = [axis_of(title) for title in titles]
    return [axes.index(k) for k in range(len(axes))] if set(axes) == set(range(len(axes))) else None


def titled(points: Points) -> Points:
    """Return `points` as a DataFrame if their coordinates have titles, and otherwise unchanged.

    The titles may be a table's, a dict's keys, or the labels along either axis of a DataArray.
    """
    points = standard_container(points)
    if isinstance(points, dict | xr.Dataset):
        return pd.DataFrame({key: np.ravel(standard_container(points[key])) for key in points})
    if isinstance(points, pd.Series) and len(points) in (2, 3) and order_by_title(points.index):
        return points.to_frame().T
    if isinstance(points, xr.DataArray) and points.ndim <= 2:
        for dim, labels in points.indexes.items():
            if len(labels) in (2, 3) and order_by_title(labels):
                values = points.transpose(..., dim).values.reshape(-1, len(labels))
                return pd.DataFrame(values, columns=labels)
    return points


def read_places(
    points: Points,
    name: str,
    widths: tuple[int, ...],
    crs: str | None = None,
    within: np.ndarray | None = None,
) -> np.ndarray:
    """Return the user's points as an (n, d) array, in the coordinate reference system `crs`.

    `widths` lists the allowed values of d, and `name` is the argument's name in messages. If a
    DataFrame's column titles name the axes in another order than x, y, z, the columns are
    reordered, with a warning unless `crs` is longitude and latitude. Where it warns, the given
    order is kept if the points lie in the bounding box of the points `within` as given, but not
    when reordered.
    """
    points = titled(points)
    array = point_array(in_crs(points, crs), name, widths)
    if not isinstance(points, pd.DataFrame) or hasattr(points, "geometry"):
        return array
    if (order := order_by_title(points.columns)) is None or order == sorted(order):
        return array
    if crs == LON_LAT_CRS:
        return array[:, order]
    by_position = (
        within is not None
        and _in_bounding_box(array, within)
        and not _in_bounding_box(array[:, order], within)
    )
    titles = list(points.columns)
    reading = (
        "by position, because only in that order do they lie in the mesh"
        if by_position
        else f"by name, as {[titles[k] for k in order]}"
    )
    warnings.warn(
        f"`{name}` has the columns {titles}, which are read {reading}. Arrays without titles are "
        "read as (x, y). Put x first everywhere.",
        stacklevel=4,
    )
    return array if by_position else array[:, order]


def _in_bounding_box(points: np.ndarray, others: np.ndarray) -> bool:
    """Return whether all the `points` lie in the bounding box of the points `others`."""
    return bool(((points >= others.min(axis=0)) & (points <= others.max(axis=0))).all())


def warn_if_degrees(places: Points | Polygons | None, name: str) -> None:
    """Warn, naming the argument `name`, if `places` are in degrees but will be treated as planar.

    Degrees are recognised by a geographic reference system, or by a column titled as a latitude
    whose values reach more than 11° from the equator.
    """
    places = standard_container(places)
    if hasattr(crs := getattr(places, "crs", None), "is_geographic") and crs is not None:
        in_degrees = crs.is_geographic
    elif isinstance(places, pd.DataFrame) and not hasattr(places, "geometry"):
        titles = [title for title in places.columns if _LATITUDES.intersection(_words(title))]
        in_degrees = bool(titles) and _NEAR_EQUATOR < places[titles[0]].abs().max() <= 90
    else:
        in_degrees = False
    if in_degrees:
        warnings.warn(
            f"`{name}` is in degrees, but the mesh treats the coordinates as planar. A degree of "
            "longitude is shorter than one of latitude, so distances and ranges are distorted. "
            "Project them first, for example with to_crs(estimate_utm_crs()), or use Mesh.sphere.",
            stacklevel=3,
        )
