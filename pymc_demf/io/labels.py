"""Coordinates that netCDF cannot hold, as text beside a JSON description of their values."""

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
    """The time zone that prints as `name`."""
    if offset := _OFFSET.fullmatch(name):
        return offset[1] or datetime.timezone(datetime.timedelta(seconds=int(offset[2] or 0)))
    return re.sub(r"^tzfile\('(?:.*zoneinfo/)?(.*)'\)$", r"\1", name)


def as_text(group: xr.Dataset) -> xr.Dataset:
    """The group with each such coordinate as strings, whose attribute describes the originals."""
    for dim in list(group.dims):
        if isinstance(index := group.indexes.get(dim), pd.MultiIndex):
            text = _text(dim, group[dim].dims, index.to_flat_index(), levels=list(index.names))
            group = group.drop_vars([dim, *index.names]).assign_coords({dim: text})
    for name, coord in list(group.coords.items()):
        if coord.ndim == 1 and not _is_plain(coord):
            text = _text(name, coord.dims, coord.variable.to_index())
            group = group.assign_coords(
                {name: xr.Variable(coord.dims, text.data, coord.attrs | text.attrs)}
            )
    return group


def from_text(group: xr.Dataset) -> xr.Dataset:
    """The inverse of `as_text`."""
    for name, coord in list(group.coords.items()):
        if _KEY not in coord.attrs:
            continue
        described = json.loads(coord.attrs[_KEY])
        values = list(map(_built, described["values"]))
        if "levels" in described:
            index = pd.MultiIndex.from_tuples(values, names=described["levels"])
            group = group.drop_vars([name]).assign_coords(
                xr.Coordinates.from_pandas_multiindex(index, name)
            )
            continue
        labels = pd.Index(
            values, dtype=object if described["objects"] else None, tupleize_cols=False
        )
        if "categories" in described:
            categories = pd.Index(list(map(_built, described["categories"])), tupleize_cols=False)
            labels = pd.CategoricalIndex(labels, categories, described["ordered"])
        attrs = {key: x for key, x in coord.attrs.items() if key != _KEY}
        group = group.assign_coords({name: (coord.dims, labels, attrs)})
    return group


def _is_plain(coord: xr.DataArray) -> bool:
    if not isinstance(coord.dtype, np.dtype) or coord.dtype.kind in "OT":
        return all(isinstance(x, str) for x in coord.values) and coord.dtype.name != "category"
    return not isinstance(getattr(coord.variable.to_index(), "dtype", None), pd.DatetimeTZDtype)


def _text(name: Hashable, dims: tuple[Hashable, ...], index: pd.Index, **more: list) -> xr.Variable:
    described = {"values": [_described(x, name) for x in index], "objects": index.dtype == object}
    if isinstance(index, pd.CategoricalIndex):
        categories = [_described(x, name) for x in index.categories]
        described |= {"categories": categories, "ordered": bool(index.ordered)}
    return xr.Variable(
        dims, np.array([str(x) for x in index]), {_KEY: json.dumps(described | more)}
    )


def _described(label: Any, name: Hashable) -> Any:
    """A label as JSON: itself, or a list of its kind and its parts."""
    match label:
        case np.datetime64():
            return _described(pd.Timestamp(label), name)
        case np.timedelta64() | datetime.timedelta():
            return ["timedelta", pd.Timedelta(label).isoformat()]
        case np.generic():
            return _described(label.item(), name)
        case None | bool() | int() | float() | str():
            return label
        case tuple():
            return ["tuple", *(_described(part, name) for part in label)]
        case datetime.datetime():
            return ["timestamp", label.isoformat(), label.tzinfo and str(label.tzinfo)]
        case datetime.date() | datetime.time():
            return ["date" if isinstance(label, datetime.date) else "time", label.isoformat()]
        case pd.Period():
            return ["period", label.ordinal, label.freqstr]
        case pd.Interval():
            return [
                "interval",
                _described(label.left, name),
                _described(label.right, name),
                label.closed,
            ]
        case decimal.Decimal():
            return ["decimal", str(label)]
    warnings.warn(
        f"The labels of {name!r} are of the type {type(label).__name__}, and are saved as text.",
        stacklevel=2,
    )
    return str(label)


def _built(described: Any) -> Any:
    if not isinstance(described, list):
        return described
    return _BUILDERS[described[0]](*map(_built, described[1:]))


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text).tz_convert(zone_named(zone)) if zone else pd.Timestamp(text)


_BUILDERS: dict[str, Callable[..., Hashable]] = {
    "tuple": lambda *parts: parts,
    "timedelta": pd.Timedelta,
    "timestamp": _timestamp,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "interval": pd.Interval,
    "decimal": decimal.Decimal,
}
