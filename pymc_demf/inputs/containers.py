"""Conversion of any table, column or masked array to the NumPy and pandas types used elsewhere."""

import sys
from collections.abc import Mapping
from typing import Any, TypeAlias

import narwhals as nw
import numpy as np
import pandas as pd
import xarray as xr

Data: TypeAlias = Mapping[str, Any] | pd.DataFrame
"""Values by the names of columns or of `pm.Data`: one for each row, or one for all."""


def standard_container(value: Any) -> Any:
    """Return `value` as a pandas DataFrame or Series if it is a table or column of another library.

    Titles, categories, time zones and missing values are kept. In a masked array the masked cells
    become NaN, NaT or None. Any other value is returned unchanged.
    """
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)
    if isinstance(value, np.ndarray):
        if value.dtype.names and value.ndim == 1:
            return pd.DataFrame({x: standard_container(value[x]) for x in value.dtype.names})
        return _unmasked(value) if np.ma.isMaskedArray(value) else value
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index | list | tuple | dict):
        return value
    if arrow := sys.modules.get("pyarrow"):
        value = arrow.chunked_array([value]) if isinstance(value, arrow.Array) else value
        value = arrow.table(value) if isinstance(value, arrow.RecordBatch) else value
    wrapped = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, nw.DataFrame):
        return pd.DataFrame({x.name: _series(x) for x in wrapped.iter_columns()})
    return _series(wrapped) if isinstance(wrapped, nw.Series) else value


def read_table(data: Data) -> Data:
    """Return the user's `data` as a mapping or a pandas DataFrame, or raise TypeError."""
    data = standard_container(data)
    if isinstance(data, xr.Dataset):
        return {str(name): data[name] for name in data.data_vars}
    if not isinstance(data, Mapping | pd.DataFrame):
        raise TypeError(f"`data` must be a dict or a DataFrame, not {type(data).__name__}.")
    return data


def _unmasked(array: np.ndarray) -> np.ndarray:
    """Return a masked array as a plain one, with its type's missing value in the masked cells."""
    data, mask = np.ma.getdata(array), np.ma.getmaskarray(array)
    if not mask.any():
        return data
    if data.dtype.kind in "mM":
        return np.where(mask, np.array("NaT", data.dtype), data)
    return np.where(mask, np.nan if data.dtype.kind in "biuf" else np.array(None), data)


def _series(column: nw.Series) -> pd.Series:
    """Return a narwhals column as a pandas one, without needing the package pyarrow."""
    kind = column.dtype
    if isinstance(kind, nw.Datetime) and kind.time_zone:
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        values = pd.DatetimeIndex(instants, tz="UTC").tz_convert(kind.time_zone)
    elif isinstance(kind, nw.Enum):
        values = pd.Categorical(column.to_list(), kind.categories, ordered=True)
    elif isinstance(kind, nw.Categorical) and column.implementation.is_pyarrow():
        values = column.to_pandas()
    elif kind.is_nested() or isinstance(kind, nw.Categorical):
        values = column.to_list()
    else:
        values = column.to_numpy()
    return pd.Series(values, name=column.name or None)
