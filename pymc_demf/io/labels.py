"""Storage of coordinate labels that netCDF cannot hold, as text with a JSON description."""

import datetime
import decimal
import json
import re
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_KEY = "demf_labels"
_OFFSET = re.compile(r"(?:UTC)?([+-]\d\d:\d\d)|tzoffset\(.*, (-?\d+)\)|tzutc\(\)|tzlocal\(\)")


def zone_named(name: str) -> str | datetime.tzinfo:
    """Convert `name`, the `str` of a time zone, to a zone name or offset that pandas accepts."""
    if offset := _OFFSET.fullmatch(name):
        return offset[1] or datetime.timezone(datetime.timedelta(seconds=int(offset[2] or 0)))
    return re.sub(r"^tzfile\('(?:.*zoneinfo/)?(.*)'\)$", r"\1", name)


def as_text(group: xr.Dataset) -> xr.Dataset:
    """Return the dataset with the coordinates that netCDF cannot hold converted to strings.

    Examples are periods, tuples, categories, MultiIndexes and dates with a time zone. A JSON
    attribute on each describes the original labels, so that `from_text` can restore them.
    """
    for dim in list(group.dims):
        if isinstance(index := group.indexes.get(dim), pd.MultiIndex):
            text = _text_variable(
                dim, group[dim].dims, index.to_flat_index(), levels=list(index.names)
            )
            group = group.drop_vars([dim, *index.names]).assign_coords({dim: text})
    for name, coord in list(group.coords.items()):
        if coord.ndim == 1 and not _is_plain(coord):
            text = _text_variable(name, coord.dims, coord.variable.to_index())
            group = group.assign_coords(
                {name: xr.Variable(coord.dims, text.data, coord.attrs | text.attrs)}
            )
    return group


def from_text(group: xr.Dataset) -> xr.Dataset:
    """Return the dataset with coordinates that were saved as strings restored to their own types.

    Each such coordinate has a JSON attribute that describes its original labels, such as periods,
    tuples or categories. Other coordinates are unchanged.
    """
    for name, coord in list(group.coords.items()):
        if _KEY not in coord.attrs:
            continue
        description = json.loads(coord.attrs[_KEY])
        values = list(map(_decode_label, description["values"]))
        if "levels" in description:
            index = pd.MultiIndex.from_tuples(values, names=description["levels"])
            group = group.drop_vars([name]).assign_coords(
                xr.Coordinates.from_pandas_multiindex(index, name)
            )
            continue
        labels = pd.Index(
            values, dtype=object if description["objects"] else None, tupleize_cols=False
        )
        if "categories" in description:
            categories = pd.Index(
                list(map(_decode_label, description["categories"])), tupleize_cols=False
            )
            labels = pd.CategoricalIndex(labels, categories, description["ordered"])
        attrs = {key: x for key, x in coord.attrs.items() if key != _KEY}
        group = group.assign_coords({name: (coord.dims, labels, attrs)})
    return group


def _is_plain(coord: xr.DataArray) -> bool:
    """Return whether netCDF can store a coordinate's labels without conversion."""
    if not isinstance(coord.dtype, np.dtype) or coord.dtype.kind in "OT":
        return all(isinstance(x, str) for x in coord.values) and coord.dtype.name != "category"
    return not isinstance(getattr(coord.variable.to_index(), "dtype", None), pd.DatetimeTZDtype)


def _text_variable(
    name: Hashable, dims: tuple[Hashable, ...], index: pd.Index, **more: list
) -> xr.Variable:
    """Return the labels in `index` as an xarray variable of strings, along the dimensions `dims`.

    A JSON attribute records the labels' original values and types, and the entries of `more`.
    `name` identifies the coordinate in warnings.
    """
    description = {
        "values": [_encode_label(x, name) for x in index],
        "objects": index.dtype == object,
    }
    if isinstance(index, pd.CategoricalIndex):
        categories = [_encode_label(x, name) for x in index.categories]
        description |= {"categories": categories, "ordered": bool(index.ordered)}
    return xr.Variable(
        dims, np.array([str(x) for x in index]), {_KEY: json.dumps(description | more)}
    )


def _encode_label(label: Any, name: Hashable) -> Any:
    """Return a coordinate label in a form that JSON can hold.

    Numbers, strings and None are kept. Dates, tuples and the like become a list of a type name and
    parts, such as ["date", "2024-01-31"]. Unsupported types become strings, with a warning that
    names the coordinate `name`.
    """
    match label:
        case np.datetime64():
            return _encode_label(pd.Timestamp(label), name)
        case np.timedelta64() | datetime.timedelta():
            return ["timedelta", pd.Timedelta(label).isoformat()]
        case np.generic():
            return _encode_label(label.item(), name)
        case None | bool() | int() | float() | str():
            return label
        case tuple():
            return ["tuple", *(_encode_label(part, name) for part in label)]
        case datetime.datetime():
            return ["timestamp", label.isoformat(), label.tzinfo and str(label.tzinfo)]
        case datetime.date() | datetime.time():
            return ["date" if isinstance(label, datetime.date) else "time", label.isoformat()]
        case pd.Period():
            return ["period", label.ordinal, label.freqstr]
        case pd.Interval():
            return [
                "interval",
                _encode_label(label.left, name),
                _encode_label(label.right, name),
                label.closed,
            ]
        case decimal.Decimal():
            return ["decimal", str(label)]
    warnings.warn(
        f"The labels of {name!r} are of the type {type(label).__name__}, and are saved as text.",
        stacklevel=2,
    )
    return str(label)


def _decode_label(description: Any) -> Any:
    """Rebuild a coordinate label from its JSON form.

    A list holds a type name and the label's parts, such as ["date", "2024-01-31"]. Any other value
    is returned unchanged.
    """
    if not isinstance(description, list):
        return description
    return _DECODERS[description[0]](*map(_decode_label, description[1:]))


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    """Parse an ISO string as a timestamp, converted to the named time `zone` if there is one."""
    return pd.Timestamp(text).tz_convert(zone_named(zone)) if zone else pd.Timestamp(text)


_DECODERS: dict[str, Callable[..., Hashable]] = {
    "tuple": lambda *parts: parts,
    "timedelta": pd.Timedelta,
    "timestamp": _timestamp,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "interval": pd.Interval,
    "decimal": decimal.Decimal,
}
