"""Matching of a result to a model by their labels, for a model that was built again.

A table that is sorted otherwise gives a model whose levels or columns have moved.
"""

import warnings
from collections.abc import Container
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.pytensorf import extract_obs_data

from pymc_demf.inputs.labels import is_numbering, positions_of
from pymc_demf.results.groups import Results, groups_of, posterior_of


class Matched(NamedTuple):
    """A result's groups, with the labels of each dim in the order that a model has them."""

    groups: dict[str, xr.Dataset]
    moved: dict[str, np.ndarray]  # by dim, the fitted position of each of the model's labels
    is_resorted: bool  # whether the model has the fitted observations in another order


def matched(idata: Results, model: pm.Model, names: Container[str] | None = None) -> Matched:
    """Return the groups of `idata`, reordered along each dim of `model`'s free variables.

    `names` may narrow the variables to those whose draws will be used. Raise ValueError, naming the
    dim, if the model has other labels than were fitted. Warn if draws can be matched only by
    position although the model's data were sorted otherwise.
    """
    posterior, groups, moved = posterior_of(idata), groups_of(idata), dict[str, np.ndarray]()
    drawn = [rv.name for rv in model.free_RVs if rv.name in posterior]
    drawn = [name for name in drawn if names is None or name in names]
    observed = {x for rv in model.observed_RVs for x in model.named_vars_to_dims.get(rv.name, ())}
    for dim in {dim for name in drawn for dim in model.named_vars_to_dims.get(name, ())}:
        if (labels := model.coords.get(dim)) is None or dim not in posterior.indexes:
            continue
        places = positions_of(labels, fitted := posterior.indexes[dim])
        if np.array_equal(np.sort(places), np.arange(len(fitted))):
            moved |= {dim: places} if (np.diff(places) < 0).any() else {}
        # The observations' own labels change with `pm.set_data`, which is dealt with elsewhere.
        elif not (is_numbering(fitted) or _is_resizable(model, dim, observed)):
            problem = (
                f"`idata` has the labels {list(fitted[:6])} for the dimension {dim!r}, but the "
                f"model has {list(labels[:6])}."
            )
            if (places >= 0).any() or len(places) != len(fitted):
                raise ValueError(f"{problem} Build the model with the levels that were fitted.")
            warnings.warn(f"{problem} The draws are matched by position.", stacklevel=3)
    is_resorted = _is_resorted(model, groups.get("observed_data", xr.Dataset()))
    for dim, places in moved.items():
        groups |= {
            name: x.isel({dim: places})
            for name, x in groups.items()
            if dim in x.indexes and x.indexes[dim].equals(posterior.indexes[dim])
        }
    if is_resorted and (bare := [x for x in drawn if _lacks_labels(model, posterior[x])]):
        warnings.warn(
            f"The model has the fitted observations in another order, and {bare} have no labels, "
            "so their draws are matched by position. If their levels follow the table's order, "
            "build the model from the table as it was fitted.",
            stacklevel=3,
        )
    return Matched(groups, moved, is_resorted)


def _is_resizable(model: pm.Model, dim: str, observed: set[str]) -> bool:
    """Return whether `dim` is one of the dims `observed` and belongs to a `pm.Data` too."""
    return dim in observed and any(
        dim in model.named_vars_to_dims.get(x.name, ()) for x in model.data_vars
    )


def _lacks_labels(model: pm.Model, draws: xr.DataArray) -> bool:
    """Return whether a variable other than a field has several values along an unlabelled axis."""
    own = draws.dims[2 : draws.ndim - len(_field_shape(model, str(draws.name)))]
    return any(draws.sizes[dim] > 1 and model.coords.get(dim) is None for dim in own)


def _field_shape(model: pm.Model, name: str) -> tuple[int, ...]:
    """Return the shape of one field if the variable `name` is a field, and otherwise ()."""
    return getattr(getattr(model[name].owner.op, "field", None), "shape", ())


def _is_resorted(model: pm.Model, observed: xr.Dataset) -> bool:
    """Return whether `model` observes the values in the group `observed`, but in another order."""
    pairs = [
        (np.ravel(extract_obs_data(model.rvs_to_values[rv])), observed[rv.name].values.ravel())
        for rv in model.observed_RVs
        if rv.name in observed and not hasattr(rv.type, "dims")
    ]
    return not all(np.array_equal(*pair) for pair in pairs) and all(
        np.array_equal(np.sort(ours), np.sort(theirs)) for ours, theirs in pairs
    )
