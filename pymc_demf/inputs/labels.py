"""Matching of one set of labels to another, for levels and columns that may have moved."""

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def positions_of(wanted: Iterable[Hashable], among: Iterable[Hashable]) -> np.ndarray:
    """Return the position of each `wanted` label `among` the others, or −1 where it is absent.

    Libraries store one label in several types, such as a date as a `Timestamp` or a `datetime64`,
    so labels that are not equal are also compared as text. Equal sequences match in order, even if
    labels repeat.
    """
    both = [list(map(_comparable, labels)) for labels in (wanted, among)]
    found = []
    for ours, theirs in (both, [list(map(str, labels)) for labels in both]):
        if ours == theirs:
            return np.arange(len(ours))
        places = {label: i for i, label in enumerate(theirs)}
        found.append(np.array([places.get(label, -1) for label in ours], dtype=int))
    return max(found, key=lambda places: (places >= 0).sum())


def _comparable(label: Hashable) -> Hashable:
    """Return a label in a type that compares and hashes as its other spellings do."""
    if isinstance(label, np.datetime64) or type(label).__name__ == "date":
        return pd.Timestamp(label)
    if isinstance(label, np.timedelta64):
        return pd.Timedelta(label)
    return label.item() if isinstance(label, np.generic) else label


def is_numbering(labels: Iterable[Hashable]) -> bool:
    """Return whether `labels` are just 0, 1, 2 and so on, as an axis without labels has."""
    values = np.asarray(pd.Index(list(labels), tupleize_cols=False))
    return values.dtype.kind in "iu" and np.array_equal(values, np.arange(len(values)))


def in_order_of(
    value: Any, dims: Sequence[str | None], labels: Mapping[int, Sequence[Hashable]], name: str
) -> Any:
    """Return a Series, DataFrame or DataArray with its axes and their entries in a model's order.

    `dims` names the axes that it must have, and `labels` holds the labels of some of them, by their
    positions. An axis without labels of its own, and any other kind of `value`, is read by
    position. Raise ValueError, naming the argument `name`, if only some of the labels are there.
    """
    if isinstance(value, xr.DataArray):
        if set(value.dims) == set(dims):
            value = value.transpose(*dims)
        own = [value.indexes.get(dim) for dim in value.dims]
    elif isinstance(value, pd.Series | pd.DataFrame):
        own = list(value.axes)
    else:
        return value
    # A value with fewer axes is one row, and so has the last ones.
    for axis, given in enumerate(own):
        wanted = labels.get(place := axis + len(dims) - len(own))
        if wanted is None or given is None or is_numbering(given):
            continue
        places = positions_of(wanted, given)
        if (places >= 0).all():
            # Any further rows are new levels, and follow the known ones.
            rest = np.setdiff1d(np.arange(len(given) if place == 0 else 0), places)
            chosen = (slice(None),) * axis + (np.append(places, rest),)
            value = value[chosen] if isinstance(value, xr.DataArray) else value.iloc[chosen]
        elif (places >= 0).any():
            absent = [x for x, at in zip(wanted, places, strict=True) if at < 0]
            raise ValueError(
                f"`{name}` lacks the labels {absent[:5]} of the dimension {dims[place]!r}. Give it "
                "all of them, or pass a plain array to have it read by position."
            )
        elif place:
            warnings.warn(
                f"`{name}` has the labels {list(given[:5])}, and the dimension {dims[place]!r} has "
                f"{list(wanted[:5])}, so it is read by position.",
                stacklevel=2,
            )
    return value
