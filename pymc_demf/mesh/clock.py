"""Reading times, whether numbers or dates."""

import datetime
import numbers
import re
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
        return pd.Timestamp(str(value) if is_iso else value).to_datetime64()
    except ValueError:
        return np.datetime64("NaT", "us")
