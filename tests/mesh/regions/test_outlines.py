"""Outlines as a GIS saves them."""

import numpy as np
import pytest
import shapely.affinity
from numpy.testing import assert_allclose

import pymc_demf as demf

SITES = np.random.default_rng(0).uniform(1, 99, (60, 2))
BOX = shapely.box(0, 0, 100, 100)
ANGLES = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
OUTLINES = {
    "many points": shapely.Polygon(50 + 80 * np.c_[np.cos(ANGLES), np.sin(ANGLES)]),
    "sliver": BOX - shapely.Polygon([(50, 1), (50, 101), (50.02, 101)]),
    "slit": BOX - shapely.box(30, 20, 30.001, 80),
    "spike": BOX | shapely.Polygon([(99, 50), (99, 50.01), (160, 50)]),
    "stray line": shapely.GeometryCollection([BOX, shapely.LineString([(100, 0), (110, 0)])]),
}


@pytest.mark.parametrize("cutoff", [None, 3])
@pytest.mark.parametrize("name", OUTLINES)
def test_fine_detail_is_cleaned_away(name, cutoff):
    outline = OUTLINES[name]
    mesh = demf.Mesh.from_points(SITES, max_edge=20, cutoff=cutoff, boundary=outline)
    assert mesh.size < 500
    assert mesh.contains(SITES).all()
    assert_allclose(mesh.mass.sum(), outline.area, rtol=0.03)
    land = shapely.affinity.scale(outline, 0.2, 0.2)
    assert demf.Mesh.from_points(SITES, max_edge=20, cutoff=cutoff, barrier=land).size < 700
