"""Temporary restoration of the data that a model was fitted to, undoing `pm.set_data`."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import pymc as pm
import xarray as xr
from pymc.pytensorf import extract_obs_data
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import graph_inputs
from pytensor.scalar import Cast

from pymc_demf.results.groups import Results, from_groups
from pymc_demf.results.matching import matched


@contextmanager
def as_fitted(idata: Results, model: pm.Model | None) -> Iterator[tuple[Results, pm.Model]]:
    """Yield `idata` in the order of the model's labels, and the model with the fitted `pm.Data`.

    `model` defaults to the current model. A warning names any data that had changed, and their
    newer values and dims are put back on exit. A model of the fitted observations in another order
    keeps its own data. Raise a ValueError if the fitted data cannot be restored.
    """
    groups, moved, is_resorted = matched(idata, model := pm.modelcontext(model))
    swapped = {
        data: fitted
        for data, fitted in ({} if is_resorted else _fitted_values(model, groups)).items()
        if not _same(now := data.get_value(borrow=True), fitted.values)
        and not any(_same_levels(now, fitted.values, places) for places in moved.values())
    }
    if moved and (codes := [x.name for x in swapped if not x.dtype.startswith("float")]):
        raise ValueError(
            f"The labels of {list(moved)} are in another order than was fitted, and the pm.Data "
            f"{codes} have changed too. Build the model from the table as it was fitted."
        )
    with ExitStack() as undo:
        for data, fitted in swapped.items():
            now = data.get_value(borrow=True)
            undo.callback(data.set_value, now, borrow=True)
            data.set_value(fitted.values.astype(now.dtype).reshape(fitted.shape[: now.ndim]))
            for dim in set(model.named_vars_to_dims.get(data.name, ())).intersection(fitted.dims):
                _restore_dim(model, dim, fitted[dim], undo)
        if swapped:
            warnings.warn(
                f"The pm.Data {sorted(x.name for x in swapped)} have changed since the fit, so the "
                "fitted values are used here. The model keeps the new ones.",
                stacklevel=4,
            )
        if not is_resorted:
            _check_observed(model, groups.get("observed_data", xr.Dataset()))
        yield from_groups(groups), model


def _same_levels(codes: np.ndarray, fitted: np.ndarray, places: np.ndarray) -> bool:
    """Return whether integer `codes` name the `fitted` levels, whose positions were `places`."""
    valid = codes.dtype.kind in "iu" and ((codes >= 0) & (codes < len(places))).all()
    return bool(valid) and _same(places[codes], fitted)


def _fitted_values(
    model: pm.Model, groups: dict[str, xr.Dataset]
) -> dict[SharedVariable, xr.DataArray]:
    """Return the values that a result's groups record for the model's numeric `pm.Data`.

    They come from "constant_data", or from "observed_data" for a container that is observed.
    """
    constant, observed = (groups.get(x, xr.Dataset()) for x in ("constant_data", "observed_data"))
    fitted = {}
    for rv in model.observed_RVs:
        data = model.rvs_to_values[rv]
        if data.owner and isinstance(getattr(data.owner.op, "scalar_op", None), Cast):
            [data] = data.owner.inputs
        if rv.name in observed and data in model.data_vars:
            own = model.named_vars_to_dims.get(data.name) or observed[rv.name].dims
            fitted[data] = observed[rv.name].rename(
                dict(zip(observed[rv.name].dims, own, strict=False))
            )
    fitted |= {data: constant[data.name] for data in model.data_vars if data.name in constant}
    return {
        data: x
        for data, x in fitted.items()
        if isinstance(data, SharedVariable)
        and hasattr(data.type, "shape")
        and x.dtype.kind in "fiub"
    }


def _restore_dim(model: pm.Model, dim: str, labels: xr.DataArray, undo: ExitStack) -> None:
    """Set a model's resizable `dim` to the `labels` it had when fitted, until `undo` is closed."""
    if isinstance(length := model.dim_lengths[dim], SharedVariable):
        undo.callback(model.set_dim, dim, int(length.get_value()), model.coords[dim])
        model.set_dim(dim, len(labels), None if model.coords[dim] is None else labels.values)


def _check_observed(model: pm.Model, observed: xr.Dataset) -> None:
    """Check that the model's observations equal those recorded in a result's `observed` group.

    If they differ, raise a ValueError when they depend on `pm.Data`, and otherwise warn.
    """
    for rv in (rv for rv in model.observed_RVs if rv.name in observed):
        data = model.rvs_to_values[rv]
        if _same(extract_obs_data(data), observed[rv.name].values):
            continue
        if names := [x.name for x in graph_inputs([data]) if x in model.data_vars]:
            raise ValueError(
                f"The pm.Data {names} have changed since the fit, and `idata` does not record "
                "them. Put the fitted values back with pm.set_data."
            )
        warnings.warn(
            f"`idata` was fitted to other values of {rv.name!r} than this model observes. Its "
            "parameters are used with the model's data.",
            stacklevel=5,
        )


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    """Return whether two arrays have equal shapes and values, with NaN equal to NaN.

    A scalar counts as a vector of length one.
    """
    return np.array_equal(np.atleast_1d(one), np.atleast_1d(other), equal_nan=True)
