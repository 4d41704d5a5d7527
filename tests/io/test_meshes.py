"""Meshes in files."""

import numpy as np
import pandas as pd
import pytest
from cases import damaged
from family import GLOBE, HILL, LAND, LINE, MESH
from numpy.testing import assert_allclose, assert_array_equal

import pymc_demf as demf


@pytest.mark.parametrize("mesh", [MESH, GLOBE, HILL, LINE])
def test_meshes_go_out_and_come_back(mesh, tmp_path):
    for names in (["loc.csv", "tv.csv"], ["mesh.vtu"], ["mesh.msh"]):
        paths = [tmp_path / name for name in names]
        demf.write_mesh(mesh, *paths)
        assert demf.read_mesh(*paths) == mesh


def test_what_a_mesh_file_cannot_do(tmp_path):
    with pytest.warns(UserWarning, match="no barrier"):
        demf.write_mesh(LAND, tmp_path / "mesh.vtu")
    (tmp_path / "mesh.vtu").write_text("<VTKFile")
    with pytest.raises(ValueError, match="mesh.vtu is damaged"):
        demf.read_mesh(tmp_path / "mesh.vtu")
    with pytest.raises(ValueError, match="Pass the table of `triangles` too"):
        demf.read_mesh(tmp_path / "loc.csv")


def read(tmp_path, content):
    (tmp_path / "loc.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    (tmp_path / "tv.csv").write_text('"","V1","V2","V3"\n"1",1,2,3\n')
    return demf.read_mesh(tmp_path / "loc.csv", tmp_path / "tv.csv")


@pytest.mark.parametrize(
    "content",
    [
        '"","V1","V2","V3"\n"1",0,0,0\n"2",1.5,0,0\n"3",0,-2.25,0\n',
        '"V1" "V2"\n"1" 0 0\n"2" 1.5 0\n"3"  0 -2.25\n',
        ",0,1\n0,0,0\n1,1.5,0\n2,0,-2.25\n",
        "# a note\nY,X\n0,0\n0,1.5\n-2.25,0\n",
        "0,0\n1.5E+00,0\n0,-2.25",
        "\ufeff0, 0\r\n1.5, 0\r\n0, \u22122.25\r\n\r\n",
        "sep=;\r\nx;y;\r\n0;0;\r\n1,5;0;\r\n0;-2,25;\r\n;;\r\n",
        'My mesh,\n,\nx,y\n0,0\n"1,5",0\n0,"-2,25"\n',
        "x\ty\r\n0\t0\r\n1,5\t0\r\n0\t-2,25\r\n".encode("utf-16"),
        "Länge,Höhe\r0,0\r1.5,0\r0,-2.25\r".encode("cp1252"),
    ],
)
def test_tables_read_the_same_however_they_were_saved(content, tmp_path):
    assert_array_equal(read(tmp_path, content).vertices, [[0, 0], [1.5, 0], [0, -2.25]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n0,\n1,0\n0,1\n", "line 2, column 2"),
        ("x,y\n#REF!,0\n0,0\n1,0\n0,1\n", "'#REF!' in line 2"),
        ("x,y\n0,0\n1,NA\n0,1\n", "'NA' in line 3"),
        ("x,y\n0,0\n1,0\n0\n", "1 cells in line 4"),
        ("x,y\n0,0,0,0\n1,5,0,0\n0,0,2,5\n", "commas both in numbers and between"),
        ('x,y\n0,0\n"1,500",0\n0,2\n', "'1,500' in line 3.*thousands"),
        ("x;y\n0;0\n1.500,5;0\n0;2\n", "line 3.*thousands"),
        (",x,y\n2,0,0\n1,1,0\n3,0,1\n", "row numbers that do not count up"),
        ("x,y\n0,0\n1,0\n", "loc.csv and .*tv.csv.*does not exist"),
        (b"PK\x03\x04", "workbook"),
        ("", "no rows of numbers"),
    ],
)
def test_tables_that_are_unclear_fail_with_the_cause(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_tables_in_any_layout_are_read_by_name(tmp_path):
    rng, paths = np.random.default_rng(0), [tmp_path / "loc.csv", tmp_path / "tv.csv"]
    titles = [("x", "y"), ("lon", "lat"), ("V1", "V2"), ("Easting", "Northing")]
    for _ in range(100):
        vertices = pd.DataFrame(MESH.vertices, columns=titles[rng.integers(4)])
        triangles = pd.DataFrame(MESH.triangles + 1, columns=["v1", "v2", "v3"])
        for table, path in zip((vertices, triangles), paths, strict=True):
            table = table.assign(depth=rng.random(len(table)), kind="sea")
            table = table.iloc[:, rng.permutation(table.shape[1])]
            table.index += rng.integers(2)
            delimiter, decimal = [",.", ";,", "\t.", " ."][rng.integers(4)]
            table.to_csv(
                path,
                sep=delimiter,
                decimal=decimal,
                index=bool(rng.integers(2)),
                index_label=rng.choice(["node", "nr", "Punkt"]),
                quoting=int(rng.integers(3)),
                encoding=rng.choice(["utf-8", "utf-8-sig", "utf-16"]),
            )
        assert demf.read_mesh(*paths) == MESH


def test_a_damaged_table_gives_its_own_numbers_or_an_error(tmp_path):
    rng, paths = np.random.default_rng(0), [tmp_path / "loc.csv", tmp_path / "tv.csv"]
    demf.write_mesh(MESH, *paths)
    wholes, refused = [path.read_bytes() for path in paths], 0
    for _ in range(400):
        for path, whole, spoilt in zip(paths, wholes, rng.permutation(2), strict=True):
            path.write_bytes(damaged(whole, rng) if spoilt else whole)
        try:
            found = demf.read_mesh(*paths).vertices
        except ValueError as error:
            refused += 1
            assert ".csv" in str(error)  # noqa: PT017
            continue
        lines = [x for x in paths[0].read_text("latin-1").splitlines() if x.strip(' ,"')]
        expected = np.array([x.replace('"', "").split(",") for x in lines[-len(found) :]], float)
        assert np.isin(found, expected).all()
    assert 100 < refused < 400


@pytest.mark.parametrize(
    "ending", [".mesh", ".msh", ".obj", ".ply", ".stl", ".vtk", ".vtu", ".xdmf"]
)
def test_each_format_comes_back_and_never_hangs(ending, tmp_path):
    demf.write_mesh(MESH, path := tmp_path / f"mesh{ending}")
    again = demf.read_mesh(path)
    assert_allclose(*(np.sort(mesh.mass) for mesh in (again, MESH)), rtol=1e-6)
    path.write_bytes(path.read_bytes()[:30])
    with pytest.raises(ValueError, match=path.name):
        demf.read_mesh(path)


def test_other_formats_are_refused_by_name(tmp_path):
    (path := tmp_path / "mesh.ele").write_text("")
    with pytest.raises(ValueError, match="'.ele', which is not among the supported formats"):
        demf.read_mesh(path)


@pytest.mark.parametrize("units", ["m,m", "-,-", "(km),[km]", "degrees_north,degrees_east"])
def test_a_row_of_units_does_not_hide_the_titles(units, tmp_path):
    (tmp_path / "v.csv").write_text(f"y,x\n{units}\n0,0\n0,2\n1,0\n")
    (tmp_path / "t.csv").write_text("a,b,c\n1,2,3\n")
    mesh = demf.read_mesh(tmp_path / "v.csv", tmp_path / "t.csv")
    assert mesh.vertices.tolist() == [[0, 0], [2, 0], [0, 1]]
