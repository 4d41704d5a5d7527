"""Validation of user input, with errors that name the argument, the rows at fault and the remedy.

In each function, `name` is the name of the user's argument, for the error message.
"""

import datetime
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike

from pymc_demf.aliases import Points

_ROWS_SHOWN = 5
_EXTRAS = {"matplotlib": "plots", "meshio": "meshio"}


def name_rows(bad: np.ndarray, values: np.ndarray | None = None) -> str:
    """Describe the rows where the mask `bad` is true, as a phrase for an error message.

    It gives their count and the first few indices, with their `values` if those are passed: for
    example, "1 of 20 rows (row 3: nan)".
    """
    rows = np.flatnonzero(bad)
    shown = [
        f"row {row}" if values is None else f"row {row}: {_format_value(values[row])}"
        for row in rows[:_ROWS_SHOWN]
    ]
    more = "; ..." if len(rows) > _ROWS_SHOWN else ""
    return f"{len(rows)} of {len(bad)} rows ({'; '.join(shown)}{more})"


def _format_value(value: np.ndarray | np.generic) -> str:
    """Format a value for an error message, with ten significant digits and arrays as tuples."""
    if isinstance(value, np.ndarray):
        return f"({', '.join(_format_value(part) for part in value)})"
    return f"{value:.10g}" if isinstance(value, float | np.floating) else str(value)


def finite_array(values: ArrayLike, name: str, *, allow_nan: bool = False) -> np.ndarray:
    """Convert any container of real numbers to a float64 array, ignoring any pandas index.

    Raises ValueError, naming the argument `name`, if a value is not a real number, is infinite, or
    is missing (NaN or masked) without `allow_nan`.
    """
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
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
            f"`{name}` is not finite (NaN or inf) in {name_rows(bad, rows)}. "
            "Fill in or remove those rows."
        )
    return array


def point_array(points: Points, name: str, widths: tuple[int, ...]) -> np.ndarray:
    """Convert points to a finite array of shape (n, width), where the width is one of `widths`.

    Shapely points, and a GeoSeries or GeoDataFrame of points, are accepted too. Anything else
    raises ValueError, naming the argument `name`.
    """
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


def positive(value: ArrayLike | datetime.timedelta, name: str, *, or_zero: bool = False) -> float:
    """Return `value` as a float, or raise ValueError unless it is one finite, positive number.

    Zero is accepted with `or_zero`. The error names the argument `name`.
    """
    try:
        array = np.asarray(value)
        number = np.nan if array.ndim or array.dtype.kind in "mM" else float(array.item())
    except (TypeError, ValueError):
        number = np.nan
    if not (np.isfinite(number) and (number > 0 or (or_zero and number == 0))):
        kind = "zero or a positive" if or_zero else "a positive"
        raise ValueError(f"`{name}` must be {kind}, finite number, not {value!r}.")
    return number


def whole(value: float, name: str, least: int = 1) -> int:
    """Return `value` as an int, or raise ValueError unless it is a whole number ≥ `least`.

    The value must also be positive. The error names the argument `name`.
    """
    number = positive(value, name)
    if number != int(number) or number < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(number)


def read_groups(labels: Iterable[Hashable], count: int, name: str) -> tuple[np.ndarray, pd.Index]:
    """Return the integer group code of each of `count` rows, and the distinct labels, sorted.

    Labels are matched to rows by position, ignoring any pandas index. Raises ValueError, naming the
    argument `name`, if a label is missing or their number is wrong.
    """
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


@contextmanager
def needing_extra(package: str, what: str) -> Iterator[None]:
    """Return a context in which a failed import of the optional `package` says how to install it.

    The ModuleNotFoundError names `what`, the feature that needs the package, and the extra of
    pymc-demf that provides it.
    """
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").split(".")[0] != package:
            raise
        raise ModuleNotFoundError(
            f"{what} needs {package}. Install it, or pymc-demf with the extra "
            f"[{_EXTRAS.get(package, 'data')}]."
        ) from None


def optional(module: str, what: str) -> ModuleType:
    """Import and return an optional dependency, or raise an error that says how to install it.

    `what` names the feature that needs the module, for the ModuleNotFoundError's message.
    """
    with needing_extra(module.split(".")[0], what):
        return import_module(module)
