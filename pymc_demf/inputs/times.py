"""Conversion of the user's times, given as numbers or as dates in any calendar, to vectors."""

import datetime
import numbers
import re
import warnings
from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_demf.aliases import Times
from pymc_demf.checks import name_rows
from pymc_demf.inputs import calendars
from pymc_demf.inputs.arrays import finite_array
from pymc_demf.inputs.containers import standard_container

_ISO_DATE = re.compile(r"\d{4}-(0[1-9]|1[0-2])(-\d{2}([T ]\d{2}.*)?)?")
_OFFSET = re.compile(r"(?:UTC)?([+-]\d\d:\d\d)|tzoffset\(.*, (-?\d+)\)|tzutc\(\)|tzlocal\(\)")
_DATE_DTYPE = "datetime64[us]"
TIME_UNITS = ("W", "D", "h", "m", "s", "ms")


def read_times(times: Times) -> np.ndarray:
    """Return `times` as a vector of float64 numbers, of datetime64 dates or of cftime dates.

    Dates with a time zone are converted to UTC. Raise ValueError if any time is missing or is
    neither a number nor a date, or if kinds or calendars are mixed.
    """
    times = standard_container(times)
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
        if any(map(calendars.is_cftime, distinct)):
            return calendars.in_one_calendar(values)
        _warn_if_ambiguous(distinct)
        dates = np.array([*map(_parse_date, distinct), "NaT"], dtype=_DATE_DTYPE)[codes]
        if (bad := np.isnat(dates) & (codes >= 0)).any():
            raise ValueError(
                f"`times` holds labels that are not times in {name_rows(bad, values)}. Give all "
                "numbers, or all dates: datetime64, Timestamp, Period, date, or ISO strings such "
                "as '2022-01-05'. Parse other text with pd.to_datetime(times, format=...)."
            )
        values = dates
    if values.dtype.kind != "M":
        return finite_array(values, "times")
    if (bad := np.isnat(values)).any():
        raise ValueError(
            f"`times` is missing (NaT) in {name_rows(bad)}. Fill in or remove those rows."
        )
    return values.astype(_DATE_DTYPE)


def _parse_date(value: Hashable) -> np.datetime64:
    """Convert a date, a period or an ISO string to datetime64; return NaT for anything else.

    A period is represented by its start.
    """
    if isinstance(value, pd.Period):
        value = value.start_time
    is_iso = isinstance(value, str) and _ISO_DATE.fullmatch(value)
    if not (is_iso or isinstance(value, datetime.date | np.datetime64)):
        return np.datetime64("NaT", "us")
    try:
        return pd.Timestamp(_builtin_string(value)).to_datetime64()
    except ValueError:
        return np.datetime64("NaT", "us")


def zone_of(times: Times) -> str | None:
    """Return the name of the time zone of the first date in `times`.

    Return "" if that date has no zone, and None if `times` does not start with a date.
    """
    times = standard_container(times)
    if isinstance(dtype := getattr(times, "dtype", None), pd.DatetimeTZDtype):
        return str(dtype.tz)
    values = np.asarray(times).ravel()
    if (
        not len(values)
        or values.dtype.kind not in "MOUST"
        or np.isnat(_parse_date(first := values[0]))
    ):
        return None
    return (
        "" if isinstance(first, pd.Period) else str(pd.Timestamp(_builtin_string(first)).tz or "")
    )


def zone_named(name: str) -> str | datetime.tzinfo:
    """Convert `name`, the `str` of a time zone, to a zone name or offset that pandas accepts."""
    if offset := _OFFSET.fullmatch(name):
        return offset[1] or datetime.timezone(datetime.timedelta(seconds=int(offset[2] or 0)))
    return re.sub(r"^tzfile\('(?:.*zoneinfo/)?(.*)'\)$", r"\1", name)


def later_by_the_clock(start: np.datetime64, steps: np.ndarray, zone: str) -> np.ndarray:
    """Return the instants at which clocks in a time `zone` have moved on by `steps` from `start`.

    All instants are in UTC. Where the clocks show a time twice, the later one is returned.
    """
    place = zone_named(zone)
    shown = pd.Timestamp(start, tz="UTC").tz_convert(place).tz_localize(None).to_datetime64()
    moved = pd.DatetimeIndex(shown + steps).tz_localize(
        place, ambiguous=np.zeros(len(steps), bool), nonexistent="shift_forward"
    )
    return moved.tz_convert(None).to_numpy(_DATE_DTYPE)


def _builtin_string(value: Hashable) -> Hashable:
    """Convert a NumPy string to a built-in `str` for pandas, and return other values unchanged."""
    return str(value) if isinstance(value, str) else value


def _warn_if_ambiguous(distinct: np.ndarray) -> None:
    """Warn if the distinct time labels might be read otherwise than the user intends.

    This happens if all look like seasons, such as "2007-08", which are read as months, or if only
    some of the dates have a time zone.
    """
    seasons = [isinstance(x, str) and re.fullmatch(r"(\d{4})-(0[1-9]|1[0-2])", x) for x in distinct]
    if all(x and (int(x[1]) + 1) % 100 == int(x[2]) for x in seasons):
        warnings.warn(
            f"`times` holds {str(distinct[0])!r}, which is read as a month, "
            f"{pd.Timestamp(str(distinct[0])):%B %Y}. If it is a season that spans two years, give "
            "its first year as a number.",
            stacklevel=5,
        )
    dates = (x for x in distinct if not isinstance(x, pd.Period) and not np.isnat(_parse_date(x)))
    if len({pd.Timestamp(_builtin_string(x)).tz is None for x in dates}) > 1:
        warnings.warn(
            "`times` holds dates with a time zone and dates without one, which are read as UTC. "
            "Give them all a zone.",
            stacklevel=5,
        )
