"""Reading and writing of meshes, as fmesher's tables or in meshio's file formats."""

from __future__ import annotations

import contextlib
import io
import warnings
from pathlib import Path
from types import ModuleType

import numpy as np

from pymc_demf.aliases import FilePath, Polygons
from pymc_demf.checks import name_rows, optional
from pymc_demf.io.atomic import replacing
from pymc_demf.io.columns import triangle_columns, vertex_columns
from pymc_demf.io.surfaces import Cells, is_vtk_polydata, read_obj, read_vtk_polydata
from pymc_demf.io.tables import read_table
from pymc_demf.mesh.mesh import Mesh

_TABLES = (".csv", ".tsv", ".txt")
# These are meshio's names for the tested formats. Some of its other readers hang on damaged files.
_FORMATS = {
    ".mesh": "medit",
    ".msh": "gmsh",
    ".obj": "obj",
    ".ply": "ply",
    ".stl": "stl",
    ".vtk": "vtk",
    ".vtu": "vtu",
    ".xdmf": "xdmf",
}
_ONLY_TRIANGLES = ("obj", "stl")


class _RaisingReader(io.BufferedReader):
    """A binary file whose `readline` raises EOFError at the end of the file.

    Without that, meshio's PLY reader would loop for ever on a truncated file.
    """

    def readline(self, size: int | None = -1) -> bytes:
        """Return the next line, or raise EOFError if there is none."""
        if not (line := super().readline(size)):
            raise EOFError("the file ends too soon")
        return line


def read_mesh(
    path: FilePath,
    triangles: FilePath | None = None,
    *,
    barrier: Polygons | None = None,
    barrier_range: float = 0.1,
) -> Mesh:
    """Read a mesh from tables of vertices and triangles, or from one file through meshio.

    Parameters
    ----------
    path : str or Path
        The table of vertices, as written by R's `write.csv(mesh$loc, ...)`. Without `triangles`, it
        is instead a mesh file with the extension .mesh, .msh, .obj, .ply, .stl, .vtk, .vtu or
        .xdmf, which needs the package meshio.
    triangles : str or Path, optional
        The table of triangles, as written by R's `write.csv(mesh$graph$tv, ...)`.
    barrier : shapely polygon(s), array of shape (k, 2), or list of arrays, optional
        The land in a barrier model: correlation goes around it rather than across it. None of these
        file formats stores a barrier.
    barrier_range : float, default 0.1
        The spatial range on land, as a fraction of the range in water.

    Returns
    -------
    Mesh
        The mesh that the files describe.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import pymc_demf as demf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     vertices, triangles = Path(folder, "loc.csv"), Path(folder, "tv.csv")
    ...     demf.write_mesh(demf.Mesh.sphere(20), vertices, triangles)
    ...     demf.read_mesh(vertices, triangles)
    <Mesh of 20 vertices and 36 triangles on a sphere of radius 1>
    """
    path = Path(path)
    if triangles is None:
        arrays = _from_file(path, _format_of(path))
    else:
        arrays = vertex_columns(read_table(path)), triangle_columns(read_table(Path(triangles)))
    try:
        return Mesh(*arrays, barrier=barrier, barrier_range=barrier_range)
    except ValueError as error:
        files = path if triangles is None else f"{path} and {triangles}"
        raise ValueError(f"In {files}: {error}") from None


def write_mesh(mesh: Mesh, path: FilePath, triangles: FilePath | None = None) -> None:
    """Write a mesh as tables of vertices and triangles, or as one file through meshio.

    The tables are CSV files as fmesher takes them: three coordinates (one for a mesh on a line),
    and vertex numbers from 1. A barrier or a coordinate reference system is not written, and raises
    a warning; use `save` to keep them.

    Parameters
    ----------
    mesh : Mesh
        The mesh to write.
    path : str or Path
        The file for the table of vertices. Without `triangles`, it is instead a mesh file whose
        extension gives the format: .mesh, .msh, .obj, .ply, .stl, .vtk, .vtu or .xdmf. These need
        the package meshio.
    triangles : str or Path, optional
        The file for the table of triangles.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import pymc_demf as demf
    >>> mesh = demf.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     demf.write_mesh(mesh, Path(folder, "loc.csv"), Path(folder, "tv.csv"))
    ...     Path(folder, "tv.csv").read_text().splitlines()
    ['a,b,c', '1,2,3']
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a Mesh, not {type(mesh).__name__}.")
    if mesh.land.any():
        warnings.warn(
            "These formats hold no barrier: pass it to read_mesh again, or use `save`.",
            stacklevel=2,
        )
    if mesh.crs:
        warnings.warn("These formats hold no CRS. Use `save` to keep it.", stacklevel=2)
    path, points = Path(path), np.pad(mesh.vertices, [(0, 0), (0, 3 - mesh.vertices.shape[1])])
    if triangles is None:
        kind, meshio = _format_of(path), optional("meshio", "Writing this format")
        if mesh.dim == 1 and kind in _ONLY_TRIANGLES:
            raise ValueError(f"`path` {path} names a format that cannot hold a line. Use .vtu.")
        cells = [("triangle" if mesh.dim == 2 else "line", np.array(mesh.triangles))]
        # This write is not atomic, because some formats are several files that refer to each other.
        meshio.write(path, meshio.Mesh(points, cells), kind)
        return
    tables = (points if mesh.dim == 2 else mesh.vertices), mesh.triangles + 1
    with replacing(path) as first, replacing(Path(triangles)) as second:
        for temporary, table, titles in zip((first, second), tables, ("xyz", "abc"), strict=True):
            np.savetxt(
                temporary,
                table,
                "%.17g",
                ",",
                header=",".join(titles[: table.shape[1]]),
                comments="",
            )


def _format_of(path: Path) -> str:
    """Return meshio's name for the format of `path`; raise ValueError if it is unsupported."""
    if (suffix := path.suffix.lower()) in _TABLES:
        raise ValueError(
            f"`path` {path} is a table of vertices. Pass the table of `triangles` too."
        )
    if suffix not in _FORMATS:
        raise ValueError(
            f"`path` {path} ends in {suffix!r}, which is not among the supported formats: "
            f"{', '.join(_FORMATS)}, or two tables. Convert it, or pass its arrays to Mesh."
        )
    return _FORMATS[suffix]


def _from_file(path: Path, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Read a file in the meshio format `kind`, and return its vertices and triangles or segments.

    Points that belong to no cell are dropped, and a cell that is listed for several groups is taken
    once. Raise ValueError if the file is damaged, or holds neither linear triangles nor a line
    along the x axis.
    """
    meshio, captured = optional("meshio", "Reading this format"), io.StringIO()
    if not path.is_file():
        raise FileNotFoundError(f"`path` {path} is not a file.")
    try:
        # On a file that it cannot read, meshio prints the reason and exits.
        with contextlib.redirect_stdout(captured), contextlib.redirect_stderr(captured):
            points, cells = _points_and_cells(meshio, path, kind)
    except (Exception, SystemExit) as error:
        reason = " ".join(captured.getvalue().split()) or error
        raise ValueError(f"{path} is damaged, or not in the {kind} format: {reason}") from None
    if others := sorted(cells.keys() - {"triangle", "line", "vertex"}):
        raise ValueError(f"{path} has cells of type {others}. Mesh it with linear triangles alone.")
    found = cells.get("triangle", cells.get("line", np.zeros((0, 2), int))).astype(np.int64)
    if (bad := ((found < 0) | (found >= len(points))).any(axis=1)).any():
        raise ValueError(f"{path} has cells that name no vertex, in {name_rows(bad)}.")
    found = found[np.sort(np.unique(np.sort(found, axis=1), axis=0, return_index=True)[1])]
    # Meshers also list the points that define the geometry, such as a circle's centre.
    used, numbers = np.unique(found, return_inverse=True)
    points = points[used]
    if "triangle" in cells:
        return points, numbers.reshape(-1, 3)
    if not len(found) or np.ptp(points[:, 1:], axis=0).any():
        raise ValueError(f"{path} has no triangles, and is not a line along the x axis.")
    return points[:, :1], numbers.reshape(-1, 2)


def _points_and_cells(meshio: ModuleType, path: Path, kind: str) -> tuple[np.ndarray, Cells]:
    """Return the points in a file of the meshio format `kind`, and its cells by their type."""
    if kind == "obj":
        return read_obj(path)
    if kind == "vtk" and is_vtk_polydata(path):
        return read_vtk_polydata(path)
    if kind == "ply":
        with _RaisingReader(io.FileIO(path)) as file:
            content = meshio.read(file, kind)
    else:
        content = meshio.read(path, kind)
    return content.points, content.cells_dict
