"""Labels and attributes of any usual type, written as JSON that keeps the type.

Numbers, strings and None stand for themselves. Any other value is a list of a type's name and the
value's parts, such as ["date", "2024-01-31"].
"""

import datetime
import decimal
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_demf.inputs import calendars
from pymc_demf.inputs.times import zone_named


class UnknownType(TypeError):
    """An error raised if a value has no JSON form. Its message is the name of the value's type."""


def encode(value: Any) -> Any:
    """Return `value` in a form that JSON can hold, or raise `UnknownType`."""
    match value:
        case np.ndarray() if value.dtype.names is None and not np.ma.isMaskedArray(value):
            flat = value.astype(np.int64) if value.dtype.kind in "mM" else value
            return [
                "array",
                value.dtype.str,
                encode(value.shape),
                *map(encode, flat.ravel().tolist()),
            ]
        case np.generic():
            return ["scalar", encode(np.asarray(value))]
        case None | bool() | int() | float() | str():
            return value
        case _ if value is pd.NA or value is pd.NaT:
            return ["NA" if value is pd.NA else "NaT"]
        case tuple() | list() | set() | frozenset():
            kind = next(x for x in (tuple, list, set, frozenset) if isinstance(value, x))
            return [kind.__name__, *map(encode, value)]
        case dict():
            return ["dict", *map(encode, value.items())]
        case range():
            return ["range", value.start, value.stop, value.step]
        case complex():
            return ["complex", value.real, value.imag]
        case bytes():
            return ["bytes", value.hex()]
        case Path():
            return ["path", str(value)]
        case decimal.Decimal():
            return ["decimal", str(value)]
        case datetime.timedelta():
            return ["timedelta", pd.Timedelta(value).isoformat()]
        case datetime.datetime():
            return ["timestamp", value.isoformat(), value.tzinfo and str(value.tzinfo)]
        case datetime.date() | datetime.time():
            return ["date" if isinstance(value, datetime.date) else "time", value.isoformat()]
        case pd.Period():
            return ["period", value.ordinal, value.freqstr]
        case pd.Interval():
            return ["interval", encode(value.left), encode(value.right), value.closed]
        case _ if calendars.is_cftime(value):
            return [
                "cftime",
                encode(calendars.parts_of(value)),
                value.calendar,
                value.has_year_zero,
            ]
    raise UnknownType(type(value).__name__)


def decode(description: Any) -> Any:
    """Rebuild a value from the JSON form that `encode` gave it."""
    if not isinstance(description, list):
        return description
    return _DECODERS[description[0]](*map(decode, description[1:]))


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    """Parse an ISO string as a timestamp, converted to the named time `zone` if there is one."""
    return pd.Timestamp(text).tz_convert(zone_named(zone)) if zone else pd.Timestamp(text)


def _array(dtype: str, shape: tuple[int, ...], *elements: Any) -> np.ndarray:
    """Return an array of the given `dtype` and `shape`, from its elements in order."""
    return np.fromiter(elements, object, len(elements)).astype(dtype).reshape(shape)


_DECODERS: dict[str, Callable[..., Any]] = {
    "array": _array,
    "scalar": lambda array: array[()],
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "tuple": lambda *parts: parts,
    "list": lambda *parts: list(parts),
    "set": lambda *parts: set(parts),
    "frozenset": lambda *parts: frozenset(parts),
    "dict": lambda *items: dict(items),
    "range": range,
    "complex": complex,
    "bytes": bytes.fromhex,
    "path": Path,
    "decimal": decimal.Decimal,
    "timedelta": pd.Timedelta,
    "timestamp": _timestamp,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "interval": pd.Interval,
    "cftime": calendars.date_from,
}
