"""The description of a grid's coordinate reference system (CRS) in the CF conventions."""

from importlib import import_module
from importlib.util import find_spec

import xarray as xr

from pymc_demf.inputs.coordinates import LON_LAT_CRS

Attributes = dict[str, str | float]

_WGS_84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
)
_LONGITUDE: Attributes = {"axis": "X", "standard_name": "longitude", "units": "degrees_east"}
_LATITUDE: Attributes = {"axis": "Y", "standard_name": "latitude", "units": "degrees_north"}


def grid_mapping(crs: str | None) -> tuple[xr.Variable | None, Attributes, Attributes]:
    """Return the scalar variable that records a grid's `crs`, and the attributes of its x and y.

    GDAL, and so QGIS and rioxarray, read the WKT in it. If pyproj is installed, it also has the
    projection's parameters, and the axes have their units.
    """
    if crs is None:
        return None, {"axis": "X"}, {"axis": "Y"}
    x, y = ({"axis": k.upper(), "standard_name": f"projection_{k}_coordinate"} for k in "xy")
    axes: dict[str, Attributes] = {"X": dict(x), "Y": dict(y)}
    attrs: Attributes = {"crs_wkt": crs}
    if crs == LON_LAT_CRS:
        attrs = {"crs_wkt": _WGS_84, "grid_mapping_name": "latitude_longitude"}
        axes = {"X": _LONGITUDE, "Y": _LATITUDE}
    elif find_spec("pyproj"):
        system = import_module("pyproj").CRS(crs)
        attrs, axes = system.to_cf(), axes | {own["axis"]: own for own in system.cs_to_cf()}
    return xr.Variable((), 0, attrs | {"spatial_ref": attrs["crs_wkt"]}), axes["X"], axes["Y"]
