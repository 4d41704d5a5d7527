"""Labelling new arrays with a model's dims and coords."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations
from pytensor.graph.traversal import graph_inputs
from pytensor.scalar import Cast
from xarray.core.indexing import LazilyIndexedArray

from pymc_demf.results.draws import SAMPLE_DIMS, sample_coords
from pymc_demf.results.groups import Results, from_groups


def labelled(
    model: pm.Model,
    arrays: Mapping[str, np.ndarray | LazilyIndexedArray],
    samples: Mapping[str, np.ndarray] | None = None,
) -> xr.Dataset:
    """A Dataset with the model's dims and coords, after the leading dims of `samples`."""
    coords = {dim: _index(labels) for dim, labels in model.coords.items() if labels is not None}
    dims = model.named_vars_to_dims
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
    groups = {"observed_data": find_observations(model), "constant_data": _constants(model)}
    return {
        group: labelled(model, {name: np.asarray(x) for name, x in data.items()})
        for group, data in groups.items()
        if data
    }


def as_results(
    model: pm.Model,
    everything: xr.Dataset,
    stats: Mapping[str, np.ndarray],
    attrs: Mapping[str, float | str],
) -> Results:
    """The groups that `pm.sample` would return, from all the draws and their statistics."""
    posterior = everything[[x.name for x in model.unobserved_RVs]]
    groups = {
        "posterior": posterior.assign_attrs(inference_library="pymc_demf"),
        "sample_stats": xr.Dataset(
            {name: (SAMPLE_DIMS, x) for name, x in stats.items()}, sample_coords(everything), attrs
        ),
    }
    return from_groups(groups | data_groups(model))


def _index(labels: Sequence[Hashable]) -> np.ndarray | pd.Index:
    """Labels as `pm.sample` stores them. Tuples, which NumPy would take apart, stay whole."""
    if any(isinstance(label, tuple) for label in labels):
        return pd.Index(list(labels), tupleize_cols=False)
    return np.array(labels)


def _constants(model: pm.Model) -> dict[str, np.ndarray]:
    """PyMC leaves out all that observed values are computed from; here only they are left out."""
    observed = {model.rvs_to_values[rv] for rv in model.observed_RVs}
    behind = set(graph_inputs(observed)) - observed
    casts = (x.owner for x in observed if x.owner)
    behind -= {x.inputs[0] for x in casts if isinstance(getattr(x.op, "scalar_op", None), Cast)}
    return find_constants(model) | {x.name: x.eval() for x in model.data_vars if x in behind}
