"""Storage of a fit and its domain in one netCDF file. See docs/files.md for the format."""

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
from pymc_demf.results import digests
from pymc_demf.results.groups import Results, from_groups, groups_of

_VERSION, _VERSION_KEY, _GROUP, _JSON = 2, "pymc_demf_format", "demf_domain", "json:"
# netCDF cannot store missing strings, which occur in nutpie's sampler statistics. This attribute
# holds the placeholder that stands for them.
_MISSING_KEY = "demf_missing"


def save(path: FilePath, idata: Results, domain: Domain | Space) -> None:
    """Save a fit, with its mesh and time knots, in one netCDF file that `load` or ArviZ can open.

    An existing file is replaced only once the new one is complete. Draws of a field that were not
    stored in memory are computed and written in full. The model itself is not saved.

    Parameters
    ----------
    path : str or Path
        The file to write. Its folder must exist.
    idata : DataTree or InferenceData
        The posterior draws and any other groups, from `fit`, NUTS, ADVI or `recover`.
    domain : Domain, Mesh or Harmonics
        The field's discretisation: its basis in space and knots in time, or for a `Matern` field
        only its mesh.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_demf as demf
    >>> x = np.linspace(0, 10, 30)
    >>> y = np.random.default_rng(0).normal(np.sin(x), 0.3)
    >>> mesh = demf.Mesh.line(np.linspace(-3, 13, 40))
    >>> with pm.Model():
    ...     u = demf.Matern("u", mesh, sigma=1, range_space=3)
    ...     _ = pm.Normal("y", demf.project(u, x), pm.HalfNormal("noise"), observed=y)
    ...     idata = demf.fit(draws=50, random_seed=0, progressbar=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     demf.save(Path(folder, "fit.nc"), idata, mesh)
    ...     Path(folder, "fit.nc").is_file()
    True
    """
    if not isinstance(domain, Domain | Space):
        raise TypeError(f"`domain` must be a Domain or a Mesh, not {type(domain).__name__}.")
    groups = {name: group.copy() for name, group in groups_of(idata).items()}
    if "posterior" in groups:
        digests.adopt(groups["posterior"], domain)
        groups["posterior"].attrs.pop("fields_not_stored", None)
    require_memory(
        sum(group.nbytes for group in groups.values()),
        "Saving all the draws",
        "Save fewer, with idata.isel(draw=slice(None, None, 10)).",
    )
    groups[_GROUP] = domains.to_dataset(domain).assign_attrs(digests.of(domain))
    root = xr.Dataset(attrs=_encoded(idata.attrs) | {_VERSION_KEY: _VERSION})
    with replacing(Path(path)) as temporary:
        root.to_netcdf(temporary, engine="h5netcdf")
        for name, group in groups.items():
            try:
                _storable(labels.as_text(group)).to_netcdf(
                    temporary, "a", group=name, engine="h5netcdf"
                )
            except (ValueError, TypeError, NotImplementedError) as error:
                raise ValueError(
                    f"`idata` has something in its group {name!r} that netCDF cannot hold: "
                    f"{error}. Its variables must hold numbers, dates or strings."
                ) from None


def load(path: FilePath) -> tuple[Results, Domain | Space]:
    """Load posterior draws, and the field's mesh and knots in time, from a netCDF file.

    Nothing in the file is executed. To predict, build the model again on the returned domain.

    Parameters
    ----------
    path : str or Path
        The netCDF file to read, which `save` wrote.

    Returns
    -------
    idata : DataTree or InferenceData
        The saved results, read fully into memory.
    domain : Domain, Mesh or Harmonics
        The domain that was saved with them.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_demf as demf
    >>> x = np.linspace(0, 10, 30)
    >>> y = np.random.default_rng(0).normal(np.sin(x), 0.3)
    >>> mesh = demf.Mesh.line(np.linspace(-3, 13, 40))
    >>> with pm.Model():
    ...     u = demf.Matern("u", mesh, sigma=1, range_space=3)
    ...     _ = pm.Normal("y", demf.project(u, x), pm.HalfNormal("noise"), observed=y)
    ...     idata = demf.fit(draws=50, random_seed=0, progressbar=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     demf.save(Path(folder, "fit.nc"), idata, mesh)
    ...     loaded, domain = demf.load(Path(folder, "fit.nc"))
    >>> loaded.posterior["u"].dims
    ('chain', 'draw', 'u_vertex')
    >>> domain == mesh
    True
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
        for holder in _attribute_holders(group):
            holder.attrs, holder.encoding = _decoded(holder.attrs), {}
            digests.renew(holder.attrs, stored.attrs, domain)
        for variable in group.variables.values():
            if placeholder := variable.attrs.pop(_MISSING_KEY, None):
                variable.values = np.where(
                    variable.values == placeholder, np.array(None), variable.values
                )
    idata = from_groups({name: labels.from_text(group) for name, group in groups.items()})
    idata.attrs = _decoded(attrs)
    return idata, domain


def _attribute_holders(group: xr.Dataset) -> list[xr.Dataset | xr.Variable]:
    """Return the dataset and each of its variables, all of which can carry attributes."""
    return [group, *group.variables.values()]


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Prepare a dataset for netCDF in place, and return it.

    Attributes other than numbers and strings become JSON, and missing strings are replaced by a
    placeholder. Numeric arrays get a checksum, so that corruption inside the file is detected.
    """
    for holder in _attribute_holders(group):
        holder.attrs = _encoded(holder.attrs)
    for variable in group.variables.values():
        checked = variable.ndim and variable.size and variable.dtype.kind in "fiu"
        variable.encoding = {"fletcher32": True} if checked else {}
        if variable.dtype == object and (missing := variable.isnull().values).any():
            variable.attrs[_MISSING_KEY] = placeholder = f"missing-{uuid.uuid4().hex[:8]}"
            variable.values = np.where(missing, placeholder, variable.values)
    return group


def _encoded(attrs: dict[Hashable, Any]) -> dict[Hashable, Any]:
    """Return attributes in a form that netCDF can store.

    Numbers and strings are unchanged. Other values become JSON after the prefix "json:", as do
    strings that already start with that prefix.
    """

    def plain(x: Any) -> bool:
        """Return whether an attribute can be stored as it is, without encoding as JSON."""
        if isinstance(x, str):
            return not x.startswith(_JSON)
        return np.isscalar(x) and np.asarray(x).dtype.kind in "fiu"

    def simpler(x: Any) -> Any:
        """Return a substitute that JSON can encode: NumPy values as Python's, others as text."""
        return x.tolist() if isinstance(x, np.ndarray | np.generic) else str(x)

    return {k: x if plain(x) else _JSON + json.dumps(x, default=simpler) for k, x in attrs.items()}


def _decoded(attrs: dict[Hashable, Any]) -> dict[Hashable, Any]:
    """Return attributes read from netCDF, with the values that were stored as JSON decoded."""
    return {
        k: json.loads(x.removeprefix(_JSON)) if isinstance(x, str) and x.startswith(_JSON) else x
        for k, x in attrs.items()
    }
