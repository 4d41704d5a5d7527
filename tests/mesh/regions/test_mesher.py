import numpy as np
import pandas as pd
import pytest
import shapely
from cases import SHARED, edges_and_angles, needs_shared
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist

from pymc_demf import Mesh

OUTLINE = [[0, 0], [10, 0], [10, 4], [6, 4], [6, 10], [0, 10]]
HOLE = [[2, 2], [4, 2], [4, 4], [2, 4]]


def cloud(seed):
    rng = np.random.default_rng(seed)
    return [
        rng.random((300, 2)),
        rng.normal(size=(500, 2)) * rng.random((500, 1)) ** 3,
        np.repeat(rng.random((4, 2)), 20, axis=0) + 1e-9 * rng.random((80, 2)),
        np.linspace([0, 0], [3, 1], 30),
        rng.random((100, 2)) * [50, 1],
        np.indices((9, 9)).reshape(2, -1).T,
    ][seed % 6]


@pytest.mark.parametrize("seed", range(12))
def test_defaults_give_a_good_mesh(seed):
    points = cloud(seed)
    mesh = Mesh.from_points(points)
    assert edges_and_angles(mesh)[1].min() > 20
    assert 30 < mesh.n_vertices < 600
    assert_allclose(mesh.projector(points) @ mesh.vertices, points, atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("cutoff", [None, 0.005, 0.3])
def test_edges_are_short_inside_and_longer_in_the_ring(seed, cutoff):
    points = np.random.default_rng(seed).random((200, 2))
    mesh = Mesh.from_points(points, max_edge=0.1, offset=0.5, cutoff=cutoff)
    longest, angles = edges_and_angles(mesh)
    cells = shapely.polygons(mesh.vertices[mesh.triangles])
    hull = shapely.MultiPoint(points).convex_hull
    assert longest[shapely.intersects(cells, hull)].max() <= 0.1 < 0.2 < longest.max() <= 0.3
    assert angles.min() > 20
    margin = 0.05
    assert 0.5 < shapely.union_all(cells).exterior.distance(hull) <= 0.5 + margin


def test_near_duplicates_are_merged():
    points = np.random.default_rng(0).random((20, 2))
    doubled = np.vstack([points, points, points + 1e-7])
    mesh = Mesh.from_points(doubled, max_edge=0.3, cutoff=0.01)
    assert pdist(mesh.vertices).min() > 0.005
    assert mesh.projector(doubled).shape[0] == 60


@pytest.mark.parametrize("seed", range(4))
def test_the_mesh_depends_on_neither_units_nor_row_order(seed):
    points = np.random.default_rng(seed).random((150, 2)) * 100 + [400, 5700]
    km = Mesh.from_points(points, max_edge=12)
    metres = Mesh.from_points(points[::-1] * 1000, max_edge=12000)
    assert_array_equal(km.triangles, metres.triangles)
    assert_allclose(km.vertices * 1000, metres.vertices, rtol=1e-9)


@pytest.mark.parametrize("boundary", [[OUTLINE, HOLE], shapely.Polygon(OUTLINE, [HOLE])])
def test_a_boundary_with_a_hole_is_followed(boundary):
    mesh = Mesh.from_points([[1, 1], [5, 8], [10, 2], [2, 3]], max_edge=0.7, boundary=boundary)
    longest, angles = edges_and_angles(mesh)
    assert_allclose(mesh.mass.sum(), 76 - 4)
    assert longest.max() <= 0.7
    assert angles.min() > 20
    with pytest.raises(ValueError, match="outside the mesh"):
        mesh.projector([[3, 3]])


def test_a_ring_around_a_boundary_keeps_its_holes():
    mesh = Mesh.from_points([[1, 1]], max_edge=1, offset=3, boundary=[OUTLINE, HOLE])
    assert mesh.projector([[-2.5, 5], [8, 6]]).shape[0] == 2
    assert edges_and_angles(mesh)[1].min() > 20
    with pytest.raises(ValueError, match="outside the mesh"):
        mesh.projector([[3, 3]])


def test_only_a_sharp_corner_keeps_small_angles():
    mesh = Mesh.from_points([[8, 0.2]], max_edge=0.5, boundary=[[0, 0], [10, 0], [10, 1]])
    poor = edges_and_angles(mesh)[1] <= 20
    assert 0 < poor.sum() < 10
    assert mesh.vertices[mesh.triangles[poor], 0].max() < 3


@needs_shared
def test_a_detailed_real_border():
    border = pd.read_csv(SHARED / "data/piemonte/Piemonte_borders.csv")
    region = shapely.Polygon(border).buffer(0).simplify(0.5)
    sites = pd.read_csv(SHARED / "data/piemonte/coordinates.csv")[["UTMX", "UTMY"]]
    mesh = Mesh.from_points(sites, max_edge=15, boundary=region)
    assert_allclose(mesh.mass.sum(), region.area, rtol=1e-8)
    assert (edges_and_angles(mesh)[1] > 20).mean() > 0.995


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"max_edge": -1}, ValueError, "`max_edge` must be a positive"),
        ({"max_edge": 1e-6}, MemoryError, "GiB.*points' unit"),
        ({"boundary": HOLE}, ValueError, "outside `boundary`.*2 of 2 rows"),
        ({"boundary": [[0, 0], [9, 9], [9, 0], [0, 9]]}, ValueError, "Self-intersection"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        Mesh.from_points([[1, 1], [5, 8]], **arguments)
