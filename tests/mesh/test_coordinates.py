"""Places and times that say what they are."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
import xarray as xr
from cases import square
from numpy.testing import assert_allclose

import pymc_demf as demf
from pymc_demf.results.groups import from_groups

XY = np.random.default_rng(0).uniform(0, 1e5, (30, 2)) + [450_000, 5_500_000]
UTM = gpd.GeoSeries(gpd.points_from_xy(*XY.T), crs=32632)


def test_points_and_regions_are_converted_to_the_mesh(tmp_path):
    shore = gpd.GeoSeries([shapely.box(4.4e5, 5.49e6, 5.6e5, 5.61e6)], crs=32632)
    mesh = demf.Mesh.from_points(UTM, max_edge=4e4, boundary=shore.to_crs(32633))
    assert_allclose(mesh.mass.sum(), 1.2e5**2)
    with pm.Model():
        u = demf.Matern("u", mesh, sigma=1, range_space=5e4)
    values = np.random.default_rng(0).normal(size=(1, 2, mesh.size))
    idata = from_groups({"posterior": xr.Dataset({"u": (("chain", "draw", "u_vertex"), values)})})
    demf.save(tmp_path / "fit.nc", idata, mesh)
    again, expected = demf.load(tmp_path / "fit.nc")[1], mesh.projector(XY)
    for points in (UTM.to_crs(4326), gpd.GeoDataFrame(geometry=UTM.to_crs(32633))):
        assert_allclose(again.projector(points).toarray(), expected.toarray(), atol=1e-8)
        assert_allclose(demf.predict(idata, u, points)[0], values[0] @ expected.T, atol=1e-7)


def test_degrees_suit_a_sphere_and_not_a_plane():
    degrees, sphere = UTM.to_crs(4326), demf.Mesh.sphere(60)
    table = pd.DataFrame({"decimalLatitude": degrees.y, "decimalLongitude": degrees.x})
    expected = sphere.projector(np.c_[degrees.x, degrees.y]).toarray()
    for points in (UTM, table):
        assert_allclose(sphere.projector(points).toarray(), expected, atol=1e-9)
    for points in (degrees, table.iloc[:, ::-1]):
        with pytest.warns(UserWarning, match="in degrees"):
            demf.Mesh.from_points(points)


def test_titles_on_a_plane_are_read_by_name_with_a_warning():
    mesh, table = square(), pd.DataFrame({"northing": [0.2], "easting": [0.7]})
    with pytest.warns(UserWarning, match="by name"):
        assert_allclose(mesh.projector(table) @ mesh.vertices, [[0.7, 0.2]])


def test_unclear_times_say_how_they_were_read():
    hours = demf.Domain(
        square(), pd.date_range("2024-06-01", periods=48, freq="h", tz="Asia/Tokyo")
    )
    with pytest.warns(UserWarning, match="zone"):
        assert_allclose(hours.elapsed("2024-06-01 03:00"), 0.5)
    with pytest.warns(UserWarning, match="'2007-08', which is read as a month"):
        demf.Domain(square(), ["2007-08", "2008-09"])
