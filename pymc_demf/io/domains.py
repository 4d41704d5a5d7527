"""Domains as plain arrays. See docs/files.md for the format."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_demf.mesh.domain import Domain
from pymc_demf.mesh.harmonics import Harmonics
from pymc_demf.mesh.mesh import Mesh


def to_dataset(domain: Any) -> xr.Dataset:
    space = domain.mesh if isinstance(domain, Domain) else domain
    data = xr.Dataset()
    if isinstance(space, Mesh):
        data["vertices"] = ("vertex", "axis"), space.vertices
        data["triangles"] = ("triangle", "corner"), space.triangles
        data["relative_range"] = "triangle", space._ranges
        data.attrs = {"space": "mesh"}
    elif space.radius:
        data.attrs = {
            "space": "spherical harmonics",
            "degree": space._degree,
            "radius": space.radius,
        }
    else:
        data["corners"] = ("end", "axis"), space._corners
        data.attrs = {"space": "cosines", "n_harmonics": space.size}
    if isinstance(domain, Domain):
        name = "knot_microseconds" if domain._dated else "knots"
        data[name] = "knot", domain.times.astype(np.int64 if domain._dated else float)
        data.attrs |= {"time_basis": domain.time_basis, "time_unit": domain._time_unit}
        data.attrs |= {} if domain.period is None else {"period": domain.period}
    return data


def from_dataset(data: xr.Dataset) -> Any:
    attrs = data.attrs
    space: Any
    if attrs["space"] == "mesh":
        space = Mesh(data["vertices"].values, data["triangles"].values)
        space._set_ranges(data["relative_range"].values)
    elif attrs["space"] == "cosines":
        lower, upper = data["corners"].values
        space = Harmonics.rectangle(lower, upper, attrs["n_harmonics"])
    else:
        space = Harmonics.sphere(attrs["degree"], attrs["radius"])
    if "time_basis" not in attrs:
        return space
    dated = "knot_microseconds" in data
    times = data["knot_microseconds"].values.astype("M8[us]") if dated else data["knots"].values
    return Domain(
        space, times, attrs.get("period"), attrs["time_basis"], time_unit=attrs["time_unit"]
    )
