"""Predictions on a grid."""

import numpy as np
import pytest
import xarray as xr
from cases import DAYS, drawn
from family import COSINES, GLOBE, HILL, LAND, LINE, SPHERICAL
from numpy.testing import assert_allclose

import pymc_demf as demf
from pymc_demf import plots


@pytest.mark.parametrize("mesh", [LAND, COSINES, GLOBE, SPHERICAL])
def test_a_grid_equals_its_points_and_goes_to_netcdf(mesh, tmp_path):
    (idata, u), x, y = drawn(mesh), [0.2, 0.9, 1.5], [0.7, 0.1]
    found = demf.predict_grid(idata, u, x, y, DAYS[::-1])
    assert found["sd"].dims == (("time", "lat", "lon") if mesh.radius else ("time", "y", "x"))
    point = demf.predict(idata, u, [0.9, 0.7], DAYS[0], summary=True)
    assert_allclose(found["sd"][1, 0, 1], point["sd"][0])
    assert (found["mean"].isnull().values == [False, False, not mesh.radius]).all()
    found.to_netcdf(tmp_path / "grid.nc", engine="h5netcdf")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "grid.nc", engine="h5netcdf"), found)
    draws = demf.predict_grid(idata, u, x, y, DAYS[0], summary=False)
    xr.testing.assert_allclose(draws.mean(("chain", "draw")), found["mean"][1])


def test_grids_of_fields_without_time():
    found = demf.predict_grid(*drawn(LAND, None, shape=(2, 16)), [0, 1], [0, 0.5, 1])
    assert found["mean"].shape == (2, 3, 2)
    assert plots.maps(*drawn(LAND, None)).shape == (2, 1)


@pytest.mark.parametrize(
    ("mesh", "x", "message"),
    [
        (LAND, [500, 600], "all outside the mesh.*unit and projection"),
        (LAND, [0, np.nan], "`x` is not finite.*row 1"),
        (LAND, [0, 0], "without repeats"),
        (LAND, np.arange(10**7), "GiB"),
        (LINE, [0], "needs the plane or a sphere"),
        (HILL, [0], "needs the plane or a sphere"),
    ],
)
def test_bad_grids(mesh, x, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        demf.predict_grid(*drawn(mesh), x, np.linspace(0, 1, 10**5 if len(x) > 9 else 2), DAYS)
