"""Digests (hashes) that record which mesh and knots a field's draws belong to.

They are stored in the draws' attributes. A check of shapes alone would let a fit be used with
another mesh of the same size.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.mesh.domain import Domain
from pymc_demf.mesh.space import Space

_KEYS = {"demf_mesh": "another mesh", "demf_knots": "other knots"}


def of(domain: Domain | Space) -> dict[str, str]:
    """Return attributes that identify `domain`: hashes of its mesh and of any time knots."""
    if not isinstance(domain, Domain):
        return {"demf_mesh": domain.digest}
    return of(domain.mesh) | {"demf_knots": domain.knots_digest}


def _mismatch(draws: xr.DataArray, domain: Domain | Space) -> str | None:
    """Return "another mesh" or "other knots" if a field's draws are not on `domain`, else None.

    The draws' time labels, and the hashes of the mesh and time knots in their attributes, are
    compared with the domain's. Draws that have neither are accepted.
    """
    for key, digest in of(domain).items():
        if draws.attrs.get(key, digest) != digest:
            return _KEYS[key]
    # Other samplers leave no digests, but label the default dims.
    knots = draws.indexes.get(f"{draws.name}_time")
    if (
        isinstance(domain, Domain)
        and knots is not None
        and not np.array_equal(knots, domain.labels)
    ):
        return _KEYS["demf_knots"]
    return None


def check(draws: xr.DataArray, field: Field) -> None:
    """Raise a ValueError if the draws were made on a different mesh or knots from the field's."""
    if other := _mismatch(draws, field.domain or field.mesh):
        raise ValueError(
            f"`idata` holds {draws.name!r} on {other} than this model's. Build the model on the "
            "domain that it was fitted with, such as the one that `load` returns."
        )


def adopt(posterior: xr.Dataset, domain: Domain | Space) -> None:
    """Record hashes of `domain`'s mesh and time knots on each field in `posterior` that matches it.

    The draws' attributes are changed in place. Fields from samplers that record no hashes are
    recognised by their default dim names. Raise ValueError if there are fields and none matches.
    """
    space = domain.mesh if isinstance(domain, Domain) else domain
    reasons: dict[Hashable, str | None] = {}
    for name, draws in posterior.data_vars.items():
        own = domain if "demf_knots" in draws.attrs or f"{name}_time" in draws.dims else space
        if "demf_mesh" in draws.attrs or f"{name}_{space.axis_name}" in draws.dims:
            reasons[name] = _mismatch(draws, own)
            if draws.shape[-1] != space.size:
                reasons[name] = _KEYS["demf_mesh"]
            if not reasons[name]:
                draws.attrs = draws.attrs | of(own)
    if reasons and all(reasons.values()):
        name, other = reasons.popitem()
        raise ValueError(f"`idata` holds {name!r} on {other} than `domain`. Pass the fit's own.")


def renew(attrs: dict[Hashable, Any], stored: dict[Hashable, Any], domain: Domain | Space) -> None:
    """Update, in place, the hashes of the mesh and time knots in a loaded field's `attrs`.

    Each hash that equals the one in `stored`, which was saved with the file's `domain`, is
    recomputed from `domain`. This keeps old files valid if a release computes hashes differently.
    """
    attrs |= {k: x for k, x in of(domain).items() if k in attrs and attrs[k] == stored.get(k)}
