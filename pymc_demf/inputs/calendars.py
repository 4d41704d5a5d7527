"""Dates in the calendars of climate models, such as those of 360 or 365 days, which cftime holds.

A vector of dates is either of the type datetime64, whose calendar is the proleptic Gregorian one,
or holds cftime objects of one calendar. The package cftime is imported only for the latter.
"""

import re
from importlib import import_module
from typing import Any

import numpy as np

from pymc_demf.checks import name_rows

_ORDINARY = "proleptic_gregorian"
# These calendars name the same real days, so dates can be converted between them.
_REAL = _ORDINARY, "standard", "julian"
_ISO_PARTS = re.compile(r"(\d{4})-(\d\d)(?:-(\d\d)(?:[T ](\d\d)(?::(\d\d)(?::(\d\d))?)?)?)?")


def is_cftime(value: Any) -> bool:
    """Return whether `value` is a cftime date."""
    return type(value).__module__.startswith("cftime")


def calendar_of(dates: np.ndarray) -> str:
    """Return the name of the calendar of a vector of `dates`, which is not empty."""
    return _ORDINARY if dates.dtype.kind == "M" else dates[0].calendar


def in_one_calendar(values: np.ndarray) -> np.ndarray:
    """Copy `values`, or raise ValueError unless all are cftime dates of one calendar."""
    names = np.array([x.calendar if is_cftime(x) else "" for x in values])
    first = str(names[names != ""][0])
    if (bad := names != first).any():
        raise ValueError(
            f"`times` holds dates of the calendar {first!r}, but something else in "
            f"{name_rows(bad, values)}. Give every row a date in one calendar."
        )
    return values.astype(object)


def parts_of(date: Any) -> tuple[int, ...]:
    """Return a date's year, month, day, hour, minute, second and microsecond."""
    return date.year, date.month, date.day, date.hour, date.minute, date.second, date.microsecond


def date_from(parts: tuple[int, ...], calendar: str, has_year_zero: bool | None = None) -> Any:
    """Return the cftime date with these `parts`, from the year down, in the named `calendar`."""
    cftime = import_module("cftime")
    date = cftime.datetime(*parts, calendar=calendar, has_year_zero=has_year_zero)
    # xarray recognises only the subclass for each calendar.
    return cftime.num2date(0, "days since 2000-01-01", calendar).__class__(
        *parts, has_year_zero=date.has_year_zero
    )


def parsed_like(times: Any, knots: np.ndarray) -> Any:
    """Return ISO strings as dates in the calendar of cftime `knots`, and other `times` unchanged.

    Raise ValueError if that calendar has no such date.
    """
    if knots.dtype != object or not all(isinstance(x, str) for x in np.ravel(times)):
        return times
    calendar, dates = calendar_of(knots), {}
    for text in dict.fromkeys(np.ravel(times)):
        try:
            parts = [int(x) for x in _ISO_PARTS.fullmatch(text).groups() if x]  # type: ignore[union-attr]
            dates[text] = date_from((*parts, *[1] * (3 - len(parts))), calendar)
        except (AttributeError, ValueError):
            raise ValueError(
                f"`times` holds {str(text)!r}, which is no date such as '2001-02-28' in the knots' "
                f"calendar, {calendar!r}."
            ) from None
    return np.array([dates[text] for text in np.ravel(times)], dtype=object)


def converted_like(dates: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return `dates` in the type and calendar of `knots`, or else raise ValueError."""
    own, wanted = calendar_of(dates), calendar_of(knots)
    if own == wanted and dates.dtype.kind == knots.dtype.kind:
        return dates
    if own not in _REAL or wanted not in _REAL:
        raise ValueError(
            f"`times` is in the calendar {own!r}, but the domain's knots are in {wanted!r}, whose "
            "days do not correspond. Give dates in the knots' calendar, as cftime objects or ISO "
            "strings, or convert one side with xarray's convert_calendar."
        )
    since = (dates - _epoch(dates)).astype("timedelta64[us]")
    return _epoch(knots) + (since if knots.dtype.kind == "M" else since.astype(object))


def _epoch(dates: np.ndarray) -> Any:
    """Return the start of 1970 in the Gregorian calendar, in the type and calendar of `dates`."""
    if dates.dtype.kind == "M":
        return np.datetime64("1970-01-01", "us")
    calendar = calendar_of(dates)
    parts = (1969, 12, 19) if calendar == "julian" else (1970, 1, 1)
    return date_from(parts, calendar, dates[0].has_year_zero)
