"""Functions that label arrays with a model's dims and coords, and assemble them into a result."""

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
    """Return a Dataset of the named arrays, labelled with the model's dims and coords.

    `samples` gives the names and coordinates of the leading dims that all arrays share, such as
    chain and draw. An axis that the model does not name is called `{name}_dim_{i}`.
    """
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
    """Return the model's "observed_data" and "constant_data" groups, as `pm.sample` stores them.

    An empty group is left out.
    """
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
    """Return a result like that of `pm.sample`, with posterior, sample statistics and data groups.

    The posterior takes the model's unobserved variables from the draws in `everything`. `stats`
    holds arrays of shape (chain, draw), and `attrs` the attributes, for "sample_stats".
    """
    posterior = everything[[x.name for x in model.unobserved_RVs]]
    groups = {
        "posterior": posterior.assign_attrs(inference_library="pymc_demf"),
        "sample_stats": xr.Dataset(
            {name: (SAMPLE_DIMS, x) for name, x in stats.items()}, sample_coords(everything), attrs
        ),
    }
    return from_groups(groups | data_groups(model))


def _index(labels: Sequence[Hashable]) -> np.ndarray | pd.Index:
    """Return coordinate labels as `pm.sample` stores them, with each tuple kept as one label."""
    if any(isinstance(label, tuple) for label in labels):
        return pd.Index(list(labels), tupleize_cols=False)
    return np.array(labels)


def _constants(model: pm.Model) -> dict[str, np.ndarray]:
    """Return the values of the model's data containers, except those that are directly observed.

    PyMC also omits containers from which the observed values are computed; these are included here.
    """
    observed = {model.rvs_to_values[rv] for rv in model.observed_RVs}
    behind = set(graph_inputs(observed)) - observed
    casts = (x.owner for x in observed if x.owner)
    behind -= {x.inputs[0] for x in casts if isinstance(getattr(x.op, "scalar_op", None), Cast)}
    return find_constants(model) | {x.name: x.eval() for x in model.data_vars if x in behind}
