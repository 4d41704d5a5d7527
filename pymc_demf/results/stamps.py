"""Which domain a field's draws belong to, as digests in their attributes.

Shapes alone would let a fit be read on another mesh of the same size.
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
    """The digests of a Domain, or of a space without time."""
    if not isinstance(domain, Domain):
        return {"demf_mesh": domain.digest}
    return of(domain.mesh) | {"demf_knots": domain.knots_digest}


def _mismatch(draws: xr.DataArray, domain: Domain | Space) -> str | None:
    """What the draws lie on in place of `domain`, if anything."""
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
    """Refuse draws that belong to another mesh or other knots than the field's."""
    if other := _mismatch(draws, field.domain or field.mesh):
        raise ValueError(
            f"`idata` holds {draws.name!r} on {other} than this model's. Build the model on the "
            "domain that it was fitted with, such as the one that `load` returns."
        )


def adopt(posterior: xr.Dataset, domain: Domain | Space) -> None:
    """Stamp the fields that other samplers drew on `domain`, or refuse it if it is no field's."""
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
    """Swap a file's digests for this release's, so that the way of making them may change."""
    attrs |= {k: x for k, x in of(domain).items() if k in attrs and attrs[k] == stored.get(k)}
