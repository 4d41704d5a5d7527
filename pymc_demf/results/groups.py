"""Access to the groups of a result, whether it is ArviZ 1's DataTree or ArviZ 0's InferenceData."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING

import xarray as xr

# ArviZ 1 is imported where it is used, since it imports Matplotlib and JAX if they are there.
ARVIZ_1 = int(version("arviz").split(".")[0]) >= 1


if TYPE_CHECKING or ARVIZ_1:  # noqa: SIM108 (mypy needs the statement)
    Results = xr.DataTree
else:
    Results = import_module("arviz").InferenceData


def groups_of(idata: Results) -> dict[str, xr.Dataset]:
    """Return the groups of a result, such as "posterior", as a dict of xarray Datasets.

    A single group of draws, such as `idata.posterior`, is taken as the posterior.
    """
    if isinstance(idata, xr.DataTree) and (idata.children or not idata.has_data):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    if isinstance(idata, xr.DataTree | xr.Dataset):
        return {"posterior": idata.to_dataset() if isinstance(idata, xr.DataTree) else idata}
    if not hasattr(idata, "groups") or not callable(idata.groups):
        raise TypeError(
            f"`idata` must be what fit, pm.sample or approx.sample returns, not "
            f"{type(idata).__name__}. After pm.fit, pass approx.sample(1000)."
        )
    return {name: idata[name] for name in idata.groups()}


def posterior_of(idata: Results) -> xr.Dataset:
    """Return a result's posterior draws, or raise ValueError if it has none by chain and draw."""
    groups = groups_of(idata)
    if "posterior" not in groups:
        raise ValueError(
            f"`idata` has the groups {list(groups)}, but no posterior. Pass what fit, sample or "
            "approx.sample returns."
        )
    if not {"chain", "draw"} <= set(groups["posterior"].dims):
        raise ValueError(
            "`idata` must keep its chain and draw dimensions. Select draws with lists or slices, "
            "as in idata.sel(draw=slice(None, None, 10)), and do not stack them."
        )
    return groups["posterior"]


def from_groups(groups: dict[str, xr.Dataset]) -> Results:
    """Return the groups as the type that `pm.sample` returns: a DataTree or an InferenceData."""
    return (
        xr.DataTree.from_dict(groups) if ARVIZ_1 else import_module("arviz").InferenceData(**groups)
    )
