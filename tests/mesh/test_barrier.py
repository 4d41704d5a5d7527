import numpy as np
import pandas as pd
import pytest
import shapely
from cases import SHARED, edges_and_angles, needs_shared, square
from numpy.testing import assert_allclose
from scipy import sparse

import pymc_demf as demf


def covariance(mesh, points, range_space):
    """At one time, in a separable field."""
    domain = demf.Domain(mesh, [0, 1e-3])
    matrix = demf.precision(domain, (1, 0, 2), sigma=1, range_space=range_space, range_time=1)
    rows = domain.projector(points, 0)
    return rows @ sparse.linalg.splu(matrix.tocsc()).solve(rows.T.toarray())


def correlation(cov):
    return cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))


@pytest.fixture(scope="module")
def coast():
    table = pd.read_csv(SHARED / "data/pcod/bc_coast.csv")
    return [ring[["X", "Y"]].to_numpy() for _, ring in table.groupby("polygon")]


@needs_shared
def test_correlation_does_not_cross_haida_gwaii(coast):
    """Two pairs, each 90 km apart: one across the islands, and one in the open sea."""
    points = [[235, 5900], [325, 5900], [170, 5830], [170, 5740]]
    region = [[120, 5680], [400, 5680], [400, 6050], [120, 6050]]
    plain, barred = (
        correlation(covariance(demf.Mesh.from_points(region, 12, 150, **land), points, 150))
        for land in ({}, {"barrier": coast})
    )
    assert plain[0, 1] > 0.35
    assert barred[0, 1] < 0.01
    assert abs(barred[2, 3] - plain[2, 3]) < 0.01


@needs_shared
@pytest.mark.parametrize("seed", range(10))
def test_a_ragged_coast_keeps_the_mesh_good(coast, seed):
    rng = np.random.default_rng(seed)
    width = 10 ** rng.uniform(1.5, 2.6)
    points = rng.choice(np.vstack(coast)) + rng.uniform(-width, width, (300, 2))
    mesh = demf.Mesh.from_points(points, width / 6, barrier=coast)
    assert edges_and_angles(mesh)[1].min() > 20
    assert mesh.n_vertices < 1.25 * demf.Mesh.from_points(points, width / 6).n_vertices


@pytest.mark.parametrize("width", [1e-3, 0.03, 0.2])
@pytest.mark.parametrize("kind", ["ours", "given"])
def test_a_wall_holds_however_thin(kind, width):
    wall, grid = shapely.box(0.5 - width / 2, -9, 0.5 + width / 2, 9), square(21)
    if kind == "ours":
        mesh = demf.Mesh.from_points([[0, 0], [0, 1], [1, 0], [1, 1]], 0.07, barrier=wall)
    else:
        mesh = demf.Mesh(np.round(grid.vertices * 20) / 20, grid.triangles, barrier=wall)
    found = correlation(covariance(mesh, [[0.3, 0.5], [0.7, 0.5], [0.3, 0.9]], 0.8))
    assert 0 < found[0, 1] < found[0, 2] / 8


def test_agrees_with_bakkas_formula():
    """Q = Aᵀ C̃⁻¹ A, with A = C + Σ r² G / 8 and C̃ = π/2 Σ r² C, summed over water and land."""
    points = np.random.default_rng(0).random((200, 2))
    land = shapely.box(0.4, 0.3, 0.6, 2)
    mesh = demf.Mesh.from_points(points, 0.06, 0.5, barrier=land)
    points = points[~shapely.dwithin(land, shapely.points(points), 0.03)]
    areas = shapely.area(shapely.polygons(mesh.vertices[mesh.triangles]))
    shares = np.repeat(areas / 3 * np.where(mesh.land, 0.05, 0.5) ** 2, 3)
    a = np.diag(mesh.mass) + 0.5**2 / 8 * mesh.stiffness.toarray()
    rows = np.linalg.solve(a, mesh.projector(points).toarray().T)
    theirs = rows.T * (np.pi / 2 * np.bincount(mesh.triangles.ravel(), shares)) @ rows
    ours = covariance(mesh, points, 0.5)
    assert_allclose(correlation(ours), correlation(theirs), atol=0.015)


def test_land_on_the_globe_may_span_the_date_line():
    globe = demf.Mesh.sphere(800)
    mesh = demf.Mesh(globe.vertices, globe.triangles, barrier=shapely.box(150, -30, 210, 30))
    centres = mesh.vertices[mesh.triangles].mean(axis=1)
    assert (centres[mesh.land, 0] < -0.7).all()
    assert_allclose(mesh.land.mean(), 1 / 12, rtol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"barrier": shapely.box(400, 5000, 500, 6000)}, "covers no triangle.*projection"),
        ({"barrier": shapely.box(-9, -9, 9, 9)}, "covers every triangle"),
        ({"barrier": [[0, 0], [1, 1], [1, 0], [0, 1]]}, "not a valid polygon"),
        ({"barrier": shapely.box(0, 0, 0.5, 0.5), "barrier_range": 2}, "`barrier_range` must"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        demf.Mesh.from_points(square().vertices, **options)
