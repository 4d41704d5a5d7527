"""Labelling new arrays with a model's dims and coords."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from xarray.core.indexing import LazilyIndexedArray


def labelled(
    model: pm.Model,
    arrays: Mapping[str, np.ndarray | LazilyIndexedArray],
    samples: Mapping[str, np.ndarray] | None = None,
) -> xr.Dataset:
    """A Dataset with the model's dims and coords, after the leading dims of `samples`."""
    coords, dims = coords_and_dims_for_inferencedata(model)
    leading, variables = dict(samples or {}), {}
    used = leading.copy()
    for name, array in arrays.items():
        shape = array.shape[len(leading) :]
        named = [*dims.get(name, ()), *[None] * len(shape)]
        own = [named[i] or f"{name}_dim_{i}" for i in range(len(shape))]
        used |= {dim: coords.get(dim, np.arange(n)) for dim, n in zip(own, shape, strict=True)}
        variables[name] = xr.Variable([*leading, *own], array)
    return xr.Dataset(variables, coords=used)


def data_groups(model: pm.Model) -> dict[str, xr.Dataset]:
    """The observed and constant data, as `pm.sample` stores them."""
    groups = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    return {
        group: labelled(model, {name: np.asarray(x) for name, x in data.items()})
        for group, data in groups.items()
        if data
    }
