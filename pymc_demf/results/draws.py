"""Reading draws from results, and labelling new ones."""

from typing import Any

import numpy as np
import xarray as xr

SAMPLE_DIMS = ("chain", "draw")


def draws_of(posterior: xr.Dataset, name: str, shape: tuple[int, ...]) -> xr.DataArray:
    """One variable of a posterior, checked against the model and with the sample dims first."""
    if name not in posterior:
        raise ValueError(
            f"`idata` has no draws of {name!r}. Was it fitted with this model? After fitting "
            "marginalize(model), call recover(idata, model) to draw the fields back."
        )
    if not set(SAMPLE_DIMS) <= set(posterior[name].dims):
        raise ValueError("`idata` must keep its chain and draw dimensions: select with lists.")
    draws = posterior[name]
    if draws.dims[:2] != SAMPLE_DIMS:
        draws = draws.transpose(*SAMPLE_DIMS, ...)
    if draws.shape[2:] != shape:
        raise ValueError(
            f"`idata` holds {name!r} with shape {draws.shape[2:]}, but the model's has {shape}. "
            "Use the model, mesh and knots that it was fitted with."
        )
    return draws


def flat_draws(posterior: xr.Dataset, flat: Any, names: list[str]) -> list[np.ndarray]:
    """Each variable's draws, with chains joined."""
    return [
        draws_of(posterior, name, flat.shapes[name])
        .values.reshape(-1, *flat.shapes[name])
        .astype(flat.inputs[name].dtype)
        for name in names
    ]


def sample_coords(posterior: xr.Dataset) -> dict[str, Any]:
    return {dim: posterior[dim].values for dim in SAMPLE_DIMS}
