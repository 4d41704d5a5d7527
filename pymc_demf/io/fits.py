"""A fit and its domain in one netCDF file. See docs/files.md for the format."""

from __future__ import annotations

import json
import uuid
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_demf.aliases import FilePath
from pymc_demf.io import domains, labels
from pymc_demf.io.atomic import replacing
from pymc_demf.memory import require_memory
from pymc_demf.mesh.domain import Domain
from pymc_demf.mesh.space import Space
from pymc_demf.results import stamps
from pymc_demf.results.groups import Results, from_groups, groups_of

_VERSION, _VERSION_KEY, _GROUP, _JSON = 2, "pymc_demf_format", "demf_domain", "json:"
# netCDF has no missing strings, and nutpie's statistics do.
_MISSING = "demf_missing"


def save(path: FilePath, idata: Results, domain: Domain | Space) -> None:
    """Keep a fit with its domain in one netCDF file, which `load` and ArviZ both open.

    The file is replaced only once it is complete. Draws that were not stored are written in full.

    Parameters
    ----------
    path : str or Path
    idata : DataTree or InferenceData
        From `fit`, NUTS, ADVI or `recover`.
    domain : Domain
        The one that the field was fitted on; for a `Matern`, its mesh.
    """
    if not isinstance(domain, Domain | Space):
        raise TypeError(f"`domain` must be a Domain or a Mesh, not {type(domain).__name__}.")
    groups = {name: group.copy() for name, group in groups_of(idata).items()}
    if "posterior" in groups:
        stamps.adopt(groups["posterior"], domain)
        groups["posterior"].attrs.pop("fields_not_stored", None)
    require_memory(
        sum(group.nbytes for group in groups.values()),
        "Saving all the draws",
        "Save fewer, with idata.isel(draw=slice(None, None, 10)).",
    )
    groups[_GROUP] = domains.to_dataset(domain).assign_attrs(stamps.of(domain))
    root = xr.Dataset(attrs=_encoded(idata.attrs) | {_VERSION_KEY: _VERSION})
    with replacing(Path(path)) as draft:
        root.to_netcdf(draft, engine="h5netcdf")
        for name, group in groups.items():
            try:
                _storable(labels.as_text(group)).to_netcdf(
                    draft, "a", group=name, engine="h5netcdf"
                )
            except (ValueError, TypeError, NotImplementedError) as error:
                raise ValueError(
                    f"`idata` has something in its group {name!r} that netCDF cannot hold: "
                    f"{error}. Its variables must hold numbers, dates or strings."
                ) from None


def load(path: FilePath) -> tuple[Results, Domain | Space]:
    """Open what `save` wrote, as `(idata, domain)`. Nothing in the file is run.

    Build the model again on the returned domain, and then predict as before.
    """
    if not (path := Path(path)).is_file():
        raise FileNotFoundError(f"`path` {path} is not a file.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=True) as tree:
            attrs = dict(tree.attrs)
            version = attrs.pop(_VERSION_KEY, None)
            groups = groups_of(tree.load()) if version in range(1, _VERSION + 1) else {}
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a netCDF file ({error}). Copy or save it again."
        ) from None
    if version is None:
        raise ValueError(
            f"{path} was not written by pymc_demf.save, and has no domain. Open it with ArviZ."
        )
    if version not in range(1, _VERSION + 1):
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {_VERSION}. "
            "Upgrade pymc-demf."
        )
    try:
        stored = groups.pop(_GROUP)
        domain = domains.from_dataset(stored)
    except (KeyError, ValueError) as error:
        raise ValueError(f"{path} has a damaged domain ({error}). Save it again.") from None
    for group in groups.values():
        for holder in _holders(group):
            holder.attrs, holder.encoding = _decoded(holder.attrs), {}
            stamps.renew(holder.attrs, stored.attrs, domain)
        for variable in group.variables.values():
            if mark := variable.attrs.pop(_MISSING, None):
                variable.values = np.where(variable.values == mark, np.array(None), variable.values)
    idata = from_groups({name: labels.from_text(group) for name, group in groups.items()})
    idata.attrs = _decoded(attrs)
    return idata, domain


def _holders(group: xr.Dataset) -> list[xr.Dataset | xr.Variable]:
    """All that has attributes."""
    return [group, *group.variables.values()]


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Numbers get a checksum, so that damage inside the file is found too."""
    for holder in _holders(group):
        holder.attrs = _encoded(holder.attrs)
    for variable in group.variables.values():
        checked = variable.ndim and variable.size and variable.dtype.kind in "fiu"
        variable.encoding = {"fletcher32": True} if checked else {}
        if variable.dtype == object and (missing := variable.isnull().values).any():
            variable.attrs[_MISSING] = mark = f"missing-{uuid.uuid4().hex[:8]}"
            variable.values = np.where(missing, mark, variable.values)
    return group


def _encoded(attrs: dict[Hashable, Any]) -> dict[Hashable, Any]:
    """netCDF keeps numbers and strings as they are. The rest go as JSON."""

    def plain(x: Any) -> bool:
        if isinstance(x, str):
            return not x.startswith(_JSON)
        return np.isscalar(x) and np.asarray(x).dtype.kind in "fiu"

    def simpler(x: Any) -> Any:
        return x.tolist() if isinstance(x, np.ndarray | np.generic) else str(x)

    return {k: x if plain(x) else _JSON + json.dumps(x, default=simpler) for k, x in attrs.items()}


def _decoded(attrs: dict[Hashable, Any]) -> dict[Hashable, Any]:
    return {
        k: json.loads(x.removeprefix(_JSON)) if isinstance(x, str) and x.startswith(_JSON) else x
        for k, x in attrs.items()
    }
