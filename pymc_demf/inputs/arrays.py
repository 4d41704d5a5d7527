"""Conversion of the user's numbers, points and group labels to checked NumPy arrays.

In each function, `name` is the name of the user's argument, for the error message.
"""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike

from pymc_demf.aliases import Points
from pymc_demf.checks import name_rows
from pymc_demf.inputs.containers import standard_container


def finite_array(values: ArrayLike, name: str, *, allow_nan: bool = False) -> np.ndarray:
    """Convert any container of real numbers to a float64 array, ignoring any pandas index.

    Raises ValueError, naming the argument `name`, if a value is not a real number, is infinite, or
    is missing (NaN or masked) without `allow_nan`.
    """
    try:
        values = standard_container(values)
        if isinstance(values, pd.Series | pd.DataFrame):
            values = values.to_numpy(na_value=np.nan) if values.isna().any(axis=None) else values
        raw = np.asarray(values)
        if raw.dtype.kind in "cmM":
            raise TypeError(f"its type is {raw.dtype}")
        array = raw.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be an array of real numbers, but {error}.") from None
    rows = np.atleast_1d(array)
    bad = (np.isinf(rows) if allow_nan else ~np.isfinite(rows)).any(axis=tuple(range(1, rows.ndim)))
    if bad.any():
        raise ValueError(
            f"`{name}` is not finite (NaN, masked or inf) in {name_rows(bad, rows)}. "
            "Fill in or remove those rows."
        )
    return array


def point_array(points: Points, name: str, widths: tuple[int, ...]) -> np.ndarray:
    """Convert points to a finite array of shape (n, width), where the width is one of `widths`.

    Shapely points, and a GeoSeries or GeoDataFrame of points, are accepted too. Anything else
    raises ValueError, naming the argument `name`.
    """
    points = standard_container(points)
    points = getattr(points, "geometry", points)
    if _holds_geometries(points):
        shapes = np.atleast_1d(np.asarray(points, dtype=object))
        bad = (shapely.get_type_id(shapes) != shapely.GeometryType.POINT) | shapely.is_empty(shapes)
        if bad.any():
            raise ValueError(
                f"`{name}` holds something other than a point in {name_rows(bad)}. "
                "Remove those rows, or take their centroids."
            )
        points = shapely.get_coordinates(shapes)
    array = finite_array(points, name)
    if array.ndim < 2 and 1 in widths:
        array = array.reshape(-1, 1)
    elif array.ndim == 1 and len(array) in widths:
        array = array[None]
    elif array.shape == (0,):
        array = array.reshape(0, widths[0])
    if array.ndim != 2 or array.shape[1] not in widths:
        wanted = " or ".join(f"(n, {width})" for width in widths)
        raise ValueError(
            f"`{name}` must have shape {wanted}, with one row per point, not {array.shape}."
        )
    return array


def _holds_geometries(points: Points) -> bool:
    """Return whether `points` holds shapely geometries, rather than numerical coordinates."""
    if isinstance(points, list | tuple):
        return any(isinstance(point, shapely.Geometry) for point in points[:1])
    array = np.asarray(points)
    return array.dtype == object and array.ndim < 2 and bool(np.any(shapely.is_geometry(array)))


def read_groups(labels: Iterable[Hashable], count: int, name: str) -> tuple[np.ndarray, pd.Index]:
    """Return the integer group code of each of `count` rows, and the distinct labels, sorted.

    Labels are matched to rows by position, ignoring any pandas index. Raises ValueError, naming the
    argument `name`, if a label is missing or their number is wrong.
    """
    labels = standard_container(labels)
    flat = isinstance(labels, list | tuple) or getattr(labels, "ndim", 0) == 1
    series = (
        pd.Series(labels.to_flat_index() if isinstance(labels, pd.MultiIndex) else labels)
        if flat
        else None
    )
    if series is None or len(series) != count:
        found = (
            f"{len(series)} labels"
            if series is not None
            else f"a {type(labels).__name__} that is not a vector"
        )
        raise ValueError(f"`{name}` must have one label for each of the {count} rows, not {found}.")
    codes, distinct = pd.factorize(series, sort=True)
    if (codes < 0).any():
        raise ValueError(f"`{name}` is missing in {name_rows(codes < 0)}. Give those rows a label.")
    return codes, pd.Index(list(distinct), tupleize_cols=False)
