import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
from cases import SHARED, needs_shared, shared_mesh, square
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import mmread

from pymc_demf import Mesh


@needs_shared
@pytest.mark.parametrize(
    ("folder", "mass", "stiffness"),
    [
        ("reference/meshes/plane", "mass", "stiffness"),
        ("reference/meshes/sphere", "mass", "stiffness"),
        ("data/mesh_pcod_2011", "c0", "g1"),
    ],
)
def test_matrices_equal_fmeshers(folder, mass, stiffness):
    mesh = shared_mesh(folder)
    assert_allclose(
        mesh.mass, mmread(SHARED / folder / f"{mass}.mtx", spmatrix=False).diagonal(), rtol=1e-11
    )
    expected = mmread(SHARED / folder / f"{stiffness}.mtx", spmatrix=False).toarray()
    assert_allclose(mesh.stiffness.toarray(), expected, atol=1e-11)


@needs_shared
@pytest.mark.parametrize(
    ("folder", "points", "columns", "matrix"),
    [
        ("reference/meshes/plane", "points", slice(None), "projector"),
        ("data/mesh_pcod_2011", "pcod_2011", ["X", "Y"], "A"),
    ],
)
def test_projectors_equal_fmeshers(folder, points, columns, matrix):
    points = pd.read_csv(SHARED / folder / f"{points}.csv").loc[:, columns]
    expected = mmread(SHARED / folder / f"{matrix}.mtx", spmatrix=False).toarray()
    assert_allclose(shared_mesh(folder).projector(points).toarray(), expected, atol=1e-11)


@pytest.mark.parametrize("seed", range(4))
def test_projector_reproduces_linear_functions_on_skinny_triangles(seed):
    from scipy.spatial import Delaunay

    rng = np.random.default_rng(seed)
    vertices = np.vstack([rng.random((200, 2)) ** 3, [[0, 0], [0, 1], [1, 0], [1, 1]]])
    mesh, points = Mesh(vertices, Delaunay(vertices).simplices), rng.random((5000, 2)) ** 2
    projector = mesh.projector(points)
    assert projector.min() >= 0
    assert_allclose(projector @ vertices, points, atol=1e-10)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (1e5, 5.7e6)])
def test_points_on_the_boundary_are_found_in_any_unit(scale, shift):
    mesh = Mesh(square().vertices * scale + shift, square().triangles)
    points = np.array([[1 + 1e-12, 0.3], [0.7, -1e-12], [1, 1], [0, 0]]) * scale + shift
    assert_allclose(mesh.projector(points).sum(axis=1), 1, rtol=1e-14)
    with pytest.raises(ValueError, match="outside the mesh"):
        mesh.projector(np.array([[1.0001, 0.3]]) * scale + shift)


def test_points_outside_are_named():
    with pytest.raises(ValueError, match=r"1 of 2 rows \(row 1: \(1.2, 0.5\)\)") as error:
        square().projector([[0.5, 0.5], [1.2, 0.5]])
    assert "unit" not in str(error.value)


def test_a_unit_mismatch_shows_both_extents():
    mesh = Mesh(square().vertices * 100 + [400, 5700], square().triangles)
    with pytest.raises(ValueError, match=r"\[400, 500\].*\[450000, 450000\].*unit and projection"):
        mesh.projector([[450000, 5750000]])


@pytest.mark.parametrize("bad", [np.nan, np.inf, None])
def test_points_that_are_not_finite_are_named(bad):
    with pytest.raises(ValueError, match=r"`points` is not finite.*row 1"):
        square().projector([[0.5, 0.5], [bad, 0.5]])


def test_containers_are_read_by_position():
    points = np.array([[0, 1], [1, 1], [1, 0]])
    expected = square().projector(points.astype(float)).toarray()
    for container in (
        points,
        points.tolist(),
        points.astype("float32"),
        pd.DataFrame(points, index=[2, 0, 1]),
        pd.DataFrame(points, dtype="Int64"),
        pd.Series(shapely.points(points), index=[2, 0, 1]),
        list(shapely.points(points)),
    ):
        assert_array_equal(square().projector(container).toarray(), expected)
    assert square().projector(np.empty((0, 2))).shape == (0, 16)


def test_foreign_conventions_are_accepted():
    mesh = square()
    foreign = Mesh(np.column_stack([mesh.vertices, np.zeros(16)]), mesh.triangles[:, ::-1] + 1.0)
    assert_allclose(foreign.mass, mesh.mass)
    assert_allclose(foreign.stiffness.toarray(), mesh.stiffness.toarray(), atol=1e-14)
    assert_allclose(
        foreign.projector([[0.3, 0.4]]).toarray(), mesh.projector([[0.3, 0.4]]).toarray()
    )


@pytest.mark.parametrize(
    ("vertex", "triangle", "message"),
    [
        ([], [[0, 1, 2]], "zero area in 1 of 19 rows .row 18"),
        ([[2, 2]], [], "unused vertices.*row 16"),
        ([], [[0, 1, 99]], "does not exist.*row 18"),
        ([], [[5, 1, 0]], "repeats an earlier triangle"),
        ([[0, 0]], [[16, 1, 4]], "repeats an earlier vertex"),
    ],
)
def test_defects_are_named(vertex, triangle, message):
    with pytest.raises(ValueError, match=message):
        Mesh([*square().vertices, *vertex], [*square().triangles, *triangle])


def test_meshes_are_immutable_values():
    mesh = square()
    assert pickle.loads(pickle.dumps(mesh)) == mesh != square(seed=1)
    with pytest.raises(ValueError, match="read-only"):
        mesh.vertices[0] = 1


def test_sphere():
    mesh = Mesh.sphere(500, radius=6371)
    assert mesh.n_vertices == 500
    assert_allclose(mesh.mass.sum(), 4 * np.pi * 6371**2)
    lonlat = [[179.5, 0], [-179.5, 0], [180.5, 0], [0, 90], [77, 90]]
    xyz = mesh.projector(lonlat) @ mesh.vertices
    unit = xyz / np.linalg.norm(xyz, axis=1, keepdims=True)
    assert_allclose(np.degrees(np.arccos(unit[0] @ unit[1])), 1)
    assert_allclose(unit[[1, 3]], unit[[2, 4]], atol=1e-12)
    assert_allclose(mesh.projector(6371 * unit) @ mesh.vertices, xyz, atol=1e-8)
    with pytest.raises(ValueError, match=r"latitude.*row 0.*swapped"):
        mesh.projector([[10, 120]])
    with pytest.raises(ValueError, match="off the sphere of radius 6371"):
        mesh.projector([[1, 0, 0]])


def test_sphere_has_the_laplacians_spectrum():
    assert_allclose(Mesh.sphere(600).eigenbasis.values[:9], [0, 2, 2, 2, 6, 6, 6, 6, 6], rtol=0.02)


def test_line():
    mesh = Mesh.line([0, 1, 3])
    assert_allclose(mesh.mass, [0.5, 1.5, 1])
    assert_allclose(mesh.stiffness.toarray(), [[1, -1, 0], [-1, 1.5, -0.5], [0, -0.5, 0.5]])
    assert_allclose(mesh.projector([2.5, 0]).toarray(), [[0, 0.25, 0.75], [1, 0, 0]])
    with pytest.raises(ValueError, match=r"`knots` must increase.*row 2"):
        Mesh.line([0, 2, 1])
