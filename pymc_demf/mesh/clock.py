"""Reading times, whether numbers or dates."""

import datetime
import numbers
import re
import warnings
from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_demf.aliases import Times
from pymc_demf.checks import finite_array, name_rows

_ISO_DATE = re.compile(r"\d{4}-(0[1-9]|1[0-2])(-\d{2}([T ]\d{2}.*)?)?")
_DATES = "datetime64[us]"
TIME_UNITS = ("W", "D", "h", "m", "s", "ms")


def read_times(times: Times) -> np.ndarray:
    """A vector of float64 numbers, or of dates; dates with a zone are converted to UTC."""
    if isinstance(getattr(times, "dtype", None), pd.DatetimeTZDtype):
        times = pd.DatetimeIndex(times).tz_convert(None)
    values = np.atleast_1d(np.asarray(times))
    if values.ndim > 1:
        raise ValueError(f"`times` must be one value or a vector, not of shape {values.shape}.")
    if values.dtype.kind in "mb":
        raise ValueError(f"`times` must be numbers or dates, not {values.dtype}.")
    if values.dtype.kind in "OUST":
        codes, distinct = pd.factorize(values.astype(object))
        if all(isinstance(value, numbers.Real) for value in distinct):
            return finite_array(np.append(distinct, np.nan)[codes], "times")
        _warn_if_unclear(distinct)
        dates = np.array([*map(_date, distinct), "NaT"], dtype=_DATES)[codes]
        if (bad := np.isnat(dates) & (codes >= 0)).any():
            raise ValueError(
                f"`times` holds labels that are not times in {name_rows(bad, values)}. Give all "
                "numbers, or all dates: datetime64, Timestamp, Period, date, or ISO strings such "
                "as '2022-01-05'. Parse other text with pd.to_datetime(times, format=...)."
            )
        values = dates
    if values.dtype.kind != "M":
        return finite_array(np.ma.ravel(times) if np.ma.isMaskedArray(times) else values, "times")
    if (bad := np.isnat(values)).any():
        raise ValueError(
            f"`times` is missing (NaT) in {name_rows(bad)}. Fill in or remove those rows."
        )
    return values.astype(_DATES)


def _date(value: Hashable) -> np.datetime64:
    if isinstance(value, pd.Period):
        value = value.start_time
    is_iso = isinstance(value, str) and _ISO_DATE.fullmatch(value)
    if not (is_iso or isinstance(value, datetime.date | np.datetime64)):
        return np.datetime64("NaT", "us")
    try:
        return pd.Timestamp(_plain(value)).to_datetime64()
    except ValueError:
        return np.datetime64("NaT", "us")


def zone_of(times: Times) -> str | None:
    """The name of the first date's time zone, or "" if it has none; None for anything else."""
    if isinstance(dtype := getattr(times, "dtype", None), pd.DatetimeTZDtype):
        return str(dtype.tz)
    values = np.asarray(times).ravel()
    if not len(values) or values.dtype.kind not in "MOUST" or np.isnat(_date(first := values[0])):
        return None
    return "" if isinstance(first, pd.Period) else str(pd.Timestamp(_plain(first)).tz or "")


def _plain(value: Hashable) -> Hashable:
    return str(value) if isinstance(value, str) else value


def _warn_if_unclear(distinct: np.ndarray) -> None:
    """Say how dates are read that look like seasons, or of which only some have a zone."""
    seasons = [isinstance(x, str) and re.fullmatch(r"(\d{4})-(0[1-9]|1[0-2])", x) for x in distinct]
    if all(x and (int(x[1]) + 1) % 100 == int(x[2]) for x in seasons):
        warnings.warn(
            f"`times` holds {str(distinct[0])!r}, which is read as a month, "
            f"{pd.Timestamp(str(distinct[0])):%B %Y}. If it is a season that spans two years, give "
            "its first year as a number.",
            stacklevel=5,
        )
    dates = (x for x in distinct if not isinstance(x, pd.Period) and not np.isnat(_date(x)))
    if len({pd.Timestamp(_plain(x)).tz is None for x in dates}) > 1:
        warnings.warn(
            "`times` holds dates with a time zone and dates without one, which are read as UTC. "
            "Give them all a zone.",
            stacklevel=5,
        )
