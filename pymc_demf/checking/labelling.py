"""The matching of a user's labels, such as groups or times, to a model's observations."""

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sized
from typing import TypeAlias

import numpy as np
import pymc as pm
import xarray as xr

from pymc_demf.checking.observations import Observations
from pymc_demf.formulas.formula import formulas_of
from pymc_demf.inputs.arrays import read_groups
from pymc_demf.inputs.labels import in_order_of

Labels: TypeAlias = Iterable[Hashable] | Mapping[str, Iterable[Hashable]]
"""A label for each observation or the name of a column, or a dict of those by observed variable."""


def with_columns(labels: Labels | None, model: pm.Model, argument: str) -> Labels | None:
    """Return the user's `argument`, `labels`, with the name of a column replaced by its values.

    Each observed variable of `model` takes the column from the table of a formula that it uses, or
    else from the `pm.Data` of that name. Raise ValueError if none has it.
    """
    if isinstance(labels, Mapping):
        return {
            name: _column(model, name, x, argument) if isinstance(x, str) else x
            for name, x in labels.items()
        }
    if not isinstance(labels, str):
        return labels
    names = (x.name for x in model.observed_RVs)
    stems = [
        x.removesuffix("_observed") if x.removesuffix("_observed") in model.named_vars else x
        for x in names
    ]
    with_formulas = [x for x in stems if formulas_of(model, model[x])]
    return {name: _column(model, name, labels, argument) for name in with_formulas or stems}


def _column(model: pm.Model, name: str, title: str, argument: str) -> Iterable[Hashable]:
    """Return the column `title` that belongs to the variable `name`, for the user's `argument`."""
    formulas = formulas_of(model, model.named_vars.get(name))
    for table in (x.table for x in formulas if title in x.table.titles):
        return table[title]
    if title in (x.name for x in model.data_vars):
        return model[title].get_value()
    raise ValueError(
        f"`{argument}` names {title!r}, which is no column in the table of a formula for {name!r}, "
        "and no pm.Data. Pass the labels themselves."
    )


def labels_by_variable(
    labels: Labels,
    observations: Observations,
    argument: str,
) -> dict[str, np.ndarray]:
    """Return the label of each of the `observations`, by the name of its variable.

    `labels` is the user's `argument`, for all the observed variables or for each. It may cover
    missing observations too, and a hurdle's amounts may take the labels of its presences. Raise
    ValueError if it lacks a variable or has a wrong length. A variable that depends on no latent
    Gaussian term may go without labels, with a warning.
    """
    graph, hurdle, found = observations.model.likelihood.graph, observations.hurdle, {}
    for name in graph.flat.observed:
        title, seen = graph.flat.display_name(name), graph.flat.observed_mask(name)
        given = (
            labels.get(title, hurdle and labels.get(hurdle.presence))
            if isinstance(labels, Mapping)
            else labels
        )
        if given is None and name in graph.names:
            raise ValueError(f"`{argument}` has nothing for the observed variable {title!r}.")
        if isinstance(given, xr.DataArray):
            given = _in_the_models_order(given, observations, title, argument)
        shape = graph.shapes[name] if seen is None else seen.shape
        if len(shape) > 1 and getattr(given, "shape", 0) == shape:
            given = np.asarray(given).ravel()
        count = observations.positions[name].size
        kept, length = np.arange(count), len(given) if isinstance(given, Sized) else -1
        if seen is not None and length == seen.size:
            count, kept = length, np.flatnonzero(seen)
        elif hurdle and name == hurdle.amount and (length,) == graph.shapes[hurdle.presence]:
            count, kept = length, hurdle.rows
        if given is None or (name not in graph.names and length != count):
            warnings.warn(
                f"`{argument}` has nothing for {title!r}, so its observations are never left out. "
                "To include them, give a dict by variable.",
                stacklevel=5,
            )
            continue
        codes, distinct = read_groups(given, count, argument)
        found[name] = distinct[codes[kept]]
    return found


def _in_the_models_order(
    given: xr.DataArray, observations: Observations, title: str, argument: str
) -> np.ndarray:
    """Return the values of `given` along the dims of the observed variable `title`, by label.

    If it has only some of those dims, it is repeated along the others. If it has other dims, it is
    read by position.
    """
    model = (flat := observations.model.likelihood.graph.flat).model
    dims = list(model.named_vars_to_dims.get(title, ()))
    if not dims or not set(given.dims) <= set(dims):
        return given.values
    dims = dims[: len(dims) - getattr(model[title].owner.op, "ndim_supp", 0)]
    sizes = {x: int(flat.example(model.dim_lengths[x])) for x in dims if x not in given.dims}
    coords = {i: model.coords[x] for i, x in enumerate(dims) if model.coords.get(x) is not None}
    return in_order_of(
        given.reset_coords(drop=True).expand_dims(sizes), dims, coords, argument
    ).values
