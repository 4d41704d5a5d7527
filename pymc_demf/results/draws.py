"""Functions that read a variable's draws from a posterior, and check them against the model."""

import numpy as np
import xarray as xr

SAMPLE_DIMS = ("chain", "draw")


def draws_of(posterior: xr.Dataset, name: str, shape: tuple[int, ...]) -> xr.DataArray:
    """Return the posterior draws of the variable `name`, with the chain and draw dims first.

    Raise a ValueError if the variable or those dims are missing, or if one draw's shape is not
    `shape`.
    """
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


def joined_draws(posterior: xr.Dataset, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return the draws of the variable `name` as an array of shape (chains × draws, *shape)."""
    return draws_of(posterior, name, shape).values.reshape(-1, *shape)


def sample_coords(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    """Return the posterior's coordinates for the "chain" and "draw" dims, by those names."""
    return {dim: posterior[dim].values for dim in SAMPLE_DIMS}
