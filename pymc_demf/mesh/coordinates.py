"""Coordinates that say what they are: by a CRS, or by the titles of their columns.

Whatever has a CRS can convert itself, as a GeoSeries does, so pyproj is never imported.
"""

import re
import warnings
from collections.abc import Hashable, Iterable
from typing import TypeVar

import numpy as np
import pandas as pd

from pymc_demf.aliases import Points, Polygons
from pymc_demf.checks import point_array

Places = TypeVar("Places")

DEGREES = "EPSG:4326"
_LATITUDES = {"lat", "latitude"}
_AXES = (
    {"x", "lon", "long", "lng", "longitude", "east", "easting", "eastings", "utmx"},
    {"y", *_LATITUDES, "north", "northing", "northings", "utmy"},
    {"z"},
)
# Up to this latitude, a degree east is within 2% of a degree north.
_NEAR_EQUATOR = 11


def crs_of(places: Points | Polygons | None) -> str | None:
    """The CRS that these points or polygons state, as WKT."""
    crs = getattr(places, "crs", None) if hasattr(places, "to_crs") else None
    return None if crs is None else crs.to_wkt()


def in_crs(places: Places, crs: str | None) -> Places:
    """Points or polygons converted to `crs`, if there is one and they state their own."""
    own = getattr(places, "crs", None)
    if crs is not None and own is not None and hasattr(places, "to_crs") and own != crs:
        return places.to_crs(crs)
    return places


def axis_of(title: Hashable) -> int | None:
    """0, 1 or 2 for a title such as "lon", "UTM_Y" or "decimalLatitude"; None if it names none."""
    axes = [axis for axis, names in enumerate(_AXES) if not names.isdisjoint(_words(title))]
    return axes[0] if len(axes) == 1 else None


def _words(title: Hashable) -> list[str]:
    return [word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(title))]


def order_by_title(titles: Iterable[Hashable]) -> list[int] | None:
    """The columns in the order x, y and any z, if the titles name just those."""
    axes = [axis_of(title) for title in titles]
    return [axes.index(k) for k in range(len(axes))] if set(axes) == set(range(len(axes))) else None


def read_places(
    points: Points,
    name: str,
    widths: tuple[int, ...],
    crs: str | None = None,
    within: np.ndarray | None = None,
) -> np.ndarray:
    """Points as an array, converted to `crs` and with titled columns read by name.

    On a plane, x and y may have been swapped on purpose. So a swap back warns, and is not made if
    only the given order lies within the box around the points `within`.
    """
    array = point_array(in_crs(points, crs), name, widths)
    if not isinstance(points, pd.DataFrame) or hasattr(points, "geometry"):
        return array
    if (order := order_by_title(points.columns)) is None or order == sorted(order):
        return array
    if crs == DEGREES:
        return array[:, order]
    kept = within is not None and _inside(array, within) and not _inside(array[:, order], within)
    titles = list(points.columns)
    reading = (
        "by position, since only so do they lie in the mesh"
        if kept
        else f"by name, as {[titles[k] for k in order]}"
    )
    warnings.warn(
        f"`{name}` has the columns {titles}, which are read {reading}. Arrays without titles are "
        "read as (x, y). Put x first everywhere.",
        stacklevel=4,
    )
    return array if kept else array[:, order]


def _inside(points: np.ndarray, others: np.ndarray) -> bool:
    return bool(((points >= others.min(axis=0)) & (points <= others.max(axis=0))).all())


def warn_if_degrees(places: Points | Polygons | None, name: str) -> None:
    """Warn of longitudes and latitudes that are about to be taken for a plane."""
    if hasattr(crs := getattr(places, "crs", None), "is_geographic") and crs is not None:
        in_degrees = crs.is_geographic
    elif isinstance(places, pd.DataFrame) and not hasattr(places, "geometry"):
        titles = [title for title in places.columns if _LATITUDES.intersection(_words(title))]
        in_degrees = bool(titles) and _NEAR_EQUATOR < places[titles[0]].abs().max() <= 90
    else:
        in_degrees = False
    if in_degrees:
        warnings.warn(
            f"`{name}` is in degrees, and the mesh takes them for a plane. A degree east is "
            "shorter than one north, so distances and ranges are distorted. Project them first, "
            "as with to_crs(estimate_utm_crs()), or use Mesh.sphere.",
            stacklevel=3,
        )
